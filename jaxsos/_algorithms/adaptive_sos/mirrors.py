"""Fold all of space into the box, so that CMA-ES needs no repair.

A mirror stands a margin outside each bound, and space is bent into a parabola near it. An optimum on a bound
is then a smooth minimum, at the mirror.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Context

# As a fraction of the unit in which a search takes its steps.
_MARGIN = 0.05


class Mirrors(NamedTuple):
    low: Array  # (D,)
    high: Array  # (D,)
    margin: Array  # (D,)


def mirrors(unit: Array, context: Context) -> Mirrors:
    margin, largest = _MARGIN * unit, np.finfo(unit.dtype).max
    low, high = jnp.maximum(context.lower - margin, -largest), jnp.minimum(context.upper + margin, largest)
    return Mirrors(low, high, margin)


def fold(x: Array, unit: Array, context: Context) -> Array:
    """At a distance g from a mirror, a point lands g²/(4·margin) inside the bound, or g − margin if far."""
    low, high, margin = mirrors(unit, context)
    near_low, near_high = x < context.lower + margin, x > context.upper - margin
    gap = jnp.abs(jnp.where(near_low, x - low, high - x))
    bent = jnp.minimum(gap, 2 * margin)
    depth = bent * (bent * (0.25 / jnp.where(margin > 0, margin, 1))) + (gap - bent)
    return jnp.where(near_low, context.lower + depth, jnp.where(near_high, context.upper - depth, x))


def unfold(x: Array, unit: Array, context: Context) -> Array:
    """The point between the mirrors that folds to `x`."""
    low, high, margin = lax.stop_gradient(mirrors(unit, context))
    below, above = lax.stop_gradient((x - context.lower, context.upper - x))
    gap = 2 * jnp.sqrt(margin) * jnp.sqrt(jnp.clip(jnp.minimum(below, above), 0, margin))
    return jnp.where(below < margin, low + gap, jnp.where(above < margin, high - gap, x))
