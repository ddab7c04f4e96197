"""When a descent of CMA-ES is over, and where the next begins."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._algorithms.adaptive_sos import cma_es, noise
from jaxsos._algorithms.adaptive_sos.cma_es import Gaussian, Samples
from jaxsos._core.method import Context
from jaxsos._core.ordering import Scores, tame
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose
from jaxsos._xla.branches import when

# Widths, in half-widths of the region. A restart's is log-uniform, from _WIDEST_RESTART down.
_FIRST_SIGMA, _REFINING_SIGMA, _WIDEST_RESTART, _RESTART_E_FOLDS = 0.25, 1e-3, 0.4, 3.5
# Without `x0`, the first descent starts this share of the way from the centre to the best first point.
_OFF_CENTRE = 0.2
# The share of restarts that begin at the best point, and not at a random one.
_LOCAL_RESTARTS = 0.3
# A descent is hopeless when it is this narrow and its values differ by this share of its lag behind the best.
_NARROW, _HOPELESS = 0.03, 1e-3
_FLAT_BATCHES = 5


class Descent(NamedTuple):
    gaussian: Gaussian
    age: Array  # In batches, like the next two.
    stalled: Array  # Since `record` last fell.
    flat: Array  # Since the better half of a batch last differed.
    record: Array
    best: Array  # The least value that it has seen.
    restarts: Array
    refined: Array  # The least value at which a descent has ended, or a refining one begun.
    watch: noise.Watch | None


def _begun(old: Descent, gaussian: Gaussian) -> Descent:
    zero, worst = jnp.int32(0), jnp.full_like(gaussian.sigma, jnp.inf)
    return old._replace(gaussian=gaussian, age=zero, stalled=zero, flat=zero, record=worst, best=worst)


def start(context: Context) -> Descent:
    x, middle = context.best.x, context.region[0] / 2 + context.region[1] / 2
    first = x if context.has_x0 else middle + _OFF_CENTRE * (x - middle)
    gaussian, zero = cma_es.around(first, _FIRST_SIGMA, context), jnp.int32(0)
    worst = jnp.full_like(gaussian.sigma, jnp.inf)
    return Descent(
        gaussian, zero, zero, zero, worst, worst, zero, worst, noise.start(x) if context.noisy else None
    )


def resume(descent: Descent, context: Context) -> Descent:
    """For a new season: go on if this descent holds the best point, and otherwise refine that point."""
    if context.noisy:
        return descent
    gaussian, goes_on = cma_es.around(context.best.x, _REFINING_SIGMA, context), context.generation == 0
    if context.best.scores.violation is None:
        goes_on |= descent.best <= context.best.scores.fitness
        # A first descent that was cut short has learnt a shape that is still of use.
        moved = descent.gaussian._replace(mean=gaussian.mean, path=gaussian.path)
        gaussian = choose(descent.restarts == 0, moved, gaussian)
    return choose(goes_on, descent, _begun(descent, gaussian))


def propose(
    descent: Descent, rows: int, rng: Stream, context: Context
) -> tuple[Array, tuple[Samples, Array]]:
    """The points, their samples, and uniform draws for a restart in case there is one."""
    x, samples = cma_es.draw(descent.gaussian, rows, rng, context)
    return x, (samples, rng.uniform(len(context.lower) + 2))


def estimate(descent: Descent, context: Context) -> Array:
    return (
        cma_es.centre(descent.gaussian, context) if descent.watch is None else noise.estimate(descent.watch)
    )


def _restarted(descent: Descent, chance: Array, context: Context) -> Descent:
    """A best point that no descent has ended on, such as `x0` in a narrow basin, is refined first."""
    best = context.best.scores.fitness
    refined = jnp.minimum(descent.refined, descent.best)
    refines = (best < refined) & (not context.noisy)
    anywhere = context.region[0] * (1 - chance[2:]) + context.region[1] * chance[2:]
    x = jnp.where(refines | (chance[0] < _LOCAL_RESTARTS), context.best.x, anywhere)
    sigma = jnp.where(refines, _REFINING_SIGMA, _WIDEST_RESTART * jnp.exp(-_RESTART_E_FOLDS * chance[1]))
    counted = descent._replace(restarts=descent.restarts + 1, refined=jnp.minimum(refined, best))
    return _begun(counted, cma_es.around(x, sigma, context))


def absorb(
    descent: Descent, memo: tuple[Samples, Array], scores: Scores, merit: Array, context: Context
) -> tuple[Descent, Array]:
    """The descent after a batch that is ranked by `merit`, or a new one; and whether it is new."""
    (samples, chance), rows, dim = memo, len(merit), len(context.lower)
    index, eps = jnp.arange(rows, dtype="int32"), float(np.finfo(merit.dtype).eps)
    before = (merit[:, None] < merit) | ((merit[:, None] == merit) & (index[:, None] < index))
    ranks = before.sum(0, dtype="int32")
    least, median = tame(merit.min()), tame(jnp.where(ranks == rows // 2, merit, -jnp.inf).max())
    gaussian = cma_es.learn(descent.gaussian, samples, ranks, noise.widening(descent.watch), context)
    if descent.watch is not None:
        gaussian = noise.slowed(descent.gaussian, gaussian, descent.watch)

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
    if descent.watch is not None:
        value = median if scores.violation is None else tame(scores.fitness).mean()
        batch = noise.Means(cma_es.centre(gaussian, context), value, median - least)
        new = new._replace(watch=noise.observed(descent.watch, batch, new.age == 1, spent))
    else:
        lag = tame(scores.fitness.min()) - tame(context.best.scores.fitness)
        hopeless = (median - least < _HOPELESS * lag) & (widest < _NARROW) & (new.age > 2 * _FLAT_BATCHES)
        if context.best.scores.violation is not None:
            hopeless &= context.best.scores.violation == 0
        spent |= hopeless | (new.stalled > 60 + 30 * dim // rows)
    return when(spent, lambda: _restarted(new, chance, context), new), spent
