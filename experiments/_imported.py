"""Runs that were made elsewhere, as results of their own or as part of a study's."""

import dataclasses
import logging
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsos._util.checks import check_choice
from jaxsos.experiments._study.results import Cell, Results, gather, problem_title, rows_of
from jaxsos.experiments._study.store import MANIFEST, TABLE, load_results, read_manifest
from jaxsos.experiments._table_reader.cec_files import files_in
from jaxsos.experiments._table_reader.cells import Grid
from jaxsos.experiments._table_reader.grid import read_grid
from jaxsos.experiments._table_reader.headings import looks_like_problem
from jaxsos.experiments._table_reader.run_layout import NamedColumns, is_own_table
from jaxsos.experiments._table_reader.runs import Sample, holds_errors, read_runs
from jaxsos.experiments._text.validation import blame
from jaxsos.experiments._text.wording import counted, plain_label
from jaxsos.functions._registry import ENTRIES

IMPORTED_MARK = " (imported)"
# A value printed with three digits can lie this fraction below the optimum.
_ROUNDING = 0.005
_ROUNDING_AT_ZERO = 1e-6
_GENERAL_WORDS = {"shifted", "rotated", "full", "and", "function", "problem", "expanded", "modified"}

log = logging.getLogger("jaxsos")


def import_runs(
    results: Results | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    errors: bool | None = None,
    value_column: str | None = None,
    method_column: str | None = None,
    problem_column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    statistic: str | None = None,
    rows: str | None = None,
    leave_out: Sequence[str] = (),
) -> Results:
    """A study's results, joined by the runs in a CSV file or an .xlsx workbook. The store is not changed.

    Each new method's label ends in "(imported)". Its runs are scored as the study's are, from the same
    optimum and with the same threshold. Runs on a problem that the study lacks are left out.

    Args:
        results: `Results`, or the folder of a stored study.
        path: A table with a row for each run, a CEC competition's result file, or a folder of those files.
        errors: Whether the table holds distances from the optimum, and not the objective's values. By default
            the column's heading decides, and values that contradict it are refused.
        value_column: The heading of the runs' results, where it is in doubt.
        method_column: The heading of the methods' names. With no such column, the file's name serves.
        problem_column: The heading of the problems' names.
        sheet: The sheet of a workbook that has several tables.
        decimal: "." or ",", where the table does not show it.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        statistic: Of a table's statistics, the one to take as a single run; by default the mean.
        rows: "runs", for CEC result files that have a row for each run in place of a column.
        leave_out: The headings of columns, and the labels of rows, to skip.

    Examples:
        >>> from jaxsos import experiments
        >>> results = experiments.import_runs("my_study", "GWO.csv")  # doctest: +SKIP
        >>> experiments.write_report(results, "report_with_gwo")  # doctest: +SKIP
    """
    results = results if isinstance(results, Results) else load_results(results)
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if rows is not None:
        check_choice("rows", rows, ["runs"])
    reading: dict[str, Any] = {"encoding": encoding, "sheet": sheet, "decimal": decimal, "rows": rows}
    reading |= {"statistic": statistic, "leave_out": [leave_out] if isinstance(leave_out, str) else leave_out}
    grids = [read_grid(file, value_column=value_column, **reading) for file in files_in([Path(path)])]
    if grids[0].statistic is not None:
        log.warning(
            f"{path} holds statistics: each {grids[0].statistic!r} counts as one run, too few to test"
        )
    problems = [row[0] for row in rows_of(results)]
    named = NamedColumns(value_column, method_column, problem_column)

    def is_problem(heading: str) -> bool:
        return bool(_named_by(heading, problems)) or looks_like_problem(heading)

    samples = [sample for grid in grids for sample in read_runs(grid, named, decimal, is_problem)]
    with blame(str(path)):
        pairs = _matched(samples, problems)
        if errors is None:
            errors = holds_errors(samples[0])
            _refuse_other_measure(pairs, errors)
        cells = [_beside(sample, problem, errors, Path(path)) for sample, problem in pairs]
        _refuse_twins([*results.cells, *cells])
    methods = tuple(dict.fromkeys([*results.methods, *(cell.method for cell in cells)]))
    order = {problem: index for index, problem in enumerate(results.problems)}
    joined = sorted([*results.cells, *cells], key=lambda cell: order[cell.problem, cell.dim])
    return dataclasses.replace(results, methods=methods, cells=tuple(joined))


def results_of_tables(
    grids: Sequence[Grid], named: NamedColumns, decimal: str | None, *, maximize: bool
) -> Results:
    """Tables of runs as results, with no study to say what the optima are."""
    # With a file for each method, a heading that all the files share must name a problem, not a method.
    shared = set.intersection(*(set(grid.header.cells) for grid in grids)) if len(grids) > 1 else set()

    def is_problem(text: str) -> bool:
        return text in shared or looks_like_problem(text)

    if not maximize:
        _refuse_maximized(grids)
    samples = [(grid, sample) for grid in grids for sample in read_runs(grid, named, decimal, is_problem)]
    # A study's results.csv has both values and errors. Its errors are used only on the problems for which
    # every table has errors, since errors cannot be compared with values.
    lacking = {(s.problem, s.dim) for _, s in samples if s.errors is None and not holds_errors(s)}
    cells = []
    for grid, sample in samples:
        if sample.errors is not None and not maximize and (sample.problem, sample.dim) not in lacking:
            sample = sample._replace(values=sample.errors, heading="error")
        errors = holds_errors(sample) and not maximize
        scoring = {"f_opt": 0.0 if errors else None, "tolerance": np.nan, "zero_below": 0.0}
        place = {"problem": sample.problem or "the problem", "dim": sample.dim or 0}
        cells.append(_cell(sample, errors, grid.path, maximize=maximize, **place, **scoring))
    _refuse_twins(cells)
    results = gather(cells, title=grids[0].path.stem)
    for row in rows_of(results):
        if len({cell.f_opt for cell in row}) > 1:
            raise ValueError("some of the tables hold errors and some hold values; give them one heading")
    return results


def layouts_read(results: Results) -> list[str]:
    """What each imported table was taken to be, with one line for all the files of a layout."""
    paths: dict[str, dict[str, None]] = {}
    for cell in results.cells:
        if cell.imported:
            paths.setdefault(cell.settings["layout"], {})[cell.settings["path"]] = None
    return [
        f"Read {Path(next(iter(files))).name if len(files) == 1 else counted(len(files), 'file')} as {layout}"
        for layout, files in paths.items()
    ]


def _refuse_maximized(grids: Sequence[Grid]) -> None:
    """A study's table does not say that larger is better, but the manifest beside it does."""
    for path in (grid.path for grid in grids if grid.path.name == TABLE and is_own_table(grid)):
        for cell in read_manifest(path.parent)["cells"] if path.with_name(MANIFEST).is_file() else ():
            if cell["settings"]["maximize"] and cell["settings"]["f_opt"] is None:
                raise ValueError(
                    f"{path}: its study maximized {cell['problem']}; add --maximize if it maximized every "
                    "problem, and otherwise give its folder to `jaxsos report`"
                )


def _spellings(name: str) -> set[str]:
    """The ways in which a table may write `name`. For cec2013/f5 they include F5, 5 and opfunu's F52013."""
    suite, _, short = name.rpartition("/")
    if not suite:
        return {plain_label(name)}
    number, year = short.lstrip("fg0"), suite.removeprefix("cec")
    return {plain_label(text) for text in (name, short, number, short + year, short + suite, suite + number)}


def _built_in_name(cell: Cell) -> str:
    """The problem's name in the catalogue. A shifted or rotated one has none, being another function."""
    is_moved = any(cell.settings.get(change) is not None for change in ("shift", "rotate"))
    return "" if is_moved else cell.settings.get("problem", "")


def _suite_of(cell: Cell) -> str | None:
    suite, slash, _ = cell.settings.get("problem", cell.problem).partition("/")
    return plain_label(suite) if slash else None


def _named_by(name: str | None, problems: Sequence[Cell]) -> list[Cell]:
    """The problems that `name` may mean: by label if any has it, or else by built-in name."""
    if name is None:
        return list(problems)
    plain = plain_label(name.lstrip("0") or name)
    for matches in (
        lambda cell: cell.problem == name,
        lambda cell: plain in (plain_label(cell.problem), plain_label(problem_title(cell))),
        lambda cell: plain in _spellings(cell.problem) | _spellings(_built_in_name(cell)),
    ):
        if found := list(filter(matches, problems)):
            return found
    if titled := re.fullmatch(r"(?i)([fg] ?\d+) ?[:\-–(] ?(.+?)\)?", name):  # As mealpy's "F1: Zakharov".
        number, title = titled.groups()
        numbered = [cell for cell in _named_by(number, problems) if _is_described_as(cell, title)]
        return numbered or _named_by(title, problems)
    return []


def _is_described_as(cell: Cell, title: str) -> bool:
    """Whether a problem's description has the words of `title`. Tools number one suite in different ways."""

    def words(text: str) -> set[str]:
        return set(re.findall(r"[a-z]{2,}", text.lower())) - _GENERAL_WORDS

    entry = ENTRIES.get(_built_in_name(cell) or cell.problem)
    return entry is None or words(title) <= words(entry.description)


def _matched(samples: Sequence[Sample], problems: Sequence[Cell]) -> list[tuple[Sample, Cell]]:
    pairs, strays = [], []
    for sample in samples:
        found = [cell for cell in _named_by(sample.problem, problems) if sample.dim in (None, cell.dim)]
        if sample.suite is not None:
            found = [cell for cell in found if _suite_of(cell) in (None, plain_label(sample.suite))]
        if len(found) > 1:
            what = "its runs" if sample.problem is None else repr(sample.problem)
            raise ValueError(
                f"{what} could be of {problem_title(found[0])} or {problem_title(found[1])}; "
                "give the table a `problem` column with the study's labels, and a `dim` column"
            )
        if found:
            pairs.append((sample, found[0]))
        else:
            name = sample.problem or "runs"
            name = name if sample.suite is None or sample.suite in name else f"{sample.suite} {name}"
            strays.append(name + (f" (D={sample.dim})" if sample.dim else ""))
    strays = list(dict.fromkeys(strays))
    listed = ", ".join(strays[:8]) + ", …" * (len(strays) > 8)
    if not pairs:
        known = ", ".join(map(problem_title, problems[:8]))
        raise ValueError(
            f"the study has finished none of its problems ({listed}); name them as it does: {known}"
        )
    _check_cec2017_numbers(samples, pairs)
    if strays:
        log.warning(f"the study lacks {counted(len(strays), 'problem')} of the table, left out: {listed}")
    return pairs


def _check_cec2017_numbers(samples: Sequence[Sample], pairs: Iterable[tuple[Sample, Cell]]) -> None:
    """Guard against tools that number CEC2017 from F1 to F29, closing the gap of its withdrawn F2.

    They also renumber the optima, so their F5 has the optimum of the official F5, and is another function.
    """
    exposed = [sample for sample, cell in pairs if _suite_of(cell) == "cec2017"]
    for sample in exposed:
        if re.fullmatch(r"F(?!12017)\d+2017", sample.problem or ""):
            raise ValueError(
                f"{sample.problem} is opfunu's name, and opfunu counts CEC2017 from F1 to F29 with shifts "
                "and optima of its own, so that is another function; run on the official functions, and name "
                "them as in cec2017/f5"
            )
    names = {plain_label((sample.problem or "").lstrip("0")) for sample in samples}
    if exposed and names & _spellings("cec2017/f2") and not names & _spellings("cec2017/f30"):
        log.warning(
            "the table has an F2, which CEC2017 withdrew, and no F30; if it counts F1 to F29, its runs are "
            "matched to the wrong functions, so rename its F2 to F3, its F3 to F4 and so on"
        )


def _refuse_other_measure(pairs: Iterable[tuple[Sample, Cell]], errors: bool) -> None:
    """Refuse numbers that look like errors but are headed as values, or the reverse.

    There are two signs: a run that beats the optimum, and values that lie nearer to 0 than to the optimum
    without being negative.
    """
    for sample, problem in pairs:
        values = sample.values[(sample.violation == 0) & np.isfinite(sample.values)]
        if problem.f_opt is None or len(values) == 0 or sample.errors is not None:
            continue
        gaps = values if errors else (-1 if problem.maximize else 1) * (values - problem.f_opt)
        beats = gaps.min() < -max(_ROUNDING * abs(problem.f_opt), _ROUNDING_AT_ZERO)
        near_zero = not errors and np.all(values >= 0) and np.median(values) < abs(problem.f_opt) / 2
        if beats or near_zero:
            raise ValueError(
                f"{sample.method} has {values[gaps.argmin()]:g} on {problem_title(problem)}, whose optimum "
                f"is {problem.f_opt:g}; add --errors if the table holds distances from the optimum, "
                "or --no-errors if it holds the objective's values"
            )


def _beside(sample: Sample, problem: Cell, errors: bool, path: Path) -> Cell:
    """Imported runs as a cell that is scored as the study's own cell `problem` is."""
    if errors and problem.f_opt is None:
        raise ValueError(
            f"it holds errors, but the study knows no optimum of {problem_title(problem)}; give the "
            "objective's values, or add --no-errors if that is what they are"
        )
    if errors:
        assert problem.f_opt is not None
        sample = sample._replace(
            values=problem.f_opt + (-sample.values if problem.maximize else sample.values)
        )
    shared = ("problem", "dim", "f_opt", "tolerance", "zero_below", "maximize")
    sample = sample._replace(method=sample.method + IMPORTED_MARK)
    return _cell(sample, errors, path, **{name: getattr(problem, name) for name in shared})


def _cell(sample: Sample, errors: bool, path: Path, **problem: Any) -> Cell:
    runs, column = len(sample.values), f", column {sample.heading}" if sample.heading else ""
    nothing = np.empty((runs, 0))
    return Cell(
        method=sample.method,
        **problem,
        settings={
            "source": f"{path.name}{column}, as {'errors' if errors else 'values of the objective'}",
            "path": str(path),
            "layout": sample.layout,
        },
        fun=sample.values,
        violation=sample.violation,
        feasible=sample.violation == 0,
        imported=True,
        max_evals=0,
        x=nothing,
        nfev=np.full(runs, -1),
        nfev_to_target=np.full(runs, -1),
        history=nothing,
        history_violation=nothing,
        history_evals=np.empty(0, int),
        wall_seconds=np.nan,
        cpu_seconds=np.nan,
        environment={},
    )


def _refuse_twins(cells: Iterable[Cell]) -> None:
    seen = set()
    for cell in cells:
        if (key := (cell.method, cell.problem, cell.dim)) in seen:
            raise ValueError(f"{cell.method} on {problem_title(cell)} comes twice; rename one, or remove it")
        seen.add(key)
