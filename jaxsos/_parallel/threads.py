"""A Python thread for each core or device. Compiled code runs without the interpreter's lock."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from jaxsos._xla.compat import enable_x64, x64_is_on

W = TypeVar("W")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_caller_settings(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A scoped `enable_x64` holds only in the thread that set it."""
    x64 = x64_is_on()

    def wrapped(argument: Any) -> Any:
        with enable_x64(x64):
            return function(argument)

    return wrapped


@contextlib.contextmanager
def threads(
    workers: Sequence[W], stopped: threading.Event
) -> Iterator[Callable[[Callable[[W], None]], None]]:
    """A function that does some work with each of `workers` at once.

    On leaving, `stopped` is set to tell the threads so, and they are waited for. One worker needs none.
    """
    if len(workers) == 1:
        yield lambda work: work(workers[0])
        return

    def in_parallel(work: Callable[[W], None]) -> None:
        futures = [pool.submit(with_caller_settings(work), worker) for worker in workers]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            yield in_parallel
        finally:
            stopped.set()
