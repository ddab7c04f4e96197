import dataclasses
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsos
from jaxsos import Status
from jaxsos._parallel import dispatch
from jaxsos._xla.branches import largest_of_all_runs, when

BOX = [(-5, 5)] * 3
SOS = {"key": 0, "method": "sos", "max_evals": 4000}


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow
def test_every_form_of_bounds_and_key_gives_the_same_run():
    expected = jaxsos.minimize(bowl, BOX, **SOS).x
    forms = [np.array(BOX), tuple(BOX), scipy.optimize.Bounds([-5] * 3, 5), jaxsos.Bounds(-5, jnp.full(3, 5))]
    keys = [jax.random.key(0), jax.random.PRNGKey(0), np.int64(0), jnp.array(0)]
    for bounds, key in zip(forms, keys, strict=True):
        np.testing.assert_array_equal(jaxsos.minimize(bowl, bounds, **SOS | {"key": key}).x, expected)
    np.testing.assert_array_equal(jaxsos.minimize(jaxsos.Problem(bowl, BOX), **SOS).x, expected)


@pytest.mark.slow
def test_a_problem_is_an_argument_under_jit_and_vmap():
    def problem(top):
        return jaxsos.Problem(bowl, jaxsos.Bounds(-np.ones(3), np.full(3, top)), name="bowl")

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), problem(0.0), problem(0.5))
    assert (stacked.fun, stacked.name) == (bowl, "bowl")
    result = jax.jit(jax.vmap(lambda one: jaxsos.minimize(one, **SOS).fun))(stacked)
    np.testing.assert_allclose(result, [3, 0.75])


@pytest.mark.slow
def test_strict_rank_promotion_binds_the_objective_and_not_the_search():
    with jax.numpy_rank_promotion("raise"):
        result = jaxsos.minimize(bowl, BOX, integrality=[True, False, False], runs=2, **SOS)
        np.testing.assert_allclose(result.best().x, 1, atol=0.01)
        with pytest.raises(ValueError, match="rank_promotion"):
            jaxsos.minimize(lambda x: jnp.sum(x + jnp.ones((2, 3))), BOX, **SOS)


def test_a_key_of_another_generator_gives_the_same_runs_under_vmap():
    options = SOS | {"key": jax.random.key(0, impl="rbg"), "runs": 3, "max_evals": 50}
    batched = jaxsos.init(bowl, BOX, **options).result()
    np.testing.assert_allclose(batched.x, jaxsos.minimize(bowl, BOX, **options).x)


def test_under_vmap_a_branch_runs_only_if_some_run_needs_it():
    calls = []

    def doubled(needed, x):
        return when(needed, lambda: jax.debug.callback(lambda: calls.append(1)) or 2 * x, x)

    levels = jax.vmap(jax.vmap(largest_of_all_runs))(jnp.array([[1, 4], [2, 3]]))
    np.testing.assert_array_equal(levels, 4)
    x = jnp.array([1.0, 3.0])
    np.testing.assert_array_equal(jax.vmap(doubled)(jnp.array([False, False]), x), x)
    jax.effects_barrier()
    assert not calls
    np.testing.assert_array_equal(jax.vmap(doubled)(jnp.array([False, True]), x), [1, 6])


@pytest.mark.slow
def test_the_default_method_solves_a_bowl_far_from_the_origin():
    result = jaxsos.minimize(lambda x: bowl(x, 1003.0), [(1000, 1010)] * 3, key=0)
    np.testing.assert_allclose(result.x, 1003, atol=1e-6)
    assert result.nfev == 30_000
    assert repr(result).startswith("Result(fun=")


@pytest.mark.slow
def test_jit_init_step_and_minimize_agree():
    options = SOS | {"runs": 3, "max_evals": 777}
    expected = jaxsos.minimize(bowl, BOX, **options)
    state = jaxsos.init(bowl, BOX, **options)
    assert np.all(state.result().status == Status.RUNNING)
    state, _ = jax.lax.scan(lambda state, _: (jaxsos.step(state), None), state, length=9)
    assert state.done
    np.testing.assert_allclose(state.values, np.sum((state.population - 1) ** 2, axis=-1))
    for result in (state.result(), jax.jit(lambda: jaxsos.minimize(bowl, BOX, **options))()):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), result, expected)


@pytest.mark.slow
def test_a_state_made_under_vmap_steps_outside_it():
    centres = jnp.array([1.0, 2.0])
    state = jax.vmap(lambda centre: jaxsos.init(bowl, BOX, args=(centre,), runs=3, **SOS))(centres)
    while not state.done:
        state = jaxsos.step(state)
    np.testing.assert_allclose(state.result().best().x, np.repeat(centres[:, None], 3, 1), atol=0.01)


@pytest.mark.slow
def test_target_stops_at_the_first_evaluation_that_reaches_it():
    seen = []
    options = SOS | {"target": 0.01}
    jaxsos.minimize(jaxsos.host(lambda x: seen.append(np.sum((x - 1) ** 2)) or seen[-1]), BOX, **options)
    stopped = jaxsos.minimize(bowl, BOX, **options)
    assert stopped.nfev_to_target == 1 + np.argmax(np.array(seen) <= 0.01)
    assert stopped.nfev_to_target <= stopped.nfev == len(seen) < stopped.nfev_to_target + 100
    assert (stopped.status, stopped.success) == (Status.TARGET_REACHED, True)
    onward = jaxsos.minimize(bowl, BOX, **options, stop_at_target=False)
    assert (onward.nfev, onward.nfev_to_target) == (4000, stopped.nfev_to_target)
    missed = jaxsos.minimize(bowl, BOX, **SOS, target=-1.0)
    assert (missed.status, missed.success, missed.nfev_to_target) == (Status.BUDGET_SPENT, False, -1)
    for evals, value in zip(np.asarray(stopped.history_evals), np.asarray(stopped.history), strict=True):
        assert min(seen[:evals]) * (1 - 1e-9) <= value <= min(seen[: max(evals - 200, 50)]) * (1 + 1e-9)


@pytest.mark.slow
def test_maximize_keeps_the_users_sign():
    result = jaxsos.minimize(lambda x: 7 - bowl(x), BOX, **SOS, maximize=True, runs=4, target=6.99)
    assert np.all((result.fun >= 6.99) & (result.fun <= 7) & (result.nfev < 4000))
    assert np.all(np.diff(result.history) >= 0)
    assert result.best().fun == result.fun.max()


@pytest.mark.slow
def test_x0_joins_the_first_population():
    for x0 in ([1, 1, 1], [[0, 0, 0], [1, 1, 1]]):
        assert jaxsos.minimize(bowl, BOX, **SOS | {"max_evals": 50}, x0=x0).fun == 0


@pytest.mark.slow
def test_pytree_variables_keep_their_structure():
    def loss(v):
        return bowl(v["w"], jnp.eye(2)) + bowl(v["b"][0], 0.5) + bowl(v["n"], 2.6)

    lower = {"w": -np.ones((2, 2)), "b": (0.0, np.zeros(1)), "n": 0.5}
    box = jaxsos.Bounds(lower, {"w": 2, "b": (1.0, 1.0), "n": 9.5})
    x0 = {"w": np.zeros((2, 2)), "b": (0.0, [0.0]), "n": 1}
    whole = {"w": False, "b": (False, False), "n": True}
    result = jaxsos.minimize(loss, box, **SOS | {"max_evals": 20_000}, x0=x0, integrality=whole, runs=2)
    assert jax.tree.map(np.shape, result.x) == {"w": (2, 2, 2), "b": ((2,), (2, 1)), "n": (2,)}
    np.testing.assert_allclose(result.best().x["w"], np.eye(2), atol=1e-3)
    assert np.all(result.x["n"] == 3)


def test_each_whole_number_in_the_bounds_is_equally_likely():
    search = jaxsos.AskTell([(-1.5, 1.2)], key=0, integrality=[True], method=jaxsos.sos(pop_size=6000))
    values, counts = np.unique(search.ask(), return_counts=True)
    assert values.tolist() == [-1, 0, 1]
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.slow
def test_float32_bounds_give_a_float32_search_and_rounding_never_widens_the_box():
    assert jaxsos.minimize(bowl, np.float32(BOX), **SOS).x.dtype == np.float32
    with jax.enable_x64(False):
        result = jaxsos.minimize(bowl, [(-0.1, 0.1)] * 3, **SOS, runs=2)
    assert result.x.dtype == np.float32
    assert 0.1 - 1e-7 < float(np.max(np.asarray(result.x))) <= 0.1


@pytest.mark.slow
def test_a_noisy_objective_gets_a_fresh_key_each_time():
    state = jaxsos.init(jaxsos.noisy(lambda x, key: jax.random.uniform(key)), BOX, runs=2, **SOS)
    first, later = np.asarray(state.values), np.asarray(jaxsos.step(state).values)
    assert len(np.unique(first)) == first.size
    assert not np.isin(later[later != first], first).any()


@pytest.mark.slow
def test_args_may_hold_things_that_are_not_numbers():
    def loss(x, settings):
        return settings["shape"](x - settings["centre"]).sum() if settings["name"] == "a" else 0.0

    result = jaxsos.minimize(loss, BOX, args={"shape": jnp.abs, "centre": 2, "name": "a"}, **SOS)
    np.testing.assert_allclose(result.x, 2, atol=0.02)


@pytest.mark.parametrize(
    ("fun", "feasible", "maximize", "expected"),
    [
        ([0.5, np.inf, 0.25, np.inf], True, False, "best=0.25, median=inf, worst=inf"),
        ([np.nan, 1, 2], True, False, "best=1, median=2, worst=nan"),
        ([1, 2, 4, -np.inf], True, True, "best=4, median=1.5, worst=-inf"),
        ([-9, 1, 2], [False, True, True], False, "best=1, median=2, worst=infeasible"),
    ],
)
def test_a_summary_of_runs_counts_the_failed_ones(fun, feasible, maximize, expected):
    result = jaxsos.minimize(bowl, BOX, **SOS, runs=len(fun))
    fields = {
        "fun": np.array(fun, float),
        "feasible": np.broadcast_to(feasible, len(fun)),
        "maximize": maximize,
    }
    assert expected in repr(dataclasses.replace(result, **fields))


@pytest.mark.slow
def test_a_range_of_runs_is_that_part_of_all_runs():
    whole, part = (jaxsos.init(bowl, BOX, **SOS, runs=runs) for runs in (3, range(1, 3)))
    np.testing.assert_array_equal(part.values, whole.values[1:])


@pytest.mark.slow
def test_an_objective_may_ignore_its_inputs():
    assert jaxsos.minimize(lambda x, unused, empty: 2.0, BOX, args=(np.ones(3), ()), **SOS).fun == 2


def test_progress_counts_up_to_the_total_and_changes_nothing(capsys):
    calls = []
    options = SOS | {"runs": 5, "max_evals": 20_000}
    result = jaxsos.minimize(bowl, BOX, **options, progress=lambda *pair: calls.append(pair))
    assert calls == sorted(set(calls))
    assert calls[-1] == (100_000, 100_000)
    np.testing.assert_array_equal(jaxsos.minimize(bowl, BOX, **options, progress=True).x, result.x)
    assert "evals" in capsys.readouterr().err


def test_runs_spread_over_the_cores_and_an_interruption_stops_them(monkeypatch):
    monkeypatch.setattr(dispatch, "_cores", lambda: 3)
    threads = set()

    def interrupt(done, total):
        threads.add(threading.get_ident())
        if len(threads) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsos.minimize(bowl, BOX, **SOS | {"max_evals": 10**8}, runs=3, progress=interrupt)


@pytest.mark.slow
def test_import_is_light_and_changes_nothing(tmp_path):
    (tmp_path / "functions.py").write_text("raise SystemExit('the user’s own module was imported')")
    (tmp_path / "experiments.py").write_text("raise SystemExit('the user’s own module was imported')")
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxsos
assert not {"matplotlib", "optax", "tqdm", "scipy.stats", "jaxsos.experiments"} & set(sys.modules)
jaxsos.functions.get, jaxsos.experiments.Study
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
