"""A start with no box, open sides, bounds that spread, and logarithms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from costly_checks import on_every_method
from quick_compile import once

import jaxsos
from jaxsos import Bounds
from jaxsos._core.registry import get_method
from jaxsos._engine import loop
from jaxsos._engine.job import make_job
from jaxsos._engine.result import result_of

INF = np.inf
DE = {"key": 0, "method": "de", "max_evals": 6000}
# Free, positive, logarithmic, logarithmic with no bound, and boxed.
MIXED = Bounds([None, 0, 1e-9, 0, -1], [None, None, 1e3, None, 1], log=[False, False, True, True, False])
START = np.array([100.0, 0.5, 1e-3, 1e6, 0.0])
SCALE = [2.0, 1.0, 1e-3, None, None]
BEST = np.array([103.0, -1.0, 3e-4, 3e6, 0.5])


def mixed(x, xp=jnp):
    gap = xp.concatenate([x[..., :2] - BEST[:2], xp.log(x[..., 2:4] / BEST[2:4]), x[..., 4:] - BEST[4:]], -1)
    return xp.sum(gap**2, -1) - 1


def task_of(bounds=None, **options):
    return make_job(lambda x: 0.0, bounds, **{"key": 0, "method": "de"} | options).task


@pytest.mark.slow
@on_every_method
def test_every_method_takes_a_start_open_sides_and_logarithms(name):
    options = {"x0": START, "scale": SCALE, "key": 0, "max_evals": 1500}
    task, method, key, *_ = make_job(mixed, MIXED, method=get_method(name, pop_size=12), **options)

    def search():
        run = loop.advance(task, method, loop.start(task, method, key, 0), task.max_evals)
        return result_of(task, method, run)

    result = jax.device_get(once(search))
    assert result.history[0] <= mixed(START, np) * (1 + 1e-12)
    assert result.fun < result.history[0] / 3
    np.testing.assert_allclose(result.fun, mixed(result.x, np), atol=1e-12)
    assert np.all((result.x >= task.lower) & (result.x <= task.upper))


def test_the_first_points_lie_within_two_steps_of_the_start():
    first = jaxsos.AskTell(MIXED, x0=START, scale=SCALE, key=0, method=jaxsos.de(pop_size=3000)).ask()
    np.testing.assert_allclose(first[0], START, rtol=1e-14)
    np.testing.assert_allclose(first.min(0), [96, 0, 1e-3 / 4, 1e6 / np.e**2, -1], rtol=0.01, atol=0.003)
    np.testing.assert_allclose(first.max(0), [104, 2.5, 4e-3, 1e6 * np.e**2, 1], rtol=0.01)


@pytest.mark.slow
def test_a_search_travels_far_beyond_its_scale():
    result = jaxsos.minimize(
        lambda x: jnp.sum((x - 1000) ** 2),
        x0=[0, 0, 0],
        scale=1,
        **DE | {"method": "cmaes"},
    )
    np.testing.assert_allclose(result.x, 1000, atol=1e-4)


@pytest.mark.slow
def test_a_traced_start_scale_and_open_bounds_give_the_plain_result():
    def solve(bounds, x0, scale):
        return jaxsos.minimize(mixed, bounds, x0=x0, scale=scale, **DE).x

    lower, upper = np.array([-INF, 0, 1e-9, 0, -1]), np.array([INF, INF, 1e3, INF, 1])
    one = Bounds(lower, upper, log=MIXED.log), START, np.array([2, 1, 1e-3, 1e6, 1])
    plain = solve(*one)
    np.testing.assert_allclose(plain, np.maximum(BEST, 0), rtol=1e-3, atol=1e-4)
    both = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda a: np.stack([a, a]), one))
    np.testing.assert_allclose(both, [plain, plain], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_models_parameters_keep_their_structure_and_precision():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0), dtype=jnp.float32)
    weights, rest = eqx.partition(model, eqx.is_array)

    def loss(weights):
        return (eqx.combine(weights, rest)(jnp.ones(2, "float32"))[0] - 2) ** 2

    result = jaxsos.minimize(loss, x0=weights, **DE)
    assert jax.tree.structure(result.x) == jax.tree.structure(weights)
    assert result.fun.dtype == np.float32
    assert loss(result.x) < 1e-6
    around = Bounds(jax.tree.map(lambda w: w - 1, weights), None)
    task = task_of(around, x0=weights, scale=jax.tree.map(lambda w: 0.5, weights))
    np.testing.assert_array_equal(task.scale, np.full(13, 0.5))
    np.testing.assert_array_equal(task.lower, task.x0[0] - 1)


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (Bounds(-3, 3), {"a": np.zeros(2), "b": None, "c": 1}, [-3] * 3, [3] * 3),
        (Bounds(-3, 3), np.zeros((2, 1)), [-3, -3], [3, 3]),
        (scipy.optimize.Bounds(0, INF), [1, 2], [0, 0], [INF, INF]),
        ([(None, 1), (0, None), (None, None)], [0, 0, 0], [-INF, 0, -INF], [1, INF, INF]),
        (Bounds({"a": 0, "b": None}, None), {"a": [1, 1], "b": (np.ones(1),)}, [0, 0, -INF], [INF] * 3),
        (Bounds((0, None), 1), (np.ones(1), np.ones((1, 2))), [0, -INF, -INF], [1] * 3),
        (Bounds(0, {"a": [1, 2], "b": 3}), None, [0] * 3, [1, 2, 3]),
        (Bounds({"a": 0, "b": 0}, {"a": 1, "b": 2}), {"a": [0, 1], "b": [0, 1]}, [0, 0], [1, 2]),
    ],
)
def test_bounds_spread_and_may_be_open(bounds, x0, lower, upper):
    task = task_of(bounds, x0=x0)
    assert (task.lower.tolist(), task.upper.tolist()) == (lower, upper)
    assert np.isfinite(np.sum(np.square(task.search_box())))
    assert jaxsos.Problem(jnp.sum, bounds, x0=x0).dim == len(lower)


def test_the_default_scale_follows_the_start():
    np.testing.assert_allclose(task_of(x0=[4e-6, -4e6, 0]).scale, [1e-6, 1e6, 1])
    weights = {"b": np.zeros(1), "w": np.array([[1e-9, 8.0]])}
    np.testing.assert_allclose(task_of(x0=weights).scale, [1.5, 1, 2])
    np.testing.assert_array_equal(task_of(x0=[1, 1], integrality=[True, False]).scale, [1, 0.25])
    np.testing.assert_array_equal(task_of(x0=(np.ones(2), np.ones(2)), scale=(1, 2)).scale, [1, 1, 2, 2])
    assert make_job(jaxsos.Problem(jnp.sum, x0=[1.0], scale=3), key=0).task.scale == 3


def test_only_a_self_tuning_method_sees_through_a_stand_in_box():
    class tuned(jaxsos.de):
        self_tuning = True

    bounds, x0 = [(-1e10, 1e10), (-1e10, 1e10), (-5, 5), (0, 1e6)], [2, 0, 1e-9, 5e5]
    np.testing.assert_array_equal(task_of(bounds, x0=x0, method=tuned()).scale, [0.5, 1, INF, INF])
    assert task_of(bounds, x0=x0).scale is None
    assert task_of(bounds[2:], x0=x0[2:], method=tuned()).scale is None


@pytest.mark.slow
def test_logarithms_are_sampled_evenly_and_reach_the_bounds_exactly():
    bounds, whole = Bounds([1e-7, 1], [0.3, 1000], log=True), [False, True]
    first = jaxsos.AskTell(bounds, integrality=whole, key=0, method=jaxsos.de(pop_size=3000)).ask()
    assert scipy.stats.kstest(first[:, 0], scipy.stats.loguniform(1e-7, 0.3).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(first[:, 1], np.round(first[:, 1]))
    assert np.mean(first[:, 1] == 1) == pytest.approx(np.log(3) / np.log(2001), abs=0.02)
    task = task_of(bounds, integrality=whole)
    corners = jnp.stack(task.search_box())
    assert task.decode(corners).tolist() == [[1e-7, 1], [0.3, 1000]]
    np.testing.assert_allclose(jax.grad(lambda x: task.decode(x).sum())(corners)[:, 0], [1e-7, 0.3])
