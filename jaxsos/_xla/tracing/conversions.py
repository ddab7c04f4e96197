"""Let x64 be switched after a function that is itself jitted has been searched.

JAX converts a captured NumPy array once, and reuses the conversion while any of its caches holds it, even in
the other precision. The function then fails to trace or to compile.
"""

import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsos._xla.compat import x64_is_on

# JAX's converted copies that are still alive: by whether x64 was on when they were made, and then by id.
_conversions: dict[bool, weakref.WeakValueDictionary[int, Any]] = {
    x64: weakref.WeakValueDictionary() for x64 in (False, True)
}


# Functions that empty our own caches of compiled code. On the ordinary path those hold the user's jaxpr, and
# with it the copies.
cache_clearers: list[Callable[[], None]] = []


def note(constant: Any) -> None:
    """Keep track of a jaxpr's constant if it is such a copy, which JAX gives a subclass of `ndarray`."""
    if isinstance(constant, np.ndarray) and type(constant) is not np.ndarray:
        _conversions[x64_is_on()][id(constant)] = constant


def any_in_other_precision() -> bool:
    if _conversions[not x64_is_on()]:
        gc.collect()
    return bool(_conversions[not x64_is_on()])


def drop_other_precision() -> None:
    """Clear JAX's caches, and then ours, but only while something holds a copy in the other precision."""
    if any_in_other_precision():
        jax.clear_caches()
    if any_in_other_precision():
        for clear in cache_clearers:
            clear()
        gc.collect()
        _conversions[not x64_is_on()].clear()
