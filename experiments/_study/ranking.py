"""Rank a study's methods on each problem, and test their differences."""

from typing import NamedTuple

import numpy as np

from jaxsos.experiments._stats.comparison import Comparison, compare
from jaxsos.experiments._stats.statistics import RankSum, rank, rank_sum, summarize
from jaxsos.experiments._study.results import Cell, Results, Row, rows_of, sign


class Outcome(NamedTuple):
    """The control against another method on one problem: better (+), no different (=) or worse (−)."""

    mark: str
    test: RankSum


def losses(cell: Cell) -> np.ndarray:
    """Each run's result, with smaller as better. A run that ended at NaN has failed, and is worst."""
    values = sign(cell) * cell.error
    return np.where(np.isnan(values), np.inf, values)


def _violations(cell: Cell) -> np.ndarray:
    return np.where(cell.feasible, 0.0, np.where(np.isnan(cell.violation), np.inf, cell.violation))


def standing(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """Each method's mean loss, and its rank by feasibility, which decides before the loss does.

    That rank is by the share of infeasible runs, and then by the mean violation.
    """
    means = [summarize(losses(cell)[cell.feasible]).mean if cell.feasible.any() else np.inf for cell in row]
    infeasible = [np.mean(~cell.feasible) for cell in row]
    return np.array(means), rank([_violations(cell).mean() for cell in row], infeasible)


def compare_study(results: Results, control: str | None, alpha: float) -> Comparison | None:
    """The tests across the problems that every method has finished, if there are enough."""
    complete = [standing(row) for row in rows_of(results) if len(row) == len(results.methods)]
    if len(complete) < 2 or len(results.methods) < 2:
        return None
    means, violation = zip(*complete, strict=True)
    return compare(means, results.methods, control=control, alpha=alpha, violation=violation)


def control_of(results: Results, comparison: Comparison | None) -> str:
    """The named control, or else the best ranked: over all problems, or on the one with the most cells."""
    if results.control is not None:
        return results.control
    if comparison is not None:
        return comparison.control
    row = max(rows_of(results), key=len)
    return row[int(np.argmin(rank(*standing(row))))].method


def outcomes(row: Row, control: str | None, alpha: float) -> dict[str, Outcome]:
    """The rank-sum test of the control against each other method, by its label."""
    ours = next((cell for cell in row if cell.method == control), None)
    found = {}
    for cell in row:
        if ours is not None and cell is not ours:
            test = rank_sum(losses(ours), losses(cell), violations=(_violations(ours), _violations(cell)))
            mark = "=" if test.p_value >= alpha else "+" if test.superiority > 0.5 else "−"
            found[cell.method] = Outcome(mark, test)
    return found
