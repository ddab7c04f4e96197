"""ε-SOS with the mixed strategy of section 4.3."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.operators import halfway_back
from jaxsos._algorithms.eps_sos import eps_sos
from jaxsos._core.method import Context, Proposal
from jaxsos._core.ordering import Order, Population, Scores
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_range

# The rows of `_fittest` under constraints.
_LEAST_VIOLATION, _LEAST_VALUE, _X_C = range(3)


@register
class eps_sosms(eps_sos):
    """ε-SOSMS (Wang, Tao and Ma, "Symbiotic Organisms Search for Constrained Optimization Problems").

    It is `eps_sos` with a differential term in two phases, where i, j and r differ:

    - mutualism: x + rand·(best − BF·(xᵢ + xⱼ)/2) + rand·(x_c − x_r), for both i and j (equation 14);
    - commensalism: xᵢ + rand(−1, 1)·(best − xⱼ) + rand·(x_c − x_r) (equation 15).

    x_c is the least violating organism. So is best, except that once some organism is feasible it is,
    with probability p1, the one of least value, feasible or not (section 4.3.2).

    Where the paper is silent, besides the choices of `eps_sos`:

    - For x_c, violations up to ε count as 0, as in every comparison of section 2.2. For best they do not.
    - Equal violations go by value, so without constraints both are the best organism.
    - best is drawn for each organism in each phase.
    - The paper sets p2 = 0.9 and never uses it.

    Args:
        pop_size: The number of organisms.
        p1: The probability in equation 16.
        draws: "scalar" draws each multiplier once per move; "vector" for each dimension.
        schedule: "batched" or "sequential", as for `sos`.
        handler: "adaptive_epsilon" is equation 10, and "epsilon_schedule" equations 4–6.

    Examples:
        >>> method = jaxsos.eps_sosms(p1=0.9)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    p1: float = 0.8

    smallest_population = 3

    def check_options(self) -> None:
        super().check_options()
        check_range("p1", self.p1, 0, 1)

    def mutualism(self, state: Any, rng: Stream, context: Context) -> Proposal:
        x = state.population.x
        i = self.movers(context)
        j, r = rng.others(2, self.living(state, context), i)
        both = jnp.concatenate([i, j])
        best, x_c = self._guides(state, jnp.tile(rng.uniform(len(i)), 2), context)
        own = take(x, both)
        mutual = (own + take(x, jnp.concatenate([j, i]))) / 2
        benefit = 1 + rng.integers((len(both), 1), 2).astype(x.dtype)
        step = self.multipliers(rng, len(both), context) * (best - benefit * mutual)
        step += self.multipliers(rng, len(both), context) * (x_c - take(x, jnp.tile(r, 2)))
        return Proposal(halfway_back(own + step, own, context), both)

    def commensalism(self, state: Any, rng: Stream, context: Context) -> Proposal:
        x = state.population.x
        i = self.movers(context)
        j, r = rng.others(2, self.living(state, context), i)
        best, x_c = self._guides(state, rng.uniform(len(i)), context)
        own = take(x, i)
        step = (2 * self.multipliers(rng, len(i), context) - 1) * (best - take(x, j))
        step += self.multipliers(rng, len(i), context) * (x_c - take(x, r))
        return Proposal(halfway_back(own + step, own, context), i)

    def _guides(self, state: Any, rand: Array, context: Context) -> tuple[Array, Array]:
        """Equation 16's best for each `rand`, and x_c."""
        x, (_, violation) = self.leader(state, context)
        if violation is None:
            return x, x
        by_value = (violation[_LEAST_VIOLATION] == 0) & (rand < self.p1)
        return jnp.where(by_value[:, None], x[_LEAST_VALUE], x[_LEAST_VIOLATION]), x[_X_C]

    def _fittest(self, population: Population, context: Context) -> Population:
        scores = population.scores
        if scores.violation is None:
            return super()._fittest(population, context)
        rows = Order().best(scores), Order().best(Scores(scores.fitness, None)), context.order.best(scores)
        return take(population, jnp.stack(rows))
