"""What ends a search from Python: a time limit, or a callback."""

import dataclasses
import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxsos._engine.result import Result, Status
from jaxsos._problem.task import Task
from jaxsos._util.checks import check_range, is_traced

# A search that is ended early still gives a tenth of its evaluations to re-evaluation or polish: a ninth of
# those that it has made, but no fewer than this.
_FEWEST_CLOSING_EVALS = 64


class Watch:
    """The clock and the callback of one search. Time spent compiling does not count."""

    def __init__(
        self, max_seconds: Any = None, callback: Any = None, max_generations: float = math.inf
    ) -> None:
        if is_traced(max_seconds):
            raise TypeError("max_seconds cannot be traced; pass a Python number, outside jit and vmap")
        if max_seconds is not None:
            if np.ndim(max_seconds) != 0:
                raise ValueError(f"max_seconds must be one number, not shape {np.shape(max_seconds)}")
            if max_seconds != math.inf:
                check_range("max_seconds", max_seconds, 0)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback={callback!r} cannot be called; pass a function of the result so far")
        self.max_seconds = math.inf if max_seconds is None else float(max_seconds)
        self.callback: Callable[[Result], Any] | None = callback
        self.max_generations = max_generations
        self.restart()

    def __bool__(self) -> bool:
        return self.callback is not None or min(self.max_seconds, self.max_generations) < math.inf

    def restart(self, step: int = 0) -> None:
        self._began, self._shown = time.perf_counter(), step
        self._met: set[Hashable] = set()

    def excuse_first(self, work: Hashable, began: float) -> None:
        """Take the time since `began` off the clock if this is the first `work`, which may have compiled."""
        if work not in self._met:
            self._met.add(work)
            self._began += time.perf_counter() - began

    def time_is_up(self) -> bool:
        return time.perf_counter() - self._began >= self.max_seconds

    def seconds_left(self, task: Task, nfev: int) -> float:
        """For searching: the time that re-evaluation or polish will take is set aside."""
        fraction = nfev / (nfev + closing_evals(task, nfev)) if nfev else 1
        return self.max_seconds * fraction - (time.perf_counter() - self._began)

    def verdict(self, task: Task, nfev: int, step: int, so_far: Callable[[], Result]) -> Status | None:
        """Why the search must end now, if it must. The callback sees each `step` once."""
        if self.callback is not None and step > self._shown:
            self._shown = step
            if _says_stop(self.callback, so_far()):
                return Status.STOPPED
        if step >= self.max_generations:
            return Status.BUDGET_SPENT
        return Status.TIME_UP if self.seconds_left(task, nfev) <= 0 else None


def _says_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    if getattr(answer, "size", 1) != 1:
        raise ValueError(
            f"the callback returned {answer.size} values; return one True or False, as from .all() or .any()"
        )
    return bool(answer)


def closing_evals(task: Task, nfev: int) -> int:
    """What a run that is ended after `nfev` evaluations may spend on re-evaluation or polish."""
    return min(int(task.max_evals) - int(task.search_evals), max(nfev // 9, _FEWEST_CLOSING_EVALS))


def with_status(result: Result, status: int, where: Any = True) -> Result:
    """A result of NumPy arrays, with `status` for the runs that were ended. Other outcomes still show."""
    ended = (result.status == Status.RUNNING) | ((result.status == Status.BUDGET_SPENT) & where)
    codes: Any = np.where(ended, status, result.status).astype("int32")
    return dataclasses.replace(result, status=codes)


def attach_partial_result(error: BaseException, result: Result) -> None:
    vars(error)["partial_result"] = result
    error.add_note("jaxsos: the best point so far is in this exception's partial_result")
