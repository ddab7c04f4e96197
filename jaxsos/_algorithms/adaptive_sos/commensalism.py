"""The phase of CMA-ES: each batch belongs to a descent or to its finish, and may be followed by a restart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.lbfgs import without_derivatives
from jaxsos._algorithms.adaptive_sos import cma_es, constraints, descent, finishing, quasi_newton, restarts
from jaxsos._core.method import Context, Proposal
from jaxsos._core.ordering import Order, Population
from jaxsos._core.random import Stream
from jaxsos._core.rows import take
from jaxsos._xla.branches import when


class Commensalism(NamedTuple):
    descent: descent.CMADescent
    finish: finishing.Finish | None  # Without constraints or noise.
    lagrangian: constraints.Lagrangian | None  # With constraints.
    starts: Array | None  # (pop_size, D) With `x0`: the first population, from best to worst.


class Memo(NamedTuple):
    """What `propose` leaves for `absorb`."""

    samples: cma_es.MirroredSamples
    restart_draws: restarts.Draws


def start(population: Population, units: Array | None, rows: int, context: Context) -> Commensalism:
    has_starts = context.has_x0 and not context.noisy
    return Commensalism(
        descent.start(context),
        finishing.start(rows, without_derivatives(context)) if finishing.applies(context) else None,
        None if units is None else constraints.new_lagrangian(units),
        take(population.x, Order().ranking(population.scores)) if has_starts else None,
    )


def resume(state: Commensalism, context: Context) -> Commensalism:
    """For a new season."""
    return state._replace(
        descent=descent.resume(state.descent, context),
        finish=None if state.finish is None else finishing.resume(state.finish, context),
        lagrangian=jax.tree.map(jnp.zeros_like, state.lagrangian),
    )


def propose(state: Commensalism, rows: int, rng: Stream, context: Context) -> Proposal:
    x, samples = cma_es.draw(state.descent.gaussian, rows, rng, context)
    if state.finish is not None:
        x = quasi_newton.propose(state.finish.search, x)
    return Proposal(x, Memo(samples, restarts.draw(rng, context)))


def absorb(state: Commensalism, batch: Population, memo: Memo, context: Context) -> Commensalism:
    batch, draws = lax.stop_gradient(batch), memo.restart_draws
    if state.finish is not None:
        return _absorb_with_finish(state, state.finish, batch, memo, context)
    merit, lagrangian = batch.scores.fitness, state.lagrangian
    if lagrangian is not None:
        merit, lagrangian = constraints.penalised(lagrangian, batch.scores, context)
    learnt, over = descent.absorb(state.descent, memo.samples, batch.scores, merit, context)
    return state._replace(
        descent=when(over, lambda: restarts.restarted(learnt, draws, state.starts, None, context), learnt),
        lagrangian=jax.tree.map(lambda part: jnp.where(over, 0, part), lagrangian),
    )


def _absorb_with_finish(
    state: Commensalism, finish: finishing.Finish, batch: Population, memo: Memo, context: Context
) -> Commensalism:
    """A batch belongs to the finish if one is running, and else to the descent. Either may end that."""
    values, draws, detached = batch.scores.fitness, memo.restart_draws, without_derivatives(context)
    old, running, no = state.descent, finish.search.running, jnp.bool_(False)
    learnt, converged = when(
        ~running, lambda: descent.absorb(old, memo.samples, batch.scores, values, context), (old, no)
    )
    finished, refined, exhausted = when(
        running,
        lambda: finishing.absorb(finish, lax.stop_gradient(old), values, detached),
        (finish, old.refined, no),
    )
    learnt = learnt._replace(refined=refined)

    def restarted() -> tuple[descent.CMADescent, finishing.Finish]:
        refines = restarts.needs_refining(learnt, context)
        following = restarts.restarted(learnt, draws, state.starts, finished.minima, context)
        return following, finishing.after_restart(finished, refines, len(values), detached)

    new, finish = when(converged | exhausted, restarted, (learnt, finished))
    return state._replace(
        descent=new, finish=finishing.begun_if_due(finish, lax.stop_gradient(new), batch, detached)
    )
