"""Choose the result of a noisy search by re-evaluation.

The best value seen is mostly luck. So the end of the budget goes first to a race between a few finalists, and
then to the winner alone. Only those last values enter the mean that is reported: the race would bias it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Context, Method, population_of
from jaxsos._core.ordering import Order, Population, Scores, is_number, tame
from jaxsos._core.rows import choose, take
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._util.checks import whole_number

# A batch holds each finalist once.
FINALISTS = 8
_MOST_EVALS = 4000


class Finalists(NamedTuple):
    x: Array  # (FINALISTS, D)
    evals: Array  # () The evaluations spent on them so far.
    race: Scores  # (FINALISTS,) Each finalist's mean in the race.
    winner: Scores  # () The winner's mean after it.
    samples: Array  # () How many values that mean holds.
    budget: Array  # () The evaluations that they may have: `task.final_evals`, unless the search was stopped.
    search_is_over: Array  # () Whether a time limit or a callback has stopped the search.


def with_noise_handling(task: Task, method: Method, share_noise: Any, reevaluate: Any) -> Task:
    has_keys = any(isinstance(function, noisy) for function in task.callables())
    if not isinstance(share_noise, bool | np.bool_ | None):
        raise TypeError(f"share_noise must be True or False, not {share_noise!r}")
    if share_noise and not has_keys:
        raise ValueError("share_noise needs a function that takes a key; wrap it: jaxsos.noisy(fun)")
    usual, budget = has_keys and method.self_tuning, int(task.max_evals)
    spare = budget - method.first_size
    if isinstance(reevaluate, bool | np.bool_ | None):
        wanted = usual if reevaluate is None else reevaluate
        evals = usual_evals(budget, method) if wanted else 0
        if reevaluate and not evals:
            raise ValueError(f"max_evals={budget} leaves nothing to re-evaluate with; raise it")
    else:
        evals = whole_number("reevaluate", reevaluate, 0, spare)
    shared = usual if share_noise is None else bool(share_noise)
    task = dataclasses.replace(task, is_noisy=has_keys or evals > 0, share_noise=shared)
    counts: Any = [np.asarray(count, "int32") for count in (evals, budget - evals)]
    return dataclasses.replace(task, final_evals=counts[0], search_evals=counts[1]) if evals else task


def usual_evals(budget: int, method: Method) -> int:
    """What `reevaluate=True` keeps of a budget."""
    return min(max(budget // 10, 1), _MOST_EVALS, budget - method.first_size)


def no_finalists(task: Task, like: Population) -> Finalists:
    race, winner = (jax.tree.map(lambda s, n=n: jnp.zeros(n, s.dtype), like.scores) for n in (FINALISTS, ()))
    zero, budget = jnp.int32(0), jnp.asarray(task.final_evals)
    return Finalists(jnp.tile(like.x, (FINALISTS, 1)), zero, race, winner, zero, budget, zero > 0)


def called_early(finalists: Finalists, budget: int) -> Finalists:
    """End the search now, and leave `budget` evaluations for re-evaluation, unless that has begun.

    It takes and gives NumPy arrays, of any number of runs.
    """
    begun = finalists.evals > 0
    changes: Any = (
        np.where(begun, finalists.budget, np.int32(budget)),
        np.asarray(finalists.search_is_over | ~begun),
    )
    return finalists._replace(budget=changes[0], search_is_over=changes[1])


def evals_left(finalists: Finalists) -> Array:
    return finalists.budget - finalists.evals


def nominate(finalists: Finalists, method: Method, state: Any, context: Context) -> Finalists:
    """Before the first batch: the method's own estimate, the luckiest point, and the population's best."""
    population = population_of(state)
    ranking = Order().ranking(population.scores)
    x, scores = take(population, ranking[np.arange(FINALISTS - 2) % len(ranking)])
    leaders = choose(scores.fitness < jnp.inf, x, jnp.broadcast_to(context.best.x, x.shape))
    chosen = jnp.concatenate([method.estimate(state, context)[None], context.best.x[None], leaders])
    return finalists._replace(x=jnp.where(finalists.evals == 0, chosen, finalists.x))


def _is_racing(finalists: Finalists) -> Array:
    """The race has half of the budget. A budget that grows later does not open it again."""
    return (finalists.evals + FINALISTS <= finalists.budget // 2) & (finalists.samples == 0)


def _leader(finalists: Finalists) -> Array:
    """The finalist with the best mean in the race.

    If there was no time for a race, it is the best point seen: the method's estimate may not be feasible.
    """
    raced = finalists.evals > finalists.samples
    return take(finalists.x, jnp.where(raced, Order().best(finalists.race), 1))


def candidates(finalists: Finalists) -> Array:
    return jnp.where(_is_racing(finalists), finalists.x, _leader(finalists))


def shared_draws(finalists: Finalists) -> Array:
    """Rivals meet the same noise. The winner needs independent draws."""
    return jnp.where(_is_racing(finalists), 0, jnp.arange(FINALISTS, dtype="int32"))


def tally(finalists: Finalists, trial: Population, live: Array) -> Finalists:
    counted = jnp.arange(FINALISTS, dtype="int32") < live
    batches, samples = finalists.evals // FINALISTS + 1, finalists.samples + live

    def in_race(mean: Array, new: Array) -> Array:
        return mean + (tame(lax.stop_gradient(new)) - mean) / batches.astype(mean.dtype)

    def alone(mean: Array, new: Array) -> Array:
        moved = mean + jnp.sum(jnp.where(counted, tame(new) - mean, 0)) / samples.astype(mean.dtype)
        # A value that is NaN or infinite makes the mean so.
        odd = jnp.append(jnp.where(counted, new, 0), mean)
        return jnp.where(is_number(odd).all(), moved, jnp.where(is_number(odd), -jnp.inf, odd).max())

    raced = finalists._replace(race=jax.tree.map(in_race, finalists.race, trial.scores))
    measured = finalists._replace(winner=jax.tree.map(alone, finalists.winner, trial.scores), samples=samples)
    # The driver may have clipped the method's estimate.
    raced = raced._replace(x=trial.x)
    new = choose(_is_racing(finalists), raced, measured)
    return choose(live > 0, new._replace(evals=finalists.evals + live), finalists)


def winner(finalists: Finalists) -> tuple[Array, Population]:
    """Whether the winner has a mean yet, and the winner."""
    return finalists.samples > 0, Population(_leader(finalists), finalists.winner)
