"""What εDE adds to differential evolution: gradient-based mutation and feasible elites."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import halfway_back
from jaxsos._core import sqp
from jaxsos._core.method import Context, Details, Phase, Proposal
from jaxsos._core.ordering import Population, Scores
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose, join, take
from jaxsos._xla.arithmetic import product
from jaxsos._xla.branches import when


class Repairs(NamedTuple):
    """Trials that are under gradient-based mutation, in the first `live` rows."""

    x: Array  # (places, D)
    parents: Array  # (places,) The row that each was made for.
    live: Array  # ()


class ExtendedState(NamedTuple):
    """The state, if either addition is on. Otherwise it is the population alone."""

    population: Population  # N rows.
    elites: Population | None  # `elites` rows.
    repairs: Repairs | None


def start(population: Population, elites: int, rate: float | None, context: Context) -> ExtendedState:
    repairs, size = None, len(population.x)
    if rate:
        # Room for the mean number of repairs and four standard deviations more.
        rows = jnp.arange(min(math.ceil(size * rate + 4 * (size * rate) ** 0.5 + 1), size), dtype="int32")
        repairs = Repairs(take(population.x, rows), rows, rows[0])
    return ExtendedState(
        population, _least_violating(population, elites, context) if elites else None, repairs
    )


def repair_phases(steps: int) -> list[Phase]:
    """One phase for the Jacobian of each Newton step, and one to score where the last step ends."""
    step = Phase(_under_repair, functools.partial(_after_repair, last=False), asks=("jacobian",))
    return [*[step] * steps, Phase(_under_repair, functools.partial(_after_repair, last=True))]


def _violation(points: Population) -> Array:
    fitness, violation = points.scores
    return jnp.zeros_like(fitness) if violation is None else violation


def _violates(points: Population, context: Context) -> Array:
    return _violation(points) > context.order.epsilon


def _least_violating(points: Population, count: int, context: Context) -> Population:
    return take(points, context.order.ranking(Scores(_violation(points), None))[:count])


def _renewed(elites: Population | None, trial: Population, context: Context) -> Population | None:
    return None if elites is None else _least_violating(join(elites, trial), len(elites.x), context)


def _leading(mask: Array, room: int) -> tuple[Array, Array]:
    """The places where `mask` holds, padded with the last place to `room`, and how many of them fit."""
    running = jnp.cumsum(mask, dtype="int32")
    places = jnp.sum(running <= jnp.arange(room, dtype="int32")[:, None], 1, dtype="int32")
    return jnp.minimum(places, len(mask) - 1), jnp.minimum(running[-1], room)


def select_or_set_aside(
    state: ExtendedState, trial: Population, chosen: Array, context: Context
) -> ExtendedState:
    """Each trial meets its parent, unless it is `chosen` for repair and needs it."""
    members, repairs = state.population, state.repairs
    selected = context.order.select(members, trial, strict=False)
    if repairs is not None:
        wanted = chosen & _violates(members, context) & _violates(trial, context)
        rows, count = _leading(wanted, len(repairs.x))
        repairs = Repairs(take(trial.x, rows), rows, count)
        selected = choose(wanted & (jnp.cumsum(wanted, dtype="int32") <= count), members, selected)
    return ExtendedState(selected, _renewed(state.elites, trial, context), repairs)


def _under_repair(state: ExtendedState, rng: Stream, context: Context) -> Proposal:
    assert state.repairs is not None
    return Proposal(state.repairs.x, live=state.repairs.live)


def _after_repair(
    state: ExtendedState, trial: Population, memo: None, context: Context, last: bool
) -> ExtendedState:
    """A trial that is mended, or out of steps, meets its parent. The others take a Newton step."""
    assert state.repairs is not None
    _, parents, count = state.repairs

    def absorbed() -> ExtendedState:
        going = (jnp.arange(len(parents)) < count) & _violates(trial, context) & (not last)
        # A trial that is still under repair gets the worst scores, so that it replaces nothing yet.
        lost = jax.tree.map(lambda score: jnp.where(going, jnp.inf, score), trial.scores)
        finished = trial._replace(scores=lost)
        x = trial.x if last else halfway_back(trial.x - _newton_steps(context.details), trial.x, context)
        rows, left = _leading(going, len(parents))
        return ExtendedState(
            context.order.challenge(state.population, parents, finished),
            _renewed(state.elites, finished, context),
            Repairs(take(x, rows), take(parents, rows), left),
        )

    return when(count > 0, absorbed, state)


def _newton_steps(details: Details) -> Array:
    """J⁺c for each trial, where c holds its equalities and the inequalities that it violates."""
    assert details.ineq is not None
    values, jacobian = sqp.stacked(details)
    if not values.size:
        return jacobian.sum(1)
    equality = jnp.arange(values.shape[1]) >= details.ineq.shape[1]
    counted = (equality | (values > 0)) & jnp.isfinite(values)
    jacobian = jnp.where(counted[:, :, None] & jnp.isfinite(jacobian), jacobian, 0)
    steps = jax.vmap(product)(jnp.linalg.pinv(jacobian), jnp.where(counted, values, 0))
    return lax.stop_gradient(jnp.where(jnp.isfinite(steps), steps, 0))
