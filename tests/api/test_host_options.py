"""The precision of host searches, `cache`, `feasible_only`, and the constraint values that reach a method."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos import Status, host
from jaxsos._host.answers import Answers, Counts, as_table

BOX = [(-5, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 2000}

pytestmark = pytest.mark.xdist_group("host")


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


def bowl(x):
    return ((x - 1.234) ** 2).sum(-1)


def told(search, fun):
    while not search.done:
        search.tell([fun(x) for x in search.ask()])
    return search.result()


@pytest.mark.slow
@pytest.mark.usefixtures("x64_off")
@pytest.mark.parametrize(("offset", "size"), [(1e8, 1.0), (0.0, 1e-50), (0.0, 1e200)])
@pytest.mark.parametrize("way", ["host", "ask/tell", "float32 bounds", "traced constraint"])
def test_values_are_compared_in_float64(way, offset, size):
    def cost(x):
        assert jnp.zeros(1).dtype == np.float32
        return offset + size * float(bowl(x.astype(float)))

    box = np.float32(BOX) if way == "float32 bounds" else BOX
    if way == "ask/tell":
        result = told(jaxsos.AskTell(box, runs=2, **SEARCH), cost).best()
    else:
        ineq = jnp.negative if way == "traced constraint" else None
        result = jaxsos.minimize(host(cost), box, ineq=ineq, **SEARCH)
    np.testing.assert_allclose(result.x, 1.234, atol=1e-3)
    assert result.x.dtype == (np.float64 if way in ("host", "ask/tell") else np.float32)
    assert float(result.fun) == cost(np.asarray(result.x))


@pytest.mark.slow
@pytest.mark.usefixtures("x64_off")
def test_a_box_and_a_target_keep_their_precision():
    def distance(x):
        return abs(x[0] - 1.7e9 - 27.5) + abs(x[1] - 50_000_001)

    box = [(1.7e9 + 10, 1.7e9 + 50), (0, 10**8)]
    result = jaxsos.minimize(host(distance), box, integrality=[False, True], **SEARCH | {"max_evals": 6000})
    assert (float(result.x[0]), int(result.x[1])) == (pytest.approx(1.7e9 + 27.5, abs=1e-3), 50_000_001)
    search = jaxsos.AskTell(np.float32(BOX), target=1e8 - 1, **SEARCH)
    search.tell(np.full(20, 1e8))
    assert not search.done


@pytest.mark.slow
@pytest.mark.usefixtures("x64_off")
def test_with_x64_off_a_seed_gives_the_traced_search_and_the_result_serves_as_jax_arrays():
    options = SEARCH | {"max_evals": 200}
    result, traced = jaxsos.minimize(host(bowl), BOX, **options), jaxsos.minimize(bowl, BOX, **options)
    np.testing.assert_allclose(result.history, traced.history, rtol=1e-3)
    np.testing.assert_allclose(
        jax.jit(lambda r: bowl(r.x))(result), result.fun.block_until_ready(), rtol=1e-3
    )
    assert result.x.at[0].set(7)[0] == 7
    assert f"fun={result.fun:.6g}" in repr(result)


@pytest.mark.usefixtures("x64_off")
def test_a_copy_of_an_ask_tell_search_goes_on_alike():
    search = jaxsos.AskTell(BOX, **SEARCH | {"max_evals": 100})
    search.tell(bowl(search.ask()))
    copies = [copy.deepcopy(search), pickle.loads(pickle.dumps(search)), search]
    assert len({float(told(each, bowl).fun) for each in copies}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "vectorized", "executor", "under jit"])
def test_a_cached_function_is_called_once_at_each_point(kind):
    calls, centre = [], [2.0]

    def logged(x):
        calls.extend(map(tuple, np.atleast_2d(x)))
        return ((x - centre[0]) ** 2).sum(-1)

    options = SEARCH | {"integrality": True, "runs": 2, "max_evals": 600}
    with ThreadPoolExecutor(2) as pool:
        fun = host(
            logged, cache=True, vectorized=kind == "vectorized", executor=pool if kind == "executor" else None
        )
        for centre[0] in (2.0, -3.0):  # A new search remembers nothing of the last.
            calls.clear()
            solve = lambda: jaxsos.minimize(fun, BOX, **options)  # noqa: E731
            result = jax.device_get(jax.jit(solve)() if kind == "under jit" else solve())
            assert len(calls) == len(set(calls)) <= 121
            assert np.all((result.x == centre[0]) & (result.nfev == 600))
    np.testing.assert_array_equal(result.history, jaxsos.minimize(host(logged), BOX, **options).history)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["traced limit", "host limit", "maximize", "under jit"])
def test_a_feasible_only_function_is_never_called_outside(way):
    sign, outside = -1 if way == "maximize" else 1, []

    def limit(x):
        return ((x - 3) ** 2).sum() - 1

    def inside_only(function):
        return host(lambda x: outside.append(limit(x) > 1e-12) or function(x), feasible_only=True)

    def solve():
        ineq = [inside_only(lambda x: 2.5 - x[0]), host(limit) if way == "host limit" else limit]
        return jaxsos.minimize(
            inside_only(lambda x: sign * x.sum()), BOX, ineq=ineq, maximize=sign < 0, **SEARCH
        )

    result = jax.jit(solve)() if way == "under jit" else solve()
    np.testing.assert_allclose(result.x, [2.5, 3 - 0.75**0.5], atol=1e-2)
    assert outside
    assert not any(outside)
    assert result.nfev == 2000


def test_feasible_only_with_nothing_feasible_says_so():
    result = jaxsos.minimize(
        host(pytest.fail, feasible_only=True), BOX, ineq=host(lambda x: 9 - x[0]), **SEARCH
    )
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    np.testing.assert_allclose(result.violation, 4, atol=1e-3)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="cache must be True or False"):
        host(bowl, cache=100)
    with pytest.raises(ValueError, match="feasible_only has no inequality"):
        jaxsos.minimize(host(bowl, feasible_only=True), BOX, **SEARCH)


def test_a_constraint_is_called_right_after_the_objective_at_the_same_point():
    last = []

    def simulate(x):
        last[:] = x
        return bowl(x)

    result = jaxsos.minimize(host(simulate), BOX, ineq=host(lambda x: last[0] - 1), **SEARCH)
    np.testing.assert_allclose(result.x, [1, 1.234], atol=1e-3)


@pytest.mark.slow
def test_the_default_method_gets_each_constraint_and_copes_if_their_number_varies():
    def limits(x):
        return x - jnp.array([1.0, 0.5])

    options = {"key": 0, "max_evals": 120}
    traced = jaxsos.minimize(bowl, BOX, ineq=limits, **options)
    search = jaxsos.AskTell(BOX, constrained=True, **options)
    while not search.done:
        search.tell(bowl(x := search.ask()), ineq=x - [1, 0.5])
    for result in (search.result(), jaxsos.minimize(host(bowl), BOX, ineq=host(limits), **options)):
        np.testing.assert_allclose(result.x, traced.x, rtol=1e-6)
    broken = host(lambda x: [gap for gap in x - [1, 0.5] if gap > 0])
    result = jaxsos.minimize(host(bowl), BOX, ineq=broken, key=0, max_evals=2000)
    assert result.feasible
    np.testing.assert_allclose(result.x, [1, 0.5], atol=2e-2)


def test_the_columns_shown_to_a_method_add_up_to_the_violation():
    rng = np.random.default_rng(0)
    for _ in range(200):
        counts, (ineq, eq) = (
            Counts(*rng.integers(3, size=2)),
            (rng.normal(size=(4, rng.integers(4))) for _ in "ge"),
        )
        table = as_table(Answers(np.zeros(4), ineq, eq), counts, 0.3)
        for g, h in [(ineq, eq)] + [np.split(table[:, 2:], [counts.ineq], axis=1)] * any(counts):
            np.testing.assert_allclose(table[:, 1], g.clip(0).sum(1) + (abs(h) - 0.3).clip(0).sum(1))


@pytest.mark.usefixtures("x64_off")
def test_a_callback_in_float32_warns_if_that_hides_the_differences():
    offset = [1.0]
    fun = host(lambda x: offset[0] + float(bowl(x)))

    def solve():
        state = jaxsos.init(fun, BOX, **SEARCH)
        while not state.done:
            state = jaxsos.step(state)

    with warnings.catch_warnings(action="error"):
        solve()
    offset[0] = 1e8
    with pytest.warns(RuntimeWarning, match="float32 cannot tell a host function's values apart"):
        solve()


def test_pytree_variables_with_a_cache_and_a_range_of_runs():
    def cost(v):
        assert (type(v["n"]), v["n"].shape, v["w"].shape) == (np.ndarray, (), (1, 2))
        return (v["n"] - 2) ** 2 + bowl(v["w"][0])

    box = jaxsos.Bounds({"n": 0, "w": np.zeros((1, 2))}, {"n": 5, "w": np.full((1, 2), 3)})
    options = SEARCH | {"max_evals": 100}
    later = jaxsos.minimize(host(cost, cache=True), box, runs=range(1, 3), **options)
    np.testing.assert_array_equal(
        later.x["w"], jaxsos.minimize(host(cost), box, runs=3, **options).x["w"][1:]
    )
