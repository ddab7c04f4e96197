"""`minimize` for host functions, as a Python loop, so that their exceptions reach the caller as they are."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsos._api.answers import Answers
from jaxsos._api.precision import with_floats
from jaxsos._api.stepper import Stepper
from jaxsos._engine import driver
from jaxsos._engine.job import Job
from jaxsos._engine.result import Status
from jaxsos._engine.watch import Watch, attach_partial_result
from jaxsos._problem.host import HostMemory, host
from jaxsos._problem.host_calls import HostCalls
from jaxsos._problem.outputs import OBJECTIVE, Outputs
from jaxsos._problem.problem import noisy
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._util.progress import reporting


def solve_on_host(job: Job, progress: Any, watch: Watch) -> Stepper:
    """The search at its end."""
    search, functions = Stepper.begin(job), _Evaluator(job.task, watch)
    # A slow function must not run through a whole batch after its time. Values computed ahead would be lost,
    # other runs would fall behind, and a re-evaluation needs a whole population.
    cuts_batches = watch.max_seconds < np.inf and functions.are_serial and not job.runs
    cuts_batches &= job.task.final_evals is None
    watch.restart()
    with reporting(progress, (job.runs or 1) * int(job.task.max_evals)) as report:
        # One tuple, so that Ctrl-C at any moment leaves a search and the values that belong to it.
        known: tuple[Stepper, list[Outputs]] = (search, [])
        try:
            while not search.done:
                found = known[1]
                for each in functions.at(search):
                    found.append(each)
                    if cuts_batches and len(found) < search.lanes[0].news.live and watch.time_is_up():
                        report(len(found))
                        return search.partly_told(functions.answers(found)).stopped(Status.TIME_UP)
                report(len(found))
                began = time.perf_counter()
                search = search.told(functions.answers(found))
                known = (search, [])
                if watch:
                    search = search.watched(watch, began)
                    known = (search, [])
            return search
        except BaseException as caught:
            # Python turns a StopIteration that crosses a generator into a RuntimeError.
            stopped = isinstance(caught.__cause__, StopIteration) and "generator raised" in str(caught)
            error: Any = caught.__cause__ if stopped else caught
            attach_partial_result(error, known[0].partly_told(functions.answers(known[1])).result())
            if not stopped:
                raise
    raise error


class _Evaluator:
    """Calls the functions of one search. Those that JAX can trace run in the caller's precision."""

    def __init__(self, task: Task, watch: Watch) -> None:
        self._task, self._watch, self._host_calls = task, watch, HostCalls(task, HostMemory())
        functions = [function for function, _ in task.terms()]
        has_traced = not all(isinstance(function, host) for function in functions)
        self._on_device: Any = jax.device_put(task) if has_traced else None
        self._is_noisy = any(isinstance(function, noisy) for function in functions)
        self.are_serial = isinstance(functions[OBJECTIVE], host) and self._host_calls.are_serial

    def at(self, search: Stepper) -> Iterator[Outputs]:
        """Point by point, so that a failure loses no earlier value."""
        return self._host_calls.at(search.points(), {} if self._on_device is None else self._traced(search))

    def answers(self, found: list[Outputs]) -> Answers:
        """Where `feasible_only` spared it, the objective has the worst value, and a constraint is met."""
        code, worst, met = self._task.functions.code, self._task.signed(np.inf), np.zeros(0)
        values = np.array([outputs.get(OBJECTIVE, worst) for outputs in found], float)
        constraints = [[outputs.get(term, met) for outputs in found] for term in range(1, len(code.terms))]
        ineq, eq = constraints[: code.inequalities], constraints[code.inequalities :]
        return Answers(values, _side_by_side(ineq, len(found)), _side_by_side(eq, len(found)))

    def _traced(self, search: Stepper) -> Outputs:
        """The outputs of the traceable functions at the waiting points of all runs."""
        blocks, dtype = [], self._task.dtype
        for lane in search.waiting:
            began, points = time.perf_counter(), lane.points.astype(dtype)
            if self._is_noisy:
                run, turn, phase, *_ = lane.place()
                seed = run.seed.astype("uint32") if dtype == np.float32 else run.seed
                counters = lane.setup.unpack()[0], run._replace(seed=seed, state=None, album=None)
                task, run = with_floats(counters, lambda unused: np.zeros_like(unused, dtype))
                outputs = _noisy_outputs(self._on_device, points, task, run, turn, phase)
            else:
                outputs = _outputs(self._on_device, points)
            blocks.append(jax.tree.map(lambda a, live=lane.news.live: np.asarray(a)[:live], outputs))
            self._watch.excuse_first(("traced functions", lane.phase), began)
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
def _outputs(task: Task, points: Array) -> Outputs:
    return jax.vmap(task.outputs_at)(points, {})


@functools.partial(bounded_jit, static_argnums=(5,))
def _noisy_outputs(
    task: Task, points: Array, searched: Task, run: driver.Run, turn: int, phase: int
) -> Outputs:
    draws = driver.noise_draws(searched, run, phase, len(points))
    keys = task.noise_keys(len(points), driver.noise_stream(run, turn, phase), draws)
    return jax.vmap(task.outputs_at)(points, keys)
