"""Seeded shifts and rotations of any problem."""

import dataclasses
import weakref
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsos import Bounds, Problem, noisy
from jaxsos._engine.memory import host_bytes, require
from jaxsos._problem.bounds import as_bounds, rows_of
from jaxsos._problem.box import flags
from jaxsos._util.checks import is_traced, whole_number
from jaxsos.functions._formulas import with_noise
from jaxsos.functions._frame import Frame, moved, moved_objective, shaped_like

# A shifted optimum keeps this fraction of the box's width from each wall.
_MARGIN = 0.1
# Where each built-in formula that is in use has its least value, inside its box or out.
_global_optima: weakref.WeakKeyDictionary[Partial, Any] = weakref.WeakKeyDictionary()


def shift(problem: Problem, seed: int = 0) -> Problem:
    """`problem` with its landscape and constraints moved by a seeded offset. `f_opt` stays the same.

    The box stays, and the optimum lands uniformly in its central 80%. A problem of your own, a constrained
    one, or one with an `x_opt` of your own, is never evaluated outside its original box: a point that maps
    outside takes the value at the nearest wall, plus a penalty, which assumes that you minimize.
    If `x_opt` is unknown, the box moves too, so that it still holds the optimum.
    Integer variables move by whole numbers. `x0` moves with the landscape, as far as the box allows.

    Examples:
        >>> from jaxsos import functions
        >>> moved = functions.shift(functions.get("sphere", 2), seed=1)
        >>> float(moved.fun(moved.x_opt)), bool(moved.fun(np.zeros(2)) > 0)
        (0.0, True)
    """
    random = _generator(problem, seed, stream=0)
    box, lower, upper = _box(problem)
    whole = _integers(problem, box)
    spot = lower + (upper - lower) * random.uniform(_MARGIN, 1 - _MARGIN, len(lower))
    if problem.x_opt is None:
        offset = spot - (lower + upper) / 2
        offset = np.where(whole, np.round(offset), offset)
        frame = Frame(offset, np.zeros_like(offset), None, (lower, upper))
        return _moved_problem(problem, "shifted", frame, lower + offset, upper + offset)
    spot = np.where(whole, np.clip(np.round(spot), np.ceil(lower), np.floor(upper)), spot)
    walls = np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)
    frame = Frame(spot, _optimum(problem, len(lower)), None, walls)
    return _moved_problem(problem, "shifted", frame, lower, upper)


def rotate(problem: Problem, seed: int = 0) -> Problem:
    """`problem` turned about its optimum by a seeded, uniformly random rotation.

    The box, `x_opt` and `f_opt` stay the same. Variables are measured in widths of the box, and fixed
    ones are left alone. Points that map outside the original box are treated as in `shift`. If `x_opt`
    is unknown, the problem turns about the centre, and the box grows to hold all of the original one.

    Examples:
        >>> from jaxsos import functions
        >>> turned = functions.rotate(functions.get("rosenbrock", 3), seed=1)
        >>> turned.name, float(turned.fun(turned.x_opt))
        ('rotated_rosenbrock', 0.0)
    """
    random = _generator(problem, seed, stream=1)
    box, lower, upper = _box(problem)
    if _integers(problem, box).any():
        raise ValueError("a rotation would mix integer variables with others; use shift, or drop integrality")
    free = np.flatnonzero(lower < upper)
    # The matrix, and the copies that its factorisation makes.
    require(f"a rotation of {len(lower):,} variables", 40 * len(lower) ** 2, host_bytes(), "lower dim")
    turn, triangle = np.linalg.qr(random.standard_normal((len(free), len(free))))
    # These signs make the orthogonal matrix uniformly distributed, and the next line makes it no reflection.
    turn *= np.sign(np.diag(triangle))
    turn[:, :1] *= np.sign(np.linalg.det(turn))
    width = (upper - lower)[free]
    matrix = np.eye(len(lower))
    matrix[np.ix_(free, free)] = turn * (width[:, None] / width)
    if problem.x_opt is not None:
        pivot = _optimum(problem, len(lower))
        return _moved_problem(problem, "rotated", Frame(pivot, pivot, matrix, (lower, upper)), lower, upper)
    centre, reach = (lower + upper) / 2, np.zeros_like(lower)
    reach[free] = width / 2 * np.abs(turn).sum(axis=0)
    frame = Frame(centre, centre, matrix, (lower, upper))
    return _moved_problem(problem, "rotated", frame, centre - reach, centre + reach)


def _generator(problem: Problem, seed: int, stream: int) -> np.random.RandomState:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a jaxsos.Problem, not {type(problem).__name__}; "
            "use jaxsos.functions.get(name) or jaxsos.Problem(fun, bounds)"
        )
    # NumPy promises never to change this generator's numbers, so a seed names one instance for good.
    return np.random.RandomState([whole_number("seed", seed, 0, 2**32 - 1), stream])


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _box(problem: Problem) -> tuple[Bounds, np.ndarray, np.ndarray]:
    if is_traced((problem.bounds, problem.x_opt, problem.x0)):
        raise TypeError(
            "the problem's bounds, x_opt or x0 are traced; shift or rotate it outside jit and vmap"
        )
    box = as_bounds(problem.bounds, problem.x0)
    if is_logarithmic(box):
        raise ValueError("a box with log cannot be moved; make the logarithms the problem's variables")
    lower, upper = _flat(box.lower), _flat(box.upper)
    if not np.all(np.isfinite(upper - lower) & (lower <= upper)):
        raise ValueError("the problem's bounds are reversed or not finite; give finite ones with low ≤ high")
    return box, lower, upper


def is_logarithmic(box: Bounds) -> bool:
    return any(map(np.any, jax.tree.leaves(box.log)))


def _integers(problem: Problem, box: Bounds) -> np.ndarray:
    """A flag for each variable, read as `minimize` reads them."""
    whole = flags("integrality", problem.integrality, box.lower)
    return np.zeros(problem.dim, bool) if whole is None else whole


def _optimum(problem: Problem, dim: int) -> np.ndarray:
    optimum = _flat(problem.x_opt)
    if len(optimum) != dim:
        raise ValueError(f"x_opt has {len(optimum)} numbers but there are {dim} variables; make them agree")
    return optimum


def _without_noise(fun: Any) -> Any:
    fun = fun.fun if isinstance(fun, noisy) else fun
    return fun.args[0] if isinstance(fun, Partial) and fun.func is with_noise else fun


def note_global_optimum(built_in: Problem) -> None:
    """Let `shift` and `rotate` evaluate this problem's formula outside its box."""
    formula = _without_noise(built_in.fun)
    if isinstance(formula, Partial) and built_in.ineq is None and built_in.eq is None:
        _global_optima[formula] = built_in.x_opt


def _is_global_optimum(point: Any, fun: Any) -> bool:
    """Whether `fun` is known to have no lower value anywhere. The optimum of a narrowed box may have one."""
    fun = _without_noise(fun)
    if not isinstance(fun, Partial):
        return False
    if fun.func is moved_objective:
        original, frame, _ = fun.args
        return np.array_equal(point, frame.new) and _is_global_optimum(frame.old, original)
    return np.array_equal(point, _global_optima.get(fun, ()))


def _moved_start(x0: Any, template: Any, frame: Frame, lower: np.ndarray, upper: np.ndarray) -> Any:
    """One starting point, or several on a leading axis, in the new coordinates and inside the new box."""
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in rows_of(x0, template)]) - frame.old
    if frame.matrix is not None:
        rows = np.linalg.solve(frame.matrix, rows.T).T
    points = [shaped_like(template, row) for row in np.clip(frame.new + rows, lower, upper)]
    return points[0] if len(points) == 1 else jax.tree.map(lambda *leaves: np.stack(leaves), *points)


def _moved_problem(problem: Problem, verb: str, frame: Frame, lower: Any, upper: Any) -> Problem:
    if (
        problem.ineq is None
        and problem.eq is None
        and problem.x_opt is not None
        and _is_global_optimum(frame.old, problem.fun)
    ):
        frame = frame._replace(fence=None)
    template = as_bounds(problem.bounds, problem.x0).lower

    return dataclasses.replace(
        problem,
        fun=moved(problem.fun, frame, template, penalize=True),
        ineq=moved(problem.ineq, frame, template),
        eq=moved(problem.eq, frame, template),
        bounds=Bounds(shaped_like(template, lower), shaped_like(template, upper)),
        x_opt=None if problem.x_opt is None else shaped_like(template, frame.new.copy()),
        x0=None if problem.x0 is None else _moved_start(problem.x0, template, frame, lower, upper),
        name=problem.name and f"{verb}_{problem.name}",
    )
