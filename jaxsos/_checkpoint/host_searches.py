"""A search in Python to and from a file: an `AskTell`, or `minimize` of a host function.

Each run's members are prefixed with its number.
"""

import dataclasses
from pathlib import Path
from typing import Any

import jax

from jaxsos._checkpoint import earlier_searches, migration, settings, stored_aux
from jaxsos._checkpoint.file import File, named, write
from jaxsos._checkpoint.larger_budget import extended_position
from jaxsos._engine.driver import FINISHED
from jaxsos._engine.job import Job
from jaxsos._host.precision import own_settings
from jaxsos._host.search import HostSearch
from jaxsos._stepping.machine import Counts, Position

_extended = jax.jit(extended_position)


def describe(job: Job, left_open: frozenset[str]) -> dict[str, Any]:
    return settings.describe(
        "AskTell", job.task, job.method, () if job.runs is None else (job.runs,), left_open
    )


def save_search(path: Path, search: HostSearch, header: dict[str, Any], must_ask: bool = False) -> None:
    """`header` is from `describe`."""
    members: dict[str, Any] = {}
    for number, waiting in enumerate(search.runs):
        run, batch = waiting.position
        members |= named(run, f"{number}/") | named(batch, f"{number}/batch/")
    # A search that a time limit or callback stopped may go on later, so the stop is not saved. But with
    # re-evaluation, stopping began the choice of its result, and is final.
    stops = [None if search.task.final_evals is None else waiting.stop for waiting in search.runs]
    header = header if search.counts is None else settings.without_start(header, search.task)
    if search.aux is not None:
        header = header | {"aux": stored_aux.encoded(search.aux, "aux", members)}
    write(path, header | {"must_ask": must_ask, "stops": stops, "constraints": search.counts}, members)


def load_search(file: File, like: HostSearch, left_open: frozenset[str]) -> tuple[HostSearch, bool]:
    """The saved search, and whether its open batch is no longer the one that was handed out."""
    task, method = settings.with_saved_defaults(file, *like.job[:2], left_open)
    job = like.job._replace(task=task, method=method)
    with own_settings():
        described = earlier_searches.as_described_then(file, job)
        header = describe(described, left_open)
        settings.check(file, header, described.method)
        search = HostSearch.begin(job._replace(task=settings.with_saved_budget(file, task)))
        if file.version > 2:
            search, must_ask = _restored(file, search), file.header["must_ask"]
        else:
            search, must_ask = earlier_searches.restored(file, search)
        if settings.saved_budget(file) == task.max_evals:
            return search, must_ask
        search, has_new_batch = _with_larger_budget(search, HostSearch.begin(job))
        return search, must_ask or has_new_batch


def _restored(file: File, blank: HostSearch) -> HostSearch:
    counts = file.header["constraints"] and Counts(*file.header["constraints"])
    shapes = blank.position_shapes(counts, file.arrays.get("0/seed"))
    positions = [
        Position(migration.run_in(file, shapes.run, f"{k}/"), file.filled(shapes.batch, f"{k}/batch/"))
        for k in range(len(blank.runs))
    ]
    aux = stored_aux.decoded(file.header.get("aux"), file.arrays)
    return dataclasses.replace(blank.at(positions, file.header["stops"], counts), aux=aux)


def _with_larger_budget(search: HostSearch, larger: HostSearch) -> tuple[HostSearch, bool]:
    """`search` with the budget of `larger`, and whether any of its runs has a new batch for that."""
    positions, stops = [], []
    for waiting in search.runs:
        position = jax.device_get(
            _extended(larger.task, larger.method, waiting.position, search.task.max_evals)
        )
        finalists = position.run.finalists
        positions.append(position)
        stops.append(waiting.stop if finalists is not None and finalists.search_is_over else None)
    has_new_batch = any(not batch.is_proposed and batch.phase != FINISHED for _, batch in positions)
    return dataclasses.replace(larger.at(positions, stops, search.counts), aux=search.aux), has_new_batch
