"""A search that is stepped from Python runs in float64, as Python's numbers do, whatever JAX's setting."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._engine.job import Job
from jaxsos._engine.result import Result
from jaxsos._problem.host import host
from jaxsos._problem.problem import Problem
from jaxsos._xla.compat import enable_x64, x64_is_on
from jaxsos._xla.sharding import on_single_devices

T = TypeVar("T")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings for the search's own compiled calls. The user's functions are called outside them.

    Points go to Python and values come back at every batch, so a transfer guard has nothing to find there.
    """
    with (
        enable_x64(True),
        on_single_devices(),
        jax.transfer_guard_host_to_device("allow"),
        jax.transfer_guard_device_to_host("allow"),
    ):
        yield


def all_on_host(fun: Any, *constraints: Any) -> bool:
    """Whether no function is traced, so that none ties the points to JAX's precision."""
    groups = (fun.fun, fun.ineq, fun.eq, *constraints) if isinstance(fun, Problem) else (fun, *constraints)
    functions = [f for group in groups for f in (group if isinstance(group, list | tuple) else [group])]
    return all(isinstance(function, host | None) for function in functions)


def with_exact_levels(job: Job, options: Mapping[str, Any]) -> Job:
    """The numbers that values are compared with, as the caller gave them, even if the points are float32."""
    given = {name: options.get(name) for name in ("target", "eq_tol", "tol")}
    levels: Any = {name: np.asarray(level, float) for name, level in given.items() if level is not None}
    return job._replace(task=dataclasses.replace(job.task, **levels))


def with_floats(tree: T, convert: Callable[[np.ndarray], np.ndarray]) -> T:
    """`tree` as NumPy arrays, with the floating-point ones converted."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: convert(a) if a.dtype.kind == "f" else a, arrays)


def in_float64(tree: T) -> T:
    return with_floats(tree, lambda a: a.astype(np.float64))


class HostArray(np.ndarray):
    """A NumPy array that also has a JAX array's attributes, such as `at` and `block_until_ready`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(jnp.asarray(np.asarray(self)), name)

    def block_until_ready(self) -> "HostArray":
        return self

    def __round__(self, ndigits: int | None = None) -> Any:
        rounded = np.round(np.asarray(self), ndigits or 0)
        return rounded.astype(int) if ndigits is None else rounded

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def delivered(result: Result, dtype: np.dtype) -> Result:
    """A result of NumPy arrays as the caller gets it: JAX arrays if x64 is on.

    With x64 off, JAX would round a float64 array to float32 at its first use, so they become `HostArray`s.
    """
    points = {name: getattr(result, name) for name in ("x", "snapshots", "population")}
    result = dataclasses.replace(result, **with_floats(points, lambda a: a.astype(dtype)))
    return jax.device_put(result) if x64_is_on() else jax.tree.map(lambda a: a.view(HostArray), result)
