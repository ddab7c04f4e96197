"""The results of a study: one cell of runs for each method on each problem."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsos import Problem, host, noisy
from jaxsos._engine.result import Result
from jaxsos._util.checks import unknown_name
from jaxsos.experiments._text.wording import find_label

RUN_ARRAYS = ("x", "fun", "violation", "feasible", "nfev", "nfev_to_target")
ARRAYS = (*RUN_ARRAYS, "history", "history_violation", "history_evals")
SHARED_ARRAYS = ("history_evals", "diversity_evals")  # The others have a row for each run.

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cell:
    """All the runs of one method on one problem. Arrays are NumPy's, with one row per run.

    Attributes:
        method: The method's label.
        problem: The problem's label.
        dim: The number of variables.
        max_evals: The budget of each run.
        f_opt: The best known value, or None.
        tolerance: A feasible run is solved when it comes this close to `f_opt`.
        zero_below: Errors smaller than this count as 0.
        maximize: Whether larger values are better.
        settings: All that decides the numbers: the method's options, the problem, the seed and so on.
        x: The final points, flattened.
        fun: Their values.
        violation: Their total constraint violations.
        feasible: Whether each meets the constraints.
        nfev: The evaluations that each run used.
        nfev_to_target: The evaluations after which each run was solved, or -1.
        history: The best value so far, at each of `history_evals`.
        history_violation: Its violation.
        history_evals: The evaluation counts at which the history was recorded, shared by all runs.
        wall_seconds: The time that the cell took, with its share of compilation.
        cpu_seconds: The same in processor time, over all threads.
        environment: The versions and the device that it ran with.
        compile_seconds: The part of `wall_seconds` that was spent compiling. None in a cell from 0.1.0.
        options: The method's options as they were used, with the population that it chose.
        uses_gradients: Whether the method used the objective's gradient.
        imported: Whether the runs were read from a table. They then have no points, counts or histories.
        diversity: The population's diversity at each snapshot, or None if the study took none.
        diversity_evals: The snapshots' evaluation counts, shared by all runs.
        ineq: Each inequality's value at `x`, of shape (runs, inequalities). None if the problem has none,
            if a constraint is `host` or `noisy`, and in a cell that was stored before release 0.3.0.
        eq: The same for the equalities.
    """

    method: str
    problem: str
    dim: int
    max_evals: int
    f_opt: float | None
    tolerance: float
    zero_below: float
    maximize: bool
    settings: Mapping[str, Any]
    x: np.ndarray
    fun: np.ndarray
    violation: np.ndarray
    feasible: np.ndarray
    nfev: np.ndarray
    nfev_to_target: np.ndarray
    history: np.ndarray
    history_violation: np.ndarray
    history_evals: np.ndarray
    wall_seconds: float
    cpu_seconds: float
    environment: Mapping[str, Any]
    compile_seconds: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    uses_gradients: bool = False
    imported: bool = False
    diversity: np.ndarray | None = None
    diversity_evals: np.ndarray | None = None
    ineq: np.ndarray | None = None
    eq: np.ndarray | None = None

    @property
    def error(self) -> np.ndarray:
        """Each run's distance from `f_opt`, as 0 under `zero_below`. Without `f_opt`, its value."""
        return self._as_error(self.fun)

    @property
    def error_history(self) -> np.ndarray:
        """`history`, measured as `error` is."""
        return self._as_error(self.history)

    @property
    def solved(self) -> np.ndarray:
        """Whether each run reached a feasible point within `tolerance` of `f_opt`."""
        if self.imported and self.f_opt is not None:
            return self.feasible & (self.error <= self.tolerance)
        return self.nfev_to_target >= 0

    def _as_error(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(float)
        if self.f_opt is None:
            return values
        # In single precision a perfect run returns the rounded optimum, not the exact one.
        f_opt = float(self.fun.dtype.type(self.f_opt))
        errors = f_opt - values if self.maximize else values - f_opt
        return np.where(np.abs(errors) < self.zero_below, 0.0, errors)

    def __repr__(self) -> str:
        return f"Cell({self.method!r} on {self.problem!r}, dim={self.dim}, runs={len(self.fun)})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Results:
    """The finished cells of a study. `results[method, problem]` or `results[method, problem, dim]` is one.

    Attributes:
        title: The study's title.
        control: The label of the study's control method, or None.
        methods: The methods' labels, in the study's order.
        problems: A (label, dimension) pair for each problem, in the study's order.
        cells: The finished cells, problem by problem.
    """

    title: str
    control: str | None
    methods: tuple[str, ...]
    problems: tuple[tuple[str, int], ...]
    cells: tuple[Cell, ...]

    @property
    def missing(self) -> int:
        """The number of cells that have not finished."""
        return len(self.methods) * len(self.problems) - len(self.cells)

    @cached_property
    def _by_key(self) -> dict[tuple[Any, ...], Cell]:
        return {(cell.method, cell.problem, cell.dim): cell for cell in self.cells}

    def row(self, problem: str, dim: int) -> list[Cell]:
        """The finished cells of one problem, in the order of `methods`."""
        keys = [(method, problem, dim) for method in self.methods]
        return [self._by_key[key] for key in keys if key in self._by_key]

    def run_table(self, *, points: bool = False) -> Columns:
        """A row for each run, as columns by name, for `pandas.DataFrame` or `polars.DataFrame`.

        It has the columns of `results.csv`, with NaN for no number, and `uses_gradients` and `imported`.

        Args:
            points: Add each run's final point as `x1`, `x2`, …, and its inequalities and equalities as
                `g1`, … and `h1`, …. A run that has fewer of them than another has NaN in the rest.
        """
        table = _stacked(map(run_columns, self.cells))
        return table | _point_columns(self.cells) if points else table

    def history_table(self) -> Columns:
        """A row for each run and point of its history, in the form of `run_table`.

        The columns are `method`, `problem`, `dim`, `run`, `evals`, `fun`, `error` and `violation`.
        """
        return _stacked(map(_history_columns, self.cells))

    def __getitem__(self, key: tuple[str, str] | tuple[str, str, int]) -> Cell:
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise TypeError("write results[method, problem] or results[method, problem, dim]")
        method, problem, *chosen = key
        method, problem = find_label(method, self.methods), find_label(problem, dict(self.problems))
        if method not in self.methods:
            raise KeyError(unknown_name("method label", method, self.methods))
        dims = [dim for label, dim in self.problems if label == problem]
        if not dims:
            raise KeyError(unknown_name("problem label", problem, dict(self.problems)))
        if not chosen and len(dims) > 1:
            raise KeyError(f"{problem!r} has the dimensions {dims}; write results[method, problem, dim]")
        dim = (chosen or dims)[0]
        if (method, problem, dim) not in self._by_key:
            raise KeyError(f"there is no finished cell of {method!r} on {problem!r} at dimension {dim}")
        return self._by_key[method, problem, dim]

    def __repr__(self) -> str:
        missing = f", {self.missing} cells missing" if self.missing else ""
        return f"Results({self.title!r}: {len(self.methods)} methods, {len(self.problems)} problems{missing})"


Row = list[Cell]


def gather(cells: Iterable[Cell], title: str = "", control: str | None = None) -> Results:
    """Cells as results, with the methods and the problems in the order in which they first appear."""
    cells = tuple(cells)
    methods = tuple(dict.fromkeys(cell.method for cell in cells))
    problems = tuple(dict.fromkeys((cell.problem, cell.dim) for cell in cells))
    return Results(title=title, control=control, methods=methods, problems=problems, cells=cells)


def rows_of(results: Results) -> list[Row]:
    """The finished cells of each problem that has any."""
    return [row for problem in results.problems if (row := results.row(*problem))]


def problem_title(cell: Cell) -> str:
    # A table of runs need not say what the dimension was.
    return f"{cell.problem} (D={cell.dim})" if cell.dim else cell.problem


def sign(cell: Cell) -> int:
    """What `cell.error` is multiplied by for smaller to be better."""
    return -1 if cell.maximize and cell.f_opt is None else 1


def arrays_of(result: Result) -> dict[str, np.ndarray]:
    """A cell's arrays, from the result of a search with `runs`."""
    arrays = {name: np.asarray(getattr(result, name)) for name in ARRAYS if name != "x"}
    leaves = [np.asarray(leaf).reshape(len(arrays["fun"]), -1) for leaf in jax.tree.leaves(result.x)]
    arrays["x"] = np.concatenate(leaves, axis=1)
    if result.diversity is not None:
        arrays |= {
            "diversity": np.asarray(result.diversity),
            "diversity_evals": np.asarray(result.snapshot_evals),
        }
    return {
        name: np.atleast_2d(array)[0] if name in SHARED_ARRAYS else array for name, array in arrays.items()
    }


def constraint_values(problem: Problem, points: Any) -> dict[str, np.ndarray]:
    """A cell's `ineq` and `eq`, at points with a leading axis of runs.

    There are none if a constraint is `host`, which is promised no call outside the budget, or `noisy`,
    whose next value would not be the one that the search saw.
    """
    kinds = {
        name: given if isinstance(given, list | tuple) else [given]
        for name in ("ineq", "eq")
        if (given := getattr(problem, name)) not in (None, [], ())
    }
    if not kinds or any(isinstance(part, host | noisy) for parts in kinds.values() for part in parts):
        return {}

    def at(x: Any) -> dict[str, jax.Array]:
        return {name: ravel_pytree([part(x) for part in parts])[0] for name, parts in kinds.items()}

    return {name: np.asarray(values) for name, values in jax.lax.map(at, points).items()}


def run_columns(cell: Cell) -> Columns:
    unknown = cell.imported
    columns = {
        "method": cell.method,
        "problem": cell.problem,
        "dim": cell.dim,
        "seed": np.nan if unknown else cell.settings["seed"],
        "run": np.arange(len(cell.fun)),
        "max_evals": np.nan if unknown else cell.max_evals,
        "nfev": np.nan if unknown else cell.nfev,
        "fun": cell.fun,
        "error": np.nan if cell.f_opt is None else cell.error,
        "violation": cell.violation,
        "feasible": cell.feasible,
        "solved": cell.solved,
        "nfev_to_target": np.where(cell.nfev_to_target < 0, np.nan, cell.nfev_to_target),
        "uses_gradients": cell.uses_gradients,
        "imported": cell.imported,
    }
    return {name: np.broadcast_to(values, cell.fun.shape) for name, values in columns.items()}  # type: ignore[call-overload]


def _point_columns(cells: Sequence[Cell]) -> Columns:
    columns = {}
    for letter, name in (("x", "x"), ("g", "ineq"), ("h", "eq")):
        blocks = [np.empty((len(c.fun), 0)) if getattr(c, name) is None else getattr(c, name) for c in cells]
        for index in range(max((block.shape[1] for block in blocks), default=0)):
            parts = [b[:, index] if index < b.shape[1] else np.full(len(b), np.nan) for b in blocks]
            columns[f"{letter}{index + 1}"] = np.concatenate(parts)
    return columns


def _history_columns(cell: Cell) -> Columns:
    columns = {
        "method": cell.method,
        "problem": cell.problem,
        "dim": cell.dim,
        "run": np.arange(len(cell.fun))[:, None],
        "evals": cell.history_evals,
        "fun": cell.history,
        "error": np.nan if cell.f_opt is None else cell.error_history,
        "violation": cell.history_violation,
    }
    return {name: np.broadcast_to(values, cell.history.shape).ravel() for name, values in columns.items()}  # type: ignore[call-overload]


def _stacked(tables: Iterable[Columns]) -> Columns:
    parts = list(tables)
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
