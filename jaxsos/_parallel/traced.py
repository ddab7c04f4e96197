"""`minimize` inside the caller's `jit`, `vmap` or derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._engine import loop
from jaxsos._engine.derivatives import with_derivatives
from jaxsos._engine.polish import Polish, finish
from jaxsos._engine.result import Result
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.cpu_kernel import for_cpu
from jaxsos._xla.platform import Form, in_form, on_cpu


@functools.partial(bounded_jit, static_argnums=(3, 4))
def solve_traced(
    task: Task, method: Method, key: Array, runs: int | None, polish: Polish | None, first_run: int = 0
) -> Result:
    fixed = lax.stop_gradient((task, method))

    def search(index: Array) -> Result:
        kernel = functools.partial(for_cpu, shardable=True) if on_cpu() else lambda work: work
        run = kernel(functools.partial(loop.start, *fixed, key))(index)
        run = loop.advance(*fixed, run, jnp.asarray(task.max_evals), shardable=True)
        return kernel(lambda run: finish(*fixed, run, polish))(run)

    # The device is known only when the caller's program is lowered, so both forms are traced.
    found = lax.platform_dependent(
        jnp.int32(first_run) + jnp.arange(runs or 1, dtype="int32"),
        cpu=_never_vectorised(functools.partial(lax.map, in_form(Form.CPU, search))),
        default=jax.vmap(in_form(Form.ACCELERATOR, search)),
    )
    found = lax.stop_gradient(found)
    if runs is None:
        return with_derivatives(task, jax.tree.map(lambda a: a[0], found))
    return jax.vmap(functools.partial(with_derivatives, task))(found)


def _never_vectorised(function: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """`function`, which an outer `vmap` calls for one element after another, as a CPU's cache prefers."""

    def closed(argument: Array) -> Result:
        # `sequential_vmap` cannot see what a function closes over, so that becomes arguments.
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

        @jax.custom_batching.sequential_vmap
        def call(constants: list[Any], argument: Array) -> list[Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, constants, argument)

        return jax.tree.unflatten(
            jax.tree.structure(shapes), call(lax.stop_gradient(traced.consts), argument)
        )

    return closed
