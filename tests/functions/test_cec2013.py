import functools
import json
from pathlib import Path

import jax
import numpy as np
import pygmo
import pytest
from quick_compile import once, optimisation, quickly

from jaxsos import functions

OFFICIAL = Path(__file__).parent / "data" / "cec2013_values.json"
NUMBERS = range(1, 29)
DIMS = (2, 5, *range(10, 101, 10))
BATCH = 24


@functools.cache
def problem(number, dim):
    return functions.get(f"cec2013/f{number}", dim)


@functools.cache
def compiled_suite(dim):
    """One compilation for all 28 functions. At D=30 it is the batched, optimised code that users run."""

    def suite(funs, x):
        return [fun(x) for fun in funs]

    funs = [problem(number, dim).fun for number in NUMBERS]
    if dim == 30:
        with optimisation(True):
            batched = jax.jit(jax.vmap(suite, (None, 0))).lower(funs, np.zeros((BATCH, dim))).compile()
        return lambda points: np.array(batched(funs, np.resize(points, (BATCH, dim))))[:, : len(points)]
    run, funs = quickly(suite, funs, np.zeros(dim)), jax.device_put(funs)
    return lambda points: np.transpose([jax.device_get(run(funs, x)) for x in points])


def values(points):
    """Every function at up to BATCH points, by number."""
    points = np.array(points)
    return dict(zip(NUMBERS, compiled_suite(points.shape[1])(points), strict=True))


def assert_agrees(number, points, ours, theirs):
    far = np.abs(points - problem(number, points.shape[1]).x_opt).max(axis=1) > 10
    tolerance = np.where(far & (number == 8), 1e-2, 1e-9)
    np.testing.assert_array_less(np.abs(ours - theirs), tolerance * np.abs(theirs), err_msg=f"f{number}")


@pytest.mark.slow
@pytest.mark.xdist_group("cec2013")
@pytest.mark.parametrize("dim", [2, 10, 30])
def test_equals_the_official_code(dim):
    official = json.loads(OFFICIAL.read_text())["dims"][str(dim)]
    points = np.array(official["points"])
    for number, ours in values(points).items():
        assert_agrees(number, points, ours, np.array(official["values"][f"f{number}"]))


@pytest.mark.slow
@pytest.mark.xdist_group("cec2013")
@pytest.mark.parametrize("dim", [10, 30, 50])
def test_equals_pygmo_across_the_box_and_near_each_optimum(dim):
    random = np.random.default_rng(dim)
    radii = np.logspace(-6, 1.5, BATCH)[:, None]
    # A composition's parts have their optima in one stream, which the largest problem's x_opt begins.
    optima = problem(1, 100).x_opt[: 100 // dim * dim].reshape(-1, dim)[:5]
    batches = [random.uniform(-100, 100, (BATCH, dim)) for _ in range(4)]
    batches += [optimum + radii * random.uniform(-1, 1, (BATCH, dim)) for optimum in optima]
    # pygmo's exponents in Different Powers, used by F5 and F21, are not the official ones.
    oracles = {n: pygmo.problem(pygmo.cec2013(n, dim)) for n in NUMBERS if n not in (5, 21)}
    for points in batches:
        ours = values(points)
        for number, oracle in oracles.items():
            assert_agrees(number, points, ours[number], np.array([oracle.fitness(x)[0] for x in points]))


@pytest.mark.xdist_group("cec2013")
@pytest.mark.parametrize("dim", [2, *(pytest.param(dim, marks=pytest.mark.slow) for dim in (10, 30, 50))])
def test_the_optimum_gives_the_bias(dim):
    biases = [bias for bias in range(-1400, 1401, 100) if bias]
    assert [problem(number, dim).f_opt for number in NUMBERS] == biases
    np.testing.assert_allclose(np.ravel(list(values([problem(1, dim).x_opt]).values())), biases, 0, 1e-10)


@pytest.mark.parametrize("dim", DIMS)
def test_every_dimension_has_pygmos_rotations(dim):
    x = np.random.default_rng(dim).uniform(-100, 100, dim)
    expected = pygmo.problem(pygmo.cec2013(18, dim)).fitness(x)[0]
    assert once(problem(18, dim).fun, x) == pytest.approx(expected, rel=1e-9)


def test_ackley_has_no_false_plateau_where_its_cosines_lose_all_precision():
    ackley, oracle = problem(8, 30), pygmo.problem(pygmo.cec2013(8, 30))
    corners = np.random.default_rng(0).choice([-100.0, 100.0], (2000, 30))
    ours, theirs = jax.vmap(ackley.fun)(corners), [oracle.fitness(x)[0] for x in corners]
    quantiles = [0.01, 0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(ours, quantiles), np.quantile(theirs, quantiles), 0, 0.05)


@pytest.mark.xdist_group("cec2013")
def test_compositions_weigh_parts_equally_far_outside_the_box():
    x = np.array([5000.0, -4000.0])
    assert values([x])[22] == pytest.approx(pygmo.problem(pygmo.cec2013(22, 2)).fitness(x), rel=1e-9)
