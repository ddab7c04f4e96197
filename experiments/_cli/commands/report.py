"""Write a study's report: one HTML page, with its tables and figures as files too."""

import argparse
from pathlib import Path

from jaxsos.experiments._cli.flags import DECIMAL_MARKS, add_table_options, add_test_options
from jaxsos.experiments._imported import import_runs, layouts_read
from jaxsos.experiments._report.study_report import write_report
from jaxsos.experiments._study.store import load_results

_READING = (
    *("errors", "value_column", "method_column", "problem_column"),
    *("statistic", "rows", "leave_out", "sheet", "decimal", "encoding"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that `jaxsos study` wrote")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="where to write (default: DIR/report)")
    add_test_options(parser)
    parser.add_argument(
        "--import",
        dest="tables",
        type=Path,
        action="append",
        default=[],
        metavar="TABLE",
        help="add runs made elsewhere, from a CSV or .xlsx file with a row for each, or from a "
        "folder of CEC result files; repeatable",
    )
    parser.add_argument(
        "--errors",
        action=argparse.BooleanOptionalAction,
        help="whether those tables hold distances from the optimum, and not the objective's values",
    )
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> None:
    reading = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    if reading and not arguments.tables:
        flag = next(iter(reading)).replace("_", "-")
        raise ValueError(f"--{flag} says how to read an imported table; add --import TABLE, or leave it out")
    if "decimal" in reading:
        reading["decimal"] = DECIMAL_MARKS[arguments.decimal]
    results = load_results(arguments.folder)
    for table in arguments.tables:
        results = import_runs(results, table, **reading)
    print(*layouts_read(results), sep="\n", end="\n" * bool(arguments.tables))
    out = arguments.out or arguments.folder / "report"
    page = write_report(results, out, control=arguments.control, alpha=arguments.alpha)
    print(f"Report:  {page}\nTables:  {page.parent / 'tables'}\nFigures: {page.parent / 'figures'}")
