"""Trace a user's function, and split it into code, which keys what is compiled, and data.

To *play* the function is to repeat its operations on new inputs, without calling the user's Python again.
There are two ways. A `Tape` takes captured arrays and floating-point numbers as data. JAX's ordinary way runs
the jaxpr as it was traced, so that a new number inside the function compiles again. That way is taken where
the program may not be rewritten, or where the tape cannot be made or played.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsos._xla import sharding
from jaxsos._xla.compat import is_staging, may_rewrite
from jaxsos._xla.tracing.collectives import axes_of, pooled_inputs
from jaxsos._xla.tracing.signature import Signature, is_ref, signature_of, trace
from jaxsos._xla.tracing.tape import Constants, Tape, as_dtype, own_copy, record

# The name of the user's operations in a traced search, and so in a profile.
USER_SCOPE = "jaxsos_user_function"

_MOST_TAPES_REMEMBERED = 4096
_playable: set[str] = set()  # The signatures of tapes that have been tried.


class _Jaxpr(NamedTuple):
    """A jaxpr whose first inputs are `Constants.arrays`."""

    run: Callable[..., list[Array]]

    def play(self, constants: Constants, *inputs: Any) -> list[Array]:
        return self.run(*constants.arrays, *inputs)


class Captured(NamedTuple):
    """A function without its `Constants`."""

    program: Tape | _Jaxpr
    signature: Signature
    placement: sharding.Placement | None  # None if it can run on any devices.
    pooled: frozenset[int]  # The places of the inputs that `collectives.py` is about.

    def play(self, constants: Constants, *inputs: Any) -> list[Array]:
        with jax.named_scope(USER_SCOPE):
            if self.placement is None:
                return self.program.play(constants, *inputs)
            return self.placement.call(self.program.play, constants, *inputs)


def capture(function: Callable[..., Any], *inputs: Any) -> tuple[Captured, Constants]:
    """`function` as it is now, for inputs like these. It is played with their leaves, and gives a list."""
    # A trace is valid only on the mesh of devices that it was made on. Most functions need no mesh, so they
    # are first traced without one, and can then run anywhere. That is not tried inside `shard_map` or on
    # split data. Nor is it under `jit` on an explicit mesh: an outer `vmap` may be over one of its axes, and
    # JAX batches a loop for that only if it was traced on the mesh.
    mesh = sharding.mesh_of(inputs)
    needs_mesh = (
        sharding.manual_axes() or sharding.is_split(inputs) or (sharding.is_explicit(mesh) and is_staging())
    )
    if mesh is not None and not needs_mesh:
        with sharding.types_without_mesh(), contextlib.suppress(Exception):
            captured, constants = _capture(function, jax.tree.map(_type_alone, inputs))
            if captured.placement is None:
                return captured, constants
    return _capture(function, sharding.types_on_mesh(inputs, mesh))


def _type_alone(array: Any) -> Any:
    if not isinstance(array, jax.Array):
        return array
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)


def _capture(function: Callable[..., Any], inputs: Any) -> tuple[Captured, Constants]:
    closed = trace(function, *inputs)
    if any(map(is_ref, closed.jaxpr.constvars)):
        raise TypeError("the objective or a constraint reads a Ref from outside; pass ref[...] in args")
    program: Tape | _Jaxpr | None = None
    inputs = jax.tree.leaves(inputs)
    try:
        # The tape is recorded even if it will not be played. Checkpoints and studies store its signature's
        # text and its list of constants, and those must be the same in both ways of playing.
        tape, constants, places = record(closed)
        signature = tape.signature
        program = tape if may_rewrite() and tape.is_faithful and _can_play(tape, constants, inputs) else None
    except Exception:  # The jaxpr has a form that is not known here.
        constants = Constants(tuple(map(own_copy, closed.consts)), {})
        places, holds = list(range(len(closed.consts))), signature_of(closed).holds
        signature = dataclasses.replace(Signature.unique(), holds=holds | {"python"})
    placement = sharding.Placement.of((constants, *inputs))
    variant: tuple[Any, ...] = () if placement is None else (placement,)
    if program is None:
        program, whole = _ordinary(closed, constants, places, inputs)
        variant += (whole,)
    pooled = frozenset[int]()
    if "collective" in signature.holds and any(map(axes_of, closed.jaxpr.eqns)):
        signature = dataclasses.replace(signature, holds=signature.holds | {"outer axis"})
        pooled = frozenset(pooled_inputs(closed))
    return Captured(program, dataclasses.replace(signature, variant=variant), placement, pooled), constants


def _can_play(tape: Tape, constants: Constants, inputs: Any) -> bool:
    """Try it now. Once a search is compiled for a tape, it is too late to choose the other way."""
    if tape.signature.text not in _playable:
        try:
            trace(tape.play, constants, *inputs)
        except Exception:
            return False
        if len(_playable) >= _MOST_TAPES_REMEMBERED:
            _playable.clear()
        _playable.add(tape.signature.text)
    return True


def _ordinary(
    closed: Any, constants: Constants, places: list[int | None], inputs: Any
) -> tuple[_Jaxpr, Signature]:
    """The jaxpr with its captured arrays as inputs, and a signature that covers every number left in it."""

    def run(arrays: tuple[Any, ...], *inputs: Any) -> list[Array]:
        # An array that the function made in float64 while x64 is otherwise off would be rounded as an input.
        given = [
            own if k is None or arrays[k].dtype != variable.aval.dtype else arrays[k]
            for k, own, variable in zip(places, closed.consts, closed.jaxpr.constvars, strict=True)
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, given, *inputs)

    opened = trace(run, constants.arrays, *inputs)
    kinds = [variable.aval.dtype for variable in opened.jaxpr.invars]

    def play(*leaves: Any) -> list[Array]:
        return jax.core.eval_jaxpr(opened.jaxpr, opened.consts, *map(as_dtype, kinds, leaves))

    return _Jaxpr(play), signature_of(opened)
