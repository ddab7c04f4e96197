"""Warm searches on this checkout, beside release 0.2.0: python benchmarks/against_release.py

Each search is 4 runs of 200,000 evaluations at D=30, in float64. The last row is a controller's loop instead:
200 solves of 300 evaluations at D=10 inside `scan`, each started from the one before. The two versions
take turns, since a shared machine's speed drifts, and a ratio is the median over 21 pairs of processor times.
The command fails above 1.1, or above 1.5 for the last row.
"""

import itertools
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxsos

METHODS = ("sos", "adaptive_sos")
PROBLEMS = ("sphere", "rastrigin", "cec2017/f5", "cec2017/f15", "cec2017/f25")
IN_SCAN = "`adaptive_sos` | warm-started in `scan`"
MOST_SLOWDOWN, MOST_IN_SCAN = 1.1, 1.5
PAIRS = 21


@jax.jit
def track(targets: jax.Array) -> jax.Array:
    def solve(last: jax.Array, target: jax.Array) -> tuple[jax.Array, None]:
        def cost(moves: jax.Array) -> jax.Array:
            return jnp.sum((jnp.cumsum(jnp.tanh(moves)) - target) ** 2 + 0.1 * moves**2)

        return jaxsos.minimize(cost, [(-2, 2)] * 10, x0=last, key=0, max_evals=300).x, None

    return jax.lax.scan(solve, jnp.zeros(10), targets)[0]


def searches() -> dict[str, Callable[[], Any]]:
    found = {
        f"`{method}` | {name}": partial(
            jaxsos.minimize, jaxsos.functions.get(name, 30), key=0, method=method, runs=4, max_evals=200_000
        )
        for method, name in itertools.product(METHODS, PROBLEMS)
    }
    return found | {IN_SCAN: partial(track, jnp.sin(jnp.arange(200) / 10))}


def serve() -> None:
    """For each name that is read, print the processor time of that search."""
    jax.config.update("jax_enable_x64", True)
    work = searches()
    for name in sys.stdin:
        began = time.process_time()
        jax.block_until_ready(work[name.strip()]())
        print(time.process_time() - began, flush=True)


def seconds(worker: Any, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    sys.path.insert(0, str(Path(__file__).with_name("study")))
    from releases import HERE, release_0_2, started

    print("| Method | Problem | Time / that of 0.2.0 |\n|---|---|--:|")
    command, ratios = (str(Path(__file__).resolve()), "--worker"), {}
    with release_0_2() as tree, started(tree, *command) as old, started(HERE, *command) as now:
        for name in searches():
            _compiling, *pairs = (seconds(now, name) / seconds(old, name) for _ in range(1 + PAIRS))
            ratios[name] = statistics.median(pairs)
            print(f"| {name} | {ratios[name]:.2f} |", flush=True)
    sys.exit(ratios.pop(IN_SCAN) > MOST_IN_SCAN or max(ratios.values()) > MOST_SLOWDOWN)


if __name__ == "__main__":
    serve() if "--worker" in sys.argv else main()
