"""The basic functions of CEC2013, as the official C code computes them.

Each takes its constant data and then y = x − shift. Consecutive rotations and scalings arrive multiplied
together, as one linear map: a matrix that acts from the right, or a vector if the map is diagonal.
The maps pad their output with zeros to fill the CPU's vector registers, so z may be longer than y.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos.functions import _formulas as classic
from jaxsos.functions._elementary import (
    can_read_bits,
    constant,
    log,
    root,
    rough_sin,
    sin_pi_squared,
    whole_vectors,
)


def _padded(y: Array) -> Array:
    return jnp.pad(y, (0, whole_vectors(len(y)) - len(y)))


def _apply(linear: Array, y: Array) -> Array:
    return _padded(y) * linear if linear.ndim == 1 else jnp.dot(_padded(y), linear, precision="highest")


def _sum_first(count: int, terms: Array) -> Array:
    return jnp.sum(jnp.where(np.arange(len(terms)) < count, terms, 0))


def _oscillate_one(z: Array) -> Array:
    size = log(jnp.where(z == 0, 1, jnp.abs(z)))
    fast, slow = jnp.where(z > 0, 10 * size, 5.5 * size), jnp.where(z > 0, 7.9 * size, 3.1 * size)
    return z * jnp.exp(0.049 * (rough_sin(fast) + rough_sin(slow)))


def _oscillate(z: Array, dim: int) -> Array:
    """The report's oscillation, T_osz. The official code applies it to the first and last variables only."""
    index = np.arange(len(z))
    first, last = _oscillate_one(z[0]), _oscillate_one(z[dim - 1])
    return jnp.where(index == 0, first, jnp.where(index == dim - 1, last, z))


def _asymmetric(z: Array, dim: int, beta: float, otherwise: Array) -> Array:
    """The report's asymmetry, T_asy. Where z ≤ 0 the official code leaves an earlier value, `otherwise`."""
    base = jnp.where(z > 0, z, 1)
    growth = constant(beta * np.arange(len(z)) / (dim - 1), z) * jnp.sqrt(base) * log(base)
    if z.dtype != jnp.float64:
        # Far from the optimum the result's square would overflow.
        growth = jnp.minimum(growth, 28)
    return jnp.where(z > 0, z * jnp.exp(growth), otherwise)


def _skew(first: Array, second: Array, y: Array) -> Array:
    return _apply(second, _asymmetric(_apply(first, y), len(y), 0.5, _padded(y)))


def weighted_squares(linear: Array, weights: Array, y: Array) -> Array:
    """Elliptic and Discus, which differ only in their weights."""
    return jnp.sum(weights * _oscillate(_apply(linear, y), len(y)) ** 2)


def bent_cigar(first: Array, second: Array, y: Array) -> Array:
    return classic.sphere(_skew(first, second, y))


def different_powers(linear: Array, y: Array) -> Array:
    size = jnp.abs(_apply(linear, y))
    # The official code divides integers here, so the exponents are whole: 2 to 6.
    extra = 4 * np.arange(len(size)) // (len(y) - 1)
    term = size * size
    for step in range(4):
        term = term * jnp.where(extra > step, size, 1)
    return root(jnp.sum(term))


def rosenbrock(linear: Array, y: Array) -> Array:
    return classic.rosenbrock_at_origin(_apply(linear, y)[: len(y)])


def schaffer_f7(first: Array, second: Array, y: Array) -> Array:
    squares, pairs = _skew(first, second, y) ** 2, len(y) - 1
    return (_sum_first(pairs, classic.schaffer_f7_term(squares + jnp.pad(squares[1:], (0, 1)))) / pairs) ** 2


def _last_digits(z: Array) -> Array:
    """A fraction in [0, 1) that changes erratically with a large `z`."""
    if not can_read_bits(z):
        return jnp.abs(z) % 1021 / 1021  # A prime, since a large float is a multiple of any small power of 2.
    bits = lax.bitcast_convert_type(z, f"int{8 * z.dtype.itemsize}")
    return (bits & 1023).astype(jnp.int32).astype(z.dtype) / 1024


def ackley(first: Array, second: Array, y: Array) -> Array:
    z = _skew(first, second, y)
    # Far from the optimum z passes 2⁵², where every float is whole. `sin_pi_squared` is exactly 0 there,
    # which would make a false plateau of low values. The official code multiplies by a rounded 2π, and so
    # gets rounding noise. The last digits of z give noise of the same distribution.
    is_too_large = jnp.abs(z) * float(jnp.finfo(z.dtype).eps) > 1 / 16
    turns = jnp.where(is_too_large, _last_digits(lax.stop_gradient(z)), z)
    return classic.ackley_of(classic.sphere(z) / len(y), jnp.sum(sin_pi_squared(turns)) / len(y))


def weierstrass(first: Array, second: Array, y: Array) -> Array:
    return classic.weierstrass(_skew(first, second, 0.005 * y))


def griewank(linear: Array, y: Array) -> Array:
    return classic.griewank(_apply(linear, y))


def _rastrigin_from(z: Array, dim: int, second: Array) -> Array:
    return classic.rastrigin(_apply(second, _asymmetric(_oscillate(z, dim), dim, 0.2, z)))


def rastrigin(first: Array, second: Array, y: Array) -> Array:
    return _rastrigin_from(_apply(first, y), len(y), second)


def step_rastrigin(first: Array, second: Array, y: Array) -> Array:
    z = _apply(first, y)
    return _rastrigin_from(jnp.where(jnp.abs(z) > 0.5, jnp.floor(2 * z + 0.5) / 2, z), len(y), second)


def schwefel(linear: Array, y: Array) -> Array:
    return _sum_first(len(y), classic.schwefel_term(_apply(linear, y), len(y)))


def katsuura(linear: Array, y: Array) -> Array:
    return classic.katsuura(_apply(linear, y), len(y))


def lunacek(scale: Array, linear: Array, y: Array) -> Array:
    return classic.lunacek(scale[: len(y)] * y, _apply(linear, y))


def griewank_rosenbrock(y: Array) -> Array:
    # The official code rotates, and then overwrites the result.
    return classic.griewank_rosenbrock(0.05 * y)


def expanded_schaffer(first: Array, second: Array, y: Array) -> Array:
    squares = _skew(first, second, y) ** 2
    following = jnp.where(np.arange(len(squares)) == len(y) - 1, squares[0], jnp.pad(squares[1:], (0, 1)))
    return _sum_first(len(y), classic.schaffer_term(squares + following))


def blend(squares: list[Array], dim: int, widths: Array, values: list[Array]) -> Array:
    """A composition's weighted mean of its parts' `values`.

    `squares` holds d², the squared distance to each part's optimum, and `widths` each part's σ. A part's
    weight is exp(−d²/(2 D σ²))/d. At its own optimum, a part has all the weight.
    """
    decays = [square * (0.5 / dim / widths[i] ** 2) for i, square in enumerate(squares)]
    least = lax.stop_gradient(functools.reduce(jnp.minimum, decays))

    def weight(square: Array, decay: Array) -> Array:
        # Taking out the common factor keeps float32 from underflowing.
        usual = jnp.exp(least - decay) / jnp.sqrt(jnp.where(square == 0, 1, square))
        # Far outside the box every official weight underflows, and the parts count equally.
        return jnp.where(least == 0, (decay == 0).astype(usual.dtype), jnp.where(least > 738, 1, usual))

    weights = list(map(weight, squares, decays))
    return jnp.asarray(sum(map(jnp.multiply, weights, values)) / sum(weights))
