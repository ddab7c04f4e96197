"""SHADE's memory of the step sizes and crossover rates that worked (Tanabe and Fukunaga, 2013)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.normal import tabled_normal
from jaxsos._core.ordering import Order, Scores, tame
from jaxsos._core.random import Stream
from jaxsos._core.rows import take
from jaxsos._xla.branches import computed_once


class History(NamedTuple):
    scale: Array  # (memory_size,) Centres for F.
    rate: Array  # (memory_size,) Centres for CR. One that is 0 gives exactly 0.
    oldest: Array  # () The slot that is written next.


def new_history(slots: int, scale: float, rate: float, dtype: Any) -> History:
    return History(jnp.full(slots, scale, dtype), jnp.full(slots, rate, dtype), jnp.zeros((), "int32"))


def draw_settings(history: History, rng: Stream, rows: int) -> tuple[Array, Array]:
    """F ~ Cauchy(centre, 0.1), positive and cut at 1, and CR ~ N(centre, 0.1²), cut to [0, 1]."""
    slot = rng.integers(rows, len(history.scale))
    scale, rate = take(history.scale, slot), take(history.rate, slot)
    # The paper redraws F until it is positive. A Cauchy draw is the tangent of a uniform angle, so the same
    # is had by starting the angle where F is 0.
    least = take(computed_once(lambda: jnp.arctan(-10 * history.scale), history.oldest + 1), slot)
    angle = least + (1.57 - least) * rng.uniform(rows)
    scale = jnp.clip(scale + 0.1 * _tangent(angle), 1e-6, 1)
    return scale, jnp.where(rate > 0, jnp.clip(rate + 0.1 * tabled_normal(rng, rows), 0, 1), 0)


def _tangent(angle: Array) -> Array:
    """A Padé approximant, which vectorises. It is within 1e-4 of its size wherever F is not cut."""
    square = angle**2
    return angle * (945 + square * (square - 105)) / (945 + square * (15 * square - 420))


def gains(order: Order, parent: Scores, trial: Scores) -> Array:
    """How much better each trial is than its parent, in the first key where they differ; else 0."""
    old, new = order.keys(parent), order.keys(trial)
    gain = jnp.where(old[0] == new[0], tame(old[-1]) - tame(new[-1]), tame(old[0]) - tame(new[0]))
    return jnp.where(order.better(trial, parent), gain, 0)


def moments(gain: Array, scale: Array, rate: Array) -> Array:
    """The sums that `remember` needs. Those of several blocks add up."""
    return lax.stop_gradient(jnp.sum(gain * jnp.stack([scale, scale**2, rate, rate**2]), 1))


def remember(history: History, sums: Array, *, averaged: bool = False) -> History:
    """Overwrite the oldest slot with the gain-weighted Lehmer means, unless nothing was gained.

    With `averaged`, the slot moves only halfway to them, though a CR of 0 is still stored as 0.
    """
    scale, rate = sums[1::2] / jnp.maximum(sums[::2], np.finfo(sums.dtype).tiny)
    if averaged:
        scale, rate = (scale + history.scale) / 2, jnp.where(rate > 0, (rate + history.rate) / 2, 0)
    slots = len(history.scale)
    written = (lax.iota("int32", slots) == history.oldest) & (sums[0] > 0)
    return History(
        jnp.where(written, scale, history.scale),
        jnp.where(written, rate, history.rate),
        (history.oldest + (sums[0] > 0).astype("int32")) % slots,
    )
