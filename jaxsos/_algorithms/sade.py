"""Differential evolution with strategy adaptation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import binomial_mask, redraw_outside
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import put, take
from jaxsos._util.checks import whole_number
from jaxsos._xla.branches import computed_once
from jaxsos._xla.indexing import scatter

_STRATEGIES = 4
_RAND_1, _TO_BEST_2, _RAND_2, _TO_RAND_1 = range(_STRATEGIES)
_BINS = 50


class Learner(NamedTuple):
    population: Population  # N rows.
    outcomes: Array  # (learning_period, strategies, bins + 1) Successes by bin of CR, then failures.
    totals: Array  # (strategies, bins + 1) Their sum over the generations.
    median_rate: Array  # (strategies,) CRm of each.


@register
class sade(Method):
    """SaDE (Qin, Huang and Suganthan, IEEE Transactions on Evolutionary Computation 13, 2009).

    Each member draws F ~ N(0.5, 0.3²), a strategy k, and CR ~ N(CRmₖ, 0.1²) within [0, 1]:

    - rand/1/bin: x_r1 + F·(x_r2 − x_r3);
    - rand-to-best/2/bin: x + F·(best − x) + F·(x_r2 − x_r3) + F·(x_r4 − x_r5);
    - rand/2/bin: x_r1 + F·(x_r2 − x_r3) + F·(x_r4 − x_r5);
    - current-to-rand/1, with no crossover: x + K·(x_r1 − x) + F·(x_r2 − x_r3), K uniform in [0, 1].

    After the first learning period, a strategy's probability is proportional to its success rate over the
    last period plus 0.01, and CRmₖ is the median of its successful CR. Strategies are dealt by stochastic
    universal sampling, and a coordinate that leaves the box is redrawn.

    One departure: the median is interpolated in a histogram of 50 bins, which saves a large sort in every
    generation.

    Args:
        pop_size: The number of members.
        learning_period: LP, in generations.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.sade(pop_size=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    learning_period: int = 50

    smallest_population = 6

    def check_options(self) -> None:
        period = whole_number("learning_period", self.learning_period, 1, 10_000)
        object.__setattr__(self, "learning_period", period)

    def rows_held(self, dim: int) -> int:
        return 2 * self.size + (self.learning_period + 1) * _STRATEGIES * (_BINS + 1) // (dim + 2)

    def start(self, population: Population, rng: Stream, context: Context) -> Learner:
        outcomes = jnp.zeros((self.learning_period, _STRATEGIES, _BINS + 1), "int32")
        return Learner(population, outcomes, outcomes[0], jnp.full(_STRATEGIES, 0.5, rng.dtype))

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._trials, self._learn)]

    def _deal(self, state: Learner, rng: Stream, context: Context) -> Array:
        counts = state.totals.astype(rng.dtype)
        success = counts[:, :_BINS].sum(1) / jnp.maximum(counts.sum(1), 1) + 0.01
        edges = jnp.cumsum(jnp.where(context.generation < self.learning_period, 1, success))
        # Evenly spaced pointers, turned by a random amount so that no member keeps one strategy.
        pointers = (jnp.arange(self.size, dtype=rng.dtype) / self.size + rng.uniform()) % 1
        return jnp.sum(pointers[:, None] * edges[-1] >= edges[:-1], 1, dtype="int32")

    def _trials(self, state: Learner, rng: Stream, context: Context) -> Proposal:
        x, scores = state.population
        size, dim = x.shape
        strategy = self._deal(state, rng, context)
        rate = _normal_within_unit(rng, take(state.median_rate, strategy), 0.1)
        scale = 0.5 + 0.3 * rng.normal((size, 1))
        partners = rng.others(5, size, jnp.arange(size, dtype="int32"))
        strategy, partners = computed_once(lambda: (strategy, partners), context.max_evals)
        k = strategy[:, None]
        x1, x2, x3, x4, x5 = (take(x, r) for r in partners)
        to_best = x + scale * (take(x, context.order.best(scores)) - x)
        to_rand = x + rng.uniform((size, 1)) * (x1 - x)
        base = jnp.where(k == _TO_BEST_2, to_best, jnp.where(k == _TO_RAND_1, to_rand, x1))
        mutant = base + scale * (x2 - x3 + jnp.where((k == _TO_BEST_2) | (k == _RAND_2), x4 - x5, 0))
        crossed = binomial_mask(rng, size, dim, rate[:, None]) | (k == _TO_RAND_1)
        return Proposal(jnp.where(crossed, redraw_outside(mutant, rng, context), x), (strategy, rate))

    def _learn(
        self, state: Learner, trial: Population, memo: tuple[Array, Array], context: Context
    ) -> Learner:
        strategy, rate = memo
        failed = context.order.better(state.population.scores, trial.scores)
        column = jnp.where(failed, _BINS, jnp.minimum((rate * _BINS).astype("int32"), _BINS - 1))
        cells, ones = strategy * (_BINS + 1) + column, jnp.ones_like(column, state.totals.dtype)
        newest = scatter(jnp.zeros_like(state.totals).ravel(), "add", cells, ones).reshape(state.totals.shape)
        slot = context.generation % self.learning_period
        totals = state.totals + newest - take(state.outcomes, slot)
        counts = totals[:, :_BINS].astype(rate.dtype)
        through = jnp.cumsum(counts, 1)
        # The fraction of each bin that lies below the median. Their mean is the median itself.
        below_half = jnp.clip((through[:, -1:] / 2 - through + counts) / jnp.maximum(counts, 0.25), 0, 1)
        known = (context.generation + 1 >= self.learning_period) & (through[:, -1] > 0)
        return Learner(
            context.order.select(state.population, trial, strict=False),
            put(state.outcomes, slot, newest),
            totals,
            jnp.where(known, below_half.mean(1), state.median_rate),
        )


def _normal_within_unit(rng: Stream, mean: Array, deviation: float) -> Array:
    """A normal draw given that it lies in [0, 1], by the inverse of its distribution function."""
    unit = deviation * math.sqrt(2)
    level = rng.uniform(mean.shape, lax.erf(-mean / unit), lax.erf((1 - mean) / unit))
    return lax.stop_gradient(jnp.clip(mean + unit * lax.erf_inv(level), 0, 1))
