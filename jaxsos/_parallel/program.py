"""Compile the three stages of a chunk of runs for one device, and keep what was compiled."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._core.random import Seeds, draw_seeds
from jaxsos._core.rows import put, take
from jaxsos._engine import driver, loop
from jaxsos._engine.job import Job
from jaxsos._engine.polish import Polish, finish
from jaxsos._engine.result import Result
from jaxsos._parallel.threads import cores, with_caller_settings
from jaxsos._problem.several import Alternatives, Stack, all_functions
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import make_room_for_code
from jaxsos._xla.compat import may_rewrite, ordinary_path
from jaxsos._xla.cpu_kernel import compiler_options, for_cpu
from jaxsos._xla.lapack import most_at_once
from jaxsos._xla.platform import Form, accelerator_options, in_form, tunes_cpu
from jaxsos._xla.tracing import conversions

T = TypeVar("T")

_PROGRAMS_KEPT = 64
# A program for many problems is large. A study needs the present one and the next, and the
# one before is still more recently used than the present one when the next is begun.
_SHARED_PROGRAMS_KEPT = 3
# Evaluations a second, until they have been measured. It is low, to keep the first slice of a search short.
_FIRST_GUESS = 16_384.0
# JAX's settings that change what a program computes.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
)


class Chunk(NamedTuple):
    """Runs `first` to `first + count − 1`, to be advanced as far as `until` evaluations."""

    first: Any
    count: Any
    until: Any


@dataclasses.dataclass
class Program:
    """The three compiled `stages` each return a pair, whose first item is the result."""

    start: Any
    advance: Any
    finish: Any
    draw_seeds: Any  # From (key, first run) to what `start` takes. None if that is the key itself.
    device: Any
    capacity: int  # The most runs in a chunk.
    bytes: int
    evals_per_second: float = _FIRST_GUESS  # As last measured.

    @functools.cached_property
    def most_threads(self) -> int | None:
        return most_threads(self.start, self.advance, self.finish)

    def forget_speed(self) -> None:
        self.evals_per_second = _FIRST_GUESS


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def stages(
    polish: Polish | None, capacity: int, together: bool, exact: bool = False
) -> tuple[Callable[..., Any], ...]:
    """Each stage takes a task, a method and a chunk as an array. Then come a key or `Seeds`, or the runs.

    A chunk has up to `capacity` runs. They go `together` in one `vmap`, or one after another, which a CPU's
    cache prefers. If the task holds a `Stack` of searches, every array of the runs has a second axis for
    those. `loop.advance` explains `exact`.
    """

    form = functools.partial(in_form, Form.ACCELERATOR if together else Form.CPU)
    whole = form if together else for_cpu

    def each(function: Callable[[Any], Any], inputs: Any, count: Array) -> Any:
        if together:
            return jax.vmap(function)(inputs)
        function = jax.jit(function)  # So that it is traced once.
        shapes = jax.eval_shape(function, take(inputs, 0))
        empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, count, lambda k, done: put(done, k, function(take(inputs, k))), empty)

    def start(task: Task, method: Method, numbers: Array, key: Array | Seeds) -> driver.Run:
        def one(index: Array) -> driver.Run:
            return _each_search(lambda task, method: loop.start(task, method, key, index), task, method)

        chunk = Chunk(*numbers)
        # The spare places of a chunk repeat its last run.
        index = chunk.first + jnp.minimum(jnp.arange(capacity, dtype="int32"), chunk.count - 1)
        return each(whole(one), index, chunk.count)

    def advance(task: Task, method: Method, numbers: Array, runs: driver.Run) -> tuple[driver.Run, Array]:
        """Also how many evaluations lie behind each run, counting all of them once it is done."""
        chunk = Chunk(*numbers)
        work = functools.partial(loop.advance, until=chunk.until, exact=exact)
        one = form(functools.partial(_each_search, work, task, method))
        if together:
            runs = jax.vmap(one)(runs)
        else:
            runs = lax.fori_loop(0, chunk.count, lambda k, runs: put(runs, k, one(take(runs, k))), runs)
        behind = jnp.where(driver.is_done(task, runs), task.max_evals, runs.nfev)
        return runs, behind.reshape(capacity, -1).min(axis=1)

    def end(task: Task, method: Method, numbers: Array, runs: driver.Run) -> Result:
        """Here the chunk's `until` is the most evaluations that a polish may make."""
        chunk = Chunk(*numbers)
        polished = functools.partial(finish, polish=polish, most_evals=chunk.until)
        one = functools.partial(_each_search, polished, task, method)
        if _only_copies(task, polish):  # A loop would take longer to compile than the rest of the stage.
            return jax.vmap(form(one))(runs._replace(state=None))
        return each(whole(one), runs._replace(state=None), chunk.count)

    return start, advance, end


def _only_copies(task: Task, polish: Polish | None) -> bool:
    """Whether making the results involves no arithmetic that could round in one way or another."""
    return polish is None and task.log is None and not (task.snapshots or task.keep_population)


def _each_search(work: Callable[..., T], task: Task, method: Method, *inputs: Any) -> T:
    if isinstance(task.functions, Stack):
        return task.functions.map(work, task, *inputs)
    return work(task, method, *inputs)


def settings() -> tuple[Any, ...]:
    """The present values of the settings that change what is compiled."""
    return (*(jax.config.values[name] for name in _SETTINGS), may_rewrite())


def most_threads(*compiled: Any) -> int | None:
    """How many threads can run these on a CPU without a deadlock in LAPACK, or None for any number."""
    most = min(most_at_once(each, cores()) for each in compiled)
    return None if most == cores() > 1 else most


def bytes_needed(compiled: Any) -> int:
    """A compiled call's temporary arrays, and its outputs along with those of the call before."""
    used = compiled.memory_analysis()
    return 0 if used is None else int(used.temp_size_in_bytes + 2 * used.output_size_in_bytes)


def _paired(stage: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs: (stage(*inputs), None)


class _Compilation:
    """A program that is traced at once, and that XLA then compiles in other threads."""

    def __init__(self, job: Job, polish: Polish | None, device: Any, capacity: int, exact: bool) -> None:
        make_room_for_code()
        self._device, self._capacity, together = device, capacity, is_accelerator(device)
        self.is_shared = len(all_functions(job.task)) > 1
        given = (job.task, job.method, np.zeros(3, "int32"), job.key, np.int32(0))
        task, method, numbers, key, first = jax.device_put(given, device)

        def placed(shapes: Any) -> Any:
            there = numbers.sharding
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), shapes)

        seeding = None if together else draw_seeds.trace(key, first, capacity, task.dtype)
        key = key if seeding is None else placed(seeding.out_info)
        start, advance, end = (jax.jit(_paired(stage)) for stage in stages(polish, capacity, together, exact))
        runs = placed(jax.eval_shape(start, task, method, numbers, key)[0])
        # The first and last stages run once, so they get less of the optimiser, which is most of compiling.
        levels = {advance: None, start: 1, end: 0 if _only_copies(job.task, polish) else None}
        holds = {word for each in all_functions(job.task) for word in each.code.signature.holds}
        pool, self._pending = ThreadPoolExecutor(4, "jaxsos-compile"), []
        try:
            # XLA compiles one stage while Python traces the next, so the longest goes first.
            for stage, level in levels.items():
                lowered = stage.lower(task, method, numbers, key if stage is start else runs)
                options = accelerator_options(device) if together else compiler_options(level, holds)
                self._pending.append(pool.submit(with_caller_settings(lowered.compile), options))
            if seeding is not None:  # JAX compiles this only for the first search of its size.
                compile_ = with_caller_settings(seeding.lower().compile)
                self._pending.append(pool.submit(compile_, compiler_options(1)))
        finally:
            pool.shutdown(wait=False)

    @functools.cached_property
    def program(self) -> Program:
        advance, start, end, *seeding = (stage.result() for stage in self._pending)
        size = max(map(bytes_needed, (start, advance, end)))
        return Program(start, advance, end, next(iter(seeding), None), self._device, self._capacity, size)


_programs: OrderedDict[Any, _Compilation] = OrderedDict()
_programs_lock = threading.RLock()  # Tracing a program may call `_forget_programs`.


def _forget_programs() -> None:
    with _programs_lock:
        _programs.clear()


conversions.cache_clearers.append(_forget_programs)


class _Signature(NamedTuple):
    """All that a compiled program depends on."""

    job: Hashable
    rest: Hashable


def form_of(tree: Any) -> Hashable:
    """What compiled code knows of a pytree: its structure, and the types of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves))


def _signature(job: Job, polish: Polish | None, device: Any, capacity: int, exact: bool) -> _Signature:
    together = is_accelerator(device)
    exact &= together  # A CPU is always exact.
    return _Signature(form_of(job[:3]), (polish, device, capacity, together, exact, settings()))


def _compilation(signature: _Signature, *arguments: Any) -> _Compilation:
    with _programs_lock:
        # A program stays under its own key, which knows whether its callbacks' variables have changed since.
        if (found := _programs.get(signature)) is None:
            _programs[signature] = found = _Compilation(*arguments)
        else:
            _programs.move_to_end(signature)
        if len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
        if found.is_shared:
            _forget_old_shared_programs()
    return found


def _forget_old_shared_programs() -> None:
    """A job's programs for several devices count as one."""
    shared = [signature for signature, kept in reversed(_programs.items()) if kept.is_shared]
    recent = list(dict.fromkeys(signature.job for signature in shared))[:_SHARED_PROGRAMS_KEPT]
    for signature in shared:
        if signature.job not in recent:
            del _programs[signature]


def begin_compiling(job: Job, device: Any, capacity: int) -> None:
    """Trace a program now, so that it compiles while the caller does something else."""
    arguments = (job, None, device, capacity, False)
    _compilation(_signature(*arguments), *arguments)


def program_for(job: Job, polish: Polish | None, device: Any, capacity: int, exact: bool = False) -> Program:
    arguments = (job, polish, device, capacity, exact)
    signature = _signature(*arguments)

    def compiled() -> Program:
        compilation = _compilation(signature, *arguments)
        try:
            return compilation.program
        except Exception:
            with _programs_lock:
                _programs.pop(signature, None)
            raise

    try:
        return compiled()
    except jax.errors.JaxRuntimeError:
        # The fault may lie in our rewriting for the CPU. Problems that share a program are not tried again
        # together, since one's fault would change the rounding of the others.
        functions = job.task.functions
        is_shared = isinstance(functions, Alternatives) and len(functions.functions) > 1
        if is_accelerator(device) or is_shared or not tunes_cpu():
            raise
    with ordinary_path():
        return compiled()
