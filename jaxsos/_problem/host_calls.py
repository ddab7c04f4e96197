"""Calling a search's host functions at a batch of points.

One point's functions are called one after another, in one worker, so that a constraint may read what the
objective has just left behind. For the same reason they are cached together: a constraint that ran at a point
where the cache had spared the objective would read the simulation of some other point.

The points flow through *stages*, each of which adds the outputs of some functions. Usually there is one. A
vectorized function, or one with a pool of its own, needs another.
"""

import contextlib
import copy
import functools
import itertools
import operator
import os
import pickle
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsos._problem.host import HostMemory, guards, host, plain_constraint
from jaxsos._problem.outputs import AUX, OBJECTIVE, Outputs, as_vector, objective_vector, value_and_aux
from jaxsos._problem.task import Task

_FLOAT64 = np.dtype(float)


class _Call(NamedTuple):
    """One function, in a form that can be sent to another process."""

    term: int
    fun: Callable[..., Any]
    guards: tuple[int, ...]  # The inequalities that must hold where it is called.
    has_aux: bool

    @property
    def takes_aux(self) -> bool:
        return self.has_aux and self.term != OBJECTIVE

    def is_due(self, outputs: Outputs) -> bool:
        if self.term in outputs:
            return False
        return not self.guards or all(k in outputs and np.all(outputs[k] <= 0) for k in self.guards)

    def store(self, result: Any, outputs: Outputs) -> None:
        """Keep a copy of `result`, since a function may fill and return the same array every time."""
        if self.term != OBJECTIVE:
            outputs[self.term] = _constraint_vector(result)
            return
        if self.has_aux:
            result, aux = value_and_aux(result)
            outputs[AUX] = _copy_of_aux(aux)
        outputs[OBJECTIVE] = _objective_value(result)


class _Point(NamedTuple):
    x: np.ndarray  # Flat, in the user's units.
    outputs: Outputs  # Those known so far.
    cached: Outputs | None  # Its entry in the cache, which all visits to this point share.


class _Stage(NamedTuple):
    calls: tuple[_Call, ...]
    executor: Executor | None
    vectorized: bool


class HostCalls:
    """The host functions of one search."""

    def __init__(self, task: Task, memory: HostMemory, cache_name: Hashable = ()) -> None:
        """`memory` lasts as long as the search. Batches with different `args` need different cache names."""
        code, self._args = task.functions.code, task.functions.parts.args
        hosts = {term: function for term, function in enumerate(code.terms) if isinstance(function, host)}
        calls = [
            _Call(term, function.fun, tuple(guards(code.terms, code.inequalities, term)), task.has_aux)
            for term, function in hosts.items()
        ]
        if memory.executors is None:
            memory.executors = _executors(hosts, warn=not task.has_aux)
        self._stages = _stages(calls, hosts, memory.executors)
        self._unflatten = None if task.layout.is_vector else task.layout.unflatten
        in_order = [call.term for stage in self._stages for call in stage.calls]
        self._cached_terms = set(itertools.dropwhile(lambda term: not hosts[term].cache, in_order))
        if task.final_evals is not None:  # Re-evaluation needs fresh values.
            self._cached_terms.discard(OBJECTIVE)
        if OBJECTIVE in self._cached_terms:
            self._cached_terms.add(AUX)
        self._cache = memory.caches.setdefault(cache_name, {}) if self._cached_terms else None
        is_plain = self.are_serial and self._cache is None and not task.has_aux
        self._is_lone_objective = OBJECTIVE in hosts and is_plain and len(code.terms) == 1

    @property
    def are_serial(self) -> bool:
        """Whether nothing is computed for a point before its outputs are asked for."""
        return not any(stage.vectorized or stage.executor for stage in self._stages)

    def at(self, points: np.ndarray, traced: Outputs) -> Iterator[Outputs]:
        """The outputs at each row of `points`, as they come, so that a failure loses no earlier one.

        The objective's is a number and a constraint's a vector, in float64. A function that `feasible_only`
        spared has none. `traced` holds the outputs of the other functions, with a row for each point.
        """
        if self._is_lone_objective:
            # The usual case takes the shortest way, since a cheap function costs less than the stages do.
            fun, args, unflatten = self._stages[0].calls[0].fun, self._args, self._unflatten
            return ({OBJECTIVE: _objective_value(fun(_variables(x, unflatten), *args))} for x in points)
        known = _rows(traced, len(points))
        flow: Iterable[_Point] = map(_Point, points, known, map(self._cache_entry, points, known))
        for stage in self._stages:
            flow = (self._in_batch if stage.vectorized or stage.executor else self._one_by_one)(stage, flow)
        return (point.outputs for point in flow)

    def _cache_entry(self, x: np.ndarray, traced: Outputs) -> Outputs | None:
        if self._cache is None:
            return None
        # Adding 0 turns −0 into 0. A noisy objective gives the constraints another aux at every visit.
        inputs = (x + 0, *jax.tree.leaves(traced.get(AUX)))
        return self._cache.setdefault(b"".join(array.tobytes() for array in inputs), {})

    def _remember(self, point: _Point) -> None:
        if point.cached is not None:
            point.cached.update((k, point.outputs[k]) for k in self._cached_terms & point.outputs.keys())

    def _one_by_one(self, stage: _Stage, points: Iterable[_Point]) -> Iterator[_Point]:
        for point in points:
            point.outputs.update(point.cached or ())
            _at_one(stage.calls, self._unflatten, self._args, point.x, point.outputs)
            self._remember(point)
            yield point

    def _in_batch(self, stage: _Stage, flow: Iterable[_Point]) -> Iterator[_Point]:
        def is_due(point: _Point) -> bool:
            point.outputs.update(point.cached or ())
            return any(call.is_due(point.outputs) for call in stage.calls)

        compute = self._vectorized if stage.vectorized else self._in_pool
        uses_cache = any(call.term in self._cached_terms for call in stage.calls)
        points, first_visits = list(flow), dict[int, int]()
        for row, point in enumerate(points):
            if is_due(point):
                first_visits.setdefault(id(point.cached) if uses_cache else row, row)
        rows = set(first_visits.values())
        results = compute(stage, [points[row] for row in sorted(rows)]) if rows else iter(())
        for row, point in enumerate(points):
            if row in rows:
                point.outputs.update(next(results))
            elif is_due(point):  # A repeat within the batch, for which the cache does not hold everything.
                point.outputs.update(next(compute(stage, [point])))
            self._remember(point)
            yield point

    def _in_pool(self, stage: _Stage, points: list[_Point]) -> Iterator[Outputs]:
        assert stage.executor is not None
        if len(stage.calls) > 1:
            work = functools.partial(_at_one, stage.calls, self._unflatten, self._args)
            yield from stage.executor.map(work, [p.x for p in points], [p.outputs for p in points])
            return
        # A lone function is sent as it is, so that its workers need not import jaxsos.
        (call,) = stage.calls
        inputs = [[_variables(point.x, self._unflatten) for point in points]]
        if call.takes_aux:
            inputs.append([point.outputs[AUX] for point in points])
        results = stage.executor.map(call.fun, *inputs, *map(itertools.repeat, self._args))
        for point, result in zip(points, results, strict=True):
            call.store(result, point.outputs)
            yield point.outputs

    def _vectorized(self, stage: _Stage, points: list[_Point]) -> Iterator[Outputs]:
        (call,), count = stage.calls, len(points)
        inputs = [_variables(np.array([point.x for point in points]), self._unflatten)]
        if call.takes_aux:
            inputs.append(jax.tree.map(lambda *rows: np.stack(rows), *(p.outputs[AUX] for p in points)))
        returned = call.fun(*inputs, *self._args)
        if call.has_aux and call.term == OBJECTIVE:
            values, aux = value_and_aux(returned)
            aux = jax.tree.map(lambda leaf: _one_per_row(leaf, count), aux, is_leaf=_is_list_of(count))
            results: Iterable[Any] = zip(_one_per_row(values, count), _rows(aux, count), strict=True)
        else:
            results = _one_per_row(returned, count)
        for point, result in zip(points, results, strict=True):
            call.store(result, point.outputs)
        return (point.outputs for point in points)


def _at_one(
    calls: Sequence[_Call], unflatten: Any, args: tuple[Any, ...], x: np.ndarray, outputs: Outputs
) -> Outputs:
    """Add to `outputs` what is missing at `x`. This is what a pool's worker runs."""
    for call in calls:
        if call.is_due(outputs):
            inputs = (outputs[AUX], *args) if call.takes_aux else args
            call.store(call.fun(_variables(x, unflatten), *inputs), outputs)
    return outputs


def _variables(x: np.ndarray, unflatten: Any) -> Any:
    """A copy for the function, which may change it."""
    return x.copy() if unflatten is None else unflatten(x.copy())


def _rows(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in range(count)]


def _is_list_of(count: int) -> Callable[[Any], bool]:
    """A vectorized function may give a list of numbers where it could give an array."""
    return lambda node: isinstance(node, list) and len(node) == count and all(map(np.isscalar, node))


def _one_per_row(results: Any, count: int) -> np.ndarray:
    array = np.asarray(results)
    if array.shape[:1] != (count,):
        raise ValueError(
            f"the vectorized function returned shape {array.shape} for {count} points; "
            "return one result per row"
        )
    return array


def _is_real_array(result: Any) -> bool:
    return isinstance(result, np.ndarray | np.generic) and result.dtype.kind in "iuf"


def _constraint_vector(result: Any) -> np.ndarray:
    if isinstance(result, float) or _is_real_array(result):
        return np.array(result, float).ravel()
    return as_vector(result, _FLOAT64, np)


def _objective_value(result: Any) -> float:
    if isinstance(result, float):
        return result
    if _is_real_array(result) and result.size == 1:
        return float(result.item())
    return float(objective_vector(result, _FLOAT64, np)[0])


def _copy_of_aux(aux: Any) -> Any:
    """A deep copy. What cannot be copied, such as an open file, is kept as it is."""
    with contextlib.suppress(Exception):  # Libraries refuse a copy with errors of every class.
        return copy.deepcopy(aux)
    parts, structure = jax.tree.flatten(aux, is_leaf=lambda node: node is not aux)
    return jax.tree.unflatten(structure, [part if part is aux else _copy_of_aux(part) for part in parts])


def _stages(calls: list[_Call], hosts: dict[int, host], executors: dict[int, Any]) -> list[_Stage]:
    def venue(call: _Call) -> tuple[Executor | None, bool]:
        return executors[call.term], hosts[call.term].vectorized

    if not calls:  # SciPy's callback takes a search of traced functions through the host loop too.
        return []
    # A function has more guards than any of its guards has, so this order puts the guards first. Among
    # equals, those that can run with the first function are not parted from it by one that cannot.
    first = min(calls, key=lambda call: len(call.guards))
    in_order = sorted(calls, key=lambda call: (len(call.guards), venue(call) != venue(first)))
    stages: list[_Stage] = []
    for (executor, vectorized), group in itertools.groupby(in_order, venue):
        together = tuple(group)
        apart = [(call,) for call in together] if vectorized else [together]
        stages += [_Stage(each, executor, vectorized) for each in apart]
    return stages


def _executors(hosts: dict[int, host], warn: bool) -> dict[int, Executor | None]:
    """Where each function runs. One that names no executor joins the nearest function before it that does."""
    pooled = next((function for function in hosts.values() if function.executor is not None), None)
    executors: dict[int, Executor | None] = dict.fromkeys(hosts)
    for term, function in hosts.items():
        if function.executor is not None:
            pooled, executors[term] = function, function.executor
        elif pooled is None or function.vectorized or isinstance(function, plain_constraint):
            continue
        elif _can_join(function, pooled):
            executors[term] = pooled.executor
        elif warn:
            name = getattr(function.fun, "__qualname__", type(function.fun).__qualname__)
            warnings.warn(
                f"{name} cannot be sent to the pool's workers, so it runs in this process and does not see "
                "what the other functions leave in theirs; define it at the top level of a module, or let "
                "the objective return what the constraints need, with has_aux=True",
                RuntimeWarning,
                stacklevel=1,
            )
    return executors


def _can_join(function: host, pooled: host) -> bool:
    """Whether the workers that run `pooled` can be given `function` too."""
    executor = pooled.executor
    assert executor is not None
    if isinstance(executor, ThreadPoolExecutor) or _in_a_worker(executor, os.getpid) == os.getpid():
        return True
    if _pickled(pooled.fun) is None:  # So the executor has a way of its own to send functions.
        return True
    if (sent := _pickled((_at_one, function.fun))) is None:
        return False
    # A function that is defined in a notebook pickles, yet a worker cannot find it. Sent as a task, it would
    # break the whole pool, so a worker is first asked to unpickle it.
    try:
        _in_a_worker(executor, functools.partial(pickle.loads, sent))
    except (AttributeError, ImportError, pickle.PickleError):
        return False
    return True


def _in_a_worker(executor: Executor, work: Callable[[], Any]) -> Any:
    (result,) = executor.map(operator.call, [work])
    return result


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
