"""SOS with elite search and a cloud-model parasite."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import cloud_drops, one_coordinate
from jaxsos._algorithms.sos import Ecosystem, Symbiosis
from jaxsos._core.method import Context, Proposal
from jaxsos._core.ordering import is_number, tame
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_range


@register
class cesos(Symbiosis):
    """CESOS (Wang and Ma, "Symbiotic Organisms Search algorithm based on Cloud Model Elite Search").

    It is SOS with two phases swapped:

    - commensalism: best + c·w₁·(xⱼ − xᵢ) + c·w₂·(xₖ − xᵢ) (equation 4), with w in [−1, 1] and
      c = (fᵢ − f_best)/(f_mean − f_best + α) (equation 5);
    - parasitism: one coordinate becomes a cloud drop around itself (equations 6–7).

    Where the paper is silent or misprinted:

    - Equation 5 is printed with −α, but α is there to keep the denominator off zero, so it is added.
      It is the smallest normal number, since any larger one halts the phase once values fall below it.
    - w₁ and w₂ are independent, and drawn per dimension. One scalar w does as well at the origin, but
      stalls on a shifted Sphere.
    - f_mean leaves out values that are not finite, and an organism that has one takes c = 1.
    - Under constraints f_best may not be the least value, so both differences are taken as magnitudes.

    Args:
        pop_size: The number of organisms.
        entropy: The cloud's En, in the problem's own units.
        hyper_entropy: The cloud's He, likewise.
        draws: How mutualism draws its multiplier: "scalar" or "vector".
        schedule: "batched" or "sequential", as for `sos`.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.cesos(entropy=0.2)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    draws: str = "scalar"
    entropy: float = 0.5
    hyper_entropy: float = 0.05

    smallest_population = 3

    def check_options(self) -> None:
        super().check_options()
        for name in ("entropy", "hyper_entropy"):
            check_range(name, getattr(self, name), 0)

    def commensalism(self, state: Ecosystem, rng: Stream, context: Context) -> Proposal:
        x = state.population.x
        best = self.leader(state, context)
        i = self.movers(context)
        j, k = rng.others(2, self.living(state, context), i)
        c = self._stretch(state.population.scores.fitness, i, best.scores.fitness)[:, None]
        w1, w2 = (2 * rng.uniform((len(i), x.shape[1])) - 1 for _ in range(2))
        return Proposal(best.x + c * (w1 * (take(x, j) - take(x, i)) + w2 * (take(x, k) - take(x, i))), i)

    def _stretch(self, fitness: Array, i: Array, best: Array) -> Array:
        """Equation 5. Its derivative in the values grows without bound as they meet, and is left out."""
        finite = is_number(fitness)
        gap = lax.stop_gradient(jnp.where(finite, tame(fitness) - tame(best), 0))
        mean_gap = jnp.abs(gap.sum()) / jnp.maximum(finite.sum(dtype=gap.dtype), 1)
        c = jnp.abs(take(gap, i)) / (mean_gap + jnp.finfo(gap.dtype).tiny)
        return jnp.where(take(finite, i), c, 1)

    def make_parasite(self, x: Array, rng: Stream, context: Context) -> Array:
        drop = cloud_drops(rng, (len(x), 1), x, self.entropy, self.hyper_entropy)
        return jnp.where(one_coordinate(rng, *x.shape), drop, x)
