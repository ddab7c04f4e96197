"""Symbiotic Organisms Search."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._algorithms._shared.blocks import emptied_from
from jaxsos._algorithms._shared.operators import one_coordinate
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, take
from jaxsos._util.checks import check_choice, check_letters


class Ecosystem(NamedTuple):
    """The state of the SOS family."""

    population: Population  # pop_size rows. If it shrinks, the organisms that remain come first.
    leader: Population | None  # No row axis. The best organism when the turn began; sequential schedule only.


class Symbiosis(Method):
    """The base of the SOS family. Override `mutualism`, `commensalism` or `parasitism` to replace one phase.

    Each returns `Proposal(x, rows)`, and point k then replaces organism `rows[k]` if it is better. Override
    `planned_size` to let the population shrink.
    """

    schedule: str = "batched"
    draws: str = "vector"

    _renamed = Method._renamed | {
        "_mutualism": "mutualism",
        "_commensalism": "commensalism",
        "_parasitism": "parasitism",
        "_parasite": "make_parasite",
    }

    def check_options(self) -> None:
        check_choice("schedule", self.schedule, ("batched", "sequential"))
        check_choice("draws", self.draws, ("vector", "scalar"))

    def mutualism(self, state: Ecosystem, rng: Stream, context: Context) -> Proposal:
        """Equation 2: x ← x + r·(best − BF·(xᵢ + xⱼ)/2), for both i and j."""
        x = state.population.x
        i = self.movers(context)
        j = rng.other(self.living(state, context), i)
        both = jnp.concatenate([i, j])
        mutual = (take(x, both) + take(x, jnp.concatenate([j, i]))) / 2
        benefit = 1 + rng.integers((len(both), 1), 2).astype(x.dtype)
        step = self.multipliers(rng, len(both), context) * (self.leader(state, context).x - benefit * mutual)
        return Proposal(take(x, both) + step, both)

    def commensalism(self, state: Ecosystem, rng: Stream, context: Context) -> Proposal:
        """Equation 3: xᵢ ← xᵢ + r·(best − xⱼ), with r in [−1, 1]."""
        x = state.population.x
        i = self.movers(context)
        j = rng.other(self.living(state, context), i)
        step = (2 * self.multipliers(rng, len(i), context) - 1) * (self.leader(state, context).x - take(x, j))
        return Proposal(take(x, i) + step, i)

    def parasitism(self, state: Ecosystem, rng: Stream, context: Context) -> Proposal:
        """A changed copy of xᵢ challenges a host j."""
        i = self.movers(context)
        parasites = self.make_parasite(take(state.population.x, i), rng, context)
        return Proposal(parasites, rng.other(self.living(state, context), i))

    def make_parasite(self, x: Array, rng: Stream, context: Context) -> Array:
        """The rows `x` with some coordinates redrawn."""
        return jnp.where(random_subset(rng, *x.shape), rng.uniform(x.shape, *context.region), x)

    def planned_size(self, context: Context) -> Array | float:
        """How many organisms should remain by now. Each generation starts by dropping the worst of any more.

        It is rounded, and kept between `smallest_population` and `pop_size`.
        """
        return self.size

    def living(self, state: Any, context: Context) -> Array | int:
        """How many organisms remain. They are the first rows of the population."""
        if not self._shrinks:
            return self.size
        # The living reach to the last place that has a score. But an organism whose value is NaN has none
        # either, so they are never taken to be fewer than planned.
        scored = state.population.scores.fitness < jnp.inf
        places = jnp.arange(1, self.size + 1, dtype="int32")
        return jnp.maximum(jnp.where(scored, places, 0).max(), self._due_size(context))

    @property
    def _shrinks(self) -> bool:
        return type(self).planned_size is not Symbiosis.planned_size

    def _due_size(self, context: Context) -> Array:
        planned = jnp.asarray(self.planned_size(context))
        if planned.ndim:
            raise ValueError(f"planned_size of {self.name} gave shape {planned.shape}; return one number")
        return jnp.clip(jnp.round(planned).astype("int32"), self.smallest_population, self.size)

    def _relations(self) -> str:
        return "mcp"

    def turn_phases(self) -> Sequence[Phase]:
        # The published commensalism challenges each mover's own row, which is quicker to do.
        published = type(self).commensalism is Symbiosis.commensalism and not self._shrinks
        phases = {
            "m": Phase(self.mutualism, self._accept),
            "c": Phase(self.commensalism, self._accept_own if published else self._accept),
            "p": Phase(self.parasitism, self._accept),
        }
        chosen = [phases[letter] for letter in "mcp" if letter in self._relations()]
        if not self._shrinks:
            return chosen
        return [phase._replace(propose=partial(self._among_living, phase.propose)) for phase in chosen]

    def _among_living(self, propose: Any, state: Ecosystem, rng: Stream, context: Context) -> Proposal:
        """A phase that was written for `pop_size` organisms, run for those that remain.

        Shapes are fixed, so it still makes a move for every place. The empty places hold the points of the
        living, in case it draws a partner there, and their own moves are never evaluated.
        """
        living, places = self.living(state, context), jnp.arange(self.size, dtype="int32")
        shown = Population(take(state.population.x, places % living), state.population.scores)
        proposal = propose(state._replace(population=shown), rng, context)
        self._require_rivals(proposal.x, proposal.memo)
        moves, movers = len(proposal.x), len(self.movers(context))
        live: Any
        if self.schedule == "sequential":
            live = jnp.where(context.turn < living, moves, 0)
        elif moves % movers or proposal.live is not None:
            live = proposal.live
        else:
            # A phase may make several moves for each mover, in blocks, as mutualism does. Only leading rows
            # can be live, so the moves are put in order of their mover, and those of the living come first.
            by_mover = np.arange(moves, dtype="int32").reshape(-1, movers).T.ravel()
            proposal, live = Proposal(*take(proposal[:2], by_mover)), moves // movers * living
        return Proposal(proposal.x, proposal.memo % living, live)

    def _require_rivals(self, x: Array, rows: Any) -> None:
        if rows is None or jnp.shape(rows) != (len(x),):
            raise ValueError(
                f"a phase of {self.name} must name a rival for each point; return Proposal(x, rows)"
            )

    def _accept(self, state: Ecosystem, trial: Population, targets: Array, context: Context) -> Ecosystem:
        self._require_rivals(trial.x, targets)
        return state._replace(population=context.order.challenge(state.population, targets, trial))

    def _accept_own(self, state: Ecosystem, trial: Population, targets: Array, context: Context) -> Ecosystem:
        if self.schedule == "sequential":
            return self._accept(state, trial, targets, context)
        return state._replace(population=context.order.select(state.population, trial))

    def multipliers(self, rng: Stream, rows: int, context: Context) -> Array:
        """r, uniform in [0, 1): one for each row, or with vector `draws` for each coordinate."""
        return rng.uniform((rows, len(context.lower) if self.draws == "vector" else 1))

    def movers(self, context: Context) -> Array:
        """The rows of the organisms whose turn it is: all of them, or on the sequential schedule one."""
        return context.turn[None] if self.schedule == "sequential" else jnp.arange(self.size, dtype="int32")

    def rows_held(self, dim: int) -> int:
        return super().rows_held(dim) // (2 if self.schedule == "sequential" else 1)

    def turn_count(self) -> int:
        return self.size if self.schedule == "sequential" else 1

    def leader(self, state: Ecosystem, context: Context) -> Population:
        """The best organism, without a row axis."""
        return self._fittest(state.population, context) if state.leader is None else state.leader

    def _fittest(self, population: Population, context: Context) -> Population:
        if population.scores.violation is None:
            return context.best  # Acceptance is greedy, so the best point so far is still an organism.
        return take(population, context.order.best(population.scores))

    def start(self, population: Population, rng: Stream, context: Context) -> Ecosystem:
        return Ecosystem(population, context.best if self.schedule == "sequential" else None)

    def before_turn(self, state: Ecosystem, rng: Stream, context: Context) -> Ecosystem:
        if self._shrinks:
            x, scores = take(state.population, context.order.ranking(state.population.scores))
            survivors = Population(x, emptied_from(scores, self._due_size(context)))
            state = choose(context.turn == 0, self._starting_with(state, survivors), state)
        return (
            state if state.leader is None else state._replace(leader=self._fittest(state.population, context))
        )

    def _starting_with(self, state: Any, population: Population) -> Any:
        """The state of a generation that starts with `population`."""
        return state._replace(population=population)


def random_subset(rng: Stream, rows: int, dim: int) -> Array:
    """A mask whose rows are uniform subsets of a size uniform in 1 … dim, drawn without a sort.

    Given one member, each other place joins with a probability p that is itself uniform; the number
    that join is then uniform in 0 … dim − 1.
    """
    return one_coordinate(rng, rows, dim) | (rng.uniform((rows, dim)) < rng.uniform((rows, 1)))


@register
class sos(Symbiosis):
    """Symbiotic Organisms Search (Cheng and Prayogo, Computers & Structures 139, 2014).

    Each organism i goes through three phases, with a fresh partner j ≠ i in each:

    - mutualism: xᵢ + r·(best − BF₁·m) and xⱼ + r·(best − BF₂·m), with m = (xᵢ + xⱼ)/2 and BF in {1, 2};
    - commensalism: xᵢ + r·(best − xⱼ), with r in [−1, 1];
    - parasitism: a copy of xᵢ with some coordinates redrawn challenges xⱼ.

    Moves are clipped to the box and accepted when strictly better. BF = 2 pulls towards the origin, which
    flatters SOS on functions whose optimum lies there.

    Args:
        pop_size: The number of organisms.
        phases: Any of the letters "m", "c" and "p". They always run in that order.
        draws: "vector" draws r for each dimension, as the authors' code does; "scalar" once per move.
        parasite: "subset" redraws a subset of size uniform in 1 … D; "one" a single coordinate.
        schedule: "batched" moves every organism at once in each phase; "sequential" one at a time, as the
            paper does, with the best refreshed before each organism's turn.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.sos(pop_size=20, phases="cp")
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    phases: str = "mcp"
    parasite: str = "subset"

    def check_options(self) -> None:
        super().check_options()
        check_choice("parasite", self.parasite, ("subset", "one"))
        check_letters("phases", self.phases, "mcp")

    def _relations(self) -> str:
        return self.phases

    def make_parasite(self, x: Array, rng: Stream, context: Context) -> Array:
        if self.parasite == "subset":
            return super().make_parasite(x, rng, context)
        return jnp.where(one_coordinate(rng, *x.shape), rng.uniform((len(x), 1), *context.region), x)
