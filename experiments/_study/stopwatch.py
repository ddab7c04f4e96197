"""Time a search, and tell the time spent compiling from the rest."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

from jaxsos._xla.compat import compile_events


@dataclass
class Times:
    """Seconds. `wall_seconds` and `cpu_seconds` include compilation."""

    wall_seconds: float = 0.0
    cpu_seconds: float = 0.0
    compile_seconds: float = 0.0


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """The times are filled in on leaving. Compiling is when any thread traces, lowers or compiles."""
    times, spans = Times(), []
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        with compile_events(lambda stage, start, end: spans.append((start, end))):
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
