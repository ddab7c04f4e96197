"""Notice a search that stood still because float32 could not tell its values apart."""

import contextlib
import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._problem.outputs import OBJECTIVE
from jaxsos._problem.task import Task, traced_functions
from jaxsos._util.checks import TURN_ON_X64
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.compat import enable_x64
from jaxsos._xla.tracing import conversions

# How far from the result to look, as fractions of each variable's range, and along how many variables.
_DISTANCES = np.array([0.005, 0.05, 0.5])
_MOST_VARIABLES = 32
# A *step* is the gap between neighbouring float32 numbers. A search is checked if it gained nothing in the
# last tenth of its budget, and either gained fewer steps than this in all, or has a value this large.
_SUSPECT = 1e4
# An objective that cannot be evaluated in float64 is judged by a gain of fewer steps than this.
_FEW_STEPS = 100


def warn_if_coarse(task: Task, result: Any) -> None:
    """Warn if, well away from the result, the objective differs in float64 by less than float32 can show.

    A true plateau is flat in float64 too, and near a converged result the plateau is tiny.
    """
    source = task.functions.source
    if task.dtype != np.float32 or source is None or task.is_noisy or task.on_host:
        return
    fun = np.ravel(result.fun)
    history = np.reshape(np.asarray(result.history), (len(fun), -1))
    with np.errstate(invalid="ignore", over="ignore"):
        step = np.maximum(np.spacing(np.abs(fun)), np.finfo(np.float32).tiny)
        stuck = (np.abs(history[:, -10] - fun) <= step) & (np.ravel(result.nfev_to_target) < 0)
        stuck &= (np.ravel(result.nfev) > np.ravel(result.history_evals)[0]) & np.ravel(result.feasible)
        stuck &= (np.abs(history[:, 0] - fun) < _SUSPECT * step) | (np.abs(fun) >= _SUSPECT)
    # A callback would see evaluations that `nfev` does not count.
    if not stuck.any() or "python" in task.functions.code.signature.holds:
        return
    run = np.flatnonzero(stuck)[0]
    x = np.concatenate(
        [np.reshape(np.asarray(leaf), (len(fun), -1))[run] for leaf in jax.tree.leaves(result.x)]
    )
    if (changes := _changes_in_float64(task, x)) is None:
        hidden = np.array(0 < abs(history[run, 0] - fun[run]) < _FEW_STEPS * step[run])
    else:
        hidden = (changes > 1e-15 * abs(float(fun[run]))) & (changes < 4 * float(step[run]))
    if hidden.any():
        warnings.warn(
            f"float32 cannot tell the objective's values apart near {fun[run]:g}, so x may be far from the "
            f"optimum; {TURN_ON_X64} and give float64 bounds, or take out the objective's offset or factor",
            RuntimeWarning,
            stacklevel=3,
        )


def _changes_in_float64(task: Task, x: np.ndarray) -> np.ndarray | None:
    """For each distance and variable, the larger change of the objective in the two directions."""
    assert task.functions.source is not None
    with enable_x64(True), contextlib.suppress(Exception):  # It may be written for float32 alone.
        if conversions.any_in_other_precision():  # A check is not worth clearing JAX's caches for.
            return None
        parts = task.functions.source._replace(ineq=(), eq=())
        numbers = task.without_functions()
        wide = jax.tree.map(lambda a: np.asarray(a, float if a.dtype == np.float32 else a.dtype), numbers)
        wide = dataclasses.replace(wide, functions=traced_functions(parts, task.layout, np.dtype(float)))
        return np.asarray(_changes(wide, x.astype(float)))
    return None


@bounded_jit
def _changes(task: Task, point: Any) -> Array:
    x, (lower, upper) = task.encode(point), task.search_box()
    width = upper - lower
    if task.scale is not None:
        width = jnp.minimum(width, jnp.maximum(4 * task.scale, jnp.abs(x)))

    def value(variable: Array, fraction: Array) -> Array:
        moved = jnp.clip(x.at[variable].add(fraction * width[variable]), lower, upper)
        return task.outputs_at(task.decode(moved), {})[OBJECTIVE][0]

    variables = np.unique(np.linspace(0, len(x) - 1, _MOST_VARIABLES).astype(int))
    fractions = np.concatenate([[0], _DISTANCES, -_DISTANCES])
    values = jax.lax.map(
        lambda pair: value(*pair), [grid.ravel() for grid in np.meshgrid(variables, fractions)]
    )
    values = values.reshape(len(fractions), -1)
    return jnp.abs(values[1:] - values[:1]).reshape(2, len(_DISTANCES), -1).max(0)
