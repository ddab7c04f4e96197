"""Warm searches on this checkout, beside release 0.2.0: python benchmarks/against_release.py

Each search is 4 runs of 200,000 evaluations at D=30, in float64. A time is the least processor time of five
calls. The command fails above a ratio of 1.1.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path

METHODS = ("sos", "adaptive_sos")
PROBLEMS = ("sphere", "rastrigin", "cec2017/f5", "cec2017/f15", "cec2017/f25")
MOST_SLOWDOWN = 1.1


def seconds() -> dict[str, float]:
    import jax

    import jaxsos

    jax.config.update("jax_enable_x64", True)
    took = {}
    for method in METHODS:
        for name in PROBLEMS:
            problem = jaxsos.functions.get(name, 30)
            search = partial(jaxsos.minimize, problem, key=0, method=method, runs=4, max_evals=200_000)
            laps = []
            for _ in range(6):
                began = time.process_time()
                search().fun.block_until_ready()
                laps.append(time.process_time() - began)
            took[f"`{method}` | {name}"] = min(laps[1:])
    return took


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
    sys.exit(max(ratios.values()) > MOST_SLOWDOWN)


if __name__ == "__main__":
    print(json.dumps(seconds())) if "--worker" in sys.argv else main()
