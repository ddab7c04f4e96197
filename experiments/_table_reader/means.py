"""Read a table with a row for each problem and a column for each method, or the other way round."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsos.experiments._table_reader.cells import Grid, is_numeric, label, read_numbers
from jaxsos.experiments._table_reader.headings import (
    PROBLEM_COLUMN,
    SUMMARY,
    looks_like_method,
    looks_like_problem,
    role_of,
    statistic_of,
)
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import has_fractions, readings
from jaxsos.experiments._table_reader.run_layout import two_columns_named
from jaxsos.experiments._table_reader.statistic_labels import split_label
from jaxsos.experiments._table_reader.totals import check_for_totals, is_total
from jaxsos.experiments._text.validation import blame

_NOT_A_METHOD = re.compile(
    r"dims?|dimensions?|optimum|optimal( value)?|f_?(opt|min)|f\*|best[ -]known|runs?|seed"
    r"|(cpu |run ?)?time( ?\(\w+\))?|(std|sd|rank)\.\d+"
    rf"|.+[ _(-](std|sd|stdev)\)?|{SUMMARY.pattern}"
)
# A number with something after it that is not understood, as opposed to a word, a date or a range.
_NEARLY_A_NUMBER = re.compile(r"(?i)[^\w\[(±]*(\\\w+\{)?\d+([.,]\d+(?![\d.,])|e[-+−]?\d)")

log = logging.getLogger("jaxsos")


class Means(NamedTuple):
    problems: list[str]
    methods: list[str]
    values: np.ndarray  # (problems, methods)


class _Columns(NamedTuple):
    names: int | None  # The column that names the rows, if there is one.
    results: list[int]
    texts: list[int]  # The other columns of text.


def read_means(grid: Grid, decimal: str | None = None, rows: str | None = None) -> Means:
    """`rows` is "problems" or "methods" if the user has said which, and then settles what is in doubt."""
    with blame(str(grid.path)):
        _refuse_runs(grid)
        grid = _without_totals(grid, only_last=rows == "methods")
        columns = _classify_columns(grid)
        headings = [label(grid.header.cells[column]) for column in columns.results]
        if rows is None:
            _refuse_problems_as_headings(grid, columns.names, headings)
        _check_headings(grid, columns.results)
        names = _row_names(grid, columns)
        if rows != "problems":
            _refuse_rows_that_belong_together(grid, columns, names)
        if len(names) < 2 or len(headings) < 2:
            raise ValueError(
                f"it has {len(names)} problem(s) and {len(headings)} method(s); give at least 2 of each, "
                "with the methods' names in a header and each problem's name first in its row, or name the "
                "columns with --method-column and --problem-column"
            )
        values = read_numbers(grid, columns.names, columns.results, decimal)
        if rows != "methods":
            check_for_totals(names, values, are_problems=rows == "problems")
    for column, heading in enumerate(grid.header.cells):
        if column != columns.names and column not in columns.results:
            log.warning(f"column {column + 1} ({heading!r}) is not a method's results, and is left out")
    return Means(headings, names, values.T) if rows == "methods" else Means(names, headings, values)


def _without_totals(grid: Grid, only_last: bool) -> Grid:
    """With `only_last`, the rows are methods, and one among them may well be called Best."""
    names = _classify_columns(grid._replace(body=grid.body[:200])).names
    labels = [
        ("" if names is None else line.cells[names]) or next(filter(None, line.cells), "")
        for line in grid.body
    ]
    kept: list[Line] = []
    for line, name in zip(grid.body[::-1], labels[::-1], strict=True):
        stem, statistic = split_label(name)
        is_deviation = statistic_of(statistic) == "std" and stem in labels  # "F1 std", under "F1".
        if not is_deviation and (not is_total(name) or (only_last and kept)):
            kept.append(line)
        else:
            log.warning(f"line {line.number} ({name!r}) is taken for a summary and left out")
    return grid._replace(body=kept[::-1])


def _row_names(grid: Grid, columns: _Columns) -> list[str]:
    """Each row's name, with its suite or its dimension where the name alone is shared."""
    if columns.names is None:
        return [f"line {line.number}" for line in grid.body]
    names = _filled_down(grid.column(columns.names))
    for column, heading in enumerate(grid.header.cells):
        is_key = role_of(heading) in ("problem", "dim") and column not in (columns.names, *columns.results)
        if is_key and len(set(names)) < len(names):
            details = _filled_down(grid.column(column))
            names = [f"{name} ({heading} {detail})" for name, detail in zip(names, details, strict=True)]
    return [name or f"line {line.number}" for name, line in zip(names, grid.body, strict=True)]


def _filled_down(cells: Sequence[str]) -> list[str]:
    """The labels in a column, where an empty cell is merged with the one above it."""
    labels = list(map(label, cells))
    for row in range(1, len(labels)):
        labels[row] = labels[row] or labels[row - 1]
    return labels


def _refuse_problems_as_headings(grid: Grid, names: int | None, headings: Sequence[str]) -> None:
    def are_problems(labels: Sequence[str]) -> bool:
        return 2 * sum(map(looks_like_problem, labels)) > len(labels)

    rows = [] if names is None else grid.column(names)
    if len(headings) < 2 or are_problems(rows) or any(map(looks_like_method, headings)):
        return
    if are_problems(headings) or (names is None and any(map(looks_like_problem, headings))):
        doubt = f"headings such as {next(filter(looks_like_problem, headings))!r} look like problems"
    elif names is not None and role_of(grid.header.cells[names]) == "method":
        doubt = f"the rows' names are headed {grid.header.cells[names]!r}"
    elif len(methods := list(filter(looks_like_method, rows))) > 1:
        doubt = f"the rows {methods[0]!r} and {methods[1]!r} look like methods"
    elif all(re.fullmatch(r"(?i)d(im)?[ =]+\d+|\d+ ?d", heading) for heading in headings):
        doubt = f"headings such as {headings[0]!r} look like dimensions"
    elif grid.path.stem.endswith("_best_fit"):
        doubt = "its name is that of mealpy's runs of one method"
    else:
        return
    raise ValueError(
        f"{doubt}; add --transpose if each row is a method, or --rows problems if each column is a method. "
        "If each row is a run of one method, give a file for each method"
    )


def _refuse_rows_that_belong_together(grid: Grid, columns: _Columns, names: Sequence[str]) -> None:
    """Rows that share a name, or whose labels come round in turn, may be one problem's statistics or runs."""
    repeated = next((name for name, count in Counter(names).items() if count > 1), None)
    endings = [word if word.isalpha() else "" for name in names for word in re.split("[ _]", name)[-1:]]
    cycle = next(filter(_is_cycle, [*map(grid.column, columns.texts), endings]), None)
    if repeated is not None:
        lines = [line.number for line, name in zip(grid.body, names, strict=True) if name == repeated]
        doubt = f"lines {lines[0]} and {lines[1]} both come under the name {repeated!r}"
    elif cycle is not None:
        doubt = f"the rows are labelled {cycle[0]!r}, {cycle[1]!r} and so on in turn"
    elif {"x1", "x2"} <= {name.lower() for name in names}:
        doubt = "the rows x1 and x2 look like the variables of one design"
    else:
        return
    raise ValueError(
        f"{doubt}. If such rows are statistics, label them and name one with --statistic; if they are runs "
        "or methods, name the columns with --problem-column and --method-column; if each is a problem of its "
        "own, add --rows problems"
    )


def _is_cycle(cells: Sequence[str]) -> bool:
    period = len(set(cells))
    is_text = all(any(map(str.isalpha, cell)) for cell in cells)
    return is_text and 1 < period <= len(cells) / 2 and cells[period:] == cells[:-period]


def _refuse_runs(grid: Grid) -> None:
    """Two columns of labels that cross each other are methods and problems, whatever their headings."""
    labels = {
        heading: cells
        for index, heading in enumerate(grid.header.cells)
        if all(cells := grid.column(index)) and not any(map(readings, cells)) and role_of(heading) != "dim"
    }
    for first, second in itertools.combinations(labels, 2):
        counts = len(set(labels[first])), len(set(labels[second]))
        pairs = set(zip(labels[first], labels[second], strict=True))
        if min(counts) > 1 and len(pairs) == counts[0] * counts[1] < len(grid.body):
            raise ValueError(
                f"the columns {first!r} and {second!r} repeat, as in a table with a row for each run; "
                "say which is which with --method-column and --problem-column"
            )


def _classify_columns(grid: Grid) -> _Columns:
    """Sort the columns into text, results, and numbers that are no results, and pick one to name the rows."""
    headings = grid.header.cells
    texts: list[int] = []
    others: list[int] = []
    results: list[int] = []
    for column, name in enumerate(headings if grid.body else ()):
        cells = grid.column(column)
        numbers = sum(map(bool, map(readings, cells)))
        whole = all(cell.isdecimal() for cell in cells)
        # Results that cannot be read must be refused, and not left out as text.
        unread = column > 0 and role_of(name) is None and all(map(_NEARLY_A_NUMBER.match, cells))
        if (numbers == 0 and any(cells) and not unread) or (column == 0 and numbers <= len(cells) / 2):
            texts.append(column)
        elif (name or column == 0) and PROBLEM_COLUMN.fullmatch(name.lower()) and (whole or column == 0):
            others.insert(0, column)
        elif name.lower() == "run" and has_fractions(cells):  # RUN is also a method's name.
            results.append(column)
        elif _is_summary_heading(name, headings) or (name == "D" and whole and not results):
            others.append(column)
        else:
            results.append(column)
    named = [column for column in texts + others if PROBLEM_COLUMN.fullmatch(headings[column].lower())]
    # With no heading to say which, a column of different names is preferred to one of kinds.
    distinct = [column for column in texts if len(set(grid.column(column)) - {""}) == len(grid.body)]
    headed = [column for column in named if headings[column] and not is_numeric(grid.column(column))]
    varied = [column for column in texts if column == 0 or len(set(grid.column(column)) - {""}) > 1]
    names = next(iter(headed + distinct + named + varied), None)
    if names is None and 0 in results and all(cell.isdecimal() for cell in grid.column(0)):
        raise ValueError(
            f"the first column, {headings[0]!r}, could number the problems or be a method; "
            "head it `problem`, or put a column of problems' names before it"
        )
    return _Columns(names, results, [column for column in texts if column != names])


def _is_summary_heading(heading: str, headings: Sequence[str]) -> bool:
    """Whether a column of numbers describes the problem, or sums up other columns."""
    if _NOT_A_METHOD.fullmatch(heading.lower()):
        return True
    if heading in ("p", "h"):  # A test's outcome, unless the methods are lettered.
        return "a" not in headings
    stem, statistic = split_label(heading)
    if stem in headings and statistic_of(statistic) in ("std", "other"):  # "DE time", beside "DE".
        return True
    if "(" in heading or not (is_total(heading) or statistic_of(heading)):  # "Mean (DE)" is DE's.
        return False
    # One short word, such as Best or SD, can be a method's name. Several of them are statistics.
    if heading.isalpha() and heading.lower() not in ("wins", "ties", "losses", "ranking", "overall", "std"):
        return sum(statistic_of(other) not in (None, "other") for other in headings) > 1 and len(heading) > 1
    return is_total(heading)


def _check_headings(grid: Grid, columns: Sequence[int]) -> None:
    for column in columns:
        name = grid.header.cells[column]
        if not name:
            line = next((line for line in grid.body if line.cells[column]), grid.body[0])
            raise ValueError(
                f"line {line.number}: {line.cells[column]!r} is in a column with no name "
                f"in line {grid.header.number}; name the method, or quote the cells that hold the separator"
            )
        if grid.header.cells.count(name) > 1:
            raise ValueError(two_columns_named(grid, name))
