import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxsos
from jaxsos._core.sqp import LARGEST_DENSE

# A watched objective is compiled once for each point of a batch, so the batches are small.
SEARCH = {"key": 0, "method": jaxsos.sos(pop_size=2, phases="c")}
LBFGS = optax.lbfgs()

pytestmark = pytest.mark.xdist_group("polish")


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (1 - x[2]) ** 2


seen = []


def watched(x):
    jax.debug.callback(lambda x: seen.append(np.array(x)), x)
    return rosenbrock(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "polish",
    [LBFGS, optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(12)), optax.adam(0.01)],
    ids=["lbfgs", "backtracking", "adam"],
)
def test_every_evaluation_is_counted_and_inside_the_box(polish):
    box = [(-2, 0.5), (-2, 2), (0.1, 0.1)]
    for spare in (1, 7, 25, 60):
        seen.clear()
        result = jaxsos.minimize(
            watched, box, **SEARCH, max_evals=50 + spare, polish=polish, polish_evals=spare
        )
        jax.effects_barrier()
        assert 50 < len(seen) == result.nfev <= 50 + spare
        assert np.all((np.array(seen) >= np.array(box)[:, 0]) & (np.array(seen) <= np.array(box)[:, 1]))
    assert result.fun < min(map(rosenbrock, seen[:50]))


@pytest.mark.slow
def test_lbfgs_converges_inside_and_at_a_bound():
    options = SEARCH | {"max_evals": 420, "polish": LBFGS, "polish_evals": 400, "runs": 3}
    np.testing.assert_allclose(jaxsos.minimize(watched, [(0, 2)] * 3, **options).x, 1, atol=1e-7)
    result = jaxsos.minimize(watched, [(0, 0.5), (0, 2), (0, 2)], **options)
    np.testing.assert_allclose(result.x, [[0.5, 0.25, 1]] * 3, atol=1e-7)
    np.testing.assert_array_equal(np.asarray(result.history)[:, -1], result.fun)


@pytest.mark.slow
def test_it_keeps_feasibility_and_integers_and_never_makes_things_worse():
    def height(x, steepness):
        return -steepness * jnp.sum((x - 1.2) ** 2)

    # The schedule starts at 0, and the weight decay needs the parameters.
    polish = optax.chain(
        optax.add_decayed_weights(1e-9), optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(0, 1, 1))
    )
    options = {"ineq": lambda x, _: x[0] - 0.5, "integrality": [0, 0, 1], "runs": 8, "maximize": True}
    options |= {"key": 0, "method": jaxsos.sos(pop_size=10, phases="c"), "polish": polish}

    def climb(steepness, evals):
        budget = {"max_evals": 60 + evals, "polish_evals": evals}
        with jax.numpy_rank_promotion("raise"):
            result = jaxsos.minimize(height, [(-3, 3)] * 3, args=(steepness,), **options, **budget)
        return jax.device_get(result)

    for steepness in (0.05, 50.0):
        rough, fine = climb(steepness, 0), climb(steepness, 100)
        assert np.all(rough.nfev == 60)
        assert np.all(fine.feasible & (fine.x[:, 0] <= 0.5) & (fine.x[:, 2] == rough.x[:, 2]))
        assert np.all(fine.fun >= rough.fun if steepness > 1 else fine.fun > rough.fun)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-8), ("float32", 1e-3)])
def test_it_slides_along_constraints_and_restores_feasibility_in_any_units(dtype, atol):
    """Problem 71 of Hock and Schittkowski. The last variable is searched by its logarithm."""

    def terms(x):
        return x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), (x**2).sum() - 40

    limits = [{"type": kind, "fun": lambda x, k=k: -terms(x)[k]} for k, kind in ((1, "ineq"), (2, "eq"))]
    best = scipy.optimize.minimize(
        lambda x: terms(x)[0], [1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=limits, tol=1e-12
    )
    fun, ineq, eq = (lambda x, unit, size, k=k: size[k] * terms(x / unit)[k] for k in range(3))
    rng, polish = np.random.default_rng(0), optax.sgd(1e30)
    with jax.enable_x64(dtype == "float64"):
        for _ in range(10):
            unit, size = ((10 ** rng.uniform(-6, 6, n)).astype(dtype) for n in (4, 3))
            start = (unit * np.clip(best.x + rng.normal(0, 0.3, 4), 1.01, 4.99)).astype(dtype)
            result = jaxsos.minimize(
                fun,
                jaxsos.Bounds(unit, 5 * unit, log=np.arange(4) == 3),
                args=(unit, size),
                ineq=ineq,
                eq=eq,
                eq_tol=size[2] * atol / 10,
                x0=[start, start],
                **SEARCH,
                max_evals=102,
                polish=polish,
                polish_evals=100,
            )
            assert result.feasible and result.nfev < 102
            np.testing.assert_allclose(result.fun / size[0], best.fun, atol=atol, rtol=0)


@pytest.mark.slow
def test_it_slides_in_more_variables_than_a_dense_curvature_holds():
    """The nearest point of a simplex in a weighted norm, where most variables end on a bound."""
    dim, rng = LARGEST_DENSE + 72, np.random.default_rng(0)
    centre, weights, start = rng.normal(0, 0.05, dim), rng.uniform(1, 10, dim), np.full(dim, 1.1 / dim)
    level = scipy.optimize.brentq(lambda t: np.maximum(centre - t / weights, 0).sum() - 1, -9, 9, xtol=1e-15)
    settings = SEARCH | {
        "x0": [start, start],
        "max_evals": 302,
        "polish": optax.sgd(1.0),
        "polish_evals": 300,
    }
    result = jaxsos.minimize(
        lambda x: weights @ (x - centre) ** 2,
        [(0, 1)] * dim,
        eq=lambda x: x.sum() - 1,
        eq_tol=1e-10,
        **settings,
    )
    assert result.feasible
    np.testing.assert_allclose(result.x, np.maximum(centre - level / weights, 0), atol=1e-6)


def test_an_optimizer_that_needs_more_is_named():
    def search():
        return jaxsos.minimize(rosenbrock, [(0, 2)] * 3, **SEARCH, polish=optax.contrib.sophia(0.1))

    with pytest.raises(TypeError, match=r"polish failed .*obj_fn.*optax.lbfgs"):
        jax.eval_shape(search)
