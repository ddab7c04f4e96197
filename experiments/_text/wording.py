"""Small pieces of text that messages, labels and captions share."""

import re
from collections.abc import Iterable, Mapping
from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def spell_option(value: Any) -> str:
    """An option's value. A table such as a handler's reads as a call: `epsilon_schedule(cp=5)`."""
    if not isinstance(value, Mapping):
        return str(value)
    rest = ", ".join(f"{name}={spell_option(item)}" for name, item in value.items() if name != "name")
    return f"{value.get('name', '')}({rest})" if rest else str(value.get("name", ""))


def plain_label(label: str) -> str:
    """A label without case, separators or leading zeros: "CEC 2006/G06" gives "cec2006g6"."""
    spelt = re.sub("ε|epsilon", "eps", label.casefold())
    return re.sub(r"[\s/_\-‐‑–]|(?<=[a-z])0+(?=\d)", "", spelt)


def find_label(name: str, labels: Iterable[str]) -> str:
    """The one label that `name` is a spelling of, as "L-SHADE" is of "lshade". Failing that, `name`."""
    known = set(labels)
    if name in known or not isinstance(name, str):
        return name
    alike = [label for label in known if plain_label(label) == plain_label(name)]
    return alike[0] if len(alike) == 1 else name
