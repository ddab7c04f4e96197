"""L-BFGS in a box, one evaluation at a time, so that many descents can move in lockstep.

optax's L-BFGS runs a line search of its own length inside each step, and a loop over its memory. Here a
failed trial is simply the step's outcome, and the memory is applied in the compact form of Byrd, Nocedal and
Schnabel, which is a few matrix products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Context
from jaxsos._core.ordering import is_number
from jaxsos._core.rows import choose
from jaxsos._core.sqp import shortening

MEMORY = 6
# In units of `scale`. A later step may be three times as long as the one before it.
_FIRST_STEP = 0.05
_MOST_FAILURES = 10


class Memory(NamedTuple):
    """The last m steps s and changes of gradient y, in a ring buffer."""

    steps: Array  # (m, D)
    changes: Array  # (m, D)
    products: Array  # (m,) Each sᵢ·yᵢ.
    inverse: Array  # (m, m) Of the matrix that holds sᵢ·yⱼ where i is no newer than j, and else 0.
    initial_inverse: Array  # () γ: the inverse Hessian is γ·I before the pairs update it. 0 if unknown.
    oldest: Array  # () The place that the next pair takes.


class LBFGSState(NamedTuple):
    x: Array  # (D,)
    value: Array  # ()
    gradient: Array  # (D,) Finite, and in units of `scale`.
    scale: Array  # (D,)
    memory: Memory
    direction: Array  # (D,)
    fraction: Array  # () Of the direction, to be tried next.
    promise: Array  # () −slope·direction: twice the fall that the model still expects.
    failures: Array  # () Trials since the last step.
    done: Array  # ()


def without_derivatives(context: Context) -> Context:
    """Under `grad`, a quasi-Newton step counts as a constant: it divides by numbers that may be 0."""
    names = ("lower", "upper", "region", "best", "eq_tol")
    return context._replace(**{name: lax.stop_gradient(getattr(context, name)) for name in names})


def empty_memory(x: Array, pairs: int = MEMORY) -> Memory:
    rows, zero = jnp.zeros((pairs, len(x)), x.dtype), jnp.zeros((), x.dtype)
    return Memory(rows, rows, rows[:, 0], jnp.zeros((pairs, pairs), x.dtype), zero, jnp.zeros((), "int32"))


def blank(x: Array) -> LBFGSState:
    zero, zeros, count = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros((), "int32")
    return LBFGSState(x, zero, zeros, zeros, empty_memory(x), zeros, zero, zero, count, jnp.bool_(True))


def propose(descent: LBFGSState) -> Array:
    """The next point to evaluate, once it is clipped to the box."""
    return descent.x + descent.fraction * descent.direction * descent.scale


def absorb(
    descent: LBFGSState, x: Array, value: Array, gradient: Array, scale: Array, lower: Array, upper: Array
) -> LBFGSState:
    """Take in the proposed point. If the descent was done, a new one begins there, with lengths `scale`."""
    fresh, scale = descent.done, jnp.where(descent.done, scale, descent.scale)
    accepted = fresh | (value < descent.value)
    gradient = jnp.where(jnp.isfinite(gradient * scale), gradient * scale, 0)
    step = jnp.where(fresh | (scale == 0), 0, (x - descent.x) / jnp.where(scale > 0, scale, 1))
    change = jnp.where(step != 0, gradient - descent.gradient, 0)
    failures = jnp.where(accepted, 0, descent.failures + 1)
    # The box may have bent a direction uphill, which no shortening mends.
    forget = fresh | (failures == _MOST_FAILURES // 2)
    memory, concave = remember(descent.memory, step, change, accepted, forget, descent.promise)

    shorter = descent.fraction * shortening(descent.fraction * descent.promise, descent.value - value)
    x, value, gradient = choose(accepted, (x, value, gradient), descent[:3])
    blocked = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)) | (scale == 0)
    slope = jnp.where(blocked, 0, gradient)
    direction = jnp.where(blocked, 0, -inverse_hessian_times(memory, slope))
    direction = jnp.where(jnp.isfinite(direction), direction, 0)
    longest, promise = jnp.abs(direction).max(), -jnp.sum(slope * direction)

    last = jnp.abs(step).max()
    radius = jnp.where(accepted, jnp.maximum(3 * last, _FIRST_STEP), last / 2) / longest
    # Without a curvature the direction has no length of its own.
    guess = (memory.initial_inverse == 0) | concave
    fraction = jnp.where(concave, jnp.minimum(radius, jnp.maximum(3 * descent.fraction, 1)), radius)
    fraction = jnp.where(guess, fraction, jnp.minimum(radius, 1))
    fraction = jnp.where(longest > 0, jnp.where(accepted | forget, fraction, shorter), 0)
    fraction, promise = jnp.nan_to_num(fraction), jnp.nan_to_num(promise)

    resolved = fraction * promise > float(jnp.finfo(x.dtype).eps) * jnp.abs(value)
    done = ~resolved | ~is_number(value) | (failures >= _MOST_FAILURES) | (~fresh & (last == 0))
    return LBFGSState(x, value, gradient, scale, memory, direction, fraction, promise, failures, done)


def expected_fall(descent: LBFGSState) -> Array:
    """How much lower the minimum seems to lie. It is infinite while nothing is known of the curvature."""
    return jnp.where(
        descent.memory.initial_inverse > 0, descent.promise * jnp.maximum(descent.fraction, 1), jnp.inf
    )


def remember(
    memory: Memory, step: Array, change: Array, accepted: Array, forget: Array, size: Array
) -> tuple[Memory, Array]:
    """The memory with this pair, and whether the pair was left out because the function curved down.

    A pair is kept only if its step was `accepted`. `forget` empties the memory, this pair included.
    """
    # Dividing by `size`, which has the objective's units, keeps the square within range.
    unit = 1 / jnp.where(size > 0, size, 1)
    product = jnp.sum(step * change)
    initial_inverse = unit * (unit * product / jnp.sum((unit * change) ** 2))
    kept = accepted & (initial_inverse > 0) & jnp.isfinite(initial_inverse + product + 1 / product)
    slot = jnp.arange(len(memory.steps), dtype="int32") == memory.oldest
    # The oldest pair leaves with its row and column, since the matrix is triangular in order of age.
    rest = jnp.where(slot[:, None] | slot[None], 0, memory.inverse)
    column = jnp.where(slot, 1, -_times(rest, _times(memory.steps, change))) / product
    added = Memory(
        jnp.where(slot[:, None], step[None], memory.steps),
        jnp.where(slot[:, None], change[None], memory.changes),
        jnp.where(slot, product, memory.products),
        jnp.where(slot[None], jnp.nan_to_num(column)[:, None], rest),
        initial_inverse,
        jnp.where(memory.oldest < len(slot) - 1, memory.oldest + 1, 0),
    )
    memory = choose(kept, added, memory)
    inverse, initial_inverse = (
        jnp.where(forget, 0, part) for part in (memory.inverse, memory.initial_inverse)
    )
    return memory._replace(inverse=inverse, initial_inverse=initial_inverse), accepted & ~forget & ~kept


def _times(matrix: Array, vector: Array) -> Array:
    """Plain arithmetic, which XLA can fuse with its neighbours."""
    return jnp.sum(matrix * vector[None], 1)


def _combination(weights: Array, rows: Array) -> Array:
    return jnp.sum(weights[:, None] * rows, 0)


def inverse_hessian_times(memory: Memory, slope: Array) -> Array:
    steps, changes, products, inverse, initial_inverse, _ = memory
    first = _times(inverse, _times(steps, slope))
    initial_inverse = jnp.where(initial_inverse > 0, initial_inverse, 1 / jnp.abs(slope).max())
    rest = initial_inverse * (slope - _combination(first, changes))
    return rest + _combination(_combination(products * first - _times(changes, rest), inverse), steps)
