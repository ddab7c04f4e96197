"""Checks of users' input. Every message is one line that names the cause and the fix."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

TURN_ON_X64 = 'call jax.config.update("jax_enable_x64", True)'


def unknown_name(
    kind: str, name: object, known: Iterable[str], hint: str = "`jaxsos list` shows them all"
) -> str:
    """The message for a misspelt name, with the nearest known ones."""
    names = list(known)
    near = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.55)
    if near:
        return f"unknown {kind} {name!r}; did you mean {' or '.join(map(repr, near))}?"
    if len(names) > 24:
        return f"unknown {kind} {name!r}; {hint}"
    return f"unknown {kind} {name!r}; choose from {', '.join(names)}"


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`, and suggest the nearest.

    Examples:
        >>> jaxsos.extend.check_choice("shape", "rign", ("ring", "star"))
        Traceback (most recent call last):
        ValueError: unknown shape 'rign'; did you mean 'ring'?
    """
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ValueError(unknown_name(name, value, known))


def check_letters(name: str, value: object, letters: str) -> None:
    if not (isinstance(value, str) and value and len(set(value) & set(letters)) == len(value)):
        raise ValueError(f"{name}={value!r} is not a subset of {letters!r}; use each letter at most once")


def flag(name: str, value: Any) -> bool:
    """`value` as a bool. Text is refused, since Python would take "False" for true."""
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must be True or False, not the text {value!r}")
    return bool(value)


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int. A float such as 1e5 counts when it is whole."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} cannot be traced; pass a Python int, or mark it static in jax.jit")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise ValueError(f"{name}={number} is too small; use at least {least}")
    if most is not None and number > most:
        raise ValueError(f"{name}={number} is too large; use at most {most}")
    return number


def check_range(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> None:
    """Refuse a number outside [low, high]. A traced value cannot be read, and passes.

    Examples:
        >>> jaxsos.extend.check_range("rate", 1.5, 0, 1)
        Traceback (most recent call last):
        ValueError: rate=1.5 is out of range; use a finite number in [0, 1]
    """
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not np.all(np.isfinite(array) & (array >= low) & (array <= high)):
        raise ValueError(
            f"{name}={array.tolist()} is out of range; use a finite number in [{low:g}, {high:g}]"
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
