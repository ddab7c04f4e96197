"""A function's own rules for `vmap` and for derivatives, which a plain trace of it does not show.

JAX runs such a rule only when it meets the transformation. So two functions can trace alike and still differ,
and are told apart by tracing them transformed.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._xla.rewrite import operations
from jaxsos._xla.tracing.capture import Captured
from jaxsos._xla.tracing.signature import Signature, signature_of, trace
from jaxsos._xla.tracing.tape import Constants

# A derivative rule may call a function that has a rule of its own, which shows only in the next derivative.
# The gradient of a solution uses the objective's second derivatives, its Hessian the third, and so on. A
# trace grows severalfold with each order, so beyond the second only those with few operations are followed.
_HIGHEST_ORDER = 4
_SMALL_TRACE = 200


def rule_signatures(
    captured: Captured, constants: Constants, inputs: Sequence[Any], derivatives: bool
) -> list[Signature]:
    """What the function's own batching and derivative rules do now, with any data that they close over."""
    leaves, structure = jax.tree.flatten((inputs, constants))

    def play(*leaves: Any) -> list[Array]:
        inputs, constants = jax.tree.unflatten(structure, leaves)
        return captured.play(constants, *inputs)

    def batched(x: Array, *rest: Any) -> Any:
        return jax.vmap(lambda x: play(x, *rest))(jnp.stack([x, x]))

    found = [signature_of(trace(batched, *leaves))] if "batching" in captured.signature.holds else []
    wanted = derivatives and "derivative" in captured.signature.holds
    if orders := _derivative_signatures(play, leaves) if wanted else []:
        found.append(dataclasses.replace(orders[0], variant=tuple(orders[1:])))
    return found


def _derivative_signatures(function: Callable[..., Any], leaves: list[Any]) -> list[Signature]:
    """Those of the first derivative, and of higher ones for as long as they meet custom rules."""
    found: list[Signature] = []
    while len(found) < _HIGHEST_ORDER and (derived := _derived(function, leaves, not found)) is not None:
        function, traced = derived
        found.append(signature_of(traced))
        if not _has_users_rule(traced) or (len(found) > 1 and len(list(operations(traced))) > _SMALL_TRACE):
            break
    return found


def _has_users_rule(traced: Any) -> bool:
    """JAX's own rules, such as that of `relu`, never change. Any other might."""

    def is_users(operation: Any) -> bool:
        if operation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
            return False
        source = operation.params["call_jaxpr"].jaxpr.debug_info.func_filename
        return not (source or "").startswith(tuple(jax.__path__))

    try:
        return any(map(is_users, operations(traced)))
    except (AttributeError, KeyError):
        return True


def _derived(function: Callable[..., Any], leaves: list[Any], first: bool) -> tuple[Any, Any] | None:
    """The derivative in x and the traced data, or failing that in x alone, with its trace.

    The modes are tried as a search would use them: reverse for the `first` derivative, then forward over it.
    """
    moving = [0, *(k for k, leaf in enumerate(leaves) if k and _may_move(leaf))]
    modes = (_in_reverse_mode, _in_forward_mode) if first else (_in_forward_mode, _in_reverse_mode)
    for wanted in (moving, [0]):
        for mode in modes:
            derivative = functools.partial(_derivative, function, wanted, mode)
            # A derivative that cannot be traced is never compiled, and is reported where it is asked for.
            with contextlib.suppress(Exception):
                return derivative, trace(derivative, *leaves)
    return None


def _may_move(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _derivative(play: Callable[..., Any], wanted: list[int], mode: Callable[..., Any], *leaves: Any) -> Any:
    def narrowed(*moving: Any) -> Any:
        given = dict(zip(wanted, moving, strict=True))
        return play(*(given.get(k, leaf) for k, leaf in enumerate(leaves)))

    return mode(narrowed, [leaves[k] for k in wanted])


def _in_reverse_mode(function: Callable[..., Any], point: list[Any]) -> Any:
    """Only the trace matters, so the output serves as a cotangent of the right type."""
    output, pull = jax.vjp(function, *point)
    return pull(output)


def _in_forward_mode(function: Callable[..., Any], point: list[Any]) -> Any:
    return jax.jvp(function, point, point)
