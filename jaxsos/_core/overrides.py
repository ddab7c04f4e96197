"""Refuse a subclass of a method whose override is misspelt, which Python would ignore without a word."""

import difflib
import inspect
import types
from collections.abc import Iterator
from typing import Any

# How alike two names must be, by `difflib`. A function must also take as many arguments as the hook.
_ALIKE_FUNCTIONS, _ALIKE_VALUES = 0.72, 0.85


def refuse_misspelt_overrides(cls: type) -> None:
    """A name is taken for a slip if it is close to a hook's, and nothing in the class uses it."""
    own = [base for base in cls.__mro__[:-1] if not is_built_in(base)]
    built_in = [base for base in cls.__mro__[:-1] if is_built_in(base)]
    defined = {name: value for base in reversed(own) for name, value in vars(base).items()}
    known = {name: value for base in reversed(built_in) for name, value in vars(base).items()}
    # A hook that the class does override, under its right name, was not what it meant by the other.
    hooks = {name: value for name, value in known.items() if name[0] != "_" and name not in defined}
    used = {name for base in own for value in vars(base).values() for name in _names_in(value)}
    for name, value in defined.items():
        if name in known or name in used or name.startswith("__") or name in ("name", "_traced", "_static"):
            continue
        alike = [hook for hook, its in hooks.items() if _arity(its) == _arity(value)]
        cutoff = _ALIKE_VALUES if _arity(value) is None else _ALIKE_FUNCTIONS
        for hook in difflib.get_close_matches(name.lower().lstrip("_"), alike, n=1, cutoff=cutoff):
            raise TypeError(
                f"{cls.__name__} defines {name}, which nothing uses; did you mean {hook!r}? "
                "If it is your own, give it a name that is less like that one"
            )


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(("jaxsos._core.", "jaxsos._algorithms."))


def _arity(value: Any) -> int | None:
    return value.__code__.co_argcount if inspect.isfunction(value) else None


def _names_in(value: Any) -> Iterator[str]:
    """Every attribute and string that a function's code mentions, in nested functions too."""
    if isinstance(value, types.CodeType):
        yield from value.co_names
        for constant in value.co_consts:
            yield from [constant] if isinstance(constant, str) else _names_in(constant)
    elif isinstance(value, tuple):
        yield from (item for item in value if isinstance(item, str))
    elif inspect.isfunction(value):
        yield from _names_in(value.__code__)
    if not isinstance(value, type):
        for inner in ("__wrapped__", "fget", "func"):  # Decorators, properties and partials.
            if callable(getattr(value, inner, None)):
                yield from _names_in(getattr(value, inner))
