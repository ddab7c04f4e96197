"""The Self-Organizing Migrating Algorithm."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.operators import redraw_outside
from jaxsos._core.method import Context, Method, Phase, Proposal, population_of
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, take
from jaxsos._util.checks import check_range, whole_number


@register
class soma(Method):
    """SOMA, all-to-one (Zelinka and Lampinen, Mendel 2000), as Lin and Wang's HSOMA paper states it.

    In a migration everyone but the leader visits start + (leader − start)·t·mask (equation 1), for
    t = Step, 2·Step, … PathLength, and ends at the best point of that path. Each place of the mask is 1
    with probability PRT. All paths are evaluated as one batch of (pop_size − 1)·steps points.

    Where the paper is silent:

    - The mask is drawn afresh at each step. It may be empty, as it often is in few dimensions: raise
      `prt` there.
    - The start (t = 0) is not evaluated again, and is left only for a strictly better point.
    - A coordinate that leaves the box is redrawn within it.

    Args:
        pop_size: The number of individuals.
        path_length: PathLength, in units of the distance to the leader.
        steps: The number of points on a path, so that Step = path_length/steps.
        prt: PRT.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.soma(pop_size=20, prt=0.5)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    path_length: float = 2.1
    steps: int = 10
    prt: float = 0.1

    def check_options(self) -> None:
        object.__setattr__(self, "steps", whole_number("steps", self.steps, 1, 2**16))
        check_range("path_length", self.path_length, 0)
        check_range("prt", self.prt, 0, 1)

    def rows_held(self, dim: int) -> int:
        return (self.steps + 2) * self.size

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._migrate, self._settle)]

    def _migrate(self, state: Any, rng: Stream, context: Context) -> Proposal:
        x, scores = population_of(state)
        leader = context.order.best(scores)
        movers = jnp.arange(self.size - 1, dtype="int32")
        movers += (movers >= leader).astype("int32")
        t = self.path_length * (jnp.arange(1, self.steps + 1, dtype=x.dtype) / self.steps)
        stride = self._heading(x, movers, leader, rng) * t[:, None]
        paths = self._perturb(state, take(x, movers)[:, None], stride, rng)
        return Proposal(redraw_outside(paths, rng, context).reshape(-1, x.shape[1]), leader)

    def _heading(self, x: Array, movers: Array, leader: Array, rng: Stream) -> Array:
        """The direction of travel, with axes (mover, step, coordinate)."""
        return (take(x, leader) - take(x, movers))[:, None]

    def _perturb(self, state: Any, start: Array, stride: Array, rng: Stream) -> Array:
        return jnp.where(rng.uniform(stride.shape) < self.prt, start + stride, start)

    def _settle(self, state: Any, trial: Population, leader: Array, context: Context) -> Any:
        by_path = jax.tree.map(lambda score: score.reshape(-1, self.steps), trial.scores)
        best_step = jax.vmap(context.order.best)(by_path)
        i = jnp.arange(self.size, dtype="int32")
        path = jnp.maximum(i - (i >= leader).astype("int32"), 0)
        end = take(trial, path * self.steps + take(best_step, path))
        return choose((i != leader) & context.order.better(end.scores, state.scores), end, state)
