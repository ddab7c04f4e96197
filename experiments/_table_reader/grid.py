"""Bring a user's file to a plain table, which `means` or `runs` then reads.

A plain table has one header row, and at most one statistic. What could be read in two ways is refused, with
the flag that settles it.
"""

import functools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from jaxsos.experiments._table_reader.cec_files import cec_grid
from jaxsos.experiments._table_reader.cells import Grid, label
from jaxsos.experiments._table_reader.find_table import find_table
from jaxsos.experiments._table_reader.headings import NAMING_ROLES, SUMMARY, role_of, statistic_of
from jaxsos.experiments._table_reader.lines import Line, split_lines
from jaxsos.experiments._table_reader.numbers import has_fractions, readings
from jaxsos.experiments._table_reader.statistics_by_column import from_headings, from_pairs, from_two_headers
from jaxsos.experiments._table_reader.statistics_by_row import from_rows
from jaxsos.experiments._table_reader.workbook import ZIP_MARK, sheet_lines
from jaxsos.experiments._text.decode import decode, read_bytes
from jaxsos.experiments._text.validation import blame

MOST_BYTES = 50 * 10**6

log = logging.getLogger("jaxsos")


def read_grid(
    path: Path,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    statistic: str | None = None,
    value_column: str | None = None,
    rows: str | None = None,
    leave_out: Sequence[str] = (),
) -> Grid:
    """The file's plain table. Each option is the command's flag of that name."""
    data = read_bytes(path, MOST_BYTES)
    text = None if data.startswith(ZIP_MARK) else decode(path, data, encoding)
    with blame(str(path)):
        if text is not None and sheet is not None:
            raise ValueError("it is text, and has no sheets; leave out --sheet")
        lines = sheet_lines(data, sheet) if text is None else split_lines(text)
        grid = cec_grid(path, lines, decimal, runs_in_rows=rows == "runs")
        if grid is not None and leave_out:
            raise ValueError("--leave-out is not for CEC result files; name only the files that you want")
        if grid is None:
            above, header, body = find_table(lines)
            grid = Grid(path, header, body)
            grid = _without_second_header(from_two_headers(grid, above, statistic) or grid)
            grid = functools.reduce(_without, leave_out, grid)
            if grid.statistic is None and rows != "runs" and not _numbers_runs(grid):
                grid = (
                    from_rows(grid, statistic)
                    or from_pairs(grid, statistic, value_column)
                    or from_headings(grid, statistic, may_be_methods=rows == "problems")
                    or grid
                )
        if statistic is not None and grid.statistic is None:
            raise ValueError(
                f"no rows or columns are labelled {statistic!r}; correct or leave out --statistic"
            )
    while grid.body and SUMMARY.fullmatch(grid.body[-1].cells[0].lower().rstrip(":")):
        line = grid.body.pop()
        log.warning(f"line {line.number} ({line.cells[0]!r}) is taken for a summary and left out")
    return grid


def _numbers_runs(grid: Grid) -> bool:
    """Whether the table numbers its runs. A row or a column called Mean then only sums them up."""
    headings = grid.header.cells
    across = sum(role_of(heading) == "one run" for heading in headings) > 1
    down = (grid.column(column) for column, heading in enumerate(headings) if role_of(heading) == "run")
    return across or any(len({*filter(readings, cells)}) > 1 and not has_fractions(cells) for cells in down)


def _without_second_header(grid: Grid) -> Grid:
    """Under the header may come units, one measure's statistics, or the names that pandas gives its index."""
    if not grid.body:
        return grid
    first, *rest = grid.body
    roles = {role_of(cell) for cell in first.cells if cell}
    names_index = roles <= set(NAMING_ROLES) and roles != {"dim"} and not first.cells[-1]
    over = {heading for heading, cell in zip(grid.header.cells, first.cells, strict=True) if cell}
    are_statistics = first.filled > 1 and all(map(statistic_of, filter(None, first.cells)))
    if names_index or (are_statistics and len(over - {""}) == 1):
        headings = [name or heading for name, heading in zip(first.cells, grid.header.cells, strict=True)]
        return _without_second_header(grid._replace(header=Line(grid.header.number, headings), body=rest))
    if _is_units(first):
        log.warning(f"line {first.number} is taken for a row of units and left out")
        return grid._replace(body=rest)
    return grid


def _without(grid: Grid, name: str) -> Grid:
    """The grid less the columns that `name` heads, or else less the rows that it labels."""

    def is_named(cell: str) -> bool:
        return label(cell).casefold() == name.strip().casefold()

    columns = [column for column, heading in enumerate(grid.header.cells) if not is_named(heading)]
    if 0 < len(columns) < len(grid.header.cells):
        return grid.with_columns(columns)
    kept, found = [], None
    for line in grid.body:
        if found is None or line.cells[found]:  # A merged name also covers the rows under it.
            labels = (c for c, cell in enumerate(line.cells) if c == 0 or not readings(cell))
            found = next((column for column in labels if is_named(line.cells[column])), None)
        if found is None:
            kept.append(line)
    if len(kept) == len(grid.body):
        log.warning(f"{grid.path.name} has no row or column {name!r} to leave out")
    return grid._replace(body=kept)


def _is_units(line: Line) -> bool:
    """A row with no name and no number. A row of statistics' labels is not one, and must stay."""
    words = [cell.lower() for cell in line.cells if cell]
    has_results = any(
        readings(word) or SUMMARY.fullmatch(word) or statistic_of(word) not in (None, "other")
        for word in words
    )
    return not has_results and (
        not line.cells[0] or all(re.fullmatch(r"[(\[].*|[-–]", word) for word in words)
    )
