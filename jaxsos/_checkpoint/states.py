"""A `State` to and from a file. Its runs lie on leading axes. A compiled `minimize` is stored as one too."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._checkpoint import migration, settings
from jaxsos._checkpoint.file import File, named, write
from jaxsos._checkpoint.larger_budget import extended_position, extended_run
from jaxsos._checkpoint.probe import check_probe, own_precision, probe
from jaxsos._core.method import Method
from jaxsos._engine import loop
from jaxsos._engine.driver import Run
from jaxsos._problem.task import Task
from jaxsos._stepping import machine, pieces
from jaxsos._stepping.machine import Position
from jaxsos._stepping.pieces import Pieces
from jaxsos._stepping.state import State, without_recipe
from jaxsos._util.jit_cache import bounded_jit


def _describe(state: State) -> dict[str, Any]:
    kind = "State" if state._pieces is None else "Asking"
    header = settings.describe(kind, state._task, state._method, np.shape(state.nfev), state._left_open)
    if state._pieces is not None:
        header["settings"] |= state._pieces.counts._asdict()
    return header


def save_state(path: Path, state: State) -> None:
    header = _describe(state) | {"probe": probe(state._task)}
    if np.all(jax.device_get(state.nfev)):
        header = settings.without_start(header, state._task)
    if state._pieces is not None:
        header["is_asked"] = state._pieces.is_asked
    write(path, header, named(state._run) | named(state._pieces, "pieces/"))


def load_state(file: File, like: State) -> State:
    with own_precision(like._task):
        task, method = settings.with_saved_defaults(file, like._task, like._method, like._left_open)
        state = dataclasses.replace(like, _task=task, _method=method)
        settings.check(file, _describe(state), method)
        check_probe(file, probe(task))
        if task is not like._task or method is not like._method:
            state = with_shapes(state)
        return restored(file, state)


def with_shapes(state: State) -> State:
    """`state` with the shapes that its task and method call for. Of its run, only `nfev` is read."""

    def start(task: Task, method: Method, run: Run) -> tuple[Run, Pieces | None]:
        if state._pieces is None:
            return loop.start(task, method, jax.random.key(0), run.nfev), None
        return pieces.begin(task, method, jax.random.key(0), run.nfev, state._pieces.counts)

    run, asked = jax.eval_shape(lambda state: state._each(start), without_recipe(state))
    return dataclasses.replace(state, _run=run, _pieces=asked)


def restored(file: File, like: State) -> State:
    """`like`, which has been checked against the file, with the file's arrays."""
    run, asked = migration.run_in(file, like._run), file.filled(like._pieces, "pieces/")
    state = jax.device_put(dataclasses.replace(without_recipe(like), _run=run, _pieces=asked))
    if migration.lacks_state(file):
        state = dataclasses.replace(state, _run=state._each(migration.rebuilt))
    if (old_budget := settings.saved_budget(file)) < np.max(jax.device_get(like._task.max_evals)):
        state = _extended(state, jax.device_put(np.int32(old_budget)))
    if asked is not None and state._pieces is not None:
        # With a larger budget, a run that was finished or was being re-evaluated has a new batch.
        is_asked = file.header["is_asked"] and np.array_equal(
            asked.batch.phase, jax.device_get(state._pieces.batch.phase)
        )
        state = dataclasses.replace(state, _pieces=dataclasses.replace(state._pieces, is_asked=is_asked))
    return dataclasses.replace(state, _recipe=like._recipe)


@bounded_jit
def _extended(state: State, old_budget: Array) -> State:
    if state._pieces is None:
        return dataclasses.replace(
            state, _run=state._each(functools.partial(extended_run, old_budget=old_budget))
        )

    def extend(task: Task, method: Method, run: Run, asked: Pieces) -> tuple[Run, Pieces]:
        position = extended_position(task, method, Position(run, asked.batch), old_budget)
        told = jnp.where(position.batch.is_proposed, asked.told, 0)
        nothing = machine.unmeasured(task, method, len(asked.batch.x), asked.counts)
        run, batch = machine.advance(task, method, position, nothing, is_measured=False)
        return run, dataclasses.replace(asked, batch=batch, told=told)

    run, asked = state._each(extend, state._pieces)
    return dataclasses.replace(state, _run=run, _pieces=asked)
