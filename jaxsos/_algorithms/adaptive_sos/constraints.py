"""How `adaptive_sos` weighs constraints against each other and the objective, whatever their units.

Differential evolution adds up violations, each in a unit of its own. CMA-ES needs a smooth landscape, and
minimizes an augmented Lagrangian instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.method import Context
from jaxsos._core.ordering import Scores, is_number, to_scores
from jaxsos._core.rows import take

# The Lagrangian aims this many spreads of the samples inside each constraint, so that some are feasible.
_INSET = 0.45
# The first penalty is this many times the spread of the values, over the square of the constraint's spread.
_FIRST_PENALTY = 0.7
# In each batch a multiplier takes this fraction of the step of the method of multipliers.
_MULTIPLIER_PACE = 0.125
# A penalty grows while its term is less than _WANTED_FRACTION/D of the merit's spread, or while the
# constraint is more than _STUCK batches' moves from being met. In each batch its logarithm rises by
# _GROWTH/√D, or falls by _DECAY/√D.
_WANTED_FRACTION, _STUCK = 3.2, 1.3
_GROWTH, _DECAY = 0.083, 0.25
# The weight of the samples' spread in that term, beside their offset.
_SPREAD_WEIGHT = 0.4
# Merits that differ by this many roundings of the objective are about to tie.
_ROUNDINGS = 300


def _limit(dtype: np.dtype) -> float:
    """Numbers up to this size can be squared and added up."""
    return float(np.finfo(dtype).max) ** 0.4


def _values(context: Context) -> tuple[Array, Array, Array]:
    """Every constraint at each trial point, and the least and greatest value that each may take."""
    ineq, eq, tolerance = context.details.ineq, context.details.eq, context.eq_tol
    assert ineq is not None and eq is not None
    values = jnp.concatenate([ineq, eq], 1)
    is_equality, limit = np.arange(values.shape[1]) >= ineq.shape[1], _limit(values.dtype)
    values = jnp.where(jnp.isnan(values), limit, jnp.clip(values, -limit, limit))
    return values, jnp.where(is_equality, -tolerance, -jnp.inf), jnp.where(is_equality, tolerance, 0)


def _centre_and_spread(values: Array, usable: Array) -> tuple[Array, Array]:
    """The mean of each column over the usable rows, and its mean distance from that.

    The distance is estimated from neighbouring rows, which for independent normal samples differ by √2 times
    as much. It thus does not depend on the mean, and a GPU computes both in one launch.
    """
    before = (jnp.arange(len(values), dtype="int32") - 1) % len(values)
    kept, both = usable[:, None], (usable & take(usable, before))[:, None]
    total = jnp.where(kept, values, 0).sum(0)
    differences = jnp.where(both, jnp.abs(values - take(values, before)), 0).mean(0)
    return total / jnp.maximum(kept.sum(dtype=values.dtype), 1), differences / 2**0.5


def _usable(scores: Scores) -> Array:
    assert scores.violation is not None
    return is_number(scores.fitness) & is_number(scores.violation)


def units(scores: Scores, context: Context) -> Array:
    """A typical size of each constraint, from points drawn all over the region."""
    centre, spread = _centre_and_spread(_values(context)[0], _usable(scores))
    size = jnp.where(spread > 1e-5 * jnp.abs(centre), spread, jnp.abs(centre))
    # A constraint whose values are 0, or unknown, keeps the user's unit.
    return jnp.where((size > 0) & (size < _limit(size.dtype) / 2), size, 1)


def in_units(scores: Scores, units: Array, context: Context) -> Scores:
    """The scores with each constraint's violation measured in its own unit."""
    assert scores.violation is not None
    values, low, high = _values(context)
    violation = jnp.sum(jnp.abs(values - jnp.clip(values, low, high)) / units, 1)
    counted = is_number(scores.violation) & (scores.violation > 0)
    least, most = np.finfo(violation.dtype).tiny, _limit(violation.dtype)
    return Scores(scores.fitness, jnp.where(counted, jnp.clip(violation, least, most), scores.violation))


class Lagrangian(NamedTuple):
    """One entry for each constraint. It adapts as in Atamna, Auger and Hansen (2017), from whole batches."""

    multipliers: Array  # (constraints,)
    penalties: Array  # (constraints,) 0 until the first batch sets them.
    centre: Array  # (constraints,) The last batch's mean of the constraint.


def new_lagrangian(like: Array) -> Lagrangian:
    return Lagrangian(*(jnp.zeros_like(like),) * 3)


def penalised(old: Lagrangian, scores: Scores, context: Context) -> tuple[Array, Lagrangian]:
    """Each point's merit, which is least at the constrained minimum, and the next Lagrangian.

    With multiplier λ and penalty ρ, a constraint c adds ρ·e²/2 to the value, where the excess e is how far
    c + λ/ρ lies outside the feasible interval. λ then moves towards ρ·e at the batch's centre, as in the
    method of multipliers. ρ grows while the constraint has too little say in the ranking, and otherwise
    shrinks, since a large one makes a narrow valley.
    """
    (values, low, high), usable, dim = _values(context), _usable(scores), len(context.lower)
    limit = _limit(values.dtype)

    def bounded(array: Array) -> Array:
        return jnp.clip(array, -limit, limit)

    fitness = bounded(scores.fitness)
    (centre, spread), (level, fitness_spread) = (
        _centre_and_spread(a, usable) for a in (values, fitness[:, None])
    )
    spread = jnp.maximum(spread, 1 / limit)
    first = _FIRST_PENALTY * jnp.where(fitness_spread > 0, fitness_spread, 1) / spread**2
    penalties = jnp.clip(jnp.where(old.penalties > 0, old.penalties, first), 1 / limit, limit)
    inset, shift = jnp.minimum(_INSET * spread, (high - low) / 2), bounded(old.multipliers / penalties)

    def excess(values: Array) -> Array:
        return values + shift - jnp.clip(values + shift, low + inset, high - inset)

    # Σ penalty·excess²/2, less its value at the centre, in a form that keeps small differences.
    at_points, at_centre = excess(values), excess(centre)
    change = jnp.where(at_points * at_centre > 0, values - centre, at_points - at_centre)
    merit = fitness + jnp.sum(bounded(penalties * change) * (at_points + at_centre) / 2, 1)

    offset, merit_spread = at_centre - shift, _centre_and_spread(merit[:, None], usable)[1]
    too_weak = penalties * (offset**2 + _SPREAD_WEIGHT * spread**2) < _WANTED_FRACTION * merit_spread / dim
    stuck = _STUCK * jnp.abs(centre - old.centre) < jnp.abs(offset)
    up, down = (jnp.asarray(np.exp(rate / dim**0.5), values.dtype) for rate in (_GROWTH, -_DECAY))
    growth = jnp.where(at_centre == 0, 1, jnp.where(too_weak | stuck, up, down))
    # Values tie within about √ε of a smooth minimum, which may be too far off for a tight equality. So when
    # merits are about to tie and no sample is feasible, the penalties of the broken constraints double.
    broken = (centre - spread < low) | (centre + spread > high)
    tying = merit_spread < _ROUNDINGS * float(np.finfo(values.dtype).eps) * jnp.abs(level)
    assert scores.violation is not None
    growth = jnp.where(tying & broken & (scores.violation.min() > 0), 2, growth)
    multipliers = bounded(old.multipliers + _MULTIPLIER_PACE * penalties * offset)
    new = Lagrangian(multipliers, penalties * growth, centre)
    return to_scores(jnp.where(usable, merit, jnp.nan), None).fitness, new
