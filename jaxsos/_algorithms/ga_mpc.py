"""A genetic algorithm whose crossover makes three children from three parents."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared.blocks import drawn_once
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.normal import tabled_normal
from jaxsos._core.ordering import Population
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import join, take
from jaxsos._util.checks import check_range
from jaxsos._xla.branches import when

# The unit of a duplicate's noise, in half-widths of the box.
_NOISE_UNIT = 0.01


@register
class ga_mpc(Method):
    """GA-MPC (Elsayed, Sarker and Essam, IEEE CEC 2011), the forerunner of their GA-TPC. It is not GA-TPC.

    Tournaments of two or three choose parents. Each three of them, a to c from best to worst, give the
    children a + β·(b − c), b + β·(c − a) and c + β·(a − b), with β ~ N(0.7, 0.1²). Some of a child's
    coordinates are then copied from random members of the archive, the better half of the population. The
    best of the archive and the children survive. A duplicate is moved by normal noise of mean u/2 and
    deviation u/4, with u uniform in [0, 1].

    It follows a third party's program, so no setting is confirmed against the paper. Where we had to choose:

    - There are as many tournaments as children, and one member may be two of the three parents.
    - A moved duplicate is evaluated in the next generation, in place of a child, and competes like one.
    - Its noise is in hundredths of the box's half-width, which is the program's in a box of ±100.

    Args:
        pop_size: The number of members.
        copy_rate: The probability that a coordinate is copied from the archive.
        handler: The constraint handler.

    Examples:
        >>> method = jaxsos.ga_mpc(pop_size=30)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=method, max_evals=3000)
        >>> bool(result.fun < 0.01)
        True
    """

    pop_size: int | None = 90
    copy_rate: float = 0.1

    smallest_population = 3

    def check_options(self) -> None:
        check_range("copy_rate", self.copy_rate, 0, 1)

    def start(self, population: Population, rng: Stream, context: Context) -> Population:
        """The state is the population, from best to worst."""
        return take(population, context.order.ranking(population.scores))

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._breed, self._survive)]

    def _matings(self, rng: Stream) -> tuple[Array, ...]:
        """For each child: the row that it starts from, the two rows of its difference, and β."""
        shape = (3, -(-self.size // 3))
        # The population is in order, so the least row wins a tournament. Half of them have no third entrant.
        first, second, third = (rng.integers(shape, self.size) for _ in range(3))
        third = jnp.where(rng.uniform(shape) < 0.5, third, first)
        parents = jnp.minimum(jnp.minimum(first, second), third)
        a, c = parents.min(0), parents.max(0)
        b = parents.sum(0, dtype="int32") - a - c
        beta = 0.7 + 0.1 * tabled_normal(rng, shape[1])
        columns = (a, b, c), (b, c, a), (c, a, b), (beta, beta, beta)
        return tuple(jnp.concatenate(column)[: self.size] for column in columns)

    def _breed(self, state: Population, rng: Stream, context: Context) -> Proposal:
        x = state.x
        base, plus, minus, beta = drawn_once(rng, context.max_evals, self._matings)
        children = take(x, base) + beta[:, None] * (take(x, plus) - take(x, minus))
        copies = take(x, (rng.integers(x.shape, self.size // 2), lax.iota("int32", x.shape[1])))
        children = jnp.where(rng.uniform(x.shape) < self.copy_rate, copies, children)
        duplicate = jnp.pad(jnp.all(x[1:] == x[:-1], 1), (1, 0))

        def with_moved_duplicates() -> Array:
            noise = rng.uniform(x.shape) * (0.5 + 0.25 * tabled_normal(rng, x.shape))
            return jnp.where(duplicate[:, None], x + _NOISE_UNIT * context.half_width * noise, children)

        return Proposal(when(duplicate.any(), with_moved_duplicates, children), duplicate)

    def _survive(
        self, state: Population, trial: Population, duplicate: Array, context: Context
    ) -> Population:
        distinct = state._replace(
            scores=jax.tree.map(lambda s: jnp.where(duplicate, jnp.inf, s), state.scores)
        )
        rivals = join(jax.tree.map(lambda a: a[: self.size // 2], distinct), trial)
        return take(rivals, context.order.ranking(rivals.scores)[: self.size])
