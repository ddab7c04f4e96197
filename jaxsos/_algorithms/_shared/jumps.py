"""Jumps from a local minimum to the start of another descent, and a tally of which kinds pay."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsos._core.method import Context
from jaxsos._core.rows import take

KINDS = 10
# The fraction of jumps whose kind is drawn evenly, whatever the tally says.
_EVEN_FRACTION = 0.3
# The tally forgets this fraction of itself with each jump that it counts.
_FADING = 0.005
# Each kind is credited with this many successes at the average price, so that one lucky jump does not rule.
_PRIOR_SUCCESSES = 0.3


class Tally(NamedTuple):
    """Sums that slowly forget, one for each kind of jump.

    The last entry is the total over all kinds. Keeping it spares a GPU the launch that adding them up takes.
    """

    successes: Array  # (KINDS + 1,)
    evaluations: Array  # (KINDS + 1,)


def counted(tally: Tally, kind: Array, ended: Array, success: Array, evaluations: Array) -> Tally:
    """The tally with the descents that `ended`. A kind that is out of range is not counted."""
    dtype = tally.successes.dtype
    column, kind = jnp.arange(KINDS + 1, dtype="int32"), kind[:, None]
    mine = ended[:, None] & (kind < KINDS) & ((kind == column) | (column == KINDS))
    kept = jnp.exp(-_FADING * ended.sum(dtype=dtype))
    added = (jnp.sum(jnp.where(mine, each.astype(dtype)[:, None], 0), 0) for each in (success, evaluations))
    return Tally(*(kept * old + new for old, new in zip(tally, added, strict=True)))


def pick_kind(tally: Tally, draw: Array) -> Array:
    """A kind for each uniform `draw`, with odds that follow its successes per evaluation."""
    price = (tally.evaluations[-1] + 1) / (tally.successes[-1] + 1)
    *running, total = itertools.accumulate(
        (tally.successes[k] + _PRIOR_SUCCESSES) / (tally.evaluations[k] + _PRIOR_SUCCESSES * price)
        for k in range(KINDS)
    )
    even = (_EVEN_FRACTION * (k + 1) / KINDS for k in range(KINDS - 1))
    limits = (
        (1 - _EVEN_FRACTION) * part + fraction * total for part, fraction in zip(running, even, strict=True)
    )
    return sum(((draw * total > limit).astype("int32") for limit in limits), jnp.int32(0))


def draws_needed(dim: int) -> int:
    return 2 * dim + 4


def jumped(homes: Array, kind: Array, draws: Array, context: Context) -> Array:
    """Each row of `homes`, a local minimum, after a jump of its `kind`.

    The last kind, and any beyond, is a fresh point. `draws` holds `draws_needed` uniform numbers a row.
    """
    size, dim = homes.shape
    r, marks = draws[:, :dim], draws[:, dim : 2 * dim]
    who, place, extent, amount = jnp.split(draws[:, 2 * dim :], 4, 1)
    best, (low, high) = context.best.x, context.region

    def index(draw: Array, count: int) -> Array:
        return jnp.minimum((draw * count).astype("int32"), count - 1)

    def shaken(least: float, most: float) -> Array:
        """Uniform noise, with a width about log-uniform between two fractions of the region's half-width."""
        width = context.half_width * (least ** (1 / 8) * (1 - amount) + most ** (1 / 8) * amount) ** 8
        if context.integer is not None:  # Rounding would undo a narrower one.
            width = jnp.where(context.integer, jnp.maximum(width, 0.75), width)
        return homes + width * (2 * r - 1)

    # Indexing the flat array keeps a GPU's compiler from transposing every array here.
    rows, columns = jnp.arange(size, dtype="int32")[:, None], jnp.arange(dim, dtype="int32")
    partner = take(homes.ravel(), (rows + 1 + index(who, size - 1)) % size * dim + columns)
    own = take(homes.ravel(), rows * dim + index(r, dim))
    offset = (columns - index(place, dim)) % dim
    # Variables that belong together tend to stand side by side.
    stretch = offset <= index(extent, min(4, (dim + 1) // 2))
    # Random sets of variables, never empty: up to about half of them, and up to about four.
    many, few = ((offset == 0) | (marks < extent * fraction) for fraction in (0.5, 4 / dim))
    x = fresh = low * (1 - r) + high * r
    # Points are halved before they are subtracted, so that a huge box cannot overflow.
    kinds = [
        homes + 4 * r * (best / 2 - homes / 4 - partner / 4),  # Mutualism.
        homes + (4 * r - 2) * (best / 2 - partner / 2),  # Commensalism.
        jnp.where(stretch, fresh, homes),  # Parasitism, with values that are new,
        jnp.where(many, partner, homes),  # the partner's,
        jnp.where(few, own, homes),  # or its own.
        jnp.where(stretch, shaken(0.02, 0.5), homes),
        shaken(0.13, 0.3),
        shaken(0.02, 0.13),
        shaken(1e-5, 0.02),
    ]
    for number, moved in enumerate(kinds):
        x = jnp.where(kind[:, None] == number, moved, x)
    return x
