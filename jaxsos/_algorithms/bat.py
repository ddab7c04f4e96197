"""The bat algorithm."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, take
from jaxsos._util.checks import check_range, is_traced


class Colony(NamedTuple):
    population: Population  # N rows.
    elite: Population  # No row axis. The best point that any bat has tried, accepted or not.
    velocity: Array  # (N, D)
    loudness: Array  # (N,)
    pulse_rate: Array  # (N,)


def best_of(population: Population, context: Context) -> Population:
    return take(population, context.order.best(population.scores))


def updated_elite(elite: Population, trial: Population, context: Context) -> Population:
    """The driver's best point will do, except with constraints: it ignores the handler's ε."""
    if trial.scores.violation is None:
        return context.best
    return context.order.select(elite, best_of(trial, context))


def check_frequencies(low: float, high: float) -> None:
    if not is_traced((low, high)) and low > high:
        raise ValueError(f"min_frequency={low} is above max_frequency={high}; swap them")


@register
class bat(Method):
    """The bat algorithm (Yang, "A New Metaheuristic Bat-Inspired Algorithm", 2010).

    A bat draws a frequency f, sets v ← v + (x − best)·f and tries x + v. With probability 1 − r it tries
    best + ε·mean(A) instead, with ε in [−1, 1]. It moves there when that is no worse and rand < A; then
    A ← α·A and r ← r₀·(1 − exp(−γ·t)).

    Where the description is silent:

    - f is drawn once per bat, and ε for each dimension.
    - best is the best point tried so far. The whole colony flies before it is refreshed.
    - Bats start at rest, with A = A₀ and r = r₀. t counts generations from 1.

    Args:
        pop_size: The number of bats.
        min_frequency: The least f.
        max_frequency: The greatest f.
        loudness: A₀. It is also the first radius of the local walk, in the problem's own units.
        pulse_rate: r₀.
        alpha: α.
        gamma: γ.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.bat(loudness=0.5)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    min_frequency: float = 0.0
    max_frequency: float = 2.0
    loudness: float = 1.0
    pulse_rate: float = 0.5
    alpha: float = 0.9
    gamma: float = 0.9

    def check_options(self) -> None:
        check_frequencies(self.min_frequency, self.max_frequency)
        for name in ("loudness", "gamma"):
            check_range(name, getattr(self, name), 0)
        for name in ("pulse_rate", "alpha"):
            check_range(name, getattr(self, name), 0, 1)

    def start(self, population: Population, rng: Stream, context: Context) -> Colony:
        each = jnp.ones(self.size, population.x.dtype)
        rest = jnp.zeros_like(population.x)
        return Colony(population, context.best, rest, self.loudness * each, self.pulse_rate * each)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._fly, self._land)]

    def _fly(self, state: Colony, rng: Stream, context: Context) -> Proposal:
        x, best = state.population.x, state.elite.x
        frequency = rng.uniform((len(x), 1), self.min_frequency, self.max_frequency)
        # Nothing damps the velocity, so it is kept from overflowing.
        largest = jnp.finfo(x.dtype).max
        velocity = jnp.clip(state.velocity + (x / 2 - best / 2) * (2 * frequency), -largest, largest)
        walk = best + (2 * rng.uniform(x.shape) - 1) * state.loudness.mean()
        tried = choose(rng.uniform(len(x)) >= state.pulse_rate, walk, x + velocity)
        return Proposal(tried, (velocity, rng.uniform(len(x)) < state.loudness))

    def _land(self, state: Colony, trial: Population, memo: tuple[Array, Array], context: Context) -> Colony:
        velocity, heard = memo
        moves = heard & ~context.order.better(state.population.scores, trial.scores)
        t = (context.generation + 1).astype(velocity.dtype)
        return Colony(
            choose(moves, trial, state.population),
            updated_elite(state.elite, trial, context),
            velocity,
            jnp.where(moves, self.alpha * state.loudness, state.loudness),
            jnp.where(moves, self.pulse_rate * (1 - jnp.exp(-self.gamma * t)), state.pulse_rate),
        )
