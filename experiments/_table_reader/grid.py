"""Find the table in a user's file, and read its numbers. What could be read in two ways is refused."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsos.experiments._table_reader.lines import Line, split_lines
from jaxsos.experiments._table_reader.numbers import readings
from jaxsos.experiments._table_reader.workbook import ZIP_MARK, sheet_lines
from jaxsos.experiments._text.csv_writer import FORMULA_STARTS
from jaxsos.experiments._text.decode import decode, read_bytes
from jaxsos.experiments._text.validation import blame

MOST_BYTES = 50 * 10**6
MOST_METHODS = 500
SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|avg\.?|median|(mean|average|avg\.?) ranks?|ranks?"
)
PROBLEM_COLUMN = re.compile(
    r"|#|no\.?|id|f|fun|func|name|(test )?(problem|function|benchmark|data ?set|instance)s?"
)

log = logging.getLogger("jaxsos")


class Grid(NamedTuple):
    """A header and the rows under it, all of one width."""

    path: Path
    header: Line
    body: list[Line]

    def column(self, index: int) -> list[str]:
        return [line.cells[index] for line in self.body]

    def place(self, line: Line, column: int, names: int | None = None) -> str:
        row = "" if names is None else f" ({line.cells[names][:40]!r})"
        return f"line {line.number}{row}, column {self.header.cells[column][:40]!r}"


def read_grid(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    data = read_bytes(path, MOST_BYTES)
    text = None if data.startswith(ZIP_MARK) else decode(path, data, encoding)
    with blame(str(path)):
        if text is not None and sheet is not None:
            raise ValueError("it is text, and has no sheets; leave out --sheet")
        header, body = _find_table(sheet_lines(data, sheet) if text is None else split_lines(text))
        header, body = _drop_empty_columns(header, body)
    if body and _is_units(body[0]):
        log.warning(f"line {body.pop(0).number} is taken for a row of units and left out")
    while body and SUMMARY.fullmatch(body[-1].cells[0].lower().rstrip(":")):
        line = body.pop()
        log.warning(f"line {line.number} ({line.cells[0]!r}) is taken for a summary and left out")
    return Grid(path, header, body)


def label(cell: str) -> str:
    guarded = cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS)
    return "".join(letter for letter in cell[guarded:] if letter.isprintable())


def _find_table(lines: list[Line]) -> tuple[Line, list[Line]]:
    """The header and the rows under it, without the titles above and the notes below."""
    if _is_one_column(lines):
        header = Line(lines[0].number, [" ".join(filter(None, lines[0].cells))])  # Split at its spaces.
        return header, [Line(line.number, list(filter(None, line.cells))) for line in lines[1:]]
    widths = Counter(line.filled for line in lines if line.filled > 1 and any(map(readings, line.cells)))
    if not widths:
        raise ValueError("no row of numbers was found; give a row for each run, or for each problem")
    # The header is the first line as wide as the data, less the corner. It may itself hold numbers.
    width = max(widths, key=lambda width: (widths[width], width))
    wide = (line.filled >= max(2, width - 1) or (width == 2 and line.cells[:1] == [""]) for line in lines)
    start = next((i for i, is_wide in enumerate(wide) if is_wide), 0)
    # A title with the separator in it can be that wide too, but the header under it is wider.
    for index in range(start + 1, len(lines)):
        if any(map(readings, lines[index].cells)):
            break
        if lines[start].filled < lines[index].filled <= width:
            start = index
    header = lines[start]
    numeric = all(readings(cell) for cell in header.cells[1:] if cell)
    if numeric and not PROBLEM_COLUMN.fullmatch(header.cells[0].lower()):
        raise ValueError(
            f"line {header.number} holds numbers, with no full header above it; name every method in a "
            "header row, which starts with `problem` if their names are numbers"
        )
    body = [line for line in lines[start + 1 :] if line.cells != header.cells]
    while body and _is_note(body[-1]):
        note = body.pop()
        log.warning(f"line {note.number} is taken for a note and left out: {max(note.cells)[:60]!r}")
    return header, body


def _is_one_column(lines: list[Line]) -> bool:
    """A heading over one number a line, as are the runs of one method on one problem."""
    numbers = [any(map(readings, line.cells)) for line in lines]
    return len(lines) > 2 and not numbers[0] and any(numbers) and all(line.filled == 1 for line in lines[1:])


def _is_units(line: Line) -> bool:
    """A row with no name and no number. One that names statistics divides its methods, and must stay."""
    words = [cell.lower() for cell in line.cells if cell]
    has_results = any(
        readings(word) or SUMMARY.fullmatch(word) or word in ("std", "sd", "best") for word in words
    )
    return not has_results and (
        not line.cells[0] or all(re.fullmatch(r"[(\[].*|[-–]", word) for word in words)
    )


def _is_note(line: Line) -> bool:
    """A sentence, as opposed to a problem's name with its values missing."""
    text = " ".join(filter(None, line.cells))
    sentence = len(text.split()) > 2 or text.startswith(("#", "*", "(")) or ":" in text
    return line.filled == 1 and sentence


def _drop_empty_columns(header: Line, body: list[Line]) -> tuple[Line, list[Line]]:
    lines = [header, *body]
    width = max(len(line.cells) for line in lines)
    if width > MOST_METHODS * 40:
        raise ValueError(f"it has {width} columns; give at most {MOST_METHODS} methods")
    # R's write.table leaves the corner out.
    one_short = all(len(line.cells) == len(header.cells) + 1 == line.filled for line in body)
    named_rows = one_short and len({line.cells[0] for line in body}) == len(body) > 0
    numbered = named_rows and all(line.cells[0].isdecimal() and not readings(line.cells[1]) for line in body)
    if numbered or (named_rows and not PROBLEM_COLUMN.fullmatch(header.cells[0].lower())):
        log.warning(
            f"the header is one cell short, so {header.cells[0]!r} is taken to head the second column"
        )
        lines[0] = Line(header.number, ["", *header.cells])
    used = sorted({column for line in lines for column, cell in enumerate(line.cells) if cell})
    if len(used) > MOST_METHODS + 1:
        raise ValueError(f"it has {len(used)} columns; give at most {MOST_METHODS} methods")
    header, *body = (
        Line(line.number, [line.cells[column] if column < len(line.cells) else "" for column in used])
        for line in lines
    )
    return header, body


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
