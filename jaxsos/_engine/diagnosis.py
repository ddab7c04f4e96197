"""Faults of a problem that show only once its numbers are known, which under `jit` is when it runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._problem.callables import Functions
from jaxsos._problem.task import Task

# A feasible result is flagged too if an equality leaps by this many tolerances: it was then met by luck.
_COARSE_IF_FEASIBLE = 20


def is_valid(task: Task) -> Array:
    """Whether the traced numbers pass the checks that an eager call makes of them. A NaN fails every one."""
    lower, upper = task.search_box()
    checks = [task.lower <= task.upper, jnp.isfinite(lower), jnp.isfinite(upper)]
    checks += [task.eq_tol >= 0, jnp.isfinite(task.eq_tol)]
    if task.x0 is not None:  # A start outside the box is clipped, which is what a warm start needs.
        checks.append(jnp.isfinite(task.x0))
    if task.log is not None and task.limits is None:  # `make_box` has raised a bound of 0 or less to this.
        checks.append(~task.log | (task.lower > np.finfo(task.dtype).tiny))
    if task.scale is not None:
        checks.append(task.scale > 0)
    if task.target is not None:
        checks.append(jnp.isfinite(task.target))
    if task.tol is not None:
        checks.append(task.tol >= 0)
    return jnp.stack([jnp.all(check) for check in checks]).all()


def too_coarse(task: Task, x: Array, feasible: Array) -> Array | None:
    """Whether an equality leaps over its tolerance between `x` and the nearest float32 points.

    It is None where the question does not arise, or where the user would see the extra evaluations.
    """
    if task.dtype != np.float32 or not isinstance(task.functions, Functions):
        return None
    code = task.functions.code
    has_equalities = len(code.terms) > 1 + code.inequalities
    if not has_equalities or task.on_host or task.is_noisy or code.signature.holds & {"python", "check"}:
        return None
    task, x = lax.stop_gradient((task, x))

    def equalities(point: Array) -> Array:
        outputs = task.outputs_at(point, {})
        return jnp.concatenate([outputs[term] for term in range(1 + code.inequalities, len(code.terms))])

    # All up, all down, and the two zigzags, in case the terms cancel in some of these.
    zigzag = np.resize([1, -1], len(x))
    towards = np.stack([np.ones(len(x)), -np.ones(len(x)), zigzag, -zigzag]).astype(x.dtype) * np.inf
    neighbours = jnp.clip(jnp.nextafter(x[None], towards), task.lower[None], task.upper[None])
    neighbours = neighbours if task.integer is None else jnp.where(task.integer[None], x[None], neighbours)
    values = jax.vmap(equalities)(jnp.concatenate([x[None], neighbours]))
    leaps = jnp.abs(values[1:] - values[:1])
    tolerances = jnp.where(feasible, _COARSE_IF_FEASIBLE, 2).astype(x.dtype)
    return jnp.any(jnp.isfinite(leaps) & (leaps > tolerances * task.eq_tol))
