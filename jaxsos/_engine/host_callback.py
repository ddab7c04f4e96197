"""Host functions inside compiled code, where one `jax.pure_callback` calls them all for a batch."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._problem.callables import Functions
from jaxsos._problem.host import callback_memory, host
from jaxsos._problem.host_calls import HostCalls
from jaxsos._problem.outputs import AUX, OBJECTIVE, Outputs, total_violation
from jaxsos._problem.task import Task

# Points this far apart, as a fraction of the box, have not converged.
_FAR_APART = 1e-2


def host_outputs(task: Task, points: Array, live: Array, traced: Outputs) -> Outputs:
    """One column for each host function, which is called at the first `live` points.

    The length of a host constraint's output is not known when the search is traced, so its column holds its
    total violation. `traced` holds the outputs of the other functions.
    """
    code = task.functions.code
    column = jax.ShapeDtypeStruct((len(points), 1), task.dtype)
    shapes: Outputs = {term: column for term, function in enumerate(code.terms) if isinstance(function, host)}
    if OBJECTIVE in shapes and task.aux_shape is not None:
        if task.aux_shape.structure is None:
            raise TypeError(
                "under jit, vmap, init or step, JAX must be told the shapes of a host function's aux; in "
                "place of True pass them, as in has_aux={'stress': jax.ShapeDtypeStruct((3,), float)}"
            )
        shapes[AUX] = task.aux_shape.tree(len(points))
    # The callback needs `args`, but not the arrays that the traced functions captured.
    functions = Functions(code, task.functions.data, [None] * len(task.functions.constants))
    needed = {term: output for term, output in traced.items() if term == AUX or 0 < term <= code.inequalities}
    inputs = lax.stop_gradient((dataclasses.replace(task, functions=functions), points, live, needed))
    return _pure_callback(functools.partial(_call_hosts, shapes), shapes, *inputs)


def _call_hosts(shapes: Outputs, task: Task, points: np.ndarray, live: int, traced: Outputs) -> Outputs:
    code, points = task.functions.code, points[:live]
    calls = HostCalls(task, callback_memory(code.terms), _array_contents(task))
    rows = list(calls.at(points, jax.tree.map(lambda column: column[:live], traced)))
    columns = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    if AUX in shapes:
        _fill_rows(columns[AUX], [row[AUX] for row in rows])
    for term in shapes.keys() - {AUX}:
        if term == OBJECTIVE:
            numbers = [row.get(term, task.signed(np.inf)) for row in rows]
            _warn_if_rounding_hides(task, np.array(numbers, float), points)
        else:
            vectors = [[row[term]] if term in row else [] for row in rows]
            groups = [(vector, []) if term <= code.inequalities else ([], vector) for vector in vectors]
            numbers = [total_violation(ineq, eq, task.eq_tol) for ineq, eq in groups]
        with np.errstate(over="ignore"):
            columns[term][:live, 0] = numbers
    return columns


def _fill_rows(columns: Any, rows: list[Any]) -> None:
    """Copy each point's aux into the arrays that `has_aux` declared."""

    def fill(column: np.ndarray, *leaves: Any) -> None:
        for k, leaf in enumerate(map(np.asarray, leaves)):
            if leaf.shape != column.shape[1:] or not np.can_cast(leaf.dtype, column.dtype, "same_kind"):
                raise ValueError(
                    f"the aux holds {leaf.dtype} of shape {leaf.shape} where has_aux says {column.dtype} of "
                    f"shape {column.shape[1:]}; make them agree"
                )
            column[k] = leaf

    jax.tree.map(fill, columns, *rows)


def _array_contents(task: Task) -> Hashable:
    """What tells apart the `args` of one search's callbacks, as under `vmap`, if a cache needs to know."""
    if not any(isinstance(function, host) and function.cache for function in task.functions.code.terms):
        return ()
    return tuple(np.asarray(array).tobytes() for array in task.functions.data)


def _warn_if_rounding_hides(task: Task, values: np.ndarray, points: np.ndarray) -> None:
    """Warn if most `values` differ in float64 but tie in float32, although their points are far apart."""
    values, points = values[np.isfinite(values)], points[np.isfinite(values)]
    if not len(values):
        return
    with np.errstate(all="ignore"):
        rounded = values.astype(points.dtype)
        levels, counts = np.unique(rounded, return_counts=True)
        tied = rounded == levels[counts.argmax()]
        if 2 * tied.sum() <= len(values) or len(np.unique(values[tied])) < 3:
            return
        width = np.asarray(task.upper - task.lower)
        width = width if task.scale is None else np.minimum(width, 4 * task.scale)
        if np.any(np.ptp(points[tied], axis=0) > _FAR_APART * width):
            warnings.warn(
                "float32 cannot tell a host function's values apart, so the result may be far off; "
                "turn on jax_enable_x64, or use AskTell, or minimize outside jit, which compute in float64",
                RuntimeWarning,
                stacklevel=1,
            )


def _pure_callback(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """`jax.pure_callback` on pytrees of NumPy arrays, which travel as bytes.

    The callback may run in a thread that a scoped `enable_x64` does not reach, where JAX would cut them to
    32 bits.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    kinds = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def as_bytes(array: Any) -> Any:
        return array.ravel().view(np.uint8)

    def on_bytes(*raw: Array) -> Any:
        arrays = (
            np.array(a).view(dtype).reshape(shape) for a, (dtype, shape) in zip(raw, kinds, strict=True)
        )
        return jax.tree.map(as_bytes, function(*jax.tree.unflatten(structure, arrays)))

    sizes = jax.tree.map(lambda s: jax.ShapeDtypeStruct((s.size * s.dtype.itemsize,), np.uint8), shapes)
    raw = jax.pure_callback(on_bytes, sizes, *map(as_bytes, leaves), vmap_method="sequential")
    return jax.tree.map(lambda flat, shape: flat.view(shape.dtype).reshape(shape.shape), raw, shapes)
