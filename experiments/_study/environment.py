"""What a cell ran with, and what to tell the user when a study's cells differ in that."""

import platform
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxsos._version import VERSION
from jaxsos.experiments._text.wording import counted

Environment = Mapping[str, Any]


def current_environment() -> dict[str, Any]:
    return {
        "jaxsos": VERSION,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": f"{jax.device_count()} × {jax.local_devices()[0].device_kind}",
    }


def joined_environment(first: Environment, later: Environment) -> dict[str, str]:
    """The environment of a cell that gained runs. Where the two differ it names both, the older first."""
    return {
        name: " + ".join(dict.fromkeys([*str(first.get(name, value)).split(" + "), value]))
        for name, value in later.items()
    }


def changes_since(earlier: Iterable[Environment]) -> str | None:
    """How this process differs from those that ran the finished cells, if it does."""
    cells, changes = list(earlier), []
    for name, now in current_environment().items():
        if others := [str(cell.get(name)) for cell in cells if cell.get(name) != now]:
            changes.append(f"{name} {' and '.join(dict.fromkeys(others))} (now {now})")
    if not changes:
        return None
    return (
        f"finished cells ran with {', '.join(changes)}; they are kept, so use a new folder to run them again"
    )


def mixed_versions(environments: Iterable[Environment]) -> str | None:
    """A warning if the cells come from several releases, since a release can change a method's numbers."""
    cells, mixed = list(environments), []
    for name in ("jaxsos", "jax"):
        # A cell that gained runs after an upgrade names both versions.
        counts = Counter(version for cell in cells for version in str(cell.get(name)).split(" + "))
        if len(counts) > 1:
            parts = (f"{version} in {counted(count, 'cell')}" for version, count in counts.items())
            mixed.append(f"{name} {' and '.join(parts)}")
    if not mixed:
        return None
    return (
        f"These results mix versions: {'; '.join(mixed)}. For one version, run the study into a new folder."
    )


def run_with(environments: Iterable[Environment]) -> Iterator[str]:
    """A sentence for each different environment."""
    counts = Counter(", ".join(f"{name} {value}" for name, value in cell.items()) for cell in environments)
    return (f"{counted(count, 'cell')} ran with {text}." for text, count in counts.items())
