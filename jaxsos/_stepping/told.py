"""From the arguments of the pure `tell` to what the driver absorbs, with a clear error for each misuse."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Details, Method
from jaxsos._engine.evaluation import Measured, needs
from jaxsos._problem.outputs import refuse_truth_values, total_violation
from jaxsos._problem.task import Task
from jaxsos._stepping import machine
from jaxsos._stepping.machine import Counts


class Told(NamedTuple):
    """The arguments of `tell`. After `checked` they have these shapes, behind any axes of runs."""

    values: Any  # (rows,)
    ineq: Any  # (rows, inequalities)
    eq: Any  # (rows, equalities)
    gradient: Any  # (rows, D), by the user's variables. The derivatives are None unless the method asks.
    ineq_jacobian: Any  # (rows, inequalities, D)
    eq_jacobian: Any  # (rows, equalities, D)


def checked(given: Told, task: Task, method: Method, counts: Counts, lead: tuple[int, ...]) -> Told:
    """`lead` is the shape of the points that were asked for: any axes of runs, and the rows."""
    asks, nothing = needs(method), jnp.zeros((*lead, 0), task.dtype)
    values = _numbers("values", given.values, task)
    if values.shape not in (lead, (*lead, 1)):
        raise ValueError(
            f"values has shape {values.shape}, but ask gave points of shape {lead}; "
            "give one number for every row, whether it is live or not"
        )
    constraints, jacobians = [], []
    for name, count in counts._asdict().items():
        columns = getattr(given, name)
        columns = nothing if columns is None else _numbers(name, columns, task)
        if columns.shape[: len(lead)] != lead:
            raise ValueError(
                f"{name} has shape {columns.shape}, but ask gave {lead} points; give one row per point"
            )
        if (found := math.prod(columns.shape[len(lead) :])) != count:
            raise ValueError(
                f"tell got {found} {name} values a point, but init was told of {count}; "
                f"give tell {name}= of shape {(*lead, count)}, or give init {name}={found}"
            )
        constraints.append(columns.reshape(*lead, count))
        slopes = getattr(given, f"{name}_jacobian")
        jacobians.append(
            _slopes(f"{name}_jacobian", slopes, task, method, (*lead, count)) if "jacobian" in asks else None
        )
    gradient = _slopes("gradient", given.gradient, task, method, lead) if "gradient" in asks else None
    return Told(values.reshape(lead), constraints[0], constraints[1], gradient, jacobians[0], jacobians[1])


def _numbers(name: str, given: Any, task: Task) -> Array:
    if given is None:
        raise TypeError(f"{name} is None; give an array of numbers")
    array = jnp.asarray(given)
    refuse_truth_values(array)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} has complex numbers; give their real parts or their magnitudes")
    return array.astype(task.dtype)


def _slopes(name: str, given: Any, task: Task, method: Method, lead: tuple[int, ...]) -> Array:
    """Derivatives in the structure of the variables, as one flat array. A lone constraint needs no axis."""
    if not math.prod(lead):
        return jnp.zeros((*lead, task.lower.shape[-1]), task.dtype)
    if given is None:
        how = "jax.grad" if name == "gradient" else "jax.jacobian"
        raise TypeError(
            f"{method.name} needs derivatives; give tell {name}=jax.vmap({how}(f))(x), "
            "or use a method that needs none"
        )
    shapes, leaves = task.layout.shapes, [_numbers(name, leaf, task) for leaf in jax.tree.leaves(given)]
    leads = (lead, lead[:-1]) if name != "gradient" and lead[-1] == 1 else (lead,)
    if not any([leaf.shape for leaf in leaves] == [each + shape for shape in shapes] for each in leads):
        raise ValueError(
            f"{name} has shape {', '.join(str(leaf.shape) for leaf in leaves)}; "
            "give it in the structure of the bounds, "
            f"with shape {', '.join(str(lead + shape) for shape in shapes)}"
        )
    return jnp.concatenate([leaf.reshape(*lead, -1) for leaf in leaves], -1)


def measured(task: Task, method: Method, x: Array, told: Told) -> Measured:
    """What one run was told of the points `x`. They are in search coordinates, as the slopes must be."""
    violation = total_violation([told.ineq], [told.eq], task.eq_tol) if task.constrained else None
    details = Details(told.ineq, told.eq)
    if method.uses_gradients:
        # Decoding works on each coordinate apart, so the chain rule is one factor for each.
        factor = jax.jvp(task.decode, (x,), (jnp.ones_like(x),))[1]

        def in_search_coordinates(slopes: Array) -> Array:
            factors = factor if slopes.ndim == 2 else factor[:, None]
            return jnp.where(factors == 0, 0, slopes * factors)

        gradient, *jacobians = jax.tree.map(in_search_coordinates, tuple(told[3:]))
        details = Details(told.ineq, told.eq, None if gradient is None else task.signed(gradient), *jacobians)
    return Measured(told.values, violation, lax.stop_gradient(machine.only_asked(details, needs(method))))
