"""Several processes that share one job through `jax.distributed`.

They exchange results through the coordinator's key-value store and not through a collective, which can
hang for good when a peer dies. Every process must make the same calls in the same order.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import json
import re
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxsos._problem.callables import digest
from jaxsos._problem.several import all_functions
from jaxsos._xla.compat import coordination_client

# A peer whose heartbeat has stood still this long is dead.
_SILENCE_SECONDS = 15.0
_BEAT_SECONDS = 0.5
# The coordinator limits the size of a message.
_PIECE_BYTES = 2**20

_exchanges = itertools.count()


def connect(coordinator: str, processes: int, process_id: int) -> None:
    """Join the other processes. Process 0 listens on `coordinator`, and on no other address."""
    if not coordinator.rpartition(":")[2].isdigit() or ":" not in coordinator:
        raise ValueError(f"the coordinator {coordinator!r} has no port; write HOST:PORT")
    if not 0 <= process_id < processes:
        raise ValueError(
            f"process id {process_id} is out of range; number the processes 0 to {processes - 1}"
        )
    # No collective is used, so the CPU backend need not open a port for them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )
    _store()


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def my_share(runs: int | None) -> range:
    """The run numbers of this process. Shares may be empty. A search without `runs` is not shared."""
    if runs is None or count() == 1:
        return range(runs or 1)
    _store()
    me = jax.process_index()
    return range(runs * me // count(), runs * (me + 1) // count())


def share(name: str, value: Any) -> Any:
    """Process 0's JSON value, on every process."""
    return value if count() == 1 else json.loads(_exchange(name, json.dumps(value).encode())[0])


def gather(arrays: list[np.ndarray], job: Any) -> list[np.ndarray]:
    """Every process's arrays, joined along the first axis in process order. All must give the same `job`."""
    if count() == 1:
        return arrays
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    parts = [np.load(io.BytesIO(data)) for data in _exchange(job_name(job), buffer.getvalue())]
    return [np.concatenate([part[f"arr_{k}"] for part in parts]) for k in range(len(arrays))]


def job_name(job: Any) -> str:
    """The same in two processes only if they search the same problem in the same way."""
    task, method = job.task, job.method
    settings = jax.tree.structure(task.without_functions())
    codes = [each.code.signature.text for each in all_functions(task)]
    described = [*codes, task.dtype, settings, method.name, method.options()]
    # An object's address differs between processes.
    text = re.sub(r"0x[0-9a-fA-F]+", "", repr(described))
    return hashlib.sha256(text.encode()).hexdigest()[:16] + digest(jax.tree.leaves(job))


@functools.cache
def _store() -> Any:
    """The coordinator's client. The first call starts this process's heartbeat."""
    client = coordination_client()
    if client is None:
        raise RuntimeError(
            f"jaxsos cannot share runs between processes on JAX {jax.__version__}; upgrade jaxsos"
        )
    key = f"jaxsos/beat/{jax.process_index()}"

    def beat() -> None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            for number in itertools.count():
                client.key_value_set(key, str(number), allow_overwrite=True)
                time.sleep(_BEAT_SECONDS)

    threading.Thread(target=beat, name="jaxsos-heartbeat", daemon=True).start()
    return client


def _exchange(name: str, data: bytes) -> list[bytes]:
    """Each process's bytes."""
    store, number, me = _store(), next(_exchanges), jax.process_index()
    pieces = [data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES)]
    try:
        for index, piece in enumerate(pieces):
            store.key_value_set_bytes(f"jaxsos/{number}/{me}/{index}", piece)
        store.key_value_set(f"jaxsos/{number}/{me}/head", json.dumps([name, len(pieces)]))
        received = [data if peer == me else _receive(number, peer, name) for peer in range(count())]
        # Every peer has posted this exchange, so each has finished reading the one before.
        store.key_value_delete(f"jaxsos/{number - 1}/{me}/")
    except jax.errors.JaxRuntimeError as error:
        raise ConnectionError("process 0, the coordinator, has stopped; start every process again") from error
    return received


def _receive(number: int, peer: int, name: str) -> bytes:
    last_beat, heard = None, time.monotonic()
    while (head := _read(f"jaxsos/{number}/{peer}/head", _BEAT_SECONDS)) is None:
        beat = _read(f"jaxsos/beat/{peer}", _BEAT_SECONDS)
        # A peer that has not begun to beat is still on its way; JAX's own, slower, watch covers it.
        if beat is None or beat != last_beat:
            last_beat, heard = beat, time.monotonic()
        elif time.monotonic() - heard > _SILENCE_SECONDS:
            raise ConnectionError(f"process {peer} has stopped; start every process again")
    theirs, pieces = json.loads(head)
    if theirs != name:
        raise ConnectionError(
            f"process {peer} is doing something else; make the same calls, with the same functions, data "
            "and options, on every process"
        )
    return b"".join(
        _store().key_value_try_get_bytes(f"jaxsos/{number}/{peer}/{index}") for index in range(pieces)
    )


def _read(key: str, seconds: float) -> str | None:
    try:
        return str(_store().blocking_key_value_get(key, int(1000 * seconds)))
    except jax.errors.JaxRuntimeError as error:
        if "DEADLINE_EXCEEDED" in str(error):
            return None
        raise
