"""The one ordering on (fitness, violation) through which every method compares points.

Scores hold no NaN. A NaN, or a candidate that was not evaluated, is +inf and so loses to everything; a
true +inf is the largest finite number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.rows import choose, put, take
from jaxsos._xla.indexing import as_integers, scatter, sorted_order
from jaxsos._xla.platform import on_accelerator

# An accelerator compares every row with every entrant if there are at most this many pairs.
_MOST_PAIRS = 2**16


class Scores(NamedTuple):
    """Lower is better in both. Without constraints `violation` is None, and costs nothing."""

    fitness: Array
    violation: Array | None


class Population(NamedTuple):
    """Points, one a row, with their scores."""

    x: Array
    scores: Scores


def _largest(dtype: Any) -> tuple[Any, Any]:
    largest = np.finfo(dtype).max
    return largest, np.nextafter(largest, 0, dtype=dtype)


@jax.jit
def to_scores(value: Array, violation: Array | None) -> Scores:
    """NaN becomes +inf, +inf the largest float, and the largest float the one below it."""
    largest, below = _largest(value.dtype)
    fitness = jnp.where(value < largest, value, jnp.where(value == largest, below, largest))
    if violation is not None:
        violation = jnp.where(jnp.isnan(value), jnp.inf, jnp.where(violation < largest, violation, largest))
    return Scores(jnp.where(jnp.isnan(value), jnp.inf, fitness), violation)


def from_scores(scores: Scores) -> tuple[Array, Array]:
    """The value and violation that `to_scores` was given. A NaN violation comes back as inf."""
    fitness, violation = scores
    largest, below = _largest(fitness.dtype)
    value = jnp.where(fitness < below, fitness, jnp.where(fitness == below, largest, jnp.inf))
    violation = jnp.zeros_like(fitness) if violation is None else violation
    return jnp.where(fitness == jnp.inf, jnp.nan, value), jnp.where(violation < largest, violation, jnp.inf)


def is_number(score: Array) -> Array:
    """Whether a score stands for a finite number."""
    return jnp.abs(score) < np.finfo(score.dtype).max


def tame(score: Array) -> Array:
    """A score clipped so that sums and differences over a population stay finite.

    Examples:
        >>> bool(jnp.isfinite(jaxsos.extend.tame(jnp.array([1.0, jnp.inf])).sum()))
        True
    """
    limit = np.finfo(score.dtype).max * 2.0**-24
    return jnp.clip(score, -limit, limit)


class Order(NamedTuple):
    """The ε comparison: violations up to `epsilon` count as 0, and equal violations go by fitness.

    At ε = 0 this is the feasibility rule. Ties go to the lower index, on every device.

    Examples:
        >>> from jaxsos.extend import Order, Scores
        >>> scores = Scores(fitness=jnp.array([1.0, 3.0, 2.0]), violation=jnp.array([0.5, 0.0, 0.0]))
        >>> Order().ranking(scores).tolist(), Order(epsilon=0.5).ranking(scores).tolist()
        ([2, 1, 0], [0, 2, 1])
    """

    epsilon: Array | float = 0.0

    def keys(self, scores: Scores) -> tuple[Array, ...]:
        """Sort keys, most significant first."""
        fitness, violation = lax.stop_gradient(scores)
        if violation is None:
            return (fitness,)
        return jnp.where(violation <= self.epsilon, 0, violation), fitness

    def better(self, a: Scores, b: Scores) -> Array:
        """Whether `a` is strictly better than `b`."""
        return _precedes(self.keys(a), self.keys(b))

    def best(self, scores: Scores) -> Array:
        """The index of the best."""
        size = len(scores.fitness)
        if size == 1:
            return jnp.zeros((), "int32")
        if on_accelerator():
            return _first(self.keys(scores))[-1]
        # On a CPU, plain minima are faster than an argmin, each step of which waits for the last.
        leading = jnp.ones(size, bool)
        for key in self.keys(scores):
            key = jnp.where(leading, key, jnp.inf)
            leading &= key == key.min()
        return jnp.where(leading, lax.iota("int32", size), size - 1).min()

    def ranking(self, scores: Scores) -> Array:
        """Indices from best to worst."""
        keys = self.keys(scores)
        size = len(scores.fitness)
        if size > 256:
            return sorted_order(keys)
        # Counting pairwise wins vectorises; XLA's sort calls its comparison once per pair.
        columns = (*keys, lax.iota("int32", size))
        wins = _precedes(tuple(c[:, None] for c in columns), tuple(c[None, :] for c in columns))
        return _inverse(jnp.sum(wins, 0, dtype="int32"))

    def select(self, old: Population, new: Population, *, strict: bool = True) -> Population:
        """Row by row, the better of the two. A tie keeps `old` when `strict`."""
        wins = self.better(new.scores, old.scores) if strict else ~self.better(old.scores, new.scores)
        return choose(wins, new, old)

    def challenge(self, population: Population, targets: Array, trial: Population) -> Population:
        """Let each trial point replace row `targets[k]` if strictly better. Of several, the best wins."""
        count = len(targets)
        if count <= 2:
            for k in range(count):
                row = self.select(take(population, targets[k]), take(trial, k))
                population = put(population, targets[k], row)
            return population
        if on_accelerator() and len(population.x) * count <= _MOST_PAIRS:
            aims = targets == lax.iota("int32", len(population.x))[:, None]
            return self._contest(population, trial, aims)
        winner = _winners(len(population.x), targets, self.keys(trial.scores))
        rival = take(trial, jnp.minimum(winner, count - 1))
        return choose((winner < count) & self.better(rival.scores, population.scores), rival, population)

    def champion(self, holder: Population, trial: Population) -> Population:
        """The best trial point if it is strictly better than `holder`, which has no row axis."""
        if on_accelerator():
            return self._contest(holder, trial, jnp.ones(len(trial.x), bool))
        return self.select(holder, take(trial, self.best(trial.scores)))

    def _contest(self, holders: Population, trial: Population, aims: Array) -> Population:
        """Each holder, or the best trial point that `aims` at it if that is strictly better.

        `aims` has a row of flags for each holder. All of it is one reduction, and so one launch on a GPU.
        """
        before = [(0, 0)] * (aims.ndim - 1) + [(1, 0)]
        own = lax.broadcasted_iota("int32", (*aims.shape[:-1], len(trial.x) + 1), aims.ndim - 1) == 0
        # The holder goes first, so it wins a tie. A padding fuses where a concatenation does not.
        keys = tuple(
            jnp.where(own, held[..., None], jnp.pad(jnp.where(aims, entered, jnp.inf), before))
            for held, entered in zip(self.keys(holders.scores), self.keys(trial.scores), strict=True)
        )
        *_, fitness, winner = _first(keys)
        x, scores = choose(winner > 0, take(trial, jnp.maximum(winner - 1, 0)), holders)
        return Population(x, scores._replace(fitness=fitness))


def _first(keys: tuple[Array, ...]) -> tuple[Array, ...]:
    """Along the last axis, the least keys and then their index. It takes one reduction, and so one kernel."""

    def earlier(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(lax.select(_precedes(a, b), *pair) for pair in zip(a, b, strict=True))

    index = lax.broadcasted_iota("int32", keys[0].shape, keys[0].ndim - 1)
    last = (*(np.array(np.inf, key.dtype) for key in keys), np.int32(2**31 - 1))
    return lax.reduce((*keys, index), last, earlier, (index.ndim - 1,))


def _inverse(permutation: Array) -> Array:
    index = lax.iota("int32", len(permutation))
    if on_accelerator():
        return jnp.where(permutation == index[:, None], index, 0).sum(1, dtype="int32")
    return scatter(jnp.zeros_like(index), "set", permutation, index, inside=True)


def _winners(size: int, targets: Array, keys: tuple[Array, ...]) -> Array:
    """For each of `size` rows, the best entrant that targets it, or `len(targets)` if there is none."""
    count = len(targets)
    entrants = lax.iota("int32", count)

    def least(values: Array, most: int) -> Array:
        # A minimum does not depend on the order of the writes, so this scatter cannot race.
        return scatter(jnp.full(size, most, values.dtype), "min", targets, values, inside=True)

    leading = jnp.ones(count, bool)
    for key in map(as_integers, keys):  # A minimum of integers is one instruction.
        worst = jnp.iinfo(key.dtype).max
        key = jnp.where(leading, key, worst)
        leading &= key == take(least(key, worst), targets)
    return least(jnp.where(leading, entrants, count), count)


def _precedes(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
    if len(a) == 1:
        return a[0] < b[0]
    return (a[0] < b[0]) | ((a[0] == b[0]) & _precedes(a[1:], b[1:]))
