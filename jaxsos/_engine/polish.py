"""Refine a run's best point with gradients, inside the same computation and budget.

An optax optimizer knows nothing of constraints, so it steps until it meets one. From there on, sequential
quadratic programming slides along them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core import sqp
from jaxsos._core.method import Method
from jaxsos._core.ordering import is_number
from jaxsos._core.rows import choose, take
from jaxsos._engine import driver
from jaxsos._engine.evaluation import Measured, evaluate, reach
from jaxsos._engine.result import Result, result_of
from jaxsos._engine.sensitivity.autodiff import reversible
from jaxsos._problem.task import Task

# An optax.GradientTransformation. optax is slow to import, so that waits until there is a polish.
Polish = Any


class _Iterate(NamedTuple):
    run: driver.Run
    x: Array  # (D,) The next point to evaluate.
    anchor: Array  # (D,) The last point whose value and gradient were finite.
    optimizer: Any  # Its state.
    moving: Array  # () Whether to go on.


def finish(
    task: Task, method: Method, run: driver.Run, polish: Polish | None, most_evals: Array | None = None
) -> Result:
    """The run's result, after a polish with the evaluations kept for that, but at most `most_evals`."""
    if polish is not None:
        # A search that ended early is polished too, with no more evaluations than were kept for that.
        kept = jnp.minimum(task.max_evals - task.search_evals, task.max_evals - run.nfev)
        until = run.nfev + (kept if most_evals is None else jnp.minimum(kept, most_evals))
        polished = _descend(task, run._replace(last_gain=None), polish, until)
        polished = _slide(task, polished, until) if task.constrained else polished
        run = driver.with_history(task, method, polished._replace(last_gain=run.last_gain))
    return result_of(task, method, run)


def _descend(task: Task, run: driver.Run, polish: Polish, until: Array) -> driver.Run:
    """Projected steps. One that is not finite is halved until it is, and one that is infeasible is the last.

    A value with its gradient counts as one evaluation, and so does each trial of a line search.
    """
    import optax

    optimizer = optax.with_extra_args_support(polish)
    origin, (lower, upper) = run.best.x, task.search_box()
    frozen = lower == upper if task.integer is None else task.integer | (lower == upper)

    def project(x: Array) -> Array:
        inside = jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)
        return jnp.where(frozen, origin, inside)

    def measure(x: Array, nfev: Array) -> tuple[Array, Measured]:
        measured = _measure(task, run._replace(nfev=nfev), project(x), ())
        return task.signed(measured.value[0]), measured

    reserve = _most_trials(optimizer, origin)

    def step(descent: _Iterate) -> _Iterate:
        x, nfev = descent.x, descent.run.nfev
        at_this_step = reversible(lambda x: measure(x, nfev), x, task.functions.code.pools_points)
        (value, measured), slope = jax.value_and_grad(at_this_step, has_aux=True)(x)
        now, trial = driver.record(task, descent.run, x[None], jnp.int32(1), measured)
        usable = jnp.isfinite(value) & jnp.isfinite(slope).all()
        feasible = True if trial.scores.violation is None else trial.scores.violation[0] == 0
        blocked = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        slope = jnp.where(blocked, 0, slope)

        def forward() -> _Iterate:
            def value_fn(point: Array) -> Array:
                return at_this_step(jnp.where(blocked, x, point))[0]

            update, state = optimizer.update(
                slope, descent.optimizer, x, value=value, grad=slope, value_fn=value_fn
            )
            ahead = project(jnp.where(blocked | jnp.isnan(update), x, x + update))
            # A warm-up schedule stands still at first, so only a line search's standstill is final.
            moving = (slope != 0).any() & ((ahead != x).any() | (reserve == 0))
            return _Iterate(now._replace(nfev=now.nfev + _trials(state)), ahead, x, state, moving)

        def back() -> _Iterate:
            behind = project(0.5 * x + 0.5 * descent.anchor)
            return _Iterate(now, behind, descent.anchor, descent.optimizer, (behind != x).any() & feasible)

        # A line search starts only if its longest course, and a look at where it ends, can be paid for.
        affordable = driver.evals_left(task, now, until) > reserve
        stop = _Iterate(now, x, x, descent.optimizer, jnp.bool_(False))
        return lax.cond(usable, lambda: lax.cond(affordable & feasible, forward, lambda: stop), back)

    def going(descent: _Iterate) -> Array:
        return descent.moving & (driver.evals_left(task, descent.run, until) > 0)

    first = _Iterate(run, origin, origin, optimizer.init(origin), is_number(run.best.scores.fitness))
    return lax.while_loop(going, step, first).run


def _slide(task: Task, run: driver.Run, until: Array) -> driver.Run:
    """Sequential quadratic programming. A point with its gradient and Jacobian counts as one evaluation."""
    lower, upper = task.search_box()
    scale = reach(task, run.best.x)
    scale = scale if task.integer is None else jnp.where(task.integer, 0, scale)
    asks = ("gradient", "jacobian")

    def step(loop: tuple[driver.Run, sqp.Descent]) -> tuple[driver.Run, sqp.Descent]:
        now, descent = loop
        first = now.nfev == run.nfev
        descent, x = sqp.propose(descent, lower, upper)
        x = jnp.where(first, run.best.x, x)
        measured = _measure(task, now, x, asks)
        point = take(sqp.points(x[None], task.signed(measured.value), measured.details), 0)
        begun = sqp.begin(point, scale, sqp.band(measured.details, task.eq_tol))
        now, _ = driver.record(task, now, x[None], jnp.int32(1), measured)
        return now, choose(first, begun, sqp.absorb(descent, point))

    def going(loop: tuple[driver.Run, sqp.Descent]) -> Array:
        now, descent = loop
        return (~descent.done | (now.nfev == run.nfev)) & (driver.evals_left(task, now, until) > 0)

    details = jax.eval_shape(lambda: _measure(task, run, run.best.x, ("constraints",)).details)
    constraints = jnp.zeros(details.ineq.size + details.eq.size, task.dtype)
    return lax.while_loop(going, step, (run, sqp.blank(run.best.x, constraints)))[0]


def _measure(task: Task, run: driver.Run, x: Array, asks: tuple[str, ...]) -> Measured:
    return evaluate(task, x[None], jnp.int32(1), driver.polish_stream(run).fork(run.nfev), None, asks)


def _trials(state: Any) -> Array:
    """How many evaluations the last update's line searches made."""
    import optax

    counters = optax.tree.get_all_with_path(state, "num_linesearch_steps")
    return sum((jnp.int32(count) for _, count in counters), jnp.int32(0))


def _most_trials(optimizer: Any, x: Array) -> Array:
    """The most evaluations that one of the optimizer's line searches can make, or 0 if it has none.

    optax does not tell. So the optimizer is promised a descent on a function that is everywhere higher than
    at the start. Its line search cannot succeed, and uses every trial that it has.
    """
    slope, zero = jnp.ones_like(x), jnp.zeros((), x.dtype)
    asked = []

    def rising(point: Array) -> Array:
        asked.append(True)
        return 1 + jnp.sum(0 * point)

    try:
        _, state = optimizer.update(slope, optimizer.init(x), 0 * x, value=zero, grad=slope, value_fn=rising)
    except (AttributeError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise TypeError(
            f"polish failed on a vector with value, grad and value_fn ({cause}); "
            "use an optimizer that needs no more, such as optax.lbfgs()"
        ) from error
    if asked and not any("num_linesearch_steps" in str(path) for path, _ in jax.tree.leaves_with_path(state)):
        raise ValueError(
            "polish calls the objective without counting the calls; use one of optax's line searches"
        )
    return _trials(state)
