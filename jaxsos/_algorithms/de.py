"""Differential evolution, and its ε-constrained form."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms import eps_de_additions as additions
from jaxsos._algorithms._shared.operators import binomial_mask, halfway_back, redraw_outside
from jaxsos._core.constraint_handlers import Handler
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_choice, check_range, is_traced, whole_number


def exponential_mask(rng: Stream, rows: int, dim: int, rate: Array | float) -> Array:
    """A cyclic stretch from a random coordinate, which goes on with probability `rate` at each step."""
    place = jnp.arange(dim, dtype="int32") - rng.integers((rows, 1), dim)
    # The stretch has more than k coordinates with probability rate^k.
    odds = lax.stop_gradient(rate) ** jnp.arange(dim, dtype=rng.dtype)
    length = jnp.sum(rng.uniform((rows, 1)) < odds, 1, keepdims=True, dtype="int32")
    return jnp.where(place < 0, place + dim, place) < length


class Differential(Method):
    """One trial for each member, which replaces it when no worse."""

    strategy: str = "rand1bin"
    mutation: float = 0.5
    recombination: float = 0.9

    smallest_population = 4

    def check_options(self) -> None:
        check_choice("strategy", self.strategy, ("rand1bin", "rand1exp", "best1bin", "best1exp"))
        check_range("mutation", self.mutation, 0, 2)
        check_range("recombination", self.recombination, 0, 1)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._trials, self._select)]

    def _trials(self, state: Population, rng: Stream, context: Context) -> Proposal:
        return self._crossed(state, state.x, self.size, rng, context)

    def _crossed(
        self, members: Population, donors: Array, count: Array | int, rng: Stream, context: Context
    ) -> Proposal:
        """Each member crossed with a mutant of the first `count` donors, which begin with the members."""
        x = members.x
        r1, r2, r3 = rng.others(3, count, jnp.arange(self.size, dtype="int32"))
        base = take(donors, context.order.best(members.scores) if self.strategy.startswith("best") else r3)
        mutant = base + self.mutation * (take(donors, r1) - take(donors, r2))
        mask = binomial_mask if self.strategy.endswith("bin") else exponential_mask
        crossed = mask(rng, len(x), x.shape[1], self.recombination)
        return Proposal(jnp.where(crossed, self._repair(mutant, x, rng, context), x))

    def _repair(self, mutant: Array, parent: Array, rng: Stream, context: Context) -> Array:
        return redraw_outside(mutant, rng, context)

    def _select(self, state: Population, trial: Population, memo: None, context: Context) -> Population:
        return context.order.select(state, trial, strict=False)


@register
class de(Differential):
    """Differential evolution (Storn and Price, Journal of Global Optimization 11, 1997).

    Each member x is crossed with the mutant base + F·(x_r1 − x_r2), and the trial replaces it when no
    worse. The whole population moves at once and a coordinate that leaves the box is redrawn, as in SciPy's
    `differential_evolution` with `updating="deferred"`.

    Args:
        pop_size: The number of members.
        strategy: "rand1bin", "rand1exp", "best1bin" or "best1exp": the base is a random member or the best,
            and the crossover is binomial or exponential.
        mutation: F.
        recombination: CR, the crossover rate.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.de(strategy="rand1exp", mutation=0.7)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """


@register
class eps_de(Differential):
    """εDE (Takahama and Sakai, IEEE CEC 2006): DE/rand/1/exp under the ε comparison.

    The paper has two additions, which are off by default. Its own settings are
    `eps_de(gradient_rate=0.01, elites=3, handler=epsilon_schedule(until=0.2))`.

    - Gradient-based mutation. If a trial and its parent both violate by more than ε, then at some rate the
      trial takes Newton steps x − J⁺c, where c holds the equalities and the violated inequalities, and J⁺ is
      the pseudo-inverse of their Jacobian. JAX must be able to differentiate the constraints.
    - Feasible elites. While ε is above 0, the least violating points so far also serve as donors.

    Where we had to choose:

    - The whole population moves at once, and a tie goes to the trial, unless it was mutated by gradient.
    - A coordinate that leaves the box lands midway between its last value and the bound.
    - Each Newton step costs an evaluation, and so does the first Jacobian. The paper counts Jacobians apart.

    Args:
        pop_size: The number of members.
        strategy: As for `de`.
        mutation: F.
        recombination: CR, the crossover rate.
        handler: The constraint handler.
        gradient_rate: Pg, the rate of gradient-based mutation, or None for none. A new rate compiles again.
        gradient_steps: Rg, the most Newton steps for one trial.
        elites: Ne, the number of feasible elites.

    Examples:
        >>> method = jaxsos.eps_de(pop_size=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int | None = 40
    handler: Handler | str = "epsilon_schedule"
    strategy: str = "rand1exp"
    mutation: float = 0.7
    gradient_rate: float | None = None
    gradient_steps: int = 3
    elites: int = 0

    def check_options(self) -> None:
        super().check_options()
        if self.gradient_rate is not None:
            if is_traced(self.gradient_rate):
                raise TypeError("gradient_rate sets the size of a batch and cannot be traced; give a number")
            check_range("gradient_rate", self.gradient_rate, 0, 1)
            object.__setattr__(self, "gradient_rate", float(self.gradient_rate))
        object.__setattr__(self, "gradient_steps", whole_number("gradient_steps", self.gradient_steps, 1, 20))
        object.__setattr__(self, "elites", whole_number("elites", self.elites, 0, self.size))

    def start(
        self, population: Population, rng: Stream, context: Context
    ) -> Population | additions.ExtendedState:
        if not (self.elites or self.gradient_rate):
            return population
        return additions.start(population, self.elites, self.gradient_rate, context)

    def turn_phases(self) -> Sequence[Phase]:
        if not (self.elites or self.gradient_rate):
            return super().turn_phases()
        repairs = additions.repair_phases(self.gradient_steps) if self.gradient_rate else []
        return [Phase(self._trials_with_elites, additions.select_or_set_aside), *repairs]

    def _repair(self, mutant: Array, parent: Array, rng: Stream, context: Context) -> Array:
        return halfway_back(mutant, parent, context)

    def _trials_with_elites(self, state: additions.ExtendedState, rng: Stream, context: Context) -> Proposal:
        donors, count = state.population.x, jnp.int32(self.size)
        if state.elites is not None:
            donors = jnp.concatenate([donors, state.elites.x])
            count = jnp.where(context.order.epsilon > 0, len(donors), count)
        trials = self._crossed(state.population, donors, count, rng, context)
        return trials._replace(memo=rng.uniform(self.size) < (self.gradient_rate or 0))
