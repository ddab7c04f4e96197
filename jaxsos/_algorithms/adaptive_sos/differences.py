"""Derivatives by finite differences, from copies of one point that each differ from it in one variable.

A *stencil* in D variables has 2D + 1 rows: its centre, then a step along each variable, then a second step
along each. The first D + 1 rows give forward differences. The others make them central, and measure the
curvature along each variable. No row leaves the box: at a bound, both steps go inwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._core.method import Context
from jaxsos._core.ordering import is_number


class Stencil(NamedTuple):
    centre: Array  # (D,)
    first: Array  # (D,) Each variable's value after its first step.
    second: Array  # (D,) And after its second.


def free_scale(context: Context) -> Array:
    """A typical length of each variable, and 0 for one that is fixed or an integer, and so must be held."""
    return (
        context.half_width if context.integer is None else jnp.where(context.integer, 0, context.half_width)
    )


def around(centre: Array, lengths: Array, context: Context) -> Stencil:
    """A stencil with steps of these `lengths`, or of a few roundings of `centre` if those are longer."""
    shortest = 4 * float(np.finfo(centre.dtype).eps) * jnp.abs(centre)
    step = jnp.where(lengths > 0, jnp.maximum(lengths, shortest), 0)
    step = jnp.where(centre + step > context.upper, -step, step)
    fits_behind = (centre - step >= context.lower) & (centre - step <= context.upper)
    ends = centre + step, centre + jnp.where(fits_behind, -step, 2 * step)
    return Stencil(centre, *(jnp.clip(end, context.lower, context.upper) for end in ends))


def points(stencil: Stencil, start: Array | int, others: Array) -> Array:
    """The stencil's rows from number `start` on. A batch that is longer than they are ends with `others`."""
    rows, dim = others.shape
    number, variable = start + jnp.arange(rows, dtype="int32")[:, None], jnp.arange(dim, dtype="int32")
    x = jnp.where(number == 1 + variable, stencil.first, stencil.centre)
    x = jnp.where(number == 1 + dim + variable, stencil.second, x)
    return jnp.where(number <= 2 * dim, x, others)


def derivatives(stencil: Stencil, values: Array, scale: Array, curvature: Array) -> tuple[Array, Array]:
    """The first and second derivatives along each variable, measured in units of `scale`.

    `values` has one entry for each of the stencil's rows, which is infinite if it is unknown. For a step a,
    the quotient (f(x + a) − f(x))/a is f′ + a·f″/2, up to a term in a². Two steps therefore give both
    derivatives. With one, f″ is taken from `curvature`, an earlier measurement, which removes most of the
    bias of a forward difference. With none, the slope is 0, so that the variable stays where it is.
    """

    def quotient(moved: Array, value: Array) -> tuple[Array, Array, Array]:
        step = (moved - stencil.centre) / jnp.where(scale > 0, scale, 1)
        slope = (value - values[0]) / step
        return step, slope, is_number(value) & is_number(values[0]) & jnp.isfinite(slope)

    dim = len(scale)
    a, slope_a, has_a = quotient(stencil.first, values[1 : dim + 1])
    b, slope_b, has_b = quotient(stencil.second, values[dim + 1 :])
    measured = 2 * (slope_a - slope_b) / (a - b)
    curvature = jnp.where(has_a & has_b & jnp.isfinite(measured), measured, curvature)
    slope = jnp.where(has_a, slope_a - curvature * a / 2, slope_b - curvature * b / 2)
    return jnp.where((has_a | has_b) & jnp.isfinite(slope), slope, 0), curvature
