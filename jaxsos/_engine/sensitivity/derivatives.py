"""Derivatives of a solution with respect to the problem's data, from the optimality conditions there.

The search itself is never differentiated, so the cost does not depend on the budget.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsos._engine.evaluation import reach
from jaxsos._engine.result import Result
from jaxsos._engine.sensitivity import autodiff, kkt
from jaxsos._engine.sensitivity.active_set import Active, Parametric, Variables, find_active
from jaxsos._problem.callables import Code
from jaxsos._problem.outputs import AUX, OBJECTIVE
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._xla.branches import batched_with
from jaxsos._xla.sharding import manual_axes
from jaxsos._xla.tangents import constants_apart, missing_tangent

# (x, data) → the minimized value, the inequalities and the equalities.
Evaluate = Callable[[Array, list[Any]], list[Array]]

_NEEDS_SHARD_MAP = (
    "result.x has no derivative if x goes into a collective such as psum under pmap, vmap or "
    "check_vma=False; differentiate result.fun, or use jax.shard_map with check_vma=True"
)


def with_derivatives(task: Task, result: Result, solution: Callable[[Array], Array] | None = None) -> Result:
    """`result` for one run, with `x`, `fun` and `aux` differentiable in the arguments, closures and bounds.

    `solution` returns the flat `x` with a derivative attached. By default that is the exact one.
    """
    found = flat_point(result.x)
    exact_solution, minimum = _at_optimum(task, found, task.signed(result.fun))
    x = exact_solution() if solution is None else solution(found)
    aux = _aux_at(task, x, result.aux)
    return dataclasses.replace(result, x=task.layout.unflatten(x), fun=task.signed(minimum), aux=aux)


def envelope(task: Task, x: Array) -> Array:
    """0, with the derivative of the least value, given that the flat `x` attains it."""
    return _at_optimum(task, x, jnp.zeros((), x.dtype))[1]


def flat_point(variables: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(variables)])


def _at_optimum(task: Task, x: Array, value: Array) -> tuple[Callable[[], Array], Array]:
    """`x` and the minimized `value` there, each with its derivative. `x` is traced only on demand."""
    code, (evaluate, data) = task.functions.code, _closed(task, x)
    if "outer axis" in code.signature.holds:
        x, value = batched_with((x, value), data)

    @jax.custom_jvp
    def solution(x: Array, variables: Variables, data: Any) -> Array:
        return x

    def implicit_function_theorem(primals: Any, tangents: Any) -> tuple[Array, Array]:
        x, (_, variables, data) = solution(*primals), primals
        return x, _solution_tangent(code, evaluate, x, variables, data, *tangents[1:])

    @jax.custom_jvp
    def minimum(value: Array, x: Array, variables: Variables, data: Any) -> Array:
        return value

    def envelope_theorem(primals: Any, tangents: Any) -> tuple[Array, Array]:
        x = solution(*primals[1:])
        return minimum(*primals), _minimum_tangent(code, evaluate, x, *primals[2:], *tangents[2:])

    solution.defjvp(implicit_function_theorem, symbolic_zeros=True)
    minimum.defjvp(envelope_theorem, symbolic_zeros=True)
    inputs = (x, _variables(task, x), data)
    return lambda: solution(*inputs), minimum(value, *inputs)


def _aux_at(task: Task, x: Array, aux: Any) -> Any:
    """The `aux` that the search kept, with the derivative of the objective's aux in `x` and in the data."""
    leaves, structure = jax.tree.flatten(aux)
    places = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    if task.on_host or not places:
        return aux

    def inexact_leaves(x: Array) -> list[Array]:
        computed = jax.tree.leaves(task.outputs_at(x, _fixed_keys(task), [OBJECTIVE])[AUX])
        return [_as_real(computed[k]) for k in places]

    evaluate, data = constants_apart(inexact_leaves, x)

    @jax.custom_jvp
    def at_solution(kept: list[Array], inputs: list[Any]) -> list[Array]:
        return kept

    def chain_rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        (kept, inputs), (_, input_tangents) = primals, tangents
        with_moving, moving, directions = _moving_parts(inputs, input_tangents)

        @jax.jit  # So that it is traced once.
        def of_moving(moving: list[Array]) -> list[Array]:
            x, *data = with_moving(moving)
            return evaluate(x, data)

        changes = autodiff.tangents_in_any_mode(of_moving, moving, directions)
        return at_solution(kept, inputs), list(map(_from_real, changes, kept))

    at_solution.defjvp(chain_rule, symbolic_zeros=True)
    attached = dict(zip(places, at_solution([leaves[k] for k in places], [x, *data]), strict=True))
    return jax.tree.unflatten(structure, [attached.get(k, leaf) for k, leaf in enumerate(leaves)])


def _variables(task: Task, x: Array) -> Variables:
    lower, upper = jnp.asarray(task.lower), jnp.asarray(task.upper)
    integer = jnp.zeros(len(x), bool) if task.integer is None else jnp.asarray(task.integer)
    length = reach(task, task.encode(x))
    length = length if task.log is None else jnp.where(task.log, length * x, length)
    return Variables(lower, upper, integer, lax.stop_gradient(length))


def _closed(task: Task, x: Array) -> tuple[Evaluate, list[Any]]:
    """The problem as a closed function, with every value that it reads from outside as data."""

    def refuse(x: Array, data: Any) -> Any:
        raise TypeError(
            "a host function has no derivative; write it with jax.numpy to differentiate minimize"
        )

    if task.on_host:
        return refuse, jax.tree.leaves(task.functions)

    def evaluate(x: Array) -> list[Array]:
        outputs, code = task.outputs_at(x, _fixed_keys(task)), task.functions.code
        constraints = [outputs[term] for term in range(1, len(code.terms))]
        groups = constraints[: code.inequalities], constraints[code.inequalities :]
        return [task.signed(outputs[OBJECTIVE][0]), *(jnp.concatenate([x[:0], *group]) for group in groups)]

    return constants_apart(evaluate, x)


def _fixed_keys(task: Task) -> dict[int, Array]:
    """A noisy function is differentiated at one fixed sample."""
    terms = (term for term, function in enumerate(task.callables()) if isinstance(function, noisy))
    return {term: jax.random.key(0, impl="threefry2x32") for term in terms}


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.float0


def _as_real(array: Array) -> Array:
    """Jacobians are of real arrays, so a complex one becomes a pair."""
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


def _from_real(array: Array, like: Array) -> Array:
    return lax.complex(*array) if jnp.iscomplexobj(like) else array


def _moving_parts(
    data: list[Any], tangents: list[Any]
) -> tuple[Callable[[list[Array]], list[Any]], list[Array], list[Array]]:
    """Pick out the *moving* data, which have a tangent: (a function from them to all data, them, tangents).

    A tangent of 0 would not do for the rest: their slopes may be NaN, as an exponent's is at a negative base.
    """
    places = [k for k, tangent in enumerate(tangents) if _is_moving(tangent)]

    def with_moving(moving: list[Array]) -> list[Any]:
        given = {k: _from_real(array, data[k]) for k, array in zip(places, moving, strict=True)}
        return [given.get(k, datum) for k, datum in enumerate(data)]

    moving, directions = ([_as_real(jnp.asarray(arrays[k])) for k in places] for arrays in (data, tangents))
    return with_moving, moving, directions


def _in_moving_data(
    code: Code, evaluate: Evaluate, x: Array, data: list[Any], tangents: list[Any]
) -> tuple[Parametric, list[Array], list[Array]]:
    """The problem as a function of the data that have a tangent, with those data and their tangents."""
    with_moving, moving, directions = _moving_parts(data, tangents)

    def terms(x: Array, moving: list[Array]) -> list[Array]:
        return evaluate(x, with_moving(moving))

    # With `jit`, each is traced once however often it is used.
    objective = jax.jit(lambda x, moving: terms(x, moving)[0])
    constraints = jax.jit(lambda x, moving: jnp.concatenate(terms(x, moving)[1:]))
    mode = autodiff.first_order_mode(
        lambda point: objective(*point) + constraints(*point).sum(), (x, moving), code.pools_points
    )
    return (
        Parametric(objective, constraints, jax.eval_shape(terms, x, moving)[1].size, mode),
        moving,
        directions,
    )


def _moving_bounds(tangents: Variables) -> tuple[Array | None, Array | None]:
    lower, upper = (tangent if _is_moving(tangent) else None for tangent in tangents[:2])
    return lower, upper


def _forced(active: Active, bounds: tuple[Array | None, Array | None]) -> Array | None:
    """How the variables that are on a bound move with it, or None if no bound moves."""
    pairs = zip((active.at_lower, active.at_upper), bounds, strict=True)
    moves = [jnp.where(held, tangent, 0) for held, tangent in pairs if tangent is not None]
    return functools.reduce(jnp.add, moves) if moves else None


def _minimum_tangent(
    code: Code, evaluate: Evaluate, x: Array, variables: Variables, data: Any, *given_tangents: Any
) -> Array:
    """The Lagrangian's partial derivative, which takes first derivatives only."""
    variable_tangents, data_tangents = given_tangents
    model, moving, tangents = _in_moving_data(code, evaluate, x, data, data_tangents)
    bounds = _moving_bounds(variable_tangents)
    lagrangian, change = model.objective, jnp.zeros((), x.dtype)
    if jax.eval_shape(model.constraints, x, moving).size or jax.tree.leaves(bounds):
        active = find_active(model, x, variables, moving)
        multipliers = kkt.face_at(model, x, moving, active).multipliers

        def lagrangian(x: Array, data: Any) -> Array:
            return model.lagrangian(x, multipliers, data, active.rows)

        if (forced := _forced(active, bounds)) is not None:
            push = model.jacobian(lagrangian)(x, moving)
            change = jnp.sum(jnp.where(active.at_lower | active.at_upper, push, 0) * forced)
    if manual_axes() or "outer axis" in code.signature.holds:
        # Here a gradient would mix the devices' values, so its product with one device's tangent is wrong.
        return change + jax.jvp(functools.partial(lagrangian, x), (moving,), (tangents,))[1]
    slopes = model.jacobian(lagrangian, 1)(x, moving)
    return sum((jnp.sum(s * t).astype(x.dtype) for s, t in zip(slopes, tangents, strict=True)), change)


def _solution_tangent(
    code: Code, evaluate: Evaluate, x: Array, variables: Variables, data: Any, *given_tangents: Any
) -> Array:
    variable_tangents, data_tangents = given_tangents
    model, moving, tangents = _in_moving_data(code, evaluate, x, data, data_tangents)
    bounds = _moving_bounds(variable_tangents)
    if not jax.tree.leaves((bounds, tangents)):
        return jnp.zeros_like(x)
    if code.pools_points:
        return missing_tangent(x, (bounds, tangents), _NEEDS_SHARD_MAP)
    values = model.constraints(x, moving)
    mode = autodiff.second_order_mode(kkt.lagrangian_gradient(model, values <= 0), (x, values, moving))
    if mode is None:
        return missing_tangent(x, (bounds, tangents), autodiff.NO_SECOND_DERIVATIVE)

    # A checkpoint leaves all the work to the backward pass, which skips it unless `x` was used.
    @jax.checkpoint
    def shift(x: Array, moving: Any, bounds: Any, tangents: Any) -> Array:
        active = find_active(model, x, variables, moving)
        return kkt.shift(model, mode, x, moving, active, _forced(active, bounds), tangents)

    return shift(x, moving, bounds, tangents)
