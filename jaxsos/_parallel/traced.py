"""`minimize` inside the caller's `jit`, `vmap` or derivative, or on the caller's mesh of devices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._engine import loop
from jaxsos._engine.mesh import on_any_mesh
from jaxsos._engine.polish import Polish, finish
from jaxsos._engine.result import Result
from jaxsos._engine.sensitivity.derivatives import with_derivatives
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla import sharding
from jaxsos._xla.cpu_kernel import for_cpu
from jaxsos._xla.platform import Form, in_form, on_cpu
from jaxsos._xla.two_forms import by_platform


@functools.partial(bounded_jit, static_argnums=(3, 4))
def solve_traced(
    task: Task, method: Method, key: Array, runs: int | None, polish: Polish | None, first_run: int = 0
) -> Result:
    @on_any_mesh
    def solve(task: Task, method: Method, key: Array, numbers: Array) -> Result:
        # The search is never differentiated. Derivatives are attached to its result.
        found = lax.stop_gradient(search_runs(*lax.stop_gradient((task, method)), key, numbers, polish))
        if runs is None:
            return with_derivatives(task, jax.tree.map(lambda a: a[0], found))
        return jax.vmap(functools.partial(with_derivatives, task))(found)

    return solve(task, method, key, jnp.int32(first_run) + jnp.arange(runs or 1, dtype="int32"))


def search_runs(task: Task, method: Method, key: Array, numbers: Array, polish: Polish | None) -> Result:
    """The runs with these numbers, without derivatives."""

    def one_run(task: Task, method: Method, key: Array, number: Array) -> Result:
        kernel = functools.partial(for_cpu, shardable=True) if on_cpu() else lambda work: work
        run = kernel(functools.partial(loop.start, task, method, key))(number)
        run = loop.advance(task, method, run, jnp.asarray(task.max_evals), shardable=True)
        return kernel(lambda run: finish(task, method, run, polish))(run)

    def in_turn(inputs: tuple[Any, ...]) -> Result:
        return lax.map(functools.partial(in_form(Form.CPU, one_run), *inputs[:-1]), inputs[-1])

    def in_lockstep(inputs: tuple[Any, ...]) -> Result:
        return jax.vmap(in_form(Form.ACCELERATOR, one_run), (None, None, None, 0))(*inputs)

    # `by_platform` has a rule of its own for `vmap`. That would hide a check from `checkify`, cannot hold a
    # ref, and would lose the name of the caller's batch axis, or how that axis is split over an explicit
    # mesh. The form for an accelerator is plain JAX, and right on any device.
    code, inputs = task.functions.code, (task, method, key, numbers)
    if "check" in code.signature.holds:  # `checkify` cannot follow a loop whose test differs between runs.
        return lax.map(functools.partial(in_form(Form.ACCELERATOR, one_run), task, method, key), numbers)
    if code.signature.holds & {"collective", "ref"} or sharding.is_explicit(code.mesh):
        return in_lockstep(inputs)
    return by_platform(in_turn, in_lockstep, inputs)
