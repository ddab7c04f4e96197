"""The search as pure functions: `step` takes a generation, and `ask` and `tell` take a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._checkpoint.settings import left_open
from jaxsos._core.method import Method
from jaxsos._core.rows import choose
from jaxsos._engine import driver, loop
from jaxsos._engine.driver import Run
from jaxsos._engine.job import differentiable, job_without_functions, make_job, pinned
from jaxsos._engine.mesh import on_any_mesh
from jaxsos._problem.problem import Problem
from jaxsos._problem.task import Task
from jaxsos._stepping import pieces, told
from jaxsos._stepping.machine import Counts
from jaxsos._stepping.pieces import Pieces
from jaxsos._stepping.recipe import Recipe
from jaxsos._stepping.state import State, without_recipe
from jaxsos._stepping.told import Told
from jaxsos._util.checks import whole_number
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.compat import x64_is_on


def init(
    fun: Callable[..., Any] | Problem | None, bounds: Any = None, *, key: int | Array, **options: Any
) -> State:
    """Begin a search that you step yourself.

    With a function, it draws and evaluates the first population, and `step` goes on. With None it evaluates
    nothing, and `ask` and `tell` go on; `ineq` and `eq` are then the numbers of constraints that `tell` will
    get.

    It takes the arguments of `minimize`, except those that need Python or come after the search: `progress`,
    `callback`, `max_seconds`, `checkpoint` and the polish. Going on until `state.done` gives the result of
    `minimize`.

    >>> state = jaxsos.init(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, key=0, method="de")
    >>> int(state.nfev)
    50
    """
    open_ = left_open(options)
    if fun is None:
        counts = _take_counts(options)
        job = job_without_functions(bounds, key, any(counts), options)
        return dataclasses.replace(_init_asking(*job, counts), _left_open=open_)
    job = pinned(differentiable(make_job(fun, bounds, key=key, **options)))
    return dataclasses.replace(_init(*job), _recipe=Recipe.of(job.task.functions), _left_open=open_)


def _take_counts(options: dict[str, Any]) -> Counts:
    how = "pass the numbers of constraints, as in ineq=2, eq=1, and give their values to tell"
    if options.pop("constrained", False) and not options.keys() & {"ineq", "eq"}:
        raise TypeError(f"a compiled loop must know how many constraints there are; {how}")
    for name in sorted(options.keys() & {"args", "has_aux"}):
        raise TypeError(f"init(None, ...) calls no function, so it has no use for {name}; drop it")
    given = {name: options.pop(name, None) for name in Counts._fields}
    if any(callable(count) or isinstance(count, list | tuple | bool) for count in given.values()):
        raise TypeError(f"init(None, ...) calls no function; {how}")
    return Counts(*(0 if count is None else whole_number(name, count, 0) for name, count in given.items()))


def _every_run(
    start: Callable[..., Any], task: Task, method: Method, key: Array, runs: int | None, first_run: int
) -> Any:
    """`start(task, method, key, index)` for each run."""
    one_run = functools.partial(on_any_mesh(start), task, method, key)
    if runs is None:
        return one_run(jnp.int32(0))
    return jax.vmap(one_run)(jnp.arange(runs, dtype="int32") + first_run)


@functools.partial(bounded_jit, static_argnums=(3,))
def _init(task: Task, method: Method, key: Array, runs: int | None, first_run: int) -> State:
    return State(task, method, _every_run(loop.start, task, method, key, runs, first_run))


@functools.partial(bounded_jit, static_argnums=(3, 5))
def _init_asking(
    task: Task, method: Method, key: Array, runs: int | None, first_run: int, counts: Counts
) -> State:
    run, asked = _every_run(
        functools.partial(pieces.begin, counts=counts), task, method, key, runs, first_run
    )
    return State(task, method, run, _pieces=asked)


def step(state: State) -> State:
    """Advance every run by one generation. A run that is done stays as it is.

    >>> state = jaxsos.init(lambda x: jnp.sum(x**2), [(-1, 1)] * 2, key=0, method="de")
    >>> int(jaxsos.step(state).nfev)
    100
    """
    _check_is_state("step", state)
    if state._pieces is not None:
        raise TypeError("this state has no function to evaluate; use ask and tell, or give init a function")
    return dataclasses.replace(_step(without_recipe(state)), _recipe=state._recipe)


@bounded_jit
def _step(state: State) -> State:
    _check_precision(state)

    def advance(task: Task, method: Method, run: Run) -> Run:
        return choose(driver.is_done(task, run), run, loop.one_step(task, method, run))

    return dataclasses.replace(state, _run=state._each(advance))


def ask(state: State) -> tuple[Any, State]:
    """The next points to evaluate, and the state to give to `tell`.

    The points are in the structure of the bounds, with a leading axis of rows, behind that of any `runs`.
    Their shape never changes. Only the first `state.live` rows count; the others are points in the box too.

    >>> state = jaxsos.init(None, [(-1, 1)] * 2, key=0, method="de")
    >>> x, state = jaxsos.ask(state)
    >>> x.shape, int(state.live)
    ((50, 2), 50)
    """
    asked = dataclasses.replace(state, _pieces=dataclasses.replace(_pieces_of("ask", state), is_asked=True))
    return _ask(asked), asked


@bounded_jit
def _ask(state: State) -> Any:
    _check_precision(state)

    def points(task: Task, method: Method, run: Run, asked: Pieces) -> Any:
        return task.layout.unflatten(task.decode(pieces.points(asked)))

    return state._each(points, state._pieces)


def tell(
    state: State,
    values: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    gradient: Any = None,
    ineq_jacobian: Any = None,
    eq_jacobian: Any = None,
) -> State:
    """The state once it knows the values at the points of `ask`. A run that is done stays as it is.

    Args:
        state: The state that `ask` returned.
        values: One number for each row, live or not. NaN marks a failed evaluation.
        ineq: A row of numbers for each point, at most 0 where feasible.
        eq: A row of numbers for each point, within `eq_tol` of 0 where feasible.
        gradient: For a method that uses derivatives, `jax.vmap(jax.grad(fun))(x)`. Others ignore it.
        ineq_jacobian: For such a method, `jax.vmap(jax.jacobian(ineq))(x)`.
        eq_jacobian: Likewise.

    >>> def generation(state, _):
    ...     x, state = jaxsos.ask(state)
    ...     return jaxsos.tell(state, jnp.sum((x - 0.5) ** 2, axis=1)), None
    >>> state = jaxsos.init(None, [(-1, 1)] * 2, key=0, method="snes")
    >>> state, _ = jax.lax.scan(generation, state, length=100)
    >>> bool(jnp.allclose(state.estimate, 0.5, atol=1e-3))
    True
    """
    if not _pieces_of("tell", state).is_asked:
        raise RuntimeError(
            "tell needs the state that ask returned, and takes it once; write x, state = jaxsos.ask(state)"
        )
    values, ineq, eq = (_as_array(each) for each in (values, ineq, eq))
    return _tell(state, Told(values, ineq, eq, gradient, ineq_jacobian, eq_jacobian))


def _as_array(given: Any) -> Any:
    """`jit` would take each number of a list for an argument of its own."""
    return jnp.asarray(given) if isinstance(given, list | tuple) else given


@bounded_jit
def _tell(state: State, given: Told) -> State:
    _check_precision(state)
    waiting = _pieces_of("tell", state)

    def take_in(task: Task, method: Method, run: Run, asked: Pieces, found: Told) -> tuple[Run, Pieces]:
        measured = told.measured(task, method, pieces.points(asked), found)
        return pieces.told(task, method, run, asked, measured)

    lead = (*state.nfev.shape, waiting.rows)
    found = told.checked(given, state._task, state._method, waiting.counts, lead)
    run, asked = state._each(take_in, state._pieces, found)
    return dataclasses.replace(state, _run=run, _pieces=asked)


def _check_is_state(name: str, state: Any) -> None:
    if not isinstance(state, State):
        hint = "unpack it: x, state = jaxsos.ask(state)" if isinstance(state, tuple) else "get one from init"
        raise TypeError(f"{name} needs a State, not a {type(state).__name__}; {hint}")


def _pieces_of(name: str, state: State) -> Pieces:
    _check_is_state(name, state)
    if state._pieces is None:
        raise TypeError(
            f"this state evaluates its own function; use step, or for {name}, init(None, bounds, ...)"
        )
    return state._pieces


def _check_precision(state: State) -> None:
    # Only a float64 search has a seed of one word. Its dtype is no guide: JAX may have cut that already.
    if state._run.seed.ndim == state.nfev.ndim and not x64_is_on():
        raise ValueError("this state is in float64 but jax_enable_x64 is now off; turn it on for every step")
