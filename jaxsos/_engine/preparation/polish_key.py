"""An optimizer as a key of compiled code: equal to any other that traces to the same computation."""

import contextlib
import functools
import types
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._xla.compat import is_staging
from jaxsos._xla.tracing.signature import Signature, jaxpr_signature, trace

# A line search takes far longer to trace than a warm call to run, so one that cannot change is traced once.
_line_searches: weakref.WeakKeyDictionary[Any, dict[Any, Signature]] = weakref.WeakKeyDictionary()


@functools.cache
def _comparable_type() -> type:
    import optax

    # optax passes a line search its arguments only if the optimizer is of this type.
    class Comparable(optax.GradientTransformationExtraArgs):
        signature: Signature

        def __hash__(self) -> int:
            return hash(self.signature)

        def __eq__(self, other: object) -> bool:
            return isinstance(other, Comparable) and self.signature == other.signature

        def __ne__(self, other: object) -> bool:
            return not self == other

    return Comparable


def _is_fixed(part: Any, seen: set[int]) -> bool:
    """Whether this holds only constants and optax's own code. A user's schedule may read a global."""
    if id(part) in seen or part is None or isinstance(part, int | float | str | jax.Array):
        return True
    seen.add(id(part))
    if isinstance(part, tuple | list):
        return all(_is_fixed(item, seen) for item in part)
    if isinstance(part, types.FunctionType) and part.__globals__["__name__"].startswith("optax."):
        with contextlib.suppress(ValueError):  # A variable that is not yet assigned.
            return all(_is_fixed(cell.cell_contents, seen) for cell in part.__closure__ or ())
    return False


def comparable(polish: Any, x: jax.ShapeDtypeStruct) -> Any:
    import optax

    optimizer, searched = optax.with_extra_args_support(polish), []

    def value_fn(point: Array) -> Array:
        searched.append(True)
        return jnp.sum(jnp.sin(point))

    def one_step(x: Array, slope: Array, value: Array) -> Any:
        state = optimizer.init(x)
        return state, optimizer.update(slope, state, x, value=value, grad=slope, value_fn=value_fn)

    try:
        known, kind = _line_searches.setdefault(polish.update, {}), (x, polish.init)
        signature = known.get(kind) or jaxpr_signature(trace(one_step, x, x, x.update(shape=())))
    except (AttributeError, TypeError, ValueError):  # The polish itself says what is wrong with it.
        return polish
    if searched and _is_fixed((polish.init, polish.update), set()):
        known[kind] = signature
    keyed = _comparable_type()(optimizer.init, optimizer.update)
    keyed.signature = signature.pinned() if is_staging() else signature
    return keyed
