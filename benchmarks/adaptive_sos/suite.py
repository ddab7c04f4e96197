"""The errors of a method's runs on a whole suite, kept on disk so that no run is made twice."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from peers import PEERS, values_seen

import jaxsos

# Runs are made in rounds of this many, each from its own key, so that a measurement can be extended.
ROUND = 15


class Setting(NamedTuple):
    names: tuple[str, ...]
    dim: int | None
    max_evals: int


def functions_of(suite: str, every: int) -> tuple[str, ...]:
    """All of a suite, or every so many of its functions from the second on."""
    return jaxsos.functions.suite(suite).problems[min(every - 1, 1) :: every]


@functools.cache
def _switched(names: tuple[str, ...], dim: int) -> Callable[..., Any]:
    """Every function behind one branch, so that a method is compiled once for them all."""
    objectives = [jaxsos.functions.get(name, dim).fun for name in names]
    return jax.jit(lambda x, index: jax.lax.switch(index, objectives, x))


def _round(method: Any, setting: Setting, index: int, number: int) -> np.ndarray:
    problem = jaxsos.functions.get(setting.names[index], setting.dim)
    target = problem.f_opt + 0.5e-8  # Its error already counts as 0.
    options = {"method": method, "max_evals": setting.max_evals, "key": number, "runs": ROUND}
    if setting.dim is None:  # Constrained problems, each of its own shape.
        result = jaxsos.minimize(problem, target=target, **options)
        return np.where(result.feasible, result.fun - problem.f_opt, np.inf)
    if isinstance(method, str) and method in PEERS:
        fun, box = jax.jit(problem.fun), np.outer([-100.0, 100.0], np.ones(setting.dim))
        seeds = 1 + number * ROUND + np.arange(ROUND)
        runs = (
            values_seen(method, lambda x: float(fun(x)), box, setting.max_evals, target, int(s))
            for s in seeds
        )
        return np.array([values.min() for values in runs]) - problem.f_opt
    objective = _switched(setting.names, setting.dim)
    result = jaxsos.minimize(objective, problem.bounds, args=(np.int32(index),), target=target, **options)
    return np.asarray(result.fun) - problem.f_opt


def errors(label: str, method: Any, setting: Setting, runs: int, folder: Path) -> list[np.ndarray]:
    """For each function, at least `runs` errors, and all that are stored. Those up to 1e-8 are 0."""
    found = []
    for index, name in enumerate(setting.names):
        file = folder / label / f"{name}-{setting.dim}-{setting.max_evals}.npy"
        known = np.load(file) if file.exists() else np.zeros(0)
        while len(known) < runs:
            if method is None:
                raise SystemExit(f"{file} lacks runs; run this command with the Python of {label} first")
            known = np.append(known, _round(method, setting, index, len(known) // ROUND))
            file.parent.mkdir(parents=True, exist_ok=True)
            np.save(file, known)
        # Runs that end in one local minimum differ by rounding, which must not count as a win.
        found.append(np.where(known <= 1e-8, 0, np.round(known, 8)))
    return found
