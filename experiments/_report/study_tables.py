"""The statistics of a study's results, as tables."""

import dataclasses
import math
from collections import Counter

import numpy as np

from jaxsos.experiments._report.table import Entry, Number, Table
from jaxsos.experiments._stats.comparison import check_test_options
from jaxsos.experiments._stats.statistics import rank, shapiro_wilk, summarize
from jaxsos.experiments._study.ranking import losses, outcomes, standing
from jaxsos.experiments._study.results import Cell, Results, Row, problem_title, rows_of, sign
from jaxsos.experiments._text.wording import counted, find_label

GRADIENT_MARK = " (gradients)"


def with_control(results: Results, control: str | None, alpha: float) -> Results:
    """`results` with `control`, in any spelling, as their control if one is given."""
    label = results.control if control is None else find_label(control, results.methods)
    if label is not None and label not in results.methods:
        label = label.removesuffix(GRADIENT_MARK)
    check_test_options(results.methods, label, alpha)
    return dataclasses.replace(results, control=label)


def mark_gradients(results: Results) -> Results:
    """The mark goes into the label, so that no table or figure can be copied without it."""
    marked = {cell.method: cell.method + GRADIENT_MARK for cell in results.cells if cell.uses_gradients}
    return dataclasses.replace(
        results,
        control=results.control and marked.get(results.control, results.control),
        methods=tuple(marked.get(label, label) for label in results.methods),
        cells=tuple(dataclasses.replace(c, method=marked.get(c.method, c.method)) for c in results.cells),
    )


def _format(row: Row) -> str:
    # An error's size matters; a raw value such as -30665.539 needs its digits.
    return ".2e" if row[0].f_opt is not None else ".7g"


def _caption(results: Results) -> str:
    known = {cell.f_opt is not None for cell in results.cells}
    text = "Error is the distance from the best known value." if True in known else ""
    if False in known:
        text += " Problems with no known optimum show the objective's value."
    if thresholds := sorted({cell.zero_below for cell in results.cells if cell.f_opt is not None} - {0}):
        text += f" Errors under a suite's threshold ({', '.join(f'{t:g}' for t in thresholds)}) count as 0."
    if not all(cell.feasible.all() for cell in results.cells):
        text += " Statistics cover the feasible runs; a method with more infeasible runs ranks behind."
    return text.strip()


def _mean(cell: Cell, form: str, best: bool, mark: str) -> Number:
    sample, mark = losses(cell)[cell.feasible], "†" * (not cell.feasible.all()) + mark
    if len(sample) == 0:
        return Number(None, mark=mark, bold=best)
    summary = summarize(sample)
    has_deviation = len(sample) > 1 and np.isfinite(summary.mean)
    return Number(sign(cell) * summary.mean, form, best, mark, summary.std if has_deviation else None)


def marks_legend(control: str, alpha: float) -> str:
    return (
        f"By the rank-sum test at α = {alpha:g}, {control} is better than (+), "
        "not different from (=) or worse than (−) the method marked."
    )


def few_runs_caveat(results: Results, alpha: float) -> str:
    """A sentence if "=" is the only mark that the test can give, or nothing."""
    runs = max(len(cell.fun) for cell in results.cells)
    # The least two-sided p-value is that of two samples that do not overlap.
    if 2 / math.comb(2 * min(runs, 30), min(runs, 30)) < alpha:
        return ""
    return f"With {counted(runs, 'run')} of each method, the rank-sum test can find no difference at this α."


def means_table(results: Results, control: str | None = None, alpha: float = 0.05) -> Table:
    """Problems × methods, as journals print it. A control adds the rank-sum marks and their totals."""
    rows: list[list[Entry]] = []
    counts: Counter[tuple[str, str]] = Counter()
    complete = []
    for row in rows_of(results):
        ranks = rank(*standing(row))
        marks = {label: outcome.mark for label, outcome in outcomes(row, control, alpha).items()}
        counts.update(marks.items())
        entries = {
            cell.method: _mean(cell, _format(row), best, marks.get(cell.method, ""))
            for cell, best in zip(row, ranks == ranks.min(), strict=True)
        }
        rows.append([problem_title(row[0]), *(entries.get(label, Number(None)) for label in results.methods)])
        if len(row) == len(results.methods):
            complete.append(ranks)
    totals: list[list[Entry]] = []
    if control is not None:
        tallies = {label: "/".join(str(counts[label, mark]) for mark in "+=−") for label in results.methods}
        totals.append(["+/=/−", *(tallies | {control: "control"}).values()])
        if complete:
            totals.append(["Mean rank", *(Number(mean, ".2f") for mean in np.mean(complete, 0).tolist())])
    caption = f"{_caption(results)} The best mean of each row is bold."
    if not all(cell.feasible.all() for cell in results.cells):
        caption += " † marks a cell with infeasible runs."
    if control is not None:
        caption += f" {marks_legend(control, alpha)} {few_runs_caveat(results, alpha)}".rstrip()
    title = "Mean error" if any(cell.f_opt is not None for cell in results.cells) else "Mean value"
    header = ["Problem", *results.methods]
    return Table("means", f"{title} ± standard deviation", caption, header, rows, totals=totals)


def rank_sum_tables(results: Results, control: str, alpha: float) -> tuple[Table, Table]:
    """The control's wins, ties and losses by the rank-sum test, and each test behind them."""
    counts: Counter[tuple[str, str]] = Counter()
    tests: list[list[Entry]] = []
    for row in rows_of(results):
        for label, (mark, test) in outcomes(row, control, alpha).items():
            counts[label, mark] += 1
            outcome = {"+": "win", "=": "tie", "−": "loss"}[mark]
            p = Number(test.p_value, ".3g", bold=mark != "=")
            tests.append([problem_title(row[0]), label, Number(test.superiority, ".3f"), p, outcome])
    totals: list[list[Entry]] = [
        [label, *(Number(counts[label, mark], "d") for mark in "+=−")]
        for label in results.methods
        if label != control
    ]
    return (
        Table(
            "win-tie-loss",
            "Wins, ties and losses by the rank-sum test",
            f"Problems on which runs of {control} are better, not different or worse, at α = {alpha:g}.",
            [f"{control} against", "Wins", "Ties", "Losses"],
            totals,
        ),
        Table(
            "rank-sum",
            "Wilcoxon's rank-sum test on each problem",
            f"A is the chance that a run of {control} beats a run of the other method, with a tie as half. "
            "The p-values are two-sided, and not adjusted for multiple comparisons.",
            ["Problem", f"{control} against", "A", "p", "Outcome"],
            tests,
            labels=2,
        ),
    )


def summary_table(results: Results) -> Table:
    constrained = not all(cell.feasible.all() for cell in results.cells)
    rows: list[list[Entry]] = []
    for row in rows_of(results):
        for cell in row:
            sample, solved = losses(cell)[cell.feasible], cell.nfev_to_target[cell.nfev_to_target >= 0]
            has_target = cell.f_opt is not None and not np.isnan(cell.tolerance)
            figures: list[float | None] = [None] * 5
            if len(sample):
                *places, std = dataclasses.astuple(summarize(sample))
                figures = [*(sign(cell) * place for place in places), std]
            rows.append(
                [
                    problem_title(cell),
                    cell.method,
                    *(Number(figure, _format(row)) for figure in figures[:4]),
                    Number(figures[4]),
                    *[Number(float(cell.feasible.mean()), ".0%")] * constrained,
                    Number(float(cell.solved.mean()) if has_target else None, ".0%"),
                    Number(float(solved.mean()) if len(solved) else None, ",.0f"),
                    Number(shapiro_wilk(sample) if len(sample) else None, ".2g"),
                ]
            )
    header = ["Problem", "Method", "Best", "Median", "Mean", "Worst", "SD", *["Feasible"] * constrained]
    header += ["Solved", "Evals to target", "Shapiro–Wilk p"]
    caption = (
        f"{_caption(results)} Evals to target is the mean over the solved runs. "
        "A small Shapiro–Wilk p says that the sample is not normal."
    )
    return Table("summary", "Summary of the runs", caption, header, rows, labels=2)
