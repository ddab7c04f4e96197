"""All runs advanced together, a round at a time: for a time limit, a callback or a checkpoint."""

import contextlib
import math
import operator
import threading
import time
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

from jaxsos._engine import memory, noise
from jaxsos._engine.driver import HISTORY_LENGTH, Run
from jaxsos._engine.job import Job
from jaxsos._engine.result import Result, Status
from jaxsos._engine.watch import Watch, closing_evals, with_status
from jaxsos._parallel.chunks import ResultRows, RunningChunk, Worker, slice_seconds

# A callback waits no longer than this for the next hundredth of the budget.
_LONGEST_SILENCE = 1.0
# The workers wait for each other after every round, so a checkpoint alone lets a round take this long.
_LONGEST_ROUND = 10.0

# Calls a function with each worker, in threads if there are several.
InParallel = Callable[[Callable[[Worker], None]], None]


class RoundCheckpoint(Protocol):
    """What a compiled search needs of a checkpoint. `_checkpoint/saver.py` explains each method."""

    def compiled_runs(self, job: Job) -> tuple[Job, Run | None]: ...
    def keeping(self, current: Callable[[], Run | None]) -> contextlib.AbstractContextManager[None]: ...
    def seconds_to_next_save(self) -> float: ...
    def save_if_due(self) -> None: ...


class Rounds:
    def __init__(
        self, workers: list[Worker], in_parallel: InParallel, table: ResultRows, report: Callable[[int], None]
    ) -> None:
        self.workers, self.in_parallel, self.table, self.report = workers, in_parallel, table, report
        self.task, self.budget = workers[0].job.task, workers[0].budget
        self.chunks: dict[Worker, list[RunningChunk]] = {worker: [] for worker in workers}
        self._is_abandoned = threading.Event()

    def solve(self, watch: Watch, saver: RoundCheckpoint | None = None, saved: Run | None = None) -> None:
        """Fill the table. The runs go on from `saved`, if that is given."""
        watch.restart()
        # The checkpoint is last written before the runs are polished or cut short, so that they can go on.
        with contextlib.nullcontext() if saver is None else saver.keeping(self._runs):
            try:
                self._start(saved)
                status, least = self._search(watch, saver)
            except BaseException:
                self._is_abandoned.set()
                raise
        if status is None:
            self._each(lambda chunk: self.table.fill(chunk.runs, chunk.results()))
        else:
            self._stop(status, closing_evals(self.task, least))

    def _search(self, watch: Watch, saver: RoundCheckpoint | None) -> tuple[Status | None, int]:
        """Why `watch` ended the search, if it did, and the fewest evaluations that lie behind any run."""
        least = max(self._least(), self.workers[0].job.method.first_size)
        stride, shown, last_shown = 1, 0, time.perf_counter()
        while True:
            mark = self.budget if watch.callback is None else self._next_hundredth(least)
            began, before = time.perf_counter(), least
            least = self._advance(min(least + stride, mark))
            speed = (least - before) / (time.perf_counter() - began)
            if least >= mark or time.perf_counter() - last_shown > _LONGEST_SILENCE:
                shown, last_shown = shown + 1, time.perf_counter()
            status = watch.verdict(self.task, least, shown, self.result_so_far)
            if least >= self.budget or status is not None:
                return None if least >= self.budget else status, least
            seconds = slice_seconds(self.workers[0].program)
            if saver is not None:
                saver.save_if_due()
                if not watch:
                    seconds = max(min(saver.seconds_to_next_save(), _LONGEST_ROUND), seconds)
            stride = max(math.ceil(speed * min(seconds, watch.seconds_left(self.task, least))), 1)

    def result_so_far(self) -> Result:
        for chunk in self._all():
            self.table.fill(chunk.runs, chunk.results_so_far())
        return self.table.result_so_far()

    def _runs(self) -> Run | None:
        """All runs as NumPy arrays. None until all have started."""
        chunks = sorted(self._all(), key=lambda chunk: chunk.runs.start)
        if sum(len(chunk.runs) for chunk in chunks) < len(self.table.runs):
            return None
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *(chunk.saved() for chunk in chunks))

    def _start(self, saved: Run | None) -> None:
        runs, program = self.table.runs, self.workers[0].program
        # Every worker gets the same number of chunks, so that none waits for the others.
        per_worker = math.ceil(len(runs) / len(self.workers))
        size = math.ceil(per_worker / math.ceil(per_worker / program.capacity))
        stretches = [runs[first : first + size] for first in range(0, len(runs), size)]
        devices = len({worker.program.device for worker in self.workers})
        states = program.start.memory_analysis()
        memory.require(
            f"max_seconds, callback and checkpoint hold all {len(runs)} runs at once, which",
            0 if states is None else states.output_size_in_bytes * math.ceil(len(stretches) / devices),
            memory.device_bytes(program.device),
            "ask for fewer runs at a time",
        )

        def start(worker: Worker) -> None:
            for stretch in stretches[self.workers.index(worker) :: len(self.workers)]:
                if saved is None:
                    chunk = RunningChunk(worker, stretch)
                else:
                    chunk = RunningChunk(
                        worker, stretch, jax.tree.map(operator.itemgetter(self.table.rows(stretch)), saved)
                    )
                    self.report(int(chunk.behind.sum()))
                self.chunks[worker].append(chunk)

        self.in_parallel(start)

    def _next_hundredth(self, evals: int) -> int:
        passed = evals * HISTORY_LENGTH // self.budget
        return min(-(-(passed + 1) * self.budget // HISTORY_LENGTH), self.budget)

    def _advance(self, until: int) -> int:
        """The fewest evaluations that then lie behind any run."""

        def advance(chunk: RunningChunk) -> None:
            program = chunk.worker.program
            # A compiled call cannot be interrupted, so a long round is taken in slices.
            while (least := int(chunk.behind.min())) < until and not self._is_abandoned.is_set():
                stride = math.ceil(program.evals_per_second * slice_seconds(program) / len(chunk.runs))
                self.report(chunk.advance(min(least + stride, until)))

        self._each(advance)
        return self._least()

    def _least(self) -> int:
        return min(int(chunk.behind.min()) for chunk in self._all())

    def _stop(self, status: Status, closing: int) -> None:
        unfinished = np.zeros(len(self.table.runs), bool)

        def close(chunk: RunningChunk) -> None:
            unfinished[self.table.rows(chunk.runs)] = chunk.behind < self.budget
            if chunk.state.finalists is not None:
                finalists = noise.called_early(chunk.worker.fetched(chunk.state.finalists), closing)
                chunk.state = chunk.state._replace(finalists=chunk.worker.placed(finalists))
                chunk.advance(self.budget)
            self.table.fill(chunk.runs, chunk.results(polish_evals=closing))

        self._each(close)
        view = self.table.view()
        view.status[:] = with_status(view, status, unfinished).status

    def _all(self) -> list[RunningChunk]:
        return [chunk for chunks in self.chunks.values() for chunk in chunks]

    def _each(self, work: Callable[[RunningChunk], None]) -> None:
        def serve(worker: Worker) -> None:
            for chunk in self.chunks[worker]:
                work(chunk)

        self.in_parallel(serve)
