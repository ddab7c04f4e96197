"""Keep one statistic of a table that has a row for each.

Function        A    B
F1        Mean  1.0  2.0
          Std   0.1  0.2
"""

from collections import Counter
from collections.abc import Sequence

from jaxsos.experiments._table_reader.cells import Grid, is_numeric
from jaxsos.experiments._table_reader.headings import NAMING_ROLES, role_of, statistic_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import readings
from jaxsos.experiments._table_reader.statistic_labels import (
    are_statistics,
    choose,
    noted,
    refuse_gaps,
    same_label,
    split_labels,
    spread_names,
)
from jaxsos.experiments._table_reader.totals import is_total


def from_rows(grid: Grid, wanted: str | None) -> Grid | None:
    """The rows of one statistic, each with its names. None if the rows are not labelled as statistics."""
    for table in (grid, _with_names_split(grid, wanted)):
        for column in range(len(table.header.cells)):
            if _labels_rows(table, column, wanted):
                return _with_chosen_rows(table, column, wanted)
    return None


def _with_chosen_rows(grid: Grid, column: int, wanted: str | None) -> Grid:
    headings = grid.header.cells
    labels = [line.cells[column] if line.filled > 1 else "" for line in grid.body]
    _refuse_stray_rows(grid, column, labels, wanted)
    kept = [other for other in range(len(headings)) if other != column]
    naming = [other for other in kept if other < column or role_of(headings[other]) in NAMING_ROLES]
    # A problem's name may stand on a row of its own, above its statistics and in their column.
    titles = [line.cells[0] if line.filled == 1 else "" for line in grid.body]
    if column == 0 and any(titles):
        grid, kept, naming = grid.with_cells(0, titles), [0, *kept], [0, *naming]
    for other in naming:
        grid = grid.with_cells(other, spread_names(labels, grid.column(other)))
    chosen = choose(labels, wanted)
    names = [" ".join(line.cells[other] for other in naming).strip() for line in grid.body]
    refuse_gaps(labels, names, chosen, "row")
    plain = grid._replace(body=[grid.body[row] for row in chosen]).with_columns(kept)
    return noted(plain, labels, chosen, "rows")


def _labels_rows(grid: Grid, column: int, wanted: str | None) -> bool:
    labels = [line.cells[column] for line in grid.body if line.filled > 1]
    if is_numeric(labels) or not are_statistics(labels, wanted) or "one run" in map(role_of, set(labels)):
        return False
    if wanted is not None or "std" in map(statistic_of, set(labels)):
        return True
    # With no deviation among them, the words may mean something else: methods called Mean and Median, or
    # the kind of a problem that has only this row.
    others = (grid.column(c) for c in range(len(grid.header.cells)) if c != column)
    has_one_row_each = any(
        all(cells) and len(set(cells)) == len(cells) and not is_numeric(cells) for cells in others
    )
    names_methods = role_of(grid.header.cells[column]) == "method" and column + 2 >= len(grid.header.cells)
    return not has_one_row_each and not names_methods


def _refuse_stray_rows(grid: Grid, column: int, labels: Sequence[str], wanted: str | None) -> None:
    """Refuse a second header, or results not labelled as a statistic. Either would be dropped unnoticed."""
    counts, methods = Counter(labels), set(grid.header.cells[column + 1 :]) - {""}
    for line, label in zip(grid.body, labels, strict=True):
        name = " ".join(filter(None, line.cells[: column + 1]))
        results = line.cells[column + 1 :]
        if len(methods & set(results)) > 1:
            raise ValueError(f"line {line.number} is a second header; give each table a file of its own")
        is_known = label and (counts[label] > 1 or statistic_of(label) or same_label(label, wanted))
        is_summary = any(map(is_total, filter(None, line.cells[: column + 1])))
        if name and not is_known and not is_summary and any(map(readings, results)):
            first = next(filter(None, line.cells))
            raise ValueError(
                f"line {line.number} ({name!r}) is not labelled as a statistic; label it as the other rows "
                f"are, or add --leave-out {first!r}"
            )


def _with_names_split(grid: Grid, wanted: str | None) -> Grid:
    """Rows such as "F1 mean" and "F1 std", with the statistic in a column of its own."""
    names = grid.column(0)
    parts = [
        ("", name) if statistic_of(name) else part
        for name, part in zip(names, split_labels(names, wanted), strict=True)
    ]
    if not all(label or is_total(name) for name, label in parts):
        return grid
    corner, *headings = grid.header.cells
    body = [Line(line.number, [*part, *line.cells[1:]]) for line, part in zip(grid.body, parts, strict=True)]
    return grid._replace(header=Line(grid.header.number, [corner, "", *headings]), body=body)
