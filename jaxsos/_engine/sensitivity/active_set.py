"""Which bounds and constraints hold a solution in place, judged from first derivatives and free of units.

A search ends near its active constraints, not on them. They are those that bind in a quadratic model of the
problem around the point: a constraint is active if the slope, against the curvature, carries x as far as it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core import quadratic_program
from jaxsos._xla.arithmetic import product

# With no curvature to stop it, a variable is carried at most this many times its own size.
_TRAVEL = 10
# Curvature costs a gradient for each variable, up to this many. Beyond that, variables share gradients.
_MOST_PROBES = 32


class Parametric(NamedTuple):
    """A problem as functions of (x, data)."""

    objective: Callable[[Array, Any], Array]
    constraints: Callable[[Array, Any], Array]  # The inequalities, at most 0, and then the equalities.
    inequalities: int
    jacobian: Callable[..., Any]  # `jax.jacrev` or `jax.jacfwd`.

    def lagrangian(self, x: Array, multipliers: Array, data: Any, rows: Array) -> Array:
        return self.objective(x, data) + jnp.sum(multipliers * jnp.where(rows, self.constraints(x, data), 0))

    def slopes(self, x: Array, data: Any) -> tuple[Array, Array]:
        """The gradient of the objective, and of each constraint."""
        count = jax.eval_shape(self.constraints, x, data).size
        normals = self.jacobian(self.constraints)(x, data) if count else x[None][:0]
        return self.jacobian(self.objective)(x, data), normals


class Variables(NamedTuple):
    lower: Array  # (D,)
    upper: Array  # (D,)
    integer: Array  # (D,)
    reach: Array  # (D,) The distance over which each was searched: finite, but perhaps far too large.


class Active(NamedTuple):
    at_lower: Array  # (D,) Which continuous variables their lower bound holds.
    at_upper: Array  # (D,)
    free: Array  # (D,) Which are neither held nor integer.
    rows: Array  # (constraints,) Which are active.
    unit: Array  # (D,) A length for each free variable, in which its curvature is at most about 1. Else 0.


def find_active(model: Parametric, x: Array, variables: Variables, data: Any) -> Active:
    x, (lower, upper, integer, reach), data = lax.stop_gradient((x, variables, data))
    eps = float(jnp.finfo(x.dtype).eps)
    slope, normals = model.slopes(x, data)
    values, count = model.constraints(x, data), len(normals)
    # A slope that is not finite on a bound, like that of x·log(x) at 0, holds the variable there.
    stuck = ~(jnp.isfinite(slope) & jnp.isfinite(normals).all(0)) & ((x <= lower) | (x >= upper))
    fixed = integer | stuck | (lower >= upper)

    # Lengths are from here on in units of each variable's own size.
    size = jnp.where(fixed, 1, jnp.clip(jnp.abs(x), eps**0.5 * reach, reach))
    below, above, reach = (x - lower) / size, (upper - x) / size, jnp.where(fixed, 1, reach / size)
    equality = jnp.arange(count) >= model.inequalities
    inert = ~equality & ~(values > -jnp.inf)

    def finite(slopes: Array) -> Array:
        return jnp.where(~fixed & jnp.isfinite(slopes), slopes * size, 0)

    scaled_slope, scaled_normals = finite(slope), jax.vmap(finite)(normals)
    low = jnp.concatenate([jnp.where(equality, 0, -jnp.inf).astype(x.dtype), jnp.where(fixed, 0, -below)])
    slack = jnp.where(equality, 0, jnp.where(inert, jnp.inf, jnp.maximum(-values, 0)))
    high = jnp.concatenate([slack, jnp.where(fixed, 0, above)])

    def refine(last: tuple[quadratic_program.Solution, Array], _: None) -> tuple[Any, None]:
        """Measure the curvature of the Lagrangian with the last multipliers, and get better multipliers."""
        solution, last_stiffness = last
        multipliers = solution.multipliers[:count]

        def gradient(step: Array) -> Array:
            point = x + step * size
            return finite(model.jacobian(model.lagrangian)(point, multipliers, data, multipliers != 0))

        # Variables that share one finite difference need steps that change the gradient about equally.
        # Otherwise the larger change would hide the smaller.
        even = jnp.sqrt(last_stiffness.max() / last_stiffness)
        step = eps**0.25 * (jnp.minimum(even, reach) if len(x) > _MOST_PROBES else jnp.ones_like(x))
        step = jnp.maximum(step, 8 * eps * jnp.abs(x) / size)
        step = jnp.where(above > below, jnp.minimum(step, above / 2), -jnp.minimum(step, below / 2))
        curvature = _curvature(gradient, jnp.where(fixed, 0, step))
        force = jnp.abs(scaled_slope) + product(jnp.abs(multipliers), jnp.abs(scaled_normals))
        program = quadratic_program.QuadraticProgram(
            _positive(curvature + force / _TRAVEL), scaled_slope, scaled_normals, low, high
        )
        solution = quadratic_program.solve(program, solution._replace(multipliers=jnp.zeros_like(low)))
        return (solution, _positive(curvature + force / (_TRAVEL * reach))), None

    rounds = 4 if len(x) > _MOST_PROBES else 3 if count else 1
    first = (quadratic_program.cold_start(normals), jnp.ones_like(x))
    (solution, stiffness), _ = lax.scan(refine, first, length=rounds)
    rows, side = jnp.split(solution.side, [count])
    push = slope + product(solution.multipliers[:count], jnp.where(jnp.isfinite(normals), normals, 0))
    side = jnp.where(fixed, jnp.where(jnp.where(lower < upper, x >= upper, push < 0), 1, -1), side)
    free = side == 0
    unit = jnp.where(free, size * lax.rsqrt(stiffness), 0)
    return Active(~integer & (side < 0), ~integer & (side > 0), free, equality | (rows != 0), unit)


def _positive(stiffness: Array) -> Array:
    """A variable with no curvature and no slope gets the largest curvature, so that the model is convex."""
    largest = stiffness.max()
    return jnp.where(stiffness > 0, stiffness, jnp.where(largest > 0, largest, 1))


def _curvature(gradient: Callable[[Array], Array], step: Array) -> Array:
    """The size of the Hessian's diagonal, from differences of gradients."""
    probes = min(len(step), _MOST_PROBES)
    # The last probe moves nothing.
    moved = (jnp.arange(len(step)) % probes)[None] == jnp.arange(probes + 1)[:, None]
    slopes = lax.map(gradient, jnp.where(moved, step[None], 0))
    changes = jnp.abs(slopes - slopes[-1:])
    change = jnp.sum(jnp.where(moved, changes, 0), 0)
    if probes < len(step):
        # Variables that move together may cancel each other's effect on a slope, which would pass for a
        # curvature of 0. So a slope's mean change over all the probes serves as a lower limit.
        change = jnp.maximum(change, jnp.mean(changes, 0))
    curvature = change / jnp.abs(step)
    return jnp.where(jnp.isfinite(curvature), curvature, 0)
