"""Which jobs can share one compiled program, and the job that stands for them."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._engine import driver, loop
from jaxsos._engine.evaluation import asked_for, evaluate
from jaxsos._engine.job import Job
from jaxsos._parallel import program
from jaxsos._problem.callables import Functions
from jaxsos._problem.several import Alternatives, Stack, numbers_of
from jaxsos._xla import sharding
from jaxsos._xla.cpu_kernel import compiler_options
from jaxsos._xla.keys import is_key, key_as_bits
from jaxsos._xla.platform import Form, default_devices, in_form


class Kind(NamedTuple):
    """What a job's program depends on. It holds none of the job's data.

    Attributes:
        shape: The method, the sizes and the features in use: all but the functions.
        code: The functions, but for their data.
        data_bytes: The size of that data.
    """

    shape: Hashable
    code: Hashable
    data_bytes: int


def kind_of(job: Job) -> Kind | None:
    """None for a job that must have a program to itself.

    Python that runs during a search can raise, and would then take the other searches down with it.
    """
    task, functions = job.task, job.task.functions
    calls_python = task.on_host or "python" in functions.code.signature.holds
    if calls_python or task.has_aux or sharding.is_explicit(functions.code.mesh):
        return None
    shape = program.form_of((task.without_functions(), job.method, job.key))
    if not program.is_accelerator(default_devices()[0]):
        # The compiler's options depend on the functions, and one's must not change the rounding of another.
        shape = shape, tuple(compiler_options(holds=functions.code.signature.holds).items())
    return Kind(
        shape, program.form_of(functions), sum(getattr(x, "nbytes", 8) for x in jax.tree.leaves(functions))
    )


def constraints_seen(job: Job) -> Hashable:
    """The numbers of inequalities and equalities, if the method's state depends on them."""
    asks = asked_for(job.method, driver.SAMPLING)
    if not (asks and job.task.constrained):
        return None

    def details(task: Any, method: Any, key: Any) -> Any:
        run = driver.blank(task, method, key, jnp.int32(0))
        rng = driver.noise_stream(run, 0, driver.SAMPLING)
        return evaluate(task, run.best.x[None], jnp.int32(1), rng, None, asks).details

    return tuple(shape.shape for shape in jax.tree.leaves(jax.eval_shape(details, *job[:3])))


def batch_rows(job: Job) -> float:
    """The mean number of points in one of the method's batches."""

    def turn(task: Any, method: Any, key: Any) -> list[jax.Array]:
        run = loop.start(task, method, key, jnp.int32(0))
        phases = range(len(method.turn_phases()))
        return [driver.propose_in_season(task, method, run, 0, phase)[1].x for phase in phases]

    return float(np.mean([x.shape[0] for x in jax.eval_shape(in_form(Form.CPU, turn), *job[:3])]))


class SharedProgram:
    """One CPU program for any job that has the shape of `jobs`, and the code of one of them."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._shape = _kind(jobs[0]).shape
        self._places = {_kind(job).code: place for place, job in enumerate(jobs)}
        # A program is given the data of all its alternatives, though it reads only the chosen one's.
        self._functions = jax.device_put([job.task.functions for job in jobs])

    def adopt(self, job: Job) -> Job:
        """`job` in the form that this program runs.

        Functions that are traced to new code each time get a program of the same form to themselves.
        """
        if (kind := kind_of(job)) is None:
            return job
        place = self._places.get(kind.code) if kind.shape == self._shape else None
        functions = [job.task.functions] if place is None else list(self._functions)
        functions[place or 0] = job.task.functions
        alternatives: Any = Alternatives(tuple(functions), np.asarray(place or 0, "int32"))  # type: ignore[arg-type]
        return job._replace(task=dataclasses.replace(job.task, functions=alternatives))

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this, an eager `minimize` runs this program."""
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)


_in_use: contextvars.ContextVar[SharedProgram | None] = contextvars.ContextVar("shared", default=None)


def adopted(job: Job) -> Job:
    """`job` for the shared program that is in use, if one is."""
    return job if (shared := _in_use.get()) is None else shared.adopt(job)


def _kind(job: Job) -> Kind:
    kind = kind_of(job)
    assert kind is not None
    return kind


def stacked(jobs: Sequence[Job]) -> Job:
    """One job that makes all of `jobs` in lockstep. Its result has an axis for them, after that of the runs.

    They must have one shape, budget, key and range of runs. Those with the same code should be neighbours.
    """
    blocks = [
        [job.task.functions for job in block]
        for _, block in itertools.groupby(jobs, lambda job: _kind(job).code)
    ]
    own_data = tuple(not all(_same_data(block[0], other) for other in block[1:]) for block in blocks)
    stack: Any = Stack(
        tasks=_stack([numbers_of(job.task) for job in jobs]),
        methods=_stack([job.method for job in jobs]),
        functions=tuple(_stack(b) if own else b[0] for b, own in zip(blocks, own_data, strict=True)),
        sizes=tuple(map(len, blocks)),
        own_data=own_data,
    )
    return jobs[0]._replace(task=dataclasses.replace(jobs[0].task, functions=stack))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: (jnp if is_key(arrays[0]) else np).stack(arrays), *trees)


def _same_data(first: Functions, second: Functions) -> bool:
    def bits(array: Any) -> bytes:
        return np.asarray(key_as_bits(array)).tobytes()

    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(a is b or bits(a) == bits(b) for a, b in pairs)
