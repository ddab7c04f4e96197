"""Compile for one use: XLA's optimiser takes far longer than running a few points."""

import contextlib

import jax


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
def unoptimised():
    """The same saving for whatever is compiled inside, `minimize` included."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
