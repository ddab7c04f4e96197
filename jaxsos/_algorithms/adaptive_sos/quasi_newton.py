"""BFGS in a box, with gradients by finite differences: the quick way to the bottom of a smooth basin.

Each iteration evaluates a trial point together with its differences, in as many batches as that takes. There
is no line search, which would need batches of its own. A step is instead cut to a trust radius, and a trial
that fails is not wasted: its gradient still teaches the curvature. A variable that its gradient presses
against a bound is held there. See Nocedal and Wright, Numerical Optimization, chapters 6 to 8.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos._algorithms._shared import lbfgs
from jaxsos._algorithms.adaptive_sos import differences
from jaxsos._algorithms.adaptive_sos.differences import Stencil
from jaxsos._core.method import Context
from jaxsos._core.ordering import is_number, tame
from jaxsos._core.rows import choose, take
from jaxsos._core.sqp import shortening
from jaxsos._xla.branches import when

# With more variables than LARGEST_DENSE, L-BFGS takes the place of a dense matrix. It remembers PAIRS steps,
# each with its change of gradient.
LARGEST_DENSE, PAIRS = 100, 12
# The trust radius is this many times the last step that succeeded.
_RADIUS_GROWTH = 3.0
# BFGS mends an inverse Hessian that is too large much sooner than one that is too small. So the first
# measurement of its size is multiplied by this.
_OVERESTIMATE = 3.0
# See `_first_guess`.
_SOFT = 1e-3
# See `_cancellation` and `_difference_lengths`.
_CANCELLING, _ROUNDINGS, _FRACTION_OF_FALL = 1e-2, 1e3, 1e-8
# After _SUSPECT failures in a row the gradient is measured by central differences. After _ROUGH, the function
# counts as rough.
_SUSPECT, _ROUGH = 2, 5
# On a smooth function most steps succeed. Among kinks about half fail, and CMA-ES does better. A search ends
# when its failures exceed half its successes by this many.
_MOST_EXCESS = 7.0
# A search that lags behind the best point is dropped when D steps in a row, enough to learn the curvature,
# each gain and promise less than this fraction of the lag.
_SLOW = 0.1


class Search(NamedTuple):
    """Derivatives and the radius are in units of `scale`."""

    running: Array  # ()
    converged: Array  # () Whether it has ended at a smooth minimum.
    outclassed: Array  # () Whether it has ended since it cannot catch up with the best point.
    scale: Array  # (D,) A typical length of each variable, or 0 if it is held.
    stencil: Stencil  # About the trial point.
    values: Array  # (2D + 1,) At the stencil's rows. Infinite where not yet known.
    filled: Array  # () How many of those rows are done.
    x: Array  # (D,) The best trial point so far.
    value: Array  # () Infinite before the first.
    gradient: Array  # (D,)
    curvature: Array  # (D,) The Hessian's diagonal, when it was last measured.
    inverse_hessian: Array | lbfgs.Memory  # (D, D) if dense.
    updated: Array  # () Whether that has learnt from any step.
    radius: Array  # ()
    fraction: Array  # () Of the quasi-Newton step, as the radius cut it.
    failures: Array  # () In a row.
    excess_failures: Array  # () Up by 1 for a failure and down by ½ for a success, but never below 0.
    slow_steps: Array  # () In a row.


def begin(x: Array, radius: Array, running: Array, context: Context) -> Search:
    """A search from `x`, whose first step is at most `radius` half-widths of the region."""
    dim, scale, zeros, no = len(x), differences.free_scale(context), jnp.zeros_like(x), jnp.bool_(False)
    # ∛ε balances the rounding error of a central difference against its truncation error.
    lengths = scale * float(np.finfo(x.dtype).eps) ** (1 / 3)
    return Search(
        running=running & (scale > 0).any(),
        converged=no,
        outclassed=no,
        scale=scale,
        stencil=differences.around(x, lengths, context),
        values=jnp.full(2 * dim + 1, jnp.inf, x.dtype),
        filled=jnp.int32(0),
        x=x,
        value=jnp.full((), jnp.inf, x.dtype),
        gradient=zeros,
        curvature=zeros,
        inverse_hessian=jnp.zeros((dim, dim), x.dtype)
        if dim <= LARGEST_DENSE
        else lbfgs.empty_memory(x, PAIRS),
        updated=no,
        radius=radius,
        fraction=zeros[0],
        failures=jnp.int32(0),
        excess_failures=zeros[0],
        slow_steps=jnp.int32(0),
    )


def longest_difference(search: Search) -> Array:
    """How far from its trial point, along each variable, the search may evaluate."""
    return 2 * float(np.finfo(search.x.dtype).eps) ** 0.25 * search.scale


def propose(search: Search, others: Array) -> Array:
    """The next rows of the stencil, or `others` if the search is not running."""
    return jnp.where(search.running, differences.points(search.stencil, search.filled, others), others)


def absorb(search: Search, values: Array, context: Context) -> Search:
    """Store a batch's values, and take a step if they complete a gradient."""
    dim, rows = len(search.x), len(values)
    row = jnp.arange(2 * dim + 1, dtype="int32") - search.filled
    arrived = (row >= 0) & (row < rows)
    stored = jnp.where(arrived, take(values, jnp.where(arrived, row, 0)), search.values)
    search = search._replace(values=stored, filled=search.filled + rows)
    is_central = (search.value == jnp.inf) | (search.failures >= _SUSPECT)
    complete = search.filled > jnp.where(is_central, 2 * dim, dim)
    return when(complete, lambda: _iterate(search, context), search)


def _iterate(old: Search, context: Context) -> Search:
    """Judge the trial point, learn from it, and lay the stencil about the next."""
    trial, trial_value, scale = old.stencil.centre, old.values[0], old.scale
    eps, unit = float(np.finfo(trial.dtype).eps), jnp.where(scale > 0, scale, 1)
    trial_gradient, curvature = differences.derivatives(old.stencil, old.values, scale, old.curvature)
    step, gain = (trial - old.x) / unit, tame(old.value) - tame(trial_value)
    is_first = old.value == jnp.inf
    accepted = is_first | (gain > 0)
    x, value, gradient = choose(
        accepted, (trial, trial_value, trial_gradient), (old.x, old.value, old.gradient)
    )
    change = jnp.where((step != 0) & is_number(trial_value), trial_gradient - old.gradient, 0)
    inverse_hessian, updated = _learnt(old, step, change, curvature, accepted)

    # The quasi-Newton step in the free variables. It promises twice the fall that the model expects.
    pressed = ((x <= context.lower) & (gradient > 0)) | ((x >= context.upper) & (gradient < 0))
    slope = jnp.where(pressed, 0, gradient)
    direction = jnp.where(pressed, 0, -_times(inverse_hessian, slope))
    direction = jnp.where(jnp.isfinite(direction), direction, 0)
    longest, promise = jnp.abs(direction).max(), _finite(-jnp.sum(slope * direction))
    factor = jnp.where(accepted, _RADIUS_GROWTH, shortening(-jnp.sum(old.gradient * step), gain))
    radius = jnp.where(is_first, old.radius, _finite(factor * jnp.abs(step).max()))
    fraction = jnp.where(longest > radius, radius / longest, 1)
    following = jnp.clip(x + fraction * direction * scale, context.lower, context.upper)

    # A value is uncertain by its own last digit, and by what the last digits of x do to it.
    rounding = _finite(eps * (jnp.abs(tame(value)) + jnp.sum(jnp.abs(slope * x) / unit)))
    cancellation = _cancellation(value, curvature, x / unit)
    lengths = _difference_lengths(curvature, rounding + cancellation, fraction * jnp.abs(promise))

    slow = jnp.maximum(gain, promise) < _SLOW * (tame(value) - tame(context.best.scores.fitness))
    slow_steps = jnp.where(accepted, jnp.where(slow, old.slow_steps + 1, 0), old.slow_steps)
    failures = jnp.where(accepted, 0, old.failures + 1)
    excess = jnp.maximum(jnp.where(accepted, old.excess_failures - 0.5, old.excess_failures + 1), 0)
    converged = ((jnp.abs(promise) <= rounding) | (longest <= eps**1.5)) & ~is_first
    outclassed = slow_steps >= max(len(x), 2)
    rough, flat = (failures >= _ROUGH) | (excess > _MOST_EXCESS), fraction * promise <= rounding
    return Search(
        running=~(converged | outclassed | rough | flat) & is_number(value),
        converged=converged,
        outclassed=outclassed,
        scale=scale,
        stencil=differences.around(following, lengths * scale, context),
        values=jnp.full_like(old.values, jnp.inf),
        filled=jnp.zeros_like(old.filled),
        x=x,
        value=value,
        gradient=gradient,
        curvature=curvature,
        inverse_hessian=inverse_hessian,
        updated=updated,
        radius=radius,
        fraction=fraction,
        failures=failures,
        excess_failures=excess,
        slow_steps=slow_steps,
    )


def _finite(number: Array) -> Array:
    return tame(jnp.where(jnp.isnan(number), 0, number))


def _cancellation(value: Array, curvature: Array, x: Array) -> Array:
    """A guess at the rounding error of a value that is a sum of small squared residuals, as in a close fit.

    Each residual is the difference of two numbers of about √f″·|x|, and so is wrong by ε times that. The sum
    of their squares, f, is then wrong by about ε·√(f·f″)·|x|, which can be far more than its own last digit.
    Not every function is such a sum, so only `_CANCELLING` of that is counted.
    """
    sizes = jnp.sum(jnp.sqrt(jnp.abs(curvature)) * jnp.abs(x))
    return _finite(_CANCELLING * float(np.finfo(x.dtype).eps) * jnp.sqrt(jnp.abs(tame(value))) * sizes)


def _difference_lengths(curvature: Array, rounding: Array, fall: Array) -> Array:
    """How far to step along each variable for its difference, in units of its scale.

    Over a length h, curvature alone changes the value by about f″·h². That is made `_ROUNDINGS` times the
    value's rounding error, which leaves enough digits to measure it, plus a tiny part of the `fall` that the
    next step expects. So a stiff variable gets a short difference, and all shrink as the search converges.
    """
    eps, rise = float(np.finfo(curvature.dtype).eps), _ROUNDINGS * rounding + _FRACTION_OF_FALL * fall
    lengths = jnp.sqrt(rise / jnp.abs(curvature))
    return jnp.where(lengths < eps**0.25, jnp.maximum(lengths, eps**1.5), eps**0.25)


def _times(inverse_hessian: Array | lbfgs.Memory, vector: Array) -> Array:
    if isinstance(inverse_hessian, lbfgs.Memory):
        return lbfgs.inverse_hessian_times(inverse_hessian, vector)
    return jnp.sum(inverse_hessian * vector, 1)


def _first_guess(curvature: Array) -> Array:
    """The diagonal of the first inverse Hessian.

    All variables get that of the stiffest, except that one whose curvature is under `_SOFT` times the
    greatest is taken to be badly scaled, and gets more. To follow every small difference would spoil the
    clusters of eigenvalues that let BFGS solve a rotated valley in a few steps. With no curvature the radius
    sets the step.
    """
    stiffest = jnp.abs(curvature).max()
    softness = jnp.clip(jnp.abs(curvature) / (_SOFT * stiffest), 1e-9, 1)
    return jnp.where(stiffest > 0, 1 / (stiffest * softness), np.finfo(curvature.dtype).max ** 0.25)


def _learnt(
    old: Search, step: Array, change: Array, curvature: Array, accepted: Array
) -> tuple[Array | lbfgs.Memory, Array]:
    """The inverse Hessian H after a step s that changed the gradient g by y, and whether it has ever learnt.

    The update of BFGS makes H·y = s. Along s, a parabola's minimum lies at −g·s/s·y times the step. If H fell
    short of it, H is likely to be too small in other directions too, and all of it is first enlarged by that
    factor (the self-scaling of Oren and Luenberger, here only upwards). Where the function curves down,
    s·y ≤ 0, there is no update, and a success enlarges H as it does the radius.
    """
    matrix, is_first = old.inverse_hessian, old.value == jnp.inf
    enlargement = jnp.where(accepted, jnp.asarray(_RADIUS_GROWTH, step.dtype), 1)
    if isinstance(matrix, lbfgs.Memory):
        memory, curves_down = lbfgs.remember(matrix, step, change, ~is_first, is_first, jnp.abs(change).max())
        initial = memory.initial_inverse * jnp.where(curves_down, enlargement, 1)
        return memory._replace(initial_inverse=tame(initial)), old.updated
    response = _times(matrix, change)
    measured, expected = jnp.sum(step * change), jnp.sum(change * response)
    ratio = measured / expected
    learns = (measured > 0) & (expected > 0) & jnp.isfinite(ratio)
    shortfall = jnp.where(accepted, -old.fraction * jnp.sum(old.gradient * step) / measured, ratio)
    growth = jnp.where(old.updated, jnp.clip(shortfall, 1, 100), _OVERESTIMATE * ratio)
    # H + s·wᵀ + w·sᵀ is the usual formula with its terms gathered.
    w = ((1 + growth / ratio) / 2 * step - growth * response) / measured
    # Rounding leaves H slightly asymmetric. No update removes that part, and every enlargement multiplies it.
    symmetric = (matrix + matrix.T) / 2
    new = jnp.where(learns, growth * symmetric + step[:, None] * w + w[:, None] * step, enlargement * matrix)
    new = jnp.where(is_first, jnp.where(np.eye(len(step), dtype=bool), _first_guess(curvature), 0), new)
    return jnp.where(jnp.isfinite(new), new, 0), old.updated | learns
