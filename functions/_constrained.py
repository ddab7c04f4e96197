"""Registry entries for problems of a fixed size with constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsos import Bounds, Problem
from jaxsos.functions._entry import Entry, numbered, on_points

# A model gives the objective, the inequalities (at most 0) and the equalities (0) at one point.
Terms = tuple[Array, list[Array], list[Array]]
Model = Callable[[Array], Terms]


# Each of these calls the whole model. That costs nothing, since the compiler drops the unused terms.
def _objective(model: Model, x: Array) -> Array:
    return model(x)[0]


def _inequalities(model: Model, x: Array) -> Array:
    return jnp.stack(model(x)[1])


def _equalities(model: Model, x: Array) -> Array:
    return jnp.stack(model(x)[2])


def constrained(
    model: Model,
    description: str,
    *,
    box: Sequence[tuple[float, float]],
    f_opt: float,
    x_opt: Sequence[float],
    ineq: int = 0,
    eq: int = 0,
    integers: Sequence[int] = (),
    tolerance: float | None = None,
    variables: Sequence[str] = (),
    units: float | Sequence[float] = 1.0,
) -> Entry:
    """The registry's entry for a model.

    `ineq` and `eq` count the model's constraints, and `integers` lists the positions of whole variables.
    `variables` names them all. Papers print each variable multiplied by its entry in `units`.
    """

    def design(x: np.ndarray) -> dict[str, float]:
        return dict(zip(variables, np.multiply(x, units).tolist(), strict=True)) if variables else numbered(x)

    def build(dim: int) -> Problem:
        def function(part: Any) -> Partial:
            return on_points(dim, part, Partial(model))

        return Problem(
            function(_objective),
            Bounds(*np.array(box, float).T.copy()),
            ineq=function(_inequalities) if ineq else None,
            eq=function(_equalities) if eq else None,
            integrality=np.isin(np.arange(dim), integers) if integers else None,
            f_opt=f_opt,
            x_opt=np.array(x_opt, float),
            tolerance=tolerance or 1e-4 * max(1, abs(f_opt)),
        )

    kinds = {"inequalit": ineq, "equalit": eq}
    counts = [f"{count} {stem}{'y' if count == 1 else 'ies'}" for stem, count in kinds.items() if count]
    return Entry(", ".join([description, *counts]), (len(box),), build, design=design)
