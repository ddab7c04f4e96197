"""The default method. Start at `method.py`, which joins three searches, and at `calendar.py`, which gives
each its *seasons*: stretches of the budget in which it alone proposes points.

- CMA-ES ("c") is run by `commensalism.py`. `cma_es.py` is its update, `mirrors.py` keeps its samples in the
  box, `descent.py` says when one run of it is over, and `restarts.py` where the next begins. `finishing.py`
  lends its batches to BFGS, in `quasi_newton.py`. `constraints.py` and `noise.py` adapt it to such problems.
- Differential evolution ("m") is in `differential.py`.
- Changes to one variable ("p") are in `coordinate_search.py`, or with constraints `constrained_finish.py`.
- `differences.py` gives BFGS and SQP their gradients.
"""
