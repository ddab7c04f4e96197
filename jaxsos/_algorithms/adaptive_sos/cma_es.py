"""How the CMA-ES of `adaptive_sos` samples, and how it learns from one batch.

It adapts a square root of the covariance by matrix products alone (MA-ES: Beyer and Sendhoff, 2017), so it
factorizes nothing. Samples come in opposite pairs, and the worse half has negative weights, as in active
CMA-ES. The learning rates are those of Hansen's tutorial (arXiv:1604.00772), times the factors below.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms.adaptive_sos.mirrors import fold, mirrors, unfold
from jaxsos._core.method import Context
from jaxsos._core.normal import quick_normal
from jaxsos._core.random import Stream
from jaxsos._core.rows import take
from jaxsos._xla.arithmetic import product
from jaxsos._xla.branches import computed_once

# Above this dimension a full covariance costs too much, and takes too long to learn.
LARGEST_FULL_DIM = 200

_RANK_ONE_FACTOR, _RANK_MU_FACTOR, _NEGATIVE_FACTOR, _SIGMA_FACTOR = 0.9, 2.2, 0.85, 1.5
# A path longer than this many times √D only says that sigma is still growing, and is cut to that length.
_LONGEST_PATH = 1.55


class SearchDistribution(NamedTuple):
    """Samples are mean + sigma·unit·(z·factor), for standard normal z, folded into the box."""

    mean: Array  # (D,)
    unit: Array  # (D,) The half-width of the region when the descent began.
    sigma: Array  # ()
    factor: Array  # (D, D), or (D,) for only a diagonal. A square root of the covariance.
    path: Array  # (D,) The evolution path: a running mean of the selected z.


class MirroredSamples(NamedTuple):
    """One row for each opposite pair. The path is a last row, so that one product serves it too."""

    z: Array  # (pairs + 1, D)
    y: Array  # (pairs + 1, D) z·factor


def around(x: Array, sigma: Array | float, context: Context) -> SearchDistribution:
    """A round distribution about the point `x`."""
    unit = lax.stop_gradient(context.half_width)
    factor = jnp.eye(len(x), dtype=x.dtype) if len(x) <= LARGEST_FULL_DIM else jnp.ones_like(x)
    return SearchDistribution(
        unfold(x, unit, context), unit, jnp.asarray(sigma, x.dtype), factor, jnp.zeros_like(x)
    )


def centre(gaussian: SearchDistribution, context: Context) -> Array:
    return fold(gaussian.mean, gaussian.unit, context)


def draw(
    gaussian: SearchDistribution, rows: int, rng: Stream, context: Context
) -> tuple[Array, MirroredSamples]:
    pairs, factor = (rows + 1) // 2, gaussian.factor
    normal = quick_normal(rng, (pairs, len(factor)))
    z = computed_once(lambda: jnp.concatenate([normal, gaussian.path[None]]), context.nfev)
    y = computed_once(lambda: product(z, factor), context.nfev) if factor.ndim == 2 else z * factor
    steps = gaussian.sigma * jnp.concatenate([y[:pairs], -y[: rows - pairs]])
    return fold(gaussian.mean + gaussian.unit * steps, gaussian.unit, context), MirroredSamples(z, y)


class _LearningRates(NamedTuple):
    good: np.ndarray  # By rank, the weights of the better half. They sum to 1, like `bad`.
    bad: np.ndarray  # Likewise, of the worse half.
    mu_eff: float  # The effective number of samples in the mean.
    rank_one: float  # c₁
    rank_mu: float  # c_μ
    negative: float  # The rate at which the worse half narrows the distribution.
    cumulation: float  # c_σ


def _rates(rows: int, dim: int, full: bool) -> _LearningRates:
    raw = math.log((rows + 1) / 2) - np.log(np.arange(1, rows + 1))
    good, bad = (part / part.sum() for part in (np.maximum(raw, 0), np.maximum(-raw, 0)))
    mu_eff = 1 / float(np.sum(good**2))
    speed = 2 if full else 2 * (dim + 2) / 3  # A diagonal has fewer numbers to learn (Ros and Hansen, 2008).
    rank_one = min(_RANK_ONE_FACTOR * speed / ((dim + 1.3) ** 2 + mu_eff), 0.3)
    rank_mu = min(_RANK_MU_FACTOR * speed * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff), 0.5)
    # A bad sample takes up to D·`negative` of the variance along it, so the rate must stay below 1/D.
    negative = _NEGATIVE_FACTOR * min(rank_one + rank_mu, 1 / dim)
    return _LearningRates(good, bad, mu_eff, rank_one, rank_mu, negative, (mu_eff + 2) / (dim + mu_eff + 5))


def learn(
    old: SearchDistribution, samples: MirroredSamples, ranks: Array, widening: Array | float, context: Context
) -> SearchDistribution:
    """The distribution after a batch whose points came in the order of `ranks`, 0 being the best.

    The mean moves by the weighted mean of the better half. The factor A becomes
    (1 − c/2)·A + ½·Σ wᵢ·zᵢᵀ·(zᵢ·A), where w is positive for the path and the better half, and negative for
    the worse half, and c is its sum. To first order that is CMA-ES's update of the covariance AᵀA. Sigma
    grows if the path's squared length, divided by a random path's, is above 1 − `widening`.
    """
    (z, y), rows, dim = lax.stop_gradient(samples), len(ranks), len(old.mean)
    pairs, full = (rows + 1) // 2, old.factor.ndim == 2
    rates = _rates(rows, dim, full)

    def by_pair(weights: np.ndarray) -> tuple[Array, Array]:
        """The weights of each pair's first and second sample, with a 0 for the row of the path."""
        taken = take(jnp.asarray(weights, z.dtype), ranks)
        return jnp.pad(taken[:pairs], (0, 1)), jnp.pad(taken[pairs:], (0, 2 * pairs + 1 - rows))

    def weigh() -> tuple[Array, Array]:
        """Each row's weight in the mean, and in the factor."""
        (first, second), bad = by_pair(rates.good), sum(by_pair(rates.bad))
        # As in active CMA-ES, a bad sample is rescaled to the usual length, √D. A long one could otherwise
        # make the factor singular.
        shortness = dim / (jnp.sum(z**2, 1) + 1e-9)
        of_pairs = rates.rank_mu * (first + second) - rates.negative * bad * shortness
        of_path = rates.rank_one * jnp.minimum(1, _LONGEST_PATH**2 * shortness)
        return first - second, jnp.where(np.arange(pairs + 1) == pairs, of_path, of_pairs) / 2

    net, stretch = (weights[:, None] for weights in computed_once(weigh, context.nfev))
    kept = 1 - (rates.rank_one + rates.rank_mu - rates.negative) / 2
    factor = kept * old.factor + (product((stretch * z).T, y) if full else jnp.sum(stretch * z * y, 0))

    # Cumulative step-size adaptation, on the squared length of the path. The two samples of a pair cancel
    # when both rank well, as they do when sigma is too large. That shortens the path, and so shrinks sigma
    # sooner. With noise, though, pairs cancel by chance whatever sigma is. `gain` then makes up for all the
    # variance that random ranks would cancel, and otherwise for a tenth of it.
    cancelled = (1 - 1 / rates.mu_eff) / (rows - 1) * (1 if context.noisy else 0.1)
    gain = math.sqrt(rates.cumulation * (2 - rates.cumulation) / (1 / rates.mu_eff - cancelled))
    path = (1 - rates.cumulation) * old.path + gain * jnp.sum(net * z, 0)
    pace = _SIGMA_FACTOR * rates.cumulation / (1 + rates.cumulation) / 2
    sigma = old.sigma * jnp.exp(jnp.minimum(pace * (jnp.sum(path**2) / dim - 1 + widening), 1))
    low, high, _ = mirrors(old.unit, context)
    mean = jnp.clip(old.mean + old.unit * (old.sigma * jnp.sum(net * y, 0)), low, high)
    return SearchDistribution(mean, old.unit, sigma, factor, path)
