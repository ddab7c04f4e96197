"""Bounds and the flags of the variables as checked flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._problem.bounds import Bounds, as_array, as_bounds, as_point, spread
from jaxsos._problem.task import Layout
from jaxsos._util.checks import TURN_ON_X64, is_traced

# A range that holds fewer float32 numbers than this is a coarse grid, and no longer a range.
_FEWEST_STEPS = 128


class Box(NamedTuple):
    """In the user's units. A side with no bound is infinite, or for a logarithm the least positive number."""

    lower: Any
    upper: Any
    integer: Any
    log: Any
    layout: Layout


def namespace(*values: Any) -> Any:
    """NumPy if it can read the values, which keeps them checkable under `jit` and compiles nothing."""
    return jnp if is_traced(values) else np


def flat(leaves: list[Any], lead: tuple[int, ...] = ()) -> Any:
    xp = namespace(leaves)
    return xp.concatenate(
        [xp.reshape(leaf, (*lead, math.prod(leaf.shape[len(lead) :]))) for leaf in leaves], -1
    )


def largest_whole(dtype: Any) -> int:
    """Up to here, every whole number has a floating-point number of its own."""
    return 2 ** (np.finfo(dtype).nmant + 1)


def make_box(bounds: Any, integrality: Any, x0: Any = None) -> Box:
    """The box in the caller's precision: float64 where JAX has it on, unless the variables are float32."""
    box = as_bounds(bounds, x0)
    lows, structure = jax.tree.flatten(box.lower)
    highs = jax.tree.leaves(box.upper)
    if not any(leaf.size for leaf in lows):
        raise ValueError("the bounds are empty; give at least one variable, there or in x0")
    layout = Layout(structure, tuple(leaf.shape for leaf in lows))
    # The finite bounds set the precision. If there are none, or they are two numbers that spread over `x0`,
    # then `x0` does.
    like_x0 = x0 is not None and _is_bare(bounds) and (bounds is None or layout.shapes != ((),))
    sides = [side for side in (*lows, *highs) if is_traced(side) or not np.isinf(side).all()]
    narrow = _is_narrow(as_point(x0) if like_x0 or (x0 is not None and not sides) else sides or lows)
    dtype = np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))
    lower, upper = flat(lows), flat(highs)
    integer, log = flags("integrality", integrality, box.lower), flags("log", box.log, box.lower)
    if not is_traced((lower, upper)):
        known = [np.zeros(len(lower), bool) if m is None or is_traced(m) else m for m in (integer, log)]
        lower, upper = _checked(lower, upper, dtype, known[0], known[1], has_start=x0 is not None)
    else:
        lower = _spoiled_if_bad(lower, upper, dtype, integer, log)
    xp = namespace(lower, upper, integer, log)
    lower, upper = xp.asarray(lower, dtype), xp.asarray(upper, dtype)
    if log is not None:
        lower = xp.where(log & (lower <= 0), np.finfo(dtype).tiny, lower)
    if integer is not None:
        lower, upper = xp.where(integer, xp.ceil(lower), lower), xp.where(integer, xp.floor(upper), upper)
    return Box(lower, upper, integer, log, layout)


def _is_narrow(arrays: Any) -> bool:
    """Whether all are floating-point numbers of at most 32 bits."""
    kinds = [leaf.dtype for leaf in jax.tree.leaves(arrays)]
    return all(kind.itemsize <= 4 and jnp.issubdtype(kind, jnp.floating) for kind in kinds)


def _is_bare(bounds: Any) -> bool:
    """Whether the bounds are at most two Python numbers, which have no precision of their own."""
    if not isinstance(bounds, Bounds):
        return bounds is None
    return all(isinstance(side, int | float | None) for side in (bounds.lower, bounds.upper))


def _checked(
    lower: np.ndarray, upper: np.ndarray, dtype: np.dtype, integer: Any, log: Any, has_start: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in `dtype`. Each fault has a mask of the variables that show it, and the first is raised."""
    largest = float(np.finfo(dtype).max)
    low, high = lower.astype(float), upper.astype(float)
    low, high = np.where(low < -largest, -np.inf, low), np.where(high > largest, np.inf, high)
    reach = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0) for side in (low, high)))
    with np.errstate(all="ignore"):
        step = np.spacing(reach.astype(dtype)).astype(float)
        step = np.where(log, step * np.maximum(np.abs(np.log(reach)), 1), step)
        coarse = (dtype == np.float32) & ~integer & (low < high) & (high - low < _FEWEST_STEPS * step)
    wider = f"{TURN_ON_X64} and give float64 bounds, or " if dtype == np.float32 else ""
    faults = {
        f"are not finite in {dtype}; give a finite range, or x0 and None for a side with no bound": ~(
            (low <= largest) & (high >= -largest) & (has_start | (np.isfinite(low) & np.isfinite(high)))
        ),
        "are reversed; put the lower bound first": low > high,
        "hold no whole number; widen them, or change integrality": integer
        & (np.ceil(np.where(log, np.maximum(low, 1), low)) > high),
        "are not positive, as log needs; raise them (with x0, the lower may be 0), or turn log off": log
        & ((high <= 0) | ((low <= 0) & ~(has_start & ((low == 0) | np.isinf(low))))),
        f"hold whole numbers that {dtype} skips; {wider}keep them within ±{largest_whole(dtype):,}": integer
        & (reach > largest_whole(dtype)),
        f"are too close for {dtype} to resolve; {wider}search an offset from the lower one": coarse,
    }
    for fault, where in faults.items():
        for k in np.flatnonzero(where):
            raise ValueError(f"the bounds ({lower[k]:.12g}, {upper[k]:.12g}) of variable {k} {fault}")
    return _round_inwards(low, high, dtype)


def _spoiled_if_bad(lower: Any, upper: Any, dtype: np.dtype, integer: Any, log: Any) -> Any:
    """The lower of traced bounds, with NaN for a fault that `make_box` would hide. NaN fails the search."""
    bad = jnp.zeros(len(lower), bool)
    low, high = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    if lower.dtype == upper.dtype:
        bad |= (lower > upper) & (low == high)
    if log is not None:
        bad |= log & (low < 0) & jnp.isfinite(low)
    if integer is not None:
        for side in (low, high):
            bad |= integer & jnp.isfinite(side) & (jnp.abs(side) > float(largest_whole(dtype)))
    return jnp.where(bad, jnp.nan, low)


def _round_inwards(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Plain rounding could widen the box: float32's 0.1 is above 0.1."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, np.inf, dtype=dtype), low)
    inner_high = np.where(high > upper, np.nextafter(high, -np.inf, dtype=dtype), high)
    fits = inner_low <= inner_high
    return np.where(fits, inner_low, low), np.where(fits, inner_high, low)


def flags(name: str, given: Any, variables: Any) -> Any:
    """One flag for each variable as a flat vector, or None if none is set."""
    if given is None or given is False:
        return None
    fix = "give one True or False per variable, or one for all"
    try:
        try:
            marks = spread(given, variables, False)
        except ValueError:  # Nested lists, or a row of flags for every row of a matrix.
            marks = jax.tree.leaves(
                jax.tree.map(
                    lambda leaf, m: namespace(m).broadcast_to(as_array(m), leaf.shape), variables, given
                )
            )
        mask = flat(marks)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} does not match the variables; {fix}") from error
    if is_traced(mask):
        return mask != 0
    # `[1]` among several variables is an index, though it would broadcast as a flag.
    lone_index = type(given) in (list, tuple) and [type(mark) for mark in given] == [int] and len(mask) > 1
    if lone_index or mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} takes flags, not the indices of variables; {fix}")
    return mask != 0 if mask.any() else None
