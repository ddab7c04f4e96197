"""Rank the methods in your own table, of single runs or of their statistics, and test their differences."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsos.experiments._cli.flags import DECIMAL_MARKS, add_table_options, add_test_options
from jaxsos.experiments._imported import layouts_read, results_of_tables
from jaxsos.experiments._report.comparison_tables import comparison_tables, few_problems_caveat
from jaxsos.experiments._report.study_tables import few_runs_caveat, marks_legend, means_table, with_control
from jaxsos.experiments._stats.comparison import Comparison, compare
from jaxsos.experiments._study.ranking import compare_study, control_of
from jaxsos.experiments._study.results import Results, problem_title, rows_of
from jaxsos.experiments._table_reader.cec_files import files_in
from jaxsos.experiments._table_reader.cells import Grid
from jaxsos.experiments._table_reader.grid import read_grid
from jaxsos.experiments._table_reader.means import Means, read_means
from jaxsos.experiments._table_reader.run_layout import NamedColumns, has_runs
from jaxsos.experiments._table_reader.statistic_labels import split_label
from jaxsos.experiments._table_reader.totals import check_for_totals
from jaxsos.experiments._text.wording import counted, find_label

_MOST_NAMES = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="+",
        metavar="TABLE",
        help="a CSV or .xlsx file with a row for each run (or several such), or with each method's "
        "statistics on each problem; or CEC result files, or their folder",
    )
    add_test_options(parser)
    parser.add_argument("--maximize", action="store_true", help="larger values are better")
    parser.add_argument("--transpose", action="store_true", help="the rows are the methods: --rows methods")
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="also write an HTML page, tables and figures there"
    )
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.transpose and arguments.rows not in (None, "methods"):
        raise ValueError(
            f"--transpose says that the rows are methods; leave out it or --rows {arguments.rows}"
        )
    rows, decimal = "methods" if arguments.transpose else arguments.rows, DECIMAL_MARKS.get(arguments.decimal)
    reading = {name: getattr(arguments, name) for name in ("encoding", "sheet", "statistic", "value_column")}
    grids = [
        read_grid(path, decimal=decimal, rows=rows, leave_out=arguments.leave_out or (), **reading)
        for path in files_in(arguments.file)
    ]
    named = NamedColumns(arguments.value_column, arguments.method_column, arguments.problem_column)
    may_be_means = len(grids) == 1 and not any(named) and rows != "runs" and grids[0].measure is None
    if may_be_means and (rows == "problems" or not has_runs(grids[0])):
        _compare_means(grids[0], read_means(grids[0], decimal, rows), rows, arguments)
    elif rows == "methods":
        flag = "--transpose" if arguments.transpose else "--rows methods"
        raise ValueError(f"{flag} is for one table of methods × problems, and this is not one; leave it out")
    else:
        results = results_of_tables(grids, named, decimal, maximize=arguments.maximize)
        full = [row for row in rows_of(results) if len(row) == len(results.methods)]
        if all(len(cell.fun) == 1 for cell in results.cells):
            values = np.array([[cell.fun[0] for cell in row] for row in full])
            check_for_totals([row[0].problem for row in full], values, are_problems=rows == "problems")
        _compare_runs(results, all(grid.statistic is None for grid in grids), arguments)


def _compare_means(grid: Grid, means: Means, rows: str | None, arguments: argparse.Namespace) -> None:
    problems, methods, values = means
    control = arguments.control and _find_method(arguments.control, methods)
    comparison = compare(values, methods, control=control, alpha=arguments.alpha, maximize=arguments.maximize)
    down, across = ("method", "problem") if rows == "methods" else ("problem", "method")
    layout = "; ".join(filter(None, [f"a row for each {down} and a column for each {across}", grid.note]))
    print(f"{len(methods)} methods on {len(problems)} problems, from {problems[0]} to {problems[-1]}")
    _print_reading([f"Read {grid.path.name} as {layout}"], methods, problems, arguments.maximize)
    _print_tests(comparison)
    if arguments.out is not None:
        from jaxsos.experiments._report.study_report import write_comparison  # matplotlib is slow to import.

        print(f"Report: {write_comparison(comparison, grid.path.stem, arguments.out)}")


def _find_method(name: str, methods: Sequence[str]) -> str:
    """The label that `name` means. "DE" also finds a column headed "DE mean"."""
    by_stem = {split_label(method)[0]: method for method in methods}
    found = find_label(name, methods)
    return found if found in methods else by_stem.get(find_label(name, by_stem), name)


def _compare_runs(results: Results, are_runs: bool, arguments: argparse.Namespace) -> None:
    """Without `are_runs`, some values are statistics, and the rank-sum test has no runs to compare."""
    if len(results.methods) < 2:
        raise ValueError(
            f"the results are all of one method, {results.methods[0]}; add a `method` column or a second "
            "table, or name the column with --method-column"
        )
    results, alpha = with_control(results, arguments.control, arguments.alpha), arguments.alpha
    rows, runs = rows_of(results), sum(len(cell.fun) for cell in results.cells)
    if all(len(row) == 1 for row in rows):
        raise ValueError("no two methods have a problem in common; give each problem one name and dimension")
    comparison = compare_study(results, results.control, alpha)
    control = control_of(results, comparison)
    in_all = f", {counted(runs, 'run')} in all" if are_runs else ""
    print(f"{len(results.methods)} methods on {counted(len(rows), 'problem')}{in_all}")
    problems = [problem_title(row[0]) for row in rows]
    _print_reading(layouts_read(results), results.methods, problems, arguments.maximize)
    if gaps := [problem_title(row[0]) for row in rows if len(row) < len(results.methods)]:
        print(f"Some methods have no runs on {', '.join(gaps)}: left out of the tests across problems")
    if are_runs:
        print(f"\n{means_table(results, control, alpha).text()}\n{marks_legend(control, alpha)}")
        if caveat := few_runs_caveat(results, alpha):
            print(caveat)
    else:
        print(f"\n{replace(means_table(results), title='The values compared').text()}")
    if comparison is not None:
        _print_tests(comparison)
    if arguments.out is not None:
        from jaxsos.experiments._report.study_report import write_comparison, write_report

        if are_runs or comparison is None:
            print(f"Report: {write_report(results, arguments.out, alpha=alpha)}")
        else:
            print(f"Report: {write_comparison(comparison, results.title, arguments.out)}")


def _print_reading(
    layouts: Sequence[str], methods: Sequence[str], problems: Sequence[str], maximize: bool
) -> None:
    """What the table was taken to be, so that the user can see a misreading."""
    print(f"{'Larger' if maximize else 'Smaller'} values are better", *layouts, sep="\n")
    for title, names in (("Methods", methods), ("Problems", problems)):
        shown = names if len(names) <= _MOST_NAMES else [*names[: _MOST_NAMES - 10], "…", *names[-10:]]
        print(f"{title}: {', '.join(shown)}")


def _print_tests(comparison: Comparison) -> None:
    for table in comparison_tables(comparison):
        print(f"\n{table.text()}")
    print(
        f"\nNemenyi's critical difference at α = {comparison.alpha:g}: {comparison.critical_difference:.3f}"
    )
    if caveat := few_problems_caveat(comparison):
        print(caveat.strip())
