"""Pytrees packed into few arrays.

A compiled call costs microseconds for each array that enters or leaves it, and a run has dozens.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._util.checks import is_traced

T = TypeVar("T")

# Copying more elements than this costs more than passing them as an array of their own.
_LARGEST_PACKED = 4096

_Spec = tuple[tuple[int, ...], np.dtype]


@dataclass(frozen=True, eq=False)
class _Plan:
    """How to unpack: the pytree's structure, and each leaf's shape and dtype.

    `_plan` gives the same object for equal plans, so that `jit` can compare them by identity, at no cost.
    """

    structure: Any
    specs: tuple[_Spec, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _plan, (self.structure, self.specs)


@functools.lru_cache(maxsize=4096)
def _plan(structure: Any, specs: tuple[_Spec, ...]) -> _Plan:
    return _Plan(structure, specs)


def _is_small(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    exact_in_float64 = dtype.itemsize <= 4 or dtype == np.float64
    return exact_in_float64 and math.prod(shape) <= _LARGEST_PACKED


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree whose small leaves share one float64 vector."""

    small: Any
    large: list[Any]
    plan: _Plan = field(metadata={"static": True})

    def unpack(self) -> T:
        """Outside a trace, the leaves are NumPy arrays."""
        small, large = (
            (self.small, self.large) if is_traced(self) else jax.device_get((self.small, self.large))
        )
        leaves, others, start = [], iter(large), 0
        for shape, dtype in self.plan.specs:
            if _is_small(shape, dtype):
                leaves.append(small[start : start + math.prod(shape)].reshape(shape).astype(dtype))
                start += math.prod(shape)
            else:
                leaves.append(next(others))
        return self.plan.structure.unflatten(leaves)


def pack(tree: T) -> Packed[T]:
    xp = jnp if is_traced(tree) else np
    leaves, structure = jax.tree.flatten(jax.tree.map(xp.asarray, tree))
    small = [leaf.ravel().astype("float64") for leaf in leaves if _is_small(leaf.shape, leaf.dtype)]
    large = [leaf for leaf in leaves if not _is_small(leaf.shape, leaf.dtype)]
    return Packed(xp.concatenate(small), large, _plan(structure, tuple((a.shape, a.dtype) for a in leaves)))
