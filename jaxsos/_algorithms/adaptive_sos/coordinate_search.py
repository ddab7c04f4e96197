"""Coordinate search, the parasitism of `adaptive_sos`: copies of the best point, each with one change."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Context
from jaxsos._core.ordering import Order, Population
from jaxsos._core.random import Stream
from jaxsos._xla.arithmetic import divide
from jaxsos._xla.branches import computed_once

# Steps range over this many halvings of the region's half-width.
_OCTAVES = 20
# 2³² over the golden ratio. Its multiples fill an interval more evenly than random draws do.
_GOLDEN = np.uint32(0x9E3779B9)


class Sweep(NamedTuple):
    centre: Population  # (D,)
    merged: Array  # (D,) The centre with every change that succeeded in the last batch.
    offset: Array  # () Where the golden sequence starts.


def start(rng: Stream, context: Context) -> Sweep:
    return Sweep(context.best, context.best.x, rng.uniform())


def propose(sweep: Sweep, rows: int, rng: Stream, context: Context) -> Array:
    """The merged point, and then copies of the centre that each change the next coordinate.

    In one lap through the coordinates each is redrawn from its whole range, and in the next each takes a step
    of random sign and of a length that may be anything from the region's half-width to a millionth of it.
    """
    centre, row = sweep.centre.x, jnp.arange(rows, dtype="int32")[:, None]
    lap, coordinate = divide(context.nfev + row, len(centre))
    # Where in its range a coordinate is redrawn: at the next term of the golden-ratio sequence.
    place = ((lap >> 1).astype("uint32") * _GOLDEN).astype(centre.dtype) * 2.0**-32 + sweep.offset
    place -= jnp.floor(place)
    side = rng.uniform((rows, 1), -1, 1)
    step = jnp.sign(side) * jnp.exp2(-_OCTAVES * side**2)
    coordinate, redraws, place, step = computed_once(
        lambda: (coordinate, lap & 1 == 0, place, step), context.nfev
    )
    redrawn = context.region[0] * (1 - place) + context.region[1] * place
    values = jnp.where(redraws, redrawn, centre + context.half_width * step)
    copies = jnp.where(coordinate == jnp.arange(len(centre), dtype="int32"), values, centre)
    return jnp.where((row == 0) & jnp.any(sweep.merged != centre), sweep.merged, copies)


def absorb(sweep: Sweep, trial: Population, context: Context) -> Sweep:
    """The best point is the next centre. Where variables are independent, merging adds up their gains."""
    centre, best = sweep.centre, context.best.x
    helped = Order().better(trial.scores, centre.scores)[:, None] & (trial.x != centre.x)
    # Of several changes to one variable any will do: the best of all is in the new centre already.
    values = jnp.max(jnp.where(helped, lax.stop_gradient(trial.x), -jnp.inf), 0)
    return Sweep(
        context.best, jnp.where((values > -jnp.inf) & (best == centre.x), values, best), sweep.offset
    )
