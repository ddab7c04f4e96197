"""The state of a search that its caller steps."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Method, population_of
from jaxsos._core.ordering import from_scores
from jaxsos._core.rows import choose
from jaxsos._engine import driver
from jaxsos._engine.driver import FINISHED, Run
from jaxsos._engine.mesh import on_any_mesh
from jaxsos._engine.result import Result, result_of
from jaxsos._engine.snapshots import nan_is_meant
from jaxsos._problem.task import Task
from jaxsos._stepping import pieces
from jaxsos._stepping.pieces import Pieces
from jaxsos._stepping.recipe import Recipe, StoredTask
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla import sharding


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A search in progress, as a pytree that `scan` can carry. Get one from `init`.

    With `runs`, each property but `done` has a leading axis of runs.
    """

    _task: Task
    _method: Method
    _run: Run
    _recipe: Recipe = field(default=Recipe(), metadata={"static": True})
    _pieces: Pieces | None = None  # For `ask` and `tell`, the batch that waits for values.
    # The settings that the caller left to the library. For these, `load` takes those of the saved search.
    _left_open: frozenset[str] = field(default=frozenset(), metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether every run has spent its budget, reached its target or run out of patience."""
        return _is_done(without_recipe(self))

    @property
    def nfev(self) -> Array:
        """The evaluations that each run has used. A batch that is told in pieces counts once it is whole."""
        return self._run.nfev

    @property
    def live(self) -> Array:
        """After `ask`, how many leading rows of its points count. `tell` ignores the values of the others."""
        if self._pieces is None:
            raise TypeError("live belongs to ask and tell; make the state with init(None, bounds, ...)")
        return pieces.live(self._pieces)

    @property
    def estimate(self) -> Any:
        """The method's present guess of the optimum, such as the mean of an evolution strategy.

        Unlike the best point so far, it follows an objective that moves, and is not swayed by a lucky value.
        """
        return _estimate(without_recipe(self))

    @property
    def population(self) -> Any:
        """The method's points, on a leading axis after that of the runs."""
        return _population(without_recipe(self))

    @property
    def values(self) -> Array:
        """The objective at `population`. A place that is empty, or has no value yet, holds NaN."""
        with jax.debug_nans(False), jax.transfer_guard_host_to_device("allow"):
            values = self._task.signed(from_scores(population_of(self._run.state).scores)[0])
            return values if self._pieces is None else jnp.where(self.nfev[..., None] > 0, values, jnp.nan)

    def result(self) -> Result:
        """The result so far."""
        with nan_is_meant(self._task):
            return _result(without_recipe(self))

    def _each(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(task, method, run, *more)` on every run, from `runs` or from a `vmap` of `init`."""
        function = sharding.sealed(on_any_mesh(function), sharding.mesh_of(self._run))
        outer = jnp.ndim(self._task.max_evals)
        for _ in range(jnp.ndim(self._run.nfev) - outer):
            function = jax.vmap(function, (None, None, 0, *[0] * len(more)))
        for _ in range(outer):
            function = jax.vmap(function)
        return function(self._task, self._method, self._run, *more)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._pieces is not None:  # It has no functions.
            return State, tuple(getattr(self, each.name) for each in dataclasses.fields(self))
        return _unpickled, (StoredTask.of(self._task, self._recipe), self._method, self._run, self._left_open)

    def __deepcopy__(self, memo: Any) -> "State":
        return self

    def __repr__(self) -> str:
        return f"State({self._method.name}, nfev={self.nfev})"


def _unpickled(task: StoredTask, method: Method, run: Run, left_open: frozenset[str]) -> State:
    return State(task.restored(), method, run, task.recipe, _left_open=left_open)


def without_recipe(state: State) -> State:
    """For our own compiled functions, whose caches must not keep the user's objects alive."""
    return dataclasses.replace(state, _recipe=Recipe())


@bounded_jit
def _is_done(state: State) -> Array:
    if state._pieces is not None:
        return jnp.all(state._pieces.batch.phase == FINISHED)
    return jnp.all(state._each(lambda task, method, run: driver.is_done(task, run)))


@bounded_jit
def _population(state: State) -> Any:
    def of(task: Task, method: Method, run: Run, asked: Pieces | None) -> Any:
        x = population_of(run.state).x
        if asked is not None:  # Until the first population is told, the method's state holds zeros.
            x = choose(run.nfev > 0, x, jnp.resize(asked.batch.x[: method.size], x.shape))
        return task.layout.unflatten(task.decode(x))

    return state._each(of, state._pieces)


@bounded_jit
def _estimate(state: State) -> Any:
    def of(task: Task, method: Method, run: Run, asked: Pieces | None) -> Any:
        x = driver.estimate(task, method, run)
        if asked is not None:
            x = jnp.where(run.nfev > 0, x, asked.batch.x[0])
        return task.layout.unflatten(task.decode(x))

    return state._each(of, state._pieces)


@bounded_jit
def _result(state: State) -> Result:
    def of(task: Task, method: Method, run: Run) -> Result:
        # The history is written when a generation ends. With ask and tell, a run can spend its budget before
        # its last generation has had all its turns, so its history is brought up to date here.
        if state._pieces is not None:
            run = run._replace(
                history=choose(
                    driver.is_done(task, run), driver.with_history(task, method, run).history, run.history
                )
            )
        return result_of(task, method, run)

    return state._each(of)
