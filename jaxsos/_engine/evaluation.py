"""The user's functions at a batch of points, with whatever else a phase asks to know of them."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Details, Method
from jaxsos._core.random import Stream
from jaxsos._engine.host_callback import host_outputs
from jaxsos._engine.sensitivity.autodiff import NotDifferentiable, first_order_mode
from jaxsos._problem.host import host
from jaxsos._problem.outputs import AUX, OBJECTIVE, Outputs, total_violation
from jaxsos._problem.several import Several
from jaxsos._problem.task import Task


class Measured(NamedTuple):
    """What is known of a batch of points. Every array has a row for each point."""

    value: Array  # In the user's sign.
    violation: Array | None  # None without constraints.
    details: Details = Details()
    aux: Any = None  # The objective's, with `has_aux`.


def needs(method: Method) -> set[str]:
    """What any of the method's phases asks for, beside scores."""
    return {need for phase in method.turn_phases() for need in phase.asks}


def asked_for(method: Method, phase: int) -> tuple[str, ...]:
    """What a phase needs beside scores. The first population brings the constraints if any phase asks."""
    if phase >= 0:
        return method.turn_phases()[phase].asks
    return ("constraints",) if needs(method) & {"constraints", "jacobian"} else ()


def evaluate(
    task: Task, x: Array, live: Array, rng: Stream, draws: Array | None, asks: Collection[str]
) -> Measured:
    """Measure points that are in search coordinates. A host function skips the rows from `live` on."""
    if isinstance(task.functions, Several):
        return task.functions.evaluate(
            lambda one, rng, x, live, draws: evaluate(one, x, live, rng, draws, asks),
            task,
            rng,
            x,
            live,
            draws,
        )
    code, keys = task.functions.code, task.noise_keys(len(x), rng, draws)
    constraints = range(1, len(code.terms))
    differentiated = [OBJECTIVE] * ("gradient" in asks) + [*constraints] * ("jacobian" in asks)
    outputs, slopes = _traced_outputs(task, x, keys, differentiated)
    if task.on_host:
        outputs |= host_outputs(task, task.decode(x), live, outputs)
    # A host constraint of either kind comes back as its total violation, which is an inequality.
    ineq = [k for k in constraints if k <= code.inequalities or isinstance(code.terms[k], host)]
    eq = [k for k in constraints if k not in ineq]
    violation = total_violation([outputs[k] for k in ineq], [outputs[k] for k in eq], task.eq_tol)
    measured = Measured(
        outputs[OBJECTIVE][:, 0], violation if task.constrained else None, aux=outputs.get(AUX)
    )
    if not asks:
        return measured

    def joined(arrays: Outputs, terms: list[int], empty: Array) -> Array:
        return jnp.concatenate([empty, *(arrays[term] for term in terms)], axis=1)

    details = Details(*(joined(outputs, terms, x[:, :0]) for terms in (ineq, eq)))
    if "gradient" in asks:
        details = details._replace(gradient=task.signed(slopes[OBJECTIVE][:, 0]))
    if "jacobian" in asks:
        ineq_slopes, eq_slopes = (joined(slopes, terms, x[:, None][:, :0]) for terms in (ineq, eq))
        details = details._replace(ineq_jacobian=ineq_slopes, eq_jacobian=eq_slopes)
    return measured._replace(details=lax.stop_gradient(details))


def _each_row(task: Task, function: Callable[..., Any], *rows: Any) -> Any:
    """`vmap`, unless that would spoil a check: it runs both sides of a branch, and batches a loop's test."""
    if task.functions.code.signature.holds >= {"check", "branch"}:
        return lax.map(lambda row: function(*row), rows)
    return jax.vmap(function)(*rows)


def _traced_outputs(
    task: Task, x: Array, keys: dict[int, Array], differentiated: list[int]
) -> tuple[Outputs, Outputs]:
    """The outputs of the traceable functions, and the Jacobians in `x` of the `differentiated` ones."""
    terms = range(len(task.functions.code.terms))
    if task.has_aux and differentiated:  # The constraints read the objective's aux, so all go together.
        return _with_jacobians(task, x, keys, terms, differentiated)
    rest = [term for term in terms if term not in differentiated]
    outputs = _each_row(task, lambda point, keys: task.outputs_at(point, keys, rest), task.decode(x), keys)
    slopes: Outputs = {}
    # Each function is differentiated alone, in the mode that it allows, so that one's NaN spoils no other.
    for term in differentiated:
        new_outputs, new_slopes = _with_jacobians(task, x, keys, [term], [term])
        outputs, slopes = outputs | new_outputs, slopes | new_slopes
    return outputs, slopes


def _with_jacobians(
    task: Task, x: Array, keys: dict[int, Array], terms: Collection[int], differentiated: list[int]
) -> tuple[Outputs, Outputs]:
    def at(point: Array, keys: dict[int, Array]) -> tuple[Outputs, Outputs]:
        outputs = task.outputs_at(task.decode(point), keys, terms)
        return {term: outputs[term] for term in differentiated}, outputs

    first_keys = {term: each[0] for term, each in keys.items()}
    try:
        forward_only = task.functions.code.pools_points
        jacobian = first_order_mode(lambda point: at(point, first_keys)[0], x[0], forward_only)
    except NotDifferentiable as error:
        raise _no_derivatives(error.cause) from error
    slopes, outputs = _each_row(task, jacobian(at, has_aux=True), x, keys)
    if task.integer is not None:
        slopes = {term: jnp.where(task.integer, 0, slope) for term, slope in slopes.items()}
    return outputs, slopes


def reach(task: Task, x: Array) -> Array:
    """A finite length for each search coordinate at `x`: half its box, or less if it has a `scale`."""
    lower, upper = task.search_box()
    half_width = upper / 2 - lower / 2
    return half_width if task.scale is None else jnp.minimum(half_width, jnp.maximum(2 * task.scale, abs(x)))


def check_derivatives(task: Task, method: Method) -> None:
    """Refuse a method that asks a host function for derivatives."""
    for need in sorted(needs(method) - {"constraints", "gradient", "jacobian"}):
        raise ValueError(f"{method.name} asks for {need!r}; ask for 'constraints', 'gradient' or 'jacobian'")
    if method.uses_gradients and task.on_host:
        raise _no_derivatives("a host function has none")


def _no_derivatives(cause: str) -> TypeError:
    return TypeError(
        f"this method needs derivatives, which JAX cannot form here ({cause}); "
        'use method="adaptive_sos", which needs none'
    )
