"""Read a table with a row for each problem and a column for each method."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxsos.experiments._table_reader.grid import PROBLEM_COLUMN, SUMMARY, Grid, label, read_numbers
from jaxsos.experiments._table_reader.headings import role_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import has_fractions, readings
from jaxsos.experiments._text.validation import blame

_NOT_A_METHOD = re.compile(
    rf"dims?|dimensions?|optimum|f_opt|f\*|runs?|seed|.+[ _(-](std|sd|stdev)\)?|{SUMMARY.pattern}"
)

log = logging.getLogger("jaxsos")


def read_means(grid: Grid, decimal: str | None = None) -> tuple[list[str], list[str], np.ndarray]:
    """The problems' names, the methods' names and the values, with one row per problem."""
    _, header, body = grid
    with blame(str(grid.path)):
        _refuse_runs(grid)
        names, columns = _classify_columns(header, body) if body else (None, [])
        if len(body) < 2 or len(columns) < 2:
            raise ValueError(
                f"it has {len(body)} problem(s) and {len(columns)} method(s); give at least 2 of each, "
                "with the methods' names in a header and each problem's name first in its row"
            )
        problems = [
            (names is not None and label(line.cells[names])) or f"line {line.number}" for line in body
        ]
        if repeated := [name for name, count in Counter(problems).items() if count > 1]:
            log.warning(
                f"{repeated[0]!r} names several rows; each counts as a problem of its own. "
                "If they are its runs, name their column with --problem-column"
            )
        values = read_numbers(grid, names, columns, decimal)
    return problems, [label(header.cells[column]) for column in columns], values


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


def _classify_columns(header: Line, body: Sequence[Line]) -> tuple[int | None, list[int]]:
    """The column that names the problems, if there is one, and the columns of the methods."""
    texts: list[int] = []
    others: list[int] = []
    methods: list[int] = []
    for column, name in enumerate(header.cells):
        cells = [line.cells[column] for line in body]
        numbers = sum(map(bool, map(readings, cells)))
        whole = all(cell.isdecimal() for cell in cells)
        if (numbers == 0 and any(cells)) or (column == 0 and numbers <= len(cells) / 2):
            texts.append(column)
        elif (name or column == 0) and PROBLEM_COLUMN.fullmatch(name.lower()) and (whole or column == 0):
            others.insert(0, column)
        elif name.lower() == "run" and has_fractions(cells):  # RUN is also a method's name.
            methods.append(column)
        elif _NOT_A_METHOD.fullmatch(name.lower()) or (name == "D" and whole and not methods):
            others.append(column)
        else:
            methods.append(column)
    named = [column for column in texts + others if PROBLEM_COLUMN.fullmatch(header.cells[column].lower())]
    names = next(iter(named + texts), None)
    if names is None and 0 in methods and all(line.cells[0].isdecimal() for line in body):
        raise ValueError(
            f"the first column, {header.cells[0]!r}, could number the problems or be a method; "
            "head it `problem`, or put a column of problems' names before it"
        )
    for column in sorted({*texts, *others} - {names}):
        log.warning(
            f"column {column + 1} ({header.cells[column]!r}) is not a method's results, and is left out"
        )
    _check_method_names(header, body, methods)
    return names, methods


def _check_method_names(header: Line, body: Sequence[Line], columns: Sequence[int]) -> None:
    for column in columns:
        name = header.cells[column]
        if not name:
            line = next(line for line in body if line.cells[column])
            raise ValueError(
                f"line {line.number}: {line.cells[column]!r} is in a column with no name "
                f"in line {header.number}; name the method, or quote the cells that hold the separator"
            )
        if header.cells.count(name) > 1:
            raise ValueError(f"line {header.number}: two columns are named {name!r}; rename one")
