"""Flags that several commands share."""

import argparse
import tomllib
from typing import Any

DECIMAL_MARKS = {"point": ".", "comma": ","}
_CONSTANTS = {"True": True, "False": False, "None": None}


def add_test_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--control", metavar="LABEL", help="the method to test the others against (default: the best ranked)"
    )
    parser.add_argument("--alpha", type=float, default=0.05, help="the significance level (default: 0.05)")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading a table", "Each is needed only when a message asks for it."
    ).add_argument
    add("--value-column", "--value", metavar="HEADING", help="the column that holds each run's result")
    add("--method-column", metavar="HEADING", help="the column that names each run's method")
    add("--problem-column", metavar="HEADING", help="the column that names each run's problem")
    add(
        "--statistic", metavar="LABEL", help="of a table's statistics, the one to compare (default: the mean)"
    )
    add("--rows", choices=["problems", "methods", "runs"], help="what each row is; `report` takes only runs")
    add("--leave-out", action="append", metavar="NAME", help="skip this row or column; repeatable")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--decimal", choices=list(DECIMAL_MARKS), help="the decimal mark")
    add("--encoding", help="the file's encoding, if it is not UTF-8, UTF-16 or Windows-1252")


def add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("stopping and noise").add_argument
    add("--patience", type=float, metavar="E", help="stop a run after E evaluations with no gain over --tol")
    add("--tol", type=float, metavar="F", help="the least gain that renews --patience (default: 0)")
    add("--max-seconds", type=float, metavar="S", help="stop the runs on a problem after S seconds in all")
    add(
        "--share-noise",
        action=argparse.BooleanOptionalAction,
        help="give the points of a batch the same key of a noisy function (default: as the method chooses)",
    )
    add(
        "--reevaluate",
        type=int,
        nargs="?",
        const=True,
        metavar="E",
        help="choose a noisy run's result by evaluating candidates again, with E evaluations",
    )


def parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--option {text} has no value; write NAME=VALUE, such as pop_size=100")
    # True, False and None are not valid TOML. They would stay text, and "False" would count as true.
    if value.strip() in _CONSTANTS:
        return name.strip(), _CONSTANTS[value.strip()]
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value
