"""Warm searches on this checkout, beside release 0.2.0: python benchmarks/against_release.py

Each search is 4 runs of 200,000 evaluations at D=30, in float64. The last row is a controller's loop instead:
200 solves of 300 evaluations at D=10 inside `scan`, each started from the one before. A time is the least
processor time of five calls. The command fails above a ratio of 1.1, or of 1.5 for the last row.
"""

import itertools
import json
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


def least_seconds(work: Callable[[], Any]) -> float:
    laps = []
    for _ in range(6):
        began = time.process_time()
        jax.block_until_ready(work())
        laps.append(time.process_time() - began)
    return min(laps[1:])


@jax.jit
def track(targets: jax.Array) -> jax.Array:
    def solve(last: jax.Array, target: jax.Array) -> tuple[jax.Array, None]:
        def cost(moves: jax.Array) -> jax.Array:
            return jnp.sum((jnp.cumsum(jnp.tanh(moves)) - target) ** 2 + 0.1 * moves**2)

        return jaxsos.minimize(cost, [(-2, 2)] * 10, x0=last, key=0, max_evals=300).x, None

    return jax.lax.scan(solve, jnp.zeros(10), targets)[0]


def seconds() -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    took = {}
    for method, name in itertools.product(METHODS, PROBLEMS):
        problem = jaxsos.functions.get(name, 30)
        search = partial(jaxsos.minimize, problem, key=0, method=method, runs=4, max_evals=200_000)
        took[f"`{method}` | {name}"] = least_seconds(search)
    return took | {IN_SCAN: least_seconds(partial(track, jnp.sin(jnp.arange(200) / 10)))}


def main() -> None:
    sys.path.insert(0, str(Path(__file__).with_name("study")))
    from releases import HERE, measure, release_0_2

    with release_0_2() as old:
        laps = [
            json.loads(measure(tree, str(Path(__file__).resolve()), "--worker").output)
            for tree in (old, HERE)
        ]
    ratios = {name: laps[1][name] / laps[0][name] for name in laps[0]}
    print("| Method | Problem | Time / that of 0.2.0 |\n|---|---|--:|")
    print(*(f"| {name} | {ratio:.2f} |" for name, ratio in ratios.items()), sep="\n")
    sys.exit(ratios.pop(IN_SCAN) > MOST_IN_SCAN or max(ratios.values()) > MOST_SLOWDOWN)


if __name__ == "__main__":
    print(json.dumps(seconds())) if "--worker" in sys.argv else main()
