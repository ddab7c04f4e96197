"""A user's function as code and data: traced at every call, and compiled only when its code is new.

Start at `capture.py`, which traces the function. `tape.py` takes the numbers out of the trace, and
`signature.py` hashes what is left into the key of compiled code. `custom_rules.py` adds to that key what a
plain trace does not show. docs/tracing.md follows one function through these steps.
"""
