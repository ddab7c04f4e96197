"""SNES and OpenAI-ES against evosax, step by step, and what they do with an optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from evosax.algorithms import SNES, Open_ES
from rotated_ellipsoid import BOX, CENTRE, DIM, ellipsoid

import jaxsos

SIZE, SCALE = 12, 0.5
ADAM, MOMENTUM = optax.adam(0.05), optax.sgd(0.5, momentum=0.5)
STEADY = {"final_share": 1.0}
FIXED_DEVIATION = {"std_schedule": optax.constant_schedule(SCALE)}
CASES = {
    "snes": (jaxsos.snes, {}, SNES, {}),
    "snes-object": (jaxsos.snes, {"optimizer": MOMENTUM}, SNES, {"optimizer": MOMENTUM}),
    "open_es": (jaxsos.open_es, STEADY, Open_ES, {"optimizer": optax.adam(0.3 * SCALE), **FIXED_DEVIATION}),
    "open_es-object": (
        jaxsos.open_es,
        {"optimizer": MOMENTUM, **STEADY},
        Open_ES,
        {"optimizer": MOMENTUM, **FIXED_DEVIATION},
    ),
}


def from_the_origin(method, max_evals):
    """A search after its first batch, whose best point was the origin."""
    search = jaxsos.AskTell(x0=np.zeros(DIM), scale=SCALE, key=0, method=method, max_evals=max_evals)
    search.tell(np.abs(search.ask()).sum(1))
    return search


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_mean_follows_that_of_evosax_on_the_same_samples(case):
    method, options, peer, peer_options = CASES[case]
    search = from_the_origin(method(pop_size=SIZE, **options), 1000)
    theirs, key = peer(SIZE, jnp.zeros(DIM), **peer_options), jax.random.key(0)
    settings = theirs.default_params.replace(std_init=SCALE) if peer is SNES else theirs.default_params
    state, standardized = theirs.init(key, jnp.zeros(DIM), settings), []
    for _ in range(40):
        x = search.ask()
        np.testing.assert_allclose(x[: SIZE // 2] + x[SIZE // 2 :], [2 * state.mean] * (SIZE // 2), atol=1e-4)
        standardized.append((x - state.mean) / state.std)
        search.tell(ellipsoid(x))
        state, _ = theirs.tell(key, x, ellipsoid(x), state, settings)
    assert np.std(standardized) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("method", [jaxsos.snes, jaxsos.open_es])
def test_a_plateau_moves_nothing_and_a_short_last_batch_starts_with_the_mean(method):
    search = from_the_origin(method(pop_size=SIZE), 3 * SIZE + 2)
    for value in (3.0, np.nan):
        search.tell(np.full(len(search.ask()), value))
    last = search.ask()
    assert len(last) == 2
    np.testing.assert_array_equal(last[0], 0)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_noisy_search_returns_its_mean_which_no_sample_comes_near():
    def noisy_bowl(x, key):
        return jnp.sum((x - 1) ** 2) + jax.random.normal(key)

    method = jaxsos.open_es(final_share=1.0, optimizer=ADAM)
    result = jaxsos.minimize(
        jaxsos.noisy(noisy_bowl), x0=np.zeros(50), scale=SCALE, key=0, method=method, max_evals=10_003
    )
    assert np.sum((result.x - 1) ** 2) < 50 * SCALE**2 / 10


def test_a_named_optimizer_is_stored_and_an_object_is_refused(tmp_path):
    def search(optimizer):
        return jaxsos.AskTell(BOX, key=0, method=jaxsos.open_es(optimizer=optimizer), x0=CENTRE)

    jaxsos.save(tmp_path / "search.npz", search("rmsprop"))
    with pytest.raises(ValueError, match="optimizer=rmsprop, not adam"):
        jaxsos.load(tmp_path / "search.npz", search("adam"))
    with pytest.raises(ValueError, match="an optax object cannot be stored"):
        jaxsos.save(tmp_path / "search.npz", search(ADAM))
    study = {"methods": [jaxsos.snes(optimizer=ADAM)], "problems": ["sphere"], "dim": 2, "max_evals": 100}
    with pytest.raises(ValueError, match="an optax object cannot be stored"):
        jaxsos.experiments.run_study(jaxsos.experiments.Study(**study), tmp_path / "study")


@pytest.mark.parametrize("optimizer", ["adm", "lbfgs", "clip", None, optax.adam, optax.lbfgs()])
def test_an_optimizer_that_cannot_work_is_refused(optimizer):
    with pytest.raises(ValueError, match="is not an optax optimizer that needs only gradients"):
        jaxsos.snes(optimizer=optimizer)


def test_a_learning_rate_that_would_be_ignored_is_refused():
    with pytest.raises(ValueError, match="learning_rate is for an optimizer given by name"):
        jaxsos.open_es(optimizer=ADAM, learning_rate=0.1)
