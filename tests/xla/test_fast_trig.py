import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._xla import fast_trig
from jaxsos._xla.platform import tunes_cpu

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_it_is_within_two_units_in_the_last_place_of_libm(name):
    rng, ours = np.random.default_rng(0), jax.jit(lambda x: fast_trig._trig(name, x))
    size = 100_000
    zeros_and_peaks = rng.integers(-600_000, 600_000, size) * (np.pi / 2)
    for x in (*(rng.uniform(-reach, reach, size) for reach in (1e-9, 1, 100, 999_999)), zeros_and_peaks):
        exact = getattr(np, name)(x)
        assert np.max(np.abs(ours(x) - exact) / np.spacing(np.abs(exact))) <= 2
    for odd in (1e22, np.inf, np.nan):
        x = np.append(np.zeros(size - 1), odd)
        np.testing.assert_array_equal(ours(x), getattr(jnp, name)(x))


@pytest.mark.slow
def test_a_search_uses_them_wherever_they_stand_and_reports_the_objectives_own_values(monkeypatch):
    replaced, trig = set(), fast_trig._trig
    monkeypatch.setattr(
        fast_trig, "_trig", lambda name, x: replaced.add((name, x.shape[-1])) or trig(name, x)
    )
    weights = np.linspace(1, 2, 20)

    def waves(x):
        inner = jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.cos(x[1:]).sum(), 0.0)
        return (
            jnp.sum(jax.nn.relu(jnp.sin(weights * x)) + jax.jit(lambda z: jnp.cos(3 * z) ** 2)(x))
            + 0.01 * inner
        )

    result = jaxsos.minimize(waves, [(-9, 9)] * 20, key=0, method="sos", max_evals=2000, runs=4)
    np.testing.assert_allclose(result.fun, jax.vmap(waves)(result.x), rtol=1e-13)
    assert replaced == ({("sin", 20), ("cos", 20), ("cos", 19)} if tunes_cpu() else set())
