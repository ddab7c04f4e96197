"""What every suite is made of: registry entries, packaged data and the wrapper around a formula."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsos import Bounds, Problem

ANY_SIZE = 10**8
DEFAULT_DIM = 30


def numbered(x: np.ndarray) -> dict[str, float]:
    return {f"x{number}": value for number, value in enumerate(x.tolist(), 1)}


@dataclass(frozen=True)
class Entry:
    """One built-in problem.

    Attributes:
        description: One line.
        dims: The supported dimensions.
        build: Makes the problem, in its default box, from a supported dimension.
        domains: The (low, high) that each paper uses.
        shifted: Whether `get` moves the optimum once the box is settled.
        design: Gives a point's variables as papers print them, by name. By default they are x1, x2, ….
    """

    description: str
    dims: range | tuple[int, ...]
    build: Callable[[int], Problem]
    domains: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    shifted: bool = False
    design: Callable[[np.ndarray], dict[str, float]] = numbered

    @property
    def default_dim(self) -> int:
        return DEFAULT_DIM if DEFAULT_DIM in self.dims else self.dims[0]

    @property
    def dims_text(self) -> str:
        if not isinstance(self.dims, range):
            return ", ".join(map(str, self.dims))
        first, last = self.dims[0], self.dims[-1]
        if self.dims.step > 1:
            return f"a multiple of {self.dims.step}, {first} or more"
        return f"{first} or more" if last == ANY_SIZE else f"{first} to {last}"


def cube(low: float, high: float, dim: int) -> Bounds:
    return Bounds(np.full(dim, float(low)), np.full(dim, float(high)))


@functools.cache
def load(suite: str, name: str) -> np.ndarray:
    """A packaged array. It is shared between problems, and so is read-only."""
    with (resources.files(__package__) / "data" / f"{suite}.npz").open("rb") as file, np.load(file) as arrays:
        array: np.ndarray = arrays[name]
    array.flags.writeable = False
    return array


def as_point(x: Any, dim: int) -> Array:
    point = jnp.asarray(x)
    if point.shape != (dim,):
        raise ValueError(
            f"x has shape {point.shape}, but this problem takes one point of shape ({dim},); "
            "use jax.vmap for a batch, or get the problem with another dim"
        )
    return point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(float)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Dim:
    value: int


def on_points(dim: int, formula: Callable[..., Array], *data: Any) -> Partial:
    """`formula(*data, x)` as a problem's function. The data is traced, and cast to the dtype of `x`."""
    return Partial(evaluate, Partial(formula, *data), _Dim(dim))


def evaluate(formula: Partial, dim: _Dim, x: Any) -> Any:
    return _apply(formula, as_point(x, dim.value))


@jax.jit
def _apply(formula: Partial, x: Array) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), formula)(x)
