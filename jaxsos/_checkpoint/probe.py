"""Tell a saved search's functions from others, though a file holds no code."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._checkpoint.file import File
from jaxsos._problem.host import host
from jaxsos._problem.outputs import OBJECTIVE, total_violation
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.compat import enable_x64

# Another device may round the functions' values differently, in float32 by as much as a part in 1,000.
_TOLERANCE = 1e-2


def own_precision(task: Task) -> contextlib.AbstractContextManager[Any]:
    """Keep a float64 search in float64 after the caller has left the `enable_x64` block that made it."""
    return enable_x64(True) if task.dtype == np.float64 else contextlib.nullcontext()


def probe(task: Task) -> dict[str, Any]:
    """The objective and the violation at one fixed point, which tell most problems apart.

    A host function may be costly and a noisy one tells nothing, so neither is called.
    """
    if all(isinstance(term, host) for term in task.functions.code.terms):
        return {}
    with own_precision(task):
        values = jax.device_get(_measure(jax.device_put(task)))
    return {name: np.asarray(value, float).tolist() for name, value in values.items()}


def check_probe(file: File, values: dict[str, Any]) -> None:
    for name, value in values.items():
        saved = file.header.get("probe", {}).get(name, value)
        if not np.allclose(saved, value, rtol=_TOLERANCE, atol=0, equal_nan=True):
            raise ValueError(
                f"{file.path} was saved for another problem: its {name} at a test point was {saved}, "
                f"not {value}; give the saved search's functions, or use another file"
            )


@bounded_jit
def _measure(task: Task) -> dict[str, Any]:
    if task.max_evals.ndim:  # From a `vmap` of `init`.
        return jax.vmap(_measure)(task)
    # Steps of the golden ratio keep off the centre and the diagonals, where many functions agree.
    fraction = (np.arange(1, len(task.lower) + 1) * 0.618034 % 1).astype(task.dtype)
    lower, upper = task.lower, task.upper
    if task.log is not None or task.limits is not None:
        lower, upper = task.search_box()
    if task.limits is not None and task.x0 is not None and task.scale is not None:
        lower, upper = (
            jnp.maximum(task.x0[0] - task.scale, lower),
            jnp.minimum(task.x0[0] + task.scale, upper),
        )
    point = task.decode(lower * (1 - fraction) + upper * fraction)
    functions = task.callables()
    terms = [term for term, function in enumerate(functions) if not isinstance(function, host | noisy)]
    if task.has_aux and OBJECTIVE not in terms:  # The constraints need the objective's aux.
        return {}
    outputs, split = task.outputs_at(point, {}, terms), 1 + task.functions.code.inequalities
    known = {"objective": outputs[OBJECTIVE][0]} if OBJECTIVE in terms else {}
    if set(range(1, len(functions))) <= set(terms):
        ineq, eq = ([outputs[k] for k in group] for group in (range(1, split), range(split, len(functions))))
        known["violation"] = total_violation(ineq, eq, task.eq_tol)
    return known
