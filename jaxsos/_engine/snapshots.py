"""Pictures of a run's population, taken evenly over its budget."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._core.ordering import Population
from jaxsos._core.rows import put, take
from jaxsos._problem.task import Task


class Snapshots(NamedTuple):
    x: Array  # (snapshots, pop_size, D)
    present: Array  # (snapshots, pop_size) Which rows held a point. None does in a snapshot not yet taken.


def empty(task: Task, method: Method) -> Snapshots:
    shape = (task.snapshots, method.size)
    return Snapshots(jnp.zeros((*shape, len(task.lower)), task.dtype), jnp.zeros(shape, bool))


def _evals(task: Task, method: Method) -> Array:
    """From the first population to the end of the budget."""
    k, gaps = jnp.arange(task.snapshots, dtype="int32"), task.snapshots - 1
    whole, rest = jnp.divmod(task.max_evals - method.first_size, gaps)
    return method.first_size + k * whole + k * rest // gaps


def add(task: Task, method: Method, taken: Snapshots, population: Population, nfev: Array) -> Snapshots:
    """Write `population` into the next snapshot that is due, unless it is empty.

    Each generation overwrites that snapshot until its time has passed, so it keeps the last one before then.
    """
    slot = jnp.minimum(jnp.sum(_evals(task, method) < nfev, dtype="int32"), task.snapshots - 1)
    x, present = lax.stop_gradient(population.x), population.scores.fitness < jnp.inf
    old = take(taken, slot)
    keep = ~present[: method.size].any()
    new = Snapshots(
        jnp.where(keep, old.x, x[: method.size]), jnp.where(keep, old.present, present[: method.size])
    )
    return put(taken, slot, new)


def spread_over(old_task: Task, task: Task, method: Method, taken: Snapshots, nfev: Array) -> Snapshots:
    """A run's snapshots, moved to the times of a larger budget. Of two that meet, the later stays."""
    taken_by = jnp.minimum(_evals(old_task, method), nfev)
    slots = jnp.arange(task.snapshots, dtype="int32")
    new_slots = jnp.sum(_evals(task, method)[None] < taken_by[:, None], 1, dtype="int32")
    sources = jnp.where(
        (new_slots[None] == slots[:, None]) & taken.present.any(1)[None], slots[None], -1
    ).max(1)
    x, present = take(taken, jnp.maximum(sources, 0))
    return Snapshots(x, present & (sources >= 0)[:, None])


def nan_is_meant(task: Task) -> contextlib.AbstractContextManager[Any]:
    """For a call that makes a result: NaN marks a snapshot's empty places, and is no fault to debug."""
    return jax.debug_nans(False) if task.snapshots else contextlib.nullcontext()


def result_fields(task: Task, method: Method, taken: Snapshots) -> dict[str, Any]:
    """The fields of `Result`. A snapshot repeats the one before if no generation ended between them."""
    slots = jnp.arange(task.snapshots, dtype="int32")
    x, present = take(taken, lax.cummax(jnp.where(taken.present.any(1), slots, 0)))
    points = jnp.where(present[..., None], task.decode(x), jnp.nan)
    distances = jnp.linalg.norm(points - jnp.nanmean(points, 1, keepdims=True), axis=2)
    return {
        "snapshots": task.layout.unflatten(points),
        "snapshot_evals": _evals(task, method),
        "diversity": jnp.nanmean(distances, 1),
    }
