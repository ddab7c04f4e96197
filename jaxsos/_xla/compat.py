"""The interfaces of JAX that are unstable, or that differ between the supported versions.

Each has a plain way to go if a later JAX takes it away, which is slower but gives the same result.
"""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

VERSION = jax.__version_info__[:2]
NEWEST_TESTED = (0, 12)

# JAX's caches are keyed by this, so that what was traced for one path never serves the other.
_forced_ordinary = jax.make_user_context(False)


def ordinary_path() -> contextlib.AbstractContextManager[Any]:
    """A context in which programs are run as JAX traced them."""
    return _forced_ordinary(True)


def may_rewrite() -> bool:
    """Whether a traced program may be taken apart and put together again.

    The form of a jaxpr is not stable, so on a JAX newer than those tested it may not.
    """
    switch = os.environ.get("JAXSOS_REWRITE", "").strip().lower()
    if switch not in ("", "1", "true", "on", "0", "false", "off"):
        raise ValueError(f"JAXSOS_REWRITE={switch!r} is neither 0 nor 1; set it to one of those, or unset it")
    return switch not in ("0", "false", "off") and VERSION <= NEWEST_TESTED and not _forced_ordinary.value


def _first_found(*paths: str) -> Any:
    """The first of these dotted names that exists, or None."""
    for module, _, name in (path.rpartition(".") for path in paths):
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(module), name)
    return None


# `with enable_x64(True):` switches the precision for the present thread.
enable_x64 = _first_found("jax.enable_x64", "jax.experimental.enable_x64")


def x64_is_on() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def unwrapped(constant: Any) -> Any:
    """A constant of a jaxpr. JAX 0.7 keeps a NumPy array in a class of its own, which is no NumPy array."""
    wraps = type(constant).__module__ == "jax._src.literals" and not isinstance(constant, np.ndarray)
    return getattr(constant, "val", constant) if wraps else constant


_trace_state = _first_found("jax.extend.core.get_opaque_trace_state", "jax.core.get_opaque_trace_state")
_no_transformation = _first_found("jax.core.eval_context")


def is_staging() -> bool:
    """Whether an outer `jit` or `scan` is recording, which turns even a constant into a tracer."""
    # Trying a constant is slow beside a short search, and needless outside every transformation.
    if _trace_state is not None and _no_transformation is not None:
        present = _trace_state()
        with _no_transformation():
            if present == _trace_state():
                return False
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


_stop_listening = _first_found(
    "jax.monitoring.unregister_event_time_span_listener",
    "jax._src.monitoring._unregister_event_time_span_listener_by_callback",
)


@contextlib.contextmanager
def compile_events(listen: Callable[[str, float, float], None]) -> Iterator[None]:
    """Call `listen(stage, start, end)` whenever JAX has traced, lowered or compiled something.

    The stages are "jaxpr_trace", "jaxpr_to_mlir_module" and "backend_compile".
    """
    prefix, listening = "/jax/core/compile/", True

    def forward(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if listening and event.startswith(prefix):
            listen(event.removeprefix(prefix).removesuffix("_duration"), start_time, end_time)

    jax.monitoring.register_event_time_span_listener(forward)
    try:
        yield
    finally:
        listening = False
        if _stop_listening is not None:
            _stop_listening(forward)


def coordination_client() -> Any:
    """The key-value store that `jax.distributed.initialize` set up between the processes, or None."""
    return getattr(_first_found("jax._src.distributed.global_state"), "client", None)
