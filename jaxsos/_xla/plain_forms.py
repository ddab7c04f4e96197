"""Small matrix products and long sums as plain loops, which one CPU kernel can hold.

XLA hands each of these to a library. Any one of them splits a search loop into dozens of kernels, whose
launches cost more than a small search's arithmetic. The plain forms add the same terms in another order,
which XLA leaves open too, so they differ from the library's results by rounding alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsos._xla.compat import VERSION
from jaxsos._xla.rewrite import has_only

# From this many elements on, XLA gives a reduction to the library.
LIBRARY_REDUCTION = 4096
# Past this many multiplications, the library's lead on one product pays for the launches.
_LARGEST_PRODUCT = 2**20
# From JAX 0.12, the library is also quicker at a matrix for each point, as in a network, past this size.
_LARGEST_LAYER = 2**13
# With more terms in one pass, LLVM no longer vectorises it.
_TERMS_A_PASS = 5
_SHORTEST_SPLIT_SUM = 33
# The parameters of a product that `_dot` allows for. The last needs no work, as all dtypes must be the same.
_PRODUCT_PARAMETERS = ("dimension_numbers", "precision", "preferred_element_type")


def plain_form(operation: JaxprEqn) -> Callable[..., Any] | None:
    """The rule for `rewritten`."""
    name, params = operation.primitive.name, operation.params
    if name not in ("reduce_sum", "dot_general"):
        return None
    arrays: list[Any] = [variable.aval for variable in (*operation.invars, *operation.outvars)]
    if {array.dtype.name for array in arrays} not in ({"float32"}, {"float64"}) or not arrays[0].size:
        return None
    if name == "reduce_sum" and has_only(operation, "axes"):
        shape, axes = arrays[0].shape, tuple(params["axes"])
        if axes == (len(shape) - 1,) and shape[-1] >= _SHORTEST_SPLIT_SUM:
            return _row_sums
        if arrays[0].size >= LIBRARY_REDUCTION:
            return functools.partial(_sum, axes)
    elif name == "dot_general" and has_only(operation, *_PRODUCT_PARAMETERS):
        terms = math.prod(arrays[0].shape[axis] for axis in params["dimension_numbers"][0][0])
        # A CPU computes every `Precision` in full. A named algorithm is another matter: it may round.
        in_full = params["precision"] is None or isinstance(params["precision"], tuple)
        is_layer = VERSION >= (0, 12) and arrays[2].ndim > 2 and arrays[2].size > _LARGEST_LAYER
        if in_full and not is_layer and 0 < terms * arrays[2].size <= _LARGEST_PRODUCT:
            return functools.partial(_dot, params["dimension_numbers"])
    return None


def _sum(axes: tuple[int, ...], x: Array) -> Array:
    """A sum that XLA does not recognise, and so keeps from the library. a − (−b) is a + b to the last bit."""
    return lax.reduce(x, jnp.zeros((), x.dtype), lambda a, b: a - lax.neg(b), axes)


def _row_sums(x: Array) -> Array:
    """Sums over the last axis. Adding its quarters first fills the vector registers."""
    last, width = (x.ndim - 1,), x.shape[-1] // 4
    if x.shape[-1] < _SHORTEST_SPLIT_SUM:
        return _sum(last, x)
    a, b, c, d = (x[..., k * width : (k + 1) * width] for k in range(4))
    rest = (x[..., k] for k in range(4 * width, x.shape[-1]))
    return sum(rest, _sum(last, a + b + c + d))


def _dot(dimension_numbers: Any, a: Array, b: Array) -> Array:
    def as_matrices(x: Array, summed: tuple[int, ...], batch: tuple[int, ...]) -> tuple[Array, list[int]]:
        """With the axes (batch, term, free), and the shape of the last."""
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in (batch, summed, free)]
        return x.transpose(*batch, *summed, *free).reshape(sizes), [x.shape[axis] for axis in free]

    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    (left, rows), (right, columns) = as_matrices(a, summed_a, batch_a), as_matrices(b, summed_b, batch_b)
    if right.shape[2] < 8:  # Too narrow for the vector registers, which then take the terms.
        total = _row_sums(left.mT[:, :, None] * right.mT[:, None])
    else:
        total = _sum_of_outer_products(left.swapaxes(0, 1), right.swapaxes(0, 1))
    return total.reshape([*(a.shape[axis] for axis in batch_a), *rows, *columns])


def _sum_of_outer_products(left: Array, right: Array) -> Array:
    """Both have the axes (term, batch, free)."""

    def add(total: Array, terms: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((u[:, :, None] * v[:, None] for u, v in zip(*terms, strict=True)), total), None

    odd = len(left) % _TERMS_A_PASS
    total, _ = add(jnp.zeros((*left.shape[1:], right.shape[2]), left.dtype), (left[:odd], right[:odd]))
    if odd == len(left):
        return total
    left, right = (side[odd:].reshape(-1, _TERMS_A_PASS, *side.shape[1:]) for side in (left, right))
    return lax.scan(add, total, (left, right))[0]
