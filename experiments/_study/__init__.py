"""Planning, running and storing studies.

A *cell* is all the runs of one method on one problem. Start at `runner.py`. It has `plan.py` turn a `Study`
into cells, `reuse.py` say which of them the folder holds already, `groups.py` sort the rest by the program
that they need, `execution.py` run them, and `store.py` write each one as it finishes.
"""
