"""What a file says of its search, and the check that a search which goes on from it is the same one."""

import dataclasses
import enum
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from jaxsos._checkpoint import migration
from jaxsos._checkpoint.file import File
from jaxsos._core.method import Method
from jaxsos._core.registry import as_method
from jaxsos._engine import noise
from jaxsos._problem.callables import digest
from jaxsos._problem.task import Task
from jaxsos._xla.keys import is_key

# These settings are stored as hashes, which a message need not show.
_HASHED = ("bounds", "integrality", "log", "args", "x0", "scale")
_PLAIN = (
    "max_evals constrained eq_tol target stop_at_target maximize patience tol share_noise snapshots "
    "keep_population has_aux"
)
# An option whose JSON is longer than this, such as a matrix of weights, is stored as a hash.
_LONGEST_OPTION = 200
_KINDS = {
    "State": "a compiled search, from minimize or init(fun)",
    "AskTell": "a search in Python, from AskTell or a host function",
    "Asking": "a state for ask and tell, from init(None)",
}


def left_open(arguments: Mapping[str, Any]) -> frozenset[str]:
    """The settings that the caller's `arguments` leave to the library.

    Their defaults can depend on the budget or on the release, so the saved search's own values hold.
    """
    given = {"pop_size": as_method(arguments.get("method")).pop_size} | {
        name: arguments.get(name) for name in ("share_noise", "reevaluate")
    }
    return frozenset(name for name, value in given.items() if value is None)


def describe(
    kind: str, task: Task, method: Method, runs: tuple[int, ...], open_: frozenset[str]
) -> dict[str, Any]:
    """The part of a header that does not change as the search goes on."""
    task, method = (jax.tree.map(_on_host, each) for each in (task, method))
    settings = {
        "kind": kind,
        "method": method.name,
        "precision": task.dtype.name,
        "runs": list(runs),
        "variables": [list(shape) for shape in task.layout.shapes],
        "bounds": digest([task.lower, task.upper]),
        "integrality": digest(jax.tree.leaves(task.integer)),
        "args": [digest(task.functions.data), *task.functions.words],
        **{name: digest(jax.tree.leaves(getattr(task, name))) for name in ("log", "x0", "scale")},
        **{name: np.asarray(getattr(task, name)).tolist() for name in _PLAIN.split()},
        "reevaluate": np.asarray(task.final_evals).tolist(),
        "structure": _structure(task),
    }
    options = {name: _short(value) for name, value in method.options().items()}
    return {"settings": settings, "options": options, "left_open": sorted(open_)}


def without_start(header: dict[str, Any], task: Task) -> dict[str, Any]:
    """Once the first population is scored, `x0` has done its work, and `load` lets it differ."""
    spent = ("x0",) if task.limits is not None else ("x0", "scale")
    return header | {
        "settings": {name: value for name, value in header["settings"].items() if name not in spent}
    }


def saved_budget(file: File) -> int:
    return int(np.max(file.header["settings"]["max_evals"]))


def with_saved_budget(file: File, task: Task) -> Task:
    """`task`, of a single search without a polish, as it was when the file was saved."""
    budget, final = saved_budget(file), saved_settings(file)["reevaluate"]
    counts: Any = [np.asarray(count, "int32") for count in (budget, budget - (final or 0), final or 0)]
    return dataclasses.replace(
        task, max_evals=counts[0], search_evals=counts[1], final_evals=final and counts[2]
    )


def saved_settings(file: File) -> dict[str, Any]:
    return migration.LATER_SETTINGS | file.header["settings"]


def with_saved_defaults(file: File, task: Task, method: Method, open_: frozenset[str]) -> tuple[Task, Method]:
    """The search with the saved values of the settings that both it and the saved search left open."""
    saved, dim = saved_settings(file), task.lower.shape[-1]
    if saved.get("method") != method.name:
        return task, method
    size = file.header.get("options", saved).get("pop_size")
    if "pop_size" in open_ and size != method.size:
        if file.version > 2:
            was_open = "pop_size" in file.header["left_open"]
        else:
            was_open = size in migration.default_sizes(method, dim, saved_budget(file))
        if was_open:
            method = migration.with_saved_size(method, size, dim, int(np.max(task.max_evals)))
    were_open = file.header.get("left_open", open_ if method.name == "adaptive_sos" else ())
    was_plain = not (saved.get("share_noise") or saved.get("reevaluate"))
    if task.share_noise and was_plain and {"share_noise", "reevaluate"} <= open_.intersection(were_open):
        # Release 0.1.0 did neither for a noisy function.
        task = dataclasses.replace(task, share_noise=False, final_evals=None, search_evals=task.max_evals)
    return task, method


def check(file: File, header: dict[str, Any], method: Method) -> None:
    """Refuse the search of `header` if it differs from the saved one in more than a larger budget."""
    saved, settings = saved_settings(file), dict(header["settings"])
    if saved.get("kind") in _KINDS and saved["kind"] != settings["kind"]:
        raise ValueError(
            f"{file.path} was saved with kind={saved['kind']}, not {settings['kind']}: it holds "
            f"{_KINDS[saved['kind']]}; go on in that way, or use another file"
        )
    # Formats 1 and 2 kept the method's options among the settings, where these three could hide theirs.
    hidden = {"kind", "method", "precision"} & header["options"].keys() if file.version <= 2 else set()
    for name in ("method", "precision"):
        if name not in hidden:
            compare(file, name, saved.get(name, settings[name]), settings[name])
    _check_options(file, header, method, hidden)
    old, new = saved_budget(file), int(np.max(settings["max_evals"]))
    if new < old:
        refuse(file, f"max_evals={old}, not {new}, and a budget can only grow")
    reserves = [(saved["reevaluate"], old), (settings["reevaluate"], new)]
    if all(evals and np.max(evals) == noise.usual_evals(budget, method) for evals, budget in reserves):
        del settings["reevaluate"]  # Both are the default, which grows with the budget.
    for name in settings.keys() & {"kind", "method", "precision", "max_evals"}:
        del settings[name]
    for name, value in settings.items():
        compare(file, name, saved.get(name, value), value)


def _check_options(file: File, header: dict[str, Any], method: Method, hidden: set[str]) -> None:
    options = header["options"]
    if file.version > 2:
        saved = file.header["options"]
        for name in sorted(saved.keys() - options.keys()):
            refuse(file, f"the option {name}, which {method.name} no longer has")
    else:
        # There, an option that is named like a setting was lost, and any object was known by its name alone.
        lost = header["settings"].keys() - hidden
        plain = json.loads(json.dumps(method.options(), default=_name_of))
        saved, options = file.header["settings"], {name: plain[name] for name in plain.keys() - lost}
    for name, value in options.items():
        if name in saved:
            _compare_option(file, name, saved[name], value)
            continue
        # The option is newer than the file, whose search ran as the option's default does.
        default = getattr(type(method), name, None)
        if isinstance(default, int | str):
            _compare_option(file, name, default, value)
        elif isinstance(default, float) and not np.allclose(value, default, rtol=1e-6, atol=0):
            refuse(file, f"{name}={default}, not {value}")


def compare(file: File, name: str, saved: Any, value: Any) -> None:
    if saved != value:
        refuse(file, f"different {name}" if name in _HASHED else f"{name}={saved}, not {value}")


def _compare_option(file: File, name: str, saved: Any, value: Any) -> None:
    if saved != value and json.dumps(saved) != json.dumps(value):  # As text, a NaN equals itself.
        is_hash = any(isinstance(each, dict) and "sha256" in each for each in (saved, value))
        refuse(file, f"different {name}" if is_hash else f"{name}={saved}, not {value}")


def refuse(file: File, difference: str) -> NoReturn:
    raise ValueError(
        f"{file.path} was saved with {difference}; give the saved search's arguments, or use another file"
    )


def _on_host(leaf: Any) -> Any:
    return leaf if is_key(leaf) else jax.device_get(leaf)


def _structure(task: Task) -> Any:
    """The names of the variables, such as the keys of a dict."""
    variables = task.layout.structure.unflatten(range(len(task.layout.shapes)))
    return _short(
        [
            jax.tree_util.keystr(path, simple=True, separator="/")
            for path, _ in jax.tree.leaves_with_path(variables)
        ]
    )


def _short(option: Any) -> Any:
    """An option as JSON, or if that is long, its hash."""
    text = json.dumps(option, default=_plain, sort_keys=True)
    return (
        json.loads(text)
        if len(text) <= _LONGEST_OPTION
        else {"sha256": hashlib.sha256(text.encode()).hexdigest()}
    )


def _plain(value: Any) -> Any:
    """One step towards JSON, for a value that it does not know."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if isinstance(value, complex | enum.Enum):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [
            _name_of(value),
            {field.name: getattr(value, field.name) for field in dataclasses.fields(value)},
        ]
    return _name_of(value) if jax.tree_util.all_leaves([value]) else [_name_of(value), jax.tree.leaves(value)]


def _name_of(option: Any) -> str:
    """An option that has no form in JSON, such as a function, is known by its name."""
    return getattr(option, "__qualname__", type(option).__qualname__)
