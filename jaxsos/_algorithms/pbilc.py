"""Population-based incremental learning in continuous spaces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import safe_sqrt
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.normal import tabled_normal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_range


class Model(NamedTuple):
    """A population, and the independent normal distributions learnt from it."""

    population: Population  # N rows.
    mean: Array  # (D,)
    deviation: Array  # (D,)


def first_model(population: Population, context: Context) -> Model:
    ranking = context.order.ranking(population.scores)
    return Model(population, *_moments_of_best_half(population.x, ranking, context))


def learn(model: Model, population: Population, rate: Any, context: Context) -> Model:
    x, ranking = population.x, context.order.ranking(population.scores)
    best, second, worst = (take(x, ranking[place]) for place in (0, 1, -1))
    largest = jnp.finfo(x.dtype).max
    aim = jnp.clip(best + (second - worst), -largest, largest)
    mean = jnp.clip((1 - rate) * model.mean + rate * aim, context.lower, context.upper)
    _, deviation = _moments_of_best_half(x, ranking, context)
    return Model(population, mean, (1 - rate) * model.deviation + rate * deviation)


def _moments_of_best_half(x: Array, ranking: Array, context: Context) -> tuple[Array, Array]:
    half = take(x, ranking[: len(x) // 2])
    mean = jnp.sum(half * (1 / len(half)), 0)
    # In units of the box, so that no square overflows.
    radius = lax.stop_gradient(context.half_width)
    unit = jnp.clip(radius, 1, jnp.finfo(x.dtype).max / 8)
    variance = jnp.mean(((half / 2 - mean / 2) / unit) ** 2, 0)
    return mean, jnp.minimum(2 * unit * safe_sqrt(variance), radius)


@register
class pbilc(Method):
    """PBILc (Sebag and Ducoulombier, PPSN V, 1998), as Lin and Wang's HSOMA paper states it.

    Each generation is drawn afresh from N(μ, σ²), coordinate by coordinate, and then

    - μ ← (1 − α)·μ + α·(best + second best − worst);
    - σ ← (1 − α)·σ + α·(the standard deviation of the best half).

    μ and σ start as those of the best half of a uniform population. At the paper's α the model learns
    slowly: it is meant for a million evaluations.

    Where the paper is silent or unclear:

    - The deviation is taken about the best half's own mean, not about μ.
    - Samples and μ are clipped to the box.

    Args:
        pop_size: The number of samples in a generation.
        learning_rate: α.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.pbilc(learning_rate=0.1)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    learning_rate: float = 0.01

    smallest_population = 4

    def check_options(self) -> None:
        check_range("learning_rate", self.learning_rate, 0, 1)

    def start(self, population: Population, rng: Stream, context: Context) -> Model:
        return first_model(population, context)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._sample, self._learn)]

    def _sample(self, state: Model, rng: Stream, context: Context) -> Proposal:
        return Proposal(state.mean + state.deviation * tabled_normal(rng, state.population.x.shape))

    def _learn(self, state: Model, trial: Population, memo: None, context: Context) -> Model:
        return learn(state, trial, self.learning_rate, context)
