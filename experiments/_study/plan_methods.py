"""Expand a study's method entries, with their sweeps, into configured and labelled methods."""

import dataclasses
import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxsos._core.method import Method
from jaxsos._core.options import Options
from jaxsos.experiments._loading.added_options import unused_additions
from jaxsos.experiments._loading.evidence import Evidence, method_evidence
from jaxsos.experiments._loading.fingerprint import fingerprint
from jaxsos.experiments._loading.methods import find_method, is_built_in, load_method, name_of
from jaxsos.experiments._loading.state_digest import state_of
from jaxsos.experiments._loading.user_file import UserFile, file_of, importable
from jaxsos.experiments._study.spec import MOST_CELLS, MethodEntry
from jaxsos.experiments._text.validation import blame, check_label, check_list, check_table
from jaxsos.experiments._text.wording import spell_option

_BUDGET_KEYS = ("max_evals", "evals_per_dim")


class PlannedMethod(NamedTuple):
    key: str
    entry: MethodEntry
    label: str
    method: Method
    file: UserFile | None
    settings: dict[str, Any]
    evidence: Evidence | None  # None for a built-in method.


def method_entry(item: Any) -> MethodEntry:
    return item if isinstance(item, MethodEntry) else MethodEntry(item)


def sweep_size(key: str, entry: MethodEntry) -> int:
    with blame(key):
        sweep = check_table("sweep", entry.sweep)
        return math.prod(
            len(check_list(f"sweep.{name}", values, MOST_CELLS)) for name, values in sweep.items()
        )


def expand_method(key: str, entry: MethodEntry, base: Path = Path()) -> list[PlannedMethod]:
    with blame(key):
        options = check_table("options", entry.options)
        for name in entry.sweep:
            if name in options or (name in _BUDGET_KEYS and getattr(entry, name) is not None):
                raise ValueError(f"sweep.{name} is also given a fixed value; keep one")
        lists = (check_list(name, values, MOST_CELLS) for name, values in entry.sweep.items())
        points = (dict(zip(entry.sweep, point, strict=True)) for point in itertools.product(*lists))
        found = find_method(entry.method, base)
        return [_plan(key, entry, found, file_of(entry.method, base), point) for point in points]


def _plan(
    key: str, entry: MethodEntry, found: Method | type[Method], file: UserFile | None, point: dict[str, Any]
) -> PlannedMethod:
    budget = {name: value for name, value in point.items() if name in _BUDGET_KEYS}
    swept = {name: value for name, value in point.items() if name not in budget}
    with blame(" and ".join(["options"] * bool(entry.options) + ["sweep"] * bool(swept))):
        method = load_method(found, {**entry.options, **swept})
    kind, evidence = type(method), None
    # The file's text is left out, so that editing one method does not rerun the others in its file.
    settings = {"method": method.name, "options": _options_in_id(method), "method_code": fingerprint(kind)}
    if not is_built_in(kind):
        with importable(file):
            evidence = method_evidence(kind)
    label = check_label("label", _label(entry, name_of(entry.method, method), point))
    return PlannedMethod(key, dataclasses.replace(entry, **budget), label, method, file, settings, evidence)


def _options_in_id(configured: Options) -> dict[str, Any]:
    options, unused = storable_options(configured), unused_additions(configured)
    return {
        name: {"name": inner.name, **_options_in_id(inner)}
        if isinstance(inner := getattr(configured, name), Options)
        else value
        for name, value in options.items()
        if name not in unused
    }


def storable_options(configured: Options) -> dict[str, Any]:
    """The options as JSON. One that has no such form, such as a function, stands as a digest."""
    return json.loads(json.dumps(configured.options(), default=lambda value: state_of(value).digest))


def _label(entry: MethodEntry, name: str, point: Mapping[str, Any]) -> str:
    if entry.label is None:
        label, shown = name, {**_changed_options(entry.method), **entry.options, **point}
    else:
        label, shown = check_label("label", entry.label), {}
        for option, value in point.items():
            if f"{{{option}}}" in label:
                label = label.replace(f"{{{option}}}", spell_option(value))
            else:
                shown[option] = value
    return " ".join([label, *(f"{option}={spell_option(value)}" for option, value in shown.items())])


def _changed_options(method: Any) -> dict[str, Any]:
    if not isinstance(method, Method):
        return {}
    try:
        defaults = type(method)().options()
    except TypeError:  # A user's method may have options with no default.
        defaults = {}
    return {name: value for name, value in method.options().items() if defaults.get(name) != value}
