"""`has_aux` with host functions: pools, the cache, several runs, exceptions and checkpoints."""

import dataclasses
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pooled_simulation import Mesh, Report, cost_and_stress

import jaxsos
from jaxsos import host, noisy

BOX = [(1, 6), (0.1, 5)]
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 310, "integrality": [True, False]}

pytestmark = pytest.mark.xdist_group("host")


def limit(x, aux):
    return aux["stress"] - 1


def assert_same_as_separate_functions(result, **options):
    stress = host(lambda x: 1 / (x[0] * x[1]) - 1)
    np.testing.assert_array_equal(result.x, jaxsos.minimize(host(np.sum), BOX, ineq=stress, **options).x)
    np.testing.assert_array_equal(result.aux["stress"], 1 / np.prod(np.asarray(result.x), -1))


@pytest.mark.parametrize("wrap", [lambda f: f, host], ids=["plain", "host"])
@pytest.mark.parametrize("cache", [False, True])
@pytest.mark.parametrize("kind", ["points", "vectorized", "executor"])
def test_one_call_serves_the_cost_the_limit_and_the_result(kind, cache, wrap):
    calls, options = [], SEARCH | {"integrality": True, "runs": 2}

    def simulate(x):
        calls.extend(map(tuple, np.atleast_2d(x)))
        return x.sum(-1), {"stress": 1 / x.prod(-1)}

    with ThreadPoolExecutor(2) as pool:
        ways = {"vectorized": kind == "vectorized", "executor": pool if kind == "executor" else None}
        fun = host(simulate, cache=cache, **ways)
        result = jaxsos.minimize(fun, BOX, ineq=wrap(limit), has_aux=True, **options)
    assert len(calls) == (len(set(calls)) if cache else 620)
    assert_same_as_separate_functions(result, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_process_pool_takes_a_lambda_for_a_constraint():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fun = host(cost_and_stress, executor=pool)
        result = jaxsos.minimize(fun, BOX, ineq=lambda x, aux: limit(x, aux), has_aux=True, **SEARCH)
    assert_same_as_separate_functions(result, **SEARCH)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_traced_objective_hands_its_aux_to_a_host_constraint(vectorized):
    def simulate(x):
        return x.sum(), {"stress": 1 / (x[0] * x[1])}

    result = jaxsos.minimize(simulate, BOX, ineq=host(limit, vectorized=vectorized), has_aux=True, **SEARCH)
    assert_same_as_separate_functions(result, **SEARCH)


@pytest.mark.slow
def test_of_several_noisy_calls_at_the_best_point_it_is_the_one_that_counted():
    rng, options = np.random.default_rng(0), SEARCH | {"integrality": True, "runs": 2, "maximize": True}

    def draw(x, key=None):
        luck = rng.normal() if key is None else jax.random.normal(key)
        return x.sum() + luck, x.sum() + luck

    never_broken = host(lambda x, aux: -1.0, cache=True)
    for fun in (host(draw), noisy(draw)):
        result = jaxsos.minimize(fun, BOX, ineq=never_broken, has_aux=True, **options)
        np.testing.assert_array_equal(result.aux, result.fun)


@pytest.mark.slow
def test_a_re_evaluated_result_has_the_aux_of_its_own_point():
    rng = np.random.default_rng(0)
    fun = host(lambda x: (x.sum() + rng.normal(), x))
    result = jaxsos.minimize(fun, BOX, has_aux=True, reevaluate=100, runs=4, **SEARCH)
    np.testing.assert_array_equal(result.aux, result.x)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_any_object_will_do_and_a_reused_buffer_is_copied(x64):
    buffer, lock = np.zeros(2), threading.Lock()

    def simulate(x):
        buffer[:] = x
        return x[1] - x[0], {"at": buffer, "log": f"at {x}", "path": np.ones(int(1e3 * x[1])), "lock": lock}

    with jax.enable_x64(x64):
        runs = jaxsos.minimize(host(simulate), BOX, has_aux=True, runs=3, **SEARCH | {"max_evals": 20})
        best = runs.best()
    np.testing.assert_array_equal(runs.aux["at"], runs.x)
    assert list(runs.aux["log"]) == [f"at {x}" for x in np.asarray(runs.x)]
    assert (best.aux["log"], best.aux["lock"]) == (f"at {np.asarray(best.x)}", lock)
    assert len(best.aux["path"]) == int(1e3 * np.asarray(best.x)[1])


def test_a_callback_and_a_partial_result_have_it():
    calls, seen = [], []

    def simulate(x):
        if len(calls) == 55:
            raise ArithmeticError
        calls.append(x)
        return -len(calls), x

    with pytest.raises(ArithmeticError) as caught:
        jaxsos.minimize(host(simulate), BOX, has_aux=True, callback=seen.append, **SEARCH)
    np.testing.assert_array_equal(caught.value.partial_result.aux, calls[-1])
    np.testing.assert_array_equal(seen[-1].aux, calls[39])


def test_it_survives_a_checkpoint_without_another_call(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        odds = [None, True, 2**70, "é", 1j, np.float32(3), jnp.arange(2), float("inf"), Path("a/b")]
        return float(len(calls) > 20), {(1, "k"): Report(x, odds), "mesh": Mesh(len(calls))}

    def search(budget):
        options = SEARCH | {"max_evals": budget, "checkpoint": tmp_path / "search.npz"}
        return jaxsos.minimize(host(simulate), BOX, has_aux=True, **options).aux

    first = search(40)
    for budget in (40, 60):
        aux = search(budget)
        assert len(calls) == budget
        assert (type(aux[1, "k"]), aux["mesh"]) == (Report, Mesh(1))
        np.testing.assert_equal(aux[1, "k"], jax.device_get(first[1, "k"]))


def test_an_aux_that_a_checkpoint_cannot_keep_is_refused_and_nothing_is_lost(tmp_path):
    local = dataclasses.make_dataclass("Local", [])
    for odd in (object(), local()):
        fun, path = host(lambda x, odd=odd: (0.0, odd)), tmp_path / f"{type(odd).__name__}.npz"
        with pytest.raises(TypeError, match="which a checkpoint cannot keep") as caught:
            jaxsos.minimize(fun, BOX, has_aux=True, checkpoint=path, **SEARCH)
        assert type(caught.value.partial_result.aux) is type(odd)
