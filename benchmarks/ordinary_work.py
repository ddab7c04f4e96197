"""A search of an ordinary objective, beside the bare batched objective and beside JAXSOS_REWRITE=0.

    python benchmarks/ordinary_work.py [NAME ...] [--method METHOD] [--float32]

Each search is one run, so the times are those of one thread: the least processor time of five. The command
fails if the rewriting makes a search take over 1.25 times as long.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxsos

MOST_SLOWDOWN = 1.25
BATCH, ROUNDS = 50, 5
RNG = np.random.default_rng(0)


class Work(NamedTuple):
    fun: Callable[[Array], Array]
    dim: int
    evals: int  # Enough for about a tenth of a second.


def least_squares(rows: int, dim: int, evals: int) -> Work:
    matrix, data = RNG.normal(size=(rows, dim)), RNG.normal(size=rows)
    return Work(lambda x: jnp.sum((matrix @ x - data) ** 2), dim, evals)


def curve_fit() -> Work:
    t, data = np.linspace(0, 5, 200), RNG.normal(size=200)
    return Work(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3]) - data) ** 2), 4, 40_000
    )


def network() -> Work:
    inputs, targets = RNG.normal(size=(64, 4)), RNG.normal(size=64)

    def loss(w: Array) -> Array:
        hidden = jnp.tanh(inputs @ w[:64].reshape(4, 16) + w[64:80])
        return jnp.mean((hidden @ w[80:96] + w[96] - targets) ** 2)

    return Work(loss, 97, 20_000)


def ode(steps: int) -> Work:
    """Predators and prey, by the classical Runge–Kutta method, with the whole trajectory kept."""

    def misfit(p: Array) -> Array:
        def change(u: Array) -> Array:
            return 10 / steps * jnp.array([u[0] * (p[0] - p[1] * u[1]), u[1] * (p[2] * u[0] - p[3])])

        def advance(u: Array, _: None) -> tuple[Array, Array]:
            first = change(u)
            second = change(u + first / 2)
            third = change(u + second / 2)
            u = u + (first + 2 * second + 2 * third + change(u + third)) / 6
            return u, u

        return jnp.mean((lax.scan(advance, jnp.ones(2), length=steps)[1] - 1.5) ** 2)

    return Work(misfit, 4, max(4_000_000 // steps, 1000))


def linear_solve() -> Work:
    matrix, load = np.eye(12) * 12 + RNG.normal(size=(12, 12)), RNG.normal(size=12)
    return Work(lambda x: jnp.sum(jnp.linalg.solve(matrix + jnp.diag(x), load) ** 2), 12, 30_000)


def spectrum() -> Work:
    wanted = RNG.uniform(size=129)
    return Work(lambda x: jnp.sum((jnp.abs(jnp.fft.rfft(x, 256)) - wanted) ** 2), 32, 50_000)


def tour() -> Work:
    towns = RNG.uniform(size=(30, 2))

    def length(keys: Array) -> Array:
        route = jnp.asarray(towns)[jnp.argsort(keys)]
        return jnp.linalg.norm(route - jnp.roll(route, 1, 0), axis=1).sum()

    return Work(length, 30, 50_000)


def bin_loads() -> Work:
    def imbalance(x: Array) -> Array:
        return jnp.zeros(8).at[(4 * x).astype("int32")].add(np.linspace(1, 2, 40)).var()

    return Work(imbalance, 40, 100_000)


WORK = {
    "least squares, 200 × 10": partial(least_squares, 200, 10, 150_000),
    "least squares, 300 × 30": partial(least_squares, 300, 30, 80_000),
    "curve fit": curve_fit,
    "small network": network,
    "ODE, 100 steps": partial(ode, 100),
    "ODE, 4,000 steps": partial(ode, 4000),
    "linear solve": linear_solve,
    "FFT": spectrum,
    "sort": tour,
    "scatter": bin_loads,
}


def least_seconds(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """The calls take turns, so that a change in the machine's load touches them alike."""
    least = dict.fromkeys(calls, math.inf)
    for lap in range(ROUNDS + 1):
        for name, call in calls.items():
            began = time.process_time()
            jax.block_until_ready(call())
            least[name] = min(least[name], time.process_time() - began) if lap else math.inf
    return least


def measure(work: Work, method: str) -> dict[str, float]:
    def search(rewrite: str) -> Array:
        os.environ["JAXSOS_REWRITE"] = rewrite
        return jaxsos.minimize(
            work.fun, [(0.1, 1.9)] * work.dim, key=0, method=method, max_evals=work.evals
        ).fun

    @jax.jit
    def bare(points: Array) -> Array:
        """Each batch depends on the last, so that none can be left out."""

        def batch(_: int, points: Array) -> Array:
            return points + 1e-30 * jnp.tanh(jax.vmap(work.fun)(points))[:, None]

        return lax.fori_loop(0, work.evals // BATCH, batch, points)

    points = jnp.asarray(RNG.uniform(0.1, 1.9, (BATCH, work.dim)))
    return least_seconds(
        {"search": partial(search, "1"), "ordinary": partial(search, "0"), "bare": partial(bare, points)}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", default=[""], help="the start of an objective's name"
    )
    parser.add_argument("--method", default="sos")
    parser.add_argument("--float32", action="store_true")
    arguments, worst = parser.parse_args(), 0.0
    jax.config.update("jax_enable_x64", not arguments.float32)
    print(f"JAX {jax.__version__}, {arguments.method}\n")
    print("| Objective | Search / bare objective | Search / JAXSOS_REWRITE=0 |\n|---|--:|--:|")
    for name in (name for name in WORK if name.startswith(tuple(arguments.names))):
        took = measure(WORK[name](), arguments.method)
        slowdown = took["search"] / took["ordinary"]
        print(f"| {name} | {took['search'] / took['bare']:.2f} | {slowdown:.2f} |", flush=True)
        worst = max(worst, slowdown)
    sys.exit(worst > MOST_SLOWDOWN)


if __name__ == "__main__":
    main()
