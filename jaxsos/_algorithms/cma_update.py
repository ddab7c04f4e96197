"""A normal distribution that learns from ranked samples: the active CMA-ES update.

The equations and constants are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772).
Lengths are in half-widths of the search region, from an anchor point, so that no box can overflow them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms._shared.blocks import emptied_from, with_enough_rows
from jaxsos._algorithms._shared.operators import safe_sqrt
from jaxsos._algorithms._shared.small_matrices import cholesky, diagonal
from jaxsos._core.method import Context
from jaxsos._core.normal import quick_normal
from jaxsos._core.ordering import Order, Scores, tame
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose, read_block, take
from jaxsos._xla.arithmetic import product
from jaxsos._xla.branches import computed_once, when
from jaxsos._xla.platform import on_accelerator

# Above this dimension a full covariance costs too much, and takes too long to learn.
LARGEST_FULL_DIM = 200

# Space is bent within this distance of each bound.
_MARGIN = 0.05
# The largest σ, as a fraction of the box's half-width.
_WIDEST = 2 / 3
# A bound that is farther than this counts as this far, so that sums of distances stay finite.
_FARTHEST = 1e30


class Gaussian(NamedTuple):
    anchor: Array  # (D,) The point that `mean` is measured from, in the problem's units.
    unit: Array | None  # (D,) The region's half-width when this search began. None if that is the box.
    mean: Array  # (D,)
    sigma: Array  # ()
    covariance: Array  # (D, D), or (D,) for its diagonal alone.
    factor: Array  # Likewise. Its Cholesky factor when that was last renewed.
    sigma_path: Array  # (D,)
    covariance_path: Array  # (D,)
    age: Array  # () In updates, like the next two.
    stalled: Array  # () Since the median sample last set a record.
    flat: Array  # () Since the better half of the samples last differed.
    record: Scores  # ()
    spent: Array  # () Whether more samples would be wasted.


class Samples(NamedTuple):
    z: Array  # (largest λ, D) Standard normal.
    y: Array  # (largest λ, D) z·factor
    scores: Scores  # (largest λ,)


def _unit(gaussian: Gaussian, context: Context) -> Array:
    return context.half_width if gaussian.unit is None else gaussian.unit


def _room(anchor: Array, unit: Array, context: Context) -> tuple[Array, Array]:
    """The distances from the anchor down to the lower bound and up to the upper."""
    halves = lax.stop_gradient((anchor / 2 - context.lower / 2, context.upper / 2 - anchor / 2))
    below, above = (2 * (half / lax.stop_gradient(jnp.where(unit > 0, unit, 1))) for half in halves)
    return jnp.minimum(below, _FARTHEST), jnp.minimum(above, _FARTHEST)


def _unscored(context: Context, shape: tuple[int, ...] = ()) -> Scores:
    return jax.tree.map(lambda score: jnp.full(shape, jnp.inf, score.dtype), context.best.scores)


def new_gaussian(x: Array, sigma: Array | float, full: bool, context: Context) -> Gaussian:
    """A round distribution about the point `x`."""
    unit = context.half_width
    below, above = _room(x, unit, context)
    near = jnp.minimum(below, above)
    # Within the margin, the mean is the place that `draw` folds onto x.
    outwards = jnp.where(near < _MARGIN, near + _MARGIN - safe_sqrt(4 * _MARGIN * near), 0)
    mean = jnp.where(below < above, -outwards, outwards)
    identity = jnp.eye(len(x), dtype=x.dtype) if full else jnp.ones_like(x)
    path, zero, record = jnp.zeros_like(x), jnp.zeros((), "int32"), _unscored(context)
    sigma = jnp.asarray(sigma, x.dtype)
    # With a `scale` the region follows the best point, so its present width must be stored.
    kept = None if context.region[0] is context.lower else unit
    return Gaussian(x, kept, mean, sigma, identity, identity, path, path, zero, zero, zero, record, zero > 0)


def no_samples(rows: int, context: Context) -> Samples:
    blank = jnp.zeros((rows, len(context.lower)), context.lower.dtype)
    return Samples(blank, blank, _unscored(context, (rows,)))


def draw(gaussian: Gaussian, rng: Stream, rows: int, context: Context) -> tuple[Array, Array, Array]:
    """Points in the box, with their z and y.

    Space is folded into the box by mirrors, with a parabola within a margin of each bound. An optimum on a
    bound is then a smooth minimum, and the samples need no repair.
    """
    anchor, unit, factor = gaussian.anchor, _unit(gaussian, context), gaussian.factor
    z = quick_normal(rng, (rows, len(anchor)))
    z = computed_once(lambda: z, context.nfev)
    y = product(z, factor) if factor.ndim == 2 else z * factor
    offset, (below, above) = gaussian.mean + gaussian.sigma * y, _room(anchor, unit, context)
    near = jnp.minimum(below + offset, above - offset)
    inside, plain = near >= _MARGIN, anchor + unit * offset

    def fold() -> Array:
        span, beyond = below + above + 2 * _MARGIN, jnp.abs(near + _MARGIN)
        turned = jnp.abs(beyond - 2 * span * jnp.round(beyond * (0.5 / span)))
        crossed = turned > span / 2
        gap = jnp.where(crossed, span - turned, turned)  # To the nearer mirror.
        depth = unit * jnp.where(gap < 2 * _MARGIN, gap * (gap * (0.25 / _MARGIN)), gap - _MARGIN)
        low = (below + offset < above - offset) != crossed
        return jnp.where(inside, plain, jnp.where(low, context.lower + depth, context.upper - depth))

    return fold() if on_accelerator() else when(~inside.all(), fold, plain), z, y


class _Rates(NamedTuple):
    mu_eff: Array  # () μ_eff, the effective number of parents.
    rank_one: Array  # () c₁
    rank_mu: Array  # () c_μ
    weight_sum: Array  # () Of all weights, the negative ones included.


def _weights(count: int, capacity: int, dim: int, full: bool) -> tuple[np.ndarray, list[float]]:
    """For `count` samples, the weight of each rank (equations 49–53) and the `_Rates` (57–58)."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    mu_eff, bad_mu_eff = (side.sum() ** 2 / np.sum(side**2) for side in (good, bad))
    speed = 1 if full else (dim + 2) / 3  # A diagonal has fewer numbers to learn (Ros and Hansen, 2008).
    rank_one = speed * 2 / ((dim + 1.3) ** 2 + mu_eff)
    rank_mu = min(1 - rank_one, speed * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))
    limits = (
        1 + rank_one / rank_mu,
        1 + 2 * bad_mu_eff / (mu_eff + 2),
        (1 - rank_one - rank_mu) / (dim * rank_mu),
    )
    weights = good / good.sum() - min(limits) * bad / bad.sum()
    return np.pad(weights, (0, capacity - count)), [mu_eff, rank_one, rank_mu, 1 - min(limits)]


def _places(scores: Scores, block: int, order: Order) -> Array:
    """How many points come before each one. Counting vectorises, where a sort does not."""
    index = jnp.arange(len(scores.fitness), dtype="int32")

    def count(k: Array, places: Array) -> Array:
        rivals, rows = jax.tree.map(lambda a: a[:, None], read_block((scores, index), k * block, block))
        before = order.better(rivals, scores) | (~order.better(scores, rivals) & (rows < index))
        return places + before.sum(0, dtype="int32")

    return lax.fori_loop(0, len(index) // block, count, jnp.zeros_like(index))


def learn(gaussian: Gaussian, samples: Samples, count: Array, least: int, context: Context) -> Gaussian:
    """The distribution after its first `count` samples, where `count` is `least` times a power of two."""
    dim, full, capacity = len(gaussian.mean), gaussian.factor.ndim == 2, len(samples.z)
    samples, order, dtype = lax.stop_gradient(samples), context.order, samples.z.dtype
    # `count` is traced, so the weights and rates for every λ are tabulated, and `level` picks their row.
    counts = [least << k for k in range((capacity // least).bit_length())]
    level = sum(((count > each).astype("int32") for each in counts[:-1]), jnp.int32(0))
    tables = zip(*(_weights(each, capacity, dim, full) for each in counts), strict=True)
    by_place, rates = (jnp.asarray(np.array(table), dtype) for table in tables)
    # A CPU works through the samples in use. An accelerator takes them all at once, the spare at weight 0.
    block = capacity if on_accelerator() else least

    def rank(rows: int) -> tuple[Array, Scores, Scores]:
        scores = emptied_from(read_block(samples.scores, jnp.int32(0), rows), count)
        places = _places(scores, block, order)
        best, median = (
            jax.tree.map(lambda score, k=k: jnp.where(places == k, score, jnp.inf).min(), scores)
            for k in (0, count // 2)
        )
        return jnp.pad(places, (0, capacity - rows)), best, median

    places, best, median = with_enough_rows(count, least, capacity, rank)

    def sums_of(k: Array) -> tuple[Array, ...]:
        z, y, place = read_block((samples.z, samples.y, places[:, None]), k * block, block)
        weight = take(by_place.ravel(), level * capacity + place)
        good = jnp.maximum(weight, 0)
        active = jnp.where(weight < 0, weight * dim / (jnp.sum(z**2, 1, keepdims=True) + 1e-9), weight)
        good, active = computed_once(lambda: (good, active), count)
        scatter = product((active * y).T, y) if full else jnp.sum(active * y**2, 0)
        return jnp.sum(good * z, 0), jnp.sum(good * y, 0), scatter

    if block == capacity:
        sums = sums_of(jnp.int32(0))
    else:
        zeros = tuple(map(jnp.zeros_like, (gaussian.mean, gaussian.mean, gaussian.covariance)))
        sums = lax.fori_loop(
            0, count // block, lambda k, sums: jax.tree.map(jnp.add, sums, sums_of(k)), zeros
        )
    z_mean, y_mean, scatter = sums
    adapted = _adapt(gaussian, z_mean, y_mean, scatter, _Rates(*take(list(rates.T), level)), context)
    return _judge(adapted, best, median, count, order)


def _adapt(
    old: Gaussian, z_mean: Array, y_mean: Array, scatter: Array, rates: _Rates, context: Context
) -> Gaussian:
    """Equations 42–47. With a Cholesky factor, the mean z stands for C^(−1/2)·y (Krause et al., 2016)."""
    dim, full, age = len(z_mean), scatter.ndim == 2, old.age + 1
    mu_eff, c_1, c_mu, weight_sum = rates
    c_s = (mu_eff + 2) / (dim + mu_eff + 5)
    c_c = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
    damping = 1 + 2 * jnp.maximum(jnp.sqrt((mu_eff - 1) / (dim + 1)) - 1, 0) + c_s
    sigma_path = (1 - c_s) * old.sigma_path + jnp.sqrt(c_s * (2 - c_s) * mu_eff) * z_mean
    length = safe_sqrt(jnp.sum(sigma_path**2)) / (math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    steady = length < (1.4 + 2 / (dim + 1)) * jnp.sqrt(1 - (1 - c_s) ** (2 * age.astype(mu_eff.dtype)))
    path = (1 - c_c) * old.covariance_path + jnp.where(steady, jnp.sqrt(c_c * (2 - c_c) * mu_eff), 0) * y_mean
    kept = 1 - c_1 * jnp.where(steady, 1, 1 - c_c * (2 - c_c)) - c_mu * weight_sum
    # The largest variance is kept near 1 and sigma carries the scale, so that neither drifts out of range.
    scale = jnp.sqrt(jnp.maximum(jnp.max(diagonal(old.covariance) if full else old.covariance), 1e-12))
    path, kept, shrink = computed_once(lambda: (path, kept, 1 / scale), age)
    covariance = kept * old.covariance + c_1 * (jnp.outer(path, path) if full else path**2) + c_mu * scatter
    covariance, path, scale, shrink = lax.stop_gradient((covariance * shrink**2, path, scale, shrink))
    if full:
        # C changes slowly, so it is factored only every 1/(2·D·(c₁ + c_μ)) updates, as in Hansen's own code.
        period = jnp.maximum(0.5 / (dim * (c_1 + c_mu)), 1).astype("int32")
        factor = when(age % period == 0, lambda: cholesky(covariance), old.factor * shrink)
    else:
        factor = jnp.sqrt(covariance)
    sound = factor[-1, -1] > 0 if full else jnp.all(factor > 0)
    growth = lax.stop_gradient(jnp.exp(jnp.minimum(c_s / damping * (length - 1), 1)))
    widest = jnp.asarray(_WIDEST, mu_eff.dtype)
    if old.unit is not None:
        widest *= jnp.clip(jnp.max(jnp.add(*_room(old.anchor, old.unit, context))) / 2, 1, _FARTHEST**0.5)
    return old._replace(
        mean=old.mean + old.sigma * y_mean,
        sigma=jnp.minimum(old.sigma * scale * growth, widest),
        covariance=covariance,
        factor=factor,
        sigma_path=sigma_path,
        covariance_path=path * shrink,
        age=age,
        spent=~sound,
    )


def _judge(gaussian: Gaussian, best: Scores, median: Scores, count: Array, order: Order) -> Gaussian:
    """Whether the distribution has collapsed, lies on a plateau or has stopped making progress."""
    dim, eps = len(gaussian.mean), np.finfo(gaussian.mean.dtype).eps
    level = jnp.array(True)
    for a, b in zip(order.keys(best), order.keys(median), strict=True):
        level &= jnp.abs(tame(a) - tame(b)) <= 4 * eps * jnp.abs(tame(a))
    improved = order.better(median, gaussian.record)
    stalled, flat = jnp.where(improved, 0, gaussian.stalled + 1), jnp.where(level, gaussian.flat + 1, 0)
    collapsed = gaussian.sigma < max(eps, 1e-13)
    spent = gaussian.spent | collapsed | (flat >= 5) | (stalled > 120 + 30 * dim // count)
    record = choose(improved, median, gaussian.record)
    return gaussian._replace(stalled=stalled, flat=flat, record=record, spent=spent)
