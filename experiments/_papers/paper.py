"""A paper as study files and published figures, which lie in `data/<paper>/`.

A published table is a CSV file. Each row names a study, a problem and a method, and holds the figures as
they were printed. A row with no study is of a method that jaxsos does not have.
"""

import csv
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxsos.experiments._report.parts import Part
from jaxsos.experiments._study.plan_methods import method_entry
from jaxsos.experiments._study.plan_problems import problem_entry
from jaxsos.experiments._study.results import Results
from jaxsos.experiments._study.spec import Study
from jaxsos.experiments._study.toml_file import read_study

DATA = Path(__file__).parent / "data"
QUICK_RUNS = 5

Measured = Mapping[str, Results]
"""The results of a paper's studies, by name. A quick reproduction lacks some."""


class Published(NamedTuple):
    """A table of the paper. `name` is the stem of its CSV file."""

    name: str
    title: str
    note: str


class Reading(NamedTuple):
    """A second interpretation of the paper. The study `NAME-suffix` reruns part of `NAME` under it."""

    suffix: str
    label: str


class Subset(NamedTuple):
    """The labels that a quick reproduction keeps. No methods means all of them."""

    problems: Sequence[str]
    methods: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Paper:
    name: str
    title: str
    reference: str
    note: str
    tables: Sequence[Published]
    quick: Mapping[str, Subset]
    more_parts: Callable[[Measured], Iterator[Part]]  # Figures and tests, after the tables.
    reading: Reading | None = None
    derive: Callable[[dict[str, Study]], dict[str, Study]] = lambda studies: {}  # Studies with no file.
    rescore: Callable[[Results], Results] = lambda results: results

    def studies(self, *, quick: bool = False) -> dict[str, Study]:
        files = sorted((DATA / self.name).glob("*.toml"), key=lambda path: path.stem)
        studies = {path.stem: read_study(path) for path in files}
        if quick:
            studies = {name: _cut(studies[name], subset) for name, subset in self.quick.items()}
        return studies | self.derive(studies)


def read_rows(paper: str, name: str) -> list[dict[str, str]]:
    with (DATA / paper / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _cut(study: Study, subset: Subset) -> Study:
    methods = [m for m in study.methods if not subset.methods or method_entry(m).label in subset.methods]
    problems = [p for p in study.problems if problem_entry(p).label in subset.problems]
    return dataclasses.replace(study, runs=QUICK_RUNS, methods=methods, problems=problems)
