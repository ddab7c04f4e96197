"""The digest of a user's code and data that goes into a cell's ID. It is the same in every process.

Stored studies depend on its output, which must never change. It follows the user's own code through its
closures and the globals that it names, and knows installed packages by name alone. What it cannot see,
`blind_spots` lists and `evidence` covers.
"""

import contextlib
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxsos._xla.keys import key_as_bits
from jaxsos.experiments._loading.added_options import added_defaults, unused_additions
from jaxsos.experiments._loading.origins import is_installed, is_standard, names_in

PLAIN = (type(None), bool, int, float, complex, str, bytes, range, PurePath)


def fingerprint(value: object, visit: Callable[[object, list[Any]], None] = lambda item, parts: None) -> str:
    """`visit` is shown each object that has parts, with the parts that are followed."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}  # Holding each object keeps its id from being used again.
    stack = [value]
    while stack:
        item = stack.pop()
        if isinstance(item, PLAIN):
            digest.update(repr(item).encode() + b"\0")
        elif isinstance(item, np.ndarray | np.generic | jax.Array):
            digest.update(array_bytes(item))
        elif id(item) in seen and not isinstance(item, tuple):
            digest.update(b"seen %d\0" % seen[id(item)][0])
        else:
            if not isinstance(item, tuple):
                seen[id(item)] = (len(seen), item)
            parts = list(_parts(item))
            visit(item, parts)
            digest.update(b"(%d\0" % len(parts))
            stack.extend(parts)
    return digest.hexdigest()[:32]


def array_bytes(array: Any) -> bytes:
    array = np.asarray(key_as_bits(array))
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype}{array.shape}".encode() + content


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(map(fingerprint, item))
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, types.ModuleType):
        yield item.__name__ if is_installed(item.__name__) else "module"
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_names, item.co_consts)
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, type):
        yield from _class_parts(item)
    elif hasattr(item, "__wrapped__"):
        yield item.__wrapped__
    else:
        yield from _object_parts(item)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield function.__qualname__
    module = function.__globals__.get("__name__")
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # The variable has not been assigned yet.
            continue
    yield from (values, function.__defaults__, function.__kwdefaults__)
    if is_installed(module):
        yield module
        return
    yield function.__code__
    names = sorted(set(names_in(function.__code__)))
    values = values + [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    for value in values:
        yield value
        if isinstance(value, types.ModuleType) and value not in modules and not is_installed(value.__name__):
            modules.add(value)
            values.extend(vars(value)[name] for name in names if name in vars(value))


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if is_installed(kind.__module__):
        return
    yield kind.__bases__
    added = added_defaults(kind)
    for name, value in vars(kind).items():
        if added and name in ("_static", "_traced"):  # A method's lists of options, inherited ones too.
            yield name, tuple(option for option in value if option not in added)
        elif name in ("__call__", "__post_init__") or not name.startswith(("__", "_abc_")):
            yield name, value


def _object_parts(item: Any) -> Iterator[Any]:
    kind = type(item)
    yield kind
    # Inside the standard library's loggers, locks and files is the process's state, not the problem's.
    standard = is_standard(kind.__module__)
    if hasattr(item, "__array__"):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            yield np.asarray(item)
            return
    if hasattr(item, "__dict__") and (not standard or kind is types.SimpleNamespace):
        unused = unused_additions(item)
        yield (
            {name: value for name, value in vars(item).items() if name not in unused}
            if unused
            else vars(item)
        )
    elif hasattr(kind, "__slots__") and not standard:
        yield [getattr(item, name, None) for name in kind.__slots__]
    else:
        yield re.sub(r"0x[0-9a-fA-F]+", "", repr(item))
