"""What float32 cannot hold is refused or reported."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos

DE = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 3000}


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([(1.7e9 + 10, 1.7e9 + 50)], {}, "too close for float32.*x64"),
        ([(-1.7e9 - 3600, -1.7e9)], {}, "too close"),
        ([(1e-60, 1e-50)], {}, "too close"),
        (jaxsos.Bounds(1e30, 1.0001e30, log=True), {}, "too close"),
        ([(0, 10**8)], {"integrality": True}, "whole numbers that float32 skips.*x64"),
        ([(50_000_001, 50_000_001)], {"integrality": True}, "skips"),
        (None, {"integrality": True, "x0": [50_000_001]}, "skips"),
    ],
)
def test_a_range_that_float32_cannot_resolve_is_refused(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        jaxsos.minimize(jnp.sum, bounds, **DE, **options)


def landscape(x, offset, factor, flat_within):
    return offset + factor * jnp.maximum(jnp.sum((x - 1.234) ** 2), flat_within)


@pytest.mark.slow
@pytest.mark.parametrize("args", [(1e8, 1.0, 0.0), (-1e6, 1.0, 0.0), (0.0, 1e-50, 0.0), (1.0, 1e-12, 0.0)])
def test_values_that_float32_cannot_tell_apart_are_reported(args):
    with pytest.warns(RuntimeWarning, match="cannot tell the objective's values apart.*x64"):
        jaxsos.minimize(landscape, [(-5, 5)] * 3, args=args, **DE)


@pytest.mark.parametrize(
    "args",
    [
        (0.0, 1.0, 0.0),
        (1400.0, 1.0, 0.0),
        (1e8, 1e8, 0.0),
        (0.0, 1e-20, 0.0),
        (0.0, 1.0, 9.0),
        (3.0, 0.0, 0.0),
    ],
)
def test_convergence_and_true_plateaus_are_not(args):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jaxsos.minimize(landscape, [(-5, 5)] * 3, args=args, **DE)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_x64_can_be_turned_on_after_a_first_fit(wrap):
    t = np.linspace(0, 1, 40)

    @wrap
    def loss(p):
        return jnp.sum((p[0] * t - 2.1 * t) ** 2)

    assert jaxsos.minimize(loss, [(-5, 5)], **DE).x.dtype == np.float32
    with jax.enable_x64(True):
        np.testing.assert_allclose(jaxsos.minimize(loss, [(-5, 5)], **DE).x, 2.1, rtol=1e-12)
