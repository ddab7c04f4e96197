"""Hand out batches of any size in pieces of one size, so that `ask` always gives the same shape.

Padding every batch to the largest would waste most of the caller's evaluations: the default method spends
long stretches on batches of a dozen points, and others on batches several times as large. So a large batch is
asked for piece by piece, its values are collected here, and the machine sees them when the last piece is
told.
"""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Method
from jaxsos._core.rows import take, write_block
from jaxsos._engine import driver
from jaxsos._engine.driver import Run
from jaxsos._engine.evaluation import Measured
from jaxsos._problem.task import Task
from jaxsos._stepping import machine
from jaxsos._stepping.machine import Batch, Counts, Position


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pieces:
    """A batch, and how far the caller has got with it."""

    batch: Batch
    told: Array  # () How many leading rows have their values.
    measured: Measured | None  # Those values, with room for whole pieces. None if every batch is one piece.
    rows: int = field(metadata={"static": True})  # Those of a piece.
    counts: Counts = field(metadata={"static": True})
    # Whether `ask` has handed the piece out. It is static, so that a misuse is caught while a loop is traced.
    is_asked: bool = field(default=False, metadata={"static": True})


def _piece_size(task: Task, method: Method, run: Run) -> int:
    """`pop_size`, unless the method's batches are all larger or all smaller: then the nearest of them.

    A method with seasons may spend its whole budget on its smallest batches, so it gets their size.
    """
    seasons = driver.calendar(task, method, run)
    phases = range(len(method.turn_phases())) if seasons is None else seasons.phases
    sizes = [machine.batch_size(task, method, run, phase) for phase in phases]
    return min(max(method.size, min(sizes)), max(sizes)) if seasons is None else min(sizes)


def begin(task: Task, method: Method, key: Array, index: Array, counts: Counts) -> tuple[Run, Pieces]:
    """Run number `index` with its first population proposed."""
    first = machine.start(task, method, driver.blank(task, method, key, index))
    run, batch = machine.with_room(task, method, first, counts)
    rows = _piece_size(task, method, run)
    count = math.ceil(len(batch.x) / rows)
    measured = None if count == 1 else machine.unmeasured(task, method, count * rows, counts)
    return run, Pieces(batch, jnp.int32(0), measured, rows, counts)


def live(pieces: Pieces) -> Array:
    """How many leading rows of the present piece need a value."""
    return jnp.clip(pieces.batch.live - pieces.told, 0, pieces.rows)


def points(pieces: Pieces) -> Array:
    """The present piece. Its spare rows repeat a point, so that the caller's function is safe at them too."""
    if pieces.measured is None:
        batch = pieces.batch
        return jnp.where(jnp.arange(pieces.rows, dtype="int32")[:, None] < batch.size, batch.x, batch.x[:1])
    return take(
        pieces.batch.x,
        jnp.minimum(pieces.told + jnp.arange(pieces.rows, dtype="int32"), pieces.batch.size - 1),
    )


def told(task: Task, method: Method, run: Run, pieces: Pieces, measured: Measured) -> tuple[Run, Pieces]:
    """Take the values of the present piece, and move on to the next batch if that was the last."""
    position = Position(run, pieces.batch)
    if pieces.measured is None:
        run, batch = machine.advance(task, method, position, measured)
        return run, replace(pieces, batch=batch, is_asked=False)
    count, measured = pieces.told + len(measured.value), write_block(pieces.measured, pieces.told, measured)
    is_complete = count >= pieces.batch.live
    run, batch = machine.advance(task, method, position, measured, is_complete)
    return run, replace(
        pieces, batch=batch, told=jnp.where(is_complete, 0, count), measured=measured, is_asked=False
    )
