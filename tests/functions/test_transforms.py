import dataclasses

import jax
import numpy as np
import pytest
from quick_compile import once

import jaxsos
from jaxsos import Bounds, Problem, functions
from jaxsos.functions import rotate, shift

TRANSFORMS = pytest.mark.parametrize("transform", [shift, rotate])


def sample(problem, count=500):
    return np.random.default_rng(0).uniform(problem.bounds.lower, problem.bounds.upper, (count, problem.dim))


def slope(x):
    """Falls for ever outside the unit box."""
    return x.sum(axis=-1)


SLOPE = Problem(slope, [(0, 1)] * 3, f_opt=0.0, x_opt=[0, 0, 0])


def test_a_shifted_classic_is_a_plain_translation_that_a_seed_names():
    problem = functions.get("shifted_sphere", 3)
    points = sample(problem)
    np.testing.assert_allclose(
        once(jax.vmap(problem.fun), points), ((points - problem.x_opt) ** 2).sum(axis=1)
    )
    np.testing.assert_array_equal(shift(functions.get("sphere", 3), 0).x_opt, problem.x_opt)
    assert np.all(shift(functions.get("sphere", 3), 1).x_opt != problem.x_opt)


def test_a_rotation_keeps_the_curvatures_and_mixes_the_variables():
    problem = rotate(functions.get("shifted_sum_squares", 4), seed=3)
    hessian = np.array(once(jax.hessian(problem.fun), problem.x_opt))
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), [2, 4, 6, 8])
    assert np.abs(hessian).min() > 1e-3


@TRANSFORMS
def test_instances_share_one_compilation(transform):
    traces = []

    @jax.jit
    def value(problem, x):
        traces.append(None)
        return problem.fun(x)

    values = {float(value(transform(functions.get("elliptic", 3), seed), np.ones(3))) for seed in range(3)}
    assert (len(values), len(traces)) == (3, 1)


@TRANSFORMS
def test_the_optimum_stays_the_optimum_of_a_function_that_falls_outside_its_box(transform):
    problem = transform(SLOPE)
    assert problem.fun(problem.x_opt) == 0
    assert once(jax.vmap(problem.fun), sample(problem)).min() > 0


@TRANSFORMS
@pytest.mark.parametrize("name", ["sphere", "shifted_sphere"])
def test_so_does_the_corner_of_a_box_that_leaves_out_a_built_in_optimum(transform, name):
    whole = functions.get(name, 3)
    corner = whole.x_opt + 1
    problem = transform(Problem(whole.fun, Bounds(corner, corner + 1), f_opt=3.0, x_opt=corner))
    np.testing.assert_allclose(problem.fun(problem.x_opt), 3)
    assert once(jax.vmap(problem.fun), sample(problem)).min() > 3


@TRANSFORMS
@pytest.mark.parametrize("name", ["cec2006/g04", "cec2006/g05"])
def test_constraints_move_with_the_optimum(transform, name):
    original = functions.get(name)
    problem = transform(original)

    def at_optimum(problem):
        return [part(problem.x_opt) for part in (problem.fun, problem.ineq, problem.eq) if part]

    np.testing.assert_allclose(*(np.hstack(once(at_optimum, p)) for p in (problem, original)), 1e-12, 1e-9)
    assert problem.tolerance == original.tolerance


@TRANSFORMS
@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_optimum_stays_in_the_box(transform, seed):
    problem = transform(dataclasses.replace(SLOPE, x_opt=None), seed)
    corner = transform(Problem(slope, SLOPE.bounds, ineq=lambda x: x), seed).ineq
    centre = (problem.bounds.lower + problem.bounds.upper) / 2
    optimum = centre - np.linalg.solve(once(jax.jacobian(corner), centre), corner(centre))
    assert np.all((problem.bounds.lower - 1e-12 <= optimum) & (optimum <= problem.bounds.upper + 1e-12))
    assert problem.fun(optimum) == pytest.approx(0, abs=1e-12)


def test_integers_shift_by_whole_numbers_and_refuse_to_rotate():
    vessel = functions.get("pressure_vessel")
    problem = shift(vessel)
    assert np.all(problem.x_opt[:2] % 1 == 0)
    assert once(problem.fun, problem.x_opt) == pytest.approx(vessel.f_opt)
    with pytest.raises(ValueError, match="integer"):
        rotate(vessel)


@TRANSFORMS
def test_pytrees_arguments_and_fixed_variables_pass_through(transform):
    box = Bounds({"a": -np.ones(2), "fixed": 3.0}, {"a": np.ones(2), "fixed": 3.0})
    optimum = {"a": np.zeros(2), "fixed": 3.0}
    problem = transform(Problem(lambda x, gain: gain * x["fixed"] + (x["a"] ** 2).sum(), box, x_opt=optimum))
    assert problem.x_opt["fixed"] == 3
    assert once(problem.fun, problem.x_opt, 2.0) == 6


@TRANSFORMS
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_host_function_moves_like_a_traced_one(transform, vectorized):
    def on_host(x):
        assert isinstance(x, np.ndarray)
        return slope(x)

    problem = transform(dataclasses.replace(SLOPE, fun=jaxsos.host(on_host, vectorized=vectorized)))
    points = sample(problem)
    values = problem.fun(points) if vectorized else [problem.fun(x) for x in points]
    assert isinstance(problem.fun, jaxsos.host)
    np.testing.assert_allclose(values, once(jax.vmap(transform(SLOPE).fun), points))


def test_minimize_solves_a_rotated_shifted_problem():
    problem = rotate(shift(functions.get("sum_squares", 3), seed=1), seed=2)
    result = jaxsos.minimize(problem, key=0, method=jaxsos.sos(phases="c"), max_evals=20_000)
    np.testing.assert_allclose(result.x, problem.x_opt, atol=1e-4)


def test_a_rotation_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="rotation of 1,000,000 variables"):
        rotate(functions.get("sphere", 10**6))


@TRANSFORMS
def test_bad_input_names_the_fix(transform):
    with pytest.raises(TypeError, match=r"functions\.get"):
        transform("sphere")
    with pytest.raises(ValueError, match="seed"):
        transform(SLOPE, -1)
    with pytest.raises(ValueError, match="x_opt has 1"):
        transform(dataclasses.replace(SLOPE, x_opt=[0]))


@TRANSFORMS
@pytest.mark.parametrize("x0", [[0.01, 0.02, 0.03], [[0.01, 0.02, 0.03], [0.04, 0, 0]]])
@pytest.mark.parametrize("x_opt", [None, np.zeros(3)])
def test_a_start_keeps_its_value(transform, x0, x_opt):
    original = Problem(lambda x: x @ np.array([1.0, 2, 4]), [(-1, 1)] * 3, x_opt=x_opt, x0=x0)
    problem = transform(original)
    assert np.shape(problem.x0) == np.shape(x0)
    values = once(jax.vmap(problem.fun), np.atleast_2d(problem.x0))
    np.testing.assert_allclose(values, original.fun(np.atleast_2d(x0)))


@TRANSFORMS
def test_a_logarithmic_or_open_box_is_refused(transform):
    with pytest.raises(ValueError, match="with log cannot be moved"):
        transform(functions.get("sphere", 2, bounds=Bounds(1e-3, 1, log=True)))
    with pytest.raises(ValueError, match="not finite"):
        transform(Problem(slope, x0=[0.0, 0.0]))
