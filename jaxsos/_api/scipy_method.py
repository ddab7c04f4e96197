"""jaxsos as a `method` of `scipy.optimize.minimize`."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsos._api.minimize import minimize
from jaxsos._api.scipy_constraints import Constraints, call_with, read_constraints
from jaxsos._checkpoint.saver import Saver
from jaxsos._engine.job import make_job
from jaxsos._engine.result import Result, Status
from jaxsos._engine.watch import Watch
from jaxsos._host.loop import solve_on_host
from jaxsos._host.precision import with_exact_levels
from jaxsos._problem.box import make_box
from jaxsos._problem.host import host
from jaxsos._problem.problem import Bounds, as_bounds
from jaxsos._util.checks import whole_number
from jaxsos._xla.compat import enable_x64

# What SciPy's own methods report when the callback ends the search.
_HALTED = {"success": False, "status": 99, "message": "`callback` raised `StopIteration`."}
# SciPy's `tol` comes with no patience. This much for each variable outlasts a population's usual pauses.
_PATIENCE_PER_VARIABLE = 500


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    traceable: bool = False,
    key: Any = 0,
    **options: Any,
) -> Any:
    """Use as `scipy.optimize.minimize(fun, x0, bounds=..., method=jaxsos.scipy_method, options={...})`.

    `bounds` may be open or absent. `constraints` are SciPy's dictionaries, `LinearConstraint` or
    `NonlinearConstraint`. `x0`, clipped to the bounds, joins the first population. Derivatives are not used.
    In the result, `maxcv` and `constr_violation` are the largest violation of a constraint. `nit` counts the
    generations, and is absent from a traceable search with neither a callback nor `maxiter`.

    Args:
        callback: `callback(intermediate_result)` or `callback(xk)`, called after each generation with the
            best point so far. It may raise `StopIteration` to end the search.
        traceable: The functions are written in `jax.numpy`, so compile them. Otherwise they are called from
            Python, one point at a time, as SciPy's own methods call them.
        key: The seed.
        options: Keywords of `jaxsos.minimize`, such as `method`, `max_evals` (or SciPy's `maxfev`) and
            `runs`. Of several runs the best is returned, with the evaluations of all in `nfev`.
            SciPy's `maxiter` limits the generations. Its `tol` ends a run that has gained no more than that
            for `patience` evaluations, by default 500 per variable.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nfev`, `maxcv` and `nit`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> options = {"method": "de", "maxfev": 5000}
        >>> found = minimize(rosen, [0, 0], bounds=[(-2, 2)] * 2, method=jaxsos.scipy_method, options=options)
        >>> found.x.round(2).tolist()
        [1.0, 1.0]
    """
    limits = read_constraints(constraints, len(x0), traceable)
    options = _known_options(options, limits, len(x0))
    maxiter, watcher = options.pop("maxiter", math.inf), _Watcher(callback)
    # SciPy's users compute in float64. Code to be traced keeps the precision that it was written for.
    with contextlib.nullcontext() if traceable else enable_x64(True):
        box = _box(bounds, len(x0))
        inside = make_box(box, options.get("integrality"), x0)
        ineq, eq = ([f if traceable else host(f) for f in group] for group in (limits.ineq, limits.eq))
        options |= {"key": key, "ineq": ineq, "eq": eq, "x0": np.clip(x0, inside.lower, inside.upper)}
        objective = _objective(fun, args, traceable)
        if options.keys() & {"polish", "polish_evals"} or (
            traceable and callback is None and maxiter == math.inf
        ):
            if callback is not None:
                raise ValueError("a polished search cannot stop for a callback; drop polish or the callback")
            result, notes = minimize(objective, box, **options), dict[str, Any]()
        else:
            progress = options.pop("progress")
            watch = Watch(options.pop("max_seconds", None), None if callback is None else watcher, maxiter)
            path = options.pop("checkpoint", None)
            job, saver = make_job(objective, box, **options), None if path is None else Saver(path, options)
            search = solve_on_host(with_exact_levels(job, options), progress, watch, saver)
            result, notes = search.result(), {"nit": search.generations}
            if watcher.halted:
                notes |= _HALTED
            elif search.generations >= maxiter and result.best().status == Status.BUDGET_SPENT:
                notes["message"] = "maxiter generations were made"
        best, summary = _summary(result)
        worst = limits.largest_violation(summary.x)
    summary.update(success=bool(best.success), status=int(best.status), message=best.message)
    summary.update(notes, maxcv=worst, constr_violation=worst)
    return summary


@dataclasses.dataclass
class _Watcher:
    """Shows each generation to SciPy's callback."""

    callback: Any
    generations: int = 0
    halted: bool = False

    def __call__(self, result: Result) -> bool:
        self.generations += 1
        _, summary = _summary(result)
        summary.nit = self.generations
        try:
            if _parameters(self.callback) == {"intermediate_result"}:
                self.callback(intermediate_result=summary)
            else:
                self.callback(summary.x)
        except StopIteration:
            self.halted = True
        return self.halted


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()


def _summary(result: Result) -> tuple[Result, Any]:
    """The best run, and an `OptimizeResult` of it."""
    from scipy.optimize import OptimizeResult

    best = jax.device_get(result.best())
    nfev = int(np.sum(np.asarray(result.nfev), dtype=np.int64))
    return best, OptimizeResult(x=np.array(best.x), fun=float(best.fun), nfev=nfev)


def _known_options(given: dict[str, Any], limits: Constraints, dim: int) -> dict[str, Any]:
    """The keywords of `minimize`, and `maxiter`. SciPy asks a custom method to put up with any others."""
    from scipy.optimize import OptimizeWarning

    options = {n: v for n, v in given.items() if v is not None and n not in ("jac", "hess", "hessp")}
    if options.keys() & {"ineq", "eq"}:
        raise TypeError("ineq and eq are not options here; pass SciPy's constraints=")
    options.setdefault("max_evals", options.pop("maxfev", None))
    options.setdefault("progress", bool(options.pop("disp", False)))
    if "tol" in options:
        options.setdefault("patience", _PATIENCE_PER_VARIABLE * dim)
    known = _parameters(minimize)
    # A polished search is compiled whole, and counts no generations.
    if "maxiter" in options and "polish" not in options:
        known.add("maxiter")
        if options["maxiter"] != math.inf:
            options["maxiter"] = whole_number("maxiter", options["maxiter"], 0)
    if unused := sorted(options.keys() - known):
        message = f"jaxsos ignores {', '.join(unused)}; it stops at max_evals, target, tol or max_seconds"
        warnings.warn(message, OptimizeWarning, 4)
    if limits.keep_feasible:
        message = "jaxsos ignores a constraint's keep_feasible; only the bounds hold at every evaluation"
        warnings.warn(message, OptimizeWarning, 4)
    return {name: value for name, value in options.items() if name not in unused}


def _box(bounds: Any, dim: int) -> Bounds:
    if bounds is None:
        bounds = [(None, None)]
    if isinstance(bounds, list | tuple | Iterator):  # To SciPy a sequence is always pairs.
        bounds = [tuple(np.ravel(pair)) for pair in bounds]
    box = as_bounds(bounds)
    if box.lower.size not in (1, dim):
        raise ValueError(f"there are {box.lower.size} bounds for the {dim} values of x0; give one pair each")
    return Bounds(
        *(np.broadcast_to(np.asarray(side, float), dim) for side in (box.lower, box.upper)), log=box.log
    )


def _objective(fun: Any, args: tuple[Any, ...], traceable: bool) -> Any:
    """`fun` as a function of x alone, since SciPy gives `args` to no constraint.

    A `Partial`, unlike a new closure, finds the code that an earlier call compiled.
    """
    paired = type(fun).__name__ == "MemoizeJac"  # SciPy's wrapper for jac=True, which cannot be traced.
    fun = fun.fun if paired else fun
    plain = fun.fun if isinstance(fun, host) else fun
    alone = Partial(_value_alone if paired else call_with, plain, args) if paired or args else plain
    if isinstance(fun, host):
        return dataclasses.replace(fun, fun=alone)
    return alone if traceable else host(alone)


def _value_alone(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)[0]
