"""A table's cells, and the labels and numbers in them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import readings
from jaxsos.experiments._text.csv_writer import FORMULA_STARTS


class Grid(NamedTuple):
    """A header and the rows under it, all of one width."""

    path: Path
    header: Line
    body: list[Line]
    statistic: str | None = None  # Of a table of statistics: the label of the one that was kept.
    measure: str | None = None  # The heading of the one column of results, where that is settled.
    note: str = ""  # What was done to bring the file to this form, for the user to check.

    def column(self, index: int) -> list[str]:
        return [line.cells[index] for line in self.body]

    def with_columns(self, columns: Iterable[int]) -> "Grid":
        kept = list(columns)
        header, *body = (
            Line(line.number, [line.cells[c] for c in kept]) for line in (self.header, *self.body)
        )
        return self._replace(header=header, body=body)

    def with_cells(self, column: int, cells: Sequence[str]) -> "Grid":
        body = [
            Line(line.number, [*line.cells[:column], cell, *line.cells[column + 1 :]])
            for line, cell in zip(self.body, cells, strict=True)
        ]
        return self._replace(body=body)

    def place(self, line: Line, column: int, names: int | None = None) -> str:
        row = "" if names is None else f" ({line.cells[names][:40]!r})"
        return f"line {line.number}{row}, column {self.header.cells[column][:40]!r}"


def label(cell: str) -> str:
    """A cell as a name, without the apostrophe that keeps a spreadsheet from running it as a formula."""
    guarded = cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS)
    return "".join(letter for letter in cell[guarded:] if letter.isprintable())


def is_numeric(cells: Sequence[str]) -> bool:
    """Whether at least half of a column's filled cells are numbers."""
    filled = [cell for cell in cells[:200] if cell]
    return 2 * sum(bool(readings(cell)) or cell.lower() == "nan" for cell in filled) >= len(filled) > 0


def read_numbers(grid: Grid, names: int | None, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """The numbers in `columns`, row by row. The column `names` helps a message to say where."""
    cells = [(line, column, readings(line.cells[column])) for line in grid.body for column in columns]
    evidence: dict[str, str] = {}
    for line, column, values in cells:
        if len(values) == 2 or (values and values.keys() <= evidence.keys()):
            continue
        cell, place = line.cells[column], grid.place(line, column, names)
        if not cell:
            raise ValueError(f"{place} is empty; fill it in, or remove its row or column")
        if not values:
            raise ValueError(
                f"{place}: {cell[:40]!r} is not a number; write one, "
                "or for a failure inf (-inf if larger is better)"
            )
        if decimal is not None and decimal not in values:
            raise ValueError(f"{place}: {cell!r} does not have the decimal mark {decimal!r}")
        evidence[next(iter(values))] = f"{cell!r} in {place}"
    if len(evidence) == 2:
        raise ValueError(f"{evidence['.']} has a decimal point, but {evidence[',']} a comma; use one mark")
    decimal = decimal or next(iter(evidence), None)
    if decimal is None:
        for line, column, values in cells:
            if values["."] != values[","]:
                low, high = sorted(values.values(), key=abs)
                raise ValueError(
                    f"{grid.place(line, column, names)}: {line.cells[column]!r} could be {low:g} or "
                    f"{high:g}; add --decimal point or --decimal comma"
                )
    return np.array([values[decimal or "."] for _, _, values in cells]).reshape(len(grid.body), len(columns))
