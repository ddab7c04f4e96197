"""`patience`, `max_seconds`, `callback`, Ctrl-C and `snapshots`."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from quick_compile import once

import jaxsos
from jaxsos import Status
from jaxsos._engine import watch
from jaxsos._parallel import dispatch, program

BOX = [(-5, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 10_000}
PATIENT = SEARCH | {"patience": 200, "tol": 1e-3, "snapshots": 5}
SGD = optax.sgd(0.1)

pytestmark = pytest.mark.xdist_group("stopping")


@pytest.fixture
def clock(monkeypatch):
    """The time that a search sees. It moves only when a test moves it."""
    clock = types.SimpleNamespace(now=0.0)
    for module in (
        watch,
        jaxsos._host.loop,
        jaxsos._host.evaluator,
        jaxsos._host.search,
        jaxsos._api.ask_tell,
    ):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def solve(**options):
    return jaxsos.minimize(bowl, BOX, **SEARCH | options)


def stall_of(batches, patience, tol):
    """When a plain loop over the batches' values gives up."""
    level, since, nfev = np.inf, 0, 0
    for values in batches:
        nfev += len(values)
        if level - min(values) > tol:
            level, since = min(values), nfev
        if nfev - since >= patience:
            return nfev
    return None


@pytest.fixture(scope="module")
def by_hand():
    """The result of ask/tell, and the batches that it asked for."""
    search, asked = jaxsos.AskTell(BOX, **PATIENT), []
    while not search.done:
        asked.append(search.ask())
        search.tell(bowl(asked[-1]))
    return search.result(), asked


@pytest.mark.slow
def test_patience_ends_a_run_where_a_plain_loop_would(by_hand):
    result, asked = by_hand
    assert result.nfev == stall_of(map(bowl, asked), 200, 1e-3) < 2000
    assert (result.status, result.success, result.history[-1]) == (Status.STALLED, True, result.fun)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["minimize", "accelerator", "jit and vmap", "step"])
def test_patience_and_snapshots_are_the_same_every_way(way, by_hand, monkeypatch):
    if way == "step":
        state = jaxsos.init(bowl, BOX, **PATIENT)
        while not state.done:
            state = jaxsos.step(state)
        result = state.result()
    else:
        monkeypatch.setattr(program, "is_accelerator", lambda device: way == "accelerator")
        sweep = jax.vmap(lambda tol: solve(**PATIENT | {"tol": tol}))
        many = once(sweep, jnp.array([1e-3, 1e-9])) if way == "jit and vmap" else solve(**PATIENT, runs=4)
        assert len(np.unique(many.nfev)) > 1
        result = jax.tree.map(lambda a: np.asarray(a)[0], many)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), result, by_hand[0])


def test_a_target_comes_before_patience():
    search = jaxsos.AskTell(BOX, **SEARCH, patience=40, target=-1)
    for level in (3, 3, -1):
        search.tell(np.full(20, level))
    assert (search.done, search.result().status) == (True, Status.TARGET_REACHED)
    search = jaxsos.AskTell(BOX, **SEARCH, patience=40, target=-1)
    for _ in range(3):
        search.tell(np.full(20, 3))
    assert (search.done, search.result().status, search.result().success) == (True, Status.STALLED, False)


def test_less_violation_is_a_gain_and_so_is_feasibility():
    search = jaxsos.AskTell(BOX, **SEARCH, patience=20, tol=0.5, constrained=True)
    for value, violation in ((0, 3), (1, 2), (2, 0.1), (3, 0), (2, 0), (1.9, 0)):
        assert not search.done
        search.tell(np.full(20, value), ineq=np.full(20, violation))
    assert search.result().status == Status.STALLED


@pytest.mark.slow
def test_snapshots_are_the_population_of_their_time():
    options = {"key": 0, "method": jaxsos.lshade(pop_size=20), "max_evals": 400, "snapshots": 5}
    states = [jaxsos.init(bowl, BOX, **options)]
    while not states[-1].done:
        states.append(jaxsos.step(states[-1]))
    result = jax.device_get(states[-1].result())
    np.testing.assert_array_equal(result.snapshot_evals, [20, 115, 210, 305, 400])
    for evals, snapshot, spread in zip(
        result.snapshot_evals, result.snapshots, result.diversity, strict=True
    ):
        state = [state for state in states if state.nfev <= evals][-1]
        points = np.asarray(state.population)[~np.isnan(state.values)]
        np.testing.assert_array_equal(snapshot[~np.isnan(snapshot[:, 0])], points)
        np.testing.assert_allclose(spread, np.linalg.norm(points - points.mean(0), axis=1).mean())
    assert np.isnan(result.snapshots[-1]).any()


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_callback_sees_all_runs_and_changes_nothing(accelerator, monkeypatch):
    monkeypatch.setattr(program, "is_accelerator", lambda device: accelerator)
    seen, options = [], PATIENT | {"runs": 4, "patience": 10**6, "max_evals": 4000}
    result = solve(callback=seen.append, **options)
    jax.tree.map(np.testing.assert_array_equal, result, solve(**options))
    jax.tree.map(np.testing.assert_array_equal, result, seen[-1])
    assert np.all(seen[0].status == Status.RUNNING)
    assert np.all(np.diff([r.fun for r in seen], axis=0) <= 0)
    if not accelerator:
        assert {int(r.nfev[0]) for r in seen} >= set(range(40, 4001, 40))


def test_a_callback_stops_only_the_runs_that_are_still_going():
    def raises(result):
        if np.any(result.status == Status.STALLED):
            raise StopIteration

    options = PATIENT | {"runs": 4, "max_evals": 2000}
    result, whole = solve(callback=raises, **options), solve(**options)
    first = whole.nfev == whole.nfev.min()
    np.testing.assert_array_equal(result.status, np.where(first, Status.STALLED, Status.STOPPED))
    assert np.all(result.success & (result.nfev == whole.nfev.min()))
    assert solve(callback=lambda r: r.nfev >= 500).nfev == 500


def test_a_time_limit_is_shared_evenly(clock):
    def tick(done, total):
        clock.now = done / 1000

    result = solve(max_seconds=20, runs=70, max_evals=10**9, progress=tick)
    assert np.all((result.status == Status.TIME_UP) & (result.nfev == result.nfev[0]))
    assert 20 <= clock.now == result.nfev.sum() / 1000
    np.testing.assert_array_equal(result.x, solve(runs=70, max_evals=int(result.nfev[0])).x)
    assert solve(max_seconds=np.inf, max_evals=100).status == Status.BUDGET_SPENT


@pytest.mark.parametrize(("options", "nfev"), [({}, 45), ({"runs": 2}, 40)])
def test_a_slow_host_function_is_not_called_long_after_the_limit(options, nfev, clock):
    def slow(x):
        clock.now += 1
        return bowl(x)

    result = jaxsos.minimize(jaxsos.host(slow), BOX, max_seconds=45, **SEARCH | options)
    assert np.all((result.status == Status.TIME_UP) & (result.nfev == nfev))
    assert clock.now == result.nfev.sum()
    np.testing.assert_array_equal(result.history[..., -1], result.fun)


@pytest.mark.slow
def test_the_time_for_reevaluation_is_set_aside(clock):
    def slow(x):
        clock.now += 1
        return bowl(x)

    result = jaxsos.minimize(jaxsos.host(slow), BOX, max_seconds=1000, reevaluate=True, **SEARCH)
    assert (result.status, result.nfev) == (Status.TIME_UP, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [Status.STALLED, Status.STOPPED])
def test_a_search_that_ends_early_is_polished_within_its_share(ending):
    seen = []
    options = {"patience": 40 if ending == Status.STALLED else 10**6, "tol": 1e9, "polish_evals": 50}
    stop = lambda r: seen.append(r) or (ending == Status.STOPPED and r.nfev >= 100)  # noqa: E731
    result = solve(polish=SGD, callback=stop, **options)
    assert result.status == ending
    assert seen[-1].nfev < result.nfev <= seen[-1].nfev + 50
    assert result.fun < 1e-6 * seen[-1].fun


@pytest.mark.slow
@pytest.mark.parametrize("way", ["one run", "threads", "timed", "accelerator"])
def test_ctrl_c_leaves_the_result_so_far(way, monkeypatch):
    monkeypatch.setattr(program, "is_accelerator", lambda device: way == "accelerator")
    monkeypatch.setattr(dispatch, "_cores", lambda: 2)
    monkeypatch.setattr(dispatch, "slice_seconds", lambda program: 0.001)
    calls = itertools.count()

    def interrupt(done, total):
        if next(calls) == 1:
            raise KeyboardInterrupt

    options = {
        "runs": {"one run": None, "threads": 200}.get(way, 4),
        "max_seconds": 99 if way == "timed" else None,
    }
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(**PATIENT | options | {"patience": 10**9, "max_evals": 10**9}, progress=interrupt)
    partial = jax.device_get(caught.value.partial_result)
    begun = partial.nfev > 0
    assert np.all(partial.status == Status.RUNNING)
    assert begun.any()
    assert begun.all() == (way != "threads")
    np.testing.assert_allclose(partial.fun, np.where(begun, bowl(partial.x), np.nan), rtol=1e-9, atol=1e-30)
    assert np.isfinite(caught.value.partial_result.best().fun)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patience": 0}, "patience=0 is too small"),
        ({"patience": 0.5}, "patience must be a whole number"),
        ({"tol": 1e-3}, "tol is set but patience is not"),
        ({"patience": 9, "tol": -1}, "tol=-1 is out of range"),
        ({"patience": 9, "tol": [1, 2]}, "tol must be one number"),
        ({"max_seconds": -1}, "max_seconds=-1 is out of range"),
        ({"max_seconds": np.nan}, "max_seconds=nan is out of range"),
        ({"max_seconds": "1s"}, "max_seconds must be a number"),
        ({"max_seconds": [1, 2]}, "max_seconds must be one number"),
        ({"callback": True}, "callback=True cannot be called"),
        ({"callback": lambda r: r.fun < 1, "runs": 2}, "returned 2 values"),
        ({"snapshots": 1}, "snapshots=1 is too small"),
        ({"snapshots": True}, "snapshots must be a whole number"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


@pytest.mark.parametrize("option", [{"max_seconds": 1}, {"callback": print}], ids=lambda o: next(iter(o)))
def test_what_needs_python_is_refused_in_compiled_code(option):
    message = f"{next(iter(option))} needs Python"
    with pytest.raises(TypeError, match=message):
        jax.jit(lambda: solve(**option))()
    with pytest.raises(TypeError, match=message):
        jax.vmap(lambda key: solve(key=key, **option))(jnp.arange(2))
    with pytest.raises(TypeError, match=message):
        jaxsos.init(bowl, BOX, **SEARCH, **option)
