"""Compile the three stages of a chunk of runs for one device, and keep what was compiled."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._core.rows import put, take
from jaxsos._engine import driver, loop
from jaxsos._engine.job import Job
from jaxsos._engine.polish import Polish, finish
from jaxsos._engine.result import Result
from jaxsos._problem.task import Task
from jaxsos._xla.compat import enable_x64, x64_is_on
from jaxsos._xla.cpu_kernel import compiler_options, for_cpu
from jaxsos._xla.platform import Form, in_form

_PROGRAMS_KEPT = 64
# JAX's settings that change what a program computes.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")


class Chunk(NamedTuple):
    """Runs `first` to `first + count − 1`, to be advanced as far as `until` evaluations."""

    first: Any
    count: Any
    until: Any


@dataclasses.dataclass
class Program:
    """Compiled `stages`. Each returns a pair whose first item is the result."""

    start: Any
    advance: Any
    finish: Any
    device: Any
    lanes: int  # The most runs in a chunk.
    bytes: int
    evals_per_second: float = 16_384.0  # As last measured. The first guess keeps the first slice short.


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def stages(
    polish: Polish | None, lanes: int, together: bool, exact: bool = False
) -> tuple[Callable[..., Any], ...]:
    """Each stage takes (task, method, chunk as an array, key or runs).

    The runs of a chunk go `together` in one `vmap`, or one after another, which a CPU's cache prefers.
    `loop.advance` explains `exact`.
    """

    form = functools.partial(in_form, Form.ACCELERATOR if together else Form.CPU)
    whole = form if together else for_cpu

    def each(function: Callable[[Any], Any], inputs: Any, count: Array) -> Any:
        if together:
            return jax.vmap(function)(inputs)
        function = jax.jit(function)  # So that it is traced once.
        shapes = jax.eval_shape(function, take(inputs, 0))
        empty = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, count, lambda k, done: put(done, k, function(take(inputs, k))), empty)

    def start(task: Task, method: Method, numbers: Array, key: Array) -> driver.Run:
        chunk = Chunk(*numbers)
        # Spare lanes repeat the last run.
        index = chunk.first + jnp.minimum(jnp.arange(lanes, dtype="int32"), chunk.count - 1)
        return each(whole(functools.partial(loop.start, task, method, key)), index, chunk.count)

    def advance(task: Task, method: Method, numbers: Array, runs: driver.Run) -> tuple[driver.Run, Array]:
        """Also how many evaluations lie behind each run, counting all of them once it is done."""
        chunk = Chunk(*numbers)
        runs = each(
            form(lambda run: loop.advance(task, method, run, chunk.until, exact=exact)), runs, chunk.count
        )
        return runs, jnp.where(driver.is_done(task, runs), task.max_evals, runs.nfev)

    def end(task: Task, method: Method, numbers: Array, runs: driver.Run) -> Result:
        result = whole(lambda run: finish(task, method, run, polish))
        return each(result, runs._replace(state=None), Chunk(*numbers).count)

    return start, advance, end


def with_caller_settings(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A scoped `enable_x64` holds only in the thread that set it."""
    x64 = x64_is_on()

    def wrapped(argument: Any) -> Any:
        with enable_x64(x64):
            return function(argument)

    return wrapped


def _paired(stage: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs: (stage(*inputs), None)


def _compile(job: Job, polish: Polish | None, device: Any, lanes: int, exact: bool = False) -> Program:
    together = is_accelerator(device)
    task, method, numbers, key = jax.device_put((job.task, job.method, np.zeros(3, "int32"), job.key), device)
    start, advance, end = (jax.jit(_paired(stage)) for stage in stages(polish, lanes, together, exact))
    shapes = jax.eval_shape(start, task, method, numbers, key)[0]
    runs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=numbers.sharding), shapes)
    compile_now = with_caller_settings(lambda stage: stage.compile(None if together else compiler_options()))
    # XLA compiles one stage while Python traces the next, so the longest goes first.
    with ThreadPoolExecutor(3) as pool:
        pending = [
            pool.submit(compile_now, stage.lower(task, method, numbers, last))
            for stage, last in ((advance, runs), (start, key), (end, runs))
        ]
        compiled = [stage.result() for stage in pending]
    used = [stage.memory_analysis() for stage in compiled]
    size = max((m.temp_size_in_bytes + 2 * m.output_size_in_bytes for m in used if m is not None), default=0)
    return Program(compiled[1], compiled[0], compiled[2], device, lanes, size)


_programs: OrderedDict[Any, Program] = OrderedDict()
_programs_lock = threading.Lock()


def program_for(job: Job, polish: Polish | None, device: Any, lanes: int, exact: bool = False) -> Program:
    leaves, structure = jax.tree.flatten((job.task, job.method, job.key))
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    signature = (
        structure,
        tuple(map(jax.typeof, leaves)),
        polish,
        device,
        lanes,
        is_accelerator(device),
        exact and is_accelerator(device),  # A CPU is always exact.
        settings,
    )
    with _programs_lock:
        _programs[signature] = program = _programs.pop(signature, None) or _compile(
            job, polish, device, lanes, exact
        )
        if len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
    return program
