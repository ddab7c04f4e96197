"""The classic functions against plain loops written from their textbook definitions."""

from itertools import pairwise
from math import cos, e, exp, floor, pi, prod, sin, sqrt

import jax
import numpy as np
import pytest
from quick_compile import once

from jaxsos import functions, noisy

pytestmark = pytest.mark.optimised


def squares(x):
    return sum(v * v for v in x)


def zakharov(x):
    s = sum(0.5 * i * v for i, v in enumerate(x, 1))
    return squares(x) + s**2 + s**4


def levy(x):
    w = [1 + (v - 1) / 4 for v in x]
    middle = sum((v - 1) ** 2 * (1 + 10 * sin(pi * v + 1) ** 2) for v in w[:-1])
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def f7(x):
    return squares(x) ** 0.25 * (sin(50 * squares(x) ** 0.1) ** 2 + 1)


def ackley(x):
    mean_cos = sum(cos(2 * pi * v) for v in x) / len(x)
    return 20 + e - 20 * exp(-0.2 * sqrt(squares(x) / len(x))) - exp(mean_cos)


TEXTBOOK = {
    "sphere": squares,
    "elliptic": lambda x: sum(1e6 ** (i / (len(x) - 1)) * v * v for i, v in enumerate(x)),
    "sum_squares": lambda x: sum(i * v * v for i, v in enumerate(x, 1)),
    "quartic": lambda x: sum(i * v**4 for i, v in enumerate(x, 1)),
    "step": lambda x: sum(floor(v + 0.5) ** 2 for v in x),
    "smooth_step": lambda x: sum((v + 0.5) ** 2 for v in x),
    "zakharov": zakharov,
    "schwefel_1_2": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    "schwefel_2_21": lambda x: max(map(abs, x)),
    "schwefel_2_22": lambda x: sum(map(abs, x)) + prod(map(abs, x)),
    "rosenbrock": lambda x: sum(100 * (b - a * a) ** 2 + (a - 1) ** 2 for a, b in pairwise(x)),
    "rastrigin": lambda x: sum(v * v - 10 * cos(2 * pi * v) + 10 for v in x),
    "ackley": ackley,
    "griewank": lambda x: squares(x) / 4000 - prod(cos(v / sqrt(i)) for i, v in enumerate(x, 1)) + 1,
    "levy": levy,
    "schaffer": lambda x: 0.5 + (sin(sqrt(squares(x))) ** 2 - 0.5) / (1 + 0.001 * squares(x)) ** 2,
    "schaffer_f7": lambda x: (sum(map(f7, pairwise(x))) / (len(x) - 1)) ** 2,
    "radial_schaffer_f7": f7,
    "pairwise_schaffer_f7": lambda x: sum(map(f7, pairwise(x))),
    "shubert": lambda x: prod(sum(i * cos(i + (i + 1) * v) for i in range(1, 6)) for v in x),
    "easom": lambda x: -cos(x[0]) * cos(x[1]) * exp(-squares(x - pi)),
}


def points_at_every_scale(problem):
    uniform = np.random.default_rng(0).uniform(problem.bounds.lower, problem.bounds.upper, (40, problem.dim))
    return problem.x_opt + np.logspace(-4, 0, 40)[:, None] * (uniform - problem.x_opt)


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_equals_the_textbook(name):
    problem = functions.get(name)
    points = points_at_every_scale(problem)
    np.testing.assert_allclose(jax.vmap(problem.fun)(points), [*map(TEXTBOOK[name], points)], 1e-12, 1e-12)


@pytest.mark.parametrize("dim", [1, 9, 13, 63, 200])
def test_rastrigin_counts_each_variable_once(dim):
    x = np.random.default_rng(dim).uniform(-5, 5, dim)
    assert functions.get("rastrigin", dim).fun(x) == pytest.approx(TEXTBOOK["rastrigin"](x), rel=1e-13)


@pytest.mark.parametrize("name", ["rastrigin", "griewank", "schaffer"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_is_exactly_zero_near_the_optimum_and_never_negative(name, dtype):
    problem = functions.get(name)
    radii = np.logspace(-30, -1, 400)
    points = radii[:, None] * np.random.default_rng(0).uniform(-1, 1, (400, problem.dim))
    values = np.array(jax.vmap(problem.fun)(points.astype(dtype)))
    assert np.all(values[radii < 1e-9] == 0)
    assert values.min() == 0 < values[-1]


@pytest.mark.parametrize(
    ("number", "name", "bias"),
    [
        (1, "sphere", -450),
        (2, "schwefel_2_21", -450),
        (3, "rosenbrock", 390),
        (4, "rastrigin", -330),
        (5, "griewank", -180),
        (6, "ackley", -140),
    ],
)
def test_cec2008_is_a_shifted_classic_up_to_1000_variables(number, name, bias):
    problem = functions.get(f"cec2008/f{number}", 1000)
    x = points_at_every_scale(problem)[-1]
    expected = TEXTBOOK[name](x - problem.x_opt + (name == "rosenbrock")) + bias
    assert once(problem.fun, x) == pytest.approx(expected, rel=1e-12)
    assert problem.f_opt == bias
    np.testing.assert_array_equal(functions.get(problem.name).x_opt, problem.x_opt[:30])


@pytest.mark.parametrize("name", ["noisy_quartic", "shifted_noisy_quartic"])
def test_noise_is_uniform_with_a_key_and_absent_without(name):
    problem = functions.get(name, 3)
    assert isinstance(problem.fun, noisy)
    x = problem.x_opt + 0.5
    assert once(lambda x: problem.fun(x), x) == pytest.approx(6 / 16)
    draw = jax.vmap(lambda key: problem.fun(x, key=key) - 6 / 16)
    noise = once(lambda: draw(jax.random.split(jax.random.key(0), 4000)))
    np.testing.assert_allclose(np.quantile(noise, [0, 0.25, 0.5, 0.75, 1]), [0, 0.25, 0.5, 0.75, 1], 0, 0.03)
