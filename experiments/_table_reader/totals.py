"""Tell a row that sums up the others, such as "Mean rank" or "+/=/−", from a problem."""

import functools
import logging
import re
from collections.abc import Sequence

import numpy as np

from jaxsos.experiments._table_reader.headings import looks_like_problem, statistic_of

# A row whose name has one of these words may be a total. "Sum" is left out: test functions' names have it.
_TELLING = re.compile(r"(sub)?totals?|mean|average|avg|rank(s|ings?)?|wins|overall|friedman|wilcoxon|std|sd")
_SUMMING = re.compile(
    rf"{_TELLING.pattern}|sum|ave|median|geomean|best|worst|min|max|stdev|deviation|scores?|count|pvalues?"
    r"|win|ties?|draws?|los[est]|loses|losses|better|worse|similar|equal"
)
_FILLING = re.compile(
    r"of|the|no|nr|num|number|grand|final|standard|dev|geometric|all|s|(value|test|error)s?"
)
# Counts of wins, ties and losses, and the sums of Wilcoxon's ranks.
_TALLY = re.compile(r"[-+−–=≈~<>/|, ]+|[wtlbsed]( ?[/|] ?[wtlbsed]){2}|r[-+−]")

log = logging.getLogger("jaxsos")


@functools.lru_cache(maxsize=2**12)
def is_total(label: str) -> bool:
    """Whether a label has only the words of a summary, so that it cannot well be a problem's name."""
    text = re.sub(r"(?<=\S) ?\(.*\)$", "", label.lower()).strip("():* ")
    words = re.findall(r"[^\W_]+", re.sub(r"\bp\W?val(ue)?", "pvalue", text))
    summing = [word for word in words if not _FILLING.fullmatch(word)]
    if _TALLY.fullmatch(text) or statistic_of(text) not in (None, "other"):
        return not re.fullmatch("σ|μ|sigma|med|media|dev", text)  # Data sets have such names.
    if len(words) > 1 and {*words} <= {"min", "max"}:  # Min-Min and Max-Min are scheduling heuristics.
        return False
    return bool(summing) and all(map(_SUMMING.fullmatch, summing))


def check_for_totals(names: Sequence[str], values: np.ndarray, are_problems: bool) -> None:
    """Stop at a row of problems × methods that may be a total, or warn if the user says that none is."""
    if (row := _doubtful_total(names, values)) is None:
        return
    name = names[row]
    if not are_problems:
        raise ValueError(
            f"the row {name!r} may sum up the others; add --leave-out {name!r}, "
            "or --rows problems if it is a problem"
        )
    log.warning(f"the row {name!r} may sum up the others, but counts as a problem")


def _doubtful_total(names: Sequence[str], values: np.ndarray) -> int | None:
    """The first row that may be a summary although `is_total` does not know its name."""
    numbered = 0  # The rows so far with a digit in their name.
    for row, name in enumerate(names):
        if any(map(_TELLING.fullmatch, re.findall(r"[^\W_]+", name.lower()))):
            return row
        if any(map(str.isdigit, name)):
            numbered += 1
        elif row > 2 and row >= len(names) - 5 and not looks_like_problem(name):
            above, own = values[:row], values[row]
            if _follows_from(above, own) or (numbered == row and _are_counts_or_ranks(above, own)):
                return row
    return None


def _follows_from(above: np.ndarray, row: np.ndarray) -> bool:
    """Whether a row is the sum, the mean or the mean rank of those above it, to about three digits."""
    if np.ptp(above, axis=0).max() == 0 or not row.any():
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        signs = np.sign(above[:, :, None] - above[:, None, :])
        ranks = signs.sum(axis=2) / 2 + (above.shape[1] + 1) / 2
        summaries = above.sum(axis=0), above.mean(axis=0), ranks.mean(axis=0)
    return any(np.allclose(row, summary, rtol=5e-3, atol=0) for summary in summaries)


def _are_counts_or_ranks(above: np.ndarray, row: np.ndarray) -> bool:
    problems, methods = above.shape
    are_counts = np.all((row == row.round()) & (row >= 0) & (row <= max(problems, methods))) and row.any()
    return bool(are_counts or np.isclose(row.sum(), methods * (methods + 1) / 2, rtol=5e-3))
