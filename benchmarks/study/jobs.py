"""The jobs that `compare.py` times. Each prints its own times, which include compiling, as JSON."""

import hashlib
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsos

TIMES = np.linspace(0, 4, 40)


def timed(work: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    jax.block_until_ready(jnp.zeros(1))  # Starts the backend.
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(work())
    return result, {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def first(method: str, way: str, budget: str) -> dict[str, Any]:
    """So short a search is nearly all tracing and compiling."""

    def search(key: Any) -> jaxsos.Result:
        options = {"key": key, "runs": 30, "method": method, "max_evals": int(budget)}
        return jaxsos.minimize(lambda x: jnp.sum(x * x), [(-100, 100)] * 30, **options)

    return timed(lambda: (jax.jit(search) if way == "jit" else search)(0))[1]


def fit(curve: jax.Array, start: jax.Array) -> jaxsos.Result:
    """A height, a rate and an offset, by the default method."""

    def misfit(x: jax.Array) -> jax.Array:
        return jnp.sum((x[0] * jnp.exp(-x[1] * TIMES) + x[2] - curve) ** 2)

    return jaxsos.minimize(misfit, [(0, 5), (0, 5), (-1, 1)], x0=start, key=0, max_evals=1500)


def fits(way: str, count: str) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    curves, starts = rng.normal(0, 0.01, (int(count), len(TIMES))), np.zeros((int(count), 3))
    for curve, start in zip(curves, starts, strict=True):
        curve += rng.uniform(1, 3) * np.exp(-rng.uniform(0.2, 2) * TIMES)
        start[:2] = curve[0], 1
    mapped = jaxsos.sweep(fit) if way == "sweep" else jax.jit(jax.vmap(fit))
    result, times = timed(lambda: mapped(curves, starts))
    return times | {
        "output": hashlib.sha256(
            np.asarray(result.x).tobytes() + np.asarray(result.fun).tobytes()
        ).hexdigest(),
        "data_bytes": sum(array.nbytes for array in jax.tree.leaves((curves, starts, result))),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({"first": first, "fits": fits}[sys.argv[1]](*sys.argv[2:])))
