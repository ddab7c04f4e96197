"""Limits on the compiled code that is kept, which also holds on to the user's objects."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsos._xla.platform import full_precision
from jaxsos._xla.tracing import conversions

P = ParamSpec("P")
T = TypeVar("T")

_STRUCTURES_KEPT = 32
# How many of the process's memory mappings were left the last time that our programs were dropped.
_mappings_of_others = 0


def _mappings() -> tuple[int, int]:
    """How many memory mappings this process has, and how many Linux allows it."""
    used = Path("/proc/self/maps").read_bytes().count(b"\n")
    return used, int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room_for_code() -> None:
    """Drop our compiled programs if they have taken half of the memory mappings that were left to them.

    Each kernel on a CPU takes a few mappings, so one search can take thousands. Linux usually allows 65,530,
    and past that XLA fails to compile, or aborts the process.
    """
    global _mappings_of_others
    try:
        used, most = _mappings()
    except (OSError, ValueError):  # Another system.
        return
    if used > (_mappings_of_others + most) / 2:
        for clear in conversions.cache_clearers:
            clear()
        gc.collect()
        _mappings_of_others = _mappings()[0]


@jax.tree_util.register_static
class _Place(int):
    """Which of a function's output structures a call gave."""


def bounded_jit(function: Callable[P, T], static_argnums: tuple[int, ...] = ()) -> Callable[P, T]:
    """`jax.jit` that remembers only the last few structures of its arguments.

    JAX's own caches keep thousands, so here JAX sees the leaves alone.
    """

    @functools.lru_cache(_STRUCTURES_KEPT)
    def compiled_for(structure: Any, static: tuple[Any, ...]) -> tuple[Callable[..., Any], list[Any]]:
        output_structures = []

        def on_leaves(*leaves: Any) -> tuple[list[Any], _Place]:
            make_room_for_code()
            args, kwargs = structure.unflatten(leaves)
            for k, value in zip(static_argnums, static, strict=True):
                args[k] = value
            with full_precision():
                outputs, output_structure = jax.tree.flatten(function(*args, **kwargs))
            output_structures.append(output_structure)
            return outputs, _Place(len(output_structures) - 1)

        on_leaves.__name__ = function.__name__
        return jax.jit(on_leaves), output_structures

    conversions.cache_clearers.append(compiled_for.cache_clear)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        traced = [None if k in static_argnums else value for k, value in enumerate(args)]
        leaves, structure = jax.tree.flatten((traced, kwargs))
        compiled, output_structures = compiled_for(structure, tuple(args[k] for k in static_argnums))
        # `disable_jit` is for stepping through one's own code. A search, op by op, would take hours.
        # The bounds and options are NumPy arrays of ours, which the user's transfer guard should let pass.
        with jax.disable_jit(False), jax.transfer_guard_host_to_device("allow"):
            outputs, place = compiled(*leaves)
        return output_structures[place].unflatten(outputs)

    return call
