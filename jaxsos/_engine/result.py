"""What a search returns."""

import enum
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.method import Method
from jaxsos._core.ordering import Order, from_scores, to_scores
from jaxsos._core.rows import take
from jaxsos._engine import diagnosis, driver, final_population, snapshots
from jaxsos._problem.task import Task
from jaxsos._util.checks import TURN_ON_X64, is_traced
from jaxsos._xla.compat import enable_x64, x64_is_on


class Status(enum.IntEnum):
    """The codes in `Result.status`."""

    BUDGET_SPENT = 0
    TARGET_REACHED = 1
    INFEASIBLE = 2
    NO_FINITE_VALUE = 3
    RUNNING = 4
    STALLED = 5
    TIME_UP = 6
    STOPPED = 7
    INVALID_INPUT = 8


_MESSAGES = {
    Status.BUDGET_SPENT: "the budget is spent",
    Status.TARGET_REACHED: "the target was reached",
    Status.INFEASIBLE: "no feasible point was found",
    Status.NO_FINITE_VALUE: "no finite value: the best was NaN or infinite",
    Status.RUNNING: "the run is not finished",
    Status.STALLED: "no gain of more than tol came within patience",
    Status.TIME_UP: "max_seconds ran out",
    Status.STOPPED: "the callback stopped the search",
    Status.INVALID_INPUT: "a traced input is bad, such as reversed bounds; call without jit to see which",
}
_TOO_COARSE = f"float32 is too coarse to meet an equality within eq_tol: {TURN_ON_X64}, or raise eq_tol"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best point of a run, as a pytree. With `runs`, every field has a leading axis.

    Attributes:
        x: The best feasible point evaluated, or failing that the least violating one.
        fun: The objective at `x`.
        violation: Σ max(0, g) + Σ max(0, |h| − eq_tol) at `x`.
        feasible: Whether `violation` is 0.
        nfev: The number of evaluations used.
        nfev_to_target: The number of the first evaluation that reached `target`, or −1.
        success: Whether the target was reached; without a target, whether `x` is feasible and `fun` finite.
        status: A `Status` code.
        history: `fun` at 100 checkpoints: that of the last generation completed by each.
        history_violation: `violation` at the checkpoints.
        history_evals: The checkpoints, in evaluations.
        maximize: Whether larger values are better.
        snapshots: With `snapshots`, the population at each of `snapshot_evals`: that of the last generation
            completed by then. A place that the method has emptied holds NaN.
        snapshot_evals: When they were taken, in evaluations.
        diversity: The mean distance of each snapshot's points from their centre.
        aux: With `has_aux`, what the objective returned beside its value at `x`.
        population: With `keep_population`, the last `pop_size` points on a leading axis: `x`, and then the
            others from best to worst. It can be the `x0` of another search.
        population_values: The objective at each of them.
        population_violations: `violation` at each of them.
        too_coarse: In float32 with equalities, whether one leaps over `eq_tol` between `x` and the nearest
            float32 points. `message` then says so.

    Examples:
        >>> result = jaxsos.minimize(jnp.sum, [(1, 2)] * 3, key=0, method="de", max_evals=200, runs=4)
        >>> result.x.shape, result.best().x.shape
        ((4, 3), (3,))
    """

    x: Any
    fun: Array
    violation: Array
    feasible: Array
    nfev: Array
    nfev_to_target: Array
    success: Array
    status: Array
    history: Array
    history_violation: Array
    history_evals: Array
    maximize: Array
    snapshots: Any = None
    snapshot_evals: Array | None = None
    diversity: Array | None = None
    aux: Any = None
    population: Any = None
    population_values: Array | None = None
    population_violations: Array | None = None
    too_coarse: Array | None = None

    def __getitem__(self, index: Any) -> "Result":
        """One run, or with a slice, a list or a mask, several. It indexes the leading axes, as NumPy does.

        Examples:
            >>> result = jaxsos.minimize(jnp.sum, [(0, 1)] * 2, key=0, method="de", max_evals=100, runs=3)
            >>> result[2].x.shape, result[1:].x.shape
            ((2,), (2, 2))
        """
        runs = jnp.shape(self.fun)
        if not runs:
            raise TypeError("this is the result of one run, so it has no index; pass runs=N for several")
        if not is_traced(index):
            # JAX would clip an index that is out of range, and one too many would reach into `x`.
            try:
                index = np.unravel_index(np.arange(math.prod(runs)).reshape(runs)[index], runs)
            except IndexError as error:
                count = " × ".join(map(str, runs))
                raise IndexError(f"{index!r} is no index into {count} runs ({error})") from None
        return jax.tree.map(lambda array: array[index], self)

    def best(self) -> "Result":
        """The winning run: feasible before infeasible, NaN last. Of several axes, the last holds the runs."""
        if jnp.ndim(self.fun) == 0:
            return self
        if jnp.shape(self.fun)[-1] == 0:
            raise ValueError("this selection holds no runs, so none is the best; select at least one")
        if jnp.ndim(self.fun) == 1 and _holds_numpy(self.aux) and not is_traced(self):
            # A host function's aux may hold objects that JAX cannot take, so the runs' numbers go instead.
            winner = replace(self, aux=jnp.arange(len(self.fun), dtype="int32")).best()
            return replace(winner, aux=jax.tree.map(lambda rows: rows[int(winner.aux)], self.aux))
        if self.fun.dtype == np.float64 and not x64_is_on():
            # A host search is in float64 even then, and JAX would round it to float32.
            kind = type(self.fun) if isinstance(self.fun, np.ndarray) else np.ndarray
            with enable_x64(True):
                return jax.tree.map(lambda a: np.asarray(a).view(kind), self.best())
        if jnp.ndim(self.fun) > 1:
            return jax.vmap(Result.best)(self)
        scores = to_scores(jnp.where(self.maximize, -self.fun, self.fun), self.violation)
        return take(jax.tree.map(jnp.asarray, self), Order().best(scores))

    @property
    def message(self) -> str:
        """`status` in words."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        reasons = [_MESSAGES[Status(code)] for code in codes]
        if np.ndim(self.status):
            reasons = [f"{why} ({n} of {counts.sum()})" for why, n in zip(reasons, counts, strict=True)]
        return "; ".join(reasons + [_TOO_COARSE] * bool(np.any(self.too_coarse)))

    def __repr__(self) -> str:
        if is_traced((self.x, self.fun, self.status)) or not isinstance(
            self.fun, Array | np.ndarray | np.generic
        ):
            return f"Result(fun={self.fun!r}, ...)"
        fun, feasible = np.asarray(self.fun), np.asarray(self.feasible)
        if fun.ndim == 0:
            with np.printoptions(threshold=8, precision=6, linewidth=200):
                x = jax.tree.map(np.asarray, self.x)
                figures = f"fun={fun:.6g}, x={x}" + ("" if feasible else f", violation={self.violation:.3g}")
            return f"Result({figures}, nfev={self.nfev}: {self.message})"
        runs = " × ".join(map(str, fun.shape))
        if fun.size == 0:
            return f"Result({runs} runs)"
        best, middle, worst = _ranked_figures(self)
        figures = f"best={best}, median={middle}, worst={worst}, nfev≤{np.max(np.asarray(self.nfev))}"
        return f"Result({runs} runs, {figures}: {self.message})"


def _holds_numpy(tree: Any) -> bool:
    return any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree))


def _ranked_figures(result: Result) -> list[str]:
    """The best, median and worst value. A run that is infeasible or NaN counts, after all others."""
    fun, feasible = np.ravel(np.asarray(result.fun, float)), np.ravel(np.asarray(result.feasible))
    sign = -1 if np.any(np.asarray(result.maximize)) else 1
    ranking = np.lexsort((sign * fun, ~feasible, np.isnan(fun)))

    def figure(runs: np.ndarray) -> str:
        if not feasible[runs].all() and not np.isnan(fun[runs]).any():
            return "infeasible"
        return f"{sum(value / len(runs) for value in fun[runs].tolist()):.6g}"

    middle = ranking[(len(fun) - 1) // 2 : len(fun) // 2 + 1]
    return [figure(runs) for runs in (ranking[:1], middle, ranking[-1:])]


def result_of(task: Task, method: Method, run: driver.Run) -> Result:
    value, violation = from_scores(run.best.scores)
    history, history_violation = from_scores(run.history)
    reached, feasible, finite = run.nfev_to_target >= 0, violation == 0, jnp.isfinite(value)
    status = jnp.where(driver.is_done(task, run), int(Status.BUDGET_SPENT), int(Status.RUNNING))
    if run.last_gain is not None:
        stalled = driver.is_done(task, run) & run.last_gain.stalled & (run.nfev < task.max_evals)
        status = jnp.where(stalled, int(Status.STALLED), status)
    status = jnp.where(reached, int(Status.TARGET_REACHED), status)
    status = jnp.where(feasible, status, int(Status.INFEASIBLE))
    # `host(feasible_only=True)` gives no value to an infeasible point.
    unvisited = jnp.isinf(value) & (violation > 0) & (violation < jnp.inf)
    status = jnp.where(finite | unvisited, status, int(Status.NO_FINITE_VALUE))
    x, valid = task.decode(run.best.x), diagnosis.is_valid(task)
    return Result(
        x=task.layout.unflatten(x),
        fun=task.signed(value),
        violation=violation,
        feasible=feasible,
        nfev=run.nfev,
        nfev_to_target=run.nfev_to_target,
        success=valid & finite & (feasible if task.target is None else reached),
        status=jnp.where(valid, status, int(Status.INVALID_INPUT)).astype("int32"),
        history=task.signed(history),
        history_violation=history_violation,
        history_evals=driver.history_evals(task, method),
        maximize=jnp.asarray(task.maximize),
        **({} if run.snapshots is None else snapshots.result_fields(task, method, run.snapshots)),
        **final_population.result_fields(task, run.kept_population, run.best),
        aux=run.aux,
        too_coarse=diagnosis.too_coarse(task, x, feasible),
    )
