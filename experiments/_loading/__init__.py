"""Problems, suites and methods by name or from users' files, and ways to tell that one has changed.

There are three digests. That of `fingerprint.py` is part of a cell's ID, so improving it would change the
IDs of stored cells. `evidence.py` therefore stores two more inside the cell, to cover what it misses: one
of the computation that JAX traces, and one of the Python objects, from `state_digest.py`. A finished cell
is kept only if these show no change either.
"""
