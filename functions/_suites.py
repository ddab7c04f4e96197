"""The competitions' suites: which problems each holds, and the rules it is run by."""

from collections.abc import Callable
from dataclasses import dataclass, field

from jaxsos._util.checks import unknown_name
from jaxsos.functions._entry import DEFAULT_DIM
from jaxsos.functions._registry import ENTRIES, checked_dim, plain_spelling


@dataclass(frozen=True)
class Suite:
    """A competition's problems and rules.

    Attributes:
        name: As in `suites()`.
        problems: The problems' full names, in order.
        runs: The official number of runs on each problem.
        tolerance: The official error at which a run counts as solved. It is each problem's own
            `tolerance`, except on CEC2006's g01 to g13, where that grows with the size of `f_opt`.
        default_dim: The dimension that `get` gives, or None if each problem has its own.
    """

    name: str
    problems: tuple[str, ...]
    runs: int
    tolerance: float
    default_dim: int | None
    _budget: Callable[[int], int] = field(repr=False, compare=False)

    def max_evals(self, dim: int | None = None) -> int:
        """The official budget of one run with `dim` variables, by default `default_dim`.

        Examples:
            >>> jaxsos.functions.suite("cec2022").max_evals(20)
            1000000
        """
        if self.default_dim is None:
            return self._budget(0)
        return self._budget(checked_dim(self.name, ENTRIES[self.problems[0]], dim))


def _suite(
    name: str, runs: int, tolerance: float, default_dim: int | None, budget: Callable[[int], int]
) -> Suite:
    problems = tuple(problem for problem in ENTRIES if problem.startswith(f"{name}/"))
    return Suite(name, problems, runs, tolerance, default_dim, budget)


_SUITES = {
    suite.name: suite
    for suite in (
        _suite("cec2006", 25, 1e-4, None, lambda dim: 500_000),
        _suite("cec2013", 51, 1e-8, DEFAULT_DIM, lambda dim: 10_000 * dim),
        _suite("cec2017", 51, 1e-8, DEFAULT_DIM, lambda dim: 10_000 * dim),
        _suite("cec2022", 30, 1e-8, 10, lambda dim: {10: 200_000, 20: 1_000_000}[dim]),
    )
}


def suites() -> tuple[str, ...]:
    """The name of every suite.

    Examples:
        >>> jaxsos.functions.suites()
        ('cec2006', 'cec2013', 'cec2017', 'cec2022')
    """
    return tuple(_SUITES)


def suite(name: str) -> Suite:
    """A competition's problems and rules, by one of the names in `suites()`, in either case.

    Examples:
        >>> rules = jaxsos.functions.suite("CEC2017")
        >>> len(rules.problems), rules.runs, rules.max_evals(10)
        (29, 51, 100000)
    """
    if not isinstance(name, str) or plain_spelling(name) not in _SUITES:
        raise ValueError(unknown_name("suite", name, _SUITES))
    return _SUITES[plain_spelling(name)]
