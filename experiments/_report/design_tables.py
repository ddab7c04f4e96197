"""The tables that engineering papers print: the costs themselves, and each method's best design."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from jaxsos import functions
from jaxsos._xla.compat import enable_x64
from jaxsos.experiments._report.parts import Heading, Part
from jaxsos.experiments._report.table import Entry, Number, Table
from jaxsos.experiments._stats.statistics import rank, summarize
from jaxsos.experiments._study.results import Cell, Results, Row, constraint_values, problem_title, rows_of
from jaxsos.functions._entry import numbered

_MOST_ROWS = 2000
# On the page, designs start folded away if they have more rows than this together.
_MOST_OPEN_ROWS = 60


def design_parts(results: Results) -> Iterator[Part]:
    """A section for the problems that have constraints, or an optimum that is unknown or is not 0."""
    rows = [
        row
        for row in rows_of(results)
        if any(not cell.imported and (cell.f_opt != 0 or _is_constrained(cell)) for cell in row)
    ]
    if not rows:
        return
    yield Heading("Costs and designs")
    yield costs_table(rows)
    designs = [design_table(row, number) for number, row in enumerate(rows, 1)]
    folded = sum(len(table.rows) for table in designs) > _MOST_OPEN_ROWS
    yield from (dataclasses.replace(table, folded=folded) for table in designs)


def costs_table(rows: list[Row]) -> Table:
    lines: list[list[Entry]] = []
    for cell in (cell for row in rows for cell in row):
        figures: list[float | None] = [None] * 5
        if cell.feasible.any():
            *places, deviation = dataclasses.astuple(summarize(_to_minimize(cell)[cell.feasible]))
            figures = [-place if cell.maximize else place for place in places]
            figures.append(deviation if cell.feasible.sum() > 1 else None)
        lines.append(
            [
                problem_title(cell),
                cell.method,
                *(Number(figure, _digits(cell)) for figure in (cell.f_opt, *figures[:4])),
                Number(figures[4]),
                Number(float(cell.feasible.mean()), ".0%"),
            ]
        )
    header = ["Problem", "Method", "Best known", "Best", "Median", "Mean", "Worst", "SD", "Feasible"]
    caption = "The objective's own values, over the feasible runs. Feasible is the share of such runs."
    return Table("costs", "Costs", caption, header, lines, labels=2)


def design_table(row: Row, number: int) -> Table:
    """A column for each method's best run on one problem. `number` keeps the names of the files apart."""
    cells = [cell for cell in row if not cell.imported]  # Imported runs have no points.
    designs = [_best_design(cell) for cell in cells]
    names = list(dict.fromkeys(name for design in sorted(designs, key=len, reverse=True) for name in design))
    lines: list[list[Entry]] = [
        [name, *(design.get(name, Number(None)) for design in designs)] for name in names[:_MOST_ROWS]
    ]
    caption = "Each method's best run."
    if not all(cell.feasible.any() for cell in cells):
        caption += " Where no run was feasible, it is the one with the least violation."
    if "g1" in names or "h1" in names:
        rules = {
            "g1": "An inequality g holds at 0 or below.",
            "h1": "An equality h holds within 0.0001 of 0.",
        }
        caption += "".join(f" {rule}" for name, rule in rules.items() if name in names)
        caption += " Each was evaluated again after the search, so its last digits may differ by rounding."
    elif any(map(_is_constrained, cells)):
        caption += " The study did not store each constraint's value."
    if len(names) > _MOST_ROWS:
        caption += f" The table stops at {_MOST_ROWS:,} rows; Results.run_table(points=True) has them all."
    stem = "-".join(["design", str(number), *re.findall("[a-z0-9]+", row[0].problem[:40].lower())])
    header = ["Quantity", *(cell.method for cell in cells)]
    return Table(stem, f"Best designs for {problem_title(row[0])}", caption, header, lines)


def _best_design(cell: Cell) -> dict[str, Entry]:
    violation = np.where(np.isnan(cell.violation), np.inf, cell.violation)
    run = int(np.argmin(rank(_to_minimize(cell), violation)))
    name, digits = _built_in_name(cell), _digits(cell)
    variables = numbered(cell.x[run]) if name is None else functions.design(name, cell.x[run])
    design: dict[str, Entry] = {"Cost": Number(float(cell.fun[run]), digits)}
    if _is_constrained(cell):
        design["Feasible"] = "yes" if cell.feasible[run] else "no"
        design["Violation"] = Number(float(cell.violation[run]), ".3g")
    design |= {variable: Number(value, digits) for variable, value in variables.items()}
    for letter, values in zip("gh", _constraints(cell, run), strict=True):
        design |= {f"{letter}{k}": Number(value, ".6g") for k, value in enumerate(values.tolist(), 1)}
    return design


def _constraints(cell: Cell, run: int) -> list[np.ndarray]:
    """The values of a run's inequalities and equalities, or none where they cannot be known."""
    found = {kind: values[run] for kind in ("ineq", "eq") if (values := getattr(cell, kind)) is not None}
    if not found and (name := _built_in_name(cell)):  # Releases before 0.3.0 did not store them.
        with enable_x64(True):
            again = constraint_values(functions.get(name, cell.dim), cell.x[run : run + 1])
        found = {kind: values[0] for kind, values in again.items()}
    return [found.get(kind, np.empty(0)) for kind in ("ineq", "eq")]


def _is_constrained(cell: Cell) -> bool:
    if cell.ineq is not None or cell.eq is not None or cell.history_violation.any() or cell.violation.any():
        return True
    problem = (name := _built_in_name(cell)) and functions.get(name, cell.dim)
    return bool(problem and (problem.ineq or problem.eq))


def _built_in_name(cell: Cell) -> str | None:
    """None for the user's own problem, whatever it is called, and for one that the study has moved."""
    is_changed = any(cell.settings.get(key) is not None for key in ("problem_code", "shift", "rotate"))
    name = cell.settings.get("problem")
    return name if not is_changed and name in functions.names() else None


def _to_minimize(cell: Cell) -> np.ndarray:
    """The runs' values with smaller as better, and NaN as the worst."""
    values = -cell.fun if cell.maximize else cell.fun
    return np.where(np.isnan(values), np.inf, values)


def _digits(cell: Cell) -> str:
    return ".7g" if cell.fun.dtype == np.float32 else ".10g"
