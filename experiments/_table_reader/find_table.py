"""Find the table in a file's lines, among its titles, margins and notes."""

import logging
from collections import Counter

from jaxsos.experiments._table_reader.headings import PROBLEM_COLUMN
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import readings

MOST_METHODS = 500

log = logging.getLogger("jaxsos")


def find_table(lines: list[Line]) -> tuple[Line, Line, list[Line]]:
    """The line above the header, the header and the rows under it, all of one width."""
    return _drop_empty_columns(*_split_at_header(lines))


def _split_at_header(lines: list[Line]) -> tuple[Line, Line, list[Line]]:
    if _is_one_column(lines):
        header = Line(lines[0].number, [" ".join(filter(None, lines[0].cells))])  # Split at its spaces.
        return Line(0, []), header, [Line(line.number, list(filter(None, line.cells))) for line in lines[1:]]
    start = _covering_line(lines, _first_wide_line(lines))
    above, header = lines[start - 1] if start else Line(0, []), lines[start]
    numeric = all(readings(cell) for cell in header.cells[1:] if cell)
    if numeric and not PROBLEM_COLUMN.fullmatch(header.cells[0].lower()):
        raise ValueError(
            f"line {header.number} holds numbers, with no full header above it; name every method in a "
            "header row, which starts with `problem` if their names are numbers, or name a CEC competition's "
            "result file as in SOS_5_30.txt, for function 5 at D=30"
        )
    body = [line for line in lines[start + 1 :] if line.cells != header.cells]
    while body and _is_note(body[-1]):
        note = body.pop()
        log.warning(f"line {note.number} is taken for a note and left out: {max(note.cells)[:60]!r}")
    return above, header, body


def _first_wide_line(lines: list[Line]) -> int:
    """The likely header: the first line as wide as the data, or one cell short. It may hold numbers."""
    widths = Counter(line.filled for line in lines if line.filled > 1 and any(map(readings, line.cells)))
    if not widths:
        raise ValueError("no row of numbers was found; give a row for each run, or for each problem")
    width = max(widths, key=lambda width: (widths[width], width))
    wide = (line.filled >= max(2, width - 1) or (width == 2 and line.cells[:1] == [""]) for line in lines)
    start = next((i for i, is_wide in enumerate(wide) if is_wide), 0)
    # A title with the separator in it can be that wide too, but the header under it is wider.
    for index in range(start + 1, len(lines)):
        if any(map(readings, lines[index].cells)):
            break
        if lines[start].filled < lines[index].filled <= width:
            start = index
    return start


def _covering_line(lines: list[Line], start: int) -> int:
    """The first line that has a heading over every number of the first row of data, or else `start`.

    Merged cells leave gaps in both the header and the data, so width alone can point to the wrong line.
    In a header of two rows, a column's heading may be in either.
    """
    data = next((i for i in range(start, len(lines)) if any(map(readings, lines[i].cells))), start)
    numbers = {column for column, cell in enumerate(lines[data].cells) if column > 0 and readings(cell)}

    def filled(index: int) -> set[int]:
        return {column for column, cell in enumerate(lines[index].cells) if cell} if index >= 0 else set()

    for index in range(start if start < data else 0, data):
        if lines[index].filled > 1 and numbers <= filled(index) | filled(index - 1):
            return index
    return start


def _is_one_column(lines: list[Line]) -> bool:
    """A heading over one number a line, as are the runs of one method on one problem."""
    numbers = [any(map(readings, line.cells)) for line in lines]
    return len(lines) > 2 and not numbers[0] and any(numbers) and all(line.filled == 1 for line in lines[1:])


def _is_note(line: Line) -> bool:
    """A sentence, as opposed to a problem's name with its values missing."""
    text = " ".join(filter(None, line.cells))
    sentence = len(text.split()) > 2 or text.startswith(("#", "*", "(")) or ":" in text
    return line.filled == 1 and sentence


def _drop_empty_columns(above: Line, header: Line, body: list[Line]) -> tuple[Line, Line, list[Line]]:
    lines = [header, *body]
    width = max(len(line.cells) for line in lines)
    if width > MOST_METHODS * 40:
        raise ValueError(f"it has {width} columns; give at most {MOST_METHODS} methods")
    # R's write.table gives the column of row names no heading, so its header is one cell short.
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
    above, header, *body = (
        Line(line.number, [line.cells[column] if column < len(line.cells) else "" for column in used])
        for line in (above, *lines)
    )
    return above, header, body
