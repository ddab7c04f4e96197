"""How a solution responds to a change in its problem.

`derivatives.py` attaches the derivative rules to a result. They ask `active_set.py` which bounds and
constraints hold the solution, and `kkt.py` how it moves. `autodiff.py` differentiates the user's functions.
"""
