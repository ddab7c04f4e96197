"""Each published figure beside the measured one, with its verdict."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsos.experiments._papers.paper import Measured, Paper, Published, read_rows
from jaxsos.experiments._papers.verdict import MARKS, judge_rate, judge_value
from jaxsos.experiments._report.table import Entry, Number, Table
from jaxsos.experiments._stats.statistics import summarize
from jaxsos.experiments._study.results import Cell
from jaxsos.experiments._text.csv_writer import csv_text

# The columns that a published table may have. "error" is the mean distance from the optimum.
_HEADINGS = {
    "best": "Best",
    "mean": "Mean",
    "error": "Mean error",
    "worst": "Worst",
    "std": "Deviation",
    "success": "Success %",
    "evaluations": "Evaluations",
    "seconds": "Seconds",
}
_NEVER = "NA"
PUBLISHED_ONLY, NOT_RUN = "published only", "not run"


class Pair(NamedTuple):
    """`reading` is empty for the main one. `measured` is None where nothing was measured."""

    table: str
    problem: str
    method: str
    reading: str
    statistic: str
    published: str
    measured: float | None
    verdict: str
    infeasible_runs: int = 0


def find_cell(measured: Measured, study: str, method: str, problem: str) -> Cell | None:
    cells = measured[study].cells if study in measured else ()
    return next((cell for cell in cells if (cell.method, cell.problem) == (method, problem)), None)


def measure(cell: Cell, statistic: str) -> float:
    """An infeasible run has the value ∞, and so have the evaluations to a target that no run reached."""
    if statistic == "success":
        return 100 * float(cell.solved.mean())
    if statistic == "evaluations":
        return float(cell.nfev_to_target[cell.solved].mean()) if cell.solved.any() else math.inf
    values = cell.error if statistic in ("error", "std") else cell.fun
    summary = summarize(np.where(cell.feasible, values, np.inf))
    return float(getattr(summary, "mean" if statistic == "error" else statistic))


def _judge(cell: Cell, statistic: str, printed: str, value: float) -> str:
    if statistic == "success":
        return judge_rate(printed, value)
    if printed == _NEVER:
        return "agrees" if value == math.inf else "better"
    optimum = cell.f_opt if statistic in ("best", "mean", "worst") else None
    return judge_value(printed, value, optimum or 0.0, cell.zero_below)


def pairs_of(paper: Paper, table: Published, measured: Measured) -> Iterator[Pair]:
    for row in read_rows(paper.name, table.name):
        study, problem, method = (row.pop(key) for key in ("study", "problem", "method"))
        cells = {"": find_cell(measured, study, method, problem)}
        if paper.reading and (
            other := find_cell(measured, f"{study}-{paper.reading.suffix}", method, problem)
        ):
            cells[paper.reading.label] = other
        for reading, cell in cells.items():
            for statistic, printed in row.items():
                place = (table.title, problem, method, reading, statistic, printed)
                # Another machine's seconds say nothing about the method.
                if not study or statistic == "seconds":
                    yield Pair(*place, None, PUBLISHED_ONLY)
                elif cell is None:
                    yield Pair(*place, None, NOT_RUN)
                else:
                    value = measure(cell, statistic)
                    verdict = _judge(cell, statistic, printed, value)
                    yield Pair(*place, value, verdict, int((~cell.feasible).sum()))


def beside_table(table: Published, pairs: Sequence[Pair]) -> Table:
    """One row for each problem, method and reading. What a quick reproduction did not run is left out."""
    lines: dict[tuple[str, str, str], list[Pair]] = {}
    for pair in pairs:
        lines.setdefault((pair.problem, pair.method, pair.reading), []).append(pair)
    run = {pair.problem for pair in pairs if pair.measured is not None}
    header = ["Problem", "Method"]
    for pair in next(iter(lines.values())):
        header += [f"{_HEADINGS[pair.statistic]}, {side}" for side in _sides(pair)]
    rows = [_row(line) for line in lines.values() if line[0].problem in run and line[0].verdict != NOT_RUN]
    return Table(table.name, table.title, table.note, header, rows, labels=2)


def _sides(pair: Pair) -> tuple[str, ...]:
    return ("published",) if pair.statistic == "seconds" else ("published", "measured")


def _row(line: Sequence[Pair]) -> list[Entry]:
    first = line[0]
    notes = [first.reading, PUBLISHED_ONLY * (first.verdict == PUBLISHED_ONLY)]
    notes.append(f"{first.infeasible_runs} infeasible" if first.infeasible_runs else "")
    note = "; ".join(filter(None, notes))
    row: list[Entry] = [first.problem, f"{first.method} ({note})" if note else first.method]
    for pair in line:
        ours = Number(pair.measured, _format(pair), mark=MARKS.get(pair.verdict, ""))
        row += [pair.published, ours] if "measured" in _sides(pair) else [pair.published]
    return row


def _format(pair: Pair) -> str:
    """As many decimals as were printed, where that shows the measured figure."""
    if pair.statistic in ("success", "evaluations"):
        return ".0f"
    if "e" in pair.published.lower() or not 0.01 <= abs(pair.measured or 0) < 1e6:
        return ".2e"
    return f".{max(len(pair.published.partition('.')[2]), 2)}f"


def tally_table(pairs: Sequence[Pair]) -> Table:
    verdicts = ("agrees", "better", "worse", PUBLISHED_ONLY, NOT_RUN)
    counts: dict[tuple[str, str], Counter[str]] = {}
    for pair in pairs:
        if pair.statistic in ("mean", "error", "success", "evaluations"):
            name = f"{pair.table} ({pair.reading})" if pair.reading else pair.table
            counts.setdefault((name, _HEADINGS[pair.statistic]), Counter())[pair.verdict] += 1
    rows: list[list[Entry]] = [
        [*key, *(Number(count[verdict], "d") for verdict in verdicts)] for key, count in counts.items()
    ]
    caption = "How many of each table's means, rates and evaluation counts have each verdict."
    header = ["Table", "Figure", *(verdict.capitalize() for verdict in verdicts)]
    return Table("verdicts", "Verdicts", caption, header, rows, labels=2)


def pairs_csv(pairs: Sequence[Pair]) -> str:
    # A published figure is text, to keep its digits. Wrapped, a negative one gets no apostrophe in the CSV.
    rows = [pair._replace(published=_Printed(pair.published)) for pair in pairs]  # type: ignore[arg-type]
    return csv_text([Pair._fields, *rows])


class _Printed(NamedTuple):
    digits: str

    def __str__(self) -> str:
        return self.digits
