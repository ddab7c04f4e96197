"""`minimize` for host functions, as a Python loop, so that their exceptions reach the caller as they are."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxsos._engine.job import Job
from jaxsos._engine.result import Status
from jaxsos._engine.watch import Watch, attach_partial_result
from jaxsos._host.answers import Answers
from jaxsos._host.evaluator import Evaluator
from jaxsos._host.search import HostSearch
from jaxsos._problem.outputs import Outputs
from jaxsos._util.progress import reporting


class HostCheckpoint(Protocol):
    """What this loop needs of a checkpoint. `_checkpoint/saver.py` explains each method."""

    def host_search(self, job: Job) -> HostSearch: ...
    def keeping(self, current: Callable[[], HostSearch]) -> contextlib.AbstractContextManager[None]: ...
    def save_if_due(self) -> None: ...
    def note_batch(self, before: HostSearch, answers: Answers, seconds: float) -> None: ...


def solve_on_host(job: Job, progress: Any, watch: Watch, saver: HostCheckpoint | None = None) -> HostSearch:
    """The search at its end."""
    loop = _Loop(HostSearch.begin(job) if saver is None else saver.host_search(job), watch, saver)
    with reporting(progress, (job.runs or 1) * int(job.task.max_evals)) as report:
        try:
            with contextlib.nullcontext() if saver is None else saver.keeping(lambda: loop.resumable):
                return loop.run(report)
        except BaseException as caught:
            # Python turns a StopIteration that crosses a generator into a RuntimeError.
            stopped = isinstance(caught.__cause__, StopIteration) and "generator raised" in str(caught)
            error: Any = caught.__cause__ if stopped else caught
            attach_partial_result(error, loop.so_far().result())
            if not stopped:
                raise
    raise error


class _Loop:
    def __init__(self, search: HostSearch, watch: Watch, saver: HostCheckpoint | None) -> None:
        self._watch, self._saver, self._functions = watch, saver, Evaluator(search.job.task, watch)
        # One tuple, so that Ctrl-C at any moment leaves a search and the values that belong to it.
        self._known: tuple[HostSearch, list[Outputs]] = (search, [])
        # A checkpoint holds the search as it was before a time limit or callback ended it, so it can go on.
        self.resumable = search

    def so_far(self) -> HostSearch:
        search, found = self._known
        return search.partly_told(self._functions.answers(found))

    def run(self, report: Callable[[int], None]) -> HostSearch:
        search, watch, saver, functions = self._known[0], self._watch, self._saver, self._functions
        # With a time limit, a batch is cut short so that a slow function does not run far past it. That is
        # not done if a pool or a vectorized function has computed the rest already, or if some runs would
        # get fewer evaluations than others. Re-evaluation and a checkpoint need whole batches too.
        cuts_batches = watch.max_seconds < np.inf and functions.are_serial and not search.job.runs
        cuts_batches &= search.task.final_evals is None and saver is None
        report(sum(run.progress.nfev for run in search.runs))
        if saver is not None:
            saver.save_if_due()
        watch.restart(search.generations)
        while not search.done:
            found, asked = self._known[1], time.perf_counter()
            for each in functions.at(search):
                found.append(each)
                if cuts_batches and len(found) < search.runs[0].progress.live and watch.time_is_up():
                    report(len(found))
                    return self.so_far().stopped(Status.TIME_UP)
            report(len(found))
            answered = time.perf_counter()
            before, answers = search, functions.answers(found)
            search = before.told(answers)
            self._known = (search, [])
            if saver is not None and (self.resumable.is_stopped or not search.is_stopped):
                self.resumable = search
                saver.note_batch(before, answers, answered - asked)
            if watch:
                search = search.watched(watch, answered)
                self._known = (search, [])
        return search
