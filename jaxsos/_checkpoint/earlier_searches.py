"""An `AskTell` in format 1 or 2. Those held each run as it was just before its batch was proposed."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsos._checkpoint import migration
from jaxsos._checkpoint.file import File
from jaxsos._engine import driver
from jaxsos._engine.driver import SAMPLING, Run
from jaxsos._engine.evaluation import asked_for
from jaxsos._engine.job import Job
from jaxsos._host.search import HostSearch
from jaxsos._stepping import machine
from jaxsos._stepping.machine import Counts, Position

_first_phase = jax.jit(driver.first_phase)
_start = jax.jit(machine.start)


def _was_float32(file: File) -> bool:
    """In format 1, a search was in float32 if x64 was off."""
    return file.version == 1 and file.header["settings"].get("precision") == "float32"


def as_described_then(file: File, job: Job) -> Job:
    """`job`, with its numbers rounded as they were in the file's settings."""
    if not _was_float32(file):
        return job
    task, method = migration.in_float32(job.task, job.method)
    return job._replace(task=task, method=method)


def restored(file: File, blank: HostSearch) -> tuple[HostSearch, bool]:
    """The saved search, and whether its open batch is no longer the one that was handed out."""
    if file.version == 1:
        return _from_format_1(file, blank)
    counts, numbers = (
        file.header["constraints"] and Counts(*file.header["constraints"]),
        range(len(blank.runs)),
    )
    shapes = blank.position_shapes(counts, file.arrays.get("0/seed"))
    runs = [migration.run_in(file, shapes.run, f"{k}/") for k in numbers]
    stops = [stop and stop[0] for stop in file.header["stops"]]
    search = blank.at(_positions(blank, shapes, runs, file.header["places"]), stops, counts)
    asked = [file.arrays.get(f"{k}/asked") for k in numbers]
    # Some of the default method's batches have changed their size.
    is_resized = any(
        x is not None and run.position.batch.is_proposed and len(x) != run.position.batch.size
        for x, run in zip(asked, search.runs, strict=True)
    )
    return _with_points(search, asked), file.header["must_ask"] or is_resized


def _from_format_1(file: File, blank: HostSearch) -> tuple[HostSearch, bool]:
    """Format 1 held neither the points that were handed out nor a count of the constraints."""
    task, method, is_narrow = blank.task, blank.method, _was_float32(file)
    then = migration.in_float32(task, method) if is_narrow else (task, method)
    is_sampling = file.header["places"][0][1] == SAMPLING
    counts = None if is_sampling else Counts(int(task.constrained and bool(asked_for(method, SAMPLING))))
    is_redrawn = method.name in migration.REDRAWN and not is_sampling
    shapes = blank.position_shapes(counts, file.arrays.get("0/seed"))
    wide = file._replace(arrays={name: migration.widened(name, a) for name, a in file.arrays.items()})
    runs, asked = [], list[np.ndarray | None]()
    for k, (turn, phase) in enumerate(file.header["places"]):
        run = migration.run_in(wide, shapes.run, f"{k}/")
        if migration.lacks_state(file) and not is_sampling:
            run = jax.device_get(migration.rebuilt(task, method, run))
        runs.append(run)
        if (is_narrow or is_sampling) and not is_redrawn:
            as_saved = migration.run_in(file, shapes.run, f"{k}/", checked=False)
            asked.append(migration.asked_then(*then, as_saved, turn, phase))
        else:
            asked.append(None)
    places = [(migration.turn_now(method, turn), phase) for turn, phase in file.header["places"]]
    search = blank.at(_positions(blank, shapes, runs, places), [None] * len(runs), counts)
    return _with_points(search, asked), is_redrawn


def _positions(
    search: HostSearch, shapes: Position, runs: list[Run], places: Sequence[tuple[int, int]]
) -> list[Position]:
    """Each run, about to propose the batch of its turn and phase."""
    empty = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes.batch)

    def position(run: Run, turn: int, phase: Any) -> Position:
        if phase == SAMPLING:
            return jax.device_get(_start(search.task, search.method, run))
        if turn == 0 and (phase <= 0 or run.season is not None):
            phase = _first_phase(search.task, search.method, run)
        return machine.before(Position(run, empty), np.int32(turn), np.int32(phase))

    return [position(run, *place) for run, place in zip(runs, places, strict=True)]


def _with_points(search: HostSearch, asked: list[np.ndarray | None]) -> HostSearch:
    """Another machine or release rounds differently, and the caller may hold values for the saved points."""
    positions = [run.position for run in search.runs]
    for k, x in enumerate(asked):
        run, batch = positions[k]
        if x is not None and batch.is_proposed and len(x) == batch.size:
            rows: Any = np.concatenate([x, batch.x[len(x) :]])
            positions[k] = Position(run, batch._replace(x=rows))
    return search.at(positions, [run.stop for run in search.runs], search.counts)
