"""Time a search, and tell the time spent compiling from the rest."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import astuple, dataclass

from jaxsos._xla.compat import compile_events


@dataclass
class Times:
    """Seconds. `wall_seconds` and `cpu_seconds` include compilation."""

    wall_seconds: float = 0.0
    cpu_seconds: float = 0.0
    compile_seconds: float = 0.0

    def __add__(self, other: "Times") -> "Times":
        return Times(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __truediv__(self, parts: int) -> "Times":
        return Times(*(seconds / parts for seconds in astuple(self)))


@contextlib.contextmanager
def stopwatch(*, other_threads: bool = True) -> Iterator[Times]:
    """The times are filled in on leaving. Compiling is when JAX traces, lowers or compiles.

    Without `other_threads`, what they compile is taken to be for some later search, and is not counted.
    """
    times, spans, thread = Times(), [], threading.current_thread()

    def listen(stage: str, start: float, end: float) -> None:
        if other_threads or threading.current_thread() is thread:
            spans.append((start, end))

    wall, cpu = time.perf_counter(), time.process_time()
    try:
        with compile_events(listen):
            yield times
    finally:
        times.wall_seconds, times.cpu_seconds = time.perf_counter() - wall, time.process_time() - cpu
    times.compile_seconds = min(covered(spans), times.wall_seconds)


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of intervals, which nest and overlap."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
