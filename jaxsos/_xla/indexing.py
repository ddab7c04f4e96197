"""Sorts and scatters for the library's own methods.

XLA gives each sort, and before JAX 0.12 each scatter, a kernel of its own. That splits a CPU's search loop
into dozens of kernels, whose launches cost more than a small search's arithmetic. So in such a loop these
functions use plain steps instead. The sorts and scatters in a user's code are left to XLA.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._xla.compat import VERSION
from jaxsos._xla.platform import in_cpu_kernel

# Up to here, comparing every pair in vector registers is no slower than XLA's sort.
_LONGEST_PLAIN_SORT = 1024
# With more steps in one pass, LLVM no longer vectorises it.
_STEPS_A_PASS = 5
# In JAX 0.11 a kernel copies the whole of an array to update any part of it.
_UPDATES_COPY = VERSION == (0, 11)
_MOST_COPIED = 2**17

_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "set": lambda old, new: new,
    "add": lax.add,
    "min": lax.min,
}


def scatter(
    array: Array, how: Literal["set", "add", "min"], rows: Array, values: Array, *, inside: bool = False
) -> Array:
    """`array.at[rows].set(values)`, or `add` or `min`, with one value for each of `rows`.

    No row may be negative. One past the end is dropped, unless `inside` promises that there is none.
    """
    copied = array.size * len(rows) if _UPDATES_COPY else 0
    if not in_cpu_kernel() or VERSION >= (0, 12) or copied > _MOST_COPIED:
        return getattr(array.at[rows], how)(values, mode="promise_in_bounds" if inside else "drop")

    def update(array: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        row, value = entry
        if _UPDATES_COPY and array.ndim == 1:  # A mask then costs no more than the copy, and fuses.
            here = lax.iota(row.dtype, len(array)) == row
            return jnp.where(here, _COMBINE[how](array, value[None]), array), None
        old = lax.dynamic_index_in_dim(array, row, allow_negative_indices=False)
        new = _COMBINE[how](old, value[None])
        new = new if inside else jnp.where(row < len(array), new, old)
        return lax.dynamic_update_index_in_dim(array, new, row, 0, allow_negative_indices=False), None

    return lax.scan(update, array, (rows, values), unroll=_STEPS_A_PASS if _UPDATES_COPY else 1)[0]


def sorted_order(keys: Sequence[Array]) -> Array:
    """The indices that sort some vectors, the first key first. Ties keep their order, and NaN goes last."""
    index = lax.iota("int32", len(keys[0]))
    if not in_cpu_kernel() or len(index) > _LONGEST_PLAIN_SORT:
        return lax.sort((*keys, index), num_keys=len(keys))[-1]
    integers = list(map(as_integers, keys))

    # A row's place is the number of rows that come before it.
    def count(places: Array, rival: tuple[list[Array], Array]) -> tuple[Array, None]:
        before = rival[1] < index
        for theirs, ours in zip(rival[0][::-1], integers[::-1], strict=True):
            before = (theirs < ours) | ((theirs == ours) & before)
        return places + before.astype("int32"), None

    def invert(order: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(index == row[0], row[1], order), None

    places = lax.scan(count, jnp.zeros_like(index), (integers, index), unroll=_STEPS_A_PASS)[0]
    return lax.scan(invert, index, (places, index), unroll=_STEPS_A_PASS)[0]


def as_integers(key: Array) -> Array:
    """Integers in the order that `lax.sort` gives to floats. A CPU compares them in fewer instructions."""
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return key
    kind = jnp.iinfo(f"int{8 * key.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(key), kind.dtype)
    return jnp.where(key != key, kind.max, jnp.where(key < 0, -size, size))
