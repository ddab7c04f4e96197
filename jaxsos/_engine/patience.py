"""Stop a run whose best point has stopped getting better."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.ordering import Scores
from jaxsos._core.rows import choose
from jaxsos._problem.task import Task
from jaxsos._util.checks import check_range, is_traced, whole_number


class LastGain(NamedTuple):
    scores: Scores  # () Of the best point, when it last improved by more than `tol`.
    nfev: Array  # () When that was.
    stalled: Array  # () Whether patience has run out since.


def with_patience(task: Task, patience: Any, tol: Any) -> Task:
    if patience is None:
        if tol is not None:
            raise ValueError("tol is set but patience is not; say how many evaluations to wait for a gain")
        return task
    tol = 0 if tol is None else tol
    check_range("tol", tol, 0)
    if np.ndim(tol) != 0:
        raise ValueError(f"tol must be one number, not shape {np.shape(tol)}; sweep it with jax.vmap")
    evals: Any = np.asarray(whole_number("patience", patience, 1, 2**31 - 1), "int32")
    least: Any = (jnp if is_traced(tol) else np).asarray(tol, task.dtype)
    return dataclasses.replace(task, patience=evals, tol=least)


def renewed(task: Task, last: LastGain, best: Scores, nfev: Array) -> LastGain:
    """Gains are measured from the last that counted, so small ones add up."""
    assert task.tol is not None and task.patience is not None
    old, new = last.scores, lax.stop_gradient(best)
    gained = old.fitness - new.fitness > task.tol
    if old.violation is not None and new.violation is not None:
        feasible, less_violating = new.violation == 0, old.violation - new.violation > task.tol
        gained = jnp.where(feasible, gained | (old.violation > 0), less_violating)
    scores, since = choose(gained, (new, nfev), (old, last.nfev))
    stalled = last.stalled | ((nfev - since >= task.patience) & (nfev < task.search_evals))
    return LastGain(scores, since, stalled)
