"""The values of the batches that a host search has had since its checkpoint was last written.

Writing a checkpoint takes some milliseconds, which is too long to do after every batch of a function that
takes little longer. Adding a line to a text file takes a hundredth of that. The search is deterministic, so
telling it the same values again brings it back to where it was.
"""

import contextlib
import hashlib
import json
from pathlib import Path

import numpy as np

from jaxsos._host.answers import Answers
from jaxsos._host.search import HostSearch


class Journal:
    """For "search.npz", the file "search.npz.journal", with a line of JSON for each batch."""

    def __init__(self, checkpoint: Path) -> None:
        self._path = checkpoint.with_name(f"{checkpoint.name}.journal")

    def add(self, search: HostSearch, answers: Answers) -> None:
        """`answers` are those that `search` was waiting for."""
        line = json.dumps([_digest(search), *(array.tolist() for array in answers[:3])])
        with self._path.open("a", encoding="ascii") as file:
            file.write(line + "\n")

    def replayed(self, search: HostSearch) -> HostSearch:
        """`search`, after every batch of the journal that is the very batch it waits for.

        Any other line is passed over: it was cut short, or the checkpoint is newer, or this machine rounds
        the points differently.
        """
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                digest, *arrays = json.loads(line)
            except (TypeError, ValueError):
                continue
            if not search.done and digest == _digest(search):
                search = search.told(Answers(*(np.array(array, float) for array in arrays)))  # type: ignore[arg-type]
        return search

    def clear(self) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            self._path.unlink()


def _digest(search: HostSearch) -> str:
    progress = repr([tuple(run.progress) for run in search.runs]).encode()
    return hashlib.sha256(progress + search.points().tobytes()).hexdigest()[:16]
