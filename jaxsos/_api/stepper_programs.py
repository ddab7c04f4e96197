"""The compiled pieces of a search whose evaluations are made in Python. All are called with x64 on.

They never call the functions, so all objectives share them. A batch costs one call, of `advance`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._api.answers import Counts, from_table
from jaxsos._api.packing import Packed, pack
from jaxsos._core.method import Method, Proposal
from jaxsos._core.random import seed_from
from jaxsos._core.rows import choose
from jaxsos._engine import driver
from jaxsos._engine.driver import REEVALUATION, SAMPLING, Run
from jaxsos._engine.evaluation import Measured, asked_for
from jaxsos._engine.result import Result, result_of
from jaxsos._problem.task import Task
from jaxsos._xla.cpu_kernel import compiler_options, for_cpu

T = TypeVar("T")

Setup = Packed[tuple[Task, Method]]
# A run and its turn, just before a phase proposes.
Position = Packed[tuple[Run, Any]]


class News(NamedTuple):
    """What Python must know to go on. The first three hold only between generations."""

    done: int
    due: int  # The phase that comes next.
    opens: int  # Whether its season is still to be opened.
    turn: int
    generation: int
    nfev: int
    live: int  # How many of the proposed points are to be evaluated.


class Asked(NamedTuple):
    x: Array  # In search coordinates.
    message: Array  # `News`, and then the points as the functions see them.


def read(message: Array, dim: int) -> tuple[News, np.ndarray]:
    numbers, size = np.asarray(message), len(News._fields)
    return News(*map(int, numbers[:size].tolist())), numbers[size:].reshape(-1, dim)


def neighbour(phase: int, step: int, phases: int, seasonal: bool) -> int:
    """The phase after or before `phase`. A season, or a re-evaluation, is expected to go on."""
    return phase if seasonal or phase == REEVALUATION else (phase + step) % phases


def _program(arrays: int, one_kernel: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit` for the default device. The arguments after the first `arrays` are static."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def joined(*arguments: Any) -> Any:
            return for_cpu(lambda *data: function(*data, *arguments[arrays:]))(*arguments[:arrays])

        @functools.cache
        def jitted() -> Any:
            cpu, static = jax.default_backend() == "cpu", range(arrays, function.__code__.co_argcount)
            options = compiler_options() if cpu else None
            return jax.jit(
                joined if cpu and one_kernel else function, static_argnums=static, compiler_options=options
            )

        return functools.wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate


def _news(task: Task, method: Method, run: Run, turn: Array, live: Array | int) -> Array:
    due = driver.first_phase(task, method, run)
    seasons = driver.calendar(task, method, run)
    opens = seasons is not None and (due >= 0) & (driver.due_season(seasons, run)[0] != run.season)
    news = (driver.is_done(task, run), due, opens, turn, run.generation, run.nfev, live)
    return jnp.stack([jnp.asarray(number).astype("float64") for number in news])


@functools.partial(jax.jit, static_argnums=4)
def _propose(task: Task, method: Method, run: Run, turn: Array, phase: int) -> tuple[Run, Proposal]:
    return driver.propose_in_season(task, method, run, turn, phase)


def _ask(task: Task, method: Method, run: Run, turn: Array, phase: int) -> Asked:
    x, _, live = _propose(task, method, run, turn, phase)[1]
    # The branch makes XLA compute the points once. Else the two copies might differ by rounding.
    x = lax.cond(live > 0, lambda: x, lambda: jnp.zeros_like(x))
    return Asked(x, jnp.concatenate([_news(task, method, run, turn, live), task.decode(x).ravel()]))


def _absorb(task: Task, method: Method, run: Run, turn: Array, phase: int, x: Array, found: Measured) -> Run:
    # Proposing again costs less than carrying the proposal's memo out to Python and back.
    run, proposal = _propose(task, method, run, turn, phase)
    return driver.absorb(task, method, run, turn, phase, proposal._replace(x=x), found)


def _measured(task: Task, method: Method, phase: int, table: Array, counts: Counts) -> Measured:
    return from_table(table, counts, task.constrained, bool(asked_for(method, phase)))


@_program(3)
def blank(setup: Setup, key: Array, index: Array, float32_draws: bool) -> Position:
    run = driver.blank(*setup.unpack(), key, index)
    if float32_draws:
        run = run._replace(seed=seed_from(jax.random.fold_in(key, index), np.float32).astype("uint64"))
    return pack((run, jnp.int32(0)))


@_program(2)
def sample(setup: Setup, position: Position) -> Asked:
    """Ask for the first population."""
    return _ask(*setup.unpack(), *position.unpack(), SAMPLING)


@_program(4)
def start(setup: Setup, position: Position, x: Array, table: Array, counts: Counts) -> Position:
    """Take in the first population."""
    (task, method), (run, turn) = setup.unpack(), position.unpack()
    found = _measured(task, method, SAMPLING, table, counts)
    return pack((_absorb(task, method, run, turn, SAMPLING, x, found), turn))


@_program(2)
def news(setup: Setup, position: Position) -> Array:
    return _news(*setup.unpack(), *position.unpack(), 0)


@_program(2)
def open_season(setup: Setup, position: Position, phase: int) -> Position:
    run, turn = position.unpack()
    task, method = setup.unpack()
    return pack((driver.begin_season(task, method, driver.calendar(task, method, run), run, phase), turn))


@_program(4, one_kernel=True)
def advance(
    setup: Setup, position: Position, x: Array, table: Array, counts: Counts, phase: int
) -> tuple[Position, Asked]:
    """Take in `table`, the answers to `phase` at `x`, and ask for the phase that is expected next.

    The table has a row too many, which says whether it holds answers at all. So one program also serves to
    ask afresh, and a resumed search gets the very bits of an unbroken one.
    """
    (task, method), seasonal = setup.unpack(), position.unpack()[0].season is not None
    following = neighbour(phase, 1, len(method.turn_phases()), seasonal)

    def answered() -> Position:
        run, turn = position.unpack()
        run = _absorb(task, method, run, turn, phase, x, _measured(task, method, phase, table[:-1], counts))
        if phase == REEVALUATION or not (seasonal or following == 0):
            return pack((run, turn))
        if seasonal or method.turn_count() == 1:
            return pack((driver.end_generation(task, method, run), turn))
        needed = method.turns_needed(run.state)
        last = turn + 1 >= (method.turn_count() if needed is None else needed)
        return lax.cond(
            last | (driver.evals_left(task, run, task.search_evals) <= 0),
            lambda: pack((driver.end_generation(task, method, run), jnp.zeros_like(turn))),
            lambda: pack((run, turn + 1)),
        )

    moved = lax.cond(table[-1, 0] > 0, answered, lambda: position)
    run, turn = moved.unpack()
    return moved, _ask(task, method, run, turn, following)


@functools.partial(jax.jit, static_argnums=2)
def _proposed(setup: Setup, position: Position, phase: int) -> Array:
    return _propose(*setup.unpack(), *position.unpack(), phase)[1].x


def batch_shape(setup: Setup, position: Position, phase: int) -> tuple[int, ...]:
    return _proposed.eval_shape(setup, position, phase).shape


def run_shapes(task: Task, method: Method, key: Array, counts: Counts | None) -> Run:
    """Of a run that has had its first population, or without `counts` of one that has not."""

    def first(task: Task, method: Method, key: Array) -> Run:
        zero = jnp.int32(0)
        run = driver.blank(task, method, key, zero)
        if counts is None:
            return run
        x, table = jnp.zeros((method.size, len(task.lower))), jnp.zeros((method.size, 2 + sum(counts)))
        return _absorb(task, method, run, zero, SAMPLING, x, _measured(task, method, SAMPLING, table, counts))

    return jax.eval_shape(first, task, method, key)


@_program(5)
def record(setup: Setup, position: Position, x: Array, table: Array, answered: Array) -> Position:
    """Count the first points of a batch that will never be complete."""
    (task, method), (run, turn) = setup.unpack(), position.unpack()
    found = from_table(table, Counts(), task.constrained, with_details=False)
    counted = driver.record(task, run, x, answered, found)[0]
    if run.finalists is not None:  # One lucky value must not displace a mean.
        best = choose(run.finalists.samples > 0, run.best, counted.best)
        counted = counted._replace(best=best)
    return pack((driver.with_history(task, method, counted), turn))


@_program(3)
def result(setup: Setup, position: Position, ended: Array) -> Packed[Result]:
    """The history of a run that has `ended` takes in its last, unfinished generation."""
    (task, method), run = setup.unpack(), position.unpack()[0]
    history = choose(ended, driver.with_history(task, method, run).history, run.history)
    return pack(result_of(task, method, run._replace(history=history)))
