"""The cheap normal draws against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsos._core.normal import normal_quantile, quick_normal
from jaxsos._core.random import Stream

pytestmark = pytest.mark.optimised


def test_quantiles_match_scipy():
    codes = np.r_[0:4096, 4096 : 2**23 : 101, 2**23 - 64 : 2**23].astype("int32")
    exact = special.ndtri((codes | 1) / 2**24) * np.where(codes % 2, -1, 1)
    ours = jax.jit(normal_quantile, static_argnums=1)(codes, np.dtype(float))
    np.testing.assert_allclose(ours, exact, rtol=0, atol=3e-5)
    np.testing.assert_array_equal(np.sign(ours), np.sign(exact))


def test_quick_normal_is_normal():
    draws = np.asarray(jax.jit(lambda seed: quick_normal(Stream(seed), (200_000,)))(np.uint64(1)))
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    np.testing.assert_allclose([np.mean(draws**2), np.mean(draws**4)], [1, 3], rtol=0.02)
