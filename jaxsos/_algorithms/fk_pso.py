"""A swarm whose particles switch to the update rules that have lately worked."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.blocks import drawn_once
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.normal import normal_quantile
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import put, take
from jaxsos._util.checks import check_range, whole_number
from jaxsos._xla.branches import computed_once

_RULES = 8
_PLAIN, _VARYING_PULLS, _FALLING_INERTIA, _COGNITIVE, _SOCIAL, _BARE_BONES, _HALF_BARE_BONES, _QUANTUM = (
    range(8)
)
_INERTIA, _PULL, _STRONG_PULL = 0.729844, 1.49618, 2.5
_TOURNAMENT_SIZE = 3


class MixedSwarm(NamedTuple):
    population: Population  # N rows: each particle's best point.
    position: Array  # (N, D)
    velocity: Array  # (N, D)
    rule: Array  # (N,) Each particle's rule of movement.
    stalled: Array  # (N,) The generations since each particle improved or chose a rule.
    successes: Array  # (window, rules) By generation, in a ring.


@register
class fk_pso(Method):
    """fk-PSO (Nepomuceno and Engelbrecht, IEEE CEC 2013), written from the first author's fork of CIlib.

    Each particle follows one of eight rules. Five are those of `pso`: plain; with c₁ falling from 2.5 to 0 as
    c₂ rises from 0 to 2.5; with w falling from 0.9 to 0.4; cognitive only; and social only. Two are "bare
    bones": a normal draw between the particle's best point and the swarm's, in all coordinates or in half of
    them. Under the last, half of the particles jump to near the swarm's best. A particle that has stalled
    takes, of three random rules, the one that improved the most particles in the last k generations.

    The rules and values are those of that library's example. That the paper used the same is unconfirmed.
    Where we had to choose:

    - First velocities are 0. A coordinate that hits a bound stops there; the example has no bounds.
    - The jump's radius follows the box. The default is the example's 5 in a box of ±100.

    Args:
        pop_size: The number of particles.
        window: k, the generations over which a rule's successes are counted.
        stall_limit: A particle has stalled when its best has stood for more generations than this.
        radius: The longest jump from the swarm's best, in half-widths of the box.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.fk_pso(pop_size=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int | None = 30
    window: int = 10
    stall_limit: int = 10
    radius: float = 0.05

    def check_options(self) -> None:
        object.__setattr__(self, "window", whole_number("window", self.window, 1, 10_000))
        object.__setattr__(self, "stall_limit", whole_number("stall_limit", self.stall_limit, 0, 2**30))
        check_range("radius", self.radius, 0, 1)

    def start(self, population: Population, rng: Stream, context: Context) -> MixedSwarm:
        x, rule = population.x, rng.integers(self.size, _RULES)
        successes = jnp.zeros((self.window, _RULES), "int32")
        return MixedSwarm(population, x, jnp.zeros_like(x), rule, jnp.zeros_like(rule), successes)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._move, self._remember)]

    def before_turn(self, state: MixedSwarm, rng: Stream, context: Context) -> MixedSwarm:
        def tournament(rng: Stream) -> Array:
            merit, winner = state.successes.sum(0, dtype="int32"), rng.integers(self.size, _RULES)
            for rival in rng.others(_TOURNAMENT_SIZE - 1, _RULES, winner):
                winner = jnp.where(take(merit, rival) > take(merit, winner), rival, winner)
            return jnp.where(stuck, winner, state.rule)

        stuck = state.stalled > self.stall_limit
        rule = drawn_once(rng, context.max_evals, tournament)
        return state._replace(rule=rule, stalled=jnp.where(stuck, 0, state.stalled))

    def _move(self, state: MixedSwarm, rng: Stream, context: Context) -> Proposal:
        x, own, rule = state.position, state.population.x, state.rule[:, None]
        best = take(own, context.order.best(state.population.scores))
        # A particle follows one rule, so all the rules can use the same two draws.
        first, second = rng.uniform(x.shape), rng.uniform(x.shape)
        inertia, cognitive, social = _coefficients(rule, context.progress)
        velocity = inertia * state.velocity + cognitive * first * (own - x) + social * second * (best - x)

        normal = computed_once(
            lambda: normal_quantile((first.ravel() * 2**23).astype("int32"), rng.dtype), context.max_evals
        ).reshape(x.shape)
        sample = own / 2 + best / 2 + jnp.abs(own - best) * normal
        sample = jnp.where((rule == _HALF_BARE_BONES) & (second < 0.5), own, sample)
        samples = (rule == _BARE_BONES) | (rule == _HALF_BARE_BONES)

        reach = _unit_vectors(first, context).astype(rng.dtype)
        jump = best + self.radius * context.half_width * reach * (2 * second - 1)
        jumps = (rule == _QUANTUM) & (lax.iota("int32", self.size)[:, None] % 2 == 0)

        moved = jnp.where(samples, sample, jnp.where(jumps, jump, x + velocity))
        # CIlib stores a bare-bones sample as the velocity too.
        return Proposal(moved, jnp.where(samples, sample, jnp.where(jumps, state.velocity, velocity)))

    def _remember(
        self, state: MixedSwarm, trial: Population, velocity: Array, context: Context
    ) -> MixedSwarm:
        improved = context.order.better(trial.scores, state.population.scores)
        credited = improved[:, None] & (state.rule[:, None] == lax.iota("int32", _RULES))
        inside = (trial.x > context.lower) & (trial.x < context.upper)
        return state._replace(
            population=context.order.select(state.population, trial),
            position=trial.x,
            velocity=jnp.where(inside, velocity, 0),
            stalled=jnp.where(improved, 0, state.stalled + 1),
            successes=put(state.successes, context.generation % self.window, credited.sum(0, dtype="int32")),
        )


def _coefficients(rule: Array, progress: Array) -> tuple[Array, Array, Array]:
    """w, c₁ and c₂ under each rule."""

    def pull(varying: Array, alone: int) -> Array:
        one_sided = (rule == _COGNITIVE) | (rule == _SOCIAL)
        fixed = jnp.where(one_sided, jnp.where(rule == alone, _STRONG_PULL, 0.0), _PULL)
        return jnp.where(rule == _VARYING_PULLS, _STRONG_PULL * varying, fixed)

    inertia = jnp.where(rule == _FALLING_INERTIA, 0.9 - 0.5 * progress, _INERTIA)
    return inertia, pull(1 - progress, _COGNITIVE), pull(progress, _SOCIAL)


def _unit_vectors(uniform: Array, context: Context) -> Array:
    """A random unit vector for each row, with no negative entry.

    Its squared entries are distributed as the pieces of [0, 1] cut at uniform points. Exponential draws
    divided by their sum have that distribution too, and need no sort.
    """
    roots = computed_once(
        lambda: jnp.sqrt(1e-12 - jnp.log((1 - uniform.ravel()).astype("float32"))), context.max_evals
    ).reshape(uniform.shape)
    return roots * lax.rsqrt(jnp.sum(roots**2, 1, keepdims=True))
