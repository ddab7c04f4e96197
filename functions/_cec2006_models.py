"""The problems of CEC2006, with the constraints in the competition's order."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos.functions._constrained import Terms
from jaxsos.functions._elementary import constant, cos, power, sin, sin_2pi


def g01(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    g = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        -8 * x1 + x10,
        -8 * x2 + x11,
        -8 * x3 + x12,
        -2 * x4 - x5 + x10,
        -2 * x6 - x7 + x11,
        -2 * x8 - x9 + x12,
    ]
    return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), g, []


def g02(x: Array) -> Terms:
    squares = cos(x) ** 2
    size = jnp.sqrt(jnp.sum(constant(np.arange(1, 21), x) * x * x))
    f = -jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares)) / size
    # The origin is a corner of the box but not in the domain, and -inf there would attract a search.
    return jnp.where(size > 0, f, jnp.nan), [0.75 - jnp.prod(x), jnp.sum(x) - 150], []


def g03(x: Array) -> Terms:
    return -1e5 * jnp.prod(x), [], [jnp.sum(x * x) - 1]


def g04(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(x: Array) -> Terms:
    x1, x2, x3, x4 = x
    f = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    h = [
        1000 * (sin(-x3 - 0.25) + sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (sin(x3 - 0.25) + sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (sin(x4 - 0.25) + sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return f, [x3 - x4 - 0.55, x4 - x3 - 0.55], h


def g06(x: Array) -> Terms:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, g, []


def g07(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    f = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
    f += 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return f, g, []


def g08(x: Array) -> Terms:
    x1, x2 = x
    f = -(sin_2pi(x1) ** 3) * sin_2pi(x2) / (x1**3 * (x1 + x2))
    return f, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], []


def g09(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    f += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return f, g, []


def g10(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    g = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
        -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
        -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
    ]
    return x1 + x2 + x3, g, []


def g11(x: Array) -> Terms:
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2, [], [x2 - x1**2]


def g12(x: Array) -> Terms:
    # A point is feasible in any of 9³ balls, and rounding finds the nearest centre.
    centre = jnp.clip(jnp.round(x), 1, 9)
    return (jnp.sum((x - 5) ** 2) - 100) / 100, [jnp.sum((x - centre) ** 2) - 0.0625], []


def g13(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(jnp.prod(x)), [], [jnp.sum(x * x) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


def g14(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    # Where a variable is 0, x ln x takes its limit, 0, where the official code gives NaN.
    log_share = jnp.log(jnp.where(x == 0, 1, x)) - jnp.log(jnp.sum(x))
    h = [x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1, x3 + x7 + x8 + 2 * x9 + x10 - 1]
    return jnp.sum(x * (constant(c, x) + log_share)), [], h


def g15(x: Array) -> Terms:
    x1, x2, x3 = x
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return f, [], [x1**2 + x2**2 + x3**2 - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


def g16(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = (0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1) / (0.052 * x1 + 78 + 0.002377 * y2 * x1)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7, y8 = c8 / y1, c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12 = 12.3 / 752.3 * x1 + 1.75 * 0.995 * y2 * x1 / c12
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    f = 0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12 + 0.004324 * y5
    f += 0.0001 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12 - 0.0000005843 * y17
    g = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / (y9 + x5)]
    ranges = [
        (213.1, y1, 405.23), (17.505, y2, 1053.6667), (11.275, y3, 35.03), (214.228, y4, 665.585),
        (7.458, y5, 584.463), (0.961, y6, 265.916), (1.612, y7, 7.046), (0.146, y8, 0.222),
        (107.99, y9, 273.366), (922.693, y10, 1286.105), (926.832, y11, 1444.046), (18.766, y12, 537.141),
        (1072.163, y13, 3247.039), (8961.448, y14, 26844.086), (0.063, y15, 0.386), (71084.33, y16, 140000),
        (2802713, y17, 12146108),
    ]  # fmt: skip
    for low, y, high in ranges:
        g += [low - y, y - high]
    return f, g, []


def g17(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6 = x
    mutual, own3, own4 = x3 * x4 / 131.078, 0.90798 / 131.078 * x3**2, 0.90798 / 131.078 * x4**2
    first = 300 - mutual * cos(1.48477 - x6) + own3 * math.cos(1.47588)
    second = own4 * math.cos(1.47588) - mutual * cos(1.48477 + x6)
    # The report multiplies the rates by x1 and x2; the official code by what the equalities make them.
    f = jnp.where(x1 < 300, 30 * first, 31 * first)
    f += jnp.where(x2 < 100, 28 * second, jnp.where(x2 < 200, 29 * second, 30 * second))
    h = [
        first - x1,
        second - x2,
        own4 * math.sin(1.47588) - mutual * sin(1.48477 + x6) - x5,
        200 - mutual * sin(1.48477 - x6) + own3 * math.sin(1.47588),
    ]
    return f, [], h


def g18(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [
        x3**2 + x4**2 - 1,
        x9**2 - 1,
        x5**2 + x6**2 - 1,
        x1**2 + (x2 - x9) ** 2 - 1,
        (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
        (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
        (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
        (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
        x7**2 + (x8 - x9) ** 2 - 1,
        x2 * x3 - x1 * x4,
        -x3 * x9,
        x5 * x9,
        x6 * x7 - x5 * x8,
    ]
    return -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7), g, []


def _weighted(weights: Sequence[float], x: Array) -> Array:
    return jnp.sum(constant(weights, x) * x)


def g19(x: Array) -> Terms:
    a = [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ]
    b = [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1]
    c = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    d, e = constant([4, 8, 10, 6, 2], x), constant([-15, -27, -36, -18, -12], x)
    u, v = x[:10], x[10:]
    au, cv = jnp.sum(constant(a, x) * u[None], axis=1), jnp.sum(constant(c, x) * v[None], axis=1)
    return jnp.sum(v * cv + 2 * d * v**3) - _weighted(b, u), list(au - 2 * cv - 3 * d * v**2 - e), []


def g20(x: Array) -> Terms:
    a = [0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09]
    b = [44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097]
    c = [123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64]
    d = [31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1]
    e = {0: 0.1, 1: 0.3, 2: 0.4, 6: 0.3, 7: 0.6, 8: 0.3}
    both, total = x[:12] + x[12:], jnp.sum(x)
    u, v = x[:12] / constant(b, x), x[12:] / constant(b, x)
    h = [
        *(v / jnp.sum(v) - constant(c, x) * u / (40 * jnp.sum(u))),
        total - 1,
        jnp.sum(x[:12] / constant(d, x)) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(v) - 1.671,
    ]
    return _weighted(a, both), [both[i] / (total + e[i]) for i in e], h


def _scaled_cost(size: Array) -> Array:
    """size^0.6. It has no value at a negative or infinite size, outside the box."""
    return jnp.where((size >= 0) & (size < jnp.inf), power(size, 0.6), jnp.nan)


def g21(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return x1, [35 * _scaled_cost(x2) + 35 * _scaled_cost(x3) - x1], h


def g22(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x
    h = [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        -x8 - x10 + x13 * x18 - x13 * x19 + 400,
        x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
        x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
    ]
    return x1, [_scaled_cost(x2) + _scaled_cost(x3) + _scaled_cost(x4) - x1], h


def g23(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7), g, h


def g24(x: Array) -> Terms:
    x1, x2 = x
    g = [
        -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
        -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
    ]
    return -x1 - x2, g, []
