"""A search that its caller steps.

`machine.py` stops at every batch for its values, and `pieces.py` cuts those batches to the one size that the
pure `ask` hands out. `told.py` checks what `tell` is given. `state.py` is the `State` that the caller holds.
`step` uses no machine, since it has the objective: it runs one generation of `_engine/loop.py`.
"""
