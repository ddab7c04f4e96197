"""Differential evolution, the mutualism of `adaptive_sos`, after L-SRTDE (Stanovov and Semenkin, 2024).

A trial is parent + F·(pbest − parent) + F·(r1 − r2), crossed with its parent. F is the step size, pbest is a
very good point, and r1 and r2 are fairly good ones. A trial that is no worse than its parent is a success,
and joins a log. The population is the latest `size` successes, and `size` falls over the season.

The parent and r1 come from the population; pbest and r2 from a longer stretch of the log, which plays the
part of an archive. L-SRTDE sorts its population to pick good ones. Tournaments serve here, so that a batch
costs the same however large the population is.
"""

import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms._shared.blocks import running_count
from jaxsos._algorithms._shared.operators import halfway_back
from jaxsos._algorithms._shared.success_history import gains
from jaxsos._core.constraint_handlers import Handler
from jaxsos._core.method import Context
from jaxsos._core.ordering import Order, Population, Scores, tame
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose, take, write_block
from jaxsos._xla.branches import computed_once

# The first population has this many points a variable when the season has 10,000 evaluations a variable,
# and follows this power of the season's length. The last is this fraction of a batch.
_SIZE_PER_VARIABLE, _SIZE_POWER, _LAST_SIZE = 22, 0.4, 0.4
_LARGEST_PER_VARIABLE, _LARGEST = 24, 800
# pbest and r2 come from this many populations' worth of successes.
_MEMORY = 1.5
# pbest wins a tournament of _LEAST_ENTRANTS·exp(_GREED·success rate), up to _MOST_ENTRANTS.
_LEAST_ENTRANTS, _GREED, _MOST_ENTRANTS = 3, 7, 8
# Each trial draws its parent, and then the entrants of three tournaments, in these rows.
_R1, _R2, _PBEST = range(1, 4), range(4, 6), range(6, 6 + _MOST_ENTRANTS)
# F and the crossover rate are uniform over these widths about their centres.
_STEP_WIDTH, _CROSSOVER_WIDTH = 0.07, 0.2
# How far the crossover rate moves, in one population's worth of trials, towards the rate that paid.
_CROSSOVER_PACE = 0.1


class Evolution(NamedTuple):
    """All but the log are scalars."""

    log: Population  # (log_rows, D) A ring buffer of successes.
    head: Array  # Where the next is written.
    lap: Array  # The length of the ring: where the head last turned back to 0.
    logged: Array  # Successes since the population was founded.
    began: Array  # The count of evaluations when it was founded.
    ends: Array  # And when its season ends.
    first_size: Array
    success_rate: Array
    crossover_rate: Array
    first_epsilon: Array | None  # With constraints: the handler's ε for the first population.


class Trials(NamedTuple):
    parents: Scores  # (rows,)
    crossed: Array  # (rows,) The fraction of each trial's coordinates that came from its mutant.
    size: Array  # () Of the population.
    epsilon: Array | float


def _largest_size(dim: int, rows: int) -> int:
    return max(min(_LARGEST_PER_VARIABLE * dim, _LARGEST), 2 * rows)


def log_rows(dim: int, rows: int) -> int:
    """Room for the memory, for a batch ahead of the head, and for one past the end of a lap."""
    return math.ceil(_MEMORY * _largest_size(dim, rows)) + 2 * rows


def empty(rows: int, context: Context) -> Evolution:
    length, zero = log_rows(len(context.lower), rows), jnp.int32(0)
    log = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), context.best)
    number = jnp.zeros((), context.lower.dtype)
    epsilon = None if log.scores.violation is None else number
    return Evolution(log, zero, zero, zero, zero, zero, number, number, number, epsilon)


def start_afresh(state: Evolution, rows: int, context: Context) -> Evolution:
    """Found a new population. Until the log holds one, every trial is a random point and a success."""
    dim, one = len(context.lower), jnp.ones_like(state.success_rate)
    evals = jnp.maximum(state.ends - context.nfev, 1).astype(one.dtype)
    size = _SIZE_PER_VARIABLE * dim * (evals / (1e4 * dim)) ** _SIZE_POWER
    return state._replace(
        logged=jnp.int32(0),
        began=context.nfev,
        first_size=jnp.clip(size, rows, _largest_size(dim, rows)),
        success_rate=one / 2,
        crossover_rate=one,
    )


def _tournament(drawn: tuple[Array, Scores], rows: range, count: Array, order: Order) -> Array:
    """In each column of `drawn`, the place of the best entrant in the first `count` of `rows`."""
    held, *rivals = (jax.tree.map(operator.itemgetter(row), drawn) for row in rows)
    for number, rival in enumerate(rivals, 1):
        held = choose(order.better(rival[1], held[1]) & (number < count), rival, held)
    return held[0]


def propose(
    state: Evolution, rows: int, handler: Handler, rng: Stream, context: Context
) -> tuple[Array, Trials]:
    """A batch of trials. While the population is still being founded, they are random points."""
    (x, scores), dim, dtype = state.log, len(context.lower), context.lower.dtype
    length = jnp.maximum(state.ends - state.began, 1).astype(dtype)
    age = jnp.minimum((context.nfev - state.began).astype(dtype) / length, 1)
    size = state.first_size * (1 - age) + _LAST_SIZE * rows * age
    order, logged = context.order, state.logged.astype(dtype)
    if scores.violation is not None and state.first_epsilon is not None:
        epsilon = handler._epsilon(scores.violation, state.first_epsilon, age)
        order = order._replace(epsilon=lax.stop_gradient(epsilon))
    # Three rows for F, the crossover rate and the coordinate that always crosses, then one for each entrant.
    draws = rng.uniform((3 + _PBEST.stop, rows))

    def entrants() -> tuple[Array, Scores]:
        """Random places in the log, counted back from its head, and their scores."""
        depth = jnp.where(np.arange(_PBEST.stop)[:, None] < _R2.start, size, _MEMORY * size)
        place = state.head - 1 - (draws[3:] * jnp.minimum(depth, logged)).astype("int32")
        place = jnp.maximum(jnp.where(place < 0, place + state.lap, place), 0)
        return place, take(scores, place)

    drawn = computed_once(entrants, context.nfev)

    def plan() -> tuple[Array, ...]:
        """For each trial: its three donors, F, the crossover rate, and one coordinate that always crosses.

        A high rate of success calls for a greedier pbest and a longer step. A tournament's size is a real
        number n. Entrant k takes part if k < n + u − 1, for uniform u, which rounds n up or down at random.
        """
        rate, first, second = state.success_rate, draws[0], draws[1]
        pbest = _tournament(drawn, _PBEST, _LEAST_ENTRANTS * jnp.exp(_GREED * rate) + first - 1, order)
        r1 = _tournament(drawn, _R1, 2.5 + second - 1, order)
        r2 = _tournament(drawn, _R2, 1.5 + second - 1, order)
        step = 0.4 + 0.25 * jnp.tanh(5 * rate) + _STEP_WIDTH * (first - 0.5)  # L-SRTDE's rule.
        crossover = state.crossover_rate + _CROSSOVER_WIDTH * (second - 0.5)
        forced = (draws[2] * dim).astype("int32")
        return pbest, r1, r2, step, crossover, forced

    pbest, r1, r2, step, crossover, forced = computed_once(plan, context.nfev)
    parent, parent_scores = jax.tree.map(operator.itemgetter(0), drawn)
    own, unit = take(x, parent), rng.uniform((rows, dim))
    mutant = own + step[:, None] * (take(x, pbest) - own + take(x, r1) - take(x, r2))
    crossed = (unit < crossover[:, None]) | (jnp.arange(dim, dtype="int32") == forced[:, None])
    newcomer = context.region[0] * (1 - unit) + context.region[1] * unit
    trial = jnp.where(logged < size, newcomer, jnp.where(crossed, halfway_back(mutant, own, context), own))
    fraction = crossed.sum(1, dtype="int32").astype(dtype) / dim
    return trial, Trials(parent_scores, fraction, size, order.epsilon)


def _logged(state: Evolution, trial: Population, success: Array) -> Evolution:
    """Append a batch's successes to the log.

    The whole batch is written, with its successes moved to the front. The next one overwrites the rest.
    """
    rows = len(success)
    index = jnp.arange(rows, dtype="int32")
    so_far = running_count(success)
    in_front = jnp.minimum(jnp.sum(so_far[:, None] <= index, 0, dtype="int32"), rows - 1)
    head = state.head + so_far[-1]
    lapped = head > len(state.log.x) - rows
    return state._replace(
        log=write_block(state.log, state.head, take(trial, in_front)),
        head=jnp.where(lapped, 0, head),
        lap=jnp.where(lapped, head, state.lap),
        logged=state.logged + so_far[-1],
    )


def _are_level(scores: Scores, order: Order) -> Array:
    """Whether all scores tie, up to rounding."""
    spans = [(tame(key).min(), tame(key).max()) for key in order.keys(scores)]
    rounding = 8 * np.finfo(scores.fitness.dtype).eps
    return jnp.stack([high - low <= rounding * jnp.abs(low) for low, high in spans]).all()


def absorb(
    state: Evolution, trial: Population, trials: Trials, handler: Handler, context: Context
) -> Evolution:
    """Log the successes, learn from them, and start afresh if the population has converged."""
    rows, dtype, order = len(trial.x), trial.x.dtype, context.order._replace(epsilon=trials.epsilon)
    founding = state.logged.astype(dtype) < trials.size
    scores, parents = lax.stop_gradient((trial.scores, trials.parents))
    new = _logged(state, Population(trial.x, scores), founding | ~order.better(parents, scores))

    # The rate that paid is the Lehmer mean of the crossed fractions, weighted by gain.
    gain = gains(order, parents, scores) * trials.crossed
    weight = jnp.sum(gain)
    paid = jnp.sum(gain * trials.crossed) / jnp.where(weight > 0, weight, 1)
    pace = jnp.where(founding, 0, jnp.minimum(rows / trials.size, 1))
    success_rate = (new.logged - state.logged).astype(dtype) / rows
    new = new._replace(
        success_rate=new.success_rate + pace * (success_rate - new.success_rate),
        crossover_rate=new.crossover_rate
        + jnp.where(weight > 0, _CROSSOVER_PACE * pace, 0) * (paid - new.crossover_rate),
    )
    if new.first_epsilon is not None and scores.violation is not None:
        first_epsilon = jnp.where(founding, handler._initial(scores.violation), new.first_epsilon)
        new = new._replace(first_epsilon=first_epsilon)
    converged = _are_level(parents, order) & ~founding & (order.epsilon == 0)
    fresh = start_afresh(new, rows, context)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(converged, a, b), fresh, new)
