"""A study's folder. docs/store-format.md describes it.

A cell's file is named after a digest of all that decides its numbers. A changed study therefore cannot read
a stale cell or write over a finished one, and no label ever becomes part of a path.
"""

import hashlib
import io
import itertools
import json
import logging
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxsos._util.files import PARTIAL, write_atomically
from jaxsos.experiments._study.environment import mixed_versions
from jaxsos.experiments._study.releases import options_in_0_1
from jaxsos.experiments._study.results import ARRAYS, RUN_ARRAYS, Cell, Results, run_columns
from jaxsos.experiments._text.csv_writer import csv_text

FORMAT = "jaxsos-study"
VERSION = 1
MANIFEST = "study.json"
TABLE = "results.csv"
CHECKPOINTS = "checkpoints"
_OPTIONAL_ARRAYS = ("diversity", "diversity_evals", "ineq", "eq")
_COLUMNS = (
    *("method", "problem", "dim", "seed", "run", "max_evals", "nfev", "fun", "error"),
    *("violation", "feasible", "solved", "nfev_to_target"),
)

log = logging.getLogger("jaxsos")

Record = dict[str, Any]
"""A cell's file: its arrays, and under "about" its settings, times and environment."""


class Damaged(ValueError):
    """A file of the store cannot be read."""


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The finished cells of the study stored in `folder`, which may still be running.

    It logs a warning if they come from several versions of jaxsos or JAX.

    Examples:
        >>> study = jaxsos.experiments.Study(methods=["de"], problems=["sphere"], dim=2, max_evals=200)
        >>> _ = jaxsos.experiments.run_study(study, "out")
        >>> len(jaxsos.experiments.load_results("out").cells)
        1
    """
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise ValueError(f"{folder} has no {MANIFEST}; give the folder that `jaxsos study --out` wrote")
    manifest = read_manifest(folder)
    finished = [name for name in cell_ids(manifest) if cell_path(folder, name).exists()]
    results = assemble(manifest, {name: read_record(folder, name) for name in finished})
    warn_if_mixed(results)
    return results


def warn_if_mixed(results: Results) -> None:
    if warning := mixed_versions(cell.environment for cell in results.cells):
        log.warning(warning)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when the process ends, however it ends."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another study is writing to {folder}; wait for it, or use another folder"
        ) from None
    except (OSError, NotImplementedError) as error:
        raise OSError(
            f"cannot lock {folder}: {error}; use a writable folder on a disk that has file locks"
        ) from error
    try:
        for leftover in [
            *folder.glob(f".*{PARTIAL}"),
            *folder.glob(f"cells/.*{PARTIAL}"),
            *folder.glob(f"{CHECKPOINTS}/.*{PARTIAL}"),
        ]:
            leftover.unlink()
        yield
    finally:
        lock.release()


def cell_ids(manifest: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(digest(cell["settings"]) for cell in manifest["cells"]))


def cell_path(folder: Path, cell_id: str) -> Path:
    return folder / "cells" / f"{cell_id}.npz"


def remove_checkpoints(folder: Path) -> None:
    """Remove what is left of cells that were interrupted, and have since been changed or dropped."""
    with suppress(OSError):
        for path in folder.glob(f"{CHECKPOINTS}/*.npz"):
            if re.fullmatch(r"[0-9a-f]{24,}-.+", path.name):
                path.unlink()
        (folder / CHECKPOINTS).rmdir()


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    content = {"format": FORMAT, "version": VERSION, "checksum": digest(manifest), "study": manifest}
    write_atomically(folder / MANIFEST, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    damaged = Damaged(
        f"{path} is damaged or is not a study's; run the study again with --replace, "
        "which rebuilds it and keeps the finished cells"
    )
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise damaged
    _refuse_newer(path, content.get("version"))
    if content.get("version") != VERSION or content.get("checksum") != digest(content.get("study")):
        raise damaged
    return content["study"]


def _refuse_newer(path: Path, version: Any) -> None:
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxsos reads {VERSION}; upgrade jaxsos"
        )


def write_record(folder: Path, record: Record) -> None:
    about = json.dumps({"version": VERSION, **record["about"]})
    content = io.BytesIO()
    arrays = {name: array for name, array in record.items() if name != "about"}
    np.savez_compressed(content, about=np.array(about), **arrays)
    write_atomically(cell_path(folder, digest(record["about"]["settings"])), content.getvalue())


def read_record(folder: Path, cell_id: str) -> Record:
    path = cell_path(folder, cell_id)
    damaged = Damaged(f"{path} is damaged; run the study again, which redoes this cell and keeps the others")
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as file:
            # NumPy trusts an array's header before the archive's checksum has been reached.
            if file.zip.testzip() is not None:
                raise damaged
            record = {name: file[name] for name in file.files}
        about = record["about"] = json.loads(record["about"].item())
        version = about["version"]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError):
        raise damaged from None
    _refuse_newer(path, version)
    if digest(about.get("settings")) != cell_id or not record.keys() >= set(ARRAYS):
        raise damaged
    if any(record[name].shape[:1] != (about["settings"]["runs"],) for name in RUN_ARRAYS):
        raise damaged
    return record


def run_counts(folder: Path, besides: Container[str]) -> set[int]:
    """The numbers of runs that the folder's other cells have, whether or not its study still lists them."""
    counts = set()
    for path in folder.glob("cells/*.npz"):
        if path.stem not in besides:
            with suppress(ValueError):  # A file that cannot be read is of no use.
                counts.add(len(read_record(folder, path.stem)["fun"]))
    return counts


def set_aside(folder: Path, cell_id: str) -> None:
    path = cell_path(folder, cell_id)
    aside = path.rename(_unused(path.parent, f"{cell_id}.damaged-"))
    log.warning(f"{path} is damaged, so that cell runs again; the file is kept as {aside.name}")


def keep_copy(folder: Path) -> Path:
    """Copy the study as it stands into a numbered subfolder, which `jaxsos report` can read."""
    copy = _unused(folder / "replaced", "")
    copy.mkdir(parents=True)
    if (folder / "cells").is_dir():
        shutil.copytree(folder / "cells", copy / "cells")
    for name in (TABLE, MANIFEST):
        if (folder / name).exists():
            write_atomically(copy / name, (folder / name).read_bytes())
    return copy


def _unused(folder: Path, prefix: str) -> Path:
    paths = (folder / f"{prefix}{number}" for number in itertools.count(1))
    return next(path for path in paths if not path.exists())


def assemble(manifest: Mapping[str, Any], records: Mapping[str, Record]) -> Results:
    """The results so far. A cell that still lacks some of its runs is left out."""
    cells = []
    for entry in manifest["cells"]:
        record = records.get(digest(entry["settings"]))
        if record is not None and len(record["fun"]) == entry["settings"]["runs"]:
            cells.append(_cell(entry, record))
    return Results(
        title=manifest["title"],
        control=manifest["control"],
        methods=tuple(dict.fromkeys(entry["method"] for entry in manifest["cells"])),
        problems=tuple(dict.fromkeys((e["problem"], e["settings"]["dim"]) for e in manifest["cells"])),
        cells=tuple(cells),
    )


def _cell(entry: Mapping[str, Any], record: Record) -> Cell:
    settings, about = entry["settings"], record["about"]
    return Cell(
        **entry,
        **{name: settings[name] for name in ("dim", "max_evals", "f_opt", "tolerance", "maximize")},
        **{name: about[name] for name in ("wall_seconds", "cpu_seconds", "environment")},
        **{name: record.get(name) for name in (*ARRAYS, *_OPTIONAL_ARRAYS)},  # type: ignore[arg-type]
        compile_seconds=about.get("compile_seconds"),
        options=about.get("options") or options_in_0_1(settings),
        uses_gradients=about.get("uses_gradients", False),
    )


def write_table(folder: Path, results: Results) -> None:
    write_atomically(folder / TABLE, csv_text(_table_rows(results)))


def _table_rows(results: Results) -> Iterator[Sequence[Any]]:
    yield _COLUMNS
    for cell in results.cells:
        columns = {name: values.tolist() for name, values in run_columns(cell).items()}
        for name in ("feasible", "solved"):
            columns[name] = list(map(int, columns[name]))
        columns["nfev_to_target"] = [evals if evals >= 0 else None for evals in cell.nfev_to_target.tolist()]
        if cell.f_opt is None:
            columns["error"] = columns["solved"] = [None] * len(cell.fun)
        yield from zip(*(columns[name] for name in _COLUMNS), strict=True)
