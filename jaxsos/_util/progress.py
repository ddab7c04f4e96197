"""Progress of a job, counted in evaluations."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def reporting(progress: Any, total: int, unit: str = " evals") -> Iterator[Callable[[int], None]]:
    """A thread-safe function that adds work done to `progress`: a flag, or a function of (done, total)."""
    if not (callable(progress) or progress is None or isinstance(progress, bool)):
        raise TypeError(f"progress={progress!r} is not understood; pass True, or a function of (done, total)")
    lock = threading.Lock()
    done = 0
    with contextlib.ExitStack() as stack:
        if progress is True:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=total, unit=unit, unit_scale=True, leave=False))

        def add(evals: int) -> None:
            nonlocal done
            with lock:
                done += evals
                if progress is True:
                    bar.update(evals)
                elif progress and evals:
                    progress(done, total)

        yield add
