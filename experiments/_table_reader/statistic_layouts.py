"""Keep one statistic, by default the mean, of a table that gives several for each method and problem.

Papers lay the statistics out in four ways. Each is brought to a plain table, which the other readers take.

    By row               Under each method          In the headings           A row for each pair
    F1  Mean  1.0  2.0       A          B               A mean  A std  …          Function  Method  Mean  Std
        Std   0.1  0.2       Mean  Std  Mean  Std   F1  1.0     0.1    …          F1        A       1.0   0.1
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from jaxsos.experiments._table_reader.cells import Grid, is_numeric
from jaxsos.experiments._table_reader.headings import PROBLEM_COLUMN, role_of, statistic_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import has_fractions, readings
from jaxsos.experiments._table_reader.statistic_labels import (
    are_statistics,
    choose,
    is_main,
    refuse_gaps,
    same_label,
    split_label,
    spread_names,
)
from jaxsos.experiments._table_reader.totals import is_total

_NAMING_ROLES = ("problem", "method", "dim")


def from_two_headers(grid: Grid, above: Line, wanted: str | None) -> Grid:
    """The plain table, if the header has a row of statistics and a row of methods, in either order."""
    pairs = [(above, grid.header, grid.body)]
    if grid.body and not any(map(readings, grid.body[0].cells)):
        pairs.insert(0, (grid.header, grid.body[0], grid.body[1:]))
    for upper, lower, body in pairs:
        # Where a merged cell spans both rows, as over the problems' names, it heads a column of its own.
        below = ["" if cell == over else cell for over, cell in zip(upper.cells, lower.cells, strict=True)]
        labels = _from_first_statistic(below, wanted)
        if upper.filled > 1 and are_statistics(labels, wanted) and not _has_methods(labels, wanted):
            names = spread_names(
                labels, [cell if label else "" for cell, label in zip(upper.cells, labels, strict=False)]
            )
        elif are_statistics(labels := _spread_over(upper.cells, below, wanted), wanted):
            names = below
        else:
            continue
        chosen = choose(labels, wanted)
        refuse_gaps(labels, names, chosen, "column")
        headings = [
            name if label else low or up
            for name, label, low, up in zip(names, labels, lower.cells, upper.cells, strict=False)
        ]
        body = [line for line in body if line.cells not in (upper.cells, lower.cells)]  # From a second page.
        plain = Grid(grid.path, Line(upper.number, headings), body)
        kept = [column for column, label in enumerate(labels) if column in chosen or not label]
        return _noted(plain.with_columns(kept), labels, chosen, "columns")
    return grid


def _from_first_statistic(cells: Sequence[str], wanted: str | None) -> list[str]:
    """A header row with its first headings blanked: those of the problems' names, dimensions and optima."""
    repeats = (
        i
        for i, cell in enumerate(cells)
        if (is_main(cell) or same_label(cell, wanted)) and cell.lower() != "fmin"
    )
    start = next(repeats, len(cells))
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


def _spread_over(upper: Sequence[str], methods: Sequence[str], wanted: str | None) -> list[str]:
    """The statistic over each method, where the upper row names it once for a whole set of methods."""
    named = [name for name in methods if name]
    if len(set(named)) == len(named):
        return []
    sets = [name if named.count(name) > 1 else "" for name in methods]
    labels = spread_names(sets, [cell if name else "" for cell, name in zip(upper, sets, strict=True)])
    return [
        label if name else cell * (is_main(cell) and bool(method))
        for label, name, cell, method in zip(labels, sets, upper, methods, strict=False)
    ]


def with_one_statistic(
    grid: Grid, wanted: str | None, value_column: str | None, trust_headings: bool
) -> Grid:
    """The plain table, if this one has statistics. With `trust_headings`, "DE best" may be a method."""
    if _numbers_runs(grid):
        return grid
    return (
        _by_row(grid, wanted)
        or _by_row(_with_names_split(grid, wanted), wanted)
        or _by_pair(grid, wanted, value_column)
        or _by_heading(grid, wanted, trust_headings)
        or grid
    )


def _numbers_runs(grid: Grid) -> bool:
    """In a table of runs, a row or a column called Mean only sums up the runs beside it."""
    headings = grid.header.cells
    across = sum(role_of(heading) == "one run" for heading in headings) > 1
    down = (grid.column(column) for column, heading in enumerate(headings) if role_of(heading) == "run")
    return across or any(len({*filter(readings, cells)}) > 1 and not has_fractions(cells) for cells in down)


def _by_row(grid: Grid, wanted: str | None) -> Grid | None:
    column = next((c for c in range(len(grid.header.cells)) if _labels_rows(grid, c, wanted)), None)
    if column is None:
        return None
    labels = [line.cells[column] if line.filled > 1 else "" for line in grid.body]
    _refuse_stray_rows(grid, column, labels, wanted)
    headings = grid.header.cells
    naming = [
        c
        for c, heading in enumerate(headings)
        if c < column or (c > column and role_of(heading) in _NAMING_ROLES)
    ]
    # A problem's name may stand on a row of its own, above its statistics and in their column.
    has_own_rows = column == 0 and any(line.filled == 1 and line.cells[0] for line in grid.body)
    for other in naming:
        grid = grid.with_cells(other, spread_names(labels, grid.column(other)))
    if has_own_rows:
        titles = [line.cells[0] if line.filled == 1 else "" for line in grid.body]
        grid = grid.with_cells(0, spread_names(labels, titles))
        naming.insert(0, 0)
    chosen = choose(labels, wanted)
    names = [
        " ".join(filter(None, (line.cells[c] for c in naming))) or f"line {line.number}" for line in grid.body
    ]
    refuse_gaps(labels, names, chosen, "row")
    plain = grid._replace(body=[grid.body[row] for row in chosen])
    return _noted(
        plain.with_columns(c for c in range(len(headings)) if c != column or has_own_rows),
        labels,
        chosen,
        "rows",
    )


def _labels_rows(grid: Grid, column: int, wanted: str | None) -> bool:
    labels = [line.cells[column] for line in grid.body if line.filled > 1]
    if is_numeric(labels) or not are_statistics(labels, wanted) or "one run" in map(role_of, set(labels)):
        return False
    if wanted is not None or "std" in map(statistic_of, set(labels)):
        return True
    # With no deviation among them, the words may mean something else: methods called Mean and Median, or
    # the kind of a problem that has only this row.
    others = (grid.column(c) for c in range(len(grid.header.cells)) if c != column)
    has_one_row_each = any(
        all(cells) and len(set(cells)) == len(cells) and not is_numeric(cells) for cells in others
    )
    names_methods = role_of(grid.header.cells[column]) == "method" and column + 2 >= len(grid.header.cells)
    return not has_one_row_each and not names_methods


def _refuse_stray_rows(grid: Grid, column: int, labels: Sequence[str], wanted: str | None) -> None:
    """Most rows are about to be dropped. None of them may be a problem's only row, or another header."""
    counts, methods = Counter(labels), set(grid.header.cells[column + 1 :]) - {""}
    for line, label in zip(grid.body, labels, strict=True):
        name = " ".join(filter(None, line.cells[: column + 1]))
        results = line.cells[column + 1 :]
        if len(methods & set(results)) > 1:
            raise ValueError(f"line {line.number} is a second header; give each table a file of its own")
        is_known = label and (counts[label] > 1 or statistic_of(label) or same_label(label, wanted))
        is_summary = any(map(is_total, filter(None, line.cells[: column + 1])))
        if name and not is_known and not is_summary and any(map(readings, results)):
            first = next(filter(None, line.cells))
            raise ValueError(
                f"line {line.number} ({name!r}) is not labelled as a statistic; label it as the other rows "
                f"are, or add --leave-out {first!r}"
            )


def _with_names_split(grid: Grid, wanted: str | None) -> Grid:
    """Rows such as "F1 mean" and "F1 std", with the statistic in a column of its own."""

    def split(line: Line) -> Line:
        name = line.cells[0]
        parts = ("", name) if statistic_of(name) else split_label(name, wanted)
        return Line(line.number, [*parts, *line.cells[1:]])

    body = [split(line) for line in grid.body]
    if not all(line.cells[1] or is_total(line.cells[0]) for line in body):
        return grid
    return grid._replace(
        header=Line(grid.header.number, [grid.header.cells[0], "", *grid.header.cells[1:]]), body=body
    )


def _by_pair(grid: Grid, wanted: str | None, value_column: str | None) -> Grid | None:
    """A row for each method on each problem. A file of one method need not name it."""
    headings = list(grid.header.cells)
    wanted = wanted or value_column
    labels = [heading if statistic_of(heading) or same_label(heading, wanted) else "" for heading in headings]
    roles = [role_of(heading) for heading in headings]
    is_index = not headings[0] and is_numeric(grid.column(0))  # As pandas writes it.
    if "problem" not in roles and not is_index and PROBLEM_COLUMN.fullmatch(headings[0].lower()):
        headings[0] = roles[0] = "problem"
    naming = [
        c
        for c, role in enumerate(roles)
        if role in _NAMING_ROLES or not (labels[c] or is_numeric(grid.column(c)))
    ]
    unknown = [
        headings[c] for c, role in enumerate(roles) if role is None and not labels[c] and c not in naming
    ]
    has_methods_across = len(unknown) > 1 and "method" not in roles
    has_runs_across = sum(bool(re.fullmatch(r"[rR#]?\d+", heading)) for heading in unknown) > 1
    is_asked = value_column is None and any(same_label(label, wanted) for label in labels)
    has_several = len({statistic_of(label) for label in labels if is_main(label)}) > 1
    if has_runs_across or not (is_asked or (has_several and not has_methods_across)):
        return None
    if value_column is not None and not any(same_label(label, value_column) for label in labels):
        return None
    # The name that changes from row to row shows where the rows of each merged name begin.
    inner = next(
        (grid.column(c) for c in reversed(naming) if roles[c] in _NAMING_ROLES and all(grid.column(c))), None
    )
    for column in naming if inner else ():
        if roles[column] in _NAMING_ROLES and inner is not None:
            grid = grid.with_cells(column, spread_names(inner, grid.column(column)))
    if len({tuple(line.cells[c] for c in naming) for line in grid.body}) < len(grid.body):
        return None
    if len(chosen := choose(labels, wanted)) > 1:
        return None
    plain = grid._replace(header=Line(grid.header.number, headings), measure=headings[chosen[0]])
    kept = [column for column, label in enumerate(labels) if column in chosen or not label]
    return _noted(plain.with_columns(kept), labels, chosen, "columns")


def _by_heading(grid: Grid, wanted: str | None, trust_headings: bool) -> Grid | None:
    """Headings such as "DE mean" and "DE std". A column keeps its whole heading as the method's label."""
    headings = grid.header.cells
    parts = [split_label(heading, wanted) for heading in headings]
    kinds = defaultdict(set)
    for stem, label in parts:
        if label:
            kinds[stem].add(statistic_of(label) or label)
    stems = {stem for stem, found in kinds.items() if len(found) > 1 or (wanted is not None and found)}
    found = set().union(*(kinds[stem] for stem in stems))
    # Names such as "Min-Max" are no evidence, unless several methods share the pattern.
    if not found & {"mean", "std"} and (len(stems) < 2 or trust_headings) and wanted is None:
        return None
    labels = [label if stem in stems else "" for stem, label in parts]
    if not stems:
        return None
    if wanted is None and "mean" not in found and stems <= set(headings):  # "DE", "DE std", "DE best".
        return grid.with_columns(column for column, label in enumerate(labels) if not label)
    chosen = choose(labels, wanted)
    refuse_gaps(labels, [stem for stem, _ in parts], chosen, "column")
    kept = [column for column, label in enumerate(labels) if column in chosen or not label]
    return _noted(grid.with_columns(kept), labels, chosen, "columns")


def _noted(grid: Grid, labels: Sequence[str], chosen: Sequence[int], where: str) -> Grid:
    kept = dict.fromkeys(labels[index] for index in chosen)
    others = ", ".join(repr(label) for label in dict.fromkeys(labels) if label and label not in kept)
    note = f"only the {where} labelled {' or '.join(map(repr, kept))} are compared"
    return grid._replace(statistic=next(iter(kept)), note=f"{note}, not {others}" if others else note)
