"""A running search as a versioned `.npz` file, without pickle. docs/checkpoints.md has the format."""

import contextlib
import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._api import checkpoint_migration as migration
from jaxsos._api import stepper_programs
from jaxsos._api.answers import Counts
from jaxsos._api.ask_tell import AskTell, put_together, taken_apart
from jaxsos._api.stepper import Place, Stepper, Stop
from jaxsos._api.stepping import State
from jaxsos._core.method import Method, population_of
from jaxsos._engine import loop
from jaxsos._engine.driver import SAMPLING, Run
from jaxsos._engine.evaluation import asked_for
from jaxsos._problem.callables import digest
from jaxsos._problem.host import host
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._util.files import write_atomically
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._version import VERSION

FORMAT = "jaxsos-checkpoint"
FORMAT_VERSION = 2

# These settings are stored as hashes, which a message need not show.
_HASHED = ("bounds", "integrality", "log", "args", "x0", "scale")
_SAME_ARGUMENTS = "make `like` with the saved search's arguments"
# Another device may round the functions' values differently, in float32 by as much as a part in 1,000.
_PROBE_TOLERANCE = 1e-2

Search = TypeVar("Search", State, AskTell)


class _File(NamedTuple):
    path: Any
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def settings(self) -> dict[str, Any]:
        return migration.LATER_SETTINGS | self.header["settings"]

    @property
    def lacks_state(self) -> bool:
        return self.header["version"] == 1 and self.settings["method"] in migration.REBUILT


def save(path: str | os.PathLike[str], search: State | AskTell) -> None:
    """Write a `State` or an `AskTell`. An earlier file stays whole until the new one is complete."""
    _check_is_search(search)
    header: dict[str, Any] = {"format": FORMAT, "version": FORMAT_VERSION, "jaxsos": VERSION}
    if isinstance(search, State):
        task, members, sampling = search._task, _named(search._run), False
        header["probe"] = _probe(task)
        settings = _settings("State", task, search._method, np.shape(search.nfev))
    else:
        stepper, header["must_ask"] = taken_apart(search)
        (task, method), places = stepper.job[:2], stepper.places()
        members = _named([place.run for place in places]) | _named([{"asked": p.asked} for p in places])
        header["places"] = [(place.turn, place.phase) for place in places]
        # A search that was merely stopped may go on later. One that is re-evaluated has had its last word.
        header["stops"] = [None if task.final_evals is None else place.stop for place in places]
        header["constraints"], sampling = stepper.counts, places[0].phase == SAMPLING
        settings = _settings("AskTell", task, method, _runs_of(stepper))
    if not sampling:  # These have done their work, and may differ from now on.
        del settings["x0"]
        if task.limits is None:
            del settings["scale"]
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in members.items()}
    archive = io.BytesIO()
    np.savez(archive, header=json.dumps(header | {"settings": settings}), **arrays)
    write_atomically(Path(path), archive.getvalue())


def load(path: str | os.PathLike[str], like: Search) -> Search:
    """The search saved at `path`, ready to go on.

    A file holds no code, so `like` supplies the functions: make it with the same call of `init` or `AskTell`
    as the saved search. Other settings are refused, and so are traced functions that give other values at a
    test point. The key is taken from the file.
    """
    _check_is_search(like)
    file = _File(path, *_read(Path(path)))
    if isinstance(like, State):
        with _own_precision(like._task):
            return _load_state(file, like)
    with jax.enable_x64(True):
        return put_together(like, *_load_stepper(file, taken_apart(like)[0]))


def _load_state(file: _File, like: State) -> State:
    task, method = migration.with_old_defaults(like._task, like._method, file.settings)
    _check_settings(file, _settings("State", task, method, np.shape(like.nfev)))
    for name, value in _probe(task).items() if "probe" in file.header else ():
        saved = file.header["probe"].get(name, value)
        if not np.allclose(saved, value, rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True):
            raise ValueError(
                f"{file.path} was saved for another problem: its {name} at a test point was {saved}, "
                f"not {value}; {_SAME_ARGUMENTS}"
            )
    shapes = like._run
    if task is not like._task or method is not like._method:
        shapes = jax.eval_shape(
            lambda state: state._each(lambda t, m, run: loop.start(t, m, jax.random.key(0), run.nfev)),
            State(task, method, shapes),
        )
    state = State(task, method, jax.device_put(_fill(file, shapes)), like._recipe)
    return dataclasses.replace(state, _run=state._each(migration.rebuilt)) if file.lacks_state else state


def _load_stepper(file: _File, like: Stepper) -> tuple[Stepper, bool]:
    """The saved search, and whether its open batch is no longer the one that was handed out."""
    task, method = migration.with_old_defaults(*like.job[:2], file.settings)
    search = Stepper.without_runs(like.job._replace(task=task, method=method))
    if file.header["version"] == 1:
        return _load_old_stepper(file, search)
    _check_settings(file, _settings("AskTell", task, method, _runs_of(like)))
    header, places = file.header, []
    counts = header["constraints"] and Counts(*header["constraints"])
    shapes = _run_shapes(file, search, counts)
    for k, ((turn, phase), stop) in enumerate(zip(header["places"], header["stops"], strict=True)):
        run, asked = _fill(file, shapes, f"{k}/"), file.arrays.get(f"{k}/asked")
        places.append(Place(run, turn, phase, asked, stop and Stop(*stop)))
    return search.at(places, counts), header["must_ask"]


def _load_old_stepper(file: _File, search: Stepper) -> tuple[Stepper, bool]:
    """Format 1 held no open batch and no count of constraints, and was in float32 if x64 was off."""
    task, method, narrow = search.task, search.method, file.settings.get("precision") == "float32"
    then = migration.in_float32(task, method) if narrow else (task, method)
    described = dataclasses.replace(then[0], functions=search.job.task.functions)
    precision = {} if narrow else {"precision": search.job.task.dtype.name}
    _check_settings(file, _settings("AskTell", described, then[1], _runs_of(search)) | precision)
    sampling = file.header["places"][0][1] == SAMPLING
    counts = None if sampling else Counts(int(task.constrained and bool(asked_for(method, SAMPLING))))
    redrawn, shapes = method.name in migration.REDRAWN and not sampling, _run_shapes(file, search, counts)
    wide = file._replace(arrays={name: migration.widened(name, a) for name, a in file.arrays.items()})
    places = []
    for k, (turn, phase) in enumerate(file.header["places"]):
        run, asked = _fill(wide, shapes, f"{k}/"), None
        if file.lacks_state and not sampling:
            run = jax.device_get(migration.rebuilt(task, method, run))
        if (narrow or sampling) and not redrawn:
            asked = migration.asked_then(*then, _fill(file, shapes, f"{k}/", checked=False), turn, phase)
        places.append(Place(run, migration.turn_now(method, turn), phase, asked))
    return search.at(places, counts), redrawn


def _run_shapes(file: _File, search: Stepper, counts: Counts | None) -> Run:
    shapes = stepper_programs.run_shapes(search.task, search.method, search.job.key, counts)
    # The seed has two words if the search draws float32's numbers.
    seed: Any = np.zeros((2,) * np.ndim(file.arrays.get("0/seed", 0)), np.uint64)
    return shapes._replace(seed=seed)


def _check_is_search(search: Any) -> None:
    if not isinstance(search, State | AskTell):
        raise TypeError(
            f"a {type(search).__name__} is not a running search; pass a State from init, or an AskTell"
        )


def _check_settings(file: _File, settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        # A file knows nothing of an option that a later release added.
        saved = file.settings.get(name, value)
        if saved != value:
            difference = f"different {name}" if name in _HASHED else f"{name}={saved}, not {value}"
            raise ValueError(f"{file.path} was saved with {difference}; {_SAME_ARGUMENTS}")


def _runs_of(stepper: Stepper) -> tuple[int, ...]:
    return () if stepper.job.runs is None else (stepper.job.runs,)


def _settings(kind: str, task: Task, method: Method, runs: tuple[int, ...]) -> dict[str, Any]:
    plain = "max_evals constrained eq_tol target stop_at_target maximize patience tol share_noise snapshots"
    return {
        "kind": kind,
        "method": method.name,
        "precision": task.dtype.name,
        **json.loads(json.dumps(method.options(), default=_name_of)),
        "runs": list(runs),
        "variables": [list(shape) for shape in task.layout.shapes],
        "bounds": digest([task.lower, task.upper]),
        "integrality": digest(jax.tree.leaves(task.integer)),
        "args": [digest(task.functions.data), *task.functions.words],
        **{name: digest(jax.tree.leaves(getattr(task, name))) for name in ("log", "x0", "scale")},
        **{name: np.asarray(getattr(task, name)).tolist() for name in plain.split()},
        "reevaluate": np.asarray(task.final_evals).tolist(),
    }


def _name_of(option: Any) -> str:
    """An option that has no form in JSON, such as a function, is known by its name."""
    return getattr(option, "__qualname__", type(option).__qualname__)


def _own_precision(task: Task) -> contextlib.AbstractContextManager[Any]:
    """Keep a float64 search in float64 after the caller has left the `enable_x64` block that made it."""
    return jax.enable_x64(True) if task.dtype == np.float64 else contextlib.nullcontext()


def _probe(task: Task) -> dict[str, Any]:
    """The objective and the violation at one fixed point, which tell most problems apart.

    A host function may be costly and a noisy one tells nothing, so neither is called.
    """
    with _own_precision(task):
        return {name: np.asarray(value, float).tolist() for name, value in _measure_probe(task).items()}


@bounded_jit
def _measure_probe(task: Task) -> dict[str, Any]:
    if task.max_evals.ndim:  # From a `vmap` of `init`.
        return jax.vmap(_measure_probe)(task)
    # Steps of the golden ratio keep off the centre and the diagonals, where many functions agree.
    share = (np.arange(1, len(task.lower) + 1) * 0.618034 % 1).astype(task.dtype)
    lower, upper = task.lower, task.upper
    if task.log is not None or task.limits is not None:
        lower, upper = task.search_box()
    if task.limits is not None and task.x0 is not None and task.scale is not None:
        lower, upper = (
            jnp.maximum(task.x0[0] - task.scale, lower),
            jnp.minimum(task.x0[0] + task.scale, upper),
        )
    point = task.decode(lower * (1 - share) + upper * share)
    parts: list[Any] = [
        None if isinstance(function, host | noisy) else reduce(task.output(function, point))
        for function, reduce in task.terms()
    ]
    value, *excesses = parts
    known = {} if value is None else {"objective": value}
    return known if any(part is None for part in excesses) else known | {"violation": sum(excesses)}


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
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
    return header, arrays


def _named(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in pairs}


def _fill(file: _File, shapes: Run, prefix: str = "", checked: bool = True) -> Run:
    """A run of the file's arrays. If the file lacks the method's state, that holds only the population."""
    if file.lacks_state and shapes.state is not None:
        shapes = shapes._replace(state={"population": population_of(shapes.state)})
    arrays = dict(file.arrays)
    if file.header["version"] == 1 and shapes.season is not None:
        arrays[f"{prefix}season"] = np.full(shapes.season.shape, -1, "int32")
    members = []
    for name, wanted in _named(shapes).items():
        member = arrays.get(prefix + name)
        if member is None or (checked and (member.shape, member.dtype) != (wanted.shape, wanted.dtype)):
            raise ValueError(
                f"{file.path} is damaged: its {prefix + name!r} is missing or misshapen; try another copy"
            )
        members.append(member)
    return jax.tree.unflatten(jax.tree.structure(shapes), members)
