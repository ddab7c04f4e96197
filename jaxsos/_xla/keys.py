"""Typed random keys among other arrays. NumPy cannot hold one, so it is hashed or stored as its bits."""

from typing import Any

import jax


def is_key(value: Any) -> bool:
    """Whether `value` is an array of typed keys, or the shape of one."""
    is_array = isinstance(value, jax.Array | jax.ShapeDtypeStruct)
    return is_array and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_as_bits(value: Any) -> Any:
    """The bits of a typed key. Anything else is returned as it is."""
    return jax.random.key_data(value) if is_key(value) else value
