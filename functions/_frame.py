"""A problem's functions, seen from shifted or rotated coordinates."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsos import host, noisy
from jaxsos.functions._entry import as_point


class Frame(NamedTuple):
    """The map x ↦ old + matrix·(x − new) back to the original problem, on flat vectors."""

    new: Any  # (D,): a point in the new coordinates, usually the optimum.
    old: Any  # (D,): the same point in the original ones.
    matrix: Any  # (D, D), or None for a plain shift.
    fence: Any  # The original box as (lower, upper), or None if points may leave it.


def shaped_like(template: Any, flat: Any) -> Any:
    leaves, structure = jax.tree.flatten(template)
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    parts = [flat[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)


def moved(function: Any, frame: Frame, template: Any, *, penalize: bool = False) -> Any:
    """An objective, a constraint or a list of constraints in the new coordinates, keeping its wrappers."""
    if function is None:
        return None
    if isinstance(function, list | tuple):
        return tuple(moved(part, frame, template) for part in function)
    if isinstance(function, noisy):
        return noisy(moved(function.fun, frame, template, penalize=penalize))
    if isinstance(function, host):
        call = functools.partial(_on_host, function.fun, function.vectorized, penalize, frame, template)
        return dataclasses.replace(function, fun=call)
    return Partial(moved_objective if penalize else _moved_constraint, function, frame, template)


def _original_point(xp: Any, frame: Frame, template: Any, x: Any) -> tuple[Any, Any]:
    """Where `x` lies in the original problem, and its squared distance outside that box, in box widths.

    `xp` is NumPy for a host function, and `jax.numpy` otherwise.
    """
    if getattr(template, "ndim", None) != 1:
        x = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    x = np.asarray(x, np.result_type(np.asarray(x), 1.0)) if xp is np else as_point(x, len(frame.new))
    new, old, matrix, fence = jax.tree.map(lambda array: xp.asarray(array, x.dtype), frame)
    dot = np.dot if xp is np else functools.partial(jnp.dot, precision="highest")
    point = old + (x - new if matrix is None else dot(x - new, matrix.T))
    if fence is None:
        return shaped_like(template, point), None
    lower, upper = fence
    # Unlike clip, this keeps the whole gradient on a bound, where optima often lie.
    inside = xp.where(point < lower, lower, xp.where(point > upper, upper, point))
    outside = xp.sum(((point - inside) / xp.where(lower < upper, upper - lower, 1)) ** 2)
    return shaped_like(template, inside), outside


def _penalized(xp: Any, value: Any, outside: Any) -> Any:
    if outside is None:
        return value
    return value + outside * (1 + xp.abs(xp.where(xp.isfinite(value), value, 0)))


def moved_objective(fun: Any, frame: Frame, template: Any, x: Any, *args: Any, **key: Any) -> Any:
    point, outside = _original_point(jnp, frame, template, x)
    return _penalized(jnp, fun(point, *args, **key), outside)


def _moved_constraint(fun: Any, frame: Frame, template: Any, x: Any, *args: Any, **key: Any) -> Any:
    return fun(_original_point(jnp, frame, template, x)[0], *args, **key)


def _on_host(
    fun: Any, vectorized: bool, penalize: bool, frame: Frame, template: Any, x: Any, *args: Any
) -> Any:
    if vectorized:
        leaves, structure = jax.tree.flatten(x)
        rows = [
            _original_point(np, frame, template, jax.tree.unflatten(structure, row))
            for row in zip(*leaves, strict=True)
        ]
        point, outside = jax.tree.map(lambda *parts: np.stack(parts), *rows)
    else:
        point, outside = _original_point(np, frame, template, x)
    value = fun(point, *args)
    return _penalized(np, np.reshape(value, np.shape(outside)), outside) if penalize else value
