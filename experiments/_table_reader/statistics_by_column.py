"""Keep one statistic of a table that has a column for each. Papers print three such layouts.

Two header rows              In the headings             A row for each pair

    A          B                 A mean  A std  …        Function  Method  Mean  Std
    Mean  Std  Mean  Std     F1  1.0     0.1    …        F1        A       1.0   0.1
F1  1.0   0.1  2.0   0.2                                           B       2.0   0.2
"""

import re
from collections import defaultdict
from collections.abc import Sequence

from jaxsos.experiments._table_reader.cells import Grid, is_numeric
from jaxsos.experiments._table_reader.headings import NAMING_ROLES, PROBLEM_COLUMN, role_of, statistic_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import readings
from jaxsos.experiments._table_reader.statistic_labels import (
    are_statistics,
    choose,
    is_main,
    noted,
    refuse_gaps,
    same_label,
    split_labels,
    spread_names,
)
from jaxsos.experiments._table_reader.totals import is_total


def from_two_headers(grid: Grid, above: Line, wanted: str | None) -> Grid | None:
    """The columns of one statistic, if a row of statistics lies under or over the row of methods.

    The line that was taken for the header may be either of the two. `above` is the line before it.
    """
    pairs = [(above, grid.header, grid.body)]
    if grid.body and not any(map(readings, grid.body[0].cells)):
        pairs.insert(0, (grid.header, grid.body[0], grid.body[1:]))
    for upper, lower, body in pairs:
        # A merged cell that spans both rows, as over the problems' names, heads a column of its own.
        below = ["" if cell == over else cell for over, cell in zip(upper.cells, lower.cells, strict=True)]
        labels = _from_first_statistic(below, wanted)
        if upper.filled > 1 and are_statistics(labels, wanted) and not _has_methods(labels, wanted):
            methods = _spread_over(labels, upper.cells)
        else:
            recurring = [method if below.count(method) > 1 else "" for method in below]
            # A method that has only one statistic does not recur, but has that statistic over it.
            lone = [cell if is_main(cell) else "" for cell in upper.cells]
            labels = [a or b for a, b in zip(_spread_over(recurring, upper.cells), lone, strict=True)]
            if not any(recurring) or not are_statistics(labels, wanted):
                continue
            methods = below
        chosen = choose(labels, wanted)
        refuse_gaps(labels, methods, chosen, "column")
        columns = zip(labels, methods, lower.cells, upper.cells, strict=True)
        header = Line(upper.number, [method if label else low or up for label, method, low, up in columns])
        body = [line for line in body if line.cells not in (upper.cells, lower.cells)]  # From a second page.
        return _with_chosen_columns(Grid(grid.path, header, body), labels, chosen)
    return None


def _from_first_statistic(cells: Sequence[str], wanted: str | None) -> list[str]:
    """A header row with its first headings blanked: those of the problems' names, dimensions and optima."""
    # "fmin" reads as a statistic, but papers head the optimum so.
    marks = [(is_main(cell) and cell.lower() != "fmin") or same_label(cell, wanted) for cell in cells]
    start = marks.index(True) if any(marks) else len(cells)
    while 0 < start < len(cells) and cells[start - 1] and cells.count(cells[start - 1]) > 1:
        start -= 1
    return [""] * start + list(cells[start:])


def _has_methods(labels: Sequence[str], wanted: str | None) -> bool:
    """Whether a header row names the methods itself, as in "DE, Std, PSO, Std" or "Mean (DE), Mean (PSO)"."""
    if len({label for label in labels if label.endswith(")") and statistic_of(label) == "mean"}) > 1:
        return True
    if any(statistic_of(label) == "mean" or same_label(label, wanted) for label in labels):
        return False
    return any(label and statistic_of(label) is None and labels.count(label) == 1 for label in labels)


def _spread_over(lower: Sequence[str], upper: Sequence[str]) -> list[str]:
    """For each filled cell of the lower header row, the merged cell over it."""
    over = spread_names(lower, [cell if under else "" for cell, under in zip(upper, lower, strict=True)])
    return [cell if under else "" for cell, under in zip(over, lower, strict=True)]


def from_pairs(grid: Grid, wanted: str | None, value_column: str | None) -> Grid | None:
    """One statistic's column, if each row is a method on a problem. A file of one method need not name it."""
    headings, named = list(grid.header.cells), wanted or value_column
    labels = [heading if statistic_of(heading) or same_label(heading, named) else "" for heading in headings]
    has_named = any(same_label(label, named) for label in labels)
    roles = [role_of(heading) for heading in headings]
    is_index = not headings[0] and is_numeric(grid.column(0))  # As pandas writes it.
    if "problem" not in roles and not is_index and PROBLEM_COLUMN.fullmatch(headings[0].lower()):
        headings[0] = roles[0] = "problem"
    naming = [column for column, role in enumerate(roles) if role in NAMING_ROLES]
    others = [column for column, label in enumerate(labels) if not label and column not in naming]
    texts = [column for column in others if not is_numeric(grid.column(column))]
    unknown = [headings[column] for column in others if column not in texts and roles[column] is None]

    has_runs_across = sum(bool(re.fullmatch(r"[rR#]?\d+", heading)) for heading in unknown) > 1
    has_methods_across = len(unknown) > 1 and "method" not in roles
    has_several = len({statistic_of(label) for label in labels if is_main(label)}) > 1
    if has_runs_across or (value_column is not None and not has_named):
        return None
    if not (wanted and has_named) and (has_methods_across or not has_several):
        return None
    grid = _with_merged_names_filled(grid, naming)
    if len({tuple(line.cells[column] for column in naming + texts) for line in grid.body}) < len(grid.body):
        return None  # The rows are runs.
    if len(chosen := choose(labels, named)) > 1:
        return None  # As in "Mean (DE), Mean (PSO)".
    grid = grid._replace(header=Line(grid.header.number, headings), measure=headings[chosen[0]])
    return _with_chosen_columns(grid, labels, chosen)


def _with_merged_names_filled(grid: Grid, naming: Sequence[int]) -> Grid:
    """The column with a name in every row shows which rows each merged name in the others covers."""
    body = list(grid.body)
    while body and is_total(body[-1].cells[0]) and not any(body[-1].cells[c] for c in naming if c > 0):
        body.pop()
    rows, totals = grid._replace(body=body), grid.body[len(body) :]
    inner = next(filter(all, map(rows.column, reversed(naming))), None)
    for column in naming:
        if inner is not None:
            rows = rows.with_cells(column, spread_names(inner, rows.column(column)))
    return rows._replace(body=rows.body + totals)


def from_headings(grid: Grid, wanted: str | None, may_be_methods: bool) -> Grid | None:
    """The columns of one statistic, under headings such as "DE mean". Each keeps its whole heading.

    With `may_be_methods`, the user has said that headings such as "DE best" and "DE worst" name methods.
    """
    parts = split_labels(grid.header.cells, wanted)
    kinds = defaultdict(set)
    for method, label in parts:
        if label:
            kinds[method].add(statistic_of(label) or label)
    methods = {method for method, found in kinds.items() if len(found) > 1 or wanted is not None}
    found = {kind for method in methods for kind in kinds[method]}
    # With no mean or deviation among them, only a pattern that several methods share is evidence.
    is_plain = wanted is None and not found & {"mean", "std"} and (len(methods) < 2 or may_be_methods)
    if is_plain or not methods:
        return None
    labels = [label if method in methods else "" for method, label in parts]
    if wanted is None and "mean" not in found and methods <= set(grid.header.cells):  # DE, DE std, DE best.
        return grid.with_columns(column for column, label in enumerate(labels) if not label)
    chosen = choose(labels, wanted)
    refuse_gaps(labels, [method for method, _ in parts], chosen, "column")
    return _with_chosen_columns(grid, labels, chosen)


def _with_chosen_columns(grid: Grid, labels: Sequence[str], chosen: Sequence[int]) -> Grid:
    kept = [column for column, label in enumerate(labels) if column in chosen or not label]
    return noted(grid.with_columns(kept), labels, chosen, "columns")
