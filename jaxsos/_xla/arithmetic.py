"""Products and quotients in the forms that suit a search loop."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def product(a: Array, b: Array) -> Array:
    """a·b for matrices or vectors, at full precision on every device.

    In a CPU search, `plain_forms.py` turns a small one into loops that need no library and no thread.
    """
    return jnp.matmul(a, b, precision="highest")


def divide(count: Array, by: int) -> tuple[Array, Array]:
    """`divmod` of a count. That of `jax.numpy` spends a dozen operations on negative numbers."""
    count, divisor = jnp.asarray(count, "int32"), jnp.int32(by)
    return lax.div(count, divisor), lax.rem(count, divisor)


def fraction(part: Array, whole: Array, dtype: Any) -> Array:
    """`part / whole` for two counts, by a true division.

    If `whole` is a constant, or is shared by a batch, XLA multiplies by its reciprocal. Then 56/280 falls
    just short of 0.2, and a schedule switches one step late. So the divisor is made to depend on `part`.
    """
    return part.astype(dtype) / jnp.maximum(whole, jnp.minimum(part, 0)).astype(dtype)
