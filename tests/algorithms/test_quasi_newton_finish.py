"""The default method's searches by finite differences, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsos
from jaxsos._algorithms.adaptive_sos import differences, quasi_newton
from jaxsos._core.method import Context
from jaxsos._core.ordering import Population, Scores

DIM = 10
BOX = [(-5.0, 5.0)] * DIM
CENTRE = np.random.default_rng(0).uniform(-4, 4, DIM)
STRETCH = np.linalg.qr(np.random.default_rng(1).normal(size=(DIM, DIM)))[0] * np.logspace(0, 3, DIM)


def solved(function, bounds=BOX, **options):
    """The result of an `AskTell`, whose compiled code serves every function, and all that it asked for."""
    search, asked = jaxsos.AskTell(bounds, **{"key": 0} | options), []
    while not search.done:
        asked.append(search.ask())
        search.tell(function(asked[-1]))
    return search.result(), asked


def ellipsoid(x, centre=CENTRE):
    return (((x - centre) @ STRETCH) ** 2).sum(-1)


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


@pytest.mark.parametrize("centre", [[0.3, -0.2, 0.5], [1.0, -1.0, 0.5]], ids=["inside", "on bounds"])
def test_differences_of_a_quadratic_are_exact_and_stay_in_the_box(centre):
    centre, scale = np.array(centre), np.array([2.0, 0.5, 0.0])
    hessian = np.array([[4.0, 1.0, 0.5], [1.0, 30.0, 2.0], [0.5, 2.0, 1.0]])
    context = Context(-np.ones(3), np.ones(3), *[None] * 11)
    stencil = differences.around(centre, 1e-2 * scale, context)
    x = np.asarray(differences.points(stencil, 0, np.zeros((7, 3))))
    assert np.abs(x).max() <= 1
    values = np.einsum("ki,ij,kj->k", x, hessian, x) / 2
    slope, curvature = differences.derivatives(stencil, values, scale, np.zeros(3))
    np.testing.assert_allclose(slope, hessian @ centre * scale, rtol=1e-9)
    np.testing.assert_allclose(curvature, np.diag(hessian) * scale**2, rtol=1e-7)
    # A known curvature takes the bias out of a forward difference.
    forward = np.where(np.arange(7) <= 3, values, np.inf)
    np.testing.assert_allclose(
        differences.derivatives(stencil, forward, scale, curvature)[0], slope, rtol=1e-9
    )


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_an_ill_conditioned_bowl_takes_a_hundred_evaluations_a_variable(unit):
    result, _ = solved(lambda x: unit * (ellipsoid(x) + 1), max_evals=100 * DIM)
    assert ellipsoid(result.x) < 1e-7


def test_it_ends_on_the_bounds_that_scipy_finds_active():
    centre = 2 * CENTRE
    expected = scipy.optimize.lsq_linear(STRETCH.T, centre @ STRETCH, (-5, 5), method="bvls").x
    assert 0 < np.sum(np.abs(expected) > 5 - 1e-12) < DIM
    result, asked = solved(lambda x: ellipsoid(x, centre), max_evals=150 * DIM)
    assert np.abs(np.concatenate(asked)).max() <= 5
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_one_search_follows_a_long_curved_valley_to_its_end():
    """That takes hundreds of steps, in which rounding must not make the inverse Hessian indefinite."""
    box, best = (np.full(3, -5.0), np.full(3, 5.0)), Population(None, Scores(jnp.array(np.inf), None))
    context = Context(*box, box, None, best, *[None] * 8)

    def valley(x):
        return 1e6 * ((x[..., 1:] - jnp.sin(2 * x[..., :-1])) ** 2).sum(-1) + (x[..., 0] - 1) ** 2

    def step(search):
        return quasi_newton.absorb(search, valley(quasi_newton.propose(search, jnp.zeros((7, 3)))), context)

    def searched(start):
        first = quasi_newton.begin(jnp.full(3, start), jnp.array(0.25), jnp.array(True), context)
        return jax.lax.while_loop(lambda search: search.running, step, first).value

    assert np.median(jax.jit(jax.vmap(searched))(np.linspace(-3, -1, 9))) < 1e-10


def test_a_rough_function_gets_its_evaluations_back():
    """The rows of a finite difference agree in most variables, and samples of CMA-ES in none."""
    rng = np.random.default_rng(0)
    for function in (
        lambda x: ((x - CENTRE) ** 2).sum(1) * (1 + 0.1 * rng.random(len(x))),
        lambda x: (np.round(x - CENTRE) ** 2).sum(1),
    ):
        result, asked = solved(function, max_evals=300 * DIM)
        assert np.mean([np.mean(x[0] == x[1]) > 0.5 for x in asked]) < 0.2
        assert result.fun < 1e-10


def test_a_budget_too_small_for_a_few_gradients_goes_to_cma_es():
    _, asked = solved(ellipsoid, max_evals=6 * DIM)
    assert not any(np.any(x[0] == x[1]) for x in asked)


@pytest.mark.slow
def test_fifteen_small_budgets_add_up(tmp_path):
    found = []
    for key in range(3):
        for budget in range(1000, 15_001, 1000):
            search = jaxsos.AskTell(BOX, key=key, max_evals=budget, target=1e-6)
            search = jaxsos.load(tmp_path / "search.npz", search) if budget > 1000 else search
            while not search.done:
                search.tell(rosenbrock(search.ask()))
            jaxsos.save(tmp_path / "search.npz", search)
        found.append(search.result().fun)
    assert np.median(found) <= 1e-6


@pytest.mark.slow
def test_many_starts_are_all_tried_and_leave_the_batches_small():
    starts = np.random.default_rng(0).uniform(-5, 5, (500, DIM))
    result, asked = solved(ellipsoid, x0=starts, max_evals=2500)
    np.testing.assert_array_equal(asked[0], starts)
    assert max(map(len, asked[1:])) == jaxsos.adaptive_sos().for_problem(DIM, 2500).pop_size
    assert result.fun < 1e-10


@pytest.mark.slow
def test_a_poor_start_in_the_only_good_basin_is_followed_up():
    def needle(x):
        return np.minimum(1 + (x**2).sum(1), 20 * ((x - CENTRE) ** 2).sum(1))

    # The first start is the best, and lies at the bottom of the wide basin.
    result, _ = solved(needle, x0=np.stack([0 * CENTRE, CENTRE + 0.1, CENTRE - 0.1]), max_evals=3000)
    assert result.fun < 1e-10


@pytest.mark.slow
def test_in_two_variables_it_hops_to_the_lowest_of_thousands_of_minima():
    def ripples(x):
        z = x - CENTRE[:2]
        return 5 * (z**2).sum(1) + 1 - np.prod(np.cos(90 * z), 1)

    assert sum(solved(ripples, BOX[:2], key=key, max_evals=3000)[0].fun < 1e-8 for key in range(8)) >= 5


@pytest.mark.slow
def test_a_mixed_problem_is_solved_in_float32():
    def mixed(x):
        return jnp.sum((x[:3] - 0.4) ** 2) + 1e3 * (x[1] - x[2]) ** 2 + (x[3] - 2.3) ** 2

    with jax.enable_x64(False):
        x0 = np.array([3, -1, 2, 2], np.float32)
        result = jaxsos.minimize(
            mixed, BOX[:4], x0=x0, integrality=[0, 0, 0, 1], key=0, runs=9, max_evals=1500
        )
    assert np.median(np.abs(result.x - np.array([0.4, 0.4, 0.4, 2])).max(1)) < 2e-3


@pytest.mark.slow
def test_many_variables_take_limited_memory():
    weights = np.logspace(0, 1, 250)
    result, _ = solved(
        lambda x: (weights * (x - 1) ** 2).sum(1), BOX * 25, x0=np.zeros(250), max_evals=10_000
    )
    assert result.fun < 1e-9


@pytest.mark.slow
def test_with_constraints_a_small_budget_finds_the_nearest_point_of_a_ball():
    search = jaxsos.AskTell(BOX, key=0, max_evals=600, constrained=True)
    while not search.done:
        x = search.ask()
        search.tell(((x - CENTRE) ** 2).sum(1), ineq=(x**2).sum(1) - 4)
    assert search.result().feasible
    np.testing.assert_allclose(search.result().x, 2 * CENTRE / np.linalg.norm(CENTRE), atol=1e-5)


@pytest.mark.slow
def test_the_last_snapshot_holds_the_best_point():
    result = jaxsos.minimize(rosenbrock, BOX[:2], key=0, max_evals=5000, snapshots=2)
    np.testing.assert_array_equal(result.snapshots[-1][0], result.x)
