"""A user's own method as it is at this call.

Its code may read a global, as in a notebook's ablation, and JAX would go on using what it compiled for the
old value. So, like an objective, the method is traced at every call, and the trace keys the compiled code.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.method import Method
from jaxsos._core.overrides import is_built_in
from jaxsos._engine import driver, loop
from jaxsos._problem.callables import Parts
from jaxsos._problem.task import Task, traced_functions
from jaxsos._xla import sharding
from jaxsos._xla.platform import Form, in_form
from jaxsos._xla.tracing.signature import Signature, signature_of, trace

_remembered = contextvars.ContextVar[dict[Any, Signature]]("remembered")


@contextlib.contextmanager
def traced_once() -> Iterator[None]:
    """A context for many short searches, between which nothing that a method reads is changed."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def with_first_size(task: Task, method: Method) -> Method:
    """`method`, which knows how many first points it proposes."""
    if type(method).first_points is Method.first_points:
        return method
    with sharding.types_without_mesh():
        rows = len(jax.eval_shape(_first_batch, *_abstract_inputs(task, method)))
    if rows < method.size:
        raise ValueError(
            f"first_points of {method.name} gave {rows} rows; give at least pop_size, {method.size}"
        )
    return method._known(None, rows)


def with_code(task: Task, method: Method) -> Method:
    """`method`, which shares compiled code only with methods that trace as it does now."""
    own_classes = [base for base in type(method).__mro__[:-1] if not is_built_in(base)]
    written = [value for base in own_classes for value in _written(base).values()]
    if not any(callable(value) or hasattr(value, "__get__") for value in written):
        return method
    with sharding.types_without_mesh():
        inputs, known = _abstract_inputs(task, method), _remembered.get({})
        types, structure = jax.tree.flatten(inputs)
        if (key := (structure, *types)) not in known:
            known[key] = _signature(*inputs)
        return method._known(known[key], method._first_size)


def _written(cls: type) -> dict[str, Any]:
    """What a class holds, without what `dataclass` added."""
    return {name: value for name, value in vars(cls).items() if not name.startswith("__")}


def _abstract_inputs(task: Task, method: Method) -> tuple[Any, Any, Any]:
    """The types of a task, the method and a key. A method never sees the functions, so any will do."""

    def simple(x: Any) -> Array:
        return jax.tree.leaves(x)[0].sum()

    parts = Parts(simple, (simple,) * task.constrained, (simple,) * task.constrained, ())
    task = dataclasses.replace(task, functions=traced_functions(parts, task.layout, task.dtype))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype), (task, method))
    return *shapes, jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _first_batch(task: Task, method: Method, key: Array) -> Array:
    run = driver.blank(task, method, key, jnp.int32(0))
    return driver.propose(task, method, run, 0, driver.SAMPLING)[1].x


def _signature(task: Task, method: Method, key: Any) -> Signature:
    def every_hook(task: Task, method: Method, key: Array) -> Any:
        run = loop.start(task, method, key, jnp.int32(0))
        return (
            loop.one_step(task, method, run),
            method.turns_needed(run.state),
            driver.estimate(task, method, run),
        )

    try:
        # This form has no branches, and so is the quickest to trace.
        return signature_of(trace(in_form(Form.ACCELERATOR, every_hook), task, method, key))
    except Exception:  # It may need the real constraints. A true fault is reported by the search.
        return Signature.unique()
