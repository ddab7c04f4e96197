"""A table of results, and its plain text, Markdown, LaTeX, CSV and HTML. Labels stay text in each."""

import functools
import html
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsos.experiments._report.latex import escape_latex
from jaxsos.experiments._text.csv_writer import csv_text

_LATEX_ROWS = 36
_LATEX_LETTERS = 50  # Longer text is wrapped.


@dataclass(frozen=True)
class Number:
    """A formatted number, followed by a deviation and a test's mark. CSV has only the value, unrounded."""

    value: float | None
    format: str = ".2e"
    bold: bool = False
    mark: str = ""
    deviation: float | None = None

    def __str__(self) -> str:
        if self.value is None:
            return "–"
        if math.isinf(self.value):
            return "∞" if self.value > 0 else "-∞"
        return "0" if self.value == 0 and self.format[-1] in "eg" else format(self.value, self.format)


Entry = str | Number


@dataclass(frozen=True)
class Table:
    """`name` is the stem of its files. The first `labels` columns are aligned left, the others right.

    `totals` are rows under a rule. CSV leaves them out, so that its rows are all of one kind.
    On the HTML page, a `folded` table shows only its title until it is clicked.
    """

    name: str
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    labels: int = 1
    totals: Sequence[Sequence[Entry]] = ()
    folded: bool = False

    def text(self) -> str:
        rows = self._spell(str, str, "{}")
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                item.ljust(width) if column < self.labels else item.rjust(width)
                for column, (item, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        return "\n".join([self.title, *lines])

    def markdown(self) -> str:
        header, *rows = self._spell(_escape_markdown, str, "**{}**")
        rule = ["---"] * self.labels + ["--:"] * (len(header) - self.labels)
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        title, caption = _escape_markdown(self.title), _escape_markdown(self.caption)
        return "\n".join([f"## {title}", "", caption, "", *lines, ""])

    def latex(self) -> str:
        # With deviations a row would be too wide for powers of ten, and journals print 1.23E+04.
        wide = any(
            isinstance(item, Number) and item.deviation is not None for row in self.rows for item in row
        )
        spelt = self._spell(_latex_text, functools.partial(_math, compact=wide), r"{{\boldmath{}}}")
        header, *rows = (" & ".join(row) + r" \\" for row in spelt)
        rows, totals = rows[: len(self.rows)], rows[len(self.rows) :]
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [r"% Needs \usepackage{booktabs,graphicx} and \usepackage[T1]{fontenc}."]
        # A float cannot break across pages, so a long table becomes several.
        for first in range(0, max(len(rows), 1), _LATEX_ROWS):
            caption = f"{self.title} (continued)" if first else f"{self.title}. {self.caption}"
            closing = [r"\midrule", *totals] if totals and first + _LATEX_ROWS >= len(rows) else []
            lines += [
                r"\begin{table}",
                r"\centering\small",
                rf"\caption{{{escape_latex(caption)}}}" + ("" if first else rf"\label{{tab:{self.name}}}"),
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{{columns}}}",
                *(
                    r"\toprule",
                    header,
                    r"\midrule",
                    *rows[first : first + _LATEX_ROWS],
                    *closing,
                    r"\bottomrule",
                ),
                r"\end{tabular}}",
                r"\end{table}",
            ]
        return "\n".join([*lines, ""])

    def csv(self) -> str:
        rows = [[item.value if isinstance(item, Number) else item for item in row] for row in self.rows]
        text = csv_text([self.header, *rows])
        # Without a byte-order mark, Excel reads UTF-8 as the local code page.
        return text if text.isascii() else f"\ufeff{text}"

    def html(self) -> str:
        header, *rows = self._spell(html.escape, str, "<b>{}</b>")

        def line(row: Sequence[str], tag: str) -> str:
            styles = [' class="label"'] * self.labels + [""] * (len(row) - self.labels)
            return "".join(f"<{tag}{style}>{item}</{tag}>" for style, item in zip(styles, row, strict=True))

        lines = [f"<tr>{line(row, 'td')}</tr>" for row in rows]
        body, totals = "\n".join(lines[: len(self.rows)]), "\n".join(lines[len(self.rows) :])
        foot = f"<tfoot>\n{totals}\n</tfoot>" if totals else ""
        title = html.escape(self.title)
        content = (
            f'<p class="caption">{html.escape(self.caption)}</p>\n'
            f'<div class="scroll"><table>\n<thead><tr>{line(header, "th")}</tr></thead>\n'
            f"<tbody>\n{body}\n</tbody>{foot}</table></div>"
        )
        if self.folded:
            return f"<details><summary>{title}</summary>\n{content}</details>"
        return f"<h3>{title}</h3>\n{content}"

    def _spell(
        self, escape: Callable[[str], str], number: Callable[[Any], str], bold: str
    ) -> list[list[str]]:
        def spell(item: Entry) -> str:
            if isinstance(item, str):
                return escape(item)
            figure = bold.format(number(item)) if item.bold else number(item)
            if item.deviation is not None:
                deviation = Number(item.deviation, item.format if item.format[-1] == "e" else ".3g")
                figure += f" {escape('±')} {number(deviation)}"
            return f"{figure} {escape(item.mark)}" if item.mark else figure

        return [[spell(item) for item in row] for row in (self.header, *self.rows, *self.totals)]


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)


def _latex_text(text: str) -> str:
    escaped = escape_latex(text)
    return (
        rf"\parbox[t]{{0.4\linewidth}}{{\raggedright {escaped}\strut}}"
        if len(text) > _LATEX_LETTERS
        else escaped
    )


def _math(number: Number, *, compact: bool) -> str:
    if number.value is None:
        return "--"
    if compact:
        figure = re.sub(r"e([+-])", r"\\mathrm{E}{\1}", str(number))
    else:
        figure = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", str(number))
    return "$" + figure.replace("∞", r"\infty").replace("%", r"\%").replace(",", "{,}") + "$"
