"""A checked problem as the driver sees it: flat vectors, always minimized."""

import copy
import inspect
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.random import Stream
from jaxsos._problem.callables import Functions, Parts
from jaxsos._problem.host import host, plain_constraint
from jaxsos._problem.outputs import (
    AUX,
    OBJECTIVE,
    AuxShape,
    Outputs,
    as_vector,
    objective_vector,
    value_and_aux,
)
from jaxsos._problem.problem import noisy


class Layout(NamedTuple):
    """How a flat vector maps to the user's variables."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def is_vector(self) -> bool:
        """Whether the user's variables are the flat vector itself."""
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1

    def unflatten(self, x: Any) -> Any:
        """Works on NumPy and JAX arrays, and keeps any leading axes."""
        if self.shapes == (x.shape[-1:],):
            return self.structure.unflatten([x])
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        pieces = zip([0, *ends], ends, self.shapes, strict=False)
        return self.structure.unflatten(x[..., a:b].reshape(x.shape[:-1] + shape) for a, b, shape in pieces)


class Tilt(NamedTuple):
    """The term slope·(x − origin), which `adjoint=tilted` adds to the minimized value."""

    slope: Array  # (D,)
    origin: Array  # (D,) In the user's units.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """All that a search knows of its problem. The arrays are traced, so new values compile nothing.

    The bounds, `integer`, `log`, `scale` and `limits` have shape (D,), and `x0` has (starts, D). The other
    arrays are scalars. One whose feature is not in use is None.
    """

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
    limits: tuple[Array, Array] | None = None  # Finite bounds, far away, if any true one may be infinite.
    patience: Array | None = None
    tol: Array | None = None
    final_evals: Array | None = None  # What is kept of `max_evals` to re-evaluate a noisy result.
    share_noise: bool = field(default=False, metadata={"static": True})
    is_noisy: bool = field(default=False, metadata={"static": True})
    snapshots: int = field(default=0, metadata={"static": True})
    keep_population: bool = field(default=False, metadata={"static": True})
    tilt: Tilt | None = None
    # `search_evals` again, if the caller's `jit` has fixed it.
    fixed_evals: int | None = field(default=None, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.lower.dtype)

    @property
    def on_host(self) -> bool:
        return any(isinstance(term, host) for term in self.functions.code.terms)

    @property
    def aux_shape(self) -> AuxShape | None:
        """None without `has_aux`. A study's task may hold several problems' functions, which have none."""
        return self.functions.code.aux if isinstance(self.functions, Functions) else None

    @property
    def has_aux(self) -> bool:
        return self.aux_shape is not None

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.lower.shape, self.dtype)

    def without_functions(self) -> "Task":
        """The numbers and settings alone, to compare, convert or store. No search can run on it."""
        return replace(self, functions=None)  # type: ignore[arg-type]

    def blank_aux(self) -> Any:
        """Zeros in the shape of the aux. None if there is none, or if Python keeps it."""
        if self.aux_shape is None or self.aux_shape.structure is None:
            return None
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.aux_shape.tree())

    def signed(self, value: Any) -> Any:
        """Between the user's values and the minimized ones, either way."""
        return -value if self.maximize else value

    def search_box(self) -> tuple[Array, Array]:
        """Finite limits in search coordinates.

        An integer gets half a unit more on each side, so that rounding gives its end values as much of the
        box as the others.
        """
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
        return jnp.where(self.integer, jnp.clip(jnp.round(x), lower, upper) + 0, x)  # −0 + 0 is 0.

    def callables(self) -> list[Any]:
        """The functions by term. Call a traceable one through `outputs_at`."""
        if not self.functions.code.terms:
            return []
        parts = self.functions.parts
        return [parts.fun, *parts.ineq, *parts.eq]

    def noise_keys(self, rows: int, rng: Stream, draws: Array | None = None) -> dict[int, Array]:
        """For each noisy term, a key for each row. Rows with the same number in `draws` share theirs."""
        keys = {
            term: jax.random.split(jax.random.fold_in(copy.copy(rng).key(), term), rows)
            for term, function in enumerate(self.callables())
            if isinstance(function, noisy)
        }
        return keys if draws is None else {term: each[draws] for term, each in keys.items()}

    def outputs_at(self, x: Array, keys: dict[int, Array], terms: Collection[int] | None = None) -> Outputs:
        """A vector from each traceable function, or from those in `terms`, at a point in the user's units.

        With `has_aux` the objective comes with its aux, and `terms` must hold it.
        """
        outputs: Outputs = {}
        for term, function in enumerate(self.callables()):
            if isinstance(function, host) or (terms is not None and term not in terms):
                continue
            outputs[term], *aux_leaves = function(x, key=keys.get(term), aux=outputs.get(AUX))
            if term == OBJECTIVE and self.aux_shape is not None:
                outputs[AUX] = self.aux_shape.structure.unflatten(aux_leaves)
        if self.tilt is not None and OBJECTIVE in outputs:
            outputs[OBJECTIVE] += self.signed(jnp.sum(self.tilt.slope * (x - self.tilt.origin)))
        return outputs


@jax.custom_jvp
def _corrected(rough: Array, exact: Array) -> Array:
    """`exact`, with the derivative of `rough`."""
    return exact


_corrected.defjvp(lambda primals, tangents: (_corrected(*primals), tangents[0]))


def traced_functions(parts: Parts, layout: Layout, dtype: np.dtype) -> Functions:
    """The user's functions as they are now, on flat points. Tracing them also checks them."""

    def call(term: int, function: Any, x: Array, args: Any, **extra: Any) -> Any:
        aux = [extra.pop("aux")] if "aux" in extra else []
        result = function(layout.unflatten(x), *aux, *args, **extra)
        if term != OBJECTIVE:
            return as_vector(result, dtype, jnp)
        if parts.aux is None:
            return objective_vector(result, dtype, jnp)
        value, aux = value_and_aux(result)
        return objective_vector(value, dtype, jnp), aux

    if parts.aux is not None:
        parts = _taking_aux(parts)
    return Functions.of(parts, jax.ShapeDtypeStruct((sum(map(math.prod, layout.shapes)),), dtype), call)


def _taking_aux(parts: Parts) -> Parts:
    """`parts`, once it is sure that each constraint can be given the objective's aux."""
    on_host = isinstance(parts.fun, host)
    if isinstance(parts.fun, host) and parts.fun.feasible_only:
        raise ValueError(
            "with has_aux the constraints need the objective's aux, so the objective cannot wait for them; "
            "drop feasible_only, and let it return NaN where it cannot run"
        )

    def checked(constraint: Any) -> Any:
        _check_takes_aux(constraint, len(parts.args))
        if not on_host or isinstance(constraint, host):
            return constraint
        if isinstance(constraint, noisy):
            raise TypeError(
                "a noisy constraint cannot take a host function's aux; drop noisy, and draw with NumPy"
            )
        return plain_constraint(constraint)

    return parts._replace(ineq=tuple(map(checked, parts.ineq)), eq=tuple(map(checked, parts.eq)))


def _check_takes_aux(constraint: Any, args: int) -> None:
    function = constraint.fun if isinstance(constraint, host | noisy) else constraint
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind_partial(*[None] * (2 + args))
    except TypeError:
        raise TypeError(
            f"with has_aux every constraint is called as ineq(x, aux{', *args' if args else ''}), but one "
            f"takes {signature}; add aux after x, even if it is not used"
        ) from None
