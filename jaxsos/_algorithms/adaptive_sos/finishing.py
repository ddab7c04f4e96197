"""When CMA-ES hands its batches to the quasi-Newton search, and what it makes of the outcome.

Now and then a descent of CMA-ES pauses while BFGS runs from where it stands: a *finish*. The descent then
goes on as it was, still wide enough to find a lower basin, unless two finishes in a row have found the same
minimum. Each run decides this for itself. So on a rough function, where BFGS soon gives up, the rest of the
season goes to CMA-ES.

In few variables a finish is so cheap that it pays to try basin after basin. Restarts are then *hops*, as in
basin hopping: one batch of CMA-ES, and one finish from its best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.adaptive_sos import cma_es, quasi_newton, restarts
from jaxsos._algorithms.adaptive_sos.descent import FIRST_SIGMA, CMADescent
from jaxsos._core.method import Context
from jaxsos._core.ordering import Order, Population, tame
from jaxsos._core.rows import take
from jaxsos._xla.branches import when

_FEW_VARIABLES = 5
# A descent's first finish comes after this many evaluations a variable, or this fraction of the budget.
_FIRST_WAIT, _FIRST_FRACTION = 15.0, 0.15
# Each later wait is this many times what the descent has used so far.
_WAIT_GROWTH = 3.0
# The last finish is left this many times D + 5 gradients, or this fraction of the budget.
_LAST_GRADIENTS, _LAST_FRACTION = 1.2, 0.35
# A finish spends 2·D evaluations before its first step, so it needs at least this many a variable.
_LEAST_EVALS = 6
# See `_is_rippled`.
_RIPPLED = 20.0
# Two minima count as the same if their values differ by this fraction of their lag behind the best point.
_SAME = 1e-2


class Finish(NamedTuple):
    search: quasi_newton.Search
    due: Array  # () The count of evaluations at which the next finish begins.
    last_minimum: Array  # () The value at which this descent's last finish settled, or infinity.
    is_hop: Array  # () Whether the present descent is a hop.
    minima: restarts.Minima | None  # The best that finishes have found. Only kept in few variables.


def applies(context: Context) -> bool:
    """Differences of noisy values say nothing, and constraints need the search in `constrained_finish.py`."""
    return context.best.scores.violation is None and not context.noisy


def hops(context: Context) -> bool:
    """Whether restarts are hops. A finish holds integers, so a hop would keep those that it first drew."""
    return len(context.lower) <= _FEW_VARIABLES and context.integer is None


def start(rows: int, context: Context) -> Finish:
    """The user's starting point may be nearly right already, so it is finished at once."""
    x, at_once = context.best.x, _has_time(context) & (context.has_x0 and context.integer is None)
    search = quasi_newton.begin(x, jnp.asarray(FIRST_SIGMA, x.dtype), at_once, context)
    minima = restarts.no_minima(x) if hops(context) else None
    return Finish(search, _due_after(0, rows, context), search.value, jnp.bool_(False), minima)


def resume(finish: Finish, context: Context) -> Finish:
    """For a later season: a finish that was cut short goes on if it holds the best point. Else one is due."""
    search, is_opening = finish.search, context.generation == 0
    # The best point may be one of its differences, a short step from its own point.
    is_near = (jnp.abs(search.x - context.best.x) <= quasi_newton.longest_difference(search)).all()
    return finish._replace(
        search=search._replace(running=search.running & (is_opening | is_near)),
        due=jnp.where(is_opening, finish.due, context.nfev),
        is_hop=jnp.bool_(False),
    )


def absorb(
    finish: Finish, descent: CMADescent, values: Array, context: Context
) -> tuple[Finish, Array, Array]:
    """After one batch of a running finish: the finish, `descent.refined`, and whether the descent is over."""
    search, rows = quasi_newton.absorb(finish.search, values, context), len(values)
    value = tame(search.value)
    # How far the descent's samples lie above the lowest value that is known near them.
    depth = tame(descent.record) - jnp.minimum(value, tame(descent.best))

    # Among ripples, a finish only finds the bottom of the nearest. So it is dropped if its first gradient
    # shows ripples, unless it is a hop's, or the last that the budget has room for.
    is_last = (context.max_evals - context.nfev).astype(value.dtype) <= _reserve(rows, context)
    may_wait = (finish.search.value == jnp.inf) & ~is_last & ~finish.is_hop
    search = search._replace(running=search.running & ~(may_wait & _is_rippled(search, descent, depth)))

    # The descent is over if this finish has settled at the same value as the last.
    settled, minima = search.converged | search.outclassed, finish.minima
    lag = value - tame(context.best.scores.fitness)
    tolerance = _SAME * lag + float(jnp.finfo(values.dtype).eps) ** 0.75 * (jnp.abs(value) + jnp.abs(depth))
    is_known = (finish.last_minimum < jnp.inf) & (jnp.abs(value - tame(finish.last_minimum)) <= tolerance)
    # At a smooth minimum CMA-ES has nothing to add, unless there are integers, which a finish holds.
    is_continuous = context.integer is None
    is_final, over = search.converged & is_continuous, settled & is_known & is_continuous
    if minima is not None:
        found = jnp.where(search.running, jnp.inf, search.value)
        minima = restarts.with_minimum(minima, search.x, found, context)
        over |= is_final | (finish.is_hop & ~search.running)
    least = jnp.minimum(search.value, values.min())
    refined = jnp.where(is_final, jnp.minimum(descent.refined, least), descent.refined)

    last_minimum = jnp.where(search.running, finish.last_minimum, jnp.where(settled, value, jnp.inf))
    due = _due_after(_WAIT_GROWTH * rows * descent.age.astype(value.dtype), rows, context)
    return Finish(search, due, last_minimum, finish.is_hop, minima), refined, over


def after_restart(finish: Finish, refines: Array, rows: int, context: Context) -> Finish:
    """For a descent that has just begun. One that `refines` the best point is never a hop."""
    is_hop = (finish.minima is not None) & ~refines
    due = jnp.where(is_hop, context.nfev + 1, _due_after(0, rows, context))
    return finish._replace(due=due, last_minimum=jnp.full_like(finish.last_minimum, jnp.inf), is_hop=is_hop)


def begun_if_due(finish: Finish, descent: CMADescent, batch: Population, context: Context) -> Finish:
    """A finish starts at the descent's centre, or in a hop at the best point of its `batch`."""

    def begun() -> quasi_newton.Search:
        x = jnp.where(
            finish.is_hop, take(batch.x, Order().best(batch.scores)), cma_es.centre(descent.gaussian, context)
        )
        return quasi_newton.begin(x, descent.gaussian.sigma, jnp.bool_(True), context)

    is_due = ~finish.search.running & (context.nfev >= finish.due) & _has_time(context)
    return finish._replace(search=when(is_due, begun, finish.search))


def _has_time(context: Context) -> Array:
    return context.max_evals - context.nfev >= _LEAST_EVALS * len(context.lower)


def _is_rippled(search: quasi_newton.Search, descent: CMADescent, depth: Array) -> Array:
    """Whether the function curves far more at one point than it does over the width of the descent.

    On a quadratic, samples with variances vᵢ lie about Σ f″ᵢ·vᵢ/2 above their centre. `depth` is how far
    above it the descent's samples really lie.
    """
    factor = descent.gaussian.factor
    variances = descent.gaussian.sigma**2 * (jnp.sum(factor**2, 0) if factor.ndim == 2 else factor**2)
    return jnp.sum(jnp.abs(search.curvature) * variances) / 2 > _RIPPLED * depth


def _reserve(rows: int, context: Context) -> Array:
    """The evaluations that are left for the last finish."""
    dim, budget = len(context.lower), context.max_evals.astype(context.lower.dtype)
    return jnp.minimum(_LAST_GRADIENTS * (dim + 5) * max(dim + 1, rows), _LAST_FRACTION * budget)


def _due_after(wait: Array | float, rows: int, context: Context) -> Array:
    """When the next finish begins: after `wait`, but at least a first wait, and in time for the last."""
    dtype, reserve = context.lower.dtype, _reserve(rows, context)
    first_wait = jnp.minimum(
        _FIRST_WAIT * len(context.lower), _FIRST_FRACTION * context.max_evals.astype(dtype)
    )
    left = (context.max_evals - context.nfev).astype(dtype)
    # An early finish would hold integers that CMA-ES has yet to settle, so with those there is only the last.
    wait = jnp.maximum(wait, first_wait) if context.integer is None else left
    wait = jnp.minimum(wait, jnp.where(left > reserve, left - reserve, left))
    return context.nfev + wait.astype("int32")
