"""The covariance matrix adaptation evolution strategy, with restarts."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.cma_update import (
    LARGEST_FULL_DIM,
    Gaussian,
    Samples,
    draw,
    learn,
    new_gaussian,
    no_samples,
)
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose, write_block
from jaxsos._util.checks import check_choice, check_range, whole_number
from jaxsos._xla.branches import when


class Strategy(NamedTuple):
    population: Population  # N rows: the latest samples.
    gaussian: Gaussian
    samples: Samples
    drawn: Array  # () How many of this update's samples have been evaluated.
    size: Array  # () λ


@register
class cmaes(Method):
    """Active CMA-ES (Hansen, arXiv:1604.00772) with IPOP restarts (Auger and Hansen, IEEE CEC 2005).

    It draws λ points from N(m, σ²C), moves m to a weighted mean of the better half, stretches C along the
    good steps and shrinks it along the bad ones, and adapts σ from the length of m's path. When a search is
    spent, a new one starts at a random point with twice the λ.

    Where we had to choose:

    - The first mean is the best of `pop_size` uniform points, `x0` among them.
    - Samples are folded smoothly into the box, as pycma does by default.
    - C is factored by Cholesky's method (Krause, Arbonès and Igel, 2016), not by its eigenvectors,
      and only as often as in Hansen's own code.
    - A search is spent when σ is below 1e-13 of the box, the better half has had one value for 5 updates,
      the median has set no record for 120 + 30·D/λ updates, or C is no longer positive definite.
    - One `step` draws `pop_size` points, so after a restart an update takes several.

    Args:
        pop_size: The first λ. The default is 4 + ⌊3·ln D⌋.
        sigma: The first σ of each search, as a fraction of the box's width. With a `scale`, four first
            steps stand for that width, and a restart is within two of the best point.
        doublings: How many times λ may double. Later restarts keep the largest λ.
        covariance: "full", "diagonal" (Ros and Hansen, 2008), or "auto", which is full up to D = 200.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.cmaes(sigma=0.2)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int | None = None
    sigma: float = 0.3
    doublings: int = 6
    covariance: str = "auto"

    smallest_population = 4

    def check_options(self) -> None:
        check_range("sigma", self.sigma, 1e-12, 1)
        check_choice("covariance", self.covariance, ("auto", "full", "diagonal"))
        object.__setattr__(self, "doublings", whole_number("doublings", self.doublings, 0, 9))

    def for_problem(self, dim: int, max_evals: int) -> Self:
        return self.replace(pop_size=self.pop_size or 4 + int(3 * math.log(dim)))

    def _is_full(self, dim: int) -> bool:
        return dim <= LARGEST_FULL_DIM if self.covariance == "auto" else self.covariance == "full"

    def rows_held(self, dim: int) -> int:
        return 2 * (self.size << self.doublings) + 2 * self.size + 7 + 2 * dim * self._is_full(dim)

    def _around(self, x: Array, context: Context) -> Gaussian:
        return new_gaussian(x, 2 * self.sigma, self._is_full(len(x)), context)

    def start(self, population: Population, rng: Stream, context: Context) -> Strategy:
        samples = no_samples(self.size << self.doublings, context)
        gaussian = self._around(context.best.x, context)
        return Strategy(population, gaussian, samples, jnp.int32(0), jnp.int32(self.size))

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._sample, self._collect)]

    def _sample(self, state: Strategy, rng: Stream, context: Context) -> Proposal:
        x, z, y = draw(state.gaussian, rng, self.size, context)
        return Proposal(x, (z, y))

    def _collect(
        self, state: Strategy, trial: Population, memo: tuple[Array, Array], context: Context
    ) -> Strategy:
        samples = write_block(state.samples, state.drawn, Samples(*memo, trial.scores))
        return state._replace(population=trial, samples=samples, drawn=state.drawn + self.size)

    def after_generation(self, state: Strategy, rng: Stream, context: Context) -> Strategy:
        def update() -> tuple[Gaussian, Array, Array]:
            gaussian = learn(state.gaussian, state.samples, state.size, self.size, context)
            fresh = self._around(rng.uniform(len(context.lower), *context.region), context)
            doubled = jnp.minimum(2 * state.size, len(state.samples.z))
            return *choose(gaussian.spent, (fresh, doubled), (gaussian, state.size)), jnp.int32(0)

        unchanged = (state.gaussian, state.size, state.drawn)
        gaussian, size, drawn = when(state.drawn == state.size, update, unchanged)
        return state._replace(gaussian=gaussian, size=size, drawn=drawn)
