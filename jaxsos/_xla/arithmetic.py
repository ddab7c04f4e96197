"""Products and quotients in the forms that suit a search loop."""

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
