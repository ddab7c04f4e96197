"""Let a run that was made for one budget go on with a larger one.

A method reads the budget from its context at every step, so one that plans by it plans the rest anew by
itself. What has to change here is what the driver has laid out over the old budget, or has concluded from its
end.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Method
from jaxsos._core.rows import choose, take
from jaxsos._engine import driver, noise, snapshots
from jaxsos._engine.driver import FINISHED, REEVALUATION, Run
from jaxsos._problem.task import Task
from jaxsos._stepping import machine
from jaxsos._stepping.machine import Position


def extended_run(task: Task, method: Method, run: Run, old_budget: Array) -> Run:
    old_task = dataclasses.replace(task, max_evals=old_budget)
    run = _with_longer_history(old_task, task, method, run)
    if run.snapshots is not None:
        run = run._replace(snapshots=snapshots.spread_over(old_task, task, method, run.snapshots, run.nfev))
    reevaluated = 0 if run.finalists is None else run.finalists.evals
    if run.last_gain is not None and task.patience is not None:
        # A run whose patience and budget ended together was not marked as stalled, so that is judged again.
        # The evaluations that went to re-evaluation do not count against its patience.
        waited = run.nfev - reevaluated - run.last_gain.nfev
        stalled = run.last_gain.stalled | (waited >= task.patience)
        run = run._replace(
            last_gain=run.last_gain._replace(stalled=stalled, nfev=run.last_gain.nfev + reevaluated)
        )
    return run if run.finalists is None else _with_new_finalists(task, run)


def _with_longer_history(old_task: Task, task: Task, method: Method, run: Run) -> Run:
    """Each new entry takes the last old one that is not later, so none is credited with a later find."""
    old, new = driver.history_evals(old_task, method), driver.history_evals(task, method)
    index = jnp.maximum(jnp.sum(old[None] <= new[:, None], 1, dtype="int32") - 1, 0)
    return run._replace(history=take(run.history, index))


def _with_new_finalists(task: Task, run: Run) -> Run:
    """A search that goes on will be re-evaluated anew at its end.

    If the budget grew by too little for that, what is new goes to the finalists that it has.
    """
    old = run.finalists
    assert old is not None
    fresh = run._replace(finalists=noise.no_finalists(task, run.best), nfev_to_target=jnp.int32(-1))
    goes_on = driver.evals_left(task, fresh, task.search_evals) > 0
    budget = task.max_evals - run.nfev + old.evals
    if run.last_gain is not None:  # A run that has stalled spends no more than was kept for re-evaluation.
        budget = jnp.where(run.last_gain.stalled, jnp.minimum(budget, fresh.finalists.budget), budget)  # type: ignore[union-attr]
    finalists, reached_at = choose(
        goes_on, (fresh.finalists, fresh.nfev_to_target), (old._replace(budget=budget), run.nfev_to_target)
    )
    return run._replace(finalists=finalists, nfev_to_target=reached_at)


def extended_position(task: Task, method: Method, position: Position, old_budget: Array) -> Position:
    """`extended_run` for the stepping machine.

    An open batch stays, since the caller may be evaluating it. A run that had finished, or that now leaves
    re-evaluation to search again, is put just before its next proposal.
    """
    run, batch = extended_run(task, method, position.run, old_budget), position.batch
    following = driver.first_phase(task, method, run)
    starts_again = (batch.phase == FINISHED) | ((batch.phase == REEVALUATION) & (following != REEVALUATION))
    return Position(run, choose(starts_again, machine.before(position, batch.turn, following).batch, batch))
