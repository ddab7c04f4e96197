"""Particle swarm optimization."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_choice, check_range


class Swarm(NamedTuple):
    population: Population  # N rows: each particle's best point.
    position: Array  # (N, D)
    velocity: Array  # (N, D)


@register
class pso(Method):
    """Particle swarm optimization (Kennedy and Eberhart, 1995), with Clerc and Kennedy's constants (2002).

    v ← w·v + c₁·r₁·(p − x) + c₂·r₂·(g − x), then x ← x + v, where p is the particle's best point, g the best
    of its neighbours' and r is uniform for each coordinate.

    As in pagmo's generational PSO, the whole swarm moves at once, speed is limited to half the box's width,
    a first velocity is uniform within that limit, and a coordinate that hits a bound stops there.

    Args:
        pop_size: The number of particles.
        topology: "global" makes all particles neighbours; "ring" only the one on either side.
        inertia: w.
        cognitive: c₁.
        social: c₂.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.pso(inertia=0.6)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    topology: str = "global"
    inertia: float = 0.7298
    cognitive: float = 1.49618
    social: float = 1.49618

    def check_options(self) -> None:
        check_choice("topology", self.topology, ("global", "ring"))
        for name in ("inertia", "cognitive", "social"):
            check_range(name, getattr(self, name), 0)

    def start(self, population: Population, rng: Stream, context: Context) -> Swarm:
        limit = context.half_width
        return Swarm(population, population.x, rng.uniform(population.x.shape, -limit, limit))

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._fly, self._remember)]

    def _guides(self, bests: Population, context: Context) -> Array:
        if self.topology == "global":
            return take(bests.x, context.order.best(bests.scores))
        left, right = (take(bests, (jnp.arange(self.size, dtype="int32") + k) % self.size) for k in (-1, 1))
        return context.order.select(context.order.select(bests, left), right).x

    def _fly(self, state: Swarm, rng: Stream, context: Context) -> Proposal:
        x, limit = state.position, context.half_width
        velocity = (
            self.inertia * state.velocity
            + self.cognitive * rng.uniform(x.shape) * (state.population.x - x)
            + self.social * rng.uniform(x.shape) * (self._guides(state.population, context) - x)
        )
        velocity = jnp.clip(velocity, -limit, limit)
        return Proposal(x + velocity, velocity)

    def _remember(self, state: Swarm, trial: Population, velocity: Array, context: Context) -> Swarm:
        inside = (trial.x > context.lower) & (trial.x < context.upper)
        bests = context.order.select(state.population, trial, strict=False)
        return Swarm(bests, trial.x, jnp.where(inside, velocity, 0))
