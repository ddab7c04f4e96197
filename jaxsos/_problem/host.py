"""Functions that JAX cannot trace."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from jaxsos._problem.outputs import OBJECTIVE, Outputs


@dataclass(frozen=True, eq=False)
class host:
    """Wrap an objective or constraint that JAX cannot trace: NumPy code, a simulator, another program.

    `fun` gets NumPy arrays, in float64 unless the bounds are float32, and is called at exactly `nfev` points,
    less those that `cache` and `feasible_only` spare it. If it raises, the exception reaches the caller of
    `minimize` with the result so far as its `partial_result` attribute. Under a JAX transformation, and in
    `init` and `step`, it is a `jax.pure_callback` in JAX's precision: it must then be pure and not raise.

    One point's host functions are called one after another, the objective first, in one worker.

    Args:
        fun: `fun(x, *args)`.
        vectorized: `fun` takes many points, one a row, and returns one result per row.
        executor: A `concurrent.futures.Executor` that evaluates the points of a batch in parallel. The
            search's other host functions join it, unless they are vectorized or name their own.
        cache: Never call `fun` twice at one point in a search, whatever the run, nor the host functions
            that follow it. A repeat still counts towards `max_evals`.
        feasible_only: Never call `fun` where an inequality fails. Such a point still counts towards
            `max_evals`, and is judged by its violation alone.

    Examples:
        >>> distance = jaxsos.host(lambda x: np.abs(x - 1).sum())
        >>> int(jaxsos.minimize(distance, [(-5, 5)] * 2, key=0, method="de", max_evals=200).nfev)
        200
    """

    fun: Callable[..., Any]
    _: KW_ONLY
    vectorized: bool = False
    executor: Executor | None = None
    cache: bool = False
    feasible_only: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"host needs a function, not {self.fun!r}; pass the function without calling it")
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                f"executor={self.executor!r} is not a concurrent.futures.Executor; "
                "pass a ThreadPoolExecutor or a ProcessPoolExecutor"
            )
        if self.vectorized and self.executor is not None:
            raise ValueError("an executor spreads single points; drop it, or drop vectorized=True")
        for name in ("cache", "feasible_only"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args)


class plain_constraint(host):
    """A constraint that the user did not wrap, but that cannot be traced, as it takes a host function's aux.

    It is called in the caller's process, and never sent to a pool.
    """


@dataclass
class HostMemory:
    """What the host functions of one search keep from batch to batch."""

    executors: dict[int, Executor | None] | None = None  # By term. None until the first batch.
    caches: dict[Hashable, dict[bytes, Outputs]] = field(default_factory=dict)  # By `args`, then by point.


# A callback belongs to compiled code and not to one search, so its memory is kept here. It is found by the
# search's first host function, and then by the identities of all its functions.
_callback_memories: weakref.WeakKeyDictionary[host, dict[Hashable, HostMemory]] = weakref.WeakKeyDictionary()


def callback_memory(functions: Sequence[Any]) -> HostMemory:
    first = next(function for function in functions if isinstance(function, host))
    identities = tuple(id(function) if isinstance(function, host) else None for function in functions)
    return _callback_memories.setdefault(first, {}).setdefault(identities, HostMemory())


def guards(functions: Sequence[Any], inequalities: int, term: int) -> list[int]:
    """The inequalities that must hold before function number `term` is called.

    `functions` are the objective, the inequalities and the equalities. Inequalities that are themselves
    `feasible_only` wait for the others, and then take their turns in order.
    """

    def waits(number: int) -> bool:
        return isinstance(functions[number], host) and functions[number].feasible_only

    if not waits(term):
        return []
    return [k for k in range(1, inequalities + 1) if not waits(k) or not 0 < term <= k]


def begin_search(functions: Sequence[Any], inequalities: int, reevaluates: bool) -> None:
    """Check the host functions of a new search, and forget what earlier searches cached of them."""
    for term, function in enumerate(functions):
        if not isinstance(function, host):
            continue
        if function.feasible_only and not guards(functions, inequalities, term):
            raise ValueError("feasible_only has no inequality to go by; pass ineq=, or drop feasible_only")
        if function.cache and reevaluates and term == OBJECTIVE:
            raise ValueError("a cached objective cannot be re-evaluated; drop cache=True or reevaluate")
        _callback_memories.pop(function, None)
