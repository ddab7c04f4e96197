"""SOMA with hybrid migrating behaviour."""

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.soma import soma
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import take


@register
class hbsoma(soma):
    """HBSOMA (Lin, Li and Wang, "Hybrid Migrating Behavior Based Self-Organising Migrating Algorithm").

    Each step of a path is, with probability ½, that of `soma`, and otherwise the differential move
    start + (x_r1 − x_r2)·t·mask.

    The HSOMA paper says only that its CR is a random number in [0, 1], which a uniform draw undercuts half
    the time. The move itself is known at second hand, from another implementation. r1 and r2 differ from
    each other and from the mover, and are drawn at each step.

    Args:
        pop_size: The number of individuals.
        path_length: PathLength, in units of the distance to the leader.
        steps: The number of points on a path, so that Step = path_length/steps.
        prt: The probability that a coordinate moves in a step.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.hbsoma(pop_size=20, prt=0.5)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    smallest_population = 3

    def _heading(self, x: Array, movers: Array, leader: Array, rng: Stream) -> Array:
        i = jnp.broadcast_to(movers[:, None], (len(movers), self.steps))
        r1, r2 = rng.others(2, self.size, i)
        to_leader = rng.uniform(i.shape) < 0.5
        return take(x, jnp.where(to_leader, leader, r1)) - take(x, jnp.where(to_leader, i, r2))
