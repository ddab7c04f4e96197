"""An optimizer as a key of compiled code: equal to any other that traces to the same computation."""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._xla.tracing.signature import Signature, jaxpr_signature, trace

# A line search takes far longer to trace than a warm call to run, so each one is traced once.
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
    if searched:
        known[kind] = signature
    keyed = _comparable_type()(optimizer.init, optimizer.update)
    keyed.signature = signature
    return keyed
