"""Vectorised float64 sine and cosine for the CPU.

XLA's own take half or more of the time of a search on Rastrigin. These agree with libm to two units in the
last place. A batch that has a very large argument is left to XLA's.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsos._xla.rewrite import has_only

# π/2 in pieces of at most 33 bits, so that each product with a count of quarter turns is exact.
_HALF_PI = tuple(map(float.fromhex, ("0x1.921fb544p+0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69")))
_LARGEST_ARGUMENT = 1e6
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
_QUARTER_TURNS = {"sin": 0, "cos": 1}

# Below this many elements a branch costs more than it saves.
_SMALLEST_ARRAY = 16


def _series(coefficients: list[float], square: Array) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total * square


def _shifted_sine(x: Array, quarter_turns: int) -> Array:
    """sin(x + quarter_turns·π/2)."""
    count = jnp.round(x * (2 / math.pi))
    rest = x
    for piece in _HALF_PI:
        rest -= count * piece
    quadrant, square = count.astype("int32") + quarter_turns, rest * rest
    value = jnp.where(quadrant & 1 == 0, rest + rest * _series(_SINE, square), 1 + _series(_COSINE, square))
    value = jnp.where(quadrant & 2 == 0, value, -value)
    return value if quarter_turns else jnp.where(x == 0, x, value)  # sin(−0) is −0.


def _trig(name: str, x: Array) -> Array:
    def fast(x: Array) -> Array:
        return _shifted_sine(x, _QUARTER_TURNS[name])

    # Flat, so that only the last few elements miss the vector registers.
    flat = x.ravel()
    moderate = jnp.all(jnp.abs(flat) < _LARGEST_ARGUMENT)
    return lax.cond(moderate, fast, getattr(jnp, name), flat).reshape(x.shape)


def fast_trig(operation: JaxprEqn) -> Callable[[Array], Array] | None:
    """The rule for `rewritten`."""
    if operation.primitive.name not in _QUARTER_TURNS or not has_only(operation):
        return None
    angles: Any = operation.invars[0].aval
    slow = angles.dtype == np.float64 and angles.size >= _SMALLEST_ARRAY
    return functools.partial(_trig, operation.primitive.name) if slow else None
