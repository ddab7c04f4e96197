"""Read the numbers in a table's cells, as people and spreadsheets of different countries write them."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-"))
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)")
# Papers put a test's outcome after a number. "5-" is not taken for one, since it may mean −5.
_TEST_MARK = re.compile(r"(?<=[\d)])( ?(\([-+=≈~]\)|[+=≈~†‡↑↓]|\*+)| -|(?:(?<=e[-+]\d\d)|(?<=\)))-)$")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>{group})\d{{3}}(?:(?P=group)\d{{3}})*"
    if decimal == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Indian grouping, as in 12,34,567.
    mark = re.escape(decimal)
    # Grouped digits never take an exponent, so 1,234e-05 can only have a decimal comma.
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{mark}\d*)?|(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


class StoredNumber(str):
    """A cell that a workbook holds as a number, which no decimal mark can change."""


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with. Text has none."""
    return dict.fromkeys(".,", float(cell)) if isinstance(cell, StoredNumber) else _text_readings(cell)


def has_fractions(cells: Iterable[str]) -> bool:
    """Whether some cell is a fraction whatever the decimal mark, so the column cannot number runs."""
    found = (readings(cell).values() for cell in cells)
    return any(values and not any(value.is_integer() for value in values) for values in found)


@functools.lru_cache(maxsize=2**16)
def _text_readings(cell: str) -> dict[str, float]:
    text = re.sub(f"10([{_SUPERSCRIPTS}]+)$", r"10^\1", cell)
    if re.search(f"[{_SUPERSCRIPTS}]", re.sub(rf"\^[{_SUPERSCRIPTS}]+$", "", text)):
        return {}  # A footnote's mark would turn into one more digit below.
    text = unicodedata.normalize("NFKC", text).translate(_DASHES).replace("’", "'").lower()
    text = re.sub(r'^="(.*)"$|^\'(.*)$', r"\1\2", text).strip()  # How spreadsheets keep a number as text.
    text = _TEST_MARK.sub("", re.sub(r"\*\*(.+?)\*\*", r"\1", text))  # The stars are Markdown's bold.
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", -math.inf if text[0] == "-" else math.inf)
    # A mean with its deviation after it, as papers print them, is read as the mean.
    if spread := re.fullmatch(r"([^±(]+)(?:±([^±(]+)|\(([^()]+)\))", text):
        return readings(spread[1].strip()) if readings((spread[2] or spread[3]).strip()) else {}
    scale = 100 if text.endswith("%") else 1
    text = re.sub(r" ?[×x*·] ?10\^", "e", text.removesuffix("%").strip())
    text = re.sub(r" ?e ?([+-]?) ?", r"e\1", re.sub(r"^([+-]) ", r"\1", text))
    return {
        decimal: float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", ".")) / scale
        for decimal, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
