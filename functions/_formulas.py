"""The classic test functions, each of one point.

Rastrigin, Griewank and Schaffer keep the textbook order of operations. It rounds to exactly 0 close to
the optimum, which is what papers report.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos.functions._elementary import (
    constant,
    cos,
    cos_2pi,
    log,
    power,
    root,
    rough_sin,
    sin_pi_squared,
    sin_squared,
    sum_of,
)


def _index(x: Array) -> Array:
    return constant(np.arange(1, len(x) + 1), x)


def sphere(x: Array) -> Array:
    return jnp.sum(x * x)


def elliptic(x: Array) -> Array:
    return jnp.sum(constant(np.logspace(0, 6, len(x)), x) * x * x)


def sum_squares(x: Array) -> Array:
    return jnp.sum(_index(x) * x * x)


def quartic(x: Array) -> Array:
    return jnp.sum(_index(x) * x**4)


def with_noise(fun: jax.tree_util.Partial, x: Array, key: Array | None = None) -> Array:
    value: Array = fun(x)
    return value if key is None else value + jax.random.uniform(key, dtype=value.dtype)


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


def smooth_step(x: Array) -> Array:
    return sphere(x + 0.5)


def zakharov(x: Array) -> Array:
    weighted = jnp.sum(0.5 * _index(x) * x)
    return sphere(x) + weighted**2 + weighted**4


def schwefel_1_2(x: Array) -> Array:
    return sphere(jnp.cumsum(x))


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def rosenbrock_term(x: Array, following: Array) -> Array:
    return 100 * (x * x - following) ** 2 + (x - 1) ** 2


def rosenbrock(x: Array) -> Array:
    return jnp.sum(rosenbrock_term(x[:-1], x[1:]))


def rosenbrock_at_origin(x: Array) -> Array:
    return rosenbrock(x + 1)


def rastrigin_term(x: Array) -> Array:
    return x * x - 10 * cos_2pi(x) + 10


def rastrigin(x: Array) -> Array:
    return sum_of(rastrigin_term, x)


def ackley(x: Array) -> Array:
    return ackley_of(sphere(x) / len(x), sum_of(sin_pi_squared, x) / len(x))


def ackley_of(mean_square: Array, mean_sin_squared: Array) -> Array:
    """Ackley's function from the means of xᵢ² and sin² πxᵢ, by cos 2πx = 1 − 2 sin² πx."""
    funnel = 1 - jnp.exp(-0.2 * root(mean_square))
    ripples = 1 - jnp.exp(-2 * mean_sin_squared)
    return 20 * funnel + math.e * ripples


def griewank(x: Array) -> Array:
    turns = constant(0.5 / np.pi / np.sqrt(np.arange(1, len(x) + 1)), x)
    return sphere(x) / 4000 - jnp.prod(cos_2pi(x * turns)) + 1


def levy(x: Array) -> Array:
    # v is the textbook's w − 1. Since sin² has period π, sin² πw = sin² πv.
    v = (x - 1) / 4
    middle = jnp.sum(v[:-1] ** 2 * (1 + 10 * sin_pi_squared(v[:-1] + 1 / math.pi)))
    return sin_pi_squared(v[0]) + middle + v[-1] ** 2 * (1 + sin_pi_squared(2 * v[-1]))


def levy_at_origin(x: Array) -> Array:
    return levy(x + 1)


def schaffer_term(squared_radius: Array) -> Array:
    return 0.5 + (sin_squared(root(squared_radius)) - 0.5) / (1 + 0.001 * squared_radius) ** 2


def schaffer(x: Array) -> Array:
    return schaffer_term(sphere(x))


def expanded_schaffer(x: Array) -> Array:
    squares = x * x
    return jnp.sum(schaffer_term(squares + jnp.roll(squares, -1)))


def schaffer_f7_term(squared_radius: Array) -> Array:
    return root(root(squared_radius)) * (sin_squared(50 * power(squared_radius, 0.1)) + 1)


def radial_schaffer_f7(x: Array) -> Array:
    return schaffer_f7_term(sphere(x))


def pairwise_schaffer_f7(x: Array) -> Array:
    return jnp.sum(schaffer_f7_term(x[:-1] ** 2 + x[1:] ** 2))


def schaffer_f7(x: Array) -> Array:
    return (pairwise_schaffer_f7(x) / (len(x) - 1)) ** 2


def shubert(x: Array) -> Array:
    i = constant(np.arange(1, 6)[None], x)
    return jnp.prod(jnp.sum(i * cos(i + (i + 1) * x[:, None]), axis=1))


def easom(x: Array) -> Array:
    return -jnp.prod(cos(x)) * jnp.exp(-sphere(x - math.pi))


def weierstrass(x: Array) -> Array:
    """Σᵢ Σₖ 2⁻ᵏ (1 − cos(2π 3ᵏ xᵢ)) for k = 0…20, which is the usual sum less its constant.

    With u = 4 sin²θ, tripling θ gives u (3 − u)². Starting afresh every seven terms keeps the rounding
    error below 1e-11.
    """
    total = jnp.zeros_like(x)
    for start in (0, 7, 14):
        u = 4 * sin_pi_squared(3.0**start * x)
        for k in range(start, start + 7):
            total += 0.5 ** (k + 1) * u
            u = u * (3 - u) ** 2
    return jnp.sum(total)


def schwefel_term(x: Array, dim: int) -> Array:
    """The CEC form: its optimum is at 0, and beyond ±500 the wave is folded back and penalised."""
    z = x + 420.9687462275036
    size = jnp.abs(z)
    outside = size > 500
    folded = jnp.where(outside, jnp.abs(500 * (jnp.floor(size / 500) + 1) - size), size)
    wave = jnp.where(z < 0, -folded, folded) * rough_sin(root(folded))
    penalty = jnp.where(outside, (size - 500) ** 2 * (1e-4 / dim), 0)
    return 418.9828872724338 - wave + penalty


def schwefel(x: Array) -> Array:
    return sum_of(lambda part: schwefel_term(part, len(x)), x)


def katsuura(x: Array, dim: int | None = None) -> Array:
    """`dim` is the number of variables, if `x` is padded with zeros."""
    dim = dim or len(x)
    total = jnp.zeros_like(x)
    # If 2ʲx lies d from a whole number, terms j and j + 1 add up to min(2d, ½)/2ʲ.
    for j in range(1, 33, 2):
        distance = jnp.abs(2.0**j * x - jnp.round(2.0**j * x))
        total += jnp.where(distance < 0.25, distance, 0.25) * 2.0 ** (1 - j)
    factors = 1 + _index(x) * total
    # The product reaches 1e115, which only float64 can hold.
    log_product = log(jnp.prod(factors)) if x.dtype == jnp.float64 else jnp.sum(jnp.log(factors))
    return 10 / dim**2 * (jnp.exp(10 / dim**1.2 * log_product) - 1)


def lunacek(x: Array, turned: Array | None = None) -> Array:
    """The lower of two bowls in `x`, plus Rastrigin's ripples in `turned`: the rotated `x`, if given."""
    depth = 1 - 1 / (2 * math.sqrt(len(x) + 20) - 8.2)
    gap = 2.5 + math.sqrt(5.25 / depth)
    funnels = jnp.minimum(sphere(x), len(x) + depth * sphere(x + gap))
    return funnels + 20 * jnp.sum(sin_pi_squared(x if turned is None else turned))


def griewank_rosenbrock(x: Array) -> Array:
    z = x + 1
    valley = rosenbrock_term(z, jnp.roll(z, -1))
    return jnp.sum(valley * valley / 4000 - cos(valley) + 1)


# HappyCat and HGBat take roots of a difference that vanishes at the optimum. Only in the usual order of
# operations does it round to exactly 0 nearby, so that an error of 1e-8 can be reached.
def happy_cat(x: Array) -> Array:
    squares, total = sphere(x - 1), jnp.sum(x - 1)
    return root(root(jnp.abs(squares - len(x)))) + (0.5 * squares + total) / len(x) + 0.5


def hgbat(x: Array) -> Array:
    squares, total = sphere(x - 1), jnp.sum(x - 1)
    return root(jnp.abs((squares - total) * (squares + total))) + (0.5 * squares + total) / len(x) + 0.5
