"""How much memory a job needs, and how much there is."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

from jaxsos._core.method import Method
from jaxsos._engine.driver import HISTORY_LENGTH
from jaxsos._problem.task import Task
from jaxsos._xla.platform import default_devices

# A generation reads its state, writes the next and has temporaries.
_COPIES = 3


def run_bytes(task: Task, method: Method) -> int:
    """An estimate for one run in progress, without the objective's own arrays."""
    dim = len(task.lower)
    numbers = (method.rows_held(dim) + task.snapshots * method.size) * (dim + 2) + 2 * HISTORY_LENGTH
    return _COPIES * numbers * task.dtype.itemsize


def result_bytes(task: Task, method: Method, runs: int) -> int:
    """The results, and their copy while they are gathered."""
    points = 1 + (task.snapshots + task.keep_population) * method.size
    aux_bytes = (
        sum(leaf.size * leaf.dtype.itemsize for leaf in task.aux_shape.leaves) if task.aux_shape else 0
    )
    return 2 * runs * ((points * len(task.lower) + 3 * HISTORY_LENGTH + 8) * task.dtype.itemsize + aux_bytes)


@functools.cache
def host_bytes() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def device_bytes(device: Any) -> float:
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else host_bytes()


def require(what: str, needed: float, available: float, fix: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, of {available / 1e9:,.1f} GB; {fix}"
        )


def check_fits(task: Task, method: Method, runs: int | None) -> None:
    sizes = f"one run with pop_size={method.size} in {len(task.lower)} dimensions"
    require(
        sizes,
        run_bytes(task, method),
        device_bytes(default_devices()[0]),
        "lower pop_size or the dimension",
    )
    require(
        f"the results of {runs} runs",
        result_bytes(task, method, runs or 1),
        host_bytes(),
        "ask for fewer runs at a time",
    )
