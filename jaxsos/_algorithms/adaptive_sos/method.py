"""The default method: three searches that take turns, none of which knows where the origin is."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms._shared.lbfgs import without_derivatives
from jaxsos._algorithms.adaptive_sos import (
    cma_es,
    commensalism,
    constrained_finish,
    constraints,
    coordinate_search,
    descent,
    differential,
    quasi_newton,
)
from jaxsos._algorithms.adaptive_sos.calendar import (
    CMA_ES,
    COORDINATES,
    DIFFERENTIAL,
    calendar,
    end_of_season,
)
from jaxsos._core.constraint_handlers import Handler, as_handler
from jaxsos._core.method import Calendar, Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose
from jaxsos._util.checks import check_choice
from jaxsos._xla.branches import when

# A batch of differential evolution or coordinate search has _ROWS_PER_EIGHT rows for every 8 variables, up to
# _MOST_ROWS. That is wide enough to spare a GPU launches, yet small beside the population.
_ROWS_PER_EIGHT, _MOST_ROWS = 16, 96
# More samples average out more noise.
_NOISY_ROWS = 16


class AdaptiveState(NamedTuple):
    population: Population  # (pop_size, D) Only for show: the latest batch, with the best point as row 0.
    commensalism: commensalism.Commensalism
    sweep: coordinate_search.Sweep
    sqp: constrained_finish.ConstrainedFinish | None  # With constraints, unless the problem is large.
    evolution: differential.Evolution
    units: Array | None  # (constraints,) A typical size of each.


@register
class adaptive_sos(Method):
    """Adaptive symbiotic search, this library's own method and its default. It needs no tuning.

    Each of the three relations of SOS is played by a search that adapts itself, and they take turns:

    - commensalism is CMA-ES with restarts, which learns the shape of a valley. Where the function is smooth,
      BFGS by finite differences takes it quickly to the bottom;
    - parasitism changes one variable of the best point at a time: for coordinate search, or with constraints
      for the finite differences of sequential quadratic programming;
    - mutualism is differential evolution in a population that shrinks, for landscapes with many basins.

    It needs only values, never JAX's derivatives. docs/adaptive-sos.md says how the budget is divided, and
    has the credits and the measurements.

    Args:
        pop_size: The first population, and the samples in each batch of CMA-ES. The default is an even number
            near 4 + 3·ln D. Many points in `x0` then enlarge only the first population. The other two
            searches take batches a few times as large.
        phases: The relations to use: any of the letters "m", "c" and "p", in that order.
        handler: The constraint handler of the differential evolution. CMA-ES uses an augmented Lagrangian.

    Examples:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=jaxsos.adaptive_sos(), max_evals=200)
        >>> bool(result.fun < 1e-6)
        True
    """

    pop_size: int | None = None
    handler: Handler | str = "epsilon_schedule"
    phases: str = "mcp"

    smallest_population = 4
    self_tuning = True
    # The size of CMA-ES's batches, if many starts have made `pop_size` larger. It is no option, since no user
    # sets it, but it is static like one, and so `_flatten` and `_unflatten` carry it.
    _fewer_samples: ClassVar[int | None] = None

    def check_options(self) -> None:
        check_choice("phases", self.phases, ("mcp", "mc", "mp", "cp", "m", "c", "p"))

    def for_problem(self, dim: int, max_evals: int) -> Self:
        size = self.pop_size or max(min(_usual_size(dim), max_evals), self.smallest_population)
        return self if size == self.pop_size else self.replace(pop_size=size)

    def for_starts(self, count: int) -> Self:
        """The first population grows to hold them all. The later batches keep their size."""
        return self.replace(pop_size=count)._with_samples(self._samples) if count > self.size else self

    def _with_samples(self, samples: int | None) -> Self:
        vars(self)["_fewer_samples"] = samples
        return self

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = super()._flatten()
        return traced, (*static, self._fewer_samples)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], traced: Any) -> Self:
        return super()._unflatten(static[:-1], traced)._with_samples(static[-1])

    @property
    def _samples(self) -> int:
        """The rows in a batch of CMA-ES."""
        return self._fewer_samples or self.size

    def _wide_batch(self, dim: int) -> int:
        return max(min(_ROWS_PER_EIGHT * math.ceil(dim / 8), _MOST_ROWS), self._samples)

    def rows_held(self, dim: int) -> int:
        rows, matrix = self._wide_batch(dim), dim if dim <= cma_es.LARGEST_FULL_DIM else 1
        return (
            differential.log_rows(dim, rows) + 2 * rows + 3 * matrix + 2 * quasi_newton.PAIRS + 2 * self.size
        )

    def calendar(self, context: Context) -> Calendar:
        return calendar(self.phases, context)

    def start(self, population: Population, rng: Stream, context: Context) -> AdaptiveState:
        units = sqp = None
        if population.scores.violation is not None:
            units = constraints.units(lax.stop_gradient(population.scores), context)
            sqp = constrained_finish.start(units, without_derivatives(context))
        return AdaptiveState(
            population=population,
            commensalism=commensalism.start(population, units, self._samples, context),
            sweep=coordinate_search.start(rng, context),
            sqp=sqp,
            evolution=differential.empty(self._wide_batch(len(context.lower)), context),
            units=units,
        )

    def turn_phases(self) -> Sequence[Phase]:
        phases = {
            DIFFERENTIAL: Phase(self._breed, self._select, ("constraints",), self._start_population),
            CMA_ES: Phase(self._sample, self._adapt, ("constraints",), self._resume_descent),
            COORDINATES: Phase(self._vary, self._merge, ("constraints",), self._start_sweep),
        }
        return [phases[letter] for letter in self.phases]

    def estimate(self, state: AdaptiveState, context: Context) -> Array:
        if CMA_ES not in self.phases:
            return super().estimate(state, context)
        return descent.estimate(state.commensalism.descent, context)

    def _seen(self, state: AdaptiveState, trial: Population, context: Context) -> AdaptiveState:
        """The state with `trial` as its population. With noise the best point is only the luckiest."""

        def shown(old: Array, batch: Array, best: Array) -> Array:
            new = (
                batch[: self.size] if len(batch) >= self.size else jnp.concatenate([batch, old[len(batch) :]])
            )
            return new if context.noisy else choose(np.arange(self.size) == 0, best[None], new)

        return state._replace(population=jax.tree.map(shown, state.population, trial, context.best))

    # Mutualism.

    def _evolution(self, state: AdaptiveState, context: Context) -> differential.Evolution:
        """With its season's present end, which moves when a search goes on with a larger budget."""
        ends = end_of_season(self.phases.index(DIFFERENTIAL), self.calendar(context))
        return state.evolution._replace(ends=ends)

    def _start_population(self, state: AdaptiveState, rng: Stream, context: Context) -> AdaptiveState:
        rows = self._wide_batch(len(context.lower))
        return state._replace(
            evolution=differential.start_afresh(self._evolution(state, context), rows, context)
        )

    def _breed(self, state: AdaptiveState, rng: Stream, context: Context) -> Proposal:
        rows = self._wide_batch(len(context.lower))
        return Proposal(*differential.propose(state.evolution, rows, as_handler(self.handler), rng, context))

    def _select(
        self, state: AdaptiveState, trial: Population, trials: differential.Trials, context: Context
    ) -> AdaptiveState:
        weighed, evolution = trial, self._evolution(state, context)
        if state.units is not None:
            weighed = trial._replace(scores=constraints.in_units(trial.scores, state.units, context))
        evolution = differential.absorb(evolution, weighed, trials, as_handler(self.handler), context)
        return self._seen(state, trial, context)._replace(evolution=evolution)

    # Commensalism.

    def _resume_descent(self, state: AdaptiveState, rng: Stream, context: Context) -> AdaptiveState:
        return state._replace(commensalism=commensalism.resume(state.commensalism, context))

    def _sample(self, state: AdaptiveState, rng: Stream, context: Context) -> Proposal:
        rows = max(self._samples, _NOISY_ROWS) if context.noisy else self._samples
        return commensalism.propose(state.commensalism, rows, rng, context)

    def _adapt(
        self, state: AdaptiveState, trial: Population, memo: commensalism.Memo, context: Context
    ) -> AdaptiveState:
        adapted = commensalism.absorb(state.commensalism, trial, memo, context)
        return self._seen(state, trial, context)._replace(commensalism=adapted)

    # Parasitism. With constraints it is SQP, and coordinate search has the rows that SQP does not need.

    def _start_sweep(self, state: AdaptiveState, rng: Stream, context: Context) -> AdaptiveState:
        sqp = state.sqp
        if sqp is not None:
            sqp = constrained_finish.resume(sqp, state.sweep.centre.x, without_derivatives(context))
        return state._replace(sweep=coordinate_search.start(rng, context), sqp=sqp)

    def _vary(self, state: AdaptiveState, rng: Stream, context: Context) -> Proposal:
        dim = len(context.lower)
        if state.sqp is None:
            return Proposal(coordinate_search.propose(state.sweep, self._wide_batch(dim), rng, context))
        rows = self._samples * math.ceil((dim + 1) / self._samples)
        others = coordinate_search.propose(state.sweep, rows, rng, context)
        return Proposal(constrained_finish.propose(state.sqp, others, without_derivatives(context)))

    def _merge(self, state: AdaptiveState, trial: Population, memo: None, context: Context) -> AdaptiveState:
        sweep, sqp = coordinate_search.absorb(state.sweep, trial, context), state.sqp
        if sqp is not None:
            old, scores, detached = sqp, lax.stop_gradient(trial.scores), without_derivatives(context)
            sqp = when(old.running, lambda: constrained_finish.absorb(old, scores, detached), old)
        return self._seen(state, trial, context)._replace(sweep=sweep, sqp=sqp)


def _usual_size(dim: int) -> int:
    """An even number near CMA-ES's usual 4 + 3·ln D, such that a gradient's D + 1 points fill batches."""
    batches = max(round((dim + 1) / (4 + 3 * math.log(dim))), 1)
    return max(2 * math.ceil((dim + 1) / batches / 2), 4 if dim == 1 else 6)
