"""The errors of a method's runs on a whole suite, kept on disk so that no run is made twice."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsos

# Runs are made in rounds of this many, each from its own key, so that a measurement can be extended.
ROUND = 17
MINIONPY = ("BIPOP_aCMAES", "ARRDE")


class Setting(NamedTuple):
    suite: str
    dim: int
    max_evals: int

    @property
    def names(self) -> tuple[str, ...]:
        return jaxsos.functions.suite(self.suite).problems


@functools.cache
def _switched(suite: str, dim: int) -> tuple[Callable[..., Any], list[jaxsos.Problem]]:
    """Every function behind one branch, so that a method is compiled once for the suite."""
    problems = [jaxsos.functions.get(name, dim) for name in jaxsos.functions.suite(suite).problems]
    objectives = [problem.fun for problem in problems]
    return jax.jit(lambda x, index: jax.lax.switch(index, objectives, x)), problems


def _minionpy(method: str, setting: Setting, index: int, seed: int) -> float:
    import minionpy

    objective, seen = _switched(setting.suite, setting.dim)[0], []

    def batch(points: list[list[float]]) -> list[float]:
        values = [float(objective(np.array(x), np.int32(index))) for x in points]
        seen.extend(values)
        return values

    box = [(-100, 100)] * setting.dim
    minionpy.Minimizer(batch, box, algo=method, maxevals=setting.max_evals, seed=seed).optimize()
    return min(seen[: setting.max_evals])  # Its last generation may overrun the budget.


def _round(method: Any, setting: Setting, index: int, number: int) -> np.ndarray:
    objective, problems = _switched(setting.suite, setting.dim)
    if isinstance(method, str) and method in MINIONPY:
        values = [_minionpy(method, setting, index, 1 + number * ROUND + run) for run in range(ROUND)]
    else:
        options = {"method": method, "max_evals": setting.max_evals, "key": number, "runs": ROUND}
        options["target"] = problems[index].f_opt + 0.5e-8  # Its error already counts as 0.
        values = jaxsos.minimize(objective, problems[index].bounds, args=(np.int32(index),), **options).fun
    return np.asarray(values) - problems[index].f_opt


def errors(label: str, method: Any, setting: Setting, runs: int, folder: Path) -> list[np.ndarray]:
    """For each function, at least `runs` errors, and all that are stored. Those up to 1e-8 are 0."""
    found = []
    for index, name in enumerate(setting.names):
        file = folder / label / f"{name}-{setting.dim}-{setting.max_evals}.npy"
        known = np.load(file) if file.exists() else np.zeros(0)
        while len(known) < runs:
            known = np.append(known, _round(method, setting, index, len(known) // ROUND))
            file.parent.mkdir(parents=True, exist_ok=True)
            np.save(file, known)
        # Runs that end in one local minimum differ by rounding, which must not count as a win.
        found.append(np.where(known <= 1e-8, 0, np.round(known, 8)))
    return found
