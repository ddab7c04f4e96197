"""The aux of a search that runs in Python. It may be any object, so it is kept beside the run, not in it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsos._engine.driver import Run


def aux_of_best(
    held: Any, before: Run, after: Run, x: Any, scores: Sequence[np.ndarray], aux: Sequence[Any]
) -> Any:
    """The aux at the best point, once a batch has taken a run from `before` to `after`.

    Args:
        held: The aux at the best point of `before`.
        before: The run, of NumPy arrays.
        after: Likewise.
        x: The batch's points in search coordinates, one a row.
        scores: The minimized values and the violations at them.
        aux: The aux at each.
    """
    if before.nfev > 0 and all(map(np.array_equal, *map(jax.tree.leaves, (before.best, after.best)))):
        return held
    # A noisy function may have been called at the best point more than once, and the scores tell which call
    # it was. They need not match exactly: after re-evaluation, those of the best point are means.
    fitness, violation = after.best.scores
    with np.errstate(all="ignore"):
        distance = np.abs(x[: len(aux)] - after.best.x).max(1)
        value_gap, violation_gap = abs(scores[0] - fitness), abs(scores[1] - (violation or 0))
    return aux[np.lexsort((violation_gap, value_gap, distance))[0]]


def stacked(of_runs: Sequence[Any]) -> Any:
    """The runs' aux on a leading axis. Whatever does not stack as numbers becomes an array of objects."""
    try:
        return jax.tree.map(_stacked_leaves, *of_runs, is_leaf=_is_list_of_scalars)
    except (TypeError, ValueError):  # Their structures differ, or JAX cannot sort a dictionary's keys.
        return _objects(of_runs)


def _is_list_of_scalars(node: Any) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, node))


def _stacked_leaves(*leaves: Any) -> np.ndarray:
    numeric = np.ndarray | np.number | np.bool_ | jax.Array | int | float | complex
    is_numeric = (isinstance(leaf, numeric) or _is_list_of_scalars(leaf) for leaf in leaves)
    if all(is_numeric) and len(set(map(np.shape, leaves))) == 1:
        return np.stack(leaves)
    return _objects(leaves)


def _objects(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items))
