"""The search with the evaluations left to the caller."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsos._checkpoint.settings import left_open
from jaxsos._core.registry import DEFAULT_METHOD
from jaxsos._engine.job import job_without_functions
from jaxsos._engine.result import Result
from jaxsos._engine.watch import Watch
from jaxsos._host.answers import Answers
from jaxsos._host.precision import own_settings, with_exact_levels
from jaxsos._host.search import HostSearch
from jaxsos._problem.outputs import refuse_truth_values
from jaxsos._util.checks import is_traced
from jaxsos._xla.compat import is_staging

_NOT_TRACEABLE = (
    "AskTell lives in Python, so it cannot be used under jit, scan, vmap or grad; "
    "use the pure functions jaxsos.init(None, bounds, key=key), jaxsos.ask and jaxsos.tell"
)


class AskTell:
    """An optimizer that hands out points and takes back their values.

    With the same arguments it gives the result of `minimize`. With `runs`, a batch holds the points of
    all unfinished runs, one run after another. It computes in float64 whether or not x64 is on. It lives in
    Python: under `jit`, use the pure `ask` and `tell`.

    Args:
        bounds: As for `minimize`. The points are float64 unless the bounds are float32.
        key: As for `minimize`.
        constrained: Whether `tell` will also get constraint values.
        max_seconds: End the search at the first `tell` after this long. The clock starts here, or at `load`.
        callback: As for `minimize`. `tell` calls it after each generation.
        options: The other arguments of `minimize`, except the functions, `args`, `polish`, `progress`
            and `checkpoint`.

    >>> search = jaxsos.AskTell([(-1, 1)] * 2, key=0, method="de", max_evals=200)
    >>> while not search.done:
    ...     search.tell(np.sum(search.ask() ** 2, axis=1))
    >>> int(search.result().nfev)
    200
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        key: int | Array,
        constrained: bool = False,
        max_seconds: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        **options: Any,
    ) -> None:
        if options.keys() & {"args", "ineq", "eq", "has_aux"}:
            raise TypeError(
                "AskTell calls no function; pass constrained=True, and the constraint values to tell"
            )
        if is_staging() or is_traced((bounds, key, options)):
            raise TypeError(_NOT_TRACEABLE)
        self._watch, self._left_open = Watch(max_seconds, callback), left_open(options)
        with own_settings():
            job = with_exact_levels(job_without_functions(bounds, key, bool(constrained), options), options)
        if job.method.uses_gradients:
            raise TypeError(
                f"{job.method.name} needs derivatives, which tell cannot take; "
                f'use method="{DEFAULT_METHOD}", which needs none, or the pure jaxsos.ask and jaxsos.tell'
            )
        self._search = HostSearch.begin(job)
        self._must_ask = False  # Set by `load`, if the points that were handed out are no longer wanted.
        self._watch.restart()

    @property
    def done(self) -> bool:
        """Whether every run has spent its budget or has been stopped."""
        return self._search.done

    def ask(self) -> Any:
        """The next points, on a leading axis, as NumPy arrays. Until `tell`, it gives the same ones again."""
        self._refuse_if_done()
        self._must_ask = False
        return self._search.task.layout.unflatten(self._search.points())

    def tell(self, values: Any, *, ineq: Any = None, eq: Any = None) -> None:
        """Report the objective, and any constraints, at the points of `ask`, in their order.

        Args:
            values: One number a point. NaN marks a failed evaluation.
            ineq: One number or one row a point, each at most 0 where feasible.
            eq: One number or one row a point, each within `eq_tol` of 0 where feasible.
        """
        self._refuse_if_done()
        if self._must_ask:
            raise RuntimeError(
                "this search now asks for other points than when it was saved, because of a new release or "
                "a larger budget; call ask again, and tell the values of those"
            )
        if self._search.task.constrained == (ineq is None and eq is None):
            raise ValueError(
                "tell takes ineq or eq exactly when AskTell has constrained=True; change one of the two"
            )
        count = sum(run.progress.live for run in self._search.runs)
        answers = Answers(
            _rows("values", values, count)[:, 0], _rows("ineq", ineq, count), _rows("eq", eq, count)
        )
        began = time.perf_counter()
        try:
            self._search = self._search.told(answers)
        except (TypeError, ValueError):
            if is_staging():  # Asked only now, since asking takes as long as a cheap objective does.
                raise TypeError(_NOT_TRACEABLE) from None
            raise
        if self._watch:
            self._search = self._search.watched(self._watch, began)

    def result(self) -> Result:
        """The result so far."""
        return self._search.result()

    def _refuse_if_done(self) -> None:
        if self.done:
            raise RuntimeError("the search is done and has no more points; check .done, then read .result()")


def _rows(name: str, given: Any, count: int) -> np.ndarray:
    if given is None and name != "values":
        return np.empty((count, 0))
    try:
        array = np.asarray(given)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(_NOT_TRACEABLE) from None
    refuse_truth_values(array)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} has complex numbers; give their real parts or their magnitudes")
    if array.shape[:1] != (count,) or (name == "values" and array.size != count):
        raise ValueError(f"{name} has shape {array.shape}, but ask gave {count} points; give one per point")
    return array.astype(float).reshape(count, -1)
