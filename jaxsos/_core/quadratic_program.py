"""Convex quadratic programs, by a dual active-set method whose arrays never change shape.

It is Lawson and Hanson's method for non-negative least squares, applied to the multipliers, except that all
the violated limits join the working set at once. Limits that contradict each other are met as nearly as they
can be, with very large multipliers.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsos._xla.arithmetic import product


class QuadraticProgram(NamedTuple):
    """Minimize slope·d + ½·dᵀ·curvature·d, with low ≤ (normals·d, d) ≤ high.

    Attributes:
        curvature: A positive definite matrix, or the diagonal of one.
        slope: One number for each variable.
        normals: One row for each constraint.
        low: The least value of each constraint, and then of each variable. It may be −inf.
        high: The greatest, likewise.
    """

    curvature: Array
    slope: Array
    normals: Array
    low: Array
    high: Array


class Solution(NamedTuple):
    step: Array  # (D,)
    side: Array  # (m + D,) For each limit: 1 if held at `high`, −1 if held at `low`, else 0.
    multipliers: Array  # (m + D,) With the sign of `side`.
    solved: Array  # ()


def cold_start(normals: Array) -> Solution:
    limits = jnp.zeros(sum(normals.shape), normals.dtype)
    return Solution(limits[len(normals) :], limits, limits, jnp.bool_(False))


def solve(program: QuadraticProgram, start: Solution, passes: int | None = None) -> Solution:
    """Go on from the working set of `start`: for a fixed number of `passes`, or else until it is solved."""
    count = len(program.normals)
    sizes = jnp.max(jnp.abs(jnp.where((program.low < program.high)[count:], program.normals, 0)), 1)
    # A constraint that no step can change is left out.
    kept = jnp.concatenate([sizes > 0, jnp.ones(len(program.slope), bool)])
    low, high = jnp.where(kept, program.low, -jnp.inf), jnp.where(kept, program.high, jnp.inf)
    sizes = jnp.concatenate([jnp.where(sizes > 0, sizes, 1), jnp.ones_like(program.slope)])
    scaled = program._replace(
        normals=program.normals / sizes[:count, None], low=low / sizes, high=high / sizes
    )
    side = jnp.where(low >= high, 1, jnp.where(jnp.isfinite(_limit(scaled, start.side)), start.side, 0))
    first = Solution(start.step, side, jnp.where(side != 0, start.multipliers * sizes, 0), jnp.bool_(False))
    if passes is None:
        most = 3 * len(side) + 20  # Rounding can make a degenerate program cycle.
        last, _ = lax.while_loop(
            lambda loop: ~loop[0].solved & (loop[1] < most),
            lambda loop: (_improve(scaled, loop[0]), loop[1] + 1),
            (first, jnp.int32(0)),
        )
    else:
        last, _ = lax.scan(lambda solution, _: (_improve(scaled, solution), None), first, length=passes)
    return last._replace(multipliers=last.multipliers / sizes)


def curvature_times(curvature: Array, step: Array) -> Array:
    return curvature * step if curvature.ndim == 1 else product(curvature, step)


def _limit(program: QuadraticProgram, side: Array) -> Array:
    return jnp.where(side > 0, program.high, jnp.where(side < 0, program.low, 0))


def _improve(program: QuadraticProgram, now: Solution) -> Solution:
    """Release the limit whose multiplier first changes sign, or else take on the violated limits."""
    step, target = _on_working_set(program, now.side)
    wrong = (target * now.side < 0) & (program.low < program.high)
    fraction = jnp.where(wrong, now.multipliers / jnp.where(wrong, now.multipliers - target, 1), 1)
    least = fraction.min()
    released = wrong & (fraction <= least)
    multipliers = jnp.where(released, 0, (1 - least) * now.multipliers + least * target)

    reached = jnp.concatenate([product(program.normals, step), step])
    terms = jnp.concatenate([product(jnp.abs(program.normals), jnp.abs(step)), jnp.abs(step)])
    rounding = 8 * float(jnp.finfo(step.dtype).eps) * terms
    over, under = reached - rounding > program.high, reached + rounding < program.low
    grown = jnp.where(now.side != 0, now.side, over.astype(step.dtype) - under.astype(step.dtype))
    side = jnp.where(wrong.any(), jnp.where(released, 0, now.side), grown)
    return Solution(step, side, multipliers, (side == now.side).all())


def _on_working_set(program: QuadraticProgram, side: Array) -> tuple[Array, Array]:
    """The step and the multipliers if the limits that are held were equalities, and there were no others."""
    curvature, slope, normals, _, _ = program
    count, dtype = len(normals), slope.dtype
    rows, free = side[:count] != 0, side[count:] == 0
    wanted, forced = jnp.split(_limit(program, side), [count])

    # In whitened variables the curvature is the identity.
    if curvature.ndim == 1:
        root = jnp.where(free, lax.rsqrt(curvature), 0)
        whiten = unwhiten = functools.partial(jnp.multiply, root)
    else:
        root = _inverse_root(
            jnp.where(free[:, None] & free[None], curvature, jnp.eye(len(free), dtype=dtype))
        )
        root = jnp.where(free[None], root, 0)
        whiten, unwhiten = functools.partial(product, root), functools.partial(product, root.T)
    step, multipliers = -whiten(slope + curvature_times(curvature, forced)), jnp.zeros(count, dtype)
    if count:
        held = jnp.where(rows[:, None], jax.vmap(whiten)(normals), 0)
        wanted = jnp.where(rows, wanted - product(normals, forced), 0)
        # A slight ridge lets constraints depend on each other, and further rounds take its bias out.
        ridge = 4 * (count + 4) * float(jnp.finfo(dtype).eps)
        stiffness = curvature if curvature.ndim == 1 else jnp.diagonal(curvature)
        sizes = jnp.sum(held**2, 1) + ridge / stiffness.max()
        factor = _inverse_root(product(held, held.T) + jnp.diag(jnp.where(rows, ridge * sizes, 1)))
        for _ in range(3):
            change = product(factor.T, product(factor, product(held, step) - wanted))
            step, multipliers = step - product(change, held), multipliers + change
    step = forced + unwhiten(step)
    push = slope + curvature_times(curvature, step) + product(multipliers, normals)
    return step, jnp.concatenate([multipliers, jnp.where(free, 0, -push)])


def _inverse_root(matrix: Array) -> Array:
    """The W for which Wᵀ·W is the inverse of a positive definite matrix."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
