"""What derivative rules need of JAX's internals: a function's constants, and tangents that refuse a mode."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsos._xla.sharding import with_plain_type


def constants_apart(function: Callable[[Any], Any], example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as a function of (argument, constants), and its constants: every array that it closes over.

    `jax.closure_convert` would bring out only those that are being differentiated.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    # From JAX 0.11 a jaxpr holds its constants, and a derivative rule that kept it would keep their tracers.
    opened = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
    jaxpr, structure = opened(closed.consts, *jax.tree.leaves(example)), jax.tree.structure(shapes)
    pairs = list(map(with_plain_type, closed.consts))
    ways_back = [back for _, back in pairs]

    def call(argument: Any, constants: list[Any]) -> Any:
        constants = [back(constant) for back, constant in zip(ways_back, constants, strict=True)]
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves((constants, argument)))
        )

    return call, [constant for constant, _ in pairs]


def _elementwise(name: str, compute: Callable[..., Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(lambda array, message: array)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


def _refuse(*unused: Any, message: str) -> Any:
    raise TypeError(message)


def _not_a_number(tangent: Array, message: str) -> Array:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return jnp.full_like(tangent, jnp.nan)


# Forward mode computes an operation on a tangent. Reverse mode never does, but transposes it.
_missing = _elementwise("missing_tangent", _not_a_number)
ad.deflinear2(_missing, _refuse)
batching.defvectorized(_missing)

_no_tangent = _elementwise("no_tangent", _refuse)
ad.deflinear2(_no_tangent, lambda cotangent, tangent, message: [cotangent])
batching.fancy_primitive_batchers[_no_tangent] = _refuse  # As `jacfwd` would have it.

_reverse_only = _elementwise("reverse_mode_only", lambda array, message: array)
ad.defjvp(_reverse_only, lambda tangent, array, message: _no_tangent.bind(tangent, message=message))
batching.defvectorized(_reverse_only)


def missing_tangent(like: Array, tangents: Any, message: str) -> Array:
    """A placeholder for a tangent that depends on `tangents` but cannot be formed.

    JAX asks for the tangents of all outputs, used or not, so a refusal has to wait until this one is needed.
    Reverse mode knows when it is, and raises `message`. Forward mode cannot, and gives NaN with a warning.
    """
    total = sum(jnp.sum(tangent).astype(like.dtype) for tangent in jax.tree.leaves(tangents))
    return _missing.bind(jnp.broadcast_to(total, like.shape), message=message)


def reverse_mode_only(array: Array, message: str) -> Array:
    """`array`, through which forward mode raises `message`."""
    return _reverse_only.bind(array, message=message)
