"""First and second derivatives of a user's functions, in whichever mode JAX can form them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsos._xla.tangents import constants_apart

T = TypeVar("T")

NO_SECOND_DERIVATIVE = (
    "the derivative of result.x needs second derivatives of the objective and constraints, which JAX cannot "
    "form here; differentiate result.fun, or make them twice differentiable (in diffrax, pass "
    "adjoint=diffrax.ForwardMode() to diffeqsolve; in a custom_vjp, use differentiable rules)"
)


def _failure(work: Callable[[], Any]) -> Exception | None:
    try:
        jax.eval_shape(work)
    except Exception as error:  # Libraries refuse a mode with errors of every class.
        return error
    return None


class NotDifferentiable(TypeError):
    """JAX can differentiate a user's function in neither mode."""

    @property
    def cause(self) -> str:
        """The first line of what JAX said."""
        return str(self.__cause__).partition("\n")[0]


def first_order_mode(
    function: Callable[[Any], Any], point: Any, forward_only: bool = False
) -> Callable[..., Any]:
    """`jax.jacrev` if it can differentiate `function`, else `jax.jacfwd`, which a `while_loop` needs."""
    errors = []
    for mode in (jax.jacfwd,) if forward_only else (jax.jacrev, jax.jacfwd):
        if (error := _failure(functools.partial(mode(function), point))) is None:
            return mode
        errors.append(error)
    cause = str(errors[0]).partition("\n")[0]
    raise NotDifferentiable(
        f"JAX cannot differentiate the objective or a constraint ({cause}); give that part a jax.custom_jvp"
    ) from errors[0]


def reversible(
    function: Callable[[Array], tuple[Array, T]], x: Array, forward_only: bool = False
) -> Callable[[Array], tuple[Array, T]]:
    """`function`, from a vector like `x` to (scalar, aux), in a form that `jax.grad` can differentiate.

    That is `function` itself, unless it has forward mode only. The aux then carries no derivative.
    """
    if first_order_mode(lambda x: function(x)[0], x, forward_only) is jax.jacrev:
        return function

    def with_value(x: Array) -> tuple[Array, tuple[Array, T]]:
        outputs = function(x)
        return outputs[0], outputs

    def first_order_model(x: Array) -> tuple[Array, T]:
        # The added term is exactly 0, and its gradient is the one that forward mode found.
        gradient, (value, aux) = jax.jacfwd(with_value, has_aux=True)(lax.stop_gradient(x))
        return value + _zero_with_gradient(x, gradient), aux

    return first_order_model


@jax.custom_jvp
def _zero_with_gradient(x: Array, gradient: Array) -> Array:
    return jnp.zeros((), gradient.dtype)


_zero_with_gradient.defjvps(lambda tangent, zero, x, gradient: jnp.sum(gradient * tangent), None)


def tangents_in_any_mode(
    function: Callable[[list[Array]], list[Array]], point: list[Array], direction: list[Array]
) -> list[Array]:
    """The tangents of `function`'s outputs, in a form that serves both modes even if `function` has only one.

    In that case each output's whole Jacobian is formed, in the mode that works.
    """

    def total(point: list[Array]) -> Array:
        return jnp.stack([output.sum().astype(float) for output in function(point)]).sum()

    jacobian = first_order_mode(total, point)
    if jacobian is jax.jacrev and _failure(lambda: jax.jacfwd(total)(point)) is None:
        return jax.jvp(function, (point,), (direction,))[1]

    # A checkpoint leaves the work to the backward pass, which skips it for an output that is not used.
    @functools.partial(jax.checkpoint, static_argnums=0)
    def tangent(k: int, point: list[Array], direction: list[Array]) -> Array:
        blocks = jacobian(lambda point: function(point)[k])(point)
        pairs = zip(blocks, direction, strict=True)
        return sum(jnp.tensordot(block, d, d.ndim, precision="highest") for block, d in pairs)  # type: ignore[return-value]

    shapes = jax.eval_shape(function, point)
    return [tangent(k, point, direction).astype(shape.dtype) for k, shape in enumerate(shapes)]


def _forward(gradient: Callable[[T], T], point: T) -> Callable[[T], T]:
    return jax.linearize(gradient, point)[1]


def _reverse(gradient: Callable[[T], T], point: T) -> Callable[[T], T]:
    pull_back = jax.vjp(gradient, point)[1]
    return lambda direction: pull_back(direction)[0]


def second_order_mode(gradient: Callable[[T], T], point: T) -> Callable[..., Callable[[T], T]] | None:
    """A way from (gradient, point) to the product with the Hessian there, if JAX has one."""
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), point)
    for mode in (_forward, _reverse):
        # A custom_vjp refuses forward mode only when it is batched or compiled.
        if _failure(lambda mode=mode: jax.vmap(mode(gradient, point))(pair)) is None:  # type: ignore[misc]
            return mode
    return None


class Hessian(NamedTuple):
    times: Callable[[Any], Any]
    undefined: Any  # For each input, whether its second derivatives with the probed inputs are not finite.


def hessian_apart_from_nan(product: Callable[[T], T], probe: T, needed: Any) -> Hessian:
    """`product`, safe from the NaN and infinite slopes of inputs that stand still.

    JAX multiplies such a slope by a tangent of 0 and gets NaN, as for an integer exponent of a negative base.
    If that spoils the `needed` parts of the product with `probe`, those slopes are replaced. A part that then
    depends on what replaced them has no derivative.
    """
    product_with, slopes = constants_apart(product, probe)

    def times(repair: Array, fill: Array | int, direction: T) -> T:
        def repaired(slope: Any) -> Any:
            if not jnp.issubdtype(slope.dtype, jnp.floating):
                return slope
            return jnp.where(repair & ~jnp.isfinite(slope), jnp.asarray(fill, slope.dtype), slope)

        return product_with(direction, [*map(repaired, slopes)])

    def attempt(repair: Array, fill: Array) -> tuple[Array, T]:
        result = lax.stop_gradient(times(repair, fill, probe))
        spoiled = jax.tree.map(lambda part, mask: (mask & ~jnp.isfinite(part)).any(), result, needed)
        return repair | jnp.stack(jax.tree.leaves(spoiled)).any(), result

    # Three products, in a scan so that one is compiled. The first repairs nothing, and finds whether a repair
    # is needed. The others put 0 and then 1 in place of the bad slopes, and differ where those matter.
    repair, results = lax.scan(attempt, jnp.bool_(False), jnp.array([0, 0, 1], "int32"))
    return Hessian(functools.partial(times, repair, 0), jax.tree.map(lambda a: a[1] != a[2], results))


def self_adjoint(product: Callable[[T], T], direction: T) -> T:
    """`product(direction)` for a symmetric H, which reverse mode then reuses in place of transposing it.

    JAX cannot transpose a `while_loop`, but lets a linear solve say that it is symmetric. The product is
    therefore posed as a solve with [[−H, I], [I, 0]], whose inverse is [[0, I], [I, H]].
    """
    flat, (leaves, structure) = ravel_pytree(direction)[0], jax.tree.flatten(direction)

    def unravel(vector: Array) -> T:
        """By slices. `ravel_pytree` would use `split`, which JAX 0.7 cannot transpose inside `shard_map`."""
        ends = itertools.accumulate(leaf.size for leaf in leaves)
        pieces = (
            vector[end - a.size : end].reshape(a.shape).astype(a.dtype)
            for a, end in zip(leaves, ends, strict=True)
        )
        return jax.tree.unflatten(structure, pieces)

    def times(vector: Array) -> Array:
        return ravel_pytree(product(unravel(vector)))[0]

    solved = lax.custom_linear_solve(
        lambda pair: jnp.stack([pair[1] - times(pair[0]), pair[0]]),
        jnp.stack([jnp.zeros_like(flat), flat]),
        lambda _, pair: jnp.stack([pair[1], pair[0] + times(pair[1])]),
        symmetric=True,
    )
    return unravel(solved[1])
