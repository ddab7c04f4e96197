"""memetic_sos beside SciPy's basinhopping and dual_annealing, with the same box and the same gradients.

    python benchmarks/memetic/scipy_race.py [--runs 30] [--evals 100000] [--scipy-runs 30] [13 19 26 fm_sound]

A number stands for a Lennard-Jones cluster of that many atoms. A run stops when it reaches the best known
value. The cost of a success is the total over all runs, divided by the number that succeeded. Seconds are
processor time, summed over threads, without compilation.
"""

import argparse
import contextlib
import os
import time
from collections.abc import Callable

# Idle threads of the linear algebra, and JAX's hand-over of each call to a thread, would count against SciPy.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "false"

import jax
import numpy as np
import scipy.optimize

import jaxsos
from jaxsos import functions

jax.config.update("jax_enable_x64", True)

# Each run's evaluations and success, and the seconds of all runs.
Outcome = tuple[np.ndarray, np.ndarray, float]


class RunOver(Exception):
    pass


class Counted:
    """The objective for SciPy. A value with its gradient is one evaluation, as it is for memetic_sos."""

    def __init__(self, both: Callable, target: float, budget: int) -> None:
        self.both, self.target, self.budget = both, target, budget
        self.evaluations, self.reached, self.x = 0, False, np.empty(0)

    def value(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self.x):
            self.x, self.last = x.copy(), np.asarray(self.both(x))
            self.evaluations, self.reached = self.evaluations + 1, self.last[0] <= self.target
            if self.reached or self.evaluations >= self.budget:
                raise RunOver
        return self.last[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.value(x)
        return self.last[1:].copy()


def basinhopping(counted: Counted, box: scipy.optimize.Bounds, rng: np.random.Generator) -> None:
    local = {"method": "L-BFGS-B", "jac": counted.gradient, "bounds": box}
    start = rng.uniform(box.lb, box.ub)
    scipy.optimize.basinhopping(counted.value, start, niter=10**9, minimizer_kwargs=local, rng=rng)


def dual_annealing(counted: Counted, box: scipy.optimize.Bounds, rng: np.random.Generator) -> None:
    local = {"method": "L-BFGS-B", "jac": counted.gradient, "bounds": box}
    scipy.optimize.dual_annealing(counted.value, box, maxiter=10**9, minimizer_kwargs=local, rng=rng)


def with_scipy(search: Callable, problem: jaxsos.Problem, runs: int, budget: int) -> Outcome:
    box = scipy.optimize.Bounds(problem.bounds.lower, problem.bounds.upper)
    both = jax.jit(lambda x: jax.numpy.append(*jax.value_and_grad(problem.fun)(x))).lower(box.lb).compile()
    counters = [Counted(both, problem.f_opt + problem.tolerance, budget) for _ in range(runs)]
    began = time.process_time()
    for seed, counted in enumerate(counters):
        with contextlib.suppress(RunOver):
            search(counted, box, np.random.default_rng(seed))
    evaluations, reached = np.transpose([(counted.evaluations, counted.reached) for counted in counters])
    return evaluations, reached, time.process_time() - began


def with_memetic_sos(problem: jaxsos.Problem, runs: int, budget: int) -> Outcome:
    settings = {"key": 0, "method": "memetic_sos", "runs": runs, "max_evals": budget}
    jax.block_until_ready(jaxsos.minimize(problem, target=1e300, **settings))  # Compiles, and stops at once.
    began = time.process_time()
    result = jax.device_get(jaxsos.minimize(problem, target=problem.f_opt + problem.tolerance, **settings))
    return result.nfev, result.success, time.process_time() - began


def report(name: str, method: str, outcome: Outcome) -> None:
    evaluations, reached, seconds = outcome
    solved = int(reached.sum())
    # With no success, the total is a lower limit of the cost.
    sign, count = ("", solved) if solved else ("> ", 1)
    costs = f"{sign}{evaluations.sum() / count:,.0f} | {sign}{seconds / count:.3g}"
    print(f"| {name} | {method} | {solved} of {len(reached)} | {costs} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["13", "19", "26", "fm_sound"])
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--scipy-runs", type=int, help="fewer runs for SciPy, or 0 for none")
    parser.add_argument("--evals", type=int, default=100_000)
    options = parser.parse_args()
    scipy_runs = options.runs if options.scipy_runs is None else options.scipy_runs
    print("| Problem | Method | Runs solved | Evaluations a success | Seconds a success |")
    print("|---|---|--:|--:|--:|")
    for name in options.problems:
        problem = functions.get("lennard_jones", 3 * int(name)) if name.isdigit() else functions.get(name)
        report(name, "memetic_sos", with_memetic_sos(problem, options.runs, options.evals))
        for search in (basinhopping, dual_annealing) if scipy_runs else ():
            report(name, search.__name__, with_scipy(search, problem, scipy_runs, options.evals))
