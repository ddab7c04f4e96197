"""The entry point."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Never

import numpy as np
from jax import Array

from jaxsos._checkpoint.saver import Saver
from jaxsos._core.method import Method
from jaxsos._engine.job import Job, differentiable, is_transformed, make_job, pinned
from jaxsos._engine.polish import Polish
from jaxsos._engine.preparation.arguments import refuse_argument
from jaxsos._engine.preparation.polish_key import comparable
from jaxsos._engine.result import Result
from jaxsos._engine.watch import Watch
from jaxsos._host.loop import solve_on_host
from jaxsos._host.precision import all_on_host, with_exact_levels
from jaxsos._parallel import dispatch
from jaxsos._parallel.tilted import check_adjoint, solve_tilted, tilted
from jaxsos._parallel.traced import solve_traced
from jaxsos._problem.precision import warn_if_coarse
from jaxsos._problem.problem import Problem
from jaxsos._util.checks import whole_number
from jaxsos._xla import sharding
from jaxsos._xla.compat import enable_x64, is_staging


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    key: int | Array,
    method: str | Method | None = None,
    max_evals: int | None = None,
    runs: int | range | None = None,
    args: Any = (),
    ineq: Any = None,
    eq: Any = None,
    eq_tol: float = 1e-4,
    x0: Any = None,
    integrality: Any = None,
    target: float | None = None,
    stop_at_target: bool = True,
    maximize: bool = False,
    polish: Any = None,
    polish_evals: int | None = None,
    progress: bool | Callable[[int, int], None] = False,
    scale: Any = None,
    patience: int | None = None,
    tol: float | None = None,
    share_noise: bool | None = None,
    reevaluate: bool | int | None = None,
    snapshots: int | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    has_aux: Any = False,
    keep_population: bool = False,
    adjoint: tilted | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **misspelt: Never,
) -> Result:
    """Search a box, or from `x0`, for the least value of `fun`, in one run or many.

    It works under `jit`, `vmap` and differentiation. The functions are traced at every call, so it sees
    their data as they are now. New data of the same shapes, a new key, budget or bound, or a new `float`
    option of the method compiles nothing.

    Args:
        fun: `fun(x, *args)`, from one point to a scalar, or a `Problem`. Wrap a function that JAX cannot
            trace in `host`, and one that needs a random key in `noisy`.
        bounds: A list of (low, high) pairs, a `scipy.optimize.Bounds` or a `Bounds`. They replace a
            `Problem`'s own. With `x0` they may be left out, and any side may be None or infinite.
        key: An int or a JAX key. Run i draws from `fold_in(key, i)` alone; a single run is run 0.
        method: A name from `methods()`, or a configured method. The default is "adaptive_sos".
        max_evals: The budget of each run, first population and polish included. The default is 10,000
            per variable.
        runs: The number of independent runs. With it, every field of the result has a leading axis.
            `range(10, 20)` gives just those runs of `runs=20`.
        args: Further arguments of `fun`, `ineq` and `eq`. Numbers and arrays in it are traced.
        ineq: `ineq(x, *args)`, or a list of such, whose values must all be at most 0.
        eq: `eq(x, *args)`, or a list of such, whose values must all be within `eq_tol` of 0.
        eq_tol: How far from 0 an equality may be.
        x0: A point, or several on a leading axis, to put in every run's first population. Without bounds,
            or with bounds that spread over it, it is one point: an array or any pytree.
        integrality: Which variables are whole numbers: a flag for each, in the structure of the bounds, or
            one for all.
        target: A run succeeds at the first feasible point whose value is at least this good.
        stop_at_target: Whether it then stops, after the batch of points in hand.
        maximize: Search for the greatest value. The result keeps `fun`'s own sign.
        polish: An optax optimizer that refines the best point of each run.
        polish_evals: The part of the budget kept for it. The default is a tenth, and at most 1,000.
        progress: True for a bar on standard error, or a function of (evaluations done, total). It is
            silent under a JAX transformation.
        scale: The size of a first step from `x0`: one number, or a pytree of `x0`'s structure. The default is
            the whole box, or for a variable that lacks a bound, a quarter of its size in `x0`, or 1 at 0.
        patience: Stop a run after this many evaluations without a gain of more than `tol`.
        tol: The least gain, in value or in violation, that renews `patience`. The default is 0.
        share_noise: Give the points of one batch the same key of a `noisy` function, so that luck does not
            decide which is better. `adaptive_sos`, `memetic_sos`, `snes` and `open_es` do so unasked.
        reevaluate: Choose the result by evaluating a few candidates again and again, and report the mean of
            fresh values as `fun`. True keeps a tenth of the budget for it, at most 4,000; a number keeps so
            many evaluations. The same methods do so for a `noisy` function. `target` is then judged by that
            mean alone, and so stops no run early.
        snapshots: Record the population and its diversity this many times, evenly over the budget.
        max_seconds: Stop after about this long, compilation aside. All runs get equally far.
        callback: `callback(result)` sees the result so far, of all runs, and stops the search by returning
            True or raising `StopIteration`. It is called at each hundredth of the budget, or sooner if that
            is slow to come; with a host function, after each generation.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is the aux at `result.x`. The constraints are
            then called as `ineq(x, aux, *args)`, so that one simulation serves them all. For a `host`
            function under a JAX transformation, pass the aux's `jax.ShapeDtypeStruct`s in place of True.
        keep_population: Also return the final population, which holds `result.x`, and its values.
        adjoint: How `result.x` is differentiated. The default is exact; `tilted(step)` also sees jumps.
        checkpoint: A file to save the search in: about once a minute, at Ctrl-C or an error, and at the end.
            If it exists, the search goes on from it, to this `max_evals` or a larger one. A file that was
            saved with other arguments is refused, and left as it is.
        **misspelt: Any other argument is refused, with the name that was probably meant.

    Examples:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method="de", runs=8, max_evals=3000)
        >>> result.fun.shape, np.round(result.best().x, 2).tolist()
        ((8,), [1.0, 1.0])
    """
    for name in misspelt:
        refuse_argument(name, minimize, method)
    check_adjoint(adjoint)
    watch = Watch(max_seconds, callback)
    options: dict[str, Any] = {
        "key": key,
        "method": method,
        "max_evals": max_evals,
        "runs": runs,
        "args": args,
        "ineq": ineq,
        "eq": eq,
        "eq_tol": eq_tol,
        "x0": x0,
        "integrality": integrality,
        "target": target,
        "stop_at_target": stop_at_target,
        "maximize": maximize,
        "scale": scale,
        "patience": patience,
        "tol": tol,
        "share_noise": share_noise,
        "reevaluate": False if reevaluate is None and polish is not None else reevaluate,
        "snapshots": snapshots,
        "has_aux": has_aux,
        "keep_population": keep_population,
    }
    saver = None
    if checkpoint is not None:
        saver = Saver(checkpoint, options | {"polish": polish, "polish_evals": polish_evals})
    # If no function is traced, the search runs in Python, in float64 whatever JAX's setting. (Constraints
    # that take a host function's aux are called on the host too, wrapped or not.) Only the finished job shows
    # whether an outer `vmap` or `grad` reaches into it. If one does, it is made again in the caller's
    # precision, which costs little, as no objective is traced.
    if all_on_host(fun, *(() if has_aux is True else (ineq, eq))) and not is_staging():
        with enable_x64(True):
            job = _reserve_for_polish(make_job(fun, bounds, **options), polish, polish_evals)
        if not is_transformed(job):
            return solve_on_host(with_exact_levels(job, options), progress, watch, saver).result()
    job = _reserve_for_polish(make_job(fun, bounds, **options), polish, polish_evals)
    if polish is not None:
        job, polish = differentiable(job), comparable(polish, job.task.point)
    transformed = is_transformed(job, polish)
    if transformed or sharding.is_explicit(job.task.functions.code.mesh):
        where = "under jit, vmap or grad" if transformed else "with functions whose arrays are on a mesh"
        if saver is not None:
            raise TypeError(f"checkpoint needs Python, so it cannot be used {where}; drop it")
        if watch:
            raise TypeError(
                f"{'max_seconds' if callback is None else 'callback'} needs Python, so it cannot be used "
                f"{where}; drop it, or use patience or target, which are compiled"
            )
        if staged := is_staging():
            job = job._replace(task=dataclasses.replace(job.task, fixed_evals=int(job.task.search_evals)))
        if staged or adjoint is not None:  # The search will run later, or again in a backward pass.
            job = pinned(job)
        if adjoint is not None:
            return solve_tilted(job, polish, adjoint)
        return solve_traced(job.task, job.method, job.key, job.runs, polish, job.first_run)
    if job.task.on_host:
        return solve_on_host(with_exact_levels(job, options), progress, watch, saver).result()
    with sharding.on_single_devices():
        result = dispatch.solve(job, polish, progress, watch, saver)
        warn_if_coarse(job.task, result)
    return result


def _reserve_for_polish(job: Job, polish: Polish | None, evals: int | None) -> Job:
    if polish is None:
        if evals is not None:
            raise ValueError("polish_evals is set but polish is not; pass polish=optax.lbfgs(), or drop it")
        return job
    if not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(f"polish={polish!r} is not an optax optimizer; pass one such as optax.lbfgs()")
    if job.task.on_host:
        raise TypeError("polish needs gradients, which a host function lacks; drop polish, or use jax.numpy")
    if job.task.final_evals is not None:
        raise ValueError("polish would replace the re-evaluated value by a lucky draw; drop one of the two")
    budget = int(job.task.max_evals)
    spare = budget - job.method.first_size
    evals = min(budget // 10, 1000, spare) if evals is None else whole_number("polish_evals", evals, 0, spare)
    left: Any = np.asarray(budget - evals, "int32")
    return job._replace(task=dataclasses.replace(job.task, search_evals=left))
