"""Every way of writing bounds, read into one form."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._util.checks import is_traced
from jaxsos._xla.keys import is_key


@dataclass(frozen=True, eq=False)
class Bounds:
    """The search box. `lower` and `upper` are arrays, or pytrees of the same structure.

    The objective receives, and `result.x` has, that structure. A single number is broadcast against the
    other side, or spreads over `x0`. A plain list of numbers is one vector.

    Attributes:
        lower: The least values. With `x0`, any may be None or infinite.
        upper: The greatest, likewise.
        log: Search the logarithm of every variable, or of those flagged in the structure of the bounds.
            The objective, `x0`, the result and gradients stay in the variables' own units.

    Examples:
        >>> box = jaxsos.Bounds({"gain": [0.0, 0.0], "rate": 1e-4}, {"gain": [2.0, 2.0], "rate": 1.0})
        >>> jaxsos.Problem(lambda v: v["gain"].sum() * v["rate"], box).dim
        3
    """

    lower: Any
    upper: Any
    log: Any = field(default=False, kw_only=True)


@dataclass(frozen=True)
class _Flags:
    """`log` as part of a pytree's structure, so that `vmap` and `grad` see only the two sides."""

    written: str  # The flags as text, by which two structures are compared, since arrays cannot be.
    value: Any = field(compare=False)


def _flatten(bounds: Bounds) -> tuple[Any, _Flags | None]:
    names, flags = ("lower", "upper", "log"), None
    if not is_traced(bounds.log):
        written = repr(jax.tree.map(lambda flag: np.asarray(flag).tolist(), bounds.log))
        names, flags = names[:2], _Flags(written, bounds.log)  # type: ignore[assignment]
    return [(jax.tree_util.GetAttrKey(name), getattr(bounds, name)) for name in names], flags


def _unflatten(flags: _Flags | None, fields: Any) -> Bounds:
    lower, upper, *traced = fields
    return Bounds(lower, upper, log=traced[0] if flags is None else flags.value)


jax.tree_util.register_pytree_with_keys(Bounds, _flatten, _unflatten)


def as_bounds(bounds: Any, x0: Any = None) -> Bounds:
    """A `Bounds` whose sides both have the variables' structure and shapes, and ±inf for no bound."""
    if bounds is None and x0 is not None:
        bounds = Bounds(None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = Bounds(np.asarray(bounds.lb), np.asarray(bounds.ub))
    elif not isinstance(bounds, Bounds):
        return Bounds(*_split_pairs(bounds))
    try:
        paired = _paired(bounds)
        if x0 is None:
            return paired
        # Bounds that fit `x0` as they are keep their shapes, even if it then holds several points.
        rows_of(x0, paired.lower)
    except ValueError as error:
        if x0 is None:
            raise
        point = as_point(x0)
        try:
            sides = spread(bounds.lower, point, -np.inf), spread(bounds.upper, point, np.inf)
        except (TypeError, ValueError):
            raise error from None
        lower, upper = (jax.tree.unflatten(jax.tree.structure(point), side) for side in sides)
        return Bounds(lower, upper, log=bounds.log)
    return paired


def as_point(x0: Any) -> Any:
    """`x0` as a pytree of arrays, for when it alone says what the variables are."""

    def packed(node: Any) -> Any:
        # Only in plain containers: a model's own tuples must keep their structure.
        if type(node) is dict:
            return {name: packed(child) for name, child in node.items()}
        if type(node) not in (list, tuple) or not node:
            return node
        if _is_number_list(node):
            return as_array(node)
        children = type(node)(map(packed, node))
        is_matrix = all(type(row) is list and _is_number_list(row) for row in node)
        return as_array(children) if is_matrix and len(set(map(len, node))) == 1 else children

    def checked(path: Any, leaf: Any) -> Any:
        if is_key(leaf) or not is_real(array := as_array(leaf)):
            raise TypeError(
                f"x0{jax.tree_util.keystr(path)} is not real numbers; pass only the parameters, "
                "as from equinox.partition(model, equinox.is_inexact_array)"
            )
        return array

    return jax.tree.map_with_path(checked, packed(x0))


def rows_of(x0: Any, variables: Any) -> list[Any]:
    """The leaves of one point, or of several, each with a leading axis of points."""
    shapes, structure = [leaf.shape for leaf in jax.tree.leaves(variables)], jax.tree.structure(variables)
    fix = f"give one point of shape {', '.join(map(str, shapes))}, or several on a leading axis"
    try:
        leaves = [as_array(leaf) for leaf in structure.flatten_up_to(x0)]  # type: ignore[attr-defined]
        if not leaves or not all(map(is_real, leaves)):
            raise TypeError("not numbers")
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 is not numbers in the structure of the bounds; {fix}") from error
    lead = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
    most_axes = 0 if jax.tree_util.all_leaves([variables]) and shapes == [()] else 1
    pairs = list(zip(leaves, shapes, strict=True))
    if len(lead) > most_axes or any(leaf.shape != lead + shape for leaf, shape in pairs):
        raise ValueError(f"x0 has shape {', '.join(str(leaf.shape) for leaf in leaves)}; {fix}")
    return [leaf.reshape((lead or (1,)) + shape) for leaf, shape in pairs]


def spread(values: Any, variables: Any, missing: Any) -> list[Any]:
    """An array for each leaf of `variables`. One number serves a whole branch, and None means `missing`."""
    given, structure = jax.tree.flatten(values, is_leaf=_is_side)
    arrays = []
    for value, branch in zip(given, structure.flatten_up_to(variables), strict=True):  # type: ignore[attr-defined]
        if type(value) in (list, tuple) and isinstance(branch, list | tuple):  # A number for each branch.
            for pair in zip(value, branch, strict=True):
                arrays += spread(*pair, missing)
            continue
        array = _filled(value, missing)
        for leaf in jax.tree.leaves(branch):
            if not (is_real(array) or array.dtype == bool) or (array.size != 1 and array.shape != leaf.shape):
                raise ValueError("not numbers of the right shape")
            arrays.append(_broadcast(array.reshape(()) if array.size == 1 else array, leaf.shape))
    return arrays


def as_array(value: Any) -> Any:
    """A NumPy array where the value can be read, so that it can be checked even under `jit`."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def is_real(array: Any) -> bool:
    return array.dtype.kind in "iu" or bool(jnp.issubdtype(array.dtype, jnp.floating))


def _is_number(node: Any) -> bool:
    return isinstance(node, int | float | np.generic | np.ndarray | jax.Array) and np.ndim(node) == 0


def _is_number_list(node: Any) -> bool:
    return type(node) in (list, tuple) and all(map(_is_number, node))


def _is_side(node: Any) -> bool:
    """Whether `node` is one array of limits, in which None stands for no limit."""
    if type(node) in (list, tuple):
        return all(item is None or _is_number(item) for item in node)
    return node is None


def _filled(value: Any, missing: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        return as_array([missing if item is None else item for item in value])
    return as_array(missing if value is None else value)


def _broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    return array.__array_namespace__().broadcast_to(array, shape)


def _paired(bounds: Bounds) -> Bounds:
    """The two sides broadcast against each other, leaf by leaf."""

    def pair(low: Any, high: Any) -> Any:
        if low is None and high is None:
            return None
        if not _is_side(high) and not jax.tree_util.all_leaves([high]) and (low is None or _is_number(low)):
            return jax.tree.map(lambda leaf: pair(low, leaf), high, is_leaf=_is_side)
        low, high = _filled(low, -np.inf), _filled(high, np.inf)
        if not (is_real(low) and is_real(high)):
            raise TypeError("not numbers")
        shape = np.broadcast_shapes(low.shape, high.shape)
        return _Pair(_broadcast(low, shape), _broadcast(high, shape))

    try:
        if bounds.upper is None or _is_number(bounds.upper):
            pairs = jax.tree.map(lambda low: pair(low, bounds.upper), bounds.lower, is_leaf=_is_side)
        else:
            pairs = jax.tree.map(pair, bounds.lower, bounds.upper, is_leaf=_is_side)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "the lower and upper bounds do not match; give both as numbers, in the same structure and shapes"
        ) from error
    return Bounds(jax.tree.map(lambda p: p.low, pairs), jax.tree.map(lambda p: p.high, pairs), log=bounds.log)


@dataclass
class _Pair:
    low: Any
    high: Any


def _split_pairs(bounds: Any) -> tuple[Any, Any]:
    fix = "give a list of (low, high) pairs, one per variable, or jaxsos.Bounds(lower, upper)"
    if bounds is None:
        raise ValueError(f"bounds are missing; {fix}, or a starting point x0")
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if pair and not isinstance(bounds[0], tuple | type(bounds)):
        raise ValueError(f"a bare (lower, upper) is ambiguous as bounds; {fix}")
    try:
        has_gaps = any(leaf is None for leaf in jax.tree.leaves(bounds, is_leaf=lambda node: node is None))
        if has_gaps or getattr(bounds, "dtype", None) == np.dtype(object):
            bounds = [(_filled(low, -np.inf), _filled(high, np.inf)) for low, high in bounds]
        pairs = as_array(bounds)
        if not is_real(pairs):
            raise TypeError("not numbers")
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds are not pairs of numbers; {fix}") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds have shape {pairs.shape}; {fix}")
    return pairs[:, 0], pairs[:, 1]
