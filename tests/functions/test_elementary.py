import jax
import numpy as np
import pytest
from quick_compile import once

from jaxsos import functions
from jaxsos.functions import _elementary as elementary

TURNS = np.random.default_rng(0).uniform(-3, 3, 5000)
ANGLES = 8 * np.arctan(np.longdouble(1)) * (TURNS - np.round(TURNS))

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [
        (elementary.cos_2pi, np.cos(ANGLES), -np.sin(ANGLES)),
        (elementary.sin_2pi, np.sin(ANGLES), np.cos(ANGLES)),
    ],
)
def test_sines_and_their_slopes_are_accurate(function, value, slope):
    ours, our_slope = jax.jit(jax.vmap(jax.value_and_grad(function)))(TURNS)
    np.testing.assert_allclose(ours, value.astype(float), 0, 2e-15)
    np.testing.assert_allclose(our_slope, 2 * np.pi * slope.astype(float), 0, 1e-12)


def test_log_and_its_slope_are_accurate_over_the_whole_range():
    x = np.concatenate([np.logspace(-300, 300, 3000), 1 + TURNS / 6, 1 + TURNS * 1e-12])
    ours, slope = jax.jit(jax.vmap(jax.value_and_grad(elementary.log)))(x)
    np.testing.assert_allclose(ours, np.log(x), 1e-15)
    np.testing.assert_allclose(slope, 1 / x, 1e-15)


@pytest.mark.parametrize("name", ["cec2013/f8", "cec2017/f17"])
def test_on_a_tpu_no_float64_is_read_by_its_bits_and_the_values_stay(name, monkeypatch):
    problem = functions.get(name, 10)
    formula, x = problem.fun.args[0], problem.x_opt + 0.1
    expected = float(once(lambda x: formula(x), x))
    monkeypatch.setattr(elementary, "default_platform", lambda: "tpu")
    assert "bitcast" not in str(jax.make_jaxpr(lambda x: formula(x))(x))
    assert float(once(lambda x: formula(x), x)) == pytest.approx(expected, rel=1e-13)
