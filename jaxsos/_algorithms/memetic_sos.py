"""A memetic SOS: organisms descend by gradient, and symbiotic jumps choose where they descend next."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._algorithms._shared import jumps, lbfgs
from jaxsos._algorithms._shared.lbfgs import without_derivatives
from jaxsos._core import sqp
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.ordering import Population, Scores, is_number, tame
from jaxsos._core.random import Stream
from jaxsos._core.registry import register
from jaxsos._core.rows import choose

# A *descent* is one local search. It begins with a *jump* from the organism's *home*, the minimum that it has
# settled on. Values are judged against the *spread*, a typical difference between neighbouring minima.

# In place of a kind of jump, for an organism's first descent, or the one from a fresh point when it gives up.
_RESTART = jumps.KINDS
# Fewer organisms get further on a small budget, and more are less easily trapped.
_USUAL_SIZE = 6
# The temperature of the boldest organism, as a fraction of the spread.
_HEAT = 0.3
# Minima whose values differ by less than this fraction of the spread count as the same.
_SAME = 0.02
# A descent is given up when, for this many steps in a row, it expects to make up less than this fraction of
# its gap to the best point.
_SLOW_STEPS, _SLOW_FRACTION = 3, 0.01
# Passes over a constrained step's quadratic model for each evaluation.
_PASSES = 3


class Organisms(NamedTuple):
    population: Population  # (N, D) Each organism's home.
    record: Scores  # (N,) Of its best home since it last restarted.
    idle: Array  # (N,) Its descents since that record.
    descent: lbfgs.LBFGSState | sqp.Descent  # Each array has a leading axis of N.
    kind: Array  # (N,) Of the jump that began the descent.
    found: Population | None  # (N, D) The best point of a constrained descent, which need not be its last.
    age: Array  # (N,) The evaluations of the descent.
    slow_steps: Array  # (N,) In a row. See `_SLOW_STEPS`.
    spread: Array  # () A running median of the difference in value between neighbouring minima.
    tally: jumps.Tally


class _Memo(NamedTuple):
    descent: sqp.Descent | None  # With the work done on its quadratic model.
    kind: Array  # (N,)
    luck: Array  # (N,) Uniform, to decide a move uphill.


@register
class memetic_sos(Method):
    """A memetic SOS for objectives that JAX can differentiate and that have many local minima.

    Each organism descends to a local minimum: by L-BFGS, or with constraints by sequential quadratic
    programming. It then jumps from its home, by mutualism, commensalism, parasitism or a random shake, and
    descends again. The kinds of jump that found better minima at least cost are drawn more often.

    A better minimum becomes the organism's home, and a slightly worse one sometimes does. An organism that
    has long found nothing starts afresh, except the first, which lives at the best point. Integer variables
    change only in jumps.

    A value with its gradient, and with the constraints' Jacobian, counts as one evaluation.

    Args:
        pop_size: The number of organisms. The default is 6.
        handler: The constraint handler, by which minima are compared.

    Examples:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jaxsos.minimize(bowl, [(-5, 5)] * 2, key=0, method=jaxsos.memetic_sos(), max_evals=200)
        >>> bool(result.fun < 1e-6)
        True
    """

    pop_size: int | None = None

    self_tuning = True

    def for_problem(self, dim: int, max_evals: int) -> Self:
        return self.replace(
            pop_size=self.pop_size or max(min(_USUAL_SIZE, max_evals), self.smallest_population)
        )

    def rows_held(self, dim: int) -> int:
        curvature = dim if dim <= sqp.LARGEST_DENSE else 0
        return self.size * (max(2 * lbfgs.MEMORY, curvature) + 12)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._propose, self._absorb, asks=("gradient", "jacobian"))]

    def start(self, population: Population, rng: Stream, context: Context) -> Organisms:
        x, details = population.x, context.details
        descent: lbfgs.LBFGSState | sqp.Descent
        if population.scores.violation is None:
            descent = jax.vmap(lbfgs.blank)(x)
        else:
            assert details.ineq is not None and details.eq is not None
            descent = jax.vmap(sqp.blank)(x, jnp.concatenate([details.ineq, details.eq], 1))
        counts, sums = jnp.zeros(len(x), "int32"), jnp.zeros(jumps.KINDS + 1, x.dtype)
        return Organisms(
            population=population,
            record=population.scores,
            idle=counts,
            descent=descent,
            kind=counts + _RESTART,
            found=None if population.scores.violation is None else population,
            age=counts,
            slow_steps=counts,
            spread=sums[0],
            tally=jumps.Tally(sums, sums),
        )

    def _propose(self, state: Organisms, rng: Stream, context: Context) -> Proposal:
        """The next point of each descent, or the first of a new one."""
        state, context, dim = lax.stop_gradient(state), without_derivatives(context), len(context.lower)
        draws = rng.uniform((self.size, 2 + jumps.draws_needed(dim)))
        gives_up = (state.idle >= 2 * dim + 50) & (jnp.arange(self.size) > 0)
        first, homes = context.generation == 0, state.population.x
        kind = jnp.where(first | gives_up, _RESTART, jumps.pick_kind(state.tally, draws[:, 0]))
        start = jnp.where(first, homes, jumps.jumped(homes, kind, draws[:, 2:], context))
        if isinstance(state.descent, lbfgs.LBFGSState):
            descent, onward = None, jax.vmap(lbfgs.propose)(state.descent)
        else:
            descent, onward = jax.vmap(lambda one: sqp.propose(one, context.lower, context.upper, _PASSES))(
                state.descent
            )
        x, kind = choose(state.descent.done, (start, kind), (onward, state.kind))
        return Proposal(x, _Memo(descent, kind, draws[:, 1]))

    def _absorb(self, state: Organisms, trial: Population, memo: _Memo, context: Context) -> Organisms:
        state, trial, context = (
            lax.stop_gradient(state),
            lax.stop_gradient(trial),
            without_derivatives(context),
        )
        fresh, scale = state.descent.done, context.half_width
        scale = scale if context.integer is None else jnp.where(context.integer, 0, scale)
        state = state._replace(kind=memo.kind, age=jnp.where(fresh, 1, state.age + 1))
        if memo.descent is None:
            state = _descend(state, trial, scale, context)
            found = Population(state.descent.x, Scores(state.descent.value, None))  # type: ignore[union-attr]
        else:
            assert state.found is not None
            found = choose(fresh | context.order.better(trial.scores, state.found.scores), trial, state.found)
            state = _slide(state._replace(found=found), memo.descent, trial, scale, context)
        return _settle(state, found, memo.luck, context)


def _descend(state: Organisms, trial: Population, scale: Array, context: Context) -> Organisms:
    """A step of L-BFGS. Only a descent that holds the best point goes on to full precision."""
    descent = jax.vmap(lambda *one: lbfgs.absorb(*one, scale, context.lower, context.upper))(  # type: ignore[call-arg]
        state.descent, trial.x, trial.scores.fitness, context.details.gradient
    )
    gap = tame(descent.value) - tame(context.best.scores.fitness)
    slow = jax.vmap(lbfgs.expected_fall)(descent) < _SLOW_FRACTION * jnp.maximum(gap, 0.1 * state.spread)
    slow_steps = jnp.where(slow & (gap > 0), state.slow_steps + 1, 0)
    descent = descent._replace(done=descent.done | (slow_steps >= _SLOW_STEPS))
    return state._replace(descent=descent, slow_steps=slow_steps)


def _slide(
    state: Organisms, proposed: sqp.Descent, trial: Population, scale: Array, context: Context
) -> Organisms:
    """A step of sequential quadratic programming. A descent that holds the best point may last longer."""
    points = sqp.points(trial.x, trial.scores.fitness, context.details)
    band = sqp.band(context.details, context.eq_tol)
    begun = jax.vmap(lambda point: sqp.begin(point, scale, band))(points)
    descent = choose(state.descent.done, begun, jax.vmap(sqp.absorb)(proposed, points))
    assert state.found is not None
    behind = context.order.better(context.best.scores, state.found.scores)
    too_old = state.age > jnp.where(behind, 1, 10) * (100 + 10 * len(scale))
    return state._replace(descent=descent._replace(done=descent.done | too_old))


def _settle(state: Organisms, found: Population, luck: Array, context: Context) -> Organisms:
    """Let each organism whose descent has ended choose its home, and learn from the outcome."""
    ended, home, order = state.descent.done, state.population, context.order
    restarted, place = ended & (state.kind == _RESTART), jnp.arange(len(ended), dtype=luck.dtype)
    comparable = ended & ~restarted & is_number(found.scores.fitness) & is_number(home.scores.fitness)
    if found.scores.violation is not None:
        comparable &= order.keys(found.scores)[0] == order.keys(home.scores)[0]
    rise = tame(found.scores.fitness) - tame(home.scores.fitness)

    # Metropolis's rule, at temperatures that fall by up to half from the second organism to the last.
    temperature = _HEAT * state.spread * jnp.where(place > 0, 1 - (place - 1) / (2 * len(place)), 0)
    bold = comparable & (rise <= -temperature * jnp.log1p(-luck))
    home = choose(restarted | bold | (ended & order.better(found.scores, home.scores)), found, home)
    follows = (place == 0) & order.better(context.best.scores, home.scores)
    home = choose(follows, jax.tree.map(lambda a: a[None], context.best), home)

    new_record = ended & order.better(found.scores, state.record)
    gain = tame(state.record.fitness) - tame(found.scores.fitness)
    success = new_record & (~comparable | (gain > _SAME * state.spread))
    return state._replace(
        population=home,
        record=choose(new_record | restarted | follows, home.scores, state.record),
        idle=jnp.where(success | restarted, 0, state.idle + ended.astype("int32")),
        spread=_tracked(state.spread, jnp.abs(rise), comparable),
        tally=jumps.counted(state.tally, state.kind, ended, success, state.age),
    )


def _tracked(spread: Array, differences: Array, counted: Array) -> Array:
    """The spread, moved a little towards each difference.

    Equal factors up and down make it settle at the median. A difference near 0 is most likely a return to the
    same minimum, and so moves it less.
    """
    nudge = jnp.where(differences > spread, 0.1, jnp.where(differences > _SAME * spread, -0.1, -0.02))
    moved = spread * jnp.exp(jnp.sum(jnp.where(counted, nudge, 0), dtype=spread.dtype))
    return tame(jnp.where(spread > 0, moved, jnp.max(jnp.where(counted, differences, 0))))
