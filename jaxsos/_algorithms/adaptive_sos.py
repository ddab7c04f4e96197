"""The default method: symbiotic search by moves that do not depend on where the origin is."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms import _commensalism, _gaussian, _mutualism, _parasitism, _seasons
from jaxsos._algorithms._blocks import write_block
from jaxsos._algorithms._commensalism import Cloud
from jaxsos._algorithms._gaussian import Samples
from jaxsos._algorithms._mutualism import Census, Community
from jaxsos._algorithms._parasitism import Infection
from jaxsos._algorithms._seasons import MUTUALISM, PARASITISM, ROAMING, SCOUTING, Season
from jaxsos._branches import when
from jaxsos._checks import check_choice
from jaxsos._handlers import Handler
from jaxsos._method import Context, Method, Phase, Proposal
from jaxsos._ordering import Order, Population, choose
from jaxsos._random import Stream
from jaxsos._registry import register

# A community or a cloud has at most this many blocks of `pop_size`.
_BLOCKS = 16
# When this many clouds in a row find the same point, more are unlikely to find a better one.
_ENOUGH_REPEATS = 3


class Habitat(NamedTuple):
    population: Population  # The latest block.
    season: Season
    community: Community
    infection: Infection
    cloud: Cloud
    samples: Samples


@register
class adaptive_sos(Method):
    """Adaptive symbiotic search, this library's own method and its default. It needs no tuning.

    It keeps the three relations of SOS, but gives each a move that adapts, and seasons of its own:

    - mutualism: xᵢ + F·(w·(leader − xᵢ) + xⱼ − xₖ), crossed with xᵢ, in a community that shrinks. At w = 1
      the step is 2F times the difference of two mutual vectors, (leader + xⱼ)/2 − (xᵢ + xₖ)/2. F and CR
      follow their history of success, as in L-SHADE and jSO;
    - commensalism: draws from a cloud that takes its centre and shape from the better draws, by the update
      of active CMA-ES, with large and small restarts;
    - parasitism: copies of the best organism, each with one coordinate changed, challenge it, and those
      that succeed are grafted together.

    A season ends early when its relation stops paying, and a cloud that holds the best point may stay longer.
    docs/adaptive-sos.md has the calendar, the credits and the measurements.

    Args:
        pop_size: How many points are evaluated together, and so the first population and the smallest cloud.
            Communities and clouds grow to 16 times this. The default is 8 up to D = 6, 16 up to D = 20, and
            then 32.
        phases: The relations to use: any of the letters "m", "c" and "p", in that order.
        handler: The constraint handler.
    """

    pop_size: int | None = None
    handler: Handler | str = "epsilon_schedule"
    phases: str = "mcp"

    _smallest_population = 4
    _branches_much = True

    def _check(self) -> None:
        check_choice("phases", self.phases, ("mcp", "mc", "mp", "cp", "m", "c", "p"))

    def _fitted(self, dim: int, max_evals: int) -> Self:
        usual = 8 if dim <= 6 else 16 if dim <= 20 else 32
        return self._replace(pop_size=self.pop_size or max(min(usual, max_evals), self._smallest_population))

    def _rows_held(self, dim: int) -> int:
        return (4 * _BLOCKS + 4) * self._size + _gaussian.rows_held(dim, dim <= _gaussian.LARGEST_FULL_DIM)

    def _prepare(
        self, season: Season, memory: _commensalism.Memory, rng: Stream, context: Context
    ) -> tuple[Cloud, Infection, Census]:
        """A fresh start for each relation. The season uses one."""
        sizes = self._size, _BLOCKS * self._size
        cloud = _commensalism.gather(season, memory, *sizes, rng, context)
        return cloud, _parasitism.infect(context), _mutualism.new_census(season, *sizes, context)

    def _start(self, population: Population, rng: Stream, context: Context) -> Habitat:
        capacity = _BLOCKS * self._size
        season = _seasons.begin(jnp.int32(0), self.phases, context)
        cloud, infection, census = self._prepare(season, _commensalism.blank_memory(context), rng, context)
        community = _mutualism.found(population, capacity, census)
        return Habitat(
            population, season, community, infection, cloud, _gaussian.no_samples(capacity, context)
        )

    def _phases(self) -> Sequence[Phase]:
        return [Phase(self._propose, self._absorb)]

    def _propose(self, state: Habitat, rng: Stream, context: Context) -> Proposal:
        rows, kind = self._size, state.season.kind
        no_settings, no_steps = (jnp.zeros(rows, rng.dtype),) * 2, (jnp.zeros_like(state.population.x),) * 2

        def mutualism() -> tuple[Array, ...]:
            return *_mutualism.propose(
                state.community, state.season.age(context), rows, rng, context
            ), *no_steps

        def parasitism() -> tuple[Array, ...]:
            return _parasitism.propose(state.infection, rows, rng, context), *no_settings, *no_steps

        def commensalism() -> tuple[Array, ...]:
            x, z, y = _gaussian.draw(state.cloud.gaussian, rng, rows, context)
            return x, *no_settings, z, y

        x, *memo = lax.switch(kind, [mutualism, parasitism, commensalism])
        return Proposal(x, tuple(memo), jnp.where(kind == MUTUALISM, state.community.census.size, rows))

    def _absorb(
        self, state: Habitat, trial: Population, memo: tuple[Array, ...], context: Context
    ) -> Habitat:
        scale, rate, z, y = memo
        season, cloud = state.season, state.cloud
        # Behind a branch XLA would copy the large arrays whole. So the community takes every block, in season
        # or not, and the samples are written in a loop of one pass or none.
        community = _mutualism.absorb(state.community, trial, scale, rate, season.age(context), context.order)
        block, cloudy = lax.stop_gradient(Samples(z, y, trial.scores)), season.kind >= SCOUTING
        samples = lax.fori_loop(
            0, cloudy.astype("int32"), lambda _, held: write_block(held, cloud.drawn, block), state.samples
        )
        infection = lax.cond(
            season.kind == PARASITISM,
            _parasitism.absorb,
            lambda same, *_: same,
            state.infection,
            trial,
            context,
        )
        cloud = cloud._replace(drawn=jnp.where(cloudy, cloud.drawn + self._size, 0))
        return Habitat(trial, season, community, infection, cloud, samples)

    def _is_over(self, state: Habitat, context: Context) -> Array:
        """Whether the present community, infection or cloud is spent, or out of time."""
        season, cloudy = state.season, state.season.kind >= SCOUTING
        settled = _mutualism.has_settled(state.community.census, self._size)
        died_out = _parasitism.has_died_out(state.infection, self._size, context)
        spent = jnp.where(
            cloudy, state.cloud.gaussian.spent, jnp.where(season.kind == MUTUALISM, settled, died_out)
        )
        overtime = jnp.where(cloudy, _commensalism.overtime(state.cloud, season, context), 0)
        return spent | (season.evals_left(context) + overtime <= 0)

    def _move_on(self, state: Habitat, rng: Stream, context: Context) -> tuple[Any, ...]:
        """Start again within the season, or begin the next."""
        season, cloud = state.season, state.cloud
        memory = _commensalism.disperse(cloud, state.population.x, season, context)
        memory = choose(season.kind >= SCOUTING, memory, cloud.memory)
        roamed = memory.repeats >= _ENOUGH_REPEATS
        restarts = (season.kind == MUTUALISM) | ((season.kind == ROAMING) & ~roamed)
        refined = ~Order().better(context.best.scores, memory.refined)
        following = _seasons.begin(season.number + 1, self.phases, context, refined=refined, roamed=roamed)
        season = choose(
            restarts & (context.nfev < season.ends), season._replace(began=context.nfev), following
        )
        return season, *self._prepare(season, memory, rng, context)

    def _after_generation(self, state: Habitat, rng: Stream, context: Context) -> Habitat:
        def learn() -> Cloud:
            return _commensalism.learn(state.cloud, state.samples, state.population.x, state.season, context)

        full = state.cloud.drawn == state.cloud.size
        state = state._replace(cloud=when(full, learn, state.cloud))
        (x, scores), ancestors, census = state.community
        over = self._is_over(state, context)
        season, cloud, infection, census = when(
            over,
            lambda: self._move_on(state, rng, context),
            (state.season, state.cloud, state.infection, census),
        )
        members = Population(x, choose(over, _gaussian.unscored(context), scores))
        community = Community(members, ancestors, census)
        return Habitat(state.population, season, community, infection, cloud, state.samples)
