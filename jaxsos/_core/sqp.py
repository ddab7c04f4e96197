"""Sequential quadratic programming, one evaluation at a time: the descent that slides along constraints.

Each step solves a quadratic model of the Lagrangian under the linearised constraints, and is shortened until
it lowers the objective plus a weighted sum of the violations. The model's curvature is Powell's damped BFGS.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsos._core import quadratic_program
from jaxsos._core.method import Details
from jaxsos._core.quadratic_program import curvature_times
from jaxsos._core.rows import choose
from jaxsos._xla.arithmetic import product

# With more variables than this, the curvature is one number in place of a matrix.
LARGEST_DENSE = 128
# In units of `scale`. A later step may be three times as long as the one before it.
_FIRST_STEP = 0.1
# A step goes at most this fraction of the way to a bound, until the bound is very near.
_TOWARDS_BOUND = 0.99
# A descent has stalled after this many failed trials in a row.
_MOST_FAILURES = 12
# It is done once it has converged or stalled this many times, even if it is still outside a constraint.
_MOST_SETBACKS = 8


class Point(NamedTuple):
    x: Array  # (D,)
    value: Array  # ()
    gradient: Array  # (D,)
    constraints: Array  # (m,) The inequalities, and then the equalities.
    jacobian: Array  # (m, D)


class Band(NamedTuple):
    """The feasible values of each constraint."""

    low: Array  # (m,)
    high: Array  # (m,)


class Descent(NamedTuple):
    point: Point  # Its derivatives are finite, and in units of `scale`.
    scale: Array  # (D,)
    band: Band
    held: Array  # (D,) The variables that have no finite derivatives here.
    curvature: Array  # (D, D), or (D,) for a diagonal. The model of the Lagrangian's Hessian.
    learned: Array  # () Whether the curvature is more than a first guess.
    solution: quadratic_program.Solution
    weights: Array  # (m,) Of each constraint's violation, in the merit function.
    margin: Array  # (m,) How far inside each constraint to aim, beyond its rounding error.
    fraction: Array  # () Of the solution's step, to be tried next.
    radius: Array  # () The longest step allowed.
    failures: Array  # () Trials since the last step.
    setbacks: Array  # () Times that it came to rest and had to go on.
    done: Array  # ()


def stacked(details: Details) -> tuple[Array, Array]:
    """For each point of a batch, the inequalities and then the equalities, and their Jacobian."""
    ineq, eq, _, ineq_jacobian, eq_jacobian = cast(tuple[Array, ...], details)
    return jnp.concatenate([ineq, eq], 1), jnp.concatenate([ineq_jacobian, eq_jacobian], 1)


def points(x: Array, value: Array, details: Details) -> Point:
    """A batch of points, one a row, from a phase that asked for the gradient and the Jacobian."""
    assert details.gradient is not None
    return Point(x, value, details.gradient, *stacked(details))


def band(details: Details, eq_tol: Array) -> Band:
    assert details.ineq is not None and details.eq is not None
    zeros, slack = jnp.zeros_like(details.ineq[0]), jnp.full_like(details.eq[0], eq_tol)
    return Band(jnp.concatenate([zeros - jnp.inf, -slack]), jnp.concatenate([zeros, slack]))


def blank(x: Array, constraints: Array) -> Descent:
    """A descent that is done, with the shapes of one for these variables and constraints."""
    x, zeros = jnp.zeros_like(x), jnp.zeros_like(constraints)
    return begin(Point(x, x[0] + jnp.inf, x, zeros, jnp.outer(zeros, x)), x, Band(zeros, zeros))


def begin(point: Point, scale: Array, band: Band) -> Descent:
    """A descent from `point`. `scale` is a typical length of each variable, and 0 for one that must stay."""
    usable = _is_usable(point)
    point, held = _in_units(point, scale)
    zeros, zero = jnp.zeros_like(point.constraints), jnp.zeros((), "int32")
    return Descent(
        point=point,
        scale=scale,
        band=band,
        held=held,
        curvature=_first_curvature(point),
        learned=jnp.bool_(False),
        solution=quadratic_program.cold_start(point.jacobian),
        weights=zeros,
        margin=zeros,
        fraction=jnp.ones_like(point.value),
        radius=jnp.full_like(point.value, _FIRST_STEP),
        failures=zero,
        setbacks=zero,
        done=~usable,
    )


def propose(descent: Descent, lower: Array, upper: Array, passes: int | None = None) -> tuple[Descent, Array]:
    """The next point to evaluate. If `passes` do not solve the model, the next call goes on with it."""
    (x, _, gradient, constraints, jacobian), held = descent.point, descent.held
    low, high = _aims(descent)
    below, above = (
        jnp.where(held, 0, (side - x) / jnp.where(held, 1, descent.scale)) for side in (lower, upper)
    )
    # A bound is reached in a few steps, not one: on it, the slope of a term like x·log(x) is of no use.
    near = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    below, above = (jnp.where(jnp.abs(room) > near, _TOWARDS_BOUND * room, room) for room in (below, above))
    program = quadratic_program.QuadraticProgram(
        descent.curvature,
        gradient,
        jacobian,
        jnp.concatenate([low - constraints, below]),
        jnp.concatenate([high - constraints, above]),
    )
    solution = quadratic_program.solve(program, descent.solution, passes)
    if passes is None:
        solution = solution._replace(solved=jnp.bool_(True))
    sound = jnp.isfinite(solution.step).all() & jnp.isfinite(solution.multipliers).all()
    solution = choose(sound, solution, quadratic_program.cold_start(jacobian))
    fraction = jnp.minimum(descent.fraction, descent.radius / jnp.abs(solution.step).max())
    trial = jnp.clip(x + fraction * solution.step * descent.scale, lower, upper)
    # Rounding would leave a variable just short of its bound.
    side = jnp.where(held | (fraction < 1), 0, solution.side[len(constraints) :])
    trial = jnp.where((side < 0) & (-below <= _TOWARDS_BOUND * near), lower, trial)
    trial = jnp.where((side > 0) & (above <= _TOWARDS_BOUND * near), upper, trial)
    return descent._replace(
        solution=solution, fraction=jnp.where(solution.solved, fraction, descent.fraction)
    ), trial


def absorb(descent: Descent, trial: Point) -> Descent:
    """Step to the point that `propose` gave, or prepare a shorter step."""
    here, solution, fraction = descent.point, descent.solution, descent.fraction
    usable, eps = _is_usable(trial), float(jnp.finfo(here.x.dtype).eps)
    trial, held = _in_units(trial, descent.scale)
    step, multipliers = solution.step, solution.multipliers[: len(here.constraints)]

    aims, rounding = _aims(descent), _rounding(descent)
    before, after = _violations(here.constraints, *aims), _violations(trial.constraints, *aims)
    modelled = _violations(here.constraints + product(here.jacobian, step), *aims)
    error = 1e-3 * before + rounding / eps**0.5 + eps**0.5 * product(jnp.abs(here.jacobian), jnp.abs(step))
    # Constraints that the model cannot meet have huge multipliers, which are good for this step alone.
    consistent = (modelled <= error).all()
    # The merit function has its minimum at the solution only if each weight exceeds its multiplier. As in
    # Powell's rule, a weight rises at once, and falls by halves.
    weights = 1.5 * jnp.abs(multipliers)
    weights = jnp.where(consistent, jnp.maximum(weights, weights / 2 + descent.weights / 2), weights)

    # The fall in merit that the model expects of the whole step, the real fall, and what rounding may hide.
    promised = product(weights, before - modelled) - product(here.gradient, step)
    gained = product(weights, before - after) + (here.value - trial.value)
    noise = 2 * eps * jnp.abs(here.value) + product(weights, jnp.where(multipliers != 0, rounding, 0))
    noise += jnp.where(consistent, 0, 1e-3 * product(weights, modelled))
    moved = (trial.x != here.x).any()
    converged = solution.solved & ((promised <= noise) | (~moved & (fraction == 1)))
    accepted = solution.solved & usable & moved & (gained >= jnp.where(converged, -noise, 0))
    stalled = (descent.failures >= _MOST_FAILURES) | (solution.solved & (fraction * promised <= noise))
    stalled &= ~accepted & ~converged

    change = trial.gradient - here.gradient + product(multipliers, trial.jacobian - here.jacobian)
    curvature = _updated(descent.curvature, fraction * step, jnp.where(held, 0, change), descent.learned)
    learns = accepted & consistent & ~converged & jnp.isfinite(curvature).all()
    stepped = descent._replace(
        point=trial,
        held=held,
        curvature=jnp.where(learns, curvature, descent.curvature),
        learned=descent.learned | learns,
        solution=solution._replace(multipliers=jnp.zeros_like(solution.multipliers)),
        weights=jnp.where(consistent, weights, descent.weights),
        fraction=jnp.ones_like(fraction),
        radius=jnp.maximum(3 * fraction * jnp.abs(step).max(), _FIRST_STEP),
        failures=jnp.zeros_like(descent.failures),
    )
    shorter = fraction * shortening(fraction * promised, jnp.where(usable, gained, -jnp.inf))
    retried = descent._replace(
        fraction=jnp.where(solution.solved, shorter, fraction), failures=descent.failures + 1
    )
    return _after_rest(choose(accepted, stepped, retried), converged, stalled, consistent)


def shortening(promised: Array, gained: Array) -> Array:
    """The factor that cuts a failed step to the least point of a parabola, kept between 0.1 and 0.5."""
    factor = promised / (2 * (promised - gained))
    return jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)


def _after_rest(descent: Descent, converged: Array, stalled: Array, hopeful: Array) -> Descent:
    """Decide whether a descent that has converged or stalled is done.

    One that rests just outside a constraint aims further in, if it is `hopeful` that all can be met. One that
    stalled with a learnt curvature forgets it, and tries again.
    """
    resting = converged | stalled
    outside = _violations(descent.point.constraints, *descent.band)
    restore = resting & hopeful & (outside > 0).any()
    wider = 2 * descent.margin + outside + _rounding(descent)
    setbacks = descent.setbacks + resting.astype("int32")
    return descent._replace(
        curvature=jnp.where(stalled, _first_curvature(descent.point), descent.curvature),
        learned=descent.learned & ~stalled,
        margin=jnp.where(restore & (outside > 0) & ~(stalled & descent.learned), wider, descent.margin),
        fraction=jnp.where(resting, 1, descent.fraction),
        failures=jnp.where(resting, 0, descent.failures),
        setbacks=setbacks,
        done=(resting & ~restore & ~(stalled & descent.learned)) | (setbacks >= _MOST_SETBACKS),
    )


def _is_usable(point: Point) -> Array:
    largest = jnp.finfo(point.value.dtype).max
    return (jnp.abs(point.value) < largest) & (point.constraints < largest).all()


def _in_units(point: Point, scale: Array) -> tuple[Point, Array]:
    gradient, jacobian = point.gradient * scale, point.jacobian * scale[None]
    held = (scale == 0) | ~jnp.isfinite(gradient) | ~jnp.isfinite(jacobian).all(0)
    value, constraints = jnp.nan_to_num(point.value), jnp.nan_to_num(point.constraints)
    gradient, jacobian = jnp.where(held, 0, gradient), jnp.where(held[None], 0, jacobian)
    return Point(point.x, value, gradient, constraints, jacobian), held


def _rounding(descent: Descent) -> Array:
    """How much each constraint changes with the last digit of x."""
    x, scale = descent.point.x, descent.scale
    digit = float(jnp.finfo(x.dtype).eps) * jnp.abs(x) / jnp.where(scale > 0, scale, 1)
    return product(jnp.abs(descent.point.jacobian), digit)


def _aims(descent: Descent) -> tuple[Array, Array]:
    """The constraints' limits, drawn in so that rounding leaves the last point feasible."""
    low, high = descent.band
    margin = jnp.minimum(descent.margin + _rounding(descent), high / 2 - low / 2)
    return low + margin, high - margin


def _violations(constraints: Array, low: Array, high: Array) -> Array:
    return jnp.maximum(jnp.maximum(constraints - high, low - constraints), 0)


def _first_curvature(point: Point) -> Array:
    steepest, dim = jnp.abs(point.gradient).max(), len(point.x)
    size = jnp.nan_to_num(jnp.where(steepest > 0, steepest / _FIRST_STEP, 1))
    return jnp.full(dim, size) if dim > LARGEST_DENSE else jnp.diag(jnp.full(dim, size))


def _updated(curvature: Array, step: Array, change: Array, learned: Array) -> Array:
    """The curvature after a `step` over which the Lagrangian's gradient changed by `change`."""
    measured, expected = product(step, change), product(step, curvature_times(curvature, step))
    if curvature.ndim == 1:
        return curvature * jnp.maximum(measured / expected, 0.2)
    rescale = jnp.where(learned, 1, jnp.maximum(measured / expected, 0.01))
    curvature, expected = rescale * curvature, rescale * expected
    response = product(curvature, step)
    # Damping keeps the matrix definite where the Lagrangian is flat, or curves down.
    blend = jnp.where(measured < 0.2 * expected, 0.8 * expected / (expected - measured), 1)
    change = blend * change + (1 - blend) * response
    added, removed = change / jnp.sqrt(product(step, change)), response / jnp.sqrt(expected)
    ridge = jnp.diag(4 * float(jnp.finfo(step.dtype).eps) * jnp.diagonal(curvature))
    return curvature + jnp.outer(added, added) - jnp.outer(removed, removed) + ridge
