"""Read a study from a TOML file."""

import dataclasses
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxsos._util.checks import unknown_name
from jaxsos.experiments._study.spec import MethodEntry, ProblemEntry, Study, entry_key
from jaxsos.experiments._text.decode import read_text
from jaxsos.experiments._text.validation import blame

VERSION = 1
MOST_BYTES = 10**6
_STUDY_KEYS = [field.name for field in dataclasses.fields(Study) if field.name != "base"]


def read_study(path: str | os.PathLike[str]) -> Study:
    """The study that a TOML file describes. Its keys are the attributes of `Study` and of its entries.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("bowls.toml").write_text('methods = ["sos", "de"]\\nproblems = ["sphere"]\\ndim = 2\\n')
        >>> jaxsos.experiments.read_study("bowls.toml").title
        'bowls'
    """
    path = Path(path)
    text = read_text(path, most_bytes=MOST_BYTES)
    with blame(str(path)):
        table = _parse(text)
        version = table.pop("version", VERSION)
        if version != VERSION:
            raise ValueError(f"version: this jaxsos reads version {VERSION}, not {version!r}; upgrade jaxsos")
        _check_keys(table, _STUDY_KEYS)
        table["methods"] = _entries(table, "methods", MethodEntry)
        table["problems"] = _entries(table, "problems", ProblemEntry)
        return Study(**{"title": path.stem, **table}, base=path.parent)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = ""
        if re.search("[“”‘’]", line):
            hint = '; use straight quotes (")'
        elif "\xa0" in line:
            hint = "; replace its no-break spaces with plain ones"
        elif "\\" in line:
            hint = "; write paths with / in place of \\"
        shown = f" in {line.strip()[:60]!r}" if line else ""
        raise ValueError(f"not valid TOML: {error}{shown}{hint}") from None


def _check_keys(table: dict[str, Any], known: list[str], hint: str = "") -> None:
    for key in table:
        if key in known:
            continue
        if key in _STUDY_KEYS:
            raise ValueError(f"{key} is a key of the whole study; move it above the first [[...]] heading")
        raise ValueError(unknown_name("key", key, known) + hint)


def _entries(table: dict[str, Any], key: str, kind: type) -> list[Any]:
    items = table.get(key)
    if not isinstance(items, list):
        cause = "is missing" if items is None else "is not a list"
        raise ValueError(f'{key} {cause}; write {key} = ["name", ...] or one [[{key}]] table for each')
    entries = []
    for index, item in enumerate(items):
        item = dict(item) if isinstance(item, dict) else {"name": item}
        with blame(entry_key(key, index, item.get("name"))):
            hint = " (a method's own options go in `options = {...}`)" if kind is MethodEntry else ""
            _check_keys(item, ["name", *(field.name for field in dataclasses.fields(kind)[1:])], hint)
            name = item.pop("name", None)
            if not isinstance(name, str):
                raise ValueError('name is missing or is not text; write name = "..."')
            entries.append(kind(name, **item))
    return entries
