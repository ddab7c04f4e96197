"""Success-history differential evolution with a shrinking population."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.blocks import (
    drawn_once,
    emptied_from,
    padded,
    refilled,
    running_count,
)
from jaxsos._algorithms._shared.operators import crossover_mask, halfway_back
from jaxsos._algorithms._shared.partial_ranking import ranking_of_first
from jaxsos._algorithms._shared.shrinking import Shrinking
from jaxsos._algorithms._shared.success_history import (
    History,
    draw_settings,
    gains,
    moments,
    new_history,
    remember,
)
from jaxsos._core.method import Context, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, read_block, take, write_block
from jaxsos._util.checks import check_range
from jaxsos._xla.indexing import scatter


class Shade(NamedTuple):
    population: Population  # N rows: from best to worst, then empty places.
    survivors: Population  # The next population, as far as it is known.
    size: Array  # () The members that remain.
    archive: Array  # (rows, D) Parents that were beaten.
    archived: Array  # () How many rows of the archive are in use.
    history: History
    sums: Array  # (4,) This generation's `moments`.


class Settings(NamedTuple):
    """What each trial of a block is made with. Each field has shape (block,)."""

    scale: Array  # F.
    rate: Array  # CR.
    pull: Array  # The factor on the step towards x_pbest.
    leader: Array  # The row of x_pbest.


@register
class lshade(Shrinking):
    """L-SHADE (Tanabe and Fukunaga, IEEE CEC 2014).

    Each member x is crossed binomially with x + F·(x_pbest − x) + F·(x_r1 − x_r2). Here x_pbest is one of
    the best few, and x_r2 may come from an archive of beaten parents, 2.6 times as large as the population.
    F and CR are drawn around a memory of the values that succeeded. The population shrinks linearly to 4
    over the budget, losing its worst. A coordinate that leaves the box lands midway to the bound.

    Where we had to choose:

    - A memory slot whose CR has reached 0 gives CR = 0 until it is overwritten. In the paper it is never
      overwritten.
    - A full archive is overwritten in consecutive places from a random one, and takes beaten parents after
      each block of up to 32 trials, not once a generation.
    - Under constraints, a success is weighted by its gain in violation when that changed.

    Args:
        pop_size: The first population. The default is 18·D, at most 2,000 and at most half the budget.
        memory_size: H, the number of memory slots.
        best_share: p, the fraction of the population that x_pbest comes from.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.lshade(pop_size=30)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    memory_size: int = 6
    best_share: float = 0.11

    _archive_rate: ClassVar[float] = 2.6

    def check_options(self) -> None:
        super().check_options()
        check_range("best_share", self.best_share, 0, 1)

    def _published_size(self, dim: int) -> int:
        return 18 * dim

    def rows_held(self, dim: int) -> int:
        return round((2 + self._archive_rate) * self.size) + 2 * self._block

    def start(self, population: Population, rng: Stream, context: Context) -> Shade:
        ranked = take(population, context.order.ranking(population.scores))
        # The length is rounded up to blocks of 32, whatever `_block` is, as stored checkpoints have it.
        survivors = padded(ranked, self.size + -self.size % min(self.size, 32))
        archive = jnp.zeros((round(self._archive_rate * self.size), len(context.lower)), rng.dtype)
        size, sums = jnp.int32(self.size), jnp.zeros(4, rng.dtype)
        return Shade(ranked, survivors, size, archive, jnp.int32(0), self._first_history(rng), sums)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._trials, self._select)]

    def _first_history(self, rng: Stream) -> History:
        return new_history(self.memory_size, 0.5, 0.5, rng.dtype)

    def _next_history(self, state: Shade) -> History:
        return remember(state.history, state.sums)

    def _settings(self, state: Shade, members: Array, rng: Stream, context: Context) -> Settings:
        scale, rate = draw_settings(state.history, rng, len(members))
        leaders = leader_count(self.best_share * state.size.astype(rng.dtype))
        return Settings(scale, rate, scale, rng.integers(len(members), leaders))

    def _trials(self, state: Shade, rng: Stream, context: Context) -> Proposal:
        x, size = state.population.x, state.size
        i = jnp.minimum(self._rows(context), size - 1)

        def draw(rng: Stream) -> tuple[Settings, Array, Array, Array]:
            r1 = rng.other(size, i)
            r2 = rng.other(size + state.archived, i, r1)
            return self._settings(state, i, rng, context), r1, r2, rng.integers(len(i), x.shape[1])

        (scale, rate, pull, leader), r1, r2, forced = drawn_once(rng, size, draw)
        archived = take(state.archive, jnp.maximum(r2 - size, 0))
        second = jnp.where((r2 < size)[:, None], take(x, jnp.minimum(r2, size - 1)), archived)
        own = take(x, i)
        mutant = own + pull[:, None] * (take(x, leader) - own) + scale[:, None] * (take(x, r1) - second)
        crossed = crossover_mask(rng, forced, rate, x.shape[1])
        trial = jnp.where(crossed, halfway_back(mutant, own, context), own)
        return Proposal(trial, (scale, rate, rng.uniform()), self._live(size, context))

    def _select(self, state: Shade, trial: Population, memo: tuple[Array, ...], context: Context) -> Shade:
        scale, rate, chance = memo
        parents = take(state.population, jnp.minimum(self._rows(context), self.size - 1))
        beaten = context.order.better(trial.scores, parents.scores)
        room = self._archive_room(state.size)
        first = jnp.where(
            state.archived < room, state.archived, (chance * room.astype(chance.dtype)).astype("int32")
        )
        count = running_count(beaten)
        places = jnp.where(beaten, (first + count - 1) % room, len(state.archive))
        winners = context.order.select(parents, trial, strict=False)
        return state._replace(
            survivors=_write_what_fits(state.survivors, context.turn * self._block, winners),
            archive=scatter(state.archive, "set", places, parents.x),
            archived=jnp.minimum(state.archived + count[-1], room),
            sums=state.sums + moments(gains(context.order, parents.scores, trial.scores), scale, rate),
        )

    def after_generation(self, state: Shade, rng: Stream, context: Context) -> Shade:
        x, scores = state.survivors
        ranking = ranking_of_first(context.order, scores, state.size)[: self.size]
        size = jnp.round(self._planned_size(context)).astype("int32")
        return state._replace(
            population=Population(
                refilled(state.population.x, x, ranking, size), emptied_from(take(scores, ranking), size)
            ),
            size=size,
            archived=jnp.minimum(state.archived, self._archive_room(size)),
            history=self._next_history(state),
            sums=jnp.zeros_like(state.sums),
        )

    def _archive_room(self, size: Array) -> Array:
        return jnp.round(self._archive_rate * size.astype("float32")).astype("int32")


def leader_count(wanted: Array) -> Array:
    """How many of the best members x_pbest is drawn from."""
    return jnp.maximum(jnp.round(wanted).astype("int32"), 2)


def _write_what_fits(population: Population, start: Array, block: Population) -> Population:
    """`write_block` for a block that may stick out past the end."""
    capacity, rows = len(population.x), len(block.x)
    if capacity % rows == 0:
        return write_block(population, start, block)
    inside = jnp.minimum(start, capacity - rows)
    source = jnp.arange(rows, dtype="int32") - (start - inside)
    moved = choose(source >= 0, take(block, jnp.maximum(source, 0)), read_block(population, inside, rows))
    return write_block(population, inside, moved)
