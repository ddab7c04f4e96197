"""Users' tables of results, as people and spreadsheets save them.

Start at `grid.py`, which brings any layout to one header and its rows. `means.py` reads that as problems ×
methods, and `runs.py` as single runs.
"""
