"""Measure a method's origin bias: how much worse it does when the optimum is not at the origin."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

import jaxsos
import jaxsos.functions
from jaxsos._core.registry import DEFAULT_METHOD
from jaxsos._problem.problem import Bounds, Problem
from jaxsos._util.checks import whole_number
from jaxsos.experiments._loading.methods import load_method, name_of
from jaxsos.experiments._loading.user_file import file_of, importable
from jaxsos.experiments._stats.statistics import summarize
from jaxsos.experiments._study.spec import LARGEST_DIM

FUNCTIONS = ("sphere", "schwefel_2_22", "rastrigin", "ackley", "griewank")
FLOOR = 1e-8
BIASED_RATIO = 10.0
_REACH = 0.8  # The largest shift, as a fraction of the way from the centre to the bounds.


@dataclass(frozen=True, kw_only=True)
class Audit:
    """One method's median errors, floored at 1e-8, with the optimum at the origin and away from it.

    Attributes:
        method: The method's name.
        functions: The functions' names.
        unshifted: The median error on each, with its optimum at the origin.
        shifted: The same after the shift.
    """

    method: str
    functions: tuple[str, ...]
    unshifted: tuple[float, ...]
    shifted: tuple[float, ...]

    @property
    def ratios(self) -> tuple[float | None, ...]:
        """Shifted over unshifted error. None where both are at the floor, which says nothing about bias."""
        pairs = zip(self.shifted, self.unshifted, strict=True)
        return tuple(None if moved == still == FLOOR else moved / still for moved, still in pairs)

    @property
    def ratio(self) -> float:
        """The geometric mean of `ratios`: near 1 for a method with no bias, and 1 if it solved everything."""
        logs = [math.log(ratio) for ratio in self.ratios if ratio is not None]
        return math.exp(sum(logs) / len(logs)) if logs else 1.0


def audit(
    method: Any,
    *,
    dim: int = 30,
    runs: int = 15,
    max_evals: int = 20_000,
    seed: int = 0,
    keep_box: bool = False,
) -> Audit:
    """Run a method on five classic functions, with the optimum at the origin and then shifted.

    The box moves with the function and the runs keep their seeds, so the two problems differ in nothing but
    where the origin lies. A method that does not depend on that makes the same moves on both, up to rounding.

    Args:
        method: A name, `"file.py:name"` or a configured method.
        dim: The number of variables.
        runs: Runs on each function, shifted and not.
        max_evals: Evaluations per run. A budget that solves both versions of a function hides a bias on it.
        seed: The seed of the runs and of the shifts.
        keep_box: Leave the box where it is. This also measures a bias towards the box's centre.

    Examples:
        >>> found = jaxsos.experiments.audit("de", dim=2, runs=5, max_evals=200)
        >>> round(found.ratio, 1)
        1.0
    """
    spec, method = method, load_method(DEFAULT_METHOD if method is None else method, {})
    dim, seed = whole_number("dim", dim, 1, LARGEST_DIM), whole_number("seed", seed, 0, 2**32 - 1)
    runs = whole_number("runs", runs, 1)
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "in float32 the rounding of a shifted function looks like bias; "
            "call jax.config.update('jax_enable_x64', True) first"
        )
    problems = [jaxsos.functions.get(name, dim) for name in FUNCTIONS]
    objectives = tuple(p.fun if isinstance(p.fun, Partial) else Partial(p.fun) for p in problems)
    directions = np.random.default_rng(seed).uniform(-_REACH, _REACH, (len(problems), dim))

    def median_error(index: int, fraction: float) -> float:
        box = problems[index].bounds
        offset = fraction * directions[index] * np.asarray(box.upper - box.lower) / 2
        bounds = box if keep_box else Bounds(box.lower + offset, box.upper + offset)
        problem = Problem(Partial(_chosen, objectives, np.int32(index), offset), bounds)
        result = jaxsos.minimize(problem, key=seed, method=method, max_evals=max_evals, runs=runs)
        return max(summarize(np.asarray(result.fun) - float(problems[index].f_opt)).median, FLOOR)

    with importable(file_of(spec)):
        unshifted, shifted = (
            tuple(median_error(i, fraction) for i in range(len(problems))) for fraction in (0.0, 1.0)
        )
    return Audit(method=name_of(spec, method), functions=FUNCTIONS, unshifted=unshifted, shifted=shifted)


def _chosen(objectives: tuple[Partial, ...], index: jax.Array, offset: jax.Array, x: jax.Array) -> jax.Array:
    # The function and the shift are data, so a method is compiled once for the whole audit.
    return jax.lax.switch(index, objectives, x - offset)
