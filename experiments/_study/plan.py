"""Turn a study into checked cells, so that every mistake is found before any run starts."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsos._core.method import Method
from jaxsos._engine.job import Job, make_job
from jaxsos._parallel.sharing import Kind, kind_of
from jaxsos._problem.problem import Problem, noisy
from jaxsos._util.checks import unknown_name, whole_number
from jaxsos.experiments._loading.evidence import Evidence
from jaxsos.experiments._loading.suites import suite_of
from jaxsos.experiments._loading.user_file import UserFile, importable
from jaxsos.experiments._study.plan_methods import PlannedMethod, expand_method, method_entry, sweep_size
from jaxsos.experiments._study.plan_problems import (
    ListedProblem,
    PlannedProblem,
    expand_problem,
    list_problems,
    problem_dims,
)
from jaxsos.experiments._study.spec import MOST_CELLS, SEARCH_KEYS, DefaultRuns, Study, budget_at, entry_key
from jaxsos.experiments._study.store import digest
from jaxsos.experiments._study.toml_file import read_study
from jaxsos.experiments._text.validation import blame, check_flag, check_label, check_list, check_number
from jaxsos.experiments._text.wording import find_label

MOST_RUNS = 1_000_000
MOST_STORED_NUMBERS = 10**9
_NUMBERS_PER_RUN = 205  # Two histories and a few scalars, besides the point.

Planned = TypeVar("Planned", PlannedMethod, PlannedProblem)


@dataclass(frozen=True, eq=False)
class PlannedCell:
    """A cell that has not been run. `settings` holds all that decides its numbers, as JSON."""

    method_label: str
    problem_label: str
    method: Method
    problem: Problem
    files: tuple[UserFile | None, ...]
    arguments: dict[str, Any]  # For `minimize`, besides the problem, the method and the key.
    settings: dict[str, Any]
    evidence: dict[str, Evidence]  # Of the "method" and the "problem", where they are the user's own.
    kind: Kind | None = None  # What its compiled program depends on, if other cells can share that.

    def job(self, runs: range) -> Job:
        """The search that makes these runs. This traces the problem's functions."""
        arguments = {name: value for name, value in self.arguments.items() if name != "max_seconds"}
        arguments["runs"] = runs
        with importable(*self.files):
            return make_job(self.problem, key=self.settings["seed"], method=self.method, **arguments)

    @functools.cached_property
    def id(self) -> str:
        return digest(self.settings)

    @property
    def runs(self) -> int:
        return self.settings["runs"]

    @property
    def fitted_method(self) -> Method:
        """The method with the sizes that it chooses for this problem."""
        return self.method.for_problem(self.settings["dim"], self.settings["max_evals"])

    def __str__(self) -> str:
        return f"{self.method_label} on {self.problem_label}, D={self.settings['dim']}"


@dataclass(frozen=True, eq=False)
class Plan:
    title: str
    control: str | None
    cells: tuple[PlannedCell, ...]

    def manifest(self) -> dict[str, Any]:
        cells = [
            {
                "method": cell.method_label,
                "problem": cell.problem_label,
                "zero_below": float(cell.problem.zero_below),
                "settings": cell.settings,
            }
            for cell in self.cells
        ]
        return {"title": self.title, "control": self.control, "cells": cells}


def plan_study(study: Study | str | os.PathLike[str]) -> Plan:
    if isinstance(study, str | os.PathLike):
        described = read_study(study)
        with blame(str(study)):
            return plan_study(described)
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study or the path of a study file, not {type(study).__name__}")
    title = check_label("title", study.title)
    whole_number("runs", study.runs, 1, MOST_RUNS)
    if study.max_seconds is not None and check_number("max_seconds", study.max_seconds, 0) == 0:
        raise ValueError("max_seconds is 0; give a time above 0, or leave it out")
    shared: dict[str, Any] = {
        "seed": whole_number("seed", study.seed, 0, 2**32 - 1),
        "stop_at_target": check_flag("stop_at_target", study.stop_at_target),
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        **{name: _plain(getattr(study, name)) for name in SEARCH_KEYS if getattr(study, name) is not None},
    }
    methods, problems, runs = _expand(study)
    labels = [method.label for method in methods]
    control = None if study.control is None else find_label(check_label("control", study.control), labels)
    if control not in [None, *labels]:
        raise ValueError(unknown_name("control", control, labels))
    codes: dict[Any, Any] = {}
    cells = [
        _cell(study, {"runs": count, **shared}, method, problem, codes)
        for problem, count in zip(problems, runs, strict=True)
        for method in methods
    ]
    return Plan(title, control, tuple(cells))


def _plain(value: Any) -> Any:
    """So that 1e3, 1000 and a NumPy integer give one ID. `minimize` checks the value."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _expand(study: Study) -> tuple[list[PlannedMethod], list[PlannedProblem], list[int]]:
    """The methods, the problems, and the number of runs on each problem."""
    entries = [method_entry(item) for item in check_list("methods", study.methods, MOST_CELLS)]
    keys = [entry_key("methods", i, entry.method) for i, entry in enumerate(entries)]
    items = enumerate(check_list("problems", study.problems, MOST_CELLS))
    listed = [problem for index, item in items for problem in list_problems(index, item, study)]
    # Sizes are checked before anything is built, since a huge sweep or dimension could exhaust the memory.
    width = sum(map(sweep_size, keys, entries))
    dims = [problem_dims(key, entry, study) for key, entry, _ in listed]
    runs = [_runs_on(problem, study) for problem, some in zip(listed, dims, strict=True) for _ in some]
    _check_size(width, [dim or 1 for some in dims for dim in some], runs)
    methods = [
        method
        for key, entry in zip(keys, entries, strict=True)
        for method in expand_method(key, entry, Path(study.base))
    ]
    problems = [
        problem
        for (key, entry, _), some in zip(listed, dims, strict=True)
        for problem in expand_problem(key, entry, some, study)
    ]
    _check_size(width, [problem.dim for problem in problems], runs)
    _check_distinct([(method.key, repr(method.label)) for method in methods])
    _check_distinct([(problem.key, f"{problem.label!r} at dimension {problem.dim}") for problem in problems])
    return _told_apart(methods, "method_label"), _told_apart(problems, "problem_label"), runs


def _runs_on(problem: ListedProblem, study: Study) -> int:
    return problem.suite.runs if problem.suite and isinstance(study.runs, DefaultRuns) else int(study.runs)


def _told_apart(items: list[Planned], setting: str) -> list[Planned]:
    """`items`, with different settings for any two that may differ.

    A fingerprint can miss a difference between two of a user's objects, and their cells would then have one
    ID and be run once. Unless the evidence shows them to be the same, the later gets its label as a setting.
    """
    first: dict[str, Planned] = {}
    distinct = []
    for item in items:
        twin = first.setdefault(digest(item.settings), item)
        if twin is not item and item.evidence is not None and twin.evidence is not None:
            doubt = item.evidence.doubt(twin.evidence.digests(), same_versions=True)
            if doubt is not None:
                item = item._replace(settings={**item.settings, setting: item.label})
        distinct.append(item)
    return distinct


def _check_size(methods: int, dims: Sequence[int], runs: Sequence[int]) -> None:
    if (cells := methods * len(dims)) > MOST_CELLS:
        raise ValueError(f"the study has {cells:,} cells and the limit is {MOST_CELLS:,}; split it")
    numbers = methods * sum(count * (dim + _NUMBERS_PER_RUN) for dim, count in zip(dims, runs, strict=True))
    if numbers > MOST_STORED_NUMBERS:
        raise ValueError(
            f"the study would store {numbers:,} numbers and the limit is {MOST_STORED_NUMBERS:,}; "
            "lower runs or dim, or split it"
        )


def _check_distinct(names: Sequence[tuple[str, str]]) -> None:
    first: dict[str, str] = {}
    for key, name in names:
        if name in first:
            raise ValueError(f"{key}: label: {name} also comes from {first[name]}; give each its own label")
        first[name] = key


def _budget(study: Study, method: PlannedMethod, problem: PlannedProblem) -> int:
    """The method's own, or else the problem's, the study's or the suite's."""
    suite = suite_of(problem.entry.problem)
    budgets = [None if suite is None else suite.max_evals(problem.dim)]
    budgets.append(budget_at(problem.dim, study.max_evals, study.evals_per_dim))
    for source in (problem, method):
        with blame(source.key):
            budgets.append(budget_at(problem.dim, source.entry.max_evals, source.entry.evals_per_dim))
    max_evals = next((budget for budget in reversed(budgets) if budget is not None), None)
    if max_evals is None:
        raise ValueError(f"max_evals is missing for {problem.key}; set max_evals or evals_per_dim")
    return max_evals


def _cell(
    study: Study,
    shared: dict[str, Any],
    method: PlannedMethod,
    problem: PlannedProblem,
    codes: dict[Any, Any],
) -> PlannedCell:
    settings = {**method.settings, **problem.settings, "max_evals": _budget(study, method, problem), **shared}
    if not isinstance(problem.problem.fun, noisy):
        settings.pop("share_noise", None)
    passed = ("max_evals", "runs", "stop_at_target", "maximize", *SEARCH_KEYS)
    arguments = {name: settings[name] for name in passed if name in settings}
    f_opt, tolerance = settings["f_opt"], settings["tolerance"]
    arguments["target"] = (
        None if f_opt is None else f_opt + (-tolerance if settings["maximize"] else tolerance)
    )
    evidence = {"method": method.evidence, "problem": problem.evidence}
    cell = PlannedCell(
        method.label,
        problem.label,
        method.method,
        problem.problem,
        (problem.file, method.file),
        arguments,
        settings,
        {name: found for name, found in evidence.items() if found is not None},
    )
    with blame(f"{method.key} on {problem.key}"):
        kind = kind_of(cell.job(range(cell.runs)))
    # Cells with equal `kind.code` share one copy of it, which saves memory: it holds a traced function.
    return (
        cell
        if kind is None
        else replace(cell, kind=kind._replace(code=codes.setdefault(kind.code, kind.code)))
    )
