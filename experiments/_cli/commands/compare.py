"""Rank the methods in your own table, of single runs or of problems × methods, and test their differences."""

import argparse
from pathlib import Path

from jaxsos.experiments._cli.flags import DECIMAL_MARKS, add_table_options, add_test_options
from jaxsos.experiments._imported import results_of_tables
from jaxsos.experiments._report.comparison_tables import comparison_tables, few_problems_caveat
from jaxsos.experiments._report.study_tables import few_runs_caveat, marks_legend, means_table, with_control
from jaxsos.experiments._stats.comparison import Comparison, compare
from jaxsos.experiments._study.ranking import compare_study, control_of
from jaxsos.experiments._study.results import Results, problem_title, rows_of
from jaxsos.experiments._table_reader.grid import Grid, read_grid
from jaxsos.experiments._table_reader.means import read_means
from jaxsos.experiments._table_reader.run_layout import NamedColumns, has_runs
from jaxsos.experiments._text.wording import counted, find_label


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="+",
        metavar="TABLE",
        help="a CSV or .xlsx file with a row for each run (or several such), or a row for each problem and a "
        "column for each method",
    )
    add_test_options(parser)
    parser.add_argument("--maximize", action="store_true", help="larger values are better")
    parser.add_argument("--transpose", action="store_true", help="the rows are the methods")
    parser.add_argument(
        "--out", type=Path, metavar="FOLDER", help="also write an HTML page, tables and figures there"
    )
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> None:
    grids = [read_grid(path, encoding=arguments.encoding, sheet=arguments.sheet) for path in arguments.file]
    named = NamedColumns(arguments.value_column, arguments.method_column, arguments.problem_column)
    if len(grids) == 1 and not any(named) and not has_runs(grids[0]):
        _compare_means(grids[0], arguments)
    elif arguments.transpose:
        raise ValueError("--transpose is for a table of means, and this one holds single runs; leave it out")
    else:
        decimal = DECIMAL_MARKS.get(arguments.decimal)
        _compare_runs(results_of_tables(grids, named, decimal, maximize=arguments.maximize), arguments)


def _compare_means(grid: Grid, arguments: argparse.Namespace) -> None:
    problems, methods, values = read_means(grid, DECIMAL_MARKS.get(arguments.decimal))
    if arguments.transpose:
        problems, methods, values = methods, problems, values.T
    control = arguments.control and find_label(arguments.control, methods)
    comparison = compare(values, methods, control=control, alpha=arguments.alpha, maximize=arguments.maximize)
    print(f"{len(methods)} methods on {len(problems)} problems, from {problems[0]} to {problems[-1]}")
    print(f"{'Larger' if arguments.maximize else 'Smaller'} values are better")
    _print_tests(comparison)
    if arguments.out is not None:
        from jaxsos.experiments._report.study_report import write_comparison  # matplotlib is slow to import.

        print(f"Report: {write_comparison(comparison, grid.path.stem, arguments.out)}")


def _compare_runs(results: Results, arguments: argparse.Namespace) -> None:
    if len(results.methods) < 2:
        raise ValueError(
            f"the runs are all of one method, {results.methods[0]}; add a `method` column or a second table, "
            "or name the column with --method-column"
        )
    results, alpha = with_control(results, arguments.control, arguments.alpha), arguments.alpha
    rows, runs = rows_of(results), sum(len(cell.fun) for cell in results.cells)
    if all(len(row) == 1 for row in rows):
        raise ValueError("no two methods have a problem in common; give each problem one name and dimension")
    comparison = compare_study(results, results.control, alpha)
    control = control_of(results, comparison)
    print(f"{len(results.methods)} methods on {counted(len(rows), 'problem')}, {counted(runs, 'run')} in all")
    print(f"{'Larger' if arguments.maximize else 'Smaller'} values are better")
    if gaps := [problem_title(row[0]) for row in rows if len(row) < len(results.methods)]:
        print(f"Some methods have no runs on {', '.join(gaps)}: left out of the tests across problems")
    print(f"\n{means_table(results, control, alpha).text()}\n{marks_legend(control, alpha)}")
    if caveat := few_runs_caveat(results, alpha):
        print(caveat)
    if comparison is not None:
        _print_tests(comparison)
    if arguments.out is not None:
        from jaxsos.experiments._report.study_report import write_report

        print(f"Report: {write_report(results, arguments.out, alpha=alpha)}")


def _print_tests(comparison: Comparison) -> None:
    for table in comparison_tables(comparison):
        print(f"\n{table.text()}")
    print(
        f"\nNemenyi's critical difference at α = {comparison.alpha:g}: {comparison.critical_difference:.3f}"
    )
    if caveat := few_problems_caveat(comparison):
        print(caveat.strip())
