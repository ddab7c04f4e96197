"""Work out which columns of a table of runs say what. Where that is in doubt, a flag is asked for."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxsos._util.checks import unknown_name
from jaxsos.experiments._table_reader.cells import Grid, is_numeric
from jaxsos.experiments._table_reader.headings import letters, role_of
from jaxsos.experiments._table_reader.numbers import has_fractions
from jaxsos.experiments._text.wording import find_label

_OWN_HEADINGS = {"method", "problem", "run", "fun", "error", "nfevtotarget"}
_SUITE = re.compile(r"(?i)cec[ _-]?\d{4}")

log = logging.getLogger("jaxsos")


class NamedColumns(NamedTuple):
    """The headings that the user has named."""

    value: str | None = None
    method: str | None = None
    problem: str | None = None


@dataclass(frozen=True)
class ColumnRoles:
    """The columns of each role, and what the headings of `values` stand for if they are not one measure."""

    roles: dict[str | None, list[int]]
    values: list[int]
    across: Literal["methods", "problems", "runs"] | None = None

    def described(self, grid: Grid) -> str:
        """The layout in words, for the user to check."""
        headings = grid.header.cells
        parts = [
            f"{role}s in {' and '.join(repr(headings[column]) for column in self.roles[role])}"
            for role in ("method", "problem")
            if self.roles[role]
        ]
        if not self.roles["method"] and self.across != "methods":
            parts.insert(0, "one method, named after the file")
        if self.across is None:
            parts.append(f"results in {headings[self.values[0]]!r}")
        else:
            parts.append(f"a column for each {self.across[:-1]}")
        return f"a table of {'runs' if grid.statistic is None else 'statistics'}, with {', '.join(parts)}"


def is_own_table(grid: Grid) -> bool:
    """Whether this is a study's results.csv."""
    return set(map(letters, grid.header.cells)) >= _OWN_HEADINGS


def own_column(grid: Grid, heading: str) -> int:
    return [*map(letters, grid.header.cells)].index(heading)


def _roles(grid: Grid, named: NamedColumns) -> dict[str | None, list[int]]:
    """Numbers under an unknown heading have the role None, and text has the role "other"."""
    headings, roles = grid.header.cells, defaultdict(list)
    given = {role: _find(grid, heading) for role, heading in named._asdict().items() if heading is not None}
    has_problems = "problem" in given or "problem" in map(role_of, headings)
    for index, heading in enumerate(headings):
        cells, role = grid.column(index), role_of(heading)
        whole, numeric = all(cell.isdecimal() for cell in cells), is_numeric(cells)
        if index in given.values():
            role = next(role for role, column in given.items() if column == index)
        elif role in given:
            role = "other"
        elif letters(heading) in ("f", "fun", "objective") and not has_problems:
            is_label = not numeric or (whole and index < len(headings) - 1)
            role = "problem" if is_label else role
        elif (role == "run" and has_fractions(cells)) or (letters(heading) == "d" and numeric and not whole):
            role = None  # RUN and D are also names of methods.
        elif role is None and not numeric:
            role = "other"
        roles[role].append(index)
    return roles


def _find(grid: Grid, heading: str) -> int:
    headings = grid.header.cells
    if (found := find_label(heading, headings)) not in headings:
        raise ValueError(unknown_name("column", heading, filter(None, headings)))
    return headings.index(found)


def _distinct(grid: Grid, columns: Sequence[int]) -> int:
    return len({tuple(line.cells[column] for column in columns) for line in grid.body})


def has_runs(grid: Grid) -> bool:
    """Whether the table holds single runs, and is not one of problems × methods."""
    roles = _roles(grid, NamedColumns())
    method, problem, rows = roles["method"], roles["problem"], len(grid.body)
    measured = any(len(letters(grid.header.cells[column])) > 1 for column in roles["value"] + roles["error"])
    repeats = _distinct(grid, problem + roles["dim"]) < rows
    if len(roles["one run"]) > 1 or grid.measure is not None:
        return True
    if method and problem:
        return measured or (repeats and _distinct(grid, method) > 1)
    if method:
        return _distinct(grid, method + roles["dim"]) < rows
    if problem:
        return repeats and (measured or _distinct(grid, roles["run"]) > 1)
    # With no heading for the problems, a column of different names may still hold them.
    texts = [column for column in roles["other"] if not is_numeric(grid.column(column))]
    return _distinct(grid, roles["run"]) > 1 and all(_distinct(grid, [column]) < rows for column in texts)


def find_layout(grid: Grid, named: NamedColumns, is_problem: Callable[[str], bool]) -> ColumnRoles:
    named = named._replace(value=grid.measure or named.value)
    headings, roles = grid.header.cells, _roles(grid, named)
    for column, heading in enumerate(headings):
        if column > 0 and not heading:
            line = next(line for line in grid.body if line.cells[column])
            raise ValueError(
                f"line {line.number}: {line.cells[column]!r} is in a column with no heading; "
                "give it one, or quote the cells that hold the separator"
            )
        if headings.count(heading) > 1:
            raise ValueError(two_columns_named(grid, heading))
    roles["suite"] = [
        column for column in roles["problem"] if all(map(_SUITE.fullmatch, grid.column(column)))
    ]
    for role in ("method", "problem"):
        roles[role] = _naming_columns(grid, roles[role])
    _refuse_unknown_labels(grid, roles)
    _refuse_pooled_settings(grid, roles)
    layout = ColumnRoles(roles, roles["value"]) if named.value else _layout(grid, roles, is_problem)
    spare = [*roles[None], *roles["value"], *roles["error"], *roles["other"]]
    unused = [headings[column] for column in sorted(spare) if column not in layout.values]
    if any(unused) and not is_own_table(grid):
        log.warning(f"{grid.path.name}: left out the columns {', '.join(map(repr, filter(None, unused)))}")
    return layout


def _naming_columns(grid: Grid, columns: list[int]) -> list[int]:
    """Of a function's name, its number and its suite, as few as tell the rows apart."""
    kept: list[int] = []
    for column in sorted(columns, key=lambda c: (-_distinct(grid, [c]), is_numeric(grid.column(c)), -c)):
        if not kept or _distinct(grid, [*kept, column]) > _distinct(grid, kept):
            kept.append(column)
    return sorted(kept)


def _refuse_unknown_labels(grid: Grid, roles: dict[str | None, list[int]]) -> None:
    """Text that varies under an unknown heading may name the methods or the problems that are missing."""
    flags = [f"--{role}-column" for role in ("method", "problem") if not roles[role]]
    for column in roles["other"] if flags else ():
        heading = grid.header.cells[column]
        if role_of(heading) is None and _distinct(grid, [column]) > 1 and all(grid.column(column)):
            raise ValueError(
                f"the column {heading!r} holds labels, and its heading does not say of what; "
                f"name it with {' or '.join(flags)}, or add --leave-out {heading!r}"
            )


def _refuse_pooled_settings(grid: Grid, roles: dict[str | None, list[int]]) -> None:
    """Text that divides every method's runs in the same way is a setting, whose runs must not be mixed."""
    keys = [*roles["method"], *roles["problem"], *roles["dim"]]
    for column in roles["other"] if not roles["run"] else ():
        heading, count = grid.header.cells[column], _distinct(grid, [column])
        is_crossed = count > 1 and _distinct(grid, [*keys, column]) == count * _distinct(grid, keys)
        if is_crossed and role_of(heading) is None and all(grid.column(column)):
            raise ValueError(
                f"the column {heading!r} divides the rows of each method and problem; if it labels "
                "statistics, name one with --statistic, and if the rows are all runs, add "
                f"--leave-out {heading!r}"
            )


def two_columns_named(grid: Grid, heading: str) -> str:
    return (
        f"line {grid.header.number}: two columns are named {heading!r}; rename one, or if the header has a "
        "row of statistics, name the one to compare with --statistic"
    )


def _layout(grid: Grid, roles: dict[str | None, list[int]], is_problem: Callable[[str], bool]) -> ColumnRoles:
    headings, unknown = grid.header.cells, roles[None]
    if is_own_table(grid):
        return ColumnRoles(roles, [own_column(grid, "fun")])
    numbered = [column for column in unknown if re.fullmatch(r"[rR#]?\d+", headings[column])]
    # Where no column names the problems, bare numbers may stand for those.
    is_named = roles["problem"] or (roles["method"] and roles["one run"])
    if len(runs := roles["one run"] or numbered) > 1 and is_named and not roles["run"]:
        return ColumnRoles(roles, runs, "runs")
    measures = sorted(roles["value"] + roles["error"])
    if unknown and not roles["method"]:
        # Beside methods named A to E, F is a method too.
        letters_only = [column for column in measures if len(headings[column]) == 1]
        if letters_only == measures:
            unknown, measures = sorted(unknown + measures), []
    if unknown and not measures:
        if not roles["problem"] and any(is_problem(headings[column]) for column in unknown):
            return ColumnRoles(roles, unknown, "problems")
        if not roles["method"]:
            return ColumnRoles(roles, unknown, "methods")
    if len(candidates := measures or unknown) == 1:
        return ColumnRoles(roles, candidates)
    listed = ", ".join(repr(headings[column]) for column in candidates)
    doubt = f"any of the columns {listed} could hold" if candidates else "no column seems to hold"
    raise ValueError(f"{doubt} the runs' results; name one with --value-column")
