"""Methods by name."""

import re
from typing import Any, TypeVar

from jaxsos._core.method import Method
from jaxsos._util.checks import check_choice

DEFAULT_METHOD = "adaptive_sos"

METHODS: dict[str, type[Method]] = {}

M = TypeVar("M", bound=type[Method])


def register(method: M) -> M:
    """Make a method known by its class name to `minimize`, studies and the conformance tests.

    Examples:
        >>> @jaxsos.extend.register
        ... class small_sos(jaxsos.sos):
        ...     pop_size: int = 10
        >>> "small_sos" in jaxsos.methods()
        True
    """
    METHODS[method.name] = method
    return method


def methods() -> tuple[str, ...]:
    """The name of every method.

    Examples:
        >>> "sos" in jaxsos.methods()
        True
    """
    return tuple(sorted(METHODS))


def canonical_name(name: Any) -> Any:
    """A method's own name from one as papers print it, such as "L-SHADE" or "ε-SOS". Else `name` as it is."""

    def letters(text: str) -> str:
        return re.sub(r"[\s_‐–-]", "", text.lower().replace("ε", "eps").replace("epsilon", "eps"))

    if not isinstance(name, str) or name in METHODS:
        return name
    return next((known for known in METHODS if letters(known) == letters(name)), name)


def get_method(name: str, /, **options: Any) -> Method:
    name = canonical_name(name)
    check_choice("method", name, methods())
    return METHODS[name](**options)


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    return get_method(DEFAULT_METHOD if method is None else method)
