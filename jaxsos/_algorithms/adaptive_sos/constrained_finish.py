"""Sequential quadratic programming (SQP) by forward differences: the quasi-Newton search under constraints.

One batch is a trial point and a step along each variable. That gives the gradients of the objective and of
every constraint, and so one iteration. Its quadratic programs cost too much to be solved beside every batch
of CMA-ES, as a GPU would have to, so SQP has seasons of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._algorithms.adaptive_sos import differences
from jaxsos._algorithms.adaptive_sos.differences import Stencil
from jaxsos._core import sqp
from jaxsos._core.method import Context
from jaxsos._core.ordering import Scores
from jaxsos._core.rows import choose

# Beyond these the quadratic programs cost more than they are likely to save: each pass factorizes a matrix
# with a row for every constraint.
MOST_VARIABLES, _MOST_CONSTRAINTS = sqp.LARGEST_DENSE, 64
# Passes over the quadratic program in one iteration. If they do not solve it, the next goes on with it.
_PASSES = 3


class ConstrainedFinish(NamedTuple):
    running: Array  # ()
    is_first: Array  # () Whether `trial` is the starting point.
    trial: Array  # (D,)
    descent: sqp.Descent


def applies(context: Context) -> bool:
    constrained = context.best.scores.violation is not None
    return constrained and not context.noisy and len(context.lower) <= MOST_VARIABLES


def start(constraints: Array, context: Context) -> ConstrainedFinish | None:
    """A search that has not begun, for as many constraints as there are numbers in `constraints`."""
    if not applies(context) or len(constraints) > _MOST_CONSTRAINTS:
        return None
    x = context.best.x
    return ConstrainedFinish(jnp.bool_(False), jnp.bool_(True), x, sqp.blank(x, constraints))


def resume(finish: ConstrainedFinish, best_then: Array, context: Context) -> ConstrainedFinish:
    """For a new season: start at the best point, unless a search was cut short and nothing has beaten it."""
    goes_on = finish.running & (best_then == context.best.x).all()
    return finish._replace(
        running=(differences.free_scale(context) > 0).any(),
        is_first=finish.is_first | ~goes_on,
        trial=jnp.where(goes_on, finish.trial, context.best.x),
    )


def _stencil(x: Array, context: Context) -> Stencil:
    """√ε balances the rounding error of a forward difference against its truncation error."""
    scale, eps = differences.free_scale(context), float(np.finfo(x.dtype).eps)
    return differences.around(x, jnp.sqrt(eps * scale) * jnp.sqrt(jnp.maximum(scale, jnp.abs(x))), context)


def propose(finish: ConstrainedFinish, others: Array, context: Context) -> Array:
    """The stencil about the trial point, or `others` if the search is not running."""
    return jnp.where(finish.running, differences.points(_stencil(finish.trial, context), 0, others), others)


def absorb(finish: ConstrainedFinish, scores: Scores, context: Context) -> ConstrainedFinish:
    """One iteration, from a batch of at least D + 1 rows."""
    x, scale, details = finish.trial, differences.free_scale(context), context.details
    assert details.ineq is not None and details.eq is not None
    table = jnp.concatenate([scores.fitness[:, None], details.ineq, details.eq], 1)[: 2 * len(x) + 1]
    table = jnp.where(jnp.isnan(table), jnp.inf, table)
    table = jnp.pad(table, ((0, 2 * len(x) + 1 - len(table)), (0, 0)), constant_values=jnp.inf)
    stencil, ones = _stencil(x, context), jnp.ones_like(x)
    slopes = jax.vmap(lambda values: differences.derivatives(stencil, values, ones, 0 * ones)[0], 1)(table)
    point = sqp.Point(x, table[0, 0], slopes[0], table[0, 1:], slopes[1:])
    begun = sqp.begin(point, scale, sqp.band(details, context.eq_tol))
    descent = choose(finish.is_first, begun, sqp.absorb(finish.descent, point))
    descent, trial = sqp.propose(descent, context.lower, context.upper, _PASSES)
    return ConstrainedFinish(~descent.done, jnp.bool_(False), trial, descent)
