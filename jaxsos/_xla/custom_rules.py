"""A function's own rules for `vmap` and for derivatives, which a plain trace of it does not show."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._xla.signature import Signature, jaxpr_signature, trace
from jaxsos._xla.tape import Constants, Tape


def rule_signatures(
    tape: Tape, constants: Constants, inputs: Sequence[Any], derivatives: bool
) -> tuple[Signature, ...]:
    """What the function's own batching and derivative rules do now, with any data that they close over."""
    leaves, structure = jax.tree.flatten((inputs, constants))

    def play(*leaves: Any) -> list[Array]:
        inputs, constants = jax.tree.unflatten(structure, leaves)
        return tape.play(constants, *inputs)

    def batched(x: Array, *rest: Any) -> Any:
        return jax.vmap(lambda x: play(x, *rest))(jnp.stack([x, x]))

    found = [jaxpr_signature(trace(batched, *leaves))] if "batching" in tape.signature.unread else []
    if derivatives and "derivative" in tape.signature.unread:
        moving = [0, *(k for k, leaf in enumerate(leaves) if k and _may_move(leaf))]
        for wanted, mode in ((moving, _pulled), (moving, _pushed), ([0], _pulled), ([0], _pushed)):
            # A derivative that cannot be traced is never compiled, and is reported where it is asked for.
            with contextlib.suppress(Exception):
                found.append(
                    jaxpr_signature(trace(functools.partial(_derivative, play, wanted, mode), *leaves))
                )
                break
    return tuple(found)


def _may_move(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _derivative(play: Callable[..., Any], wanted: list[int], mode: Callable[..., Any], *leaves: Any) -> Any:
    def narrowed(*moving: Any) -> Any:
        given = dict(zip(wanted, moving, strict=True))
        return play(*(given.get(k, leaf) for k, leaf in enumerate(leaves)))

    return mode(narrowed, [leaves[k] for k in wanted])


def _pulled(function: Callable[..., Any], point: list[Any]) -> Any:
    output, pull = jax.vjp(function, *point)
    return pull(output)


def _pushed(function: Callable[..., Any], point: list[Any]) -> Any:
    return jax.jvp(function, point, point)
