"""Where the next descent of CMA-ES begins, and how wide.

A restart is at a random point, at the best point, or at one of the user's starting points. In few variables
it may also lie among the best minima found so far. On a bowl with ripples those tend to surround the very
best, so that their mean is nearer to it than any of them, and their spread says how far to look.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._algorithms.adaptive_sos import cma_es
from jaxsos._algorithms.adaptive_sos.descent import REFINING_SIGMA, CMADescent, renewed
from jaxsos._core.method import Context
from jaxsos._core.ordering import is_number
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose, take
from jaxsos._xla.arithmetic import divide

# A restart's step size is log-uniform: from this many half-widths of the region down, over this many e-folds.
_WIDEST_SIGMA, _E_FOLDS = 0.4, 3.5
# Where the region is only a guess from `x0`, the widest is this many times as large.
_UNBOXED = 30.0
# The probabilities of a restart at the best point: in general, and when minima are kept. Then that of a
# restart among the minima.
_AT_BEST, _AT_BEST_WITH_MINIMA, _AMONG_MINIMA = 0.3, 0.45, 0.25
# Step sizes for those two, as multiples of the minima's spread. The first is an upper limit.
_AT_BEST_SPREADS, _AMONG_SPREADS = 4.0, 0.3
# This many minima are kept. Two count as one if they are this near, in half-widths of the region.
_KEPT, _SAME_PLACE = 6, 2e-3


class Minima(NamedTuple):
    x: Array  # (_KEPT, D)
    values: Array  # (_KEPT,) Infinite in an empty place.


class Draws(NamedTuple):
    """Uniform numbers for a restart. They are drawn with every batch, in case it is a descent's last."""

    kind: Array  # ()
    width: Array  # ()
    place: Array  # (D,)
    weights: Array  # (_KEPT,)


def draw(rng: Stream, context: Context) -> Draws:
    numbers = rng.uniform(2 + len(context.lower) + _KEPT)
    return Draws(numbers[0], numbers[1], numbers[2:-_KEPT], numbers[-_KEPT:])


def no_minima(x: Array) -> Minima:
    return Minima(jnp.broadcast_to(x, (_KEPT, len(x))), jnp.full(_KEPT, jnp.inf, x.dtype))


def with_minimum(minima: Minima, x: Array, value: Array, context: Context) -> Minima:
    """A new minimum replaces the one at the same place, or else the worst, if it is lower than that."""
    same = (_distances(minima.x, x, context) < _SAME_PLACE) & (minima.values < jnp.inf)
    eligible = jnp.where(same.any(), same, minima.values == minima.values.max())
    place = np.arange(_KEPT, dtype="int32")
    replaced = (place == jnp.where(eligible, place, _KEPT).min()) & (value < minima.values) & is_number(value)
    return choose(replaced, Minima(x[None], value[None]), minima)


def needs_refining(descent: CMADescent, context: Context) -> Array:
    """Whether no search has converged on the best point. It may be `x0` in a narrow basin, or at a kink."""
    return (context.best.scores.fitness < jnp.minimum(descent.refined, descent.best)) & (not context.noisy)


def restarted(
    descent: CMADescent, draws: Draws, starts: Array | None, minima: Minima | None, context: Context
) -> CMADescent:
    """The descent that follows this one. A best point that needs refining comes first."""
    x = context.region[0] * (1 - draws.place) + context.region[1] * draws.place
    sigma = _WIDEST_SIGMA * jnp.exp(-_E_FOLDS * draws.width)
    if minima is None:
        x = jnp.where(draws.kind < _AT_BEST, context.best.x, x)
    else:
        middle, spread = _mean_and_spread(minima, draws.weights, context)
        known = spread > _SAME_PLACE / 10
        at_best, among = draws.kind < _AT_BEST_WITH_MINIMA, known & (draws.kind > 1 - _AMONG_MINIMA)
        x = jnp.where(at_best, context.best.x, jnp.where(among, middle, x))
        sigma = jnp.where(at_best & known, _AT_BEST_SPREADS * spread * jnp.exp(-2 * draws.width), sigma)
        sigma = jnp.where(among, _AMONG_SPREADS * spread, sigma)
    if starts is not None:
        # Every other restart takes the next of the starting points. The first descent had the best. With no
        # box they are taken over and over: a search that ran off onto a plateau has no other way back.
        turn, parity = divide(descent.restarts, 2)
        lap, row = divide(turn + 1, len(starts))
        is_boxed = ((context.region[0] == context.lower) & (context.region[1] == context.upper)).all()
        from_start = (parity == 0) & ((lap == 0) | ~is_boxed)
        widest = jnp.where(is_boxed, 1, _UNBOXED ** (1 - draws.width)) * _WIDEST_SIGMA
        x = jnp.where(from_start, take(starts, row), x)
        sigma = jnp.where(from_start, widest * jnp.exp(-_E_FOLDS * draws.width), sigma)
    refines = needs_refining(descent, context)
    x, sigma = jnp.where(refines, context.best.x, x), jnp.where(refines, REFINING_SIGMA, sigma)
    refined = jnp.minimum(jnp.minimum(descent.refined, descent.best), context.best.scores.fitness)
    counted = descent._replace(restarts=descent.restarts + 1, refined=refined)
    return renewed(counted, cma_es.around(x, sigma, context))


def _distances(points: Array, x: Array, context: Context) -> Array:
    unit = jnp.where(context.half_width > 0, context.half_width, 1)
    return jnp.abs(points / unit - x / unit).max(1)


def _mean_and_spread(minima: Minima, draws: Array, context: Context) -> tuple[Array, Array]:
    """A mean of the minima with random weights, and their mean distance from it."""
    weights = jnp.where(minima.values < jnp.inf, draws, 0) + 1e-9
    weights /= weights.sum()
    x = jnp.sum(weights[:, None] * minima.x, 0)
    # With no box, a search may have ended far away on a plateau.
    return x, jnp.minimum(jnp.sum(weights * _distances(minima.x, x, context)), 1)
