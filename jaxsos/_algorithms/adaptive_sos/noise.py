"""What CMA-ES does about noise: it learns more slowly once noise hides its gains, and keeps running means."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.adaptive_sos.cma_es import SearchDistribution
from jaxsos._core.ordering import tame
from jaxsos._core.rows import choose

# How fast the running means forget.
_FORGETTING = 0.1
# After _PATIENCE + D batches without progress, each batch multiplies the pace by _SLOWING, down to _SLOWEST.
_PATIENCE, _SLOWING, _SLOWEST = 30, 0.96, 0.03
# Noise that is common to a batch hides a fall in the values, but not in their spread. So a spread under this
# fraction of its record also counts as progress.
_NARROWER = 0.7
# See `widening`.
_WIDENING = 0.55


class RunningMeans(NamedTuple):
    """Running means of a descent's centre, of its batches' values, and of their spread."""

    x: Array  # (D,)
    value: Array  # ()
    spread: Array  # ()


class NoiseState(NamedTuple):
    present: RunningMeans
    finished: RunningMeans  # The best of the descents that are over.
    least_value: Array  # ()
    least_spread: Array  # ()
    stalled: Array  # () Batches since either fell.
    pace: Array  # () The fraction of each update that is taken.


def start(x: Array) -> NoiseState:
    worst = tame(jnp.full((), jnp.inf, x.dtype))
    unknown = RunningMeans(x, worst, worst)
    return NoiseState(unknown, unknown, worst, worst, jnp.int32(0), jnp.ones_like(worst))


def widening(state: NoiseState | None) -> Array | float:
    """How much to favour a larger sigma. It rises as the pace falls.

    Samples that are far apart differ by more than the noise, and opposite ones still give the slope.
    """
    return 0.0 if state is None else _WIDENING * (1 - state.pace)


def slowed(old: SearchDistribution, new: SearchDistribution, state: NoiseState) -> SearchDistribution:
    def between(before: Array, after: Array) -> Array:
        return before * (1 - state.pace) + after * state.pace

    sigma = old.sigma * (new.sigma / old.sigma) ** jnp.sqrt(state.pace)
    return new._replace(mean=between(old.mean, new.mean), sigma=sigma, factor=between(old.factor, new.factor))


def observed(state: NoiseState, batch: RunningMeans, is_first: Array, is_last: Array) -> NoiseState:
    """After one batch of a descent."""
    weight = jnp.where(is_first, 1, jnp.full_like(state.pace, _FORGETTING))
    means = RunningMeans(
        *(old * (1 - weight) + new * weight for old, new in zip(state.present, batch, strict=True))
    )
    lower = is_first | (means.value < state.least_value)
    narrower = is_first | (means.spread < _NARROWER * state.least_spread)
    stalled = jnp.where(lower | narrower, 0, state.stalled + 1)
    pace = jnp.where(
        stalled > _PATIENCE + len(batch.x), jnp.maximum(state.pace * _SLOWING, _SLOWEST), state.pace
    )
    return NoiseState(
        present=means,
        finished=choose(
            is_last & (means.value < state.finished.value), means._replace(x=batch.x), state.finished
        ),
        least_value=jnp.where(lower, means.value, state.least_value),
        least_spread=jnp.where(narrower, means.spread, state.least_spread),
        stalled=stalled,
        pace=jnp.where(narrower | is_last, 1, pace),
    )


def estimate(state: NoiseState) -> Array:
    """The centre of the descent whose values were lowest."""
    return jnp.where(state.present.value < state.finished.value, state.present.x, state.finished.x)
