"""The artificial bee colony, modified for constraints."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import one_coordinate
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population, tame
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, put, take
from jaxsos._util.checks import check_range
from jaxsos._xla.indexing import scatter


class Hive(NamedTuple):
    population: Population  # N rows: the food sources.
    failures: Array  # (N,) Visits to each since it last improved.


@register
class mabc(Method):
    """The modified artificial bee colony (Karaboga and Akay, Applied Soft Computing 11, 2011).

    A bee at source x changes each coordinate, with probability MR and at least one, to x + φ·(x − xₖ), with
    its own φ in [−1, 1] and k another source. The better of the two stays. In each cycle:

    - an employed bee visits every source;
    - as many onlookers choose sources, with weight 0.5 + 0.5·fit/Σfit for a feasible one and
      0.5·(1 − violation/Σviolation) for the others, where fit is 1/(1 + f), or 1 + |f| for a negative f;
    - every SPP cycles, a scout redraws the source that has failed most, if it failed more than `limit` times.

    Where we had to choose:

    - The bees of a phase fly at once: onlookers draw their sources independently, and of several at one
      source the best counts.
    - Moves are clipped to the box.

    Args:
        pop_size: The number of food sources, which is half the colony.
        modification_rate: MR.
        limit: The failures that exhaust a source, as a multiple of pop_size·D.
        scout_period: SPP, as a multiple of pop_size·D.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.mabc(pop_size=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int | None = 40
    modification_rate: float = 0.8
    limit: float = 1.0
    scout_period: float = 1.0

    def check_options(self) -> None:
        check_range("modification_rate", self.modification_rate, 0, 1)
        check_range("limit", self.limit, 0)
        check_range("scout_period", self.scout_period, 0)

    def start(self, population: Population, rng: Stream, context: Context) -> Hive:
        return Hive(population, jnp.zeros(self.size, "int32"))

    def turn_phases(self) -> Sequence[Phase]:
        return [
            Phase(self._employed, self._keep_better),
            Phase(self._onlookers, self._keep_better),
            Phase(self._scout, self._abandon),
        ]

    def _visit(self, x: Array, sources: Array, rng: Stream) -> Proposal:
        own, other = take(x, sources), take(x, rng.other(self.size, sources))
        changed = rng.uniform(x.shape) < self.modification_rate
        changed |= one_coordinate(rng, *x.shape) & ~changed.any(1, keepdims=True)
        return Proposal(jnp.where(changed, own + rng.uniform(x.shape, -1, 1) * (own - other), own), sources)

    def _employed(self, state: Hive, rng: Stream, context: Context) -> Proposal:
        return self._visit(state.population.x, jnp.arange(self.size, dtype="int32"), rng)

    def _onlookers(self, state: Hive, rng: Stream, context: Context) -> Proposal:
        *violation, value = map(tame, context.order.keys(state.population.scores))
        fit = jnp.where(value >= 0, 1 / (1 + jnp.abs(value)), 1 - value)
        weight = 1 + fit / fit.sum()
        for excess in violation:
            weight = jnp.where(excess > 0, 1 - excess / excess.sum(), weight)
        edges = jnp.cumsum(weight)
        sources = jnp.sum(rng.uniform((self.size, 1)) * edges[-1] >= edges[:-1], 1, dtype="int32")
        return self._visit(state.population.x, sources, rng)

    def _keep_better(self, state: Hive, trial: Population, sources: Array, context: Context) -> Hive:
        population = context.order.challenge(state.population, sources, trial)
        improved = context.order.better(population.scores, state.population.scores)
        failures = scatter(state.failures, "add", sources, jnp.ones_like(sources, "int32"), inside=True)
        return Hive(population, jnp.where(improved, 0, failures))

    def _scout(self, state: Hive, rng: Stream, context: Context) -> Proposal:
        unit = state.population.x.size
        period = jnp.clip(jnp.round(self.scout_period * unit), 1, 2**30).astype("int32")
        source = lax.argmax(state.failures, 0, "int32")
        exhausted = take(state.failures, source).astype(rng.dtype) > self.limit * unit
        due = exhausted & ((context.generation + 1) % period == 0)
        x = rng.uniform((1, len(context.lower)), *context.region)
        return Proposal(x, (source, due & (context.nfev < context.max_evals)), due.astype("int32"))

    def _abandon(self, state: Hive, trial: Population, memo: tuple[Array, Array], context: Context) -> Hive:
        source, due = memo
        fresh = Hive(take(trial, 0), jnp.zeros((), "int32"))
        return put(state, source, choose(due, fresh, take(state, source)))
