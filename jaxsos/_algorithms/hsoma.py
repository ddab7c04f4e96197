"""SOMA crossed, gene by gene, with PBILc."""

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.pbilc import Model, first_model, learn
from jaxsos._algorithms.soma import soma
from jaxsos._core.method import Context
from jaxsos._core.normal import tabled_normal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._util.checks import check_range


@register
class hsoma(soma):
    """HSOMA (Lin and Wang, "Hybrid Self-organizing Migrating Algorithm Based on Estimation of Distribution").

    At each step of a path a coordinate follows `soma` with probability Ps, and is otherwise μ + σ·z. After
    each migration μ and σ learn from the population as in `pbilc`.

    The paper writes z with the symbol of its uniform draws. It is standard normal here, since that is the
    model that μ and σ describe. The choices of `soma` and `pbilc` hold too.

    Args:
        pop_size: The number of individuals.
        path_length: PathLength, in units of the distance to the leader.
        steps: The number of points on a path, so that Step = path_length/steps.
        prt: The probability that a coordinate which follows SOMA moves.
        soma_share: Ps.
        learning_rate: α.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.hsoma(pop_size=20, prt=0.5)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    soma_share: float = 0.95
    learning_rate: float = 0.01

    smallest_population = 4

    def check_options(self) -> None:
        super().check_options()
        for name in ("soma_share", "learning_rate"):
            check_range(name, getattr(self, name), 0, 1)

    def start(self, population: Population, rng: Stream, context: Context) -> Model:
        return first_model(population, context)

    def _perturb(self, state: Model, start: Array, stride: Array, rng: Stream) -> Array:
        # One draw makes both choices: given that it is below Ps, it is below Ps·PRT with probability PRT.
        choice = rng.uniform(stride.shape)
        migrated = jnp.where(choice < self.soma_share * self.prt, start + stride, start)
        return jnp.where(
            choice < self.soma_share,
            migrated,
            state.mean + state.deviation * tabled_normal(rng, stride.shape),
        )

    def _settle(self, state: Model, trial: Population, leader: Array, context: Context) -> Model:
        population = super()._settle(state.population, trial, leader, context)
        return learn(state, population, self.learning_rate, context)
