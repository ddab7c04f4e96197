"""A study's figures: convergence, diversity, final errors and evaluations to target."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, PercentFormatter

from jaxsos.experiments._report.error_axis import ErrorAxis
from jaxsos.experiments._report.parts import Picture
from jaxsos.experiments._report.style import PAGE_WIDTH, line_style, plain
from jaxsos.experiments._study.results import Cell, Results, Row, problem_title, rows_of, sign
from jaxsos.experiments._text.wording import counted

_COLUMNS = 3
_PAGE_HEIGHT = 8.0


def _only(results: Results, wanted: Callable[[Cell], bool]) -> Results:
    """The cells that a figure can draw. Imported methods come last, so dropping them changes no colour."""
    cells = tuple(filter(wanted, results.cells))
    imported = {cell.method for cell in results.cells if cell.imported}
    methods = tuple(label for label in results.methods if label not in imported)
    return dataclasses.replace(results, methods=methods, cells=cells)


def convergence(results: Results) -> Iterator[Picture]:
    results = _only(results, lambda cell: not cell.imported)
    caption = (
        "Convergence. Lines are medians over the runs, and bands span the middle half of them."
        f"{_zero_note(results)}"
    )
    if any(np.any(cell.history_violation > 0) for cell in results.cells):
        caption += " A line starts once most runs are feasible, and a band once three quarters are."
    for name, figure in _pages("convergence", results, _draw_convergence, 1.75):
        figure.supxlabel("Evaluations")
        figure.supylabel(f"Best {_measure(results)} so far")
        _legend(figure, results.methods)
        yield Picture(name, caption, figure)


def diversity(results: Results) -> Iterator[Picture]:
    results = _only(results, lambda cell: cell.diversity is not None)
    caption = (
        "Diversity: the mean distance of the population's points from their centre. Lines are medians over "
        "the runs, and bands span the middle half of them."
    )
    for name, figure in _pages("diversity", results, _draw_diversity, 1.75):
        figure.supxlabel("Evaluations")
        figure.supylabel("Diversity")
        _legend(figure, results.methods)
        yield Picture(name, caption, figure)


def box_plots(results: Results) -> Iterator[Picture]:
    caption = (
        "Final results. Dots are feasible runs; boxes span the middle half, with the median, and whiskers "
        f"reach the extremes.{_zero_note(results)}"
    )
    lines = max(plain(label).count("\n") + 1 for label in results.methods)
    for name, figure in _pages(
        "boxes", results, _draw_boxes, 0.6 + (0.08 + 0.12 * lines) * len(results.methods)
    ):
        figure.supxlabel(f"Final {_measure(results)}")
        yield Picture(name, caption, figure)


def evaluations_to_target(results: Results) -> Iterator[Picture]:
    results = _only(results, lambda cell: not cell.imported)
    rows = [row for row in rows_of(results) if row[0].f_opt is not None and len(row) == len(results.methods)]
    if not rows:
        return
    figure = Figure(figsize=(PAGE_WIDTH * 0.72, 3.1 + 0.06 * len(results.methods)))
    axes = figure.subplots()
    needed = [np.concatenate([cell.nfev_to_target for cell in cells]) for cells in zip(*rows, strict=True)]
    longest = max(cell.max_evals for row in rows for cell in row)
    start = min([longest / 10, *(max(some[some >= 0].min(), 1) / 1.5 for some in needed if some.max() >= 0)])
    for index, evals in enumerate(needed):
        solved = np.sort(np.maximum(evals[evals >= 0], 1))
        budget = max(row[index].max_evals for row in rows)
        fractions = np.append(np.arange(len(solved) + 1), len(solved)) / len(evals)
        spacing = (0.12 * index / len(needed), 0.12)
        x = np.concatenate([[min(start, budget)], solved, [budget]])
        style = line_style(index)
        axes.step(x, fractions, where="post", clip_on=False, **{**style, "marker": ""})
        marks = start * (longest / start) ** np.arange(spacing[0], 1, spacing[1])
        marks = marks[marks <= budget]
        heights = np.searchsorted(solved, marks, side="right") / len(evals)
        axes.plot(marks, heights, clip_on=False, **{**style, "linestyle": ""})
    axes.set(
        xscale="log", xlim=(start, longest), ylim=(-0.02, 1.02), xlabel="Evaluations", ylabel="Runs solved"
    )
    if longest / start < 1000:  # Powers of ten alone would leave a tick or two.
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(True)
    _legend(figure, results.methods)
    caption = (
        "Evaluations to target: the share of all runs that have come within the tolerance of the optimum, "
        f"over {counted(len(rows), 'problem')} with a known optimum."
    )
    yield Picture("ecdf", caption, figure)


def _zero_note(results: Results) -> str:
    zeros = any(np.any(cell.error <= 0) for cell in results.cells if cell.f_opt is not None)
    return " A grey strip holds the errors of 0, which a logarithmic axis has no place for." * zeros


def _measure(results: Results) -> str:
    known = {cell.f_opt is not None for cell in results.cells}
    return "error or value" if len(known) == 2 else "error" if True in known else "value"


def _pages(
    name: str, results: Results, draw: Callable[[Axes, Row, Sequence[str]], None], height: float
) -> Iterator[tuple[str, Figure]]:
    """One panel per problem, on as many figures as it takes for each to fit a page."""
    if not (rows := rows_of(results)):
        return
    columns = 2 if len(rows) == 4 else min(len(rows), _COLUMNS)
    per_page = columns * max(1, int(_PAGE_HEIGHT / height))
    for page, first in enumerate(range(0, len(rows), per_page), 1):
        some = rows[first : first + per_page]
        tiers = math.ceil(len(some) / columns)
        width = PAGE_WIDTH * (0.6 if columns == 1 else 1)
        figure = Figure(figsize=(width, tiers * height * (1 if columns == _COLUMNS else 1.2) + 0.6))
        for index, row in enumerate(some):
            axes = figure.add_subplot(tiers, columns, index + 1)
            axes.set_title(plain(problem_title(row[0]), 30))
            draw(axes, row, results.methods)
        yield name if page == 1 else f"{name}-{page}", figure


def _legend(figure: Figure, methods: Sequence[str]) -> None:
    labels = [plain(label) for label in methods]
    inches = np.array([0.62 + 0.068 * max(map(len, label.split("\n"))) for label in labels])
    fitting = max(
        count
        for count in range(1, len(labels) + 1)
        if count == 1 or sum(map(np.max, np.array_split(inches, count))) <= figure.get_figwidth()
    )
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    handles = [Line2D([], [], **line_style(index)) for index in range(len(labels))]
    legend = figure.legend(handles, ["-"] * len(labels), loc="outside upper center", ncols=columns)
    # Set afterwards, since some versions of matplotlib drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    figure.set_figheight(figure.get_figheight() + 0.16 * (math.ceil(len(labels) / columns) - 1))


def _quartiles(values: np.ndarray) -> np.ndarray:
    """Each quartile is midway between the two nearest runs. Interpolation gives NaN beside an infinity."""
    ordered = np.sort(values, axis=0)
    places = np.array([0.25, 0.5, 0.75]) * (len(values) - 1)
    return ordered[np.floor(places).astype(int)] / 2 + ordered[np.ceil(places).astype(int)] / 2


def _progress(cell: Cell) -> np.ndarray:
    losses = sign(cell) * cell.error_history
    return sign(cell) * _quartiles(np.where((cell.history_violation > 0) | np.isnan(losses), np.inf, losses))


def _draw_convergence(axes: Axes, row: Row, methods: Sequence[str]) -> None:
    curves = [_progress(cell) for cell in row]
    _draw_bands(axes, row, methods, [cell.history_evals for cell in row], curves, row[0].f_opt is not None)
    if absent := [
        cell.method for cell, curve in zip(row, curves, strict=True) if not np.isfinite(curve[1]).any()
    ]:
        cause = "not finite" if all(cell.feasible.all() for cell in row) else "infeasible"
        note = plain(f"Mostly {cause}: {'; '.join(absent)}", 36)
        axes.text(1, 1, note, transform=axes.transAxes, ha="right", va="top", size=6, color="0.3")


def _draw_diversity(axes: Axes, row: Row, methods: Sequence[str]) -> None:
    curves = [_quartiles(np.asarray(cell.diversity)) for cell in row]
    _draw_bands(axes, row, methods, [np.asarray(cell.diversity_evals) for cell in row], curves, True)


def _draw_bands(
    axes: Axes, row: Row, methods: Sequence[str], evals: list[np.ndarray], curves: list[np.ndarray], log: bool
) -> None:
    """Each curve holds three quartiles at each of its evaluation counts."""
    scale = ErrorAxis(np.concatenate(curves, axis=None), errors=log)
    for cell, counts, curve in zip(row, evals, curves, strict=True):
        index = methods.index(cell.method)
        style, (low, median, high) = line_style(index), scale.place(curve)
        shade = 0.18 if len(row) <= 6 else 0.08
        axes.fill_between(counts, low, high, color=style["color"], alpha=shade, linewidth=0)
        # Staggered markers tell apart lines that lie on one another.
        step = max(1, len(median) // 4)
        axes.plot(counts, median, markevery=(step * (2 * index + 1) // (2 * len(methods)), step), **style)
    scale.draw(axes, "y")
    axes.set_xlim(0, max(cell.max_evals for cell in row))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_boxes(axes: Axes, row: Row, methods: Sequence[str]) -> None:
    samples = [cell.error[cell.feasible & np.isfinite(cell.error)] for cell in row]
    scale = ErrorAxis(np.concatenate(samples), errors=row[0].f_opt is not None)
    for cell, sample in zip(row, samples, strict=True):
        index = methods.index(cell.method)
        colour = line_style(index)["color"]
        if failed := len(cell.fun) - len(sample):
            note = f"{failed} {'not finite' if cell.feasible.all() else 'infeasible'}"
            where = axes.get_yaxis_transform()
            axes.text(1, index - 0.3, note, transform=where, ha="right", va="baseline", size=6, color="0.3")
        if len(sample) == 0:
            continue
        places, (low, median, high) = scale.place(sample), scale.place(_quartiles(sample))
        axes.plot([places.min(), places.max()], [index, index], color=colour, linewidth=0.7)
        corners = [index - 0.28, index - 0.28, index + 0.28, index + 0.28]
        axes.fill([low, high, high, low], corners, facecolor=(colour, 0.25), edgecolor=colour, linewidth=0.7)
        dots = places[:200]  # More would only hide the box.
        jitter = 0.4 * (np.arange(len(dots)) * 0.618 % 1) - 0.2
        axes.plot(dots, index + jitter, ".", color=colour, markersize=3.5, alpha=0.7)
        axes.plot([median, median], corners[1:3], color="black", linewidth=1, solid_capstyle="butt")
    scale.draw(axes, "x")
    axes.set_ylim(len(methods) - 0.4, -0.7)
    axes.set_yticks(range(len(methods)), [plain(label) for label in methods])
    axes.tick_params(axis="y", length=0, labelleft=axes.get_subplotspec().is_first_col())  # type: ignore[union-attr]
