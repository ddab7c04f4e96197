"""Moves that several algorithms share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Context
from jaxsos._core.random import Shape, Stream


def cloud_drops(rng: Stream, shape: Shape, expectation: Any, entropy: Any, hyper_entropy: Any) -> Array:
    """Li's normal cloud generator: En* ~ N(En, He²), then a drop ~ N(Ex, En*²)."""
    return expectation + (entropy + hyper_entropy * rng.normal(shape)) * rng.normal(shape)


def halfway_back(x: Array, parent: Array, context: Context) -> Array:
    """Put a coordinate that left the box midway between its parent and the bound that it crossed.

    Examples:
        >>> from types import SimpleNamespace
        >>> context = SimpleNamespace(lower=0.0, upper=1.0)  # In a method, the driver makes it.
        >>> jaxsos.extend.halfway_back(jnp.array([3.0, 0.25]), jnp.array([0.5, 0.5]), context).tolist()
        [0.75, 0.25]
    """
    x = jnp.where(x < context.lower, 0.5 * parent + 0.5 * context.lower, x)
    return jnp.where(x > context.upper, 0.5 * parent + 0.5 * context.upper, x)


def redraw_outside(x: Array, rng: Stream, context: Context) -> Array:
    """Redraw a coordinate that left the box, uniformly within it.

    Examples:
        >>> from types import SimpleNamespace
        >>> context = SimpleNamespace(lower=0.0, upper=1.0, region=(0.0, 1.0))  # The driver makes both.
        >>> rng = jaxsos.extend.Stream(jnp.array([1, 2], "uint32"))
        >>> redrawn, kept = jaxsos.extend.redraw_outside(jnp.array([3.0, 0.25]), rng, context).tolist()
        >>> 0 <= redrawn <= 1, kept
        (True, 0.25)
    """
    inside = (x >= context.lower) & (x <= context.upper)
    return jnp.where(inside, x, rng.uniform(x.shape, *context.region))


def one_coordinate(rng: Stream, rows: int, dim: int) -> Array:
    """A mask with one true place, chosen uniformly, in each row.

    Examples:
        >>> rng = jaxsos.extend.Stream(jnp.array([1, 2], "uint32"))
        >>> jaxsos.extend.one_coordinate(rng, 3, 5).sum(1).tolist()
        [1, 1, 1]
    """
    return jnp.arange(dim, dtype="int32") == rng.integers((rows, 1), dim)


def binomial_mask(rng: Stream, rows: int, dim: int, rate: Array | float) -> Array:
    """Each coordinate with probability `rate`, and one for certain.

    Examples:
        >>> rng = jaxsos.extend.Stream(jnp.array([1, 2], "uint32"))
        >>> jaxsos.extend.binomial_mask(rng, 2, 5, rate=1.0).sum(1).tolist()
        [5, 5]
    """
    return one_coordinate(rng, rows, dim) | (rng.uniform((rows, dim)) < rate)


def crossover_mask(rng: Stream, forced: Array, rate: Array, dim: int) -> Array:
    """`binomial_mask` for rows whose certain coordinate and rate are already drawn."""
    certain = jnp.arange(dim, dtype="int32") == forced[:, None]
    return certain | (rng.uniform((len(rate), dim)) < rate[:, None])


def safe_sqrt(x: Array) -> Array:
    """A square root that is 0, with gradient 0, where x ≤ 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
