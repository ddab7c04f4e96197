"""The separable natural evolution strategy."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.mirrored_es import MirroredES, MirroredState, nonzero
from jaxsos._core.method import Context
from jaxsos._core.registry import register

# A deviation stays within this factor of the first step, so that it can neither vanish nor overflow.
_DEVIATION_RANGE = 1e30


@register
class snes(MirroredES):
    """SNES (Wierstra and others, "Natural Evolution Strategies", JMLR 2014), with mirrored samples.

    A batch is μ ± σ·z for normal z, with one σ for each variable. The better half of it gets weights that
    fall with the logarithm of the rank. μ and log σ follow their natural gradients, the latter at the rate
    (3 + ln D)/(5·√D). Time and memory are linear in D. It cannot learn a rotation, and does not restart.

    μ starts at the best of the first batch, and stays in the box. The last batch evaluates μ itself.

    Args:
        pop_size: The batch. The default is 2·(4 + ⌊3·ln D⌋). If it is odd, every batch also evaluates μ.
        optimizer: What moves μ: the name of an optax optimizer, or an optax object. A named one measures each
            variable in first steps; an object works in the searched variables, and cannot be stored in a
            checkpoint or a study. The default is the plain natural gradient.
        learning_rate: That of a named optimizer.
        step_size: The first σ, in first steps. A first step is `scale`, or else a quarter of the box.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.snes(pop_size=16)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    def _gradient_and_deviation(
        self, state: MirroredState, ranks: Array, z: Array, context: Context
    ) -> tuple[Array, Array]:
        pairs, dim = z.shape
        weights = jnp.maximum(math.log(pairs + 1) - jnp.log(ranks + 1), 0)
        plus, minus = weights / weights.sum() - 1 / (2 * pairs)
        gradient = state.deviation * jnp.sum((minus - plus) * z, 0)
        rate = (3 + math.log(dim)) / (5 * math.sqrt(dim))
        deviation = state.deviation * jnp.exp(rate / 2 * jnp.sum((plus + minus) * (z**2 - 1), 0))
        box = jnp.minimum((context.upper / 2 - context.lower / 2) / nonzero(state.unit), _DEVIATION_RANGE)
        deviation = jnp.clip(deviation, 1 / _DEVIATION_RANGE, jnp.maximum(box, self.step_size))
        return gradient if self._is_named else gradient * state.unit, deviation
