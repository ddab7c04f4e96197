"""Problems, suites and methods by name or from users' files, and ways to tell that one has changed.

There are three digests. That of `fingerprint.py` is part of a cell's ID, so its blind spots can never be
mended. `evidence.py` therefore stores two more inside the cell: that of the trace, and the more thorough
one of `state_digest.py`. A finished cell is kept only if they show no change either.
"""
