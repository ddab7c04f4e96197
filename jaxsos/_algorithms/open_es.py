"""The evolution strategy of OpenAI."""

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.mirrored_es import MirroredES, MirroredState, Optimizer, nonzero
from jaxsos._core.method import Context
from jaxsos._core.registry import register
from jaxsos._util.checks import check_range


@register
class open_es(MirroredES):
    """OpenAI-ES (Salimans and others, arXiv:1703.03864).

    A batch is μ ± σ·z for normal z. Its ranks, spread over [−½, ½], weight the z to estimate a gradient, and
    an optimizer moves μ down it. σ is not adapted, so noise cannot mislead it; it shrinks geometrically over
    the budget. Time and memory are linear in D.

    μ starts at the best of the first batch, and stays in the box. The last batch evaluates μ itself.

    Args:
        pop_size: The batch. The default is 64. If it is odd, every batch also evaluates μ.
        optimizer: What moves μ: the name of an optax optimizer, or an optax object. A named one measures each
            variable in first steps; an object works in the searched variables, and cannot be stored in a
            checkpoint or a study.
        learning_rate: The first rate of a named optimizer.
        step_size: The first σ, in first steps. A first step is `scale`, or else a quarter of the box.
        final_share: The fraction of σ, and of a named optimizer's rate, that is left at the end of the
            budget. 1 keeps both fixed.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.open_es(optimizer="adam", learning_rate=0.2)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    optimizer: Optimizer = "adam"
    learning_rate: float = 0.3
    final_share: float = 0.01

    def check_options(self) -> None:
        super().check_options()
        check_range("final_share", self.final_share, 1e-30, 1)

    def _usual_size(self, dim: int) -> int:
        return 64

    def _learning_rate(self, context: Context) -> Array:
        return self.learning_rate * self.final_share**context.progress

    def _gradient_and_deviation(
        self, state: MirroredState, ranks: Array, z: Array, context: Context
    ) -> tuple[Array, Array]:
        size, (plus, minus) = 2 * len(z), ranks
        gradient = jnp.sum((plus - minus) * z, 0) / ((size - 1) * size * state.deviation)
        deviation = jnp.full_like(gradient, self.step_size * self.final_share**context.progress)
        return gradient if self._is_named else gradient / nonzero(state.unit), deviation
