"""What `checkpoint=` adds to a search of about ten seconds.

    python benchmarks/checkpoint_overhead.py [--seconds S] [--repeats N] [--folder DIR] [--cpu-time]

Compilation is left out, and each time is the least of the repeats. The disk is that of the folder.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsos

BOX = [(-5.0, 6.0)] * 10


def rastrigin(x: Any) -> Any:
    return (x * x - 10 * x.__array_namespace__().cos(2 * np.pi * x)).sum()


def taking(seconds: float) -> jaxsos.host:
    """A simulation that keeps the processor busy for so long at each point."""

    def simulate(x: np.ndarray) -> float:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return rastrigin(x)

    return jaxsos.host(simulate)


# Name: the arguments, and a budget that is long enough to measure the speed on.
SEARCHES: dict[str, tuple[dict[str, Any], int]] = {
    "compiled, 30 runs": ({"fun": rastrigin, "runs": 30}, 50_000),
    "compiled, 1,000 runs": ({"fun": rastrigin, "runs": 1000}, 8000),
    "host, 10 µs a point": ({"fun": taking(0)}, 10_000),
    "host, 1 ms a point": ({"fun": taking(1e-3)}, 500),
    "host, 10 ms a point": ({"fun": taking(1e-2)}, 50),
}


def seconds_of(clock: Callable[[], float], **arguments: Any) -> float:
    began = clock()
    jax.block_until_ready(jaxsos.minimize(bounds=BOX, key=0, **arguments))
    return clock() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="default: the system's temporary folder")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    flags = parser.parse_args()
    clock = time.process_time if flags.cpu_time else time.perf_counter
    print(f"{'':22} {'without, s':>10} {'with, s':>8} {'added':>7}")
    with tempfile.TemporaryDirectory(dir=flags.folder) as folder:
        path = Path(folder, "search.npz")
        for name, (arguments, trial) in SEARCHES.items():
            seconds_of(clock, **arguments, max_evals=trial, checkpoint=path)
            budget = round(trial * flags.seconds / seconds_of(clock, **arguments, max_evals=trial))
            plain = saved = np.inf
            for _ in range(flags.repeats):
                path.unlink()
                plain = min(plain, seconds_of(clock, **arguments, max_evals=budget))
                saved = min(saved, seconds_of(clock, **arguments, max_evals=budget, checkpoint=path))
            path.unlink()
            print(f"{name:22} {plain:>10.2f} {saved:>8.2f} {saved / plain - 1:>7.1%}", flush=True)


if __name__ == "__main__":
    main()
