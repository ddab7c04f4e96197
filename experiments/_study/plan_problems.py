"""Expand a study's problem entries into built and labelled problems, one for each dimension."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsos.functions
from jaxsos._problem.bounds import Bounds, as_bounds, rows_of, spread
from jaxsos._problem.box import flags
from jaxsos._problem.problem import Problem
from jaxsos._util.checks import check_choice, whole_number
from jaxsos.experiments._loading.evidence import Evidence, problem_evidence
from jaxsos.experiments._loading.fingerprint import fingerprint
from jaxsos.experiments._loading.problems import (
    NO_BOUNDS,
    Start,
    dim_of_start,
    for_maximizing,
    load_problem,
    spread_pair,
    with_bounds,
    with_start,
)
from jaxsos.experiments._loading.suites import select
from jaxsos.experiments._loading.user_file import UserFile, file_of, importable
from jaxsos.experiments._study.spec import ProblemEntry, Study, check_dims, entry_key
from jaxsos.experiments._text.validation import blame, check_flag, check_label, check_number
from jaxsos.functions._registry import ENTRIES, canonical_name


class PlannedProblem(NamedTuple):
    key: str
    entry: ProblemEntry
    label: str
    dim: int
    problem: Problem
    file: UserFile | None
    settings: dict[str, Any]
    evidence: Evidence | None  # None for a built-in problem given by name.


class ListedProblem(NamedTuple):
    """One problem of an entry, with the entry's name for messages, and the suite that the entry named."""

    key: str
    entry: ProblemEntry
    suite: jaxsos.functions.Suite | None


def problem_entry(item: Any) -> ProblemEntry:
    return item if isinstance(item, ProblemEntry) else ProblemEntry(item)


def list_problems(index: int, item: Any, study: Study) -> list[ListedProblem]:
    entry = problem_entry(item)
    key = entry_key("problems", index, entry.problem)
    with blame(key):
        if (selection := select(entry.problem)) is None:
            source = canonical_name(entry.problem) if isinstance(entry.problem, str) else entry.problem
            return [ListedProblem(key, dataclasses.replace(entry, problem=source), None)]
        if entry.f_opt is not None and len(selection.problems) > 1:
            raise ValueError("f_opt is one problem's best value, not a suite's; remove it")
        prefix = None if entry.label is None else check_label("label", entry.label)
    if entry.tolerance is None and study.tolerance is None:
        entry = dataclasses.replace(entry, tolerance=selection.suite.tolerance)
    labels = {name: prefix and f"{prefix} {name.partition('/')[2]}" for name in selection.problems}
    return [
        ListedProblem(key, dataclasses.replace(entry, problem=name, label=label), selection.suite)
        for name, label in labels.items()
    ]


def problem_dims(key: str, entry: ProblemEntry, study: Study) -> Sequence[int | None]:
    """The dimensions to build a problem at. None stands for its own."""
    inherited = [None] if study.dim is None else check_dims(study.dim)
    with blame(key):
        if not isinstance(entry.problem, str | Problem):
            raise TypeError(f"a problem is a name or a jaxsos.Problem(fun, bounds), not {entry.problem!r}")
        if entry.dim is not None:
            return check_dims(entry.dim)
        return [None] if _has_fixed_dim(entry, study.base) else inherited


def expand_problem(
    key: str, entry: ProblemEntry, dims: Sequence[int | None], study: Study
) -> list[PlannedProblem]:
    scoring = _scoring(study)
    with blame(key):
        scoring |= _scoring(entry)
        if entry.f_opt is not None:
            scoring["f_opt"] = check_number("f_opt", entry.f_opt)
        return [_plan(key, entry, dim, scoring, Path(study.base)) for dim in dims]


def _scoring(source: Study | ProblemEntry) -> dict[str, Any]:
    given = {"tolerance": source.tolerance, "zero_below": source.zero_below}
    return {name: check_number(name, value, 0) for name, value in given.items() if value is not None}


def _is_file(name: str | Problem) -> bool:
    return isinstance(name, str) and ":" in name


def _is_one_pair(bounds: Any) -> bool:
    return (
        isinstance(bounds, list | tuple)
        and len(bounds) == 2
        and all(isinstance(side, numbers.Real | None) for side in bounds)
    )


def _bounds(entry: ProblemEntry) -> Any:
    """The entry's bounds, with the open sides of one pair as infinities."""
    if isinstance(entry.bounds, str):
        check_choice("bounds", entry.bounds.lower(), ["none"])
        return NO_BOUNDS
    if _is_one_pair(entry.bounds):
        return tuple(end if side is None else side for side, end in zip(entry.bounds, NO_BOUNDS, strict=True))
    return entry.bounds


def _has_fixed_dim(entry: ProblemEntry, base: Path) -> bool:
    """Whether the problem, its bounds or its starting point settle the dimension, in place of the study."""
    source, has_start = entry.problem, dim_of_start(entry.x0) is not None
    lists_bounds = entry.bounds is not None and not _is_one_pair(_bounds(entry))
    if isinstance(source, Problem):
        return True
    if (file := file_of(source, Path(base))) is None:
        return lists_bounds or has_start or (source in ENTRIES and len(ENTRIES[source].dims) == 1)
    if isinstance(file.attribute(source.rpartition(":")[2]), Problem):
        return True
    return has_start or (lists_bounds and np.size(as_bounds(entry.bounds).lower) > 1)


def _load(entry: ProblemEntry, dim: int | None, base: Path) -> Problem:
    source, bounds = entry.problem, _bounds(entry)
    if isinstance(source, str) and bounds is not None and not _is_one_pair(bounds):
        pairs = as_bounds(bounds)
        bounds = np.column_stack([pairs.lower, pairs.upper])
    if isinstance(source, str) and entry.paper is None:
        return load_problem(source, dim, bounds, base, entry.x0)
    if isinstance(source, str) and not _is_file(source):
        return jaxsos.functions.get(source, dim or dim_of_start(entry.x0), bounds=bounds, paper=entry.paper)
    if entry.paper is not None or isinstance(source, str):
        raise ValueError("paper is for built-in problems only; remove it")
    if dim not in (None, source.dim):
        raise ValueError(f"dim is {dim}, but this Problem has {source.dim} variables; remove dim")
    if bounds is None:
        return source
    return with_bounds(source, spread_pair(source, bounds) if _is_one_pair(bounds) else bounds)


def _plan(
    key: str, entry: ProblemEntry, dim: int | None, scoring: dict[str, Any], base: Path
) -> PlannedProblem:
    problem, file = _load(entry, dim, base), file_of(entry.problem, base)
    if check_flag("maximize", entry.maximize):
        if entry.shift is not None or entry.rotate is not None:
            raise ValueError(
                "shift and rotate keep a minimum, not a maximum; negate the function and minimize"
            )
        problem = for_maximizing(problem)
    name = entry.problem if isinstance(entry.problem, str) else problem.name
    name = name or getattr(problem.fun, "__name__", "problem")
    code, evidence = None, None
    if file or isinstance(entry.problem, Problem):
        # Both the file's text and the objects are hashed. The text misses data that the file loads, and the
        # objects miss code behind a wrapper.
        code = fingerprint([file and file.digest, problem.fun, problem.ineq, problem.eq, problem.integrality])
        with importable(file):
            is_moved = entry.shift is not None or entry.rotate is not None
            evidence = problem_evidence(problem, from_file=file is not None, is_moved=is_moved)
    if file:
        name = name.rpartition(":")[2]
    label, seeds = name, {}
    for change, word in (("shift", "shifted"), ("rotate", "rotated")):
        seeds[change] = seed = getattr(entry, change)
        if seed is not None:
            with blame(f"{change} takes a seed, as in {change} = 1"):
                seeds[change] = whole_number(change, seed, 0, 2**32 - 1)
            with blame(change):
                problem = getattr(jaxsos.functions, change)(problem, seeds[change])
            label = f"{label} {word}"
    problem = with_start(dataclasses.replace(problem, **scoring), _start(entry))
    box = as_bounds(problem.bounds, problem.x0)
    settings = {
        "problem": name,
        "problem_code": code,
        "dim": problem.dim,
        "bounds": [_describe(box.lower), _describe(box.upper)],
        "paper": entry.paper,
        **seeds,
        "f_opt": None if problem.f_opt is None else check_number("f_opt", problem.f_opt),
        "tolerance": float(problem.tolerance),
        "maximize": entry.maximize,
        **_start_settings(problem, box),
    }
    label = check_label("label", label if entry.label is None else entry.label)
    return PlannedProblem(key, entry, label, problem.dim, problem, file, settings, evidence)


def _start(entry: ProblemEntry) -> Start:
    log = entry.bounds.log if entry.log is None and isinstance(entry.bounds, Bounds) else entry.log
    return Start(entry.x0, entry.scale, log)


def _start_settings(problem: Problem, box: Bounds) -> dict[str, Any]:
    """Only those that are set, so that a cell without them keeps the ID that it had before they existed."""
    settings: dict[str, Any] = {}
    if (log := flags("log", box.log, box.lower)) is not None:
        settings["log"] = bool(log.all()) or _describe(log)
    if problem.x0 is not None:
        points = rows_of(problem.x0, box.lower)
        settings["x0"] = _describe(points) if len(points[0]) == 1 else fingerprint(points)
    if problem.scale is not None:
        with blame("scale"):
            settings["scale"] = _describe(spread(problem.scale, box.lower, np.nan))
    return settings


def _describe(numbers: Any) -> Any:
    """One number if all are equal, a short list, or a hash. JSON has no infinity, so that becomes None."""
    values = np.concatenate([np.asarray(leaf, dtype=float).ravel() for leaf in jax.tree.leaves(numbers)])
    listed = [value if math.isfinite(value) else None for value in values.tolist()]
    if len(set(listed)) == 1:
        return listed[0]
    return listed if len(values) <= 20 else fingerprint(values)
