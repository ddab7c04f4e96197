"""From the arguments of `minimize`, `init` and `AskTell` to a checked job."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.method import Method
from jaxsos._core.registry import as_method
from jaxsos._engine.evaluation import check_derivatives
from jaxsos._engine.memory import check_fits
from jaxsos._engine.mesh import traced_for_its_devices
from jaxsos._engine.noise import with_noise_handling
from jaxsos._engine.patience import with_patience
from jaxsos._engine.preparation.arguments import refuse_argument
from jaxsos._engine.preparation.own_method import with_code, with_first_size
from jaxsos._problem.bounds import rows_of
from jaxsos._problem.box import make_box
from jaxsos._problem.callables import NO_FUNCTIONS, Parts
from jaxsos._problem.host import begin_search
from jaxsos._problem.outputs import as_aux_shape
from jaxsos._problem.problem import Problem
from jaxsos._problem.start import make_start
from jaxsos._problem.task import Task, traced_functions
from jaxsos._util.checks import check_range, flag, is_traced, whole_number
from jaxsos._xla.compat import is_staging
from jaxsos._xla.keys import is_key

# Counters are 32-bit.
MOST_EVALS = 2_000_000_000
MOST_RUNS = 100_000_000


class Job(NamedTuple):
    task: Task
    method: Method
    key: Array
    runs: int | None
    first_run: int = 0


def make_job(
    fun: Any,
    bounds: Any = None,
    *,
    key: Any,
    method: Any = None,
    max_evals: Any = None,
    runs: Any = None,
    args: Any = (),
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Any = 1e-4,
    x0: Any = None,
    integrality: Any = None,
    target: Any = None,
    stop_at_target: bool = True,
    maximize: bool = False,
    scale: Any = None,
    patience: Any = None,
    tol: Any = None,
    share_noise: bool | None = None,
    reevaluate: Any = None,
    snapshots: Any = None,
    has_aux: Any = False,
    keep_population: bool = False,
    **unknown: Any,
) -> Job:
    for name in unknown:
        refuse_argument(name, make_job, method)
    ineq, eq = _functions("ineq", ineq), _functions("eq", eq)
    if isinstance(fun, Problem):
        bounds = fun.bounds if bounds is None else bounds
        integrality = fun.integrality if integrality is None else integrality
        x0, scale = fun.x0 if x0 is None else x0, fun.scale if scale is None else scale
        fun, ineq, eq = fun.fun, _functions("ineq", fun.ineq) + ineq, _functions("eq", fun.eq) + eq
    if not (callable(fun) or fun is NO_FUNCTIONS):
        hint = f"jaxsos.functions.get({fun!r})" if isinstance(fun, str) else "a function or a jaxsos.Problem"
        raise TypeError(f"the objective is a {type(fun).__name__}, which cannot be called; pass {hint}")
    box = make_box(bounds, integrality, x0)
    dim, dtype = len(box.lower), box.lower.dtype
    max_evals = min(10_000 * dim, MOST_EVALS) if max_evals is None else max_evals
    max_evals = whole_number("max_evals", max_evals, 1, MOST_EVALS)
    runs, first_run = _count_and_first(runs)
    given = as_method(method)
    method = given.for_problem(dim, max_evals)
    if given.pop_size is None and x0 is not None:
        method = method.for_starts(len(rows_of(x0, box.layout.unflatten(box.lower))[0]))
    _require_first_population(max_evals, method)
    if not isinstance(keep_population, bool | np.bool_):
        raise TypeError(
            f"keep_population must be True or False, not {keep_population!r}; pop_size sets its size"
        )
    check_range("eq_tol", eq_tol, 0)
    if target is not None:
        check_range("target", target)
    start = make_start(x0, scale, box, method.size, method.self_tuning)
    parts = Parts(fun, ineq, eq, args if type(args) is tuple else (args,), as_aux_shape(has_aux))
    task = Task(
        functions=fun if fun is NO_FUNCTIONS else traced_functions(parts, box.layout, dtype),
        lower=box.lower,
        upper=box.upper,
        integer=box.integer,
        log=box.log,
        x0=start.points,
        scale=start.scale,
        limits=start.limits,
        eq_tol=_scalar("eq_tol", eq_tol, dtype),
        target=None if target is None else _scalar("target", target, dtype),
        max_evals=_scalar("max_evals", max_evals, "int32"),
        search_evals=_scalar("max_evals", max_evals, "int32"),
        layout=box.layout,
        maximize=flag("maximize", maximize),
        stop_at_target=flag("stop_at_target", stop_at_target),
        constrained=bool(ineq or eq),
        keep_population=bool(keep_population),
    )
    method = method._converted(
        lambda option: _scalar(f"an option of {method.name}", option, dtype),
        lambda a: _in_precision(a, dtype),
    )
    method = with_first_size(task, method)
    _require_first_population(max_evals, method)
    task = with_noise_handling(with_patience(task, patience, tol), method, share_noise, reevaluate)
    begin_search((fun, *ineq, *eq), len(ineq), task.final_evals is not None)
    if snapshots is not None:
        task = dataclasses.replace(task, snapshots=whole_number("snapshots", snapshots, 2, 10_000))
    check_derivatives(task, method)
    check_fits(task, method, runs)
    job = traced_for_its_devices(Job(task, with_code(task, method), _threefry(_as_key(key)), runs, first_run))
    return differentiable(job) if method.uses_gradients or is_transformed(job) else job


def job_without_functions(bounds: Any, key: Any, constrained: bool, options: Mapping[str, Any]) -> Job:
    """For ask and tell, whose caller evaluates the points, and says whether there are constraints."""
    job = make_job(NO_FUNCTIONS, bounds, key=key, **options)
    if not flag("constrained", constrained):
        return job
    # A user's method may have code that runs only with constraints, and its trace must cover that.
    task = dataclasses.replace(job.task, constrained=True)
    return job._replace(task=task, method=with_code(task, job.method))


def is_transformed(job: Job, polish: Any = None) -> bool:
    """Whether the job is under `jit`, `vmap` or `grad`, if only by what its method or polish reads."""
    signatures = (job.method._code, getattr(polish, "signature", None))
    reads_tracer = any(each and "tracer" in each.holds for each in signatures)
    reads_axis = "outer axis" in job.task.functions.code.signature.holds
    return is_traced(job) or is_staging() or reads_tracer or reads_axis


def differentiable(job: Job) -> Job:
    """`job`, which now shares no compiled code with functions whose custom derivatives differ."""
    functions = job.task.functions.with_rules(job.task.point, derivatives=True)
    return job._replace(task=dataclasses.replace(job.task, functions=functions))


def pinned(job: Job) -> Job:
    """`job`, which now shares no compiled code with callbacks that read other variables."""
    return job._replace(task=dataclasses.replace(job.task, functions=job.task.functions.pinned()))


def _require_first_population(max_evals: int, method: Method) -> None:
    if max_evals < method.first_size:
        raise ValueError(
            f"max_evals={max_evals} cannot pay for the first population of {method.first_size}; "
            "raise max_evals, or lower pop_size"
        )


def _in_precision(array: Any, dtype: np.dtype) -> Any:
    """One of a method's arrays. A NumPy array is copied, since its owner may write to it."""
    kind = dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
    if isinstance(array, np.ndarray):
        return np.array(array, kind)
    return array if array.dtype == kind else array.astype(kind)


def _count_and_first(runs: Any) -> tuple[int | None, int]:
    if not isinstance(runs, range):
        return None if runs is None else whole_number("runs", runs, 1, MOST_RUNS), 0
    if runs.step != 1 or not 0 <= runs.start < runs.stop <= MOST_RUNS:
        raise ValueError(f"runs={runs} is not a stretch of run numbers; give one such as range(10, 20)")
    return len(runs), runs.start


def _functions(name: str, given: Any) -> tuple[Any, ...]:
    functions = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(map(callable, functions)):
        raise TypeError(f"{name} must be a function of x, or a list of them; got {given!r}")
    return functions


def _scalar(name: str, value: Any, dtype: Any) -> Any:
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not shape {np.shape(value)}; sweep it with jax.vmap")
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def _as_key(key: Any) -> Array:
    """A typed key, from one, from an old-style pair of words, or from an integer."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        # Built from both words, because `jax.random.key` drops the high one in 32-bit mode.
        words = np.array(divmod(whole_number("key", key, -(2**63), 2**64 - 1) % 2**64, 2**32), np.uint32)
        with jax.transfer_guard_host_to_device("allow"):
            return _from_words(words)
    if isinstance(key, Array | np.ndarray):
        if is_key(key):
            if key.ndim == 0:
                return key  # type: ignore[return-value]
        elif key.ndim == 0 and key.dtype.kind in "iu":
            return jax.random.key(key)  # type: ignore[arg-type]
        elif key.ndim == 1 and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError("key must be one int or one JAX key; for many seeds, pass runs=N")


@jax.jit
def _from_words(words: Any) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _threefry(key: Array) -> Array:
    """The other generators draw differently under `vmap`, so a run would depend on its neighbours."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return _from_words(jax.random.bits(key, (2,), "uint32"))
