"""A *descent* is one run of CMA-ES, from its start until it has converged or is not worth going on with."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms.adaptive_sos import cma_es, noise
from jaxsos._algorithms.adaptive_sos.cma_es import MirroredSamples, SearchDistribution
from jaxsos._core.method import Context
from jaxsos._core.ordering import Scores, tame
from jaxsos._core.rows import choose

# Step sizes, in half-widths of the region: of the first descent, and of one that refines the best point.
FIRST_SIGMA, REFINING_SIGMA = 0.25, 1e-3
# Without `x0`, the first descent starts this fraction of the way from the centre to the best first point.
_OFF_CENTRE = 0.2
# A descent is hopeless when it is this narrow, and its values differ by less than this fraction of their
# lag behind the best point.
_NARROW, _HOPELESS = 0.03, 1e-3
# A descent is over after this many batches in a row whose better half ties.
_FLAT_BATCHES = 5


class CMADescent(NamedTuple):
    """All but `gaussian` and `noise` are scalars."""

    gaussian: SearchDistribution
    age: Array  # In batches, like the next two.
    stalled: Array  # Since `record` last fell.
    flat: Array  # Since the better half of a batch last differed.
    record: Array  # The least median of any batch so far. With constraints, the least reach of one.
    best: Array  # The least value that this descent has seen.
    restarts: Array  # How many descents came before this one.
    refined: Array  # A best point with this value, or a higher one, needs no more refining.
    noise: noise.NoiseState | None


def renewed(old: CMADescent, gaussian: SearchDistribution) -> CMADescent:
    """A new descent from `gaussian`, which keeps what `old` knew of the earlier ones."""
    zero, worst = jnp.int32(0), jnp.full_like(gaussian.sigma, jnp.inf)
    return old._replace(gaussian=gaussian, age=zero, stalled=zero, flat=zero, record=worst, best=worst)


def start(context: Context) -> CMADescent:
    x, middle = context.best.x, context.region[0] / 2 + context.region[1] / 2
    first = x if context.has_x0 else middle + _OFF_CENTRE * (x - middle)
    gaussian, zero = cma_es.around(first, FIRST_SIGMA, context), jnp.int32(0)
    worst = jnp.full_like(gaussian.sigma, jnp.inf)
    return CMADescent(
        gaussian, zero, zero, zero, worst, worst, zero, worst, noise.start(x) if context.noisy else None
    )


def resume(descent: CMADescent, context: Context) -> CMADescent:
    """For a new season: go on if this descent is new or holds the best point, and else refine that point."""
    if context.noisy:
        return descent
    gaussian = cma_es.around(context.best.x, REFINING_SIGMA, context)
    if context.best.scores.violation is None:
        goes_on = (context.generation == 0) | (descent.best <= context.best.scores.fitness)
        # A first descent that was cut short has learnt a shape that is still of use.
        moved = descent.gaussian._replace(mean=gaussian.mean, path=gaussian.path)
        gaussian = choose(descent.restarts == 0, moved, gaussian)
    else:
        # With constraints, values alone do not say who holds the best point. Only a new descent goes on.
        goes_on = (descent.age == 0) & (descent.restarts == 0)
    return choose(goes_on, descent, renewed(descent, gaussian))


def estimate(descent: CMADescent, context: Context) -> Array:
    """The best point, unless this descent found it: its centre is then likely to be better still."""
    if descent.noise is not None:
        return noise.estimate(descent.noise)
    if context.best.scores.violation is not None:
        return context.best.x
    leads = descent.best <= context.best.scores.fitness
    return jnp.where(leads, cma_es.centre(descent.gaussian, context), context.best.x)


def absorb(
    descent: CMADescent, samples: MirroredSamples, scores: Scores, merit: Array, context: Context
) -> tuple[CMADescent, Array]:
    """The descent after a batch that is ranked by `merit`, and whether it is over.

    It is over when its samples no longer differ in x or in value, when it has long made no progress, or when
    it has closed in on a basin that is plainly worse than the best point's.
    """
    rows, dim = len(merit), len(context.lower)
    index, eps = jnp.arange(rows, dtype="int32"), float(np.finfo(merit.dtype).eps)
    # A point's rank is the number of points before it. Unlike a sort, counting needs no kernel of its own.
    before = (merit[:, None] < merit) | ((merit[:, None] == merit) & (index[:, None] < index))
    ranks = before.sum(0, dtype="int32")
    least, median = tame(merit.min()), tame(jnp.where(ranks == rows // 2, merit, -jnp.inf).max())
    gaussian = cma_es.learn(descent.gaussian, samples, ranks, noise.widening(descent.noise), context)
    if descent.noise is not None:
        gaussian = noise.slowed(descent.gaussian, gaussian, descent.noise)

    # How far the samples reach along each variable, in units. They need never span more than the box.
    reach = lax.stop_gradient(jnp.abs(samples.y[:-1]).max(0) * gaussian.sigma)
    box = lax.stop_gradient(context.upper / 2 - context.lower / 2)
    room = 2 * jnp.clip(box / jnp.where(gaussian.unit > 0, gaussian.unit, 1), 1, 1e12).max()
    widest = reach.max()
    gaussian = gaussian._replace(sigma=gaussian.sigma * (room / jnp.maximum(widest, room)))

    # A Lagrangian moves, so under constraints only a narrower distribution shows progress.
    progress = median if scores.violation is None else widest
    new = descent._replace(
        gaussian=gaussian,
        age=descent.age + 1,
        stalled=jnp.where(progress < descent.record, 0, descent.stalled + 1),
        flat=jnp.where(median - least <= 4 * eps * jnp.abs(least), descent.flat + 1, 0),
        record=jnp.where(progress < descent.record, progress, descent.record),
        best=jnp.minimum(descent.best, scores.fitness.min()),
    )
    resolution = jnp.maximum(2 * eps * jnp.abs(gaussian.mean), eps**1.5 * gaussian.unit)
    spent = jnp.all(reach * gaussian.unit <= resolution) | (new.flat >= _FLAT_BATCHES) | ~jnp.isfinite(widest)
    if descent.noise is not None:
        value = median if scores.violation is None else tame(scores.fitness).mean()
        batch = noise.RunningMeans(cma_es.centre(gaussian, context), value, median - least)
        new = new._replace(noise=noise.observed(descent.noise, batch, new.age == 1, spent))
    else:
        lag = tame(scores.fitness.min()) - tame(context.best.scores.fitness)
        hopeless = (median - least < _HOPELESS * lag) & (widest < _NARROW) & (new.age > 2 * _FLAT_BATCHES)
        if context.best.scores.violation is not None:
            hopeless &= context.best.scores.violation == 0
        most_batches_without_progress = 60 + 30 * dim // rows
        spent |= hopeless | (new.stalled > most_batches_without_progress)
    return new, spent
