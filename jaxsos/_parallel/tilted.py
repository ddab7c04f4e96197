"""A reverse derivative of `result.x` that sees jumps, from a second search.

Let x* minimize f(x, θ), and let g be the gradient of an outer loss at x*. Where x* is an integer, or hops
between basins, dx*/dθ is 0 almost everywhere. So search again, for the minimum of the tilted objective
f + step·gᵀ(x − x*). With V the least value of each problem, the loss's gradient is estimated by

    (∂V_tilted/∂θ − ∂V/∂θ) / step,

where the envelope theorem gives each term as the Lagrangian's partial derivative at that problem's solution.
At a smooth minimum this tends to the exact gradient as the step shrinks. For an f that is linear in θ it is
the estimator of Vlastelica et al. (2020).
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsos._core.method import Method
from jaxsos._engine.job import Job
from jaxsos._engine.mesh import on_any_mesh
from jaxsos._engine.polish import Polish
from jaxsos._engine.result import Result
from jaxsos._engine.sensitivity.derivatives import envelope, flat_point, with_derivatives
from jaxsos._parallel.traced import search_runs
from jaxsos._problem.task import Task, Tilt
from jaxsos._util.checks import check_range, is_traced
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.tangents import reverse_mode_only

_NO_FORWARD_MODE = (
    "adjoint=tilted has no forward mode, since its second search needs the loss's gradient; "
    "use jax.grad, jax.vjp or jax.jacrev, or drop adjoint"
)


@dataclass(frozen=True)
class tilted:
    """As `minimize(..., adjoint=tilted(step))`: a gradient of `result.x` that sees the optimum jump.

    The backward pass searches again, with `step` times the outer loss's gradient added to the objective as a
    linear term, and compares the two solutions. The gradient is an estimate, and has reverse mode only.

    Args:
        step: In units of the objective over units of the loss. A rival optimum is seen if `step` times the
            loss that it saves exceeds what it costs in the objective. It may be traced, as from a schedule.

    Examples:
        >>> def chosen(price):  # 1 if the price is below 0, else 0.
        ...     options = {"integrality": True, "method": "de", "max_evals": 100, "key": 0}
        ...     cost = lambda x: price * x[0]
        ...     return jaxsos.minimize(cost, [(0, 1)], adjoint=jaxsos.tilted(2.0), **options).x[0]
        >>> float(jax.grad(chosen)(-1.0))
        -0.5
    """

    step: Any

    def __post_init__(self) -> None:
        check_range("step", self.step)
        if np.ndim(self.step) != 0:
            raise ValueError(
                f"step must be one number, not shape {np.shape(self.step)}; sweep it with jax.vmap"
            )
        if not is_traced(self.step) and not self.step > 0:
            raise ValueError(f"step={self.step} tilts nothing towards a lower loss; use a number above 0")


def check_adjoint(adjoint: Any) -> None:
    if not isinstance(adjoint, tilted | None):
        raise TypeError(
            f"adjoint={adjoint!r} is not known; pass jaxsos.tilted(step), or None for the exact one"
        )


def solve_tilted(job: Job, polish: Polish | None, adjoint: tilted) -> Result:
    """`solve_traced`, with the tilted derivative of `x` in place of the exact one."""
    if job.task.on_host:
        raise TypeError(
            "adjoint=tilted needs the functions' derivatives in their parameters, which a host function "
            "lacks; write it with jax.numpy, or drop adjoint"
        )
    return _solve(job.task, job.method, job.key, job.runs, polish, job.first_run, adjoint.step)


class _Search(NamedTuple):
    """What the second search of one run needs, beside the task."""

    method: Method
    key: Array
    number: Array  # Of the run.
    step: Array


@functools.partial(bounded_jit, static_argnums=(3, 4))
def _solve(
    task: Task, method: Method, key: Array, runs: int | None, polish: Polish | None, first_run: int, step: Any
) -> Result:
    @on_any_mesh
    def solve(task: Task, method: Method, key: Array, numbers: Array, step: Array) -> Result:
        method, step = lax.stop_gradient((method, step))
        found = lax.stop_gradient(search_runs(lax.stop_gradient(task), method, key, numbers, polish))

        def with_tilted_derivative(result: Result, number: Array) -> Result:
            solution = functools.partial(_solution, task, polish, _Search(method, key, number, step))
            return with_derivatives(task, result, solution)

        if runs is None:
            return with_tilted_derivative(*jax.tree.map(lambda a: a[0], (found, numbers)))
        return jax.vmap(with_tilted_derivative)(found, numbers)

    numbers = jnp.int32(first_run) + jnp.arange(runs or 1, dtype="int32")
    return solve(task, method, key, numbers, jnp.asarray(step, task.dtype))


def _solution(task: Task, polish: Polish | None, search: _Search, x: Array) -> Array:
    """`x`, with a reverse derivative in the arrays of `task`."""
    leaves, structure = jax.tree.flatten(task)

    @jax.custom_vjp
    def solution(leaves: list[Array], search: _Search, x: Array) -> Array:
        return x

    def forward(*inputs: Any) -> tuple[Array, Any]:
        values = jax.custom_derivatives.custom_vjp_primal_tree_values(inputs)
        parameters = {k: leaf.value for k, leaf in enumerate(inputs[0]) if leaf.perturbed}
        return solution(*values), (parameters, *values)

    def backward(saved: Any, loss_gradient: Array) -> Any:
        parameters, leaves, search, x = saved
        if isinstance(loss_gradient, SymbolicZero) or not parameters:
            return [None] * len(leaves), None, None
        parameters, leaves, loss_gradient = _no_second_derivative((parameters, leaves, loss_gradient))

        def task_with(parameters: dict[int, Array]) -> Task:
            return jax.tree.unflatten(structure, [parameters.get(k, leaf) for k, leaf in enumerate(leaves)])

        def slopes_of_minimum(point: Array, slope: Array) -> dict[int, Array]:
            tilt = Tilt(slope, x)
            return jax.grad(lambda p: envelope(dataclasses.replace(task_with(p), tilt=tilt), point))(
                parameters
            )

        slope = search.step * loss_gradient
        rival = _search_again(task_with({}), polish, search, Tilt(slope, x))
        # Without a tilt, whatever the second search gained is only what the first one missed.
        rival = jnp.where((slope != 0).any(), rival, x)
        both = jax.vmap(slopes_of_minimum)(jnp.stack([x, rival]), jnp.stack([jnp.zeros_like(slope), slope]))
        # A tilt that is not finite leaves the search where it began, which must not pass for a gradient of 0.
        factor = jnp.where(jnp.isfinite(slope).all(), 1 / search.step, jnp.nan)
        gradients = {k: ((pair[1] - pair[0]) * factor).astype(pair.dtype) for k, pair in both.items()}
        return [gradients.get(k) for k in range(len(leaves))], None, None

    solution.defvjp(forward, backward, symbolic_zeros=True)
    guarded = [reverse_mode_only(a, _NO_FORWARD_MODE) if _is_inexact(a) else a for a in leaves]
    return solution(guarded, search, x)


def _search_again(task: Task, polish: Polish | None, search: _Search, tilt: Tilt) -> Array:
    """The same run on the tilted objective, with the first solution in its first population."""
    starts = task.encode(tilt.origin)[None]
    if task.x0 is not None:
        starts = jnp.concatenate([starts, task.x0])[: search.method.size]
    # The user's target is a level of the untilted objective.
    task = dataclasses.replace(task, tilt=tilt, x0=starts, target=None, snapshots=0, keep_population=False)
    return flat_point(search_runs(task, search.method, search.key, search.number[None], polish).x)


def _is_inexact(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


@jax.custom_jvp
def _no_second_derivative(tree: Any) -> Any:
    return tree


@_no_second_derivative.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError("a tilted gradient cannot be differentiated again; drop adjoint for second derivatives")
