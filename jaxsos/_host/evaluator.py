"""The user's functions at the points that a search in Python waits for."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsos._engine import driver
from jaxsos._engine.watch import Watch
from jaxsos._host.answers import Answers
from jaxsos._host.precision import with_floats
from jaxsos._host.search import HostSearch
from jaxsos._problem.host import HostMemory, host
from jaxsos._problem.host_calls import HostCalls
from jaxsos._problem.outputs import AUX, OBJECTIVE, Outputs
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit


class Evaluator:
    """Calls the functions of one search. Those that JAX can trace run in the caller's precision."""

    def __init__(self, task: Task, watch: Watch) -> None:
        self._task, self._watch, self._host_calls = task, watch, HostCalls(task, HostMemory())
        functions = task.callables()
        has_traced = not all(isinstance(function, host) for function in functions)
        self._on_device: Any = jax.device_put(task) if has_traced else None
        self._is_noisy = any(isinstance(function, noisy) for function in functions)
        self.are_serial = isinstance(functions[OBJECTIVE], host) and self._host_calls.are_serial

    def at(self, search: HostSearch) -> Iterator[Outputs]:
        """Point by point, so that a failure loses no earlier value."""
        return self._host_calls.at(search.points(), {} if self._on_device is None else self._traced(search))

    def answers(self, found: list[Outputs]) -> Answers:
        """Where `feasible_only` spared it, the objective has the worst value, and a constraint is met."""
        code, worst, met = self._task.functions.code, self._task.signed(np.inf), np.zeros(0)
        values = np.array([outputs.get(OBJECTIVE, worst) for outputs in found], float)
        constraints = [[outputs.get(term, met) for outputs in found] for term in range(1, len(code.terms))]
        ineq, eq = constraints[: code.inequalities], constraints[code.inequalities :]
        aux = [outputs[AUX] for outputs in found] if self._task.has_aux else None
        return Answers(values, _side_by_side(ineq, len(found)), _side_by_side(eq, len(found)), aux)

    def _traced(self, search: HostSearch) -> Outputs:
        """The outputs of the traceable functions at the waiting points of all runs."""
        blocks, dtype = [], self._task.dtype
        for waiting in search.waiting:
            began, points = time.perf_counter(), waiting.points.astype(dtype)
            if self._is_noisy:
                # The keys come from the run's seed and counters. Those enter a call in the caller's
                # precision, so the run's float64 numbers, which are not needed, are replaced by zeros.
                (run, batch), phase = waiting.position, waiting.progress.phase
                seed = run.seed.astype("uint32") if dtype == np.float32 else run.seed
                counters = search.task, run._replace(seed=seed, state=None, snapshots=None)
                task, run = with_floats(counters, lambda unused: np.zeros_like(unused, dtype))
                outputs = _noisy_outputs(self._on_device, points, task, run, int(batch.turn), phase)
            else:
                outputs = _outputs(self._on_device, points)
            blocks.append(jax.tree.map(lambda a, live=waiting.progress.live: np.asarray(a)[:live], outputs))
            self._watch.excuse_first(("traced functions", waiting.progress.phase), began)
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *blocks)
        return joined | ({OBJECTIVE: joined[OBJECTIVE][:, 0]} if OBJECTIVE in joined else {})


def _side_by_side(constraints: list[list[np.ndarray]], rows: int) -> np.ndarray:
    """The vectors of some constraints as one matrix. A vector shorter than the others is filled with 0."""
    if not constraints or not rows:
        return np.empty((rows, 0))
    blocks = []
    for vectors in constraints:
        width = max(map(len, vectors))
        blocks.append(np.array([v if len(v) == width else np.pad(v, (0, width - len(v))) for v in vectors]))
    return np.concatenate(blocks, axis=1, dtype=float)


@bounded_jit
def _outputs(task: Task, points: Any) -> Outputs:
    return jax.vmap(task.outputs_at)(points, {})


@functools.partial(bounded_jit, static_argnums=(5,))
def _noisy_outputs(
    task: Task, points: Any, searched: Task, run: driver.Run, turn: int, phase: int
) -> Outputs:
    draws = driver.noise_draws(searched, run, phase, len(points))
    keys = task.noise_keys(len(points), driver.noise_stream(run, turn, phase), draws)
    return jax.vmap(task.outputs_at)(points, keys)
