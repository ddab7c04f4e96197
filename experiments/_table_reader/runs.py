"""Read a table of single runs, as MATLAB, mealpy, pandas or a study writes it."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxsos.experiments._table_reader.cells import Grid, label, read_numbers
from jaxsos.experiments._table_reader.headings import role_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import StoredNumber, readings
from jaxsos.experiments._table_reader.run_layout import (
    ColumnRoles,
    NamedColumns,
    find_layout,
    is_own_table,
    own_column,
)
from jaxsos.experiments._table_reader.totals import is_total
from jaxsos.experiments._text.validation import blame
from jaxsos.experiments._text.wording import counted

_TRUTH = {
    **dict.fromkeys(("1", "true", "yes", "y", "t", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("0", "false", "no", "n", "f", "falsch", "faux", "falso"), False),
}

log = logging.getLogger("jaxsos")


class Sample(NamedTuple):
    """The runs of one method on one problem."""

    method: str
    problem: str | None  # None if the table does not say.
    dim: int | None
    values: np.ndarray
    violation: np.ndarray
    heading: str | None  # Of the values' column, unless that names a method, a problem or a run.
    errors: np.ndarray | None  # What a study's results.csv has beside the values.
    suite: str | None = None  # If a column of its own names it.
    layout: str = ""  # What its table was taken to be, in words.


def read_runs(
    grid: Grid, named: NamedColumns, decimal: str | None, is_problem: Callable[[str], bool]
) -> list[Sample]:
    """A table that names no method is of one, named after the file."""
    with blame(str(grid.path)):
        if not grid.body:
            raise ValueError("it has a header and no runs; give a row for each run")
        layout = find_layout(grid, named, is_problem)
        grid = _without_statistics(grid, layout)
        for role in ("problem", "method"):
            for column in layout.roles[role]:
                grid = _with_one_spelling(grid, layout, column)
        _refuse_repeats(grid, layout)
        decimal = decimal or _decimal_mark(grid)
        values, violation = _numbers(grid, layout.values, decimal), _violation(grid, layout, decimal)
        errors = _own_errors(grid, decimal) if is_own_table(grid) and named.value is None else None
        groups: dict[tuple[str, str | None, int | None], list[tuple[int, int]]] = defaultdict(list)
        for row, line in enumerate(grid.body):
            method, problem = (_name(grid, line, layout.roles[role]) for role in ("method", "problem"))
            dim = _dim(grid, line, layout.roles["dim"])
            for place, column in enumerate(layout.values):
                heading = label(grid.header.cells[column])
                method = heading if layout.across == "methods" else method
                problem = heading if layout.across == "problems" else problem
                groups[method or grid.path.stem, problem, dim].append((row, place))
        if grid.statistic is not None:
            _refuse_second_statistic(grid, groups.values())
    if failed := int(np.isnan(values).sum()):
        log.warning(f"{grid.path.name}: NaN in {counted(failed, 'run')} counts as the worst result")
    measure = None if layout.across else grid.header.cells[layout.values[0]]
    # A CEC result file is given its headings by the reader, so they would tell the user nothing.
    is_matrix = grid.note and grid.statistic is None
    described = grid.note if is_matrix else "; ".join(filter(None, [layout.described(grid), grid.note]))
    samples = []
    for key, cells in groups.items():
        rows, places = np.transpose(cells)
        known = None if errors is None or np.isnan(errors[rows]).all() else errors[rows]
        suite = _name(grid, grid.body[rows[0]], layout.roles["suite"][:1])
        samples.append(Sample(*key, values[rows, places], violation[rows], measure, known, suite, described))
    if len(sizes := sorted({len(sample.values) for sample in samples})) > 1:
        least = min(samples, key=lambda sample: len(sample.values))
        log.warning(
            f"{grid.path.name}: the number of runs differs, from {sizes[0]} ({least.method} on "
            f"{least.problem}) to {sizes[-1]}; check for a misspelt name or a lost row"
        )
    return samples


def holds_errors(sample: Sample) -> bool:
    """Whether the heading says that the values are distances from the optimum."""
    return sample.heading is not None and role_of(sample.heading) == "error"


def _without_statistics(grid: Grid, layout: ColumnRoles) -> Grid:
    """Spreadsheets often have a row such as "Mean" under each group of runs."""
    numbers, index = layout.roles["run"], [column for column in layout.roles["other"] if column == 0]
    kept, dropped = list[Line](), list[Line]()
    for line in grid.body:
        # A method may be called Best, but its rows then have a run's number.
        unnumbered = numbers and not any(line.cells[column] for column in numbers)
        columns = [
            *numbers,
            *index,
            *layout.roles["problem"],
            *(layout.roles["method"] if unnumbered else ()),
        ]
        is_statistic = any(is_total(line.cells[column]) for column in columns)
        (dropped if is_statistic else kept).append(line)
    if dropped:
        log.warning(f"{counted(len(dropped), 'summary row')} left out, from line {dropped[0].number}")
    if not kept:
        raise ValueError("it has summaries and no runs; give a row for each run")
    return grid._replace(body=kept)


def _with_one_spelling(grid: Grid, layout: ColumnRoles, column: int) -> Grid:
    """Merge spellings such as SOS and sos. Two that both have the same run, as jDE and JDE would, differ."""
    others = [c for role in ("method", "problem", "dim", "run") for c in layout.roles[role] if c != column]
    places: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for line in grid.body:
        places[line.cells[column]][tuple(line.cells[other] for other in others)] += 1
    usual: dict[str, str] = {}
    renamed = {}
    for name in sorted(places, key=lambda name: -places[name].total()):
        first = usual.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".:"), name)
        # With no run numbers, only a whole set of runs under each spelling shows that there are two.
        apart = places[name] & places[first] if layout.roles["run"] else places[name] == places[first]
        if not apart:
            log.warning(f"{grid.path.name}: {name!r} is taken for {first!r}")
            renamed[name] = first
    if not renamed:
        return grid
    body = [Line(line.number, list(line.cells)) for line in grid.body]
    for line in body:
        line.cells[column] = renamed.get(line.cells[column], line.cells[column])
    return grid._replace(body=body)


def _refuse_repeats(grid: Grid, layout: ColumnRoles) -> None:
    if not (layout.roles["run"] or layout.across == "runs"):
        return
    columns = [column for role in ("method", "problem", "dim", "run") for column in layout.roles[role]]
    first: dict[tuple[str, ...], int] = {}
    for line in grid.body:
        _name(grid, line, layout.roles["method"] + layout.roles["problem"])  # Refuses an empty name first.
        key = tuple(line.cells[column] for column in columns)
        if first.setdefault(key, line.number) != line.number:
            raise ValueError(
                f"lines {first[key]} and {line.number} are both of {', '.join(key)}; keep one row for each "
                "run, or name what tells them apart with --method-column or --problem-column"
            )


def _refuse_second_statistic(grid: Grid, groups: Iterable[list[tuple[int, int]]]) -> None:
    for (first, _), *others in groups:
        if others:
            raise ValueError(
                f"lines {grid.body[first].number} and {grid.body[others[0][0]].number} both give "
                f"{grid.statistic!r} for one method on one problem; name what tells them apart with "
                "--method-column or --problem-column"
            )


def _decimal_mark(grid: Grid) -> str | None:
    """The decimal mark that any column shows. A column of times may settle what the results leave open."""
    found = (readings(cell) for line in grid.body[:200] for cell in line.cells)
    marks = {next(iter(values)) for values in found if len(values) == 1}
    return marks.pop() if len(marks) == 1 else None


def _numbers(grid: Grid, columns: list[int], decimal: str | None, blank: bool = False) -> np.ndarray:
    """The numbers in `columns`. A cell that says NaN gives NaN, and with `blank` so does an empty one."""
    unknown = np.array(
        [[line.cells[c].lower() in ("nan", *[""] * blank) for c in columns] for line in grid.body]
    )
    body = list(grid.body)
    for row, place in np.argwhere(unknown):
        body[row] = Line(body[row].number, list(body[row].cells))
        body[row].cells[columns[place]] = StoredNumber("0")
    return np.where(unknown, np.nan, read_numbers(grid._replace(body=body), None, columns, decimal))


def _own_errors(grid: Grid, decimal: str | None) -> np.ndarray:
    return _numbers(grid, [own_column(grid, "error")], decimal, blank=True)[:, 0]


def _violation(grid: Grid, layout: ColumnRoles, decimal: str | None) -> np.ndarray:
    """0 for a feasible run. A column that says which are feasible has the last word."""
    amounts, flags = layout.roles["violation"][:1], layout.roles["feasible"][:1]
    violation = _numbers(grid, amounts, decimal)[:, 0] if amounts else np.zeros(len(grid.body))
    violation = np.where(np.isnan(violation), np.inf, np.maximum(violation, 0))
    for column in flags:
        for row, line in enumerate(grid.body):
            feasible = _TRUTH.get(re.sub(r"[.,]0+$", "", line.cells[column].lower()))
            if feasible is None:
                raise ValueError(
                    f"{grid.place(line, column)}: {line.cells[column]!r} is not 1 or 0; write one"
                )
            violation[row] = 0 if feasible else violation[row] or np.inf
    return violation


def _name(grid: Grid, line: Line, columns: list[int]) -> str | None:
    for column in columns:
        if not line.cells[column]:
            raise ValueError(f"{grid.place(line, column)} is empty; repeat the name in every row")
    return "/".join(label(line.cells[column]) for column in columns) or None


def _dim(grid: Grid, line: Line, columns: list[int]) -> int | None:
    if not columns:
        return None
    cell = line.cells[columns[0]].lstrip("'")
    if match := re.fullmatch(r"(?:d ?=? ?)?(\d+)(?:[.,]0{1,2})?(?:-? ?d)?", cell.lower()):
        return int(match[1])
    whole = [value for value in readings(cell).values() if value >= 1 and value.is_integer()]
    if not whole:
        raise ValueError(f"{grid.place(line, columns[0])}: {cell!r} is not a dimension; write a whole number")
    return int(max(whole))
