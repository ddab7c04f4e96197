"""Split a table's text into cells, whichever separator it uses."""

import csv
import io
import re
import unicodedata
from typing import NamedTuple

from jaxsos.experiments._table_reader.numbers import readings

_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 60


class Line(NamedTuple):
    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def split_lines(text: str) -> list[Line]:
    """The lines that are not empty, with their cells trimmed."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        return _parse("\n" + text[declared.end() :], declared[1])
    sample = "\n".join(text.lstrip("\n").split("\n")[:_SAMPLE_LINES])

    def score(delimiter: str) -> int:
        try:
            lines = _parse(sample, delimiter)
        except ValueError:
            return 0
        return sum(len(line.cells) > 1 and any(map(readings, line.cells)) for line in lines)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    if _has_commas_only_in_numbers(sample) and not any(scores[mark] for mark in "\t;|"):
        return _parse(text, " ")
    # A decimal comma also splits a line into numbers, so any other separator that works is preferred.
    enough = max(1, max(scores.values()) / 2)
    otherwise = next((mark for mark in _DELIMITERS if mark in sample), " ")
    return _parse(text, next((mark for mark in _DELIMITERS if scores[mark] >= enough), otherwise))


def _has_commas_only_in_numbers(text: str) -> bool:
    """As in "F1 0,5 1,5", where spaces separate numbers that have decimal commas."""
    lines = [[word for word in line.split() if "," in word] for line in text.split("\n")]
    return any(len(words) > 1 for words in lines) and all(readings(word) for words in lines for word in words)


def _parse(text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [Line(reader.line_num, [clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check its quotes") from None
    if delimiter == "|":
        lines = [line for line in lines if not re.fullmatch(r":?-+[-:]*", "".join(line.cells))]
    return [line for line in lines if any(line.cells) and not line.cells[0].startswith("```")]


def clean(cell: str) -> str:
    if cell.isascii():
        return " ".join(cell.split())
    visible = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFC", " ".join(visible.split()))
