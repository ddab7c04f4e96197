"""`share_noise` and `reevaluate`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from quick_compile import once

import jaxsos
from jaxsos import Status
from jaxsos._parallel import program

BOX = [(-5, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 1000}
HANDLED = SEARCH | {"share_noise": True, "reevaluate": True}

pytestmark = pytest.mark.xdist_group("noise")


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


@jaxsos.noisy
def shaky(x, key):
    return bowl(x) + jax.random.normal(key)


def errors(result):
    return np.asarray(result.fun) - bowl(np.asarray(result.x))


def assert_unbiased(result, samples):
    """The errors are those of a mean of so many fresh standard normal draws."""
    scaled = errors(result) * np.sqrt(samples)
    assert abs(scaled.mean()) < 3.5 / np.sqrt(len(scaled))
    assert 0.75 < scaled.std() < 1.25


@pytest.mark.slow
def test_a_reevaluated_value_is_unbiased_and_a_paper_s_method_is_left_as_it_is():
    plain, handled = (jaxsos.minimize(shaky, BOX, runs=100, **options) for options in (SEARCH, HANDLED))
    assert errors(plain).mean() < -2
    # Of the 100 evaluations kept, the race takes six batches of 8.
    assert_unbiased(handled, 100 - 48)
    assert np.all(handled.nfev == 1000)
    np.testing.assert_array_equal(handled.history[:, -1], handled.fun)


@pytest.mark.slow
def test_the_default_method_needs_no_asking():
    result = jaxsos.minimize(shaky, BOX, key=0, runs=100, max_evals=1000)
    assert_unbiased(result, 100 - 48)
    assert np.median(bowl(np.asarray(result.x))) < 1e-2


def test_a_stopped_search_is_still_reevaluated():
    options = HANDLED | {"max_evals": 20_000, "runs": 100}
    result = jaxsos.minimize(shaky, BOX, callback=lambda r: r.nfev.min() >= 1800, **options)
    assert np.all((result.nfev == 1800 + 200) & (result.status == Status.STOPPED))
    assert_unbiased(result, 200 - 96)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["accelerator", "jit", "step", "host constraint"])
def test_every_way_gives_the_same_search(way, monkeypatch):
    options = HANDLED | {"runs": 2, "max_evals": 333}
    expected = jaxsos.minimize(shaky, BOX, **options)
    if way == "step":
        state = jaxsos.init(shaky, BOX, **options)
        while not state.done:
            state = jaxsos.step(state)
        result = state.result()
    elif way == "jit":
        result = once(lambda: jaxsos.minimize(shaky, BOX, **options))
    else:
        monkeypatch.setattr(program, "is_accelerator", lambda device: True)
        always_met = jaxsos.host(lambda x: -1.0) if way == "host constraint" else None
        result = jaxsos.minimize(shaky, BOX, ineq=always_met, **options)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), result, expected)


@pytest.mark.parametrize("share", [False, True])
def test_a_batch_shares_its_noise_only_when_asked(share):
    state = jaxsos.init(shaky, BOX, **HANDLED | {"runs": 2, "max_evals": 333, "share_noise": share})
    noise = np.asarray(state.values) - bowl(np.asarray(state.population))
    assert np.all((noise.std(1) < 1e-12) == share)
    assert abs(noise[0, 0] - noise[1, 0]) > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("target", "status"), [(-5, Status.BUDGET_SPENT), (0.5, Status.TARGET_REACHED)])
def test_one_lucky_value_neither_wins_nor_reaches_the_target(target, status):
    search, batches = jaxsos.AskTell(BOX, **SEARCH, reevaluate=40, target=target), []
    while not search.done:
        values = bowl(search.ask())
        values[0] -= 100 * (not batches)
        search.tell(values)
        batches.append(values)
    result = search.result()
    assert (result.nfev, result.status) == (1000, status)
    assert 0 <= result.fun < 1e-6


def test_a_failed_reevaluation_is_not_averaged_away():
    search = jaxsos.AskTell(BOX, **SEARCH | {"max_evals": 28}, reevaluate=8, target=0)
    search.tell(np.zeros(20))
    search.tell([0] * 7 + [np.nan])
    assert (search.result().status, search.result().success) == (Status.NO_FINITE_VALUE, False)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (jnp.sum, {"share_noise": True}, r"wrap it: jaxsos.noisy\(fun\)"),
        (shaky, {"share_noise": 1}, "share_noise must be True or False"),
        (shaky, {"reevaluate": 0.1}, "reevaluate must be a whole number"),
        (shaky, {"reevaluate": 990}, "reevaluate=990 is too large; use at most 980"),
        (shaky, {"reevaluate": True, "max_evals": 20}, "leaves nothing to re-evaluate with"),
        (shaky, {"reevaluate": True, "polish": optax.sgd(0.1)}, "drop one of the two"),
        (jaxsos.host(np.sum, cache=True), {"reevaluate": True}, "drop cache=True or reevaluate"),
    ],
)
def test_misuse_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsos.minimize(fun, BOX, **SEARCH | options)
