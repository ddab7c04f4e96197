"""What the caller found at a batch of points, and the table in which that enters compiled code."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsos._core.method import Details
from jaxsos._engine.evaluation import Measured
from jaxsos._problem.outputs import total_violation
from jaxsos._stepping.machine import Counts


class Answers(NamedTuple):
    """In float64, one row a point. A kind of constraint that is absent has no columns."""

    values: np.ndarray  # (rows,)
    ineq: np.ndarray  # (rows, inequalities)
    eq: np.ndarray  # (rows, equalities)
    aux: list[Any] | None = None  # With `has_aux`, an object for each point.


def counts_of(answers: Answers, constrained: bool) -> Counts:
    """How many constraints the method will be shown, judged by the first answers.

    A constrained search gets at least one, so that `as_table` has a column for any that turn up later.
    """
    ineq, eq = answers.ineq.shape[1], answers.eq.shape[1]
    return Counts(ineq, eq) if ineq or eq else Counts(int(constrained), 0)


def as_table(answers: Answers, counts: Counts, eq_tol: float) -> np.ndarray:
    """A row for each point: its value, its violation, and `counts` constraints.

    If the caller's number of constraints varies, missing ones count as met, and the last column takes on the
    violation of any extra ones. The columns thus always add up to the true violation.
    """
    values, ineq, eq, _ = answers
    table = np.zeros((len(values), 2 + sum(counts)))
    table[:, 0], table[:, 1] = values, total_violation([ineq], [eq], eq_tol) if ineq.size or eq.size else 0
    if counts.ineq or counts.eq:
        shown_ineq, shown_eq = table[:, 2 : 2 + counts.ineq], table[:, 2 + counts.ineq :]
        shown_ineq[:, : ineq.shape[1]], shown_eq[:, : eq.shape[1]] = (
            ineq[:, : counts.ineq],
            eq[:, : counts.eq],
        )
        if ineq.shape[1] > counts.ineq or eq.shape[1] > counts.eq:
            extra = total_violation([ineq[:, counts.ineq :]], [eq[:, counts.eq :]], eq_tol)
            last = shown_ineq[:, -1] if counts.ineq else shown_eq[:, -1]
            met = np.maximum(last, 0) if counts.ineq else np.maximum(np.abs(last), eq_tol)
            last[:] = np.where(extra == 0, last, met + extra)
    return table


def from_table(table: Array, counts: Counts, constrained: bool) -> Measured:
    details = Details(table[:, 2 : 2 + counts.ineq], table[:, 2 + counts.ineq :])
    return Measured(table[:, 0], table[:, 1] if constrained else None, details)
