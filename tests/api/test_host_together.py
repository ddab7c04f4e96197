"""One point's host functions run together, in one worker, and are cached together."""

import multiprocessing
import sys
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pooled_simulation
import pytest
from pooled_simulation import cost, limit

import jaxsos
from jaxsos import host

BOX = [(1, 6), (0.1, 5)]
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 300, "integrality": [True, False]}
GRID = SEARCH | {"integrality": True}

pytestmark = pytest.mark.xdist_group("host")


def independent_limit(x):
    return 1 / (x[0] * x[1]) - 1


def assert_same_search(result, **options):
    expected = jaxsos.minimize(host(cost), BOX, ineq=host(independent_limit), **options)
    for name in ("x", "history", "history_violation"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-9)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("pooled", ["neither", "objective", "constraint", "both"])
@pytest.mark.parametrize("cached", ["neither", "objective", "constraint", "both"])
def test_a_constraint_reads_the_simulation_of_its_own_point(threads, pooled, cached):
    calls = {"objective": [], "constraint": []}

    def wrapped(name, function):
        executor = threads if pooled in (name, "both") else None
        logged = lambda x: calls[name].append(tuple(x)) or function(x)  # noqa: E731
        return host(logged, executor=executor, cache=cached in (name, "both"))

    result = jaxsos.minimize(wrapped("objective", cost), BOX, ineq=wrapped("constraint", limit), **GRID)
    assert_same_search(result, **GRID)
    distinct = len(set(calls["objective"]))
    assert len(calls["objective"]) == (distinct if cached in ("objective", "both") else 300)
    assert len(calls["constraint"]) == (300 if cached == "neither" else distinct)


@pytest.mark.slow
def test_it_holds_under_jit_with_a_pool_and_a_cache(threads):
    fun = host(cost, executor=threads, cache=True)
    assert_same_search(jax.jit(lambda: jaxsos.minimize(fun, BOX, ineq=host(limit), **SEARCH))(), **SEARCH)


def test_vectorized_functions_see_the_same_rows_with_a_cache():
    fun = host(
        lambda x: setattr(pooled_simulation.last, "stress", 1 / x.prod(1)) or x.sum(1),
        vectorized=True,
        cache=True,
    )
    assert_same_search(jaxsos.minimize(fun, BOX, ineq=host(limit, vectorized=True), **GRID), **GRID)


def test_a_vectorized_constraint_does_not_part_the_others():
    always_met = host(lambda x: -x[:, 0], vectorized=True)
    assert_same_search(jaxsos.minimize(host(cost), BOX, ineq=[always_met, host(limit)], **SEARCH), **SEARCH)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_feasible_only_objective_reads_what_its_constraint_left(threads, pooled):
    last = threading.local()

    def simulate(x):
        last.x = x
        return independent_limit(x)

    def read(x):
        assert np.array_equal(last.x, x) and independent_limit(x) <= 0
        return x.sum()

    fun = host(read, feasible_only=True, executor=threads if pooled else None)
    result = jaxsos.minimize(fun, BOX, ineq=host(simulate, cache=True), **GRID)
    assert (result.fun, result.feasible) == (2, True)


@pytest.mark.filterwarnings("error")
def test_it_holds_in_an_executor_of_the_users_own():
    class Eager(Executor):
        def map(self, function, *iterables):
            return list(map(function, *iterables))

    result = jaxsos.minimize(host(cost, executor=Eager()), BOX, ineq=host(lambda x: limit(x)), **SEARCH)
    assert_same_search(result, **SEARCH)


@pytest.mark.slow
def test_it_holds_in_a_process_pool(processes):
    result = jaxsos.minimize(host(cost, executor=processes), BOX, ineq=host(limit), **SEARCH)
    assert_same_search(result, **SEARCH)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a lambda", "unknown to the workers"])
def test_a_constraint_that_cannot_be_sent_to_a_process_runs_here_with_a_warning(processes, monkeypatch, kind):
    def constraint(x):
        return independent_limit(x)

    if kind == "unknown to the workers":  # As a function from a notebook is.
        constraint.__module__, constraint.__qualname__ = "pooled_simulation", "added_later"
        monkeypatch.setattr(sys.modules["pooled_simulation"], "added_later", constraint, raising=False)
    with pytest.warns(RuntimeWarning, match="cannot be sent to the pool's workers.*has_aux"):
        result = jaxsos.minimize(host(cost, executor=processes), BOX, ineq=host(constraint), **SEARCH)
    assert_same_search(result, **SEARCH)
