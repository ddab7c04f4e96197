"""A host function's aux as JSON and arrays, since a checkpoint holds no pickle.

A number, string or None stands for itself. Anything else is a dictionary whose "kind" says what it was.
"""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np


def encoded(aux: Any, name: str, arrays: dict[str, Any]) -> Any:
    """`aux` in a form for JSON. Its arrays are added to `arrays`, under names that begin with `name`."""

    def items(values: Any) -> list[Any]:
        return [encoded(value, f"{name}/{k}", arrays) for k, value in enumerate(values)]

    kind = type(aux)
    if aux is None or kind in (bool, int, float, str):
        return aux
    if (
        isinstance(aux, np.ndarray | np.generic | jax.Array | complex)
        and np.asarray(aux).dtype.kind not in "OV"
    ):
        arrays[name] = np.asarray(aux)
        return {"kind": "array" if isinstance(aux, np.ndarray | jax.Array) else "scalar", "member": name}
    if isinstance(aux, Path):
        return {"kind": "path", "text": str(aux)}
    if kind in (list, tuple):
        return {"kind": kind.__name__, "items": items(aux)}
    if kind is dict:
        return {"kind": "dict", "items": items(aux.items())}
    fields = _fields(kind)
    if fields is not None and _find_class(kind.__module__, kind.__qualname__) is kind:
        values = items(getattr(aux, field) for field in fields)
        return {
            "kind": "record",
            "class": [kind.__module__, kind.__qualname__],
            "fields": fields,
            "items": values,
        }
    raise TypeError(
        f"the aux holds a {kind.__name__}, which a checkpoint cannot keep; return numbers, arrays, strings "
        "and paths, in lists, tuples, dictionaries, or a module's own NamedTuples and dataclasses"
    )


def decoded(stored: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(stored, dict):
        return stored
    items = [decoded(item, arrays) for item in stored.get("items", ())]
    match stored["kind"]:
        case "array":
            return arrays[stored["member"]]
        case "scalar":
            return arrays[stored["member"]][()]
        case "path":
            return Path(stored["text"])
        case "record":
            return _record(*stored["class"], fields=stored["fields"], values=items)
    return {"list": list, "tuple": tuple, "dict": dict}[stored["kind"]](items)


def _record(module: str, name: str, *, fields: list[str], values: list[Any]) -> Any:
    """No module is imported and no constructor is called, since a file must not be able to run code."""
    kind = _find_class(module, name)
    if not isinstance(kind, type) or _fields(kind) != fields:
        raise ValueError(
            f"the checkpoint's aux holds a {module}.{name} with the fields {', '.join(fields)}; "
            "define or import that class before going on"
        )
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values)
    record = object.__new__(kind)
    for field, value in zip(fields, values, strict=True):
        object.__setattr__(record, field, value)
    return record


def _fields(kind: type) -> list[str] | None:
    """Those of a NamedTuple or a dataclass."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields) if issubclass(kind, tuple) and hasattr(kind, "_fields") else None


def _find_class(module: str, name: str) -> Any:
    def member(owner: Any, attribute: str) -> Any:
        return getattr(owner, "__dict__", {}).get(attribute)

    return functools.reduce(member, name.split("."), sys.modules.get(module))
