"""`jit(vmap(function))` over all cores and devices, a chunk at a time."""

import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsos._engine import memory
from jaxsos._parallel import program as _program
from jaxsos._parallel.sweep_program import ChunkProgram, ElementFunction, restored
from jaxsos._parallel.threads import cores, threads
from jaxsos._util.checks import is_traced
from jaxsos._util.progress import reporting
from jaxsos._xla.compat import is_staging
from jaxsos._xla.keys import key_as_bits
from jaxsos._xla.platform import default_devices
from jaxsos._xla.sharding import on_single_devices

P = ParamSpec("P")
T = TypeVar("T")

# A compiled call cannot be interrupted, so a CPU's chunks grow only until one takes about this long.
_CHUNK_SECONDS = 0.25
_SHAPES_KEPT = 16
_ALIGNMENT = 64  # In bytes, of XLA's arrays.


def sweep(function: Callable[P, T], progress: bool | Callable[[int, int], None] = False) -> Callable[P, T]:
    """`function` over the leading axis of all its arguments, on all cores and devices.

    It is used as `jax.jit(jax.vmap(function))` is, and gives the same answers. But it works in chunks of
    bounded memory, and compiles once whatever the length. Ctrl-C stops it, and the exception's
    `partial_result` then holds the outputs of the first elements, as far as they are finished.

    As with `jit`, what `function` closes over is read at the first call. Under `jit`, `vmap` or `grad` a
    sweep is a plain `vmap`.

    Args:
        function: Any function that JAX can trace, such as one that calls `minimize`. Close over what all
            elements have in common.
        progress: True for a bar on standard error, or a function of (elements done, total).

    Returns:
        A function of pytrees of arrays that all have the same leading axis. So have its outputs.

    Examples:
        >>> def nearest(centre):
        ...     return jaxsos.minimize(lambda x: (x[0] - centre) ** 2, [(0, 2)], key=0, method="de").x[0]
        >>> np.round(jaxsos.sweep(nearest)(np.array([0.5, 1.5, 2.5])).tolist(), 3).tolist()
        [0.5, 1.5, 2.0]
    """
    if not callable(function):
        raise TypeError(f"sweep takes a function, not a {type(function).__name__}; write sweep(fit)(data)")

    @functools.lru_cache(_SHAPES_KEPT)
    def traced(structure: Any, kinds: tuple[jax.ShapeDtypeStruct, ...], settings: Any) -> ElementFunction:
        return ElementFunction(function, structure, kinds)

    @functools.wraps(function, updated=())
    def swept(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        length = _common_length(args, kwargs)
        if is_traced(leaves) or is_staging():
            return jax.vmap(function)(*args, **kwargs)
        with on_single_devices():
            element = traced(structure, tuple(map(_element_kind, leaves)), _program.settings())
            if not element.is_transformed:
                return _Sweep(element, leaves, length).run(progress)
        traced.cache_clear()  # The tracers that it holds will not outlive this call.
        return jax.vmap(function)(*args, **kwargs)

    return swept


def _common_length(args: Any, kwargs: Any) -> int:
    lengths: dict[int, str] = {}  # The first argument of each length.
    for kind, given in (("args", args), ("kwargs", kwargs)):
        for path, leaf in jax.tree.leaves_with_path(given):
            name = kind + jax.tree_util.keystr(path)
            if not isinstance(leaf, np.ndarray | jax.Array) or leaf.ndim == 0:
                raise ValueError(
                    f"{name} has no leading axis to sweep over; make it an array with one, "
                    "or let the function close over it"
                )
            lengths.setdefault(len(leaf), name)
    if len(lengths) != 1:
        found = " and ".join(f"{name} has {length}" for length, name in lengths.items()) or "there is none"
        raise ValueError(f"a sweep needs arrays that all have the same number of rows, but {found}")
    return next(iter(lengths))


def _element_kind(array: Any) -> jax.ShapeDtypeStruct:
    if isinstance(array, jax.Array):
        return jax.ShapeDtypeStruct(array.shape[1:], array.dtype, weak_type=jax.typeof(array).weak_type)
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError("JAX has no masked arrays; sweep over array.filled(0) and np.ma.getmaskarray(array)")
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"a sweep cannot take an array of {array.dtype}; give it numbers")
    return jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype))


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, at an address where JAX on a CPU can use the array without copying it."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _ALIGNMENT)


class _Sweep:
    """One call: its inputs and outputs on the host, and the elements that are still to be handed out."""

    def __init__(self, element: ElementFunction, leaves: Sequence[Any], length: int) -> None:
        self._element, self._length = element, length
        # A NumPy array is neither copied nor converted whole, so it may be a file mapped into memory.
        self._inputs = [
            jax.device_get(key_as_bits(leaf)) if isinstance(leaf, jax.Array) else leaf for leaf in leaves
        ]
        row_bytes = sum(math.prod(kind.shape) * kind.dtype.itemsize for kind in element.outputs)
        fix = "return less from the function, or sweep part of the data at a time"
        # They are gathered on the host, and end up on the device.
        room = min(memory.host_bytes(), memory.device_bytes(default_devices()[0]))
        memory.require(f"the outputs of {length:,} elements", length * row_bytes, room, fix)
        self._outputs = [_aligned_empty((length, *kind.shape), kind.dtype) for kind in element.outputs]
        self._waiting, self._finished = range(length), np.zeros(length, bool)
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def run(self, progress: Any) -> Any:
        with reporting(progress, self._length, "") as report:
            try:
                workers = self._workers()
                with threads(workers, self._stopped) as in_parallel:
                    in_parallel(lambda program: self._serve(program, len(workers), report))
            except BaseException as error:
                done = self._length if self._finished.all() else int(self._finished.argmin())
                vars(error)["partial_result"] = self._result(done)
                error.add_note(f"jaxsos: the first {done:,} elements are in this exception's partial_result")
                raise
        return self._result(self._length)

    def _workers(self) -> list[ChunkProgram]:
        devices = default_devices()
        first = self._element.program(devices[0])
        if _program.is_accelerator(devices[0]):
            # Every device is used even by a short sweep, so that no longer one has to compile again.
            return [first, *map(self._element.program, devices[1:])]
        # A CPU's devices share its cores, so one program serves them all.
        affordable = memory.device_bytes(devices[0]) / 2 // max(first.bytes, 1)
        return [first] * max(int(min(first.most_threads or cores(), affordable, self._length)), 1)

    def _serve(self, program: ChunkProgram, workers: int, report: Callable[[int], None]) -> None:
        # An accelerator computes a whole chunk however few of its rows are in use.
        in_lockstep = _program.is_accelerator(program.device)
        count = min(program.capacity, math.ceil(self._length / workers)) if in_lockstep else 1
        while not self._stopped.is_set():
            with self._lock:
                # A CPU's chunks shrink towards the end, so that the cores finish together.
                count = count if in_lockstep else min(count, math.ceil(len(self._waiting) / (2 * workers)))
                rows, self._waiting = self._waiting[:count], self._waiting[count:]
            if not rows:
                return
            began = time.perf_counter()
            self._compute(program, rows)
            if not in_lockstep:
                in_time = int(len(rows) * _CHUNK_SECONDS / max(time.perf_counter() - began, 1e-6))
                count = max(min(in_time, 8 * count, program.capacity), 1)
            report(len(rows))

    def _compute(self, program: ChunkProgram, rows: range) -> None:
        # The spare places of a chunk repeat its last element, so that the function sees no made-up input.
        index = np.minimum(np.arange(rows.start, rows.start + program.capacity), rows.stop - 1)
        kinds = self._element.inputs
        chunk = [np.asarray(array[index], k.dtype) for array, k in zip(self._inputs, kinds, strict=True)]
        outputs = jax.device_get(program.run(*jax.device_put((np.int32(len(rows)), chunk), program.device)))
        for whole, part in zip(self._outputs, outputs, strict=True):
            whole[rows.start : rows.stop] = part[: len(rows)]
        self._finished[rows.start : rows.stop] = True

    def _result(self, rows: int) -> Any:
        # Where JAX must copy, each output is let go of at once, so that at most one is ever held twice.
        arrays = [
            restored(jax.block_until_ready(jax.device_put(self._outputs.pop(0)[:rows])), kind)
            for kind in self._element.output_kinds
        ]
        return self._element.output_structure.unflatten(arrays)
