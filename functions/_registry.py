"""Built-in problems by name."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxsos import Bounds, Problem
from jaxsos._problem.bounds import as_bounds
from jaxsos._util.checks import check_choice, unknown_name, whole_number
from jaxsos.functions._cec.cec2017 import CEC2017
from jaxsos.functions._cec.cec2022 import CEC2022
from jaxsos.functions._cec2006 import CEC2006
from jaxsos.functions._cec2013 import CEC2013
from jaxsos.functions._classic import CEC2008, CLASSICS, PAPERS, SHIFTED
from jaxsos.functions._designs import DESIGNS
from jaxsos.functions._entry import Entry
from jaxsos.functions._real.fm_sound import FM_SOUND
from jaxsos.functions._real.lennard_jones import LENNARD_JONES
from jaxsos.functions._real.trusses import TRUSSES
from jaxsos.functions._transforms import is_logarithmic, note_global_optimum, shift

REAL = {"lennard_jones": LENNARD_JONES, "fm_sound": FM_SOUND}
ENTRIES: dict[str, Entry] = (
    CLASSICS | SHIFTED | CEC2008 | CEC2013 | CEC2017 | CEC2022 | CEC2006 | DESIGNS | TRUSSES | REAL
)


def names() -> tuple[str, ...]:
    """The name of every built-in problem, suite by suite.

    Examples:
        >>> [name for name in jaxsos.functions.names() if name.startswith("truss_10")]
        ['truss_10', 'truss_10_discrete']
    """
    return tuple(ENTRIES)


def plain_spelling(name: str) -> str:
    """`name` without case, separators or leading zeros: "CEC 2006/G06" gives "cec2006g6"."""
    return re.sub(r"[\s/_\-–]|(?<=[a-z])0+(?=\d)", "", name.lower())


_BY_SPELLING = {plain_spelling(name): name for name in ENTRIES}


def canonical_name(name: str) -> str:
    """The name in `names()` that "CEC2013/F1" or "cec2006/G6" stands for. Any other comes back unchanged."""
    return _BY_SPELLING.get(plain_spelling(name), name) if isinstance(name, str) else name


def checked_dim(name: str, entry: Entry, dim: int | None) -> int:
    dim = entry.default_dim if dim is None else whole_number("dim", dim, 1)
    if dim not in entry.dims:
        raise ValueError(f"{name} is not defined for dim={dim}; use {entry.dims_text}")
    return dim


def get(name: str, dim: int | None = None, *, bounds: Any = None, paper: str | None = None) -> Problem:
    """A built-in problem.

    Args:
        name: One of `names()`, such as "rastrigin", "shifted_sphere", "cec2013/f12" or "cec2006/g01".
            Case, separators and leading zeros are free, so "CEC2006 G1" serves too.
        dim: The number of variables. The default is the problem's fixed dimension, or else 30 (CEC2022: 10).
        bounds: `(low, high)`, two numbers or two vectors, in place of the default box; or any form
            that `minimize` takes. `f_opt` and `x_opt` become None if the box leaves the optimum out, or
            widens a constrained problem.
        paper: Use the domain from this paper's table of functions: "cesos", "sos-phases", "cloud-bat"
            or "hsoma".

    Examples:
        >>> problem = jaxsos.functions.get("rosenbrock", dim=3)
        >>> float(problem.fun(problem.x_opt)), problem.f_opt
        (0.0, 0.0)
    """
    name = _known_name(name)
    entry = ENTRIES[name]
    dim = checked_dim(name, entry, dim)
    if paper is not None:
        if bounds is not None:
            raise ValueError("bounds and paper both set the box; give only one of them")
        bounds = _paper_domain(name, paper)
    problem = entry.build(dim)
    note_global_optimum(problem)
    if bounds is not None:
        box = _read_box(bounds, dim)
        # A shift puts the optimum inside whatever box there is.
        problem = dataclasses.replace(problem, bounds=box) if entry.shifted else _in_box(problem, box)
    return dataclasses.replace(shift(problem) if entry.shifted else problem, name=name)


def design(name: str, x: Any) -> dict[str, float]:
    """A point of a built-in problem as papers print it: each variable by name, in the problem's units.

    A position in a truss's catalogue becomes an area, and the pressure vessel's sixteenths become inches.

    Args:
        name: As for `get`.
        x: One point, such as `result.x`.

    Examples:
        >>> jaxsos.functions.design("pressure_vessel", [13, 7, 42.1, 176.6])
        {'shell thickness': 0.8125, 'head thickness': 0.4375, 'radius': 42.1, 'length': 176.6}
    """
    name, point = _known_name(name), np.asarray(x, float)
    if point.ndim != 1:
        raise ValueError(f"x has shape {point.shape}; give one point, such as result.best().x")
    checked_dim(name, ENTRIES[name], len(point))
    return ENTRIES[name].design(point)


def _known_name(name: str) -> str:
    name = canonical_name(name)
    if not isinstance(name, str) or name not in ENTRIES:
        raise ValueError(_why_unknown(name))
    return name


def _why_unknown(name: object) -> str:
    spelling = plain_spelling(str(name))
    if spelling == "cec2017f2":
        return (
            "cec2017/f2 was withdrawn by the organisers; use f1 or f3 to f30 "
            "(where a paper counts F1 to F29, its F2 is cec2017/f3)"
        )
    members = [known for known in ENTRIES if known.startswith(f"{spelling}/")]
    if members:
        return f"{name!r} is a suite; name one of its problems, {members[0]!r} to {members[-1]!r}"
    in_suites = [
        repr(known) for known in ENTRIES if plain_spelling(known.partition("/")[2]) == spelling != ""
    ]
    if in_suites:
        return f"unknown problem {name!r}; did you mean {' or '.join(in_suites)}?"
    return unknown_name("problem", name, ENTRIES)


def _paper_domain(name: str, paper: str) -> tuple[float, float]:
    check_choice("paper", paper, PAPERS)
    domains = ENTRIES[name].domains
    if paper not in domains:
        others = f", or use {' or '.join(map(repr, domains))}" if domains else ""
        raise ValueError(f"the paper {paper!r} does not use {name}; leave paper out{others}")
    return domains[paper]


def _sides(bounds: Any) -> Any:
    is_low_and_high = isinstance(bounds, tuple | list | np.ndarray) and (
        np.ndim(bounds[0]) == 0 or (isinstance(bounds, tuple) and not isinstance(bounds[0], tuple))
    )
    if is_low_and_high:
        return bounds
    box = as_bounds(bounds)
    return box.lower, box.upper


def _read_box(bounds: Any, dim: int) -> Bounds:
    fix = f"give (low, high), each a number or a vector of {dim}"
    try:
        lower, upper = (np.full(dim, side, float) for side in _sides(bounds))
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"bounds do not fit {dim} variables; {fix}") from error
    if not np.all(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)):
        raise ValueError(f"bounds are reversed or not finite; {fix}, with low ≤ high")
    is_log = isinstance(bounds, Bounds) and is_logarithmic(bounds)
    return Bounds(lower, upper, log=bounds.log if is_log else False)


def _in_box(problem: Problem, box: Bounds) -> Problem:
    # Without a known point, the optimum may be anywhere in the default box.
    needed = problem.bounds if problem.x_opt is None else Bounds(problem.x_opt, problem.x_opt)
    inside = np.all((box.lower <= needed.lower) & (needed.upper <= box.upper))
    wider = np.any((box.lower < problem.bounds.lower) | (box.upper > problem.bounds.upper))
    constrained = problem.ineq is not None or problem.eq is not None
    if inside and not (wider and constrained):
        return dataclasses.replace(problem, bounds=box)
    return dataclasses.replace(problem, bounds=box, f_opt=None, x_opt=None)
