"""Compile for one use: XLA's optimiser takes far longer than running a few points."""

import contextlib

import jax
import pytest


def quickly(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return lowered.compile(options)


def once(function, *arguments):
    """`function(*arguments)`, without a compilation for each of its operations."""
    return quickly(function, *arguments)(*arguments)


@contextlib.contextmanager
def optimisation(is_on):
    """Turn XLA's optimiser on or off for whatever is compiled inside, in this process and its children.

    `jax.jit` does not compile again when this changes. A test that must have an optimised build of `step` or
    `AskTell` needs an objective or a shape that no other test uses.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not is_on)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(not is_on)))
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
