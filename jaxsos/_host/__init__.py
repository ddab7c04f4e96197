"""Searches whose points are evaluated in Python: host functions, `AskTell` and the SciPy adapter."""
