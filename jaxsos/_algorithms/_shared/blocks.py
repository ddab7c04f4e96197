"""Populations whose size changes, held in arrays whose size cannot."""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.ordering import Population, Scores
from jaxsos._core.random import Stream
from jaxsos._core.rows import read_block, take, write_block
from jaxsos._xla.branches import computed_once, largest_of_all_runs
from jaxsos._xla.platform import on_accelerator, on_cpu

T = TypeVar("T")

# A CPU works through a large array in tiles of this many rows, and stops after the last that is in use.
TILE = 64


@cache
def block_size(first: int, last: int) -> int:
    """How many trials to evaluate at a time while a population shrinks linearly from `first` to `last`.

    The objective is also computed on the spare rows of a generation's last block, and on an accelerator on up
    to 31 blocks after the run's end. This is the widest block for which those add under 25% to a budget of
    10,000 evaluations.
    """
    sizes = np.arange(last, first + 1)

    def waste(block: int) -> float:
        spare = -sizes % block / sizes
        # A size that is rounded down is `first` for one generation only.
        return float(max(spare.mean(), spare[: max(first - last, 1)].mean())) + 31 * block / 10_000

    return next(block for block in (32, 24, 16, 12, 8, 6, 4, 3, 2, 1) if waste(block) < 0.244)


def padded(population: Population, rows: int) -> Population:
    """`population`, then empty places up to `rows`: copies of its first point that lose to everything."""
    x, scores = population
    extra = rows - len(x)
    return Population(
        jnp.concatenate([x, jnp.broadcast_to(x[0], (extra, x.shape[1]))]),
        jax.tree.map(lambda score: jnp.pad(score, (0, extra), constant_values=jnp.inf), scores),
    )


def emptied_from(scores: Scores, count: Array | int) -> Scores:
    """The scores with every place from `count` on empty."""
    live = jnp.arange(len(scores.fitness), dtype="int32") < count
    return jax.tree.map(lambda score: jnp.where(live, score, jnp.inf), scores)


def with_enough_rows(count: Array, least: int, most: int, work: Callable[[int], T]) -> T:
    """`work(rows)` for the first of least, 2·least, 4·least, … most that is at least `count`.

    Spare rows must not change the result: runs in one `vmap` share the largest, and an accelerator takes all.
    """
    if on_accelerator():
        return work(most)
    sizes = [least << k for k in range(32) if least << k < most]
    level = jnp.sum(count > jnp.array(sizes, "int32"), dtype="int32")
    return lax.switch(largest_of_all_runs(level), [partial(work, rows) for rows in (*sizes, most)])


def refilled(old: Array, source: Array, index: Array, count: Array) -> Array:
    """`source[index]`, of which only the first `count` rows matter. The others may stay as in `old`."""
    if not on_cpu() or len(old) <= TILE:
        return take(source, index)

    def fill_tile(tile: Array, rows: Array) -> Array:
        start = jnp.minimum(tile * TILE, len(old) - TILE)
        return write_block(rows, start, take(source, read_block(index, start, TILE)))

    return lax.fori_loop(jnp.int32(0), (count + TILE - 1) // TILE, fill_tile, old)


def drawn_once(rng: Stream, size: Array, draw: Callable[[Stream], T]) -> T:
    """`draw(rng)`, through `computed_once`, which explains `size`.

    A CPU would otherwise draw each trial's few numbers again for every one of its coordinates.
    """
    own = rng.fork(0)
    return computed_once(lambda: draw(copy.copy(own)), size)


def running_count(flags: Array) -> Array:
    """`cumsum` of a block's flags, in a form that fuses with its neighbours."""
    index = lax.iota("int32", len(flags))
    return jnp.sum(flags[:, None] & (index[:, None] <= index), 0, dtype="int32")
