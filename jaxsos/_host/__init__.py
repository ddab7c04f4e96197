"""Searches whose points are evaluated in Python: host functions, `AskTell` and the SciPy adapter.

Start at `search.py`, which holds the runs and advances them by the compiled calls in `programs.py`. `AskTell`
drives it directly. For `minimize`, `loop.py` does, with values from `evaluator.py`.
"""
