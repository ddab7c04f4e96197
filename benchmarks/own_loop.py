"""The time of one generation of `ask` and `tell` inside a `scan`, beside evosax's.

    python benchmarks/own_loop.py [--repeats N] [--cpu-time]

Both get the same population, optimizer and sphere, in float32. Compilation is left out, and each figure is
the least of the repeats. It needs evosax.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import SNES, Open_ES
from jax import Array

import jaxsos

GENERATIONS = {100: 2000, 10_000: 40}


def sphere(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2, axis=-1)


def with_jaxsos(name: str, dim: int) -> tuple[Callable[[], Any], int]:
    """A function that runs the loop, and the size of the population."""

    def generation(state: jaxsos.State, _: None) -> tuple[jaxsos.State, None]:
        x, state = jaxsos.ask(state)
        return jaxsos.tell(state, sphere(x)), None

    first = jaxsos.init(None, jaxsos.Bounds(jnp.full(dim, -5.0), 5.0), key=0, method=name, max_evals=10**8)
    loop = jax.jit(lambda state: jax.lax.scan(generation, state, length=GENERATIONS[dim])[0])
    return lambda: loop(first), len(jaxsos.ask(first)[0])


def with_evosax(name: str, dim: int, size: int) -> Callable[[], Any]:
    mean = jnp.zeros(dim)
    strategy = SNES(size, mean) if name == "snes" else Open_ES(size, mean, optimizer=optax.adam(0.01))
    params = strategy.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        for_ask, for_tell = jax.random.split(key)
        x, state = strategy.ask(for_ask, state, params)
        return strategy.tell(for_tell, x, sphere(x), state, params)[0], None

    first, keys = (
        strategy.init(jax.random.key(0), mean, params),
        jax.random.split(jax.random.key(1), GENERATIONS[dim]),
    )
    loop = jax.jit(lambda state, keys: jax.lax.scan(generation, state, keys)[0])
    return lambda: loop(first, keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    flags = parser.parse_args()
    clock = time.process_time if flags.cpu_time else time.perf_counter
    print(f"{'':8} {'D':>6} {'rows':>5} {'jaxsos µs':>10} {'evosax µs':>10} {'÷ evosax':>9}")
    for name in ("snes", "open_es"):
        for dim, generations in GENERATIONS.items():
            ours, size = with_jaxsos(name, dim)
            loops, least = (ours, with_evosax(name, dim, size)), [float("inf")] * 2
            jax.block_until_ready([loop() for loop in loops])
            for _ in range(flags.repeats):
                for k, loop in enumerate(loops):
                    began = clock()
                    jax.block_until_ready(loop())
                    least[k] = min(least[k], 1e6 * (clock() - began) / generations)
            print(
                f"{name:8} {dim:>6} {size:>5} {least[0]:>10.1f} {least[1]:>10.1f} {least[0] / least[1]:>9.2f}"
            )


if __name__ == "__main__":
    main()
