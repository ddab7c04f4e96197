"""Where a search starts, how large its first steps are, and how far it may go where there is no bound."""

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxsos._problem.bounds import rows_of, spread
from jaxsos._problem.box import Box, flat, largest_whole, namespace
from jaxsos._util.checks import TURN_ON_X64, is_traced

# The default first step, as a fraction of a variable's size: its largest magnitude in `x0`.
_STEP_FRACTION = 0.25
# A range is taken to mean "no real bound" if it is this many times its variable's size, and at least ±1,000.
_DWARFS, _LEAST_WIDE_RANGE = 1e4, 2e3
# A matrix, or a vector longer than this, is taken for a network's weights, which all have the same unit.
_MOST_NAMED = 100


class StartingPoints(NamedTuple):
    points: Any = None  # (starts, D) In search coordinates.
    scale: Any = None  # (D,) The first step, in search coordinates. Infinity means the whole box.
    limits: Any = None  # Two of (D,) Finite stand-ins for the bounds, in the user's units.


def make_start(x0: Any, scale: Any, box: Box, pop_size: int, self_tuning: bool) -> StartingPoints:
    if x0 is None:
        if scale is not None:
            raise ValueError("scale is set but x0 is not; give the point to step from, or drop scale")
        return StartingPoints()
    variables = box.layout.unflatten(box.lower)
    leaves = rows_of(x0, variables)
    xp, dtype = namespace(leaves, scale, box[:4]), box.lower.dtype
    log = False if box.log is None else box.log
    with np.errstate(all="ignore"):
        points = flat(leaves, leaves[0].shape[:1]).astype(dtype)
        _check_points(points, box, pop_size)
        size = xp.abs(_constant(points)).max(0)
        lower, upper = _constant(box.lower), _constant(box.upper)
        endless = namespace(lower, upper, log).isinf(lower) | (upper == np.inf)
        endless = endless | (log & (lower <= np.finfo(dtype).tiny))
        # A variable is searched near `x0` if it lacks a bound, or if its bounds are too wide to mean much.
        local = endless
        if self_tuning:
            width = upper - lower
            wide = (width >= _LEAST_WIDE_RANGE) & (width >= _DWARFS * xp.where(size > 0, size, 1))
            local = local | (wide & xp.logical_not(log))
        steps = xp.where(local, xp.where(log, 1, _default_steps(size, box)), np.inf).astype(dtype)
        if scale is not None:
            given, unset = _given_steps(scale, variables, size)
            steps = xp.where(unset, steps, xp.where(log, xp.log1p(given / size), given)).astype(dtype)
        if box.integer is not None:
            steps = xp.where(box.integer, xp.maximum(steps, xp.where(log, xp.log1p(1 / size), 1)), steps)
        if box.log is not None:
            logs = xp.broadcast_to(log, points.shape)
            points = xp.where(logs, xp.log(xp.where(logs, points, 1)), points)
        return StartingPoints(
            points,
            steps.astype(dtype) if scale is not None or _may_hold(local) else None,
            _limits(box, xp.maximum(size, xp.where(steps < np.inf, steps, 0)))
            if _may_hold(endless)
            else None,
        )


def _may_hold(flags: Any) -> bool:
    """Whether any flag is set, or might be, since it is traced."""
    return is_traced(flags) or bool(flags.any())


def _constant(value: Any) -> Any:
    return lax.stop_gradient(value) if is_traced(value) else value


def _check_points(points: Any, box: Box, pop_size: int) -> None:
    if len(points) > pop_size:
        raise ValueError(
            f"x0 has {len(points)} points but pop_size is {pop_size}; give fewer, or raise pop_size"
        )
    if is_traced((points, box[:4])):
        return
    for row, k in np.argwhere(~np.isfinite(points)):
        raise ValueError(f"x0 has {points[row, k]:g} for variable {k}; give a finite {points.dtype} number")
    for row, k in np.argwhere((points <= 0) & (False if box.log is None else box.log)):
        raise ValueError(f"x0 has {points[row, k]:g} for variable {k}, which has log set; make it positive")
    whole = False if box.integer is None else box.integer
    for row, k in np.argwhere(
        whole & (np.abs(points) >= largest_whole(points.dtype)) & (box.upper - box.lower == np.inf)
    ):
        wider = f"{TURN_ON_X64} and give x0 in float64, or " if points.dtype == np.float32 else ""
        raise ValueError(
            f"x0 has {points[row, k]:g} for variable {k}, among whole numbers that {points.dtype} skips; "
            f"{wider}search an offset from it"
        )
    # One step of slack, for a point on a bound that was rounded inwards.
    inside = (np.nextafter(points, np.inf) >= box.lower) & (np.nextafter(points, -np.inf) <= box.upper)
    for row, k in np.argwhere(~inside):
        in_full = str(points[row, k]).removesuffix(".0")  # It may be outside by its last digit alone.
        raise ValueError(
            f"x0 has {in_full} for variable {k}, outside ({box.lower[k]:g}, {box.upper[k]:g}); "
            "move it inside, or widen the bounds"
        )


def _default_steps(size: Any, box: Box) -> Any:
    """A fraction of each variable's size. A weight that happens to be near 0 takes its array's mean size."""
    xp, shapes = namespace(size), box.layout.shapes
    if any(len(shape) > 1 or np.prod(shape) > _MOST_NAMED for shape in shapes):
        arrays = xp.split(size, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        size = xp.concatenate([xp.maximum(array, array.sum() / max(array.size, 1)) for array in arrays])
        size = xp.where(size > 0, size, size.sum() / xp.maximum((size > 0).sum(), 1))
    return xp.where(size > 0, _STEP_FRACTION * size, 1)


def _given_steps(scale: Any, variables: Any, size: Any) -> tuple[Any, Any]:
    """The user's steps in the user's units, and where None leaves the choice to us."""
    try:
        steps, zeroed = (flat(spread(scale, variables, missing)) for missing in (1, 0))
    except (TypeError, ValueError) as error:
        raise ValueError("scale does not match x0; give one number, or a pytree of x0's structure") from error
    unset = (steps == 1) & (zeroed == 0)  # Only a None takes both of the values that were put in its place.
    if not is_traced(steps):
        for k in np.flatnonzero(~((steps > 0) & (steps <= np.finfo(size.dtype).max))):
            raise ValueError(f"scale has {steps[k]:g} for variable {k}; give a finite number above 0")
    if not is_traced((steps, size)):
        for k in np.flatnonzero(~unset & (steps < 4 * np.spacing(size))):
            wider = f", or {TURN_ON_X64} and give x0 in float64" if size.dtype == np.float32 else ""
            raise ValueError(
                f"a scale of {steps[k]:g} is too small for {size.dtype} to move variable {k} "
                f"from {size[k]:g}; raise it{wider}"
            )
    return steps, unset


def _limits(box: Box, size: Any) -> tuple[Any, Any]:
    """The bounds, with a finite number in place of each that is missing, since methods need a finite box.

    It lies far beyond the start. But unless the start is itself huge, it can still be squared and summed.
    """
    xp, dtype = namespace(box[:4], size), box.lower.dtype
    largest = float(np.finfo(dtype).max)
    far = xp.maximum(xp.minimum(1e9 * size, largest / 16), xp.maximum(size, largest**0.4))
    if box.integer is not None:
        far = xp.where(box.integer, xp.maximum(size, float(largest_whole(dtype))), far)
    far = far.astype(dtype)
    return xp.where(box.lower == -np.inf, -far, box.lower), xp.where(box.upper == np.inf, far, box.upper)
