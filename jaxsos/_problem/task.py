"""A checked problem as the driver sees it: flat vectors, always minimized."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.random import Stream
from jaxsos._problem.callables import Functions, Parts
from jaxsos._problem.host import call_on_host, guards, host, host_results, warn_if_cut
from jaxsos._problem.problem import noisy


class Layout(NamedTuple):
    """How a flat vector maps to the user's variables."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, x: Any) -> Any:
        """Works on NumPy and JAX arrays, and keeps any leading axes."""
        if self.shapes == (x.shape[-1:],):
            return self.structure.unflatten([x])
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        pieces = zip([0, *ends], ends, self.shapes, strict=False)
        return self.structure.unflatten(x[..., a:b].reshape(x.shape[:-1] + shape) for a, b, shape in pieces)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    functions: Functions
    lower: Array  # In the user's units, and infinite where there is no bound.
    upper: Array
    integer: Array | None
    x0: Array | None  # Rows in search coordinates, which are logarithms where `log` is set.
    eq_tol: Array
    target: Array | None  # In the user's sign.
    max_evals: Array
    search_evals: Array  # What the polish, or re-evaluation, leaves of `max_evals`.
    layout: Layout = field(metadata={"static": True})
    maximize: bool = field(metadata={"static": True})
    stop_at_target: bool = field(metadata={"static": True})
    constrained: bool = field(metadata={"static": True})
    scale: Array | None = None  # The size of a first step, in search coordinates. Infinity means the box.
    log: Array | None = None
    limits: tuple[Array, Array] | None = None  # Finite stand-ins for the bounds, if any may be infinite.
    patience: Array | None = None
    tol: Array | None = None
    final_evals: Array | None = None  # What is kept of `max_evals` to re-evaluate a noisy result.
    share_noise: bool = field(default=False, metadata={"static": True})
    is_noisy: bool = field(default=False, metadata={"static": True})
    snapshots: int = field(default=0, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.lower.dtype)

    @property
    def on_host(self) -> bool:
        return any(isinstance(term, host) for term in self.functions.code.terms)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.lower.shape, self.dtype)

    def signed(self, value: Any) -> Any:
        """Between the user's values and the minimized ones, either way."""
        return -value if self.maximize else value

    def search_box(self) -> tuple[Array, Array]:
        """Finite limits in search coordinates. Integers get half a unit more, for equal shares of the box."""
        lower, upper = self.limits or (self.lower, self.upper)
        if self.integer is not None:
            margin = jnp.where(self.integer & (lower < upper), 0.5, 0).astype(self.dtype)
            lower, upper = lower - margin, upper + margin
        return self.encode(lower), self.encode(upper)

    def encode(self, point: Array) -> Array:
        """From the user's units to search coordinates."""
        if self.log is None:
            return point
        log = jnp.broadcast_to(self.log, point.shape)
        return jnp.where(log, jnp.log(jnp.where(log, point, 1)), point)

    def decode(self, x: Array) -> Array:
        """From search coordinates to the point that the user's functions see."""
        if self.integer is None and self.log is None:
            return x
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in (self.lower, self.upper))
        if self.log is not None:
            log = jnp.broadcast_to(self.log, x.shape)
            power = jnp.exp(jnp.where(log, x, 0))
            # exp(log(bound)) misses the bound by rounding, on either side.
            inside = jnp.where(x >= self.encode(upper), upper, jnp.clip(power, lower, upper))
            x = jnp.where(log, _corrected(power, jnp.where(x <= self.encode(lower), lower, inside)), x)
        if self.integer is None:
            return x
        return jnp.where(self.integer, jnp.clip(jnp.round(x), lower, upper) + 0, x)

    def output(self, function: Any, x: Array, key: Array | None = None) -> Array:
        """What a traceable function of `terms` returns at one flat point in the user's units, as a vector."""
        return function(x, key=key) if isinstance(function, noisy) else function(x)

    def terms(self) -> list[tuple[Any, Callable[[Any], Any]]]:
        """Each function, the objective first, with the way that its output becomes one number."""
        fun, ineq, eq, _ = self.functions.parts
        return [(fun, scalar), *((g, excess) for g in ineq), *((h, self.eq_excess) for h in eq)]

    def eq_excess(self, h: Any) -> Any:
        return excess(abs(h) - self.eq_tol)

    def noise_keys(self, term: int, rows: int, rng: Stream, draws: Array | None) -> Array | None:
        """A key for each row, if the term is noisy. Rows with the same number in `draws` share theirs."""
        if not isinstance(self.terms()[term][0], noisy):
            return None
        keys = jax.random.split(jax.random.fold_in(copy.copy(rng).key(), term), rows)
        return keys if draws is None else keys[draws]

    def outputs(self, term: int, points: Array, rng: Stream, draws: Array | None = None) -> Array:
        """A traceable term's whole output at each point, one a row."""
        function, keys = self.terms()[term][0], self.noise_keys(term, len(points), rng, draws)
        return jax.vmap(functools.partial(self.output, function))(points, keys)

    def column(
        self, term: int, points: Array, count: Array, rng: Stream, draws: Array | None = None
    ) -> Array:
        """One number per point from one of `terms`. A host function skips the rows from `count` on."""
        function, reduce = self.terms()[term]
        if isinstance(function, host):
            wanted, code = jnp.arange(len(points), dtype="int32") < count, self.functions.code
            for guard in guards(code.terms, code.inequalities, term):
                wanted &= self.column(guard, points, count, rng, draws) == 0
            return _host_column(lax.stop_gradient(self), term, lax.stop_gradient(points), wanted)
        return jax.vmap(reduce)(self.outputs(term, points, rng, draws))

    def measure(
        self, points: Array, count: Array, rng: Stream, draws: Array | None = None
    ) -> tuple[Array, Array | None]:
        """The objective, in the user's sign, and the violation at each point."""
        value, *parts = (self.column(term, points, count, rng, draws) for term in range(len(self.terms())))
        return value, sum(parts[1:], parts[0]) if parts else None

    def host_values(self, term: int, points: np.ndarray) -> Any:
        """An iterator over a host function's number at each point."""
        function, reduce = self.terms()[term]
        results = host_results(function, self.layout.unflatten(points), self.functions.parts.args)
        return (reduce(as_vector(result, np.dtype(float), np)) for result in results)


@jax.custom_jvp
def _corrected(rough: Array, exact: Array) -> Array:
    """`exact`, with the derivative of `rough`."""
    return exact


_corrected.defjvp(lambda primals, tangents: (_corrected(*primals), tangents[0]))


def _host_column(task: Task, term: int, points: Array, wanted: Array) -> Array:
    def callback(task: Task, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        values = np.full(len(points), task.signed(np.inf) if term == 0 else 0, task.dtype)
        if (rows := wanted != 0).any():
            found = np.array(list(task.host_values(term, points[rows])), float)
            with np.errstate(over="ignore"):
                width, values[rows] = np.asarray(task.upper - task.lower), found
            if term == 0:
                warn_if_cut(
                    found, points[rows], width if task.scale is None else np.minimum(width, 4 * task.scale)
                )
        return values

    # The callback needs only `args`, and not what the traced functions captured.
    functions = Functions(task.functions.code, task.functions.data, [None] * len(task.functions.constants))
    inputs = (replace(task, functions=functions), points, wanted.astype("int32"))
    return call_on_host(callback, jax.ShapeDtypeStruct((len(points),), task.dtype), *inputs)


def traced_functions(parts: Parts, layout: Layout, dtype: np.dtype) -> Functions:
    """The user's functions as they are now, on flat points. Tracing them also checks them."""

    def call(term: int, function: Any, x: Array, args: Any, *key: Array) -> Array:
        result = function(layout.unflatten(x), *args, **({"key": key[0]} if key else {}))
        output = as_vector(result, dtype, jnp)
        if term == 0:
            _require_scalar(output)
        return output

    return Functions.of(parts, jax.ShapeDtypeStruct((sum(map(math.prod, layout.shapes)),), dtype), call)


def as_vector(result: Any, dtype: np.dtype, xp: Any) -> Any:
    if result is None:
        raise TypeError("a function returned None; make it return a number")
    if isinstance(result, Array) and xp is jnp and result.dtype == dtype and not result.weak_type:
        return lax.reshape(result, (result.size,))  # The usual case, traced in a fraction of the time.
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(result)]
    refuse_truth_values(*leaves)
    if any(xp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("a function returned a complex number; return its real part or its magnitude")
    return xp.concatenate([leaf.astype(dtype) for leaf in leaves]) if leaves else xp.zeros(0, dtype)


def refuse_truth_values(*arrays: Any) -> None:
    if any(array.dtype == bool for array in arrays):
        raise TypeError("got True or False in place of a number; write a constraint such as x ≥ 1 as 1 - x")


def _require_scalar(output: Any) -> None:
    if output.size != 1:
        raise ValueError(
            f"the objective must return a scalar, not {output.size} numbers; reduce them, as with a sum"
        )


def scalar(output: Any) -> Any:
    _require_scalar(output)
    return output[0]


def excess(g: Any) -> Any:
    """The sum of the positive parts over the last axis. A NaN stays a NaN."""
    return g.__array_namespace__().where(g <= 0, 0, g).sum(-1)
