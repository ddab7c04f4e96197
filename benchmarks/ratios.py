"""The time ratios that matter most, in a few minutes. `speed.py ratios` prints them."""

import contextlib
import itertools
import math
import statistics
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

from race import Worker

RUNS, DIM, EVALS = 30, 30, 100_000
DIMS = (30, 50, 100, 200, 400, 1000)

Ratio = tuple[str, float]


def in_turn(measures: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Hashable, float]:
    """The median of each measure, after a round that warms it up."""
    laps = [{name: measure() for name, measure in measures.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(lap[name] for lap in laps[1:]) for name in measures}


def first_call(contender: str) -> float:
    """In a new process, so that it traces and compiles."""
    with contextlib.closing(Worker(contender, "sphere", DIM, RUNS)) as worker:
        return worker.nanoseconds(RUNS, 250)


def beside_peers() -> Iterator[Ratio]:
    """On Sphere, each contender in a process of its own."""
    first = in_turn({name: partial(first_call, name) for name in ("jaxsos-batched", "jaxsos-default")}, 3)
    workers = {}
    for name in ("jaxsos-batched", "jaxsos-default", "c", "evosax-PSO-split"):
        workers[name] = Worker(name, "sphere", DIM, RUNS)
        workers[name].nanoseconds(RUNS, 250)
    took = in_turn({name: partial(worker.nanoseconds, RUNS, EVALS) for name, worker in workers.items()}, 5)
    yield "`sos` / one-thread C", took["jaxsos-batched"] / took["c"]
    yield "`sos` / evosax's PSO split over the cores", took["jaxsos-batched"] / took["evosax-PSO-split"]
    yield "the default / `sos`", took["jaxsos-default"] / took["jaxsos-batched"]
    yield "the default / `sos`, first call", first["jaxsos-default"] / first["jaxsos-batched"]

    def against_c(pair: Mapping[str, Worker], runs: int, evals: int, rounds: int) -> float:
        names = ("jaxsos-batched", "c")
        took = in_turn({name: partial(pair[name].nanoseconds, runs, evals) for name in names}, rounds)
        return took["jaxsos-batched"] / took["c"]

    yield "`sos` / C, one run", against_c(workers, 1, EVALS, 21)
    yield "`sos` / C, one run of 3,000,000 evaluations", against_c(workers, 1, RUNS * EVALS, 3)
    wide = {name: Worker(name, "sphere", 1000, RUNS) for name in ("jaxsos-batched", "c")}
    yield "`sos` / C, D=1000", against_c(wide, RUNS, EVALS // 10, 3)
    for worker in (*workers.values(), *wide.values()):
        worker.close()


def by_itself() -> Iterator[Ratio]:
    """On a Rastrigin-like objective, with 60,000 evaluations a run."""
    import jax
    import jax.numpy as jnp

    import jaxsos

    jax.config.update("jax_enable_x64", True)

    def ripples(x: jax.Array, centre: float) -> jax.Array:
        return jnp.sum((x - centre) ** 2 - jnp.cos(6 * (x - centre)))

    def search(method: str, dim: int, runs: int | None, key: Any) -> jax.Array:
        box = [(-5, 5)] * dim
        return jaxsos.minimize(
            ripples, box, args=(1.0,), key=key, runs=runs, method=method, max_evals=60_000
        ).fun

    def seconds(function: Callable[[Any], Any], argument: Any) -> float:
        began = time.perf_counter()
        jax.block_until_ready(function(argument))
        return time.perf_counter() - began

    for method, label in (("sos", "`sos`"), ("adaptive_sos", "the default")):
        many, one = partial(search, method, DIM, RUNS), partial(search, method, DIM, None)
        measures = {
            "plain": partial(seconds, many, 0),
            "jit": partial(seconds, jax.jit(many), 0),
            "jit(vmap)": partial(seconds, jax.jit(jax.vmap(one)), jnp.arange(RUNS)),
        }
        took = in_turn(measures, 3)
        for name in ("jit", "jit(vmap)"):
            yield f"{label} under `{name}` / plain", took[name] / took["plain"]
    took = in_turn({dim: partial(seconds, partial(search, "adaptive_sos", dim, 4), 0) for dim in DIMS}, 2)
    for low, high in itertools.pairwise(DIMS):
        yield (
            f"the default, per doubling from D={low} to {high}",
            (took[high] / took[low]) ** (1 / math.log2(high / low)),
        )
