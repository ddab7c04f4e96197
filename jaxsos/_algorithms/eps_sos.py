"""SOS with the adaptive ε and the population selection of section 4.2."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.blocks import emptied_from
from jaxsos._algorithms._shared.operators import halfway_back
from jaxsos._algorithms.sos import Symbiosis
from jaxsos._core.constraint_handlers import Handler
from jaxsos._core.method import Context, Proposal
from jaxsos._core.ordering import Population, Scores, is_number, tame
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, join, take


class Generations(NamedTuple):
    population: Population  # pop_size rows.
    leader: Population | None  # As in `Ecosystem`.
    parents: Population  # pop_size rows: the population when the generation began.


@register
class eps_sos(Symbiosis):
    """ε-SOS (Wang, Tao and Ma, "Symbiotic Organisms Search for Constrained Optimization Problems").

    The moves are those of `sos`, accepted by the ε comparison. After each generation the old population
    and the organisms that changed are merged, and the first N are kept (section 4.2.2), in order of

    - the violation G, when none is feasible;
    - f/Σ|f| + G/ΣG, when some are (equations 11–13);
    - the value f, when all are.

    Where the paper is silent or misprinted:

    - "Feasible" means G = 0, here and in equation 10's β. ε acts in the comparisons of single organisms.
    - Equation 11 divides by Σf, which reverses the order when that is negative, so Σ|f| is used.
    - An organism that did not change enters the merged population once.
    - A coordinate that leaves the box lands midway between its parent and the bound.

    Args:
        pop_size: The number of organisms.
        draws: "scalar" draws each multiplier once per move; "vector" for each dimension.
        schedule: "batched" or "sequential", as for `sos`.
        handler: "adaptive_epsilon" is equation 10, and "epsilon_schedule" equations 4–6.

    Examples:
        >>> method = jaxsos.eps_sos(handler="epsilon_schedule")
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    handler: Handler | str = "adaptive_epsilon"
    draws: str = "scalar"

    def mutualism(self, state: Any, rng: Stream, context: Context) -> Proposal:
        return _kept_inside(super().mutualism(state, rng, context), state.population, context)

    def commensalism(self, state: Any, rng: Stream, context: Context) -> Proposal:
        return _kept_inside(super().commensalism(state, rng, context), state.population, context)

    def start(self, population: Population, rng: Stream, context: Context) -> Any:
        leader = self._fittest(population, context) if self.schedule == "sequential" else None
        return Generations(population, leader, population)

    def after_generation(self, state: Generations, rng: Stream, context: Context) -> Generations:
        changed = context.order.better(state.population.scores, state.parents.scores)
        merged = join(state.parents, state.population)
        present = jnp.concatenate([jnp.ones_like(changed), changed])
        strict = context.order._replace(epsilon=0.0)
        survivors = take(merged, strict.ranking(merit(merged.scores, present))[: self.size])
        if self._shrinks:
            survivors = survivors._replace(scores=emptied_from(survivors.scores, self.living(state, context)))
        return self._starting_with(state, survivors)

    def _starting_with(self, state: Any, population: Population) -> Any:
        return state._replace(population=population, parents=population)


def _kept_inside(proposal: Proposal, population: Population, context: Context) -> Proposal:
    return proposal._replace(x=halfway_back(proposal.x, take(population.x, proposal.memo), context))


def merit(scores: Scores, present: Array) -> Scores:
    """Scores that the feasibility rule ranks as section 4.2.2 does. Rows that are not `present` go last."""
    fitness, violation = (None if s is None else jnp.where(present, s, jnp.inf) for s in scores)
    assert fitness is not None
    if violation is None:
        return Scores(fitness, None)
    fitness, violation = lax.stop_gradient((fitness, violation))
    counted = is_number(fitness) & is_number(violation)

    def normalised(score: Array) -> Array:
        score = jnp.where(counted, tame(score), 0)
        return score / jnp.maximum(jnp.abs(score).sum(), jnp.finfo(score.dtype).tiny)

    # When all are feasible or none is, the feasibility rule is already the order wanted.
    mixed = (violation == 0).any() & (counted & (violation > 0)).any()
    blended = Scores(normalised(fitness) + normalised(violation), jnp.zeros_like(violation))
    return choose(mixed & counted, blended, Scores(fitness, violation))
