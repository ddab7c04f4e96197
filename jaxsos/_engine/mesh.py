"""A run's steps under the caller's mesh of devices. `_xla/sharding.py` says why they need help."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from jaxsos._problem.task import Task
from jaxsos._xla import sharding

T = TypeVar("T")


def on_any_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """`function(task, *arrays)`, made to work under `set_mesh`, inside `shard_map` and on sharded data.

    Call it while tracing, for one run or for runs whose axis is not sharded. It should not return the task.
    Without a mesh it adds nothing.
    """

    def call(task: Task, *arrays: Any) -> T:
        functions, axes = task.functions, _varying(task, arrays)
        if sharding.manual_axes():
            # Along the axes that they were traced for, the functions themselves copy shared data.
            functions = sharding.as_local(functions, axes - (functions.code.varying or frozenset()))
            functions = sharding.unvaried(functions)
            task, arrays = sharding.as_local((task.without_functions(), arrays), axes)
            task = _with(task, functions)
        return sharding.as_varying(sharding.with_automatic_axes(function)(task, *arrays), axes)

    return call


def traced_for_its_devices(job: Any) -> Any:
    """`job`, whose functions know along which axes of a `shard_map` the key or the box sets devices apart."""
    task = job.task
    known = task.functions.code.varying
    if known is None or (axes := _varying(task, job[1:])) == known:
        return job
    return job._replace(task=_with(task, task.functions.retrace(varying=axes)))


def _varying(task: Task, arrays: Any) -> sharding.Axes:
    """The axes of a `shard_map` along which each device has a search of its own.

    Data may differ along another axis too, if the functions sum over that axis.
    """
    if not sharding.manual_axes():
        return frozenset()
    if (known := task.functions.code.varying) is None:
        return sharding.varying_axes((task, arrays))
    return known | sharding.varying_axes((task.without_functions(), arrays))


def _with(task: Task, functions: Any) -> Task:
    return dataclasses.replace(task, functions=functions)
