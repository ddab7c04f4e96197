"""Elementary functions that vectorise on the CPU, where XLA calls libm once per float64 element.

They are polynomials, accurate to a few units in the last place. JAX differentiates them as they are, except
for `log`, which reads a float's bits and so has a derivative rule of its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxsos._xla.platform import default_platform


def _economize(taylor: Sequence[float], terms: int, reach: float) -> list[float]:
    """Shorten a power series for use on [0, reach], by trading its last terms for Chebyshev polynomials.

    The constant term is kept as it is, so the value at 0 stays exact.
    """
    series = np.array(taylor[1:])
    while len(series) >= terms:
        chebyshev = Chebyshev.basis(len(series) - 1, [0, reach]).convert(kind=Polynomial).coef
        series = (series - series[-1] / chebyshev[-1] * chebyshev)[:-1]
    return [taylor[0], *series.tolist()]


# sin(πr)/r in powers of r², for |r| ≤ 1/2.
_SINE = _economize(
    [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(13)], 9, 0.25
)

# ln((1 + s)/(1 − s))/s in powers of s², for |s| ≤ 3 − 2√2.
_ARTANH = _economize([2 / (2 * k + 1) for k in range(13)], 8, 0.0295)


def _horner(coefficients: Sequence[float], u: Array) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * u + coefficient
    return total


def sin_pi_near_zero(r: Array) -> Array:
    """sin(πr) for |r| ≤ 1/2."""
    return r * _horner(_SINE, r * r)


def sin_pi_squared(z: Array) -> Array:
    return sin_pi_near_zero(z - jnp.round(z)) ** 2


def cos_2pi(z: Array) -> Array:
    """cos(2πz): never above 1, and exactly 1 close to a whole number."""
    return 1 - 2 * sin_pi_squared(z)


def sin_2pi(z: Array) -> Array:
    """sin(2πz), with full relative accuracy near its zeros."""
    half_turns = 2 * (z - jnp.round(z))
    nearest = jnp.round(half_turns)
    return (1 - 2 * nearest * nearest) * sin_pi_near_zero(half_turns - nearest)


def cos(x: Array) -> Array:
    return cos_2pi(x * (0.5 / math.pi))


def sin(x: Array) -> Array:
    return sin_2pi(x * (0.5 / math.pi))


def rough_sin(x: Array) -> Array:
    """sin x with a small absolute error. It is cheaper than `sin`, which also has a small relative one."""
    return cos_2pi(x * (0.5 / math.pi) - 0.25)


def sin_squared(x: Array) -> Array:
    return sin_pi_squared(x * (1 / math.pi))


def root(x: Array) -> Array:
    """√x, with slope 0 at 0 in place of an infinite one."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def power(x: Array, exponent: Any) -> Array:
    """x^exponent for exponent > 0, with slope 0 at 0. Unless 0 ≤ x < ∞, the number is meaningless."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.exp(exponent * log(jnp.where(zero, 1, x))))


def whole_vectors(size: int) -> int:
    """`size` rounded up to fill the CPU's vector registers. A loop's leftover elements run one at a time."""
    return size + -size % 4


def sum_of(term: Callable[[Array], Array], x: Array) -> Array:
    """Σ term(xᵢ), arranged so that the CPU computes every term in its vector registers.

    A loop over 30 values would leave 2 over, to be computed one at a time. The first 16 and the last 16 both
    fill whole registers, so those are summed, with the overlap counted once.
    """
    half = whole_vectors(-(-len(x) // 2))
    if len(x) % 4 == 0 or not 8 < len(x) < 64:
        return jnp.sum(term(x))
    is_repeat = np.arange(half) < 2 * half - len(x)
    return jnp.sum(term(x[:half]) + jnp.where(is_repeat, 0, term(x[-half:])))


def sums(terms: Sequence[Array]) -> list[Array]:
    """The sum of each of several arrays of one shape along its last axis, as a single kernel."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), [terms[0].ndim - 1])


def constant(values: Any, like: Array) -> Array:
    """`values` in the precision of `like`, so that a float32 point is not promoted."""
    return jnp.asarray(values, like.dtype)


def can_read_bits(x: Array) -> bool:
    """Whether `x` can be cast to an integer bit for bit. A TPU is reported not to do that for float64."""
    return x.dtype != jnp.float64 or default_platform() != "tpu"


def _split(x: Array) -> tuple[Array, Array]:
    """(m, e) with x = m·2^e and √½ ≤ m < √2, for a positive normal float64."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    return mantissa, exponent.astype(jnp.int32).astype(x.dtype)


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x for a finite x > 0: e ln 2 + 2 artanh((m − 1)/(m + 1)), where x = m·2^e."""
    if x.dtype != jnp.float64 or not can_read_bits(x):
        return jnp.log(x)
    mantissa, exponent = _split(x)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * _horner(_ARTANH, s * s)


log.defjvps(lambda tangent, _, x: tangent / x)
