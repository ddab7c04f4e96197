"""Run a study's groups of cells, and compile the next group's program while the present one runs."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsos
from jaxsos._engine.job import Job
from jaxsos._engine.result import Result
from jaxsos._engine.watch import Watch
from jaxsos._parallel import dispatch, distributed, program, sharing
from jaxsos._problem.precision import warn_if_coarse
from jaxsos._xla.platform import default_devices
from jaxsos._xla.sharding import on_single_devices
from jaxsos.experiments._loading.user_file import describe, importable
from jaxsos.experiments._study.groups import Group, Way, Work, groups_of
from jaxsos.experiments._study.plan import PlannedCell
from jaxsos.experiments._study.results import arrays_of, constraint_values
from jaxsos.experiments._study.stopwatch import Times, stopwatch
from jaxsos.experiments._text.wording import counted

log = logging.getLogger("jaxsos")

Arrays = dict[str, np.ndarray]


class _Prepared:
    """A group whose program has been traced, and is compiling in other threads."""

    def __init__(self, group: Group) -> None:
        self.group, self.shared, self._failure = group, None, None
        self.places = [
            work
            for both in itertools.zip_longest(group.blocks, group.spare, fillvalue=())
            for part in both
            for work in part
        ]
        with stopwatch() as self.times:
            try:
                if group.way is not Way.ALONE:
                    self.job = self._job()
                    with self._importable():
                        dispatch.prepare(self.job)
            except Exception as error:  # It is raised when the group's turn comes.
                self._failure = error

    def _importable(self) -> contextlib.AbstractContextManager[None]:
        return importable(*(file for work in self.places for file in work.cell.files))

    def _job(self) -> Job:
        if self.group.way is Way.LOCKSTEP:
            return sharing.stacked([cell.job(runs) for cell, runs in self.places])
        jobs = [block[0].cell.job(block[0].runs) for block in self.group.blocks if block]
        if self.group.way is Way.SHARED_PROGRAM:
            self.shared = sharing.SharedProgram(jobs)
            return self.shared.adopt(jobs[0])
        return jobs[0]

    def wait(self) -> Times:
        """Wait for the compiler. All the time that the study has then spent on this group is compiling."""
        if self._failure is not None:
            raise self._failure
        with stopwatch() as waited, self._importable():
            if self.group.way is not Way.ALONE:
                dispatch.plan(self.job)
        times = self.times + waited
        return Times(times.wall_seconds, times.cpu_seconds, times.wall_seconds)


class Execution:
    """One attempt at a study's unfinished cells.

    Args:
        keep: Stores a finished cell.
        folder: The study's store, or None.
        bar: A tqdm bar that counts evaluations.
        finished: The number of cells that earlier attempts finished.
        total: The number of cells in the study.
    """

    def __init__(
        self,
        keep: Callable[[PlannedCell, Arrays, Times], None],
        folder: Path | None,
        bar: Any,
        finished: int,
        total: int,
    ) -> None:
        self._keep, self._folder, self._bar, self._passed, self._total = keep, folder, bar, finished, total
        self._failures: list[tuple[PlannedCell, Exception]] = []

    def run(self, work: list[Work]) -> None:
        """If cells fail, the first one's error is raised once all the others have been stored."""
        with on_single_devices():
            groups = groups_of(work, in_lockstep=program.is_accelerator(default_devices()[0]))
            ahead = self._prepare(groups)
            while (present := ahead) is not None:
                # The compiler would take processor time from a cell that has a time limit.
                is_timed = "max_seconds" in present.places[0].cell.settings
                looks_ahead = not is_timed and present.group.way is not Way.ALONE
                ahead = self._prepare(groups) if looks_ahead else None
                self._run_group(present)
                ahead = ahead if looks_ahead else self._prepare(groups)
        if self._failures:
            (cell, error), others = self._failures[0], len(self._failures) - 1
            too = f", and {counted(others, 'other cell')} failed too" if others else ""
            error.add_note(f"jaxsos: this was in {cell}{too}; the study's other cells are finished")
            raise error

    def _prepare(self, groups: Iterator[Group]) -> _Prepared | None:
        if (group := next(groups, None)) is None:
            return None
        self._describe_compiling(group)
        return _Prepared(group)

    def _run_group(self, prepared: _Prepared) -> None:
        group = prepared.group
        self._describe_compiling(group)
        try:
            compiling = prepared.wait() / len(group.work)
            finished = self._in_lockstep(prepared) if group.way is Way.LOCKSTEP else None
        except Exception as error:
            if distributed.count() > 1 or not group.halves():
                for work in group.work:
                    self._fail(work, error)
            for half in group.halves():
                self._run_group(_Prepared(half))
            return
        for work in group.work:
            try:
                arrays, times = (
                    self._by_itself(work, prepared) if finished is None else finished[work.cell.id]
                )
            except Exception as error:
                self._fail(work, error)
            else:
                self._keep(work.cell, arrays, times + compiling)
                self._passed += 1

    def _fail(self, work: Work, error: Exception) -> None:
        if (
            distributed.count() > 1
        ):  # The other processes may not have met the fault, and would be out of step.
            error.add_note(f"jaxsos: this was in {work.cell}")
            raise error
        log.warning(f"{work.cell} failed, and the other cells go on: {describe(error)}")
        # Only the first error is raised. The others would keep their frames, and the data in them, alive.
        self._failures.append((work.cell, self._failures[0][1] if self._failures else error))
        self._passed += 1

    def _by_itself(self, work: Work, prepared: _Prepared) -> tuple[Arrays, Times]:
        cell, runs = work
        self._describe(f"cell {self._passed + 1}/{self._total}: {cell}")
        arguments = cell.arguments | {"runs": runs if runs.start else len(runs)}
        with (
            importable(*cell.files),
            contextlib.nullcontext() if prepared.shared is None else prepared.shared.in_use(),
            stopwatch(other_threads=prepared.group.way is Way.ALONE) as times,
            self._progress(work.evals) as progress,
        ):
            result = jaxsos.minimize(
                cell.problem, key=cell.settings["seed"], method=cell.method, progress=progress, **arguments
            )
            arrays = _arrays(cell, result)
        return arrays, times

    def _in_lockstep(self, prepared: _Prepared) -> dict[str, tuple[Arrays, Times]]:
        work = prepared.group.work
        first, last = self._passed + 1, self._passed + len(work)
        self._describe(f"cells {first} to {last} of {self._total}: {work[0].cell.method_label}")
        with stopwatch(other_threads=False) as times, self._progress(sum(w.evals for w in work)) as progress:
            together = jax.device_get(dispatch.solve(prepared.job, None, progress, Watch(None, None)))
            arrays = {}
            for place, (cell, runs) in enumerate(prepared.places):
                result = jax.tree.map(lambda array, place=place: array[:, place], together)
                with importable(*cell.files):
                    arrays[cell.id] = _arrays(cell, result)
                    if cell.settings["precision"] == "float32":
                        warn_if_coarse(cell.job(runs).task, result)
        return {cell.id: (arrays[cell.id], times / len(work)) for cell, _ in work}

    @contextlib.contextmanager
    def _progress(self, evals: int) -> Iterator[Callable[[int, int], None]]:
        """A `progress` for a search that moves the bar on by `evals` in all."""
        bar, start = self._bar, self._bar.n

        def advance(done: int, total: int) -> None:
            # The first report comes after compiling and little else, and would forecast hours.
            if int(done) >= int(total) / 100:
                bar.update(start + evals * int(done) // int(total) - bar.n)

        try:
            yield advance
        except Exception:
            bar.n = start
            raise
        advance(1, 1)

    def _describe_compiling(self, group: Group) -> None:
        if group.way is not Way.ALONE:
            self._describe(
                f"compiling {group.work[0].cell.method_label} for {counted(len(group.work), 'cell')}"
            )

    def _describe(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=sys.stderr.isatty())


def _arrays(cell: PlannedCell, result: Result) -> Arrays:
    return arrays_of(result) | constraint_values(cell.problem, result.x)
