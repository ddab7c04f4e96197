"""Measure origin bias: the ratio of a method's error on shifted functions to that on unshifted ones."""

import argparse
import dataclasses
import sys

from tqdm import tqdm

import jaxsos
from jaxsos.experiments._audit import BIASED_RATIO, FLOOR, FUNCTIONS, Audit, audit
from jaxsos.experiments._cli.flags import parse_option
from jaxsos.experiments._loading.methods import load_method, name_of
from jaxsos.experiments._loading.user_file import file_of, importable
from jaxsos.experiments._report.table import Entry, Number, Table

_SIZES = {
    "dim": "variables",
    "runs": "runs on each function",
    "max_evals": "evaluations per run",
    "seed": "seed",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("methods", nargs="+", metavar="METHOD", help="methods' names, file.py:name, or `all`")
    parser.add_argument(
        "--option", action="append", default=[], metavar="NAME=VALUE", help="an option of the methods"
    )
    for name, meaning in _SIZES.items():
        default = (audit.__kwdefaults__ or {})[name]
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=float, default=default, help=f"{meaning} (default: {default})")
    parser.add_argument(
        "--keep-box", action="store_true", help="shift within the same box, which also tests for centre bias"
    )
    parser.add_argument(
        "--format",
        choices=["text", "markdown", "latex", "csv"],
        default="text",
        help="how to print the table",
    )


def run(arguments: argparse.Namespace) -> None:
    names = [
        name for given in arguments.methods for name in (jaxsos.methods() if given == "all" else [given])
    ]
    options = dict(map(parse_option, arguments.option))
    methods = {name: load_method(name, options) for name in names}
    sizes = {name: getattr(arguments, name) for name in _SIZES}
    audits = []
    for name, method in tqdm(methods.items(), unit="method", leave=False, disable=not sys.stderr.isatty()):
        with importable(file_of(name)):
            found = audit(method, keep_box=arguments.keep_box, **sizes)
        audits.append(dataclasses.replace(found, method=name_of(name, method)))
    caption = (
        f"Medians of {arguments.runs:.0f} runs at D={arguments.dim:.0f} after {arguments.max_evals:,.0f} "
        f"evaluations, floored at {FLOOR:g}. A dash marks a function solved both ways, which is left out. "
        f"A geometric mean over {BIASED_RATIO:g} counts as bias."
    )
    table = _ratios(audits, caption)
    if arguments.format != "text":
        print(getattr(table, arguments.format)(), end="")
        return
    if len(audits) == 1:
        print(_errors(audits[0]).text(), end="\n\n")
    print(table.text(), caption, sep="\n\n")


def _verdict(result: Audit) -> str:
    if all(ratio is None for ratio in result.ratios):
        return "all solved; lower --max-evals"
    if result.ratio < 1 / BIASED_RATIO:
        return "avoids the origin"
    return "biased" if result.ratio > BIASED_RATIO else "no bias found"


def _ratios(audits: list[Audit], caption: str) -> Table:
    rows: list[list[Entry]] = [
        [result.method, *(Number(ratio, ".3g") for ratio in (*result.ratios, result.ratio)), _verdict(result)]
        for result in audits
    ]
    header = ["Method", *FUNCTIONS, "Geometric mean", "Verdict"]
    return Table("audit", "Error when shifted / error when not", caption, header, rows)


def _errors(result: Audit) -> Table:
    rows: list[list[Entry]] = [
        [name, Number(still), Number(moved)]
        for name, still, moved in zip(result.functions, result.unshifted, result.shifted, strict=True)
    ]
    return Table("errors", f"Median error of {result.method}", "", ["Function", "Unshifted", "Shifted"], rows)
