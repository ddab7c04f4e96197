"""Sort a study's cells into groups, each of which needs one compiled program."""

import enum
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from jaxsos._engine import memory
from jaxsos._engine.job import Job
from jaxsos._parallel import sharing
from jaxsos.experiments._study.plan import PlannedCell

T = TypeVar("T")

# A program holds at most this many different functions, and this much data. That bounds its memory, and
# the wait for the first finished cell.
_MOST_CODES = 32
_MOST_DATA_BYTES = 2**28
# One batch of an accelerator has about this many cells at most, and this many bytes of results.
_MOST_IN_LOCKSTEP = 256
_MOST_RESULT_BYTES = 2**30
# On a CPU, a shared program takes about a microsecond longer for each batch of points. Beyond this many
# batches in a run, as in the papers' sequential schedule, a cell of 30 runs loses more time that way than
# it would by compiling its own program.
_MOST_BATCHES = 50_000


class Work(NamedTuple):
    """A cell, and the runs that it lacks."""

    cell: PlannedCell
    runs: range

    @property
    def evals(self) -> int:
        return len(self.runs) * self.cell.settings["max_evals"]

    @property
    def kind(self) -> sharing.Kind:
        assert self.cell.kind is not None
        return self.cell.kind


class Way(enum.Enum):
    """How a group is run."""

    ALONE = enum.auto()  # One cell, whose search compiles whatever it needs.
    SAME_PROGRAM = enum.auto()  # One after another. They differ in numbers alone, so they compile once.
    SHARED_PROGRAM = enum.auto()  # One after another on a CPU, in a program that holds all their functions.
    LOCKSTEP = enum.auto()  # All at once on an accelerator.


class Group(NamedTuple):
    """Cells that use one program.

    Attributes:
        blocks: The cells, in lists whose problems have the same code and differ only in their data.
        spare: In lockstep, cells that fill up each block to the size that the program was compiled for.
    """

    way: Way
    blocks: Sequence[Sequence[Work]]
    spare: Sequence[Sequence[Work]] = ()

    @property
    def work(self) -> list[Work]:
        return [work for block in self.blocks for work in block]

    @property
    def places(self) -> list[Work]:
        """The cells in the order of the program, the spare ones included."""
        pairs = itertools.zip_longest(self.blocks, self.spare, fillvalue=())
        return [work for block, spare in pairs for work in (*block, *spare)]

    def halves(self) -> list["Group"]:
        """Smaller groups, to find the cell that makes this one fail. None are left if it cannot be split."""
        blocks = [block for block in self.blocks if block]
        if len(blocks) > 1:
            return [Group(self.way, part) for part in _divided(blocks, 2)]
        if self.way is Way.LOCKSTEP:
            return [Group(Way.SAME_PROGRAM, blocks)]
        return []


def groups_of(work: Iterable[Work], *, in_lockstep: bool) -> Iterator[Group]:
    """The groups to run. On a CPU a cell's `Way`, and so its rounding, does not depend on the other cells."""
    for same_shape in _sorted_by(work, lambda each: each.cell.kind.shape if each.cell.kind else each.cell.id):
        if same_shape[0].cell.kind is None:
            yield Group(Way.ALONE, [same_shape])
            continue
        # A time limit is for each cell, and so cannot be kept in lockstep.
        if in_lockstep and "max_seconds" in same_shape[0].cell.settings:
            sharers, others = same_shape[:0], same_shape
        else:
            sharers, others = (same_shape, []) if in_lockstep else _by_batches(same_shape)
        for blocks in _sorted_by(_blocks(sharers), lambda block: _probe(sharing.constraints_seen, block[0])):
            for some in _programs(blocks):
                yield from _batches(some) if in_lockstep else [Group(Way.SHARED_PROGRAM, some)]
        yield from (Group(Way.SAME_PROGRAM, [block]) for block in _blocks(others))


def groups_on_accelerator(work: Sequence[Work], cells: Sequence[PlannedCell]) -> Iterator[Group]:
    """The groups for the `work` that is left of a study's `cells`.

    A batch's checkpoint serves only that very batch. So the batches are those of the whole study, wherever
    none of their cells is finished.
    """
    left = {each.cell.id: each for each in work}
    whole = [left.get(cell.id, Work(cell, work[0].runs)) for cell in cells] if work else []
    for group in groups_of(whole, in_lockstep=True):
        if all(each.cell.id in left for each in group.work):
            for each in group.work:
                del left[each.cell.id]
            yield group
    yield from groups_of(left.values(), in_lockstep=True)


def _sorted_by(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The items that have each key, in the order in which they came."""
    classes: dict[Hashable, list[T]] = {}
    for item in items:
        classes.setdefault(key(item), []).append(item)
    return list(classes.values())


def _blocks(work: Iterable[Work]) -> list[list[Work]]:
    return _sorted_by(work, lambda each: each.kind.code)


def _divided(items: Sequence[T], parts: int) -> list[Sequence[T]]:
    return [items[len(items) * k // parts : len(items) * (k + 1) // parts] for k in range(parts)]


def _probe(question: Callable[..., T], work: Work) -> T | None:
    try:
        return question(work.cell.job(work.runs))
    except Exception:  # The cell's own search will raise it again, and then the cell is named.
        return None


def _by_batches(work: list[Work]) -> tuple[list[Work], list[Work]]:
    """The cells whose runs have few enough batches to share a CPU's program, and the others."""
    most_evals: float = _MOST_BATCHES
    if any(each.cell.settings["max_evals"] > most_evals for each in work):
        most_evals *= next(filter(None, (_probe(sharing.batch_rows, block[0]) for block in _blocks(work))), 1)
    return (
        [each for each in work if each.cell.settings["max_evals"] <= most_evals],
        [each for each in work if each.cell.settings["max_evals"] > most_evals],
    )


def _programs(blocks: Sequence[list[Work]]) -> Iterator[Sequence[list[Work]]]:
    """The blocks of each program."""
    if len(blocks) > _MOST_CODES:
        parts = math.ceil(len(blocks) / _MOST_CODES)
    else:
        parts = 2 if len(blocks) > 1 and sum(b[0].kind.data_bytes for b in blocks) > _MOST_DATA_BYTES else 1
    if parts == 1:
        yield blocks
    else:
        for part in _divided(blocks, parts):
            yield from _programs(part)


def _result_bytes(job: Job) -> int:
    return memory.result_bytes(job.task, job.method, job.runs or 1)


def _batches(blocks: Sequence[list[Work]]) -> Iterator[Group]:
    """An accelerator's batches. Those of a long sweep are all of one size, so that they share a program."""
    everything = (work for block in blocks for work in block)
    for work in _sorted_by(everything, lambda each: (each.cell.settings["max_evals"], each.runs)):
        blocks, result_bytes = _blocks(work), _probe(_result_bytes, work[0]) or 1
        most = max(min(_MOST_IN_LOCKSTEP, _MOST_RESULT_BYTES // result_bytes), 1)
        if len(blocks) > most:
            for part in _divided(blocks, math.ceil(len(blocks) / most)):
                yield from _batches(part)
            continue
        data_bytes = sum(each.kind.data_bytes for each in work)
        count = math.ceil(max(len(work) / most, data_bytes / _MOST_DATA_BYTES))
        count = min(count, max(map(len, blocks)))
        sizes = [math.ceil(len(block) / count) for block in blocks]
        for k in range(count):
            taken = [block[k * size : (k + 1) * size] for block, size in zip(blocks, sizes, strict=True)]
            spare = [b[-1:] * (size - len(t)) for b, t, size in zip(blocks, taken, sizes, strict=True)]
            if any(taken):
                yield Group(Way.LOCKSTEP if sum(sizes) > 1 else Way.SAME_PROGRAM, taken, spare)
