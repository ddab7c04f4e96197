"""What the default method promises, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._algorithms.adaptive_sos import differential
from jaxsos._algorithms.adaptive_sos.calendar import calendar
from jaxsos.extend import Context, Population, Scores

DIM = 5
BOX = [(-5.0, 5.0)] * DIM
CENTRE = np.array([1.0, -2.0, 3.0, 4.0, -0.5])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
ELLIPSOID, BEYOND_BOUNDS, SEPARABLE, ROTATED, NEEDLE = range(5)


def rastrigin(z):
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2)


def landscape(x, kind):
    z = x - CENTRE
    ellipsoid = jnp.sum((z @ ROTATION * np.logspace(0, 3, DIM)) ** 2)
    needle = jnp.minimum(1 + jnp.sum(x**2), 1e3 * jnp.sum(z**2))
    beyond = jnp.sum((x - 2 * CENTRE) ** 2)
    return jnp.stack([ellipsoid, beyond, rastrigin(z), rastrigin(z @ ROTATION), needle])[kind]


def solve(kind, max_evals, x0=(0.0,) * DIM):
    return jaxsos.minimize(landscape, BOX, args=(kind,), x0=np.array(x0), key=0, runs=20, max_evals=max_evals)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_few_thousand_evaluations_give_full_precision():
    assert np.abs(solve(ELLIPSOID, 4000).x - CENTRE).max() < 1e-9
    assert np.abs(solve(BEYOND_BOUNDS, 3000).x - np.clip(2 * CENTRE, -5, 5)).max() < 3e-7


@pytest.mark.slow
@pytest.mark.optimised
def test_it_solves_rastrigin_separable_or_not():
    assert np.mean(solve(SEPARABLE, 20_000).fun < 1e-8) >= 0.9
    assert np.mean(solve(ROTATED, 100_000).fun < 1e-8) >= 0.8


@pytest.mark.optimised
def test_it_refines_a_start_in_a_basin_that_it_would_never_find():
    assert np.all(solve(NEEDLE, 4000).fun >= 1)
    assert np.mean(solve(NEEDLE, 4000, x0=CENTRE + 0.01).fun < 1e-12) >= 0.9


@pytest.mark.slow
def test_precision_where_an_inequality_and_an_equality_meet():
    limits = {"ineq": lambda x: jnp.sum(x**2) - 1, "eq": lambda x: x[0] - x[1], "eq_tol": 1e-9}
    result = jaxsos.minimize(
        lambda x: -x[0] - 3 * x[1] - x[2], BOX[:3], key=0, runs=20, max_evals=8000, **limits
    )
    assert np.all(result.feasible)
    assert np.median(np.abs(result.x - np.array([2, 2, 1]) / 3).max(1)) < 1e-6


@pytest.mark.slow
def test_no_season_knows_where_the_origin_is():
    """Told the same values, a search in a moved box asks for the same points, moved.

    The values are random terraces. On a slope, the lengths of finite differences follow the rounding of x.
    """
    shift, heights, seen = np.array([70.0, -300.0]), np.random.default_rng(1).random((32, 32)), set()
    here, there = (
        jaxsos.AskTell(jaxsos.Bounds(s - 5, s + 5), key=0, max_evals=5000) for s in (0 * shift, shift)
    )
    while not here.done:
        x = here.ask()
        np.testing.assert_allclose(there.ask() - shift, x, atol=1e-8)
        values = heights[tuple(((x + 5.01) * np.pi).astype(int).T)]
        here.tell(values)
        there.tell(values)
        seen.add(here._search.runs[0].progress.phase)
    assert seen >= {0, 1, 2}


def test_a_fixed_budget_leaves_out_only_seasons_that_are_empty(monkeypatch):
    monkeypatch.setitem(calendar.__globals__, "jnp", np)  # Or each of its small steps would be compiled.

    def phase_of_each_evaluation(context):
        phases, ends = calendar(letters, context)
        return np.take(phases, np.searchsorted(ends[:-1], np.arange(budget), "right")), len(phases)

    rng, shortened = np.random.default_rng(0), 0
    for _ in range(100):
        dim, letters = rng.choice([1, 5, 6, 30, 300]), rng.choice(["mcp", "mcp", "mc", "cp", "mp"])
        budget = int(rng.choice([300 * dim, 300 * dim + 9, 3000, 3009, rng.integers(10, 400 * dim)]))
        violation, integer, has_x0 = (True if rng.random() < 0.3 else None for _ in range(3))
        best, box = Population(None, Scores(0, violation)), np.zeros(dim, np.float32)
        context = Context(*[box] * 4, best, 0, np.int32(budget), 0, 0, integer, 0, False, bool(has_x0))
        expected, seasons = phase_of_each_evaluation(context)
        phases, kept = phase_of_each_evaluation(context._replace(fixed_evals=budget))
        np.testing.assert_array_equal(phases, expected)
        shortened += kept < seasons
    assert 30 < shortened < 70


def test_under_jit_a_search_that_the_budget_never_reaches_is_not_traced(monkeypatch):
    monkeypatch.setattr(differential, "propose", None)
    jax.eval_shape(lambda: jaxsos.minimize(jnp.sum, BOX, key=0, max_evals=3000))
    with pytest.raises(TypeError, match="not callable"):
        jax.eval_shape(lambda: jaxsos.minimize(jnp.sum, BOX, key=0, max_evals=3001))


def test_sizes_suit_tiny_budgets_and_many_variables():
    assert jaxsos.adaptive_sos().for_problem(100, 10).pop_size == 10
    state = jax.eval_shape(lambda: jaxsos.init(jnp.sum, [(0, 1)] * 20_000, key=0))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < 20_000**2 / 10
    with pytest.raises(ValueError, match="unknown phases 'x'"):
        jaxsos.adaptive_sos(phases="x")


@pytest.mark.slow
def test_many_equalities_in_any_units():
    """The nearest point to CENTRE on three planes, with every power of ten from 1e-3 to 1e3 as a unit."""
    planes = np.random.default_rng(3).normal(size=(3, DIM))
    nearest = CENTRE - np.linalg.pinv(planes) @ planes @ CENTRE
    for units in ([1.0, 1.0, 1.0], [1e-3, 1.0, 1e3], [1e3, 1e3, 1e-3]):
        result = jaxsos.minimize(
            lambda x, units: jnp.sum((x - CENTRE) ** 2), BOX, eq=lambda x, units: units * (planes @ x),
            args=(np.array(units),), eq_tol=1e-8, key=0, runs=10, max_evals=8000,
        )  # fmt: skip
        assert np.all(result.feasible)
        assert np.abs(result.x - nearest).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "error"), [(1.0, 1e-6), (0.0, 0.2)])
@pytest.mark.optimised
def test_noise_needs_no_tuning(shared, error):
    """Noise that a batch can share cancels. Noise that differs from point to point is averaged."""

    def bowl(x, shared, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x.sum(), "uint32")[0])
        noise = shared * jax.random.normal(key) + (1 - shared) * jax.random.normal(own)
        return jnp.sum((x - CENTRE) ** 2) + noise

    result = jaxsos.minimize(jaxsos.noisy(bowl), BOX, args=(shared,), key=0, runs=30, max_evals=20_000)
    true = np.sum((result.x - CENTRE) ** 2, 1)
    assert np.median(true) < error
    assert np.abs(result.fun - true).max() < 0.15


@pytest.mark.slow
def test_with_no_box_it_travels_far_and_a_huge_box_does_not_hide_x0():
    far = jaxsos.minimize(
        lambda x: landscape(x - 1000, ELLIPSOID), x0=np.zeros(DIM), key=0, runs=5, max_evals=6000
    )
    assert np.abs(far.x - 1000 - CENTRE).max() < 1e-6
    t = np.linspace(0, 5, 40)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - 2.5 * np.exp(-1.3 * t) - 0.5) ** 2)

    fit = jaxsos.minimize(misfit, [(-1e10, 1e10)] * 3, x0=np.ones(3), key=0, runs=10)
    np.testing.assert_allclose(fit.x, np.tile([2.5, 1.3, 0.5], (10, 1)), atol=1e-6)


def test_a_start_may_have_more_points_than_the_usual_population():
    x0 = np.linspace(-1, 1, 16)[:, None] * np.ones(2)
    np.testing.assert_array_equal(jaxsos.AskTell([(-1, 1)] * 2, x0=x0, key=0).ask(), x0)
