"""Run a study's groups of cells, and compile the next group's program while the present one runs."""

import contextlib
import functools
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsos
from jaxsos._engine import memory
from jaxsos._engine.job import Job
from jaxsos._engine.result import Result
from jaxsos._engine.watch import Watch
from jaxsos._parallel import dispatch, distributed, program, sharing
from jaxsos._parallel.stack_checkpoint import StackSaver
from jaxsos._problem.precision import warn_if_coarse
from jaxsos._xla.platform import default_devices
from jaxsos._xla.sharding import on_single_devices
from jaxsos.experiments._loading.user_file import describe, importable
from jaxsos.experiments._study import store
from jaxsos.experiments._study.groups import Group, Way, Work, groups_of, groups_on_accelerator
from jaxsos.experiments._study.plan import PlannedCell
from jaxsos.experiments._study.results import arrays_of, constraint_values
from jaxsos.experiments._study.reuse import evidence_to_store
from jaxsos.experiments._study.stopwatch import Times, stopwatch
from jaxsos.experiments._text.wording import counted

log = logging.getLogger("jaxsos")

Arrays = dict[str, np.ndarray]
_Made = tuple[Arrays, Times]

# A cell is timed for _SECONDS_TO_JUDGE. It gets a checkpoint if at that speed it has _LONG_SECONDS to go.
_SECONDS_TO_JUDGE, _LONG_SECONDS = 0.5, 30.0


class _Prepared:
    """A group whose program has been traced, and is compiling in other threads."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.shared: sharing.SharedProgram | None = None
        self.saver: StackSaver | None = None
        self._failure: Exception | None = None
        with stopwatch() as self.times:
            try:
                if group.way is not Way.ALONE:
                    self.job = self._job()
                    with self._importable():
                        dispatch.prepare(self.job)
            except Exception as error:  # It is raised when the group's turn comes.
                self._failure = error

    def _importable(self) -> contextlib.AbstractContextManager[None]:
        return importable(*(file for work in self.group.places for file in work.cell.files))

    def _job(self) -> Job:
        if self.group.way is Way.LOCKSTEP:
            return sharing.stacked([cell.job(runs) for cell, runs in self.group.places])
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
        cells: All the cells of the study.
    """

    def __init__(
        self,
        keep: Callable[[PlannedCell, Arrays, Times], None],
        folder: Path | None,
        bar: Any,
        cells: Sequence[PlannedCell],
    ) -> None:
        self._keep, self._bar, self._cells = keep, bar, cells
        # A checkpoint cannot hold the runs of several processes.
        self._checkpoints = None if folder is None or distributed.count() > 1 else folder / store.CHECKPOINTS
        self._failures: list[tuple[PlannedCell, Exception]] = []

    def run(self, work: list[Work]) -> None:
        """If cells fail, the first one's error is raised once all the others have been stored."""
        self._passed = len(self._cells) - len(work)
        with on_single_devices():
            if program.is_accelerator(default_devices()[0]):
                groups = groups_on_accelerator(work, self._cells)
            else:
                groups = groups_of(work, in_lockstep=False)
            ahead = self._prepare(groups)
            while (present := ahead) is not None:
                # The compiler would take processor time from a cell that has a time limit.
                is_timed = "max_seconds" in present.group.work[0].cell.settings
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
            finished = self._in_lockstep(prepared) if group.way is Way.LOCKSTEP else {}
        except Exception as error:
            # The group is split to find the cell at fault. That would not help if its checkpoint has met a
            # full disk, and on several hosts it would put this process out of step with the others.
            cannot_save = isinstance(error, OSError) and prepared.saver is not None
            halves = [] if cannot_save or distributed.count() > 1 else group.halves()
            for work in [] if halves else group.work:
                self._fail(work, error)
        else:
            for work in group.work:
                self._finish(work, prepared, finished.get(work.cell.id), compiling)
            if prepared.saver is not None:
                prepared.saver.path.unlink(missing_ok=True)
            return
        for half in halves:
            self._run_group(_Prepared(half))

    def _finish(self, work: Work, prepared: _Prepared, made: _Made | None, compiling: Times) -> None:
        """Store a cell. `made` holds its results if it ran in a batch; otherwise it is run here."""
        try:
            arrays, times = made or self._by_itself(work, prepared)
        except Exception as error:
            self._fail(work, error)
            return
        self._keep(work.cell, arrays, times + compiling)
        self._passed += 1
        if (checkpoint := self._checkpoint([work])) is not None:
            checkpoint.unlink(missing_ok=True)

    def _fail(self, work: Work, error: Exception) -> None:
        # Other processes may not have met the fault, so going on would put them out of step.
        if distributed.count() > 1:
            error.add_note(f"jaxsos: this was in {work.cell}")
            raise error
        log.warning(f"{work.cell} failed, and the other cells go on: {describe(error)}")
        # Only the first error is raised. The others would keep their frames, and the data in them, alive.
        self._failures.append((work.cell, self._failures[0][1] if self._failures else error))
        self._passed += 1

    def _checkpoint(self, work: Sequence[Work], *more: str) -> Path | None:
        """Where the search of these cells is saved if it is long. One with a time limit is not saved."""
        if self._checkpoints is None or "max_seconds" in work[0].cell.settings:
            return None
        cells = [[cell.id, runs.start, evidence_to_store(cell)["evidence"]] for cell, runs in work]
        return self._checkpoints / f"{store.digest([cells, more])}-{jaxsos.__version__}.npz"

    def _by_itself(self, work: Work, prepared: _Prepared) -> _Made:
        cell = work.cell
        self._describe(f"cell {self._passed + 1}/{len(self._cells)}: {cell}")
        with (
            importable(*cell.files),
            contextlib.nullcontext() if prepared.shared is None else prepared.shared.in_use(),
            stopwatch(other_threads=prepared.group.way is Way.ALONE) as times,
            self._progress(work.evals) as progress,
        ):
            arrays = _arrays(cell, _search(work, self._checkpoint([work]), progress))
        return arrays, times

    def _in_lockstep(self, prepared: _Prepared) -> dict[str, _Made]:
        work, places, job = prepared.group.work, prepared.group.places, prepared.job
        first, last = self._passed + 1, self._passed + len(work)
        self._describe(f"cells {first} to {last} of {len(self._cells)}: {work[0].cell.method_label}")
        checkpoint = self._checkpoint(places, distributed.job_name(job), jax.__version__)
        if checkpoint is not None and _fits_at_once(job, len(places)):
            prepared.saver = StackSaver(checkpoint)
        with stopwatch(other_threads=False) as times, self._progress(sum(w.evals for w in work)) as progress:
            together = jax.device_get(dispatch.solve(job, None, progress, Watch(None, None), prepared.saver))
            arrays = {}
            for place, (cell, runs) in enumerate(places):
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


def _fits_at_once(job: Job, searches: int = 1) -> bool:
    """Whether there is room for the states of all runs, which a checkpoint needs."""
    needed = searches * (job.runs or 1) * memory.run_bytes(job.task, job.method)
    return needed <= min(memory.device_bytes(default_devices()[0]), memory.host_bytes()) / 2


class _IsLong(Exception):
    """Ends a search that has turned out to be worth a checkpoint."""


def _search(work: Work, checkpoint: Path | None, progress: Callable[[int, int], None]) -> Result:
    """A cell's runs, saved in `checkpoint` as they go if they take long.

    A checkpoint would slow a short cell. So a compiled search begins without one, and if its first moments
    show that it will be long, begins again with one. Python functions may be slow, and get one at once.
    """
    cell, runs = work
    arguments = dict(cell.arguments)
    arguments.update(runs=runs if runs.start else len(runs), key=cell.settings["seed"])
    search = functools.partial(jaxsos.minimize, cell.problem, method=cell.method, **arguments)
    if checkpoint is None:
        return search(progress=progress)
    if checkpoint.exists():
        try:
            return search(progress=progress, checkpoint=checkpoint)
        except ValueError as error:
            if str(checkpoint) not in str(error):  # Then it is not the file that was refused.
                raise
            log.warning(f"{cell} starts again, since its checkpoint cannot be used: {error}")
            checkpoint.unlink()
    if cell.kind is not None:
        with contextlib.suppress(_IsLong):
            return search(progress=_until_seen_to_be_long(work, progress))
    return search(progress=progress, checkpoint=checkpoint)


def _until_seen_to_be_long(work: Work, progress: Callable[[int, int], None]) -> Callable[[int, int], None]:
    first: list[tuple[float, int]] = []  # The clock starts at the first report, which follows any compiling.
    is_judged = False

    def watched(done: int, total: int) -> None:
        nonlocal is_judged
        progress(done, total)
        first[:] = first or [(time.perf_counter(), done)]
        seconds, evals = time.perf_counter() - first[0][0], done - first[0][1]
        if not is_judged and evals and seconds >= _SECONDS_TO_JUDGE:
            is_judged = True
            if seconds * (total - done) / evals > _LONG_SECONDS and _fits_at_once(work.cell.job(work.runs)):
                raise _IsLong

    return watched
