"""The file: a versioned `.npz` archive without pickle. docs/checkpoints.md has the format."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsos._util.files import write_atomically
from jaxsos._version import VERSION

FORMAT = "jaxsos-checkpoint"
FORMAT_VERSION = 3

T = TypeVar("T")


class File(NamedTuple):
    path: Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def version(self) -> int:
        return self.header["version"]

    def filled(self, shapes: T, prefix: str = "", checked: bool = True) -> T:
        """The pytree `shapes`, with the file's arrays for its leaves."""
        members = []
        for name, wanted in named(shapes, prefix).items():
            member = self.arrays.get(name)
            if member is None or (checked and (member.shape, member.dtype) != (wanted.shape, wanted.dtype)):
                raise ValueError(
                    f"{self.path} is damaged: its {name!r} is missing or misshapen; try another copy"
                )
            members.append(member)
        return jax.tree.unflatten(jax.tree.structure(shapes), members)


def named(tree: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves by their paths, such as "best/scores/fitness"."""
    pairs = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in pairs}


def write(path: Path, header: dict[str, Any], members: dict[str, Any]) -> None:
    """An earlier file stays whole until the new one is complete."""
    header = {"format": FORMAT, "version": FORMAT_VERSION, "jaxsos": VERSION} | header
    archive = io.BytesIO()
    np.savez(archive, header=json.dumps(header), **jax.device_get(members))
    write_atomically(path, archive.getvalue())


def read(path: Path) -> File:
    damaged = ValueError(
        f"{path} is damaged or is not a jaxsos checkpoint; it is left as it is, so try another copy"
    )
    content = io.BytesIO(path.read_bytes())
    try:
        with np.lib.npyio.NpzFile(content) as archive:
            header = json.loads(archive["header"].item())
            known, newer = header["format"] == FORMAT, header["version"] > FORMAT_VERSION
            # NumPy skips a checksum when damage makes it stop short of a member's end.
            known &= archive.zip is not None and archive.zip.testzip() is None
            arrays = {name: np.asarray(archive[name]) for name in archive} if known and not newer else {}
    except Exception as error:  # Damage can come up as nearly any error of zipfile, zlib, NumPy or json.
        raise damaged from error
    if known and newer:
        raise ValueError(
            f"{path} has checkpoint format {header['version']}, from a newer jaxsos; upgrade jaxsos"
        )
    if not known or not isinstance(header.get("settings"), dict):
        raise damaged
    return File(path, header, arrays)
