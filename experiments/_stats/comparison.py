"""All the tests across problems, for one table of problems × methods."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsos._util.checks import unknown_name
from jaxsos.experiments._stats.statistics import (
    Friedman,
    Holm,
    SignedRank,
    as_numbers,
    critical_difference,
    friedman,
    holm,
    signed_rank,
)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Several methods compared over several problems.

    Attributes:
        methods: The methods' labels, in the table's order.
        problem_count: The number of problems.
        control: The label of the method that the others are tested against.
        alpha: The significance level.
        friedman: Mean ranks, and the tests of whether any method differs.
        holm: Each other method against the control on mean ranks, by its label.
        signed_rank: The control against each other method, by its label.
        critical_difference: Nemenyi's least significant gap between any two mean ranks.
    """

    methods: tuple[str, ...]
    problem_count: int
    control: str
    alpha: float
    friedman: Friedman
    holm: dict[str, Holm]
    signed_rank: dict[str, SignedRank]
    critical_difference: float


def compare(
    table: Any,
    methods: Sequence[str],
    *,
    control: str | None = None,
    alpha: float = 0.05,
    maximize: bool = False,
    violation: Any = None,
) -> Comparison:
    """Friedman, Iman–Davenport, Holm and Wilcoxon tests on a table with one row per problem.

    Args:
        table: One value for each problem and method, such as the mean error. A missing one (None, or
            masked) is refused. NaN ranks worst, with a warning.
        methods: The columns' labels.
        control: The label of the method to test the others against; by default the best ranked.
        alpha: The significance level.
        maximize: Larger values are better.
        violation: A table of the same shape, which is ranked before the values.

    Examples:
        >>> from jaxsos import experiments
        >>> comparison = experiments.compare([[0.2, 0.1], [4.0, 3.0], [9.0, 7.0]], ["DE", "SOS"])
        >>> comparison.control, comparison.signed_rank["DE"].wins
        ('SOS', 3)
    """
    methods = tuple(methods)
    check_test_options(methods, control, alpha)
    table = as_numbers("table", table, 2, negate=maximize)
    violation = np.zeros_like(table) if violation is None else as_numbers("violation", violation, 2)
    overall = friedman(table, violation=violation)
    problems, columns = table.shape
    if columns != len(methods) or columns != len(set(methods)):
        raise ValueError(f"the table has {columns} columns; give as many different labels as methods")
    index = int(np.argmin(overall.mean_ranks)) if control is None else methods.index(control)
    return Comparison(
        methods=methods,
        problem_count=problems,
        control=methods[index],
        alpha=alpha,
        friedman=overall,
        holm={
            methods[test.index]: test
            for test in holm(overall.mean_ranks, problem_count=problems, control=index)
        },
        signed_rank={
            label: signed_rank(
                table[:, index], table[:, j], violations=(violation[:, index], violation[:, j])
            )
            for j, label in enumerate(methods)
            if j != index
        },
        critical_difference=critical_difference(columns, problems, alpha),
    )


def check_test_options(methods: Sequence[str], control: str | None, alpha: float) -> None:
    if control is not None and control not in methods:
        raise ValueError(unknown_name("control", control, methods))
    if not isinstance(alpha, numbers.Real) or not 1e-6 <= alpha <= 0.5:
        raise ValueError(f"alpha={alpha!r} is out of range; use a level from 1e-6 to 0.5, such as 0.05")
