"""Statistical tests on optimizers' results. Smaller values are better throughout.

The tests across problems follow Demšar, "Statistical comparisons of classifiers over multiple data sets",
JMLR 7 (2006).
"""

import inspect
import itertools
import math
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads `scipy.stats`, which is slow, on first use. A summary has no need of it.

from jaxsos._util.checks import whole_number

# With ties, a test lists every rearrangement of samples up to these sizes, and approximates beyond them.
_MOST_PAIRS = 13
_MOST_SPLITS = math.comb(16, 8)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A sample's order statistics, mean and standard deviation (with n - 1)."""

    best: float
    median: float
    mean: float
    worst: float
    std: float


@dataclass(frozen=True, kw_only=True)
class Friedman:
    """Friedman's χ², corrected for ties, and Iman and Davenport's F. Rank 1 is the best."""

    mean_ranks: tuple[float, ...]
    statistic: float
    p_value: float
    iman_davenport: float
    iman_davenport_p_value: float


@dataclass(frozen=True, kw_only=True)
class Holm:
    """The method in column `index` against the control. `z` is positive when its mean rank is larger."""

    index: int
    z: float
    p_value: float
    adjusted_p_value: float


@dataclass(frozen=True, kw_only=True)
class SignedRank:
    """Wilcoxon's signed-rank test. `r_plus` sums the ranks of the pairs that the first sample wins."""

    r_plus: float
    r_minus: float
    p_value: float
    wins: int
    ties: int
    losses: int


@dataclass(frozen=True, kw_only=True)
class RankSum:
    """Wilcoxon's rank-sum test. `superiority` is the chance that a run of the first sample beats one of the
    second, with a tie as half (Vargha and Delaney's A)."""

    superiority: float
    p_value: float


def summarize(values: Any) -> Summary:
    """Best, median, mean, worst and standard deviation, accurate even for values such as 1e-300.

    Examples:
        >>> from jaxsos import experiments
        >>> experiments.summarize([1.0, 3.0, 5.0])
        Summary(best=1.0, median=3.0, mean=3.0, worst=5.0, std=2.0)
    """
    values = np.sort(as_numbers("values", values, 1))
    best, worst = float(values[0]), float(values[-1])
    if best == worst:
        return Summary(best=best, median=best, mean=best, worst=worst, std=0.0)
    low, high = float(values[(len(values) - 1) // 2]), float(values[len(values) // 2])
    median = low if low == high else low / 2 + high / 2
    if math.isinf(best) or math.isinf(worst):
        mean = worst if math.isinf(worst) else best
        return Summary(best=best, median=median, mean=mean, worst=worst, std=math.inf)
    # Squares of tiny errors underflow to 0. A power of two rescales them exactly.
    exponent = math.frexp(max(-best, worst))[1]
    scaled = np.ldexp(values, -exponent)
    mean, std = np.ldexp([scaled.mean(), scaled.std(ddof=1)], exponent).tolist()
    return Summary(best=best, median=median, mean=mean, worst=worst, std=std)


def rank(values: Any, violation: Any = None) -> np.ndarray:
    """Ranks from 1, with ties averaged. A smaller violation comes first, whatever the value."""
    values = as_numbers("values", values, 1)
    first, second = map(scipy.stats.rankdata, (_violations(violation, values), values))
    # Ranks step by at least ½ and reach len(values), so with this weight the violation always decides first.
    return scipy.stats.rankdata(first * len(values) * 2 + second)


def friedman(table: Any, *, violation: Any = None) -> Friedman:
    """Friedman's test on a table with one row per problem and one column per method.

    Args:
        table: At least 2 problems and 2 methods.
        violation: A table of the same shape, which is ranked before the values.

    Examples:
        >>> from jaxsos import experiments
        >>> test = experiments.friedman([[1, 2, 3], [1, 3, 2], [1, 2, 3], [2, 1, 3]])
        >>> test.mean_ranks, test.statistic
        ((1.25, 2.0, 2.75), 4.5)
    """
    table = as_numbers("table", table, 2)
    n, k = table.shape
    if n < 2 or k < 2:
        raise ValueError(f"the table has {n} problem(s) and {k} method(s); give at least 2 of each")
    ranks = np.array([rank(*row) for row in zip(table, _violations(violation, table), strict=True)])
    mean_ranks = tuple(ranks.mean(axis=0).tolist())
    centred = ranks - (k + 1) / 2
    # χ² is (k − 1) times the ranks' sum of squares between methods, over their total sum of squares. That
    # form is corrected for ties. It is written out because SciPy's function refuses two methods.
    between, total = float(np.sum(centred.sum(axis=0) ** 2)), float(np.sum(centred**2))
    statistic = (k - 1) * between / total if total else 0.0
    if total == 0:
        f, f_p = 0.0, 1.0
    elif between == n * total:
        # Every problem agrees, so F is infinite. Its p-value is the exact chance of such agreement.
        ties = np.unique(ranks[0], return_counts=True)[1]
        log_orders = math.lgamma(k + 1) - sum(math.lgamma(count + 1) for count in ties)
        f, f_p = math.inf, math.exp(-(n - 1) * log_orders)
    else:
        f = (n - 1) * between / (n * total - between)
        f_p = float(scipy.stats.f.sf(f, k - 1, (k - 1) * (n - 1)))
    p = float(scipy.stats.chi2.sf(statistic, k - 1))
    return Friedman(
        mean_ranks=mean_ranks, statistic=statistic, p_value=p, iman_davenport=f, iman_davenport_p_value=f_p
    )


def holm(mean_ranks: Sequence[float], *, problem_count: int, control: int) -> tuple[Holm, ...]:
    """Holm's two-sided comparison of each method with the control, the smallest p-value first.

    Args:
        mean_ranks: Each method's mean rank.
        problem_count: The number of problems that were ranked.
        control: The control's index in `mean_ranks`.

    Examples:
        >>> from jaxsos import experiments
        >>> tests = experiments.holm([1.25, 2.0, 2.75], problem_count=20, control=0)
        >>> [(test.index, round(test.adjusted_p_value, 3)) for test in tests]
        [(2, 0.0), (1, 0.018)]
    """
    ranks = as_numbers("mean_ranks", mean_ranks, 1)
    k = len(ranks)
    control = whole_number("control", control, 0, k - 1)
    z = (ranks - ranks[control]) / _rank_error(k, whole_number("problem_count", problem_count, 1))
    p = 2 * scipy.stats.norm.sf(np.abs(z))
    order = [int(index) for index in np.argsort(-np.abs(z), kind="stable") if index != control]
    adjusted = np.minimum(np.maximum.accumulate(p[order] * np.arange(k - 1, 0, -1)), 1)
    return tuple(
        Holm(index=i, z=float(z[i]), p_value=float(p[i]), adjusted_p_value=float(a))
        for i, a in zip(order, adjusted, strict=True)
    )


def critical_difference(methods: int, problems: int, alpha: float) -> float:
    """The least gap between two mean ranks that Nemenyi's test calls significant."""
    quantile = scipy.stats.studentized_range.ppf(1 - alpha, methods, np.inf) / math.sqrt(2)
    return float(quantile * _rank_error(methods, problems))


def signed_rank(first: Any, second: Any, *, violations: tuple[Any, Any] = (None, None)) -> SignedRank:
    """Wilcoxon's two-sided signed-rank test on paired values. Tied pairs are left out.

    A pair whose `violations` differ goes to the smaller one, and outweighs any difference in value.

    Examples:
        >>> from jaxsos import experiments
        >>> test = experiments.signed_rank([1, 2, 3, 4, 5, 6], [2, 4, 6, 8, 10, 12])
        >>> test.wins, test.p_value
        (6, 0.03125)
    """
    first, second = as_numbers("first", first, 1), as_numbers("second", second, 1)
    if len(first) != len(second):
        raise ValueError(f"the samples have {len(first)} and {len(second)} values; give them in pairs")
    ours, theirs = _violations(violations[0], first), _violations(violations[1], second)
    with np.errstate(invalid="ignore", over="ignore"):
        gains = np.where(first == second, 0.0, second - first)
    gains = np.where(ours == theirs, gains, np.where(ours < theirs, np.inf, -np.inf))
    # Without rounding, 0.3 - 0.1 and 0.4 - 0.2 would not tie.
    gains = np.array([float(f"{gain:.12g}") for gain in gains if gain != 0])
    ranks, won = scipy.stats.rankdata(np.abs(gains)), gains > 0
    signed = np.where(won, ranks, -ranks)
    if len(gains) < 2:
        p_value = 1.0
    elif len(set(ranks)) < len(gains) <= _MOST_PAIRS:
        # With ties SciPy also lists every sign pattern, but takes seconds to do it.
        p_value = _exact_p((signed,), "samples")
    else:
        p_value = float(scipy.stats.wilcoxon(signed).pvalue)
    return SignedRank(
        r_plus=float(ranks[won].sum()),
        r_minus=float(ranks[~won].sum()),
        p_value=p_value,
        wins=int(won.sum()),
        ties=len(first) - len(gains),
        losses=int((~won).sum()),
    )


def rank_sum(first: Any, second: Any, *, violations: tuple[Any, Any] = (None, None)) -> RankSum:
    """Wilcoxon's two-sided rank-sum (Mann–Whitney) test. `violations` are ranked before the values.

    Examples:
        >>> from jaxsos import experiments
        >>> test = experiments.rank_sum([1, 2, 3, 4], [5, 6, 7, 8])
        >>> test.superiority, round(test.p_value, 3)
        (1.0, 0.029)
    """
    first, second = as_numbers("first", first, 1), as_numbers("second", second, 1)
    violation = np.concatenate([_violations(violations[0], first), _violations(violations[1], second)])
    ranks = rank(np.concatenate([first, second]), violation)
    if np.ptp(ranks) == 0:
        return RankSum(superiority=0.5, p_value=1.0)
    samples = ranks[len(first) :], ranks[: len(first)]
    u, p_value = map(float, scipy.stats.mannwhitneyu(*samples))
    few = min(map(len, samples)) <= 8 and math.comb(len(ranks), len(first)) <= _MOST_SPLITS
    if few and len(set(ranks)) < len(ranks) and min(map(len, samples)) > 1:
        # Given ties, SciPy approximates even here, and would call three runs against three significant.
        p_value = _exact_p(samples, "independent")
    return RankSum(superiority=u / (len(first) * len(second)), p_value=p_value)


def _exact_p(samples: tuple[np.ndarray, ...], kind: str) -> float:
    """The two-sided p-value of the first sample's sum, over every rearrangement."""
    test = scipy.stats.permutation_test(
        samples, lambda first, *_, axis: first.sum(axis), permutation_type=kind, n_resamples=np.inf
    )
    return float(test.pvalue)


def shapiro_wilk(values: Any) -> float | None:
    """The p-value of Shapiro and Wilk's test of normality.

    It is None where the test does not apply: to equal or infinite values, or outside 3 to 5000 of them.

    Examples:
        >>> from jaxsos import experiments
        >>> experiments.shapiro_wilk([1.0, 1.1, 1.2, 1.3, 90.0]) < 0.05
        True
    """
    values = as_numbers("values", values, 1)
    if not 3 <= len(values) <= 5000 or not np.all(np.isfinite(values)) or values.min() == values.max():
        return None
    # SciPy treats values within 1e-19 of each other as equal. The test ignores scale, so they are rescaled.
    values = values / np.abs(values).max()
    return float(scipy.stats.shapiro((values - values.min()) / np.ptp(values)).pvalue)


def _rank_error(methods: int, problems: int) -> float:
    return math.sqrt(methods * (methods + 1) / (6 * problems))


def as_numbers(name: str, values: Any, ndim: int, *, negate: bool = False) -> np.ndarray:
    """Checked floats. A missing value is refused. NaN may be one, so it warns, and then ranks worst."""
    shape = "a list" if ndim == 1 else "a table"
    try:
        cells: np.ma.MaskedArray = np.ma.array(
            values, dtype=None if isinstance(values, np.ndarray) else object
        )
        missing = np.ma.getmaskarray(cells)
        if cells.dtype == object:
            missing = missing | np.vectorize(_is_missing, otypes=[bool])(cells.data)
        array = np.where(missing, 0, cells.data).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {shape} of numbers") from None
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; give {shape} of numbers that is not empty")
    part = "its problem or its method" if ndim == 2 else "it (of paired samples, the pair)"
    worst = "-inf" if negate else "inf"
    if missing.any():
        raise ValueError(
            f"{_first(name, missing)} is missing; leave out {part}, or write {worst} for a failure"
        )
    if (unknown := np.isnan(array)).any():
        _warn(
            f"{_first(name, unknown)} is NaN, which counts as the worst result; if it is missing, leave out "
            f"{part}, and for a failure write {worst}"
        )
    return np.where(unknown, np.inf, -array if negate else array)


def _is_missing(value: object) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"  # The last is pandas'.


def _first(name: str, marked: np.ndarray) -> str:
    others = f" (and {marked.sum() - 1} more)" if marked.sum() > 1 else ""
    return f"{name}{np.argwhere(marked)[0].tolist()}{others}"


def _warn(message: str) -> None:
    """Warn at the line that called into this package, since Python shows each line's warning once."""
    stack = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame.f_globals.get("__package__") == __package__, stack)
    warnings.warn(message, RuntimeWarning, stacklevel=len(list(inside)) + 1)


def _violations(violation: Any, values: np.ndarray) -> np.ndarray:
    if violation is None:
        return np.zeros_like(values)
    violation = as_numbers("violation", violation, values.ndim)
    if violation.shape != values.shape:
        raise ValueError(f"violation has shape {violation.shape}; give one for each value, {values.shape}")
    return violation
