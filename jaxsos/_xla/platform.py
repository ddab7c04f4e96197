"""Which kind of device the code being traced is for.

A CPU takes runs one after another, and a branch costs it nothing. An accelerator takes all runs in one
`vmap`, and at each branch or open loop its host must wait for the predicate, so it gets masks instead.
"""

import contextlib
import enum
import functools
import os
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsos._xla.compat import VERSION, may_rewrite

P = ParamSpec("P")
T = TypeVar("T")


class Form(enum.Enum):
    STEPWISE = enum.auto()  # `step` and ask/tell, on any device.
    CPU = enum.auto()
    ACCELERATOR = enum.auto()


# `with traced_for(form):` sets it. JAX's caches are keyed by its value.
traced_for = jax.make_user_context(Form.STEPWISE)


def on_accelerator() -> bool:
    return traced_for.value is Form.ACCELERATOR


def on_cpu() -> bool:
    return traced_for.value is Form.CPU


def tunes_cpu() -> bool:
    """Whether a CPU's search loop is rewritten and joined into one kernel. The ways to do so came in 0.10."""
    return VERSION >= (0, 10) and may_rewrite()


def in_cpu_kernel() -> bool:
    return on_cpu() and tunes_cpu()


def default_devices() -> list[Any]:
    """The devices of this process that a search may use: those of `jax.default_device`, or else all."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def default_platform() -> str:
    return str(default_devices()[0].platform)


def branches_wait() -> bool:
    """Whether the host would wait at a branch. A stepwise program is likely to run on the default device."""
    return on_accelerator() or (traced_for.value is Form.STEPWISE and default_platform() != "cpu")


def accelerator_options(device: Any) -> dict[str, Any]:
    """Compiler options for a program of our own on this device.

    XLA compiles each of a GPU's kernels an extra time, to choose between its own code and Triton's. That is
    nearly half of all compiling. Triton needs compute capability 8, so an older card such as a T4 is spared.
    """
    capability = str(getattr(device, "compute_capability", ""))
    lacks_triton = re.fullmatch(r"[1-7]\.\d", capability) is not None
    options = {"xla_gpu_experimental_enable_fusion_autotuner": False}
    return unless_flagged(options) if lacks_triton and may_rewrite() else {}


def unless_flagged(options: dict[str, Any]) -> dict[str, Any]:
    """The compiler options that the user has not set in XLA_FLAGS, which ours would override."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if f"--{name}" not in flags}


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """A context in which products keep all their digits, unless the user has set a precision.

    `vmap` turns a user's `A @ x` into a product of matrices. An L4 or an A100 would round its float32 factors
    to 10 bits, and a TPU to 7, so the search would see other values than the user does at one point.
    """
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def in_form(form: Form, function: Callable[P, T]) -> Callable[P, T]:
    """`function`, always traced for `form`."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with traced_for(form), full_precision():
            return function(*args, **kwargs)

    return traced
