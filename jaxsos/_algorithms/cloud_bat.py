"""The cloud model bat algorithm."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.operators import cloud_drops
from jaxsos._algorithms.bat import check_frequencies, updated_elite
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.normal import tabled_normal
from jaxsos._core.ordering import Population, Scores
from jaxsos._core.random import Shape, Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take
from jaxsos._util.checks import check_letters, check_range

_DROPS = 100

# The scale of the numerator in Mantegna's method, for the index 1.5.
_LEVY_SCALE = (math.gamma(2.5) * math.sin(0.75 * math.pi) / (math.gamma(1.25) * 1.5 * 2**0.25)) ** (2 / 3)


class CloudColony(NamedTuple):
    population: Population  # N rows. Each bat's experience: the best point that it has visited.
    elite: Population  # No row axis.
    last_elite: Scores  # () When the generation began.
    loudness: Array  # (D,) The same for every bat.
    pulse_rate: Array  # (N,)
    first_pulse_rate: Array  # (N,)


@register
class cloud_bat(Method):
    """The cloud model bat algorithm, reconstructed (Zhou, Xie, Li and Ma, 2014, doi:10.1155/2014/237102).

    The copy of the paper that we had lacks every display equation. These are rebuilt from its prose and
    may differ from the authors'. A generation has up to three stages, each evaluated:

    - C, cloud: in each dimension, 100 drops fall around the elite's coordinate Ex, with En the loudness
      and He the mean pulse rate. A bat tries Ex times the mean of exp(−(drop − Ex)²/(2·En²)) over 50 of them.
    - G, communication: elite + f₁·(x_r1 − x_r2) + f₂·(x_r3 − x_r4), with
      f₁ = (fmax − (fmax − fmin)·t/nt)·β₁ and f₂ = (fmin + (fmax − fmin)·t/nt)·β₂.
    - L, Lévy flight: x + μ·Lévy, with μ uniform, in the problem's own units.

    After a generation that improved the elite, the loudness, at first a sixth of the box, is multiplied by
    α, and the pulse rate becomes 1/(1 + exp(−10·(t/tmax − ½) + R₁)), with R₁ its uniform first value.

    Our choices:

    - A bat stays at the best point that it has visited, and moves only to a strictly better one.
    - β is drawn for each dimension, and μ once per flight. Lévy steps are Mantegna's, with index 1.5.
    - A bat's 50 drops are one from each of 50 pairs, the same choice in every dimension.
    - t/nt stops at 1.

    Stage C scales the elite by a number below 1. That pull towards the origin flatters the method on
    functions whose optimum lies there.

    Args:
        pop_size: The number of bats.
        stages: Any of the letters "c", "g" and "l". They run in the order given.
        min_frequency: fmin.
        max_frequency: fmax.
        horizon: nt, in generations.
        alpha: α.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.cloud_bat(pop_size=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int = 45
    stages: str = "cgl"
    min_frequency: float = 0.0
    max_frequency: float = 1.0
    horizon: float = 6000.0
    alpha: float = 0.9

    smallest_population = 5

    def check_options(self) -> None:
        check_letters("stages", self.stages, "cgl")
        check_frequencies(self.min_frequency, self.max_frequency)
        check_range("horizon", self.horizon, 1)
        check_range("alpha", self.alpha, 0, 1)

    def rows_held(self, dim: int) -> int:
        return 2 * self.size + _DROPS

    def start(self, population: Population, rng: Stream, context: Context) -> CloudColony:
        loudness, rate = context.half_width / 3, rng.uniform(self.size)
        return CloudColony(population, context.best, context.best.scores, loudness, rate, rate)

    def turn_phases(self) -> Sequence[Phase]:
        stages = {"c": self._cloud, "g": self._communicate, "l": self._levy_flight}
        return [Phase(stages[letter], self._remember) for letter in self.stages]

    def _cloud(self, state: CloudColony, rng: Stream, context: Context) -> Proposal:
        # Drops are drawn as (drop − Ex)/En, which is all that their membership depends on.
        thickness = state.pulse_rate.mean() / jnp.maximum(state.loudness, 1e-15)
        drops = cloud_drops(rng, (2, _DROPS // 2, len(thickness)), 0, 1, lax.stop_gradient(thickness))
        left, right = jnp.exp(-0.5 * drops**2)
        # One drop of each pair makes 50 distinct drops without a shuffle.
        picks = rng.integers((self.size, _DROPS // 2), 2).astype(drops.dtype)
        total = left.sum(0) + jnp.matmul(picks, right - left, precision="highest")
        return Proposal(state.elite.x * (total / (_DROPS // 2)))

    def _communicate(self, state: CloudColony, rng: Stream, context: Context) -> Proposal:
        x = state.population.x
        r1, r2, r3, r4 = rng.others(4, self.size, jnp.arange(self.size, dtype="int32"))
        elapsed = jnp.minimum((context.generation + 1).astype(x.dtype) / self.horizon, 1)
        sweep = (self.max_frequency - self.min_frequency) * elapsed
        f1 = (self.max_frequency - sweep) * rng.uniform(x.shape)
        f2 = (self.min_frequency + sweep) * rng.uniform(x.shape)
        return Proposal(state.elite.x + f1 * (take(x, r1) - take(x, r2)) + f2 * (take(x, r3) - take(x, r4)))

    def _levy_flight(self, state: CloudColony, rng: Stream, context: Context) -> Proposal:
        x = state.population.x
        return Proposal(x + rng.uniform((len(x), 1)) * levy_steps(rng, x.shape))

    def _remember(self, state: CloudColony, trial: Population, memo: None, context: Context) -> CloudColony:
        return state._replace(
            population=context.order.select(state.population, trial),
            elite=updated_elite(state.elite, trial, context),
        )

    def after_generation(self, state: CloudColony, rng: Stream, context: Context) -> CloudColony:
        improved = context.order.better(state.elite.scores, state.last_elite)
        rate = jax.nn.sigmoid(10 * (context.progress - 0.5) - state.first_pulse_rate)
        return state._replace(
            last_elite=state.elite.scores,
            loudness=jnp.where(improved, self.alpha * state.loudness, state.loudness),
            pulse_rate=jnp.where(improved, rate, state.pulse_rate),
        )


def levy_steps(rng: Stream, shape: Shape) -> Array:
    """Mantegna's u/|v|^(2/3), for normal u and v. These draws have 23 bits, so float32 loses none of them."""
    u, v = (tabled_normal(rng, shape).astype("float32") for _ in range(2))
    return (_LEVY_SCALE * u * jnp.exp(jnp.log(jnp.abs(v)) * (-2 / 3))).astype(rng.dtype)
