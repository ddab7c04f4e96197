import jax
import jax.numpy as jnp
import numpy as np
import pygmo
import pytest
import scipy.optimize
from quick_compile import once, quickly

from jaxsos import functions


def stacked(problem):
    """The objective, equalities and inequalities as one vector, in pygmo's order."""
    return lambda x: jnp.hstack([part(x) for part in (problem.fun, problem.eq, problem.ineq) if part])


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_equals_pygmo(number):
    problem, oracle = functions.get(f"cec2006/g{number:02}"), pygmo.problem(pygmo.cec2006(number))
    np.testing.assert_array_equal([problem.bounds.lower, problem.bounds.upper], oracle.get_bounds())
    points = np.random.default_rng(number).uniform(*oracle.get_bounds(), (100, problem.dim))
    points[0] = problem.x_opt
    points[1:20] = problem.x_opt + 1e-3 * (points[1:20] - problem.x_opt)
    ours = np.array(quickly(jax.vmap(stacked(problem)), points)(points))
    np.testing.assert_allclose(ours, [oracle.fitness(x) for x in points], 1e-10, 1e-9)
    equalities = oracle.get_nec()
    assert (jax.eval_shape(problem.eq, points[0]).size if problem.eq else 0) == equalities
    assert np.all(np.abs(ours[0, 1 : 1 + equalities]) <= 1e-4 + 1e-11)
    # No feasible point of g20 is known.
    assert np.all(ours[0, 1 + equalities :] <= 1e-9) == (number != 20)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("welded_beam", 1.724852),
        ("pressure_vessel", 6059.714335),
        ("tension_spring", 0.012665233),
        ("speed_reducer", 2994.471066),
    ],
)
def test_slsqp_finds_the_published_optimum_of_a_design(name, published):
    problem = functions.get(name)
    batched = quickly(jax.vmap(stacked(problem)), problem.x_opt[None])

    def terms(x):
        return np.array(batched(x[None]))[0]

    assert np.all(terms(problem.x_opt)[1:] <= 0)
    assert problem.f_opt == pytest.approx(published, rel=3e-7)
    # In units of x_opt, with the integers held there.
    whole = problem.integrality if problem.integrality is not None else False
    low, high = (
        np.where(whole, 1, side / problem.x_opt) for side in (problem.bounds.lower, problem.bounds.upper)
    )
    start = np.clip(1.1, low, high)
    scale = np.abs(terms(start * problem.x_opt)) + 0.01

    def scaled(u):
        return terms(u * problem.x_opt) / scale

    found = scipy.optimize.minimize(
        lambda u: scaled(u)[0],
        start,
        method="SLSQP",
        bounds=np.c_[low, high],
        constraints={"type": "ineq", "fun": lambda u: -scaled(u)[1:]},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert found.fun * scale[0] == pytest.approx(published, rel=1e-6)


def test_g02_is_undefined_at_the_origin_and_not_minus_infinity():
    assert np.isnan(functions.get("cec2006/g02").fun(np.zeros(20)))


def test_g14_takes_its_limit_on_a_wall():
    problem, oracle = functions.get("cec2006/g14"), pygmo.problem(pygmo.cec2006(14))
    points = np.full((2, 10), 5.0)
    points[:, 0] = 0, 3e-308
    values, slopes = once(jax.vmap(jax.value_and_grad(problem.fun)), points)
    np.testing.assert_allclose(values, oracle.fitness([1e-20, *points[0, 1:]])[0], 1e-12)
    assert np.all(np.isfinite(slopes[0]))


@pytest.mark.parametrize("number", [21, 22])
def test_a_fractional_power_of_a_negative_variable_is_no_number(number):
    problem, oracle = functions.get(f"cec2006/g{number}"), pygmo.problem(pygmo.cec2006(number))
    x = np.array(problem.x_opt)
    x[2] = -1.0
    np.testing.assert_allclose(once(stacked(problem), x), oracle.fitness(x), 1e-10, 1e-9)
    assert np.isnan(oracle.fitness(x)[-1])
