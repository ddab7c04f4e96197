"""The time that 30 seeds take to reach an error, with jaxsos, evosax, pycma and SciPy.

    pip install evosax cma && python benchmarks/time_to_error.py [PICTURE]

Each library runs its usual method with its defaults, in float64: our default, CMA-ES in evosax and pycma, and
SciPy's differential evolution. A time is the wall-clock time for all seeds, compiling included. pycma and
SciPy get a vectorised NumPy objective, and take the seeds in turn on one core. It takes about 3 minutes.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES
from matplotlib.figure import Figure

import jaxsos

SEEDS, DIM, EDGE, FLOOR = 30, 10, 5.0, 1e-8
BUDGETS = (300, 1000, 2000, 3000, 5000, 7000, 10_000, 20_000, 40_000)
RNG = np.random.default_rng(0)
CENTRE, ROTATION = RNG.uniform(-3, 3, DIM), np.linalg.qr(RNG.normal(size=(DIM, DIM)))[0]

# An objective takes points on its last axis, and NumPy or jax.numpy.
Objective = Callable[[Any, Any], Any]
# For each budget: the seconds that all seeds took, and their median error.
Curve = list[tuple[float, float]]


def rosenbrock(x: Any, xp: Any) -> Any:
    z = (x - CENTRE) @ ROTATION + 1
    return xp.sum(100 * (z[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2, axis=-1)


def rastrigin(x: Any, xp: Any) -> Any:
    z = (x - CENTRE) @ ROTATION
    return xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z), axis=-1)


def with_jaxsos(objective: Objective) -> Curve:
    """It plans by its budget, so each budget is a search of its own. Each is charged the time to compile."""

    def search(budget: int) -> tuple[float, float]:
        began, box = time.perf_counter(), [(-EDGE, EDGE)] * DIM
        result = jaxsos.minimize(lambda x: objective(x, jnp), box, key=0, runs=SEEDS, max_evals=budget)
        error = float(np.median(result.fun))
        return time.perf_counter() - began, error

    # A small budget may set other sizes, and so compile again. The first call is the one that costs most.
    jax.clear_caches()
    compiling = search(BUDGETS[-1])[0] - search(BUDGETS[-1])[0]
    return [(compiling + seconds, error) for seconds, error in ((search(b), search(b))[1] for b in BUDGETS)]


def with_evosax(objective: Objective) -> Curve:
    jax.clear_caches()
    began, size = time.perf_counter(), 4 + int(3 * np.log(DIM))
    method = CMA_ES(population_size=size, solution=jnp.zeros(DIM))
    options = method.default_params.replace(std_init=0.6 * EDGE)

    def start(key: jax.Array) -> Any:
        return method.init(key, jax.random.uniform(key, (DIM,), minval=-EDGE, maxval=EDGE), options)

    def advance(key: jax.Array, state: Any, first: int, last: int) -> Any:
        def generation(number: int, state: Any) -> Any:
            asking, telling = jax.random.split(jax.random.fold_in(key, number))
            x, state = method.ask(asking, state, options)
            return method.tell(telling, x, objective(x, jnp), state, options)[0]

        return jax.lax.fori_loop(first, last, generation, state)

    keys, advance_all = (
        jax.random.split(jax.random.key(0), SEEDS),
        jax.jit(jax.vmap(advance, (0, 0, None, None))),
    )
    # Its first state has weak types, which would compile the loop twice.
    states, spent, curve = (
        jax.jit(lambda k: jax.tree.map(lambda a: a.astype(a.dtype), jax.vmap(start)(k)))(keys),
        0,
        [],
    )
    for budget in BUDGETS:
        states, spent = advance_all(keys, states, spent // size, budget // size), budget
        error = float(np.median(states.best_fitness))
        curve.append((time.perf_counter() - began, error))
    return curve


def seed_by_seed(search: Callable[[Callable[[Any], Any], int], None], objective: Objective) -> Curve:
    """`search(function, seed)` gives the function its points, one a row. A run may end early."""
    seconds, errors = np.zeros((2, SEEDS, len(BUDGETS)))
    for seed in range(SEEDS):
        began, spent, best = time.perf_counter(), 0, np.inf

        def logged(x: np.ndarray, seed: int = seed, began: float = began) -> np.ndarray:
            nonlocal spent, best
            values = objective(x, np)
            ahead = np.array(BUDGETS) > spent
            spent, best = spent + len(x), min(best, values.min())
            seconds[seed, ahead], errors[seed, ahead] = time.perf_counter() - began, best
            return values

        search(logged, seed)
    return list(zip(seconds.sum(0), np.median(errors, 0), strict=True))


def pycma(function: Callable[[Any], Any], seed: int) -> None:
    """With restarts, which it leaves to the user to ask for."""
    options = {"seed": seed + 1, "verbose": -9, "maxfevals": BUDGETS[-1], "ftarget": FLOOR}
    rng = np.random.default_rng(seed)
    cma.fmin2(
        None,
        lambda: rng.uniform(-EDGE, EDGE, DIM),
        0.6 * EDGE,
        options,
        restarts=9,
        parallel_objective=lambda points: function(np.array(points)).tolist(),
        eval_initial_x=False,
    )


def scipy_de(function: Callable[[Any], Any], seed: int) -> None:
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "rng": seed}
    box, generations = [(-EDGE, EDGE)] * DIM, BUDGETS[-1] // (15 * DIM)
    scipy.optimize.differential_evolution(lambda x: function(x.T), box, maxiter=generations, **options)


CONTENDERS = {
    "jaxsos, the default": (with_jaxsos, "#0072B2"),
    "evosax, CMA-ES": (with_evosax, "#E69F00"),
    "pycma, with restarts": (lambda objective: seed_by_seed(pycma, objective), "#009E73"),
    "SciPy, differential evolution": (lambda objective: seed_by_seed(scipy_de, objective), "#CC79A7"),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, objective in zip(figure.subplots(1, 2), (rosenbrock, rastrigin), strict=True):
        for name, (run, colour) in CONTENDERS.items():
            seconds, errors = np.transpose(run(objective))
            print(
                objective.__name__,
                name,
                *(f"{s:.1f} s: {e:.2g}," for s, e in zip(seconds, errors, strict=True)),
            )
            axes.loglog(seconds, np.maximum(errors, FLOOR), "o-", color=colour, label=name, markersize=3.5)
        title = f"{objective.__name__.capitalize()}, {DIM} variables, shifted and rotated"
        axes.set(title=title, xlabel=f"Seconds for {SEEDS} seeds, compiling included", ylabel="Median error")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "time-to-error.png", dpi=130)


if __name__ == "__main__":
    main()
