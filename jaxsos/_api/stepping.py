"""The search as pure functions, a generation at a time."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._api.recipe import Recipe, StoredTask
from jaxsos._core.method import Method, population_of
from jaxsos._core.ordering import from_scores
from jaxsos._core.rows import choose
from jaxsos._engine import driver, loop
from jaxsos._engine.job import differentiable, make_job
from jaxsos._engine.result import Result, result_of
from jaxsos._problem.problem import Problem
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A search in progress, as a pytree that `scan` can carry. Get one from `init`."""

    _task: Task
    _method: Method
    _run: driver.Run
    _recipe: Recipe = field(default=Recipe(), metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether every run has spent its budget or stopped at its target."""
        return jnp.all(self._each(lambda task, method, run: driver.is_done(task, run)))

    @property
    def nfev(self) -> Array:
        """The evaluations that each run has used."""
        return self._run.nfev

    @property
    def population(self) -> Any:
        """The method's points, on a leading axis after that of the runs."""
        return self._each(
            lambda task, method, run: task.layout.unflatten(task.decode(population_of(run.state).x))
        )

    @property
    def values(self) -> Array:
        """The objective at `population`. A place that the method has emptied holds NaN."""
        return self._task.signed(from_scores(population_of(self._run.state).scores)[0])

    def result(self) -> Result:
        """The result so far."""
        return _result(_without_recipe(self))

    def _each(self, function: Callable[[Task, Method, driver.Run], Any]) -> Any:
        """`function` on every run, whether the axes come from `runs` or from a `vmap` of `init`."""
        outer = jnp.ndim(self._task.max_evals)
        for _ in range(jnp.ndim(self._run.nfev) - outer):
            function = jax.vmap(function, (None, None, 0))
        for _ in range(outer):
            function = jax.vmap(function)
        return function(self._task, self._method, self._run)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (StoredTask.of(self._task, self._recipe), self._method, self._run)

    def __deepcopy__(self, memo: Any) -> "State":
        return self

    def __repr__(self) -> str:
        return f"State({self._method.name}, nfev={self.nfev})"


def _unpickled(task: StoredTask, method: Method, run: driver.Run) -> State:
    return State(task.restored(), method, run, task.recipe)


def _without_recipe(state: State) -> State:
    """For this module's compiled functions, whose caches must not keep the user's objects alive."""
    return State(state._task, state._method, state._run)


def init(fun: Callable[..., Any] | Problem, bounds: Any = None, *, key: int | Array, **options: Any) -> State:
    """Draw and evaluate the first population.

    It takes the arguments of `minimize`, except those that need Python or come after the search: `progress`,
    `callback`, `max_seconds` and the polish. Stepping until `state.done` gives the result of `minimize`.
    """
    job = differentiable(make_job(fun, bounds, key=key, **options))
    return dataclasses.replace(_init(*job), _recipe=Recipe.of(job.task.functions))


@functools.partial(bounded_jit, static_argnums=(3,))
def _init(task: Task, method: Method, key: Array, runs: int | None, first_run: int) -> State:
    start = functools.partial(loop.start, task, method, key)
    run = (
        start(jnp.int32(0)) if runs is None else jax.vmap(start)(jnp.arange(runs, dtype="int32") + first_run)
    )
    return State(task, method, run)


def step(state: State) -> State:
    """Advance every run by one generation. A run that is done stays as it is."""
    return dataclasses.replace(_step(_without_recipe(state)), _recipe=state._recipe)


@bounded_jit
def _step(state: State) -> State:
    # Only a float64 search has a seed of one word. Its dtype is no guide: JAX may have cut that already.
    if state._run.seed.ndim == state.nfev.ndim and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError("this state is in float64 but jax_enable_x64 is now off; turn it on for step too")

    def advance(task: Task, method: Method, run: driver.Run) -> driver.Run:
        return choose(driver.is_done(task, run), run, loop.one_step(task, method, run))

    return dataclasses.replace(state, _run=state._each(advance))


@bounded_jit
def _result(state: State) -> Result:
    return state._each(result_of)
