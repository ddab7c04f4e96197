"""The compiled program of a sweep, which takes a chunk of a fixed size whatever the sweep's length."""

import math
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.rows import put, take
from jaxsos._engine import memory
from jaxsos._parallel import program as _program
from jaxsos._util.checks import is_traced
from jaxsos._util.jit_cache import make_room_for_code
from jaxsos._xla.keys import is_key, key_as_bits
from jaxsos._xla.tracing import conversions
from jaxsos._xla.tracing.signature import signature_of, trace

_PROGRAMS_KEPT = 32
# A CPU's chunk has at most this many elements, and this many bytes of inputs and outputs.
_CPU_CHUNK, _CPU_CHUNK_BYTES = 1024, 2**22
# An accelerator's chunk is so large that its largest array has about this many numbers. That keeps the card
# busy for far longer than a kernel takes to launch, and wastes little on a sweep that fills only part of it.
_BUSY_ARRAY, _ACCELERATOR_CHUNK = 2**23, 2**16

Kinds = Sequence[jax.ShapeDtypeStruct]


class ChunkProgram(NamedTuple):
    """`run(count, arrays)` gives the outputs of the first `count` rows. All arrays have `capacity` rows."""

    run: Callable[[Any, list[Any]], list[Array]]
    device: Any
    capacity: int
    bytes: int
    most_threads: int | None


def restored(array: Any, kind: jax.ShapeDtypeStruct) -> Any:
    """The inverse of `key_as_bits`."""
    if not is_key(kind):
        return array
    generators = []
    jax.eval_shape(lambda key: generators.append(jax.random.key_impl(key)), kind)
    return jax.random.wrap_key_data(array, impl=generators[0])


class ElementFunction:
    """A function, traced for one element of a sweep. It takes and gives lists of arrays, keys as bits."""

    def __init__(self, function: Callable[..., Any], structure: Any, kinds: Kinds) -> None:
        self.output_structure: Any

        @jax.jit
        def call(arrays: list[Array]) -> list[Array]:
            args, kwargs = structure.unflatten(map(restored, arrays, kinds))
            outputs, self.output_structure = jax.tree.flatten(function(*args, **kwargs))
            outputs = list(map(jnp.asarray, outputs))
            self.output_kinds = [jax.ShapeDtypeStruct(output.shape, output.dtype) for output in outputs]
            return list(map(key_as_bits, outputs))

        self._call, self.inputs = call, [jax.eval_shape(key_as_bits, k) if is_key(k) else k for k in kinds]
        traced = trace(call, self.inputs)
        self.outputs = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in traced.out_avals]
        # Under an outer `grad` or `vmap`, the function may close over what is being transformed.
        self.is_transformed = is_traced(traced.consts)
        self._signature = signature_of(traced).pinned()
        self._programs: dict[Any, ChunkProgram] = {}

    def program(self, device: Any) -> ChunkProgram:
        """It is compiled only if no function with the same trace has been."""
        key = (self._signature, device, _program.is_accelerator(device), _program.settings())
        with _lock:
            found = self._programs.get(key) or _programs.pop(key, None) or self._fitted(device)
            self._programs[key] = _programs[key] = found
            if len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        return found

    def _fitted(self, device: Any) -> ChunkProgram:
        if _program.is_accelerator(device):
            capacity = min(_BUSY_ARRAY // self._largest_array(), _ACCELERATOR_CHUNK)
        else:
            row_bytes = sum(math.prod(k.shape) * k.dtype.itemsize for k in (*self.inputs, *self.outputs))
            capacity = min(_CPU_CHUNK_BYTES // max(row_bytes, 1), _CPU_CHUNK)
        program, room = self._compiled(device, max(capacity, 1)), memory.device_bytes(device)
        while program.bytes > room and program.capacity > 1:
            program = self._compiled(device, max(int(program.capacity * room / program.bytes / 2), 1))
        memory.require("one element of this sweep", program.bytes, room, "make the function smaller")
        return program

    def _largest_array(self) -> int:
        """The most numbers in any array of one element's computation."""
        shapes = set(re.findall(r"tensor<([\dx]+)x", self._call.lower(self.inputs).as_text()))
        return max([1, *(math.prod(map(int, shape.split("x"))) for shape in shapes)])

    def _compiled(self, device: Any, capacity: int) -> ChunkProgram:
        make_room_for_code()

        def in_lockstep(count: Array, arrays: list[Array]) -> list[Array]:
            return jax.vmap(self._call)(arrays)

        def in_turn(count: Array, arrays: list[Array]) -> list[Array]:
            empty = [jnp.zeros((capacity, *kind.shape), kind.dtype) for kind in self.outputs]
            return lax.fori_loop(0, count, lambda k, done: put(done, k, self._call(take(arrays, k))), empty)

        count = jax.device_put(np.int32(0), device)
        there = count.sharding
        arrays = [
            jax.ShapeDtypeStruct((capacity, *k.shape), k.dtype, sharding=there, weak_type=k.weak_type)
            for k in self.inputs
        ]
        chunk = jax.jit(in_lockstep if _program.is_accelerator(device) else in_turn, out_shardings=there)
        compiled = chunk.lower(count, arrays).compile()
        threads = None if _program.is_accelerator(device) else _program.most_threads(compiled)
        return ChunkProgram(compiled, device, capacity, _program.bytes_needed(compiled), threads)


_programs: OrderedDict[Any, ChunkProgram] = OrderedDict()
_lock = threading.RLock()
conversions.cache_clearers.append(_programs.clear)
