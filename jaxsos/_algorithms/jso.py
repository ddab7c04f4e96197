"""L-SHADE with schedules for its settings."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.success_history import History, draw_settings, new_history, remember
from jaxsos._algorithms.lshade import Settings, Shade, leader_count, lshade
from jaxsos._core.method import Context
from jaxsos._core.random import Stream
from jaxsos._core.registry import register


@register
class jso(lshade):
    """jSO (Brest, Maučec and Bošković, IEEE CEC 2017).

    It is `lshade` with these changes, where t is the fraction of the budget that is spent:

    - The step towards x_pbest is 0.7·F until t = 0.2, then 0.8·F until t = 0.4, then 1.2·F.
    - F is at most 0.7 until t = 0.6. CR is at least 0.7 until t = 0.25, and at least 0.6 until t = 0.5.
    - p falls linearly to half of `best_share`. Until t = 0.5, x_pbest is never the member itself.
    - The memory starts at F = 0.3 and CR = 0.8, and a slot moves only halfway to each new mean. The last slot
      always gives 0.9 for both.
    - The archive is as large as the population.

    The choices listed under `lshade` hold here too.

    Args:
        pop_size: The first population. The default is 25·ln(D)·√D, taking D as at least 2; it is at most
            2,000 and at most half the budget.
        memory_size: H, the number of memory slots, the fixed one included.
        best_share: The first p, the fraction of the population that x_pbest comes from.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.jso(pop_size=30)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    memory_size: int = 5
    best_share: float = 0.25

    _archive_rate: ClassVar[float] = 1.0

    def _published_size(self, dim: int) -> int:
        dim = max(dim, 2)
        return round(25 * math.log(dim) * math.sqrt(dim))

    def _first_history(self, rng: Stream) -> History:
        return _with_fixed_slot(new_history(self.memory_size, 0.3, 0.8, rng.dtype))

    def _next_history(self, state: Shade) -> History:
        return _with_fixed_slot(remember(state.history, state.sums, averaged=True))

    def _settings(self, state: Shade, members: Array, rng: Stream, context: Context) -> Settings:
        t = context.progress
        scale, rate = draw_settings(state.history, rng, len(members))
        scale = jnp.minimum(scale, jnp.where(t < 0.6, 0.7, 1.0))
        rate = jnp.maximum(rate, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0.0)))
        pull = scale * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2))
        leaders = leader_count(self.best_share * (1 - t / 2) * state.size.astype(t.dtype))
        avoids_itself = (t < 0.5) & (members < leaders)
        leader = jnp.where(avoids_itself, rng.other(leaders, members), rng.integers(len(members), leaders))
        return Settings(scale, rate, pull, leader)


def _with_fixed_slot(history: History) -> History:
    last = jnp.arange(len(history.scale)) == len(history.scale) - 1
    return history._replace(
        scale=jnp.where(last, 0.9, history.scale), rate=jnp.where(last, 0.9, history.rate)
    )
