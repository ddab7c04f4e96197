"""The stepping machine: a run that stops at every batch for its values.

The pure `ask` and `tell`, `AskTell` and searches of host functions all stand on it.

A `Position` is a run together with the batch that it has proposed. `advance` takes the values of that batch,
asks the driver what comes next, and proposes the next batch. All of it is pure, and the phase is a traced
number, so one compiled step serves a whole search. For that, a position has one shape throughout: it has room
for the largest batch, and for the memo of every phase.
"""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsos._core.method import Details, Method, Proposal
from jaxsos._core.rows import choose
from jaxsos._engine import driver
from jaxsos._engine.driver import REEVALUATION, SAMPLING, Run
from jaxsos._engine.evaluation import Measured, asked_for, needs
from jaxsos._problem.task import Task
from jaxsos._xla.branches import branch
from jaxsos._xla.keys import is_key


class Counts(NamedTuple):
    """How many constraints of each kind there are at a point."""

    ineq: int = 0
    eq: int = 0


class Batch(NamedTuple):
    """The points that wait for values."""

    turn: Array  # () Within the generation.
    phase: Array  # () The phase that has proposed them, or is about to, or FINISHED.
    is_proposed: Array  # () False between absorbing one batch and proposing the next.
    size: Array  # () How many leading rows of `x` the phase has filled.
    live: Array  # () How many of those need a value.
    x: Array  # (the largest batch, D) In search coordinates.
    memos: tuple[Any, ...]  # For each of the method's phases, what its `propose` left for its `absorb`.


class Position(NamedTuple):
    run: Run
    batch: Batch


def all_phases(method: Method, run: Run) -> tuple[int, ...]:
    """Every phase that the run can meet, the driver's own included."""
    return (SAMPLING, *[REEVALUATION] * (run.finalists is not None), *range(len(method.turn_phases())))


def start(task: Task, method: Method, run: Run) -> Position:
    """A blank run with its first population proposed. It needs `with_room` before it can advance."""
    zero = jnp.int32(0)
    x, _, live = _propose(task, method, run, zero, SAMPLING)[1]
    return Position(run, Batch(zero, jnp.int32(SAMPLING), zero == 0, jnp.int32(len(x)), live, x, ()))


def with_room(task: Task, method: Method, position: Position, counts: Counts) -> Position:
    """A position from `start`, in the shape that it keeps from now on. What is still to come holds zeros.

    This is apart from `start` because a method's state can depend on the number of constraints, which a
    search in Python learns only from its first values.
    """
    run, batch = position

    def later_shapes() -> tuple[Any, list[Proposal]]:
        first = Proposal(batch.x, None, batch.live)
        measured = _as_asked(unmeasured(task, method, len(batch.x), counts), method, SAMPLING)
        started = driver.absorb(task, method, run, batch.turn, SAMPLING, first, measured)
        phases = all_phases(method, run)[1:]
        return started.state, [_propose(task, method, started, batch.turn, phase)[1] for phase in phases]

    state, proposals = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(later_shapes))
    rows = max(len(batch.x), *(len(proposal.x) for proposal in proposals))
    memos = tuple(proposal.memo for proposal in proposals[-len(method.turn_phases()) :])
    x = jnp.pad(batch.x, ((0, rows - len(batch.x)), (0, 0)))
    return Position(run._replace(state=state), batch._replace(x=x, memos=memos))


def unmeasured(task: Task, method: Method, rows: int, counts: Counts) -> Measured:
    """Zeros, in the shape of all that any phase of the method asks to know of `rows` points."""
    dim = len(task.lower)

    def zeros(*shape: int) -> Array:
        return jnp.zeros((rows, *shape), task.dtype)

    value, (ineq, eq) = zeros(), counts
    details = Details(zeros(ineq), zeros(eq), zeros(dim), zeros(ineq, dim), zeros(eq, dim))
    return Measured(value, value if task.constrained else None, only_asked(details, needs(method)))


def only_asked(details: Details, asks: Collection[str]) -> Details:
    """A phase that asks for anything gets the constraints' values, and the derivatives that it names."""
    if not asks:
        return Details()
    if "jacobian" not in asks:
        details = details._replace(ineq_jacobian=None, eq_jacobian=None)
    return details if "gradient" in asks else details._replace(gradient=None)


def batch_size(task: Task, method: Method, run: Run, phase: int) -> int:
    """The rows that `phase` proposes."""
    return len(jax.eval_shape(lambda: _propose(task, method, run, jnp.int32(0), phase)[1].x))


def before(position: Position, turn: Any, phase: Any) -> Position:
    """`position` without its batch, just before `phase` proposes. The next `advance` takes no values."""
    # Written with operators alone, so that NumPy arrays stay NumPy arrays.
    batch = position.batch
    return Position(
        position.run,
        batch._replace(turn=turn, phase=phase, is_proposed=batch.is_proposed & False, live=batch.live * 0),
    )


def advance(
    task: Task,
    method: Method,
    position: Position,
    measured: Measured,
    is_measured: Array | bool = True,
    phases: tuple[int, ...] | None = None,
) -> Position:
    """Absorb the proposed batch, and propose the next.

    The code below is a chain of branches, one for each thing that can happen, in the order in which things
    happen. A run enters the chain at its own phase, and leaves it once it has proposed points that need
    values. So a later phase of the turn that has no live row costs the caller no step.

    Args:
        task: The problem.
        method: The method.
        position: Where the run is.
        measured: The values at `position.batch.x`. The rows that are not live may hold anything.
        is_measured: False while the values are still incomplete. Then the batch stays as it is.
        phases: Compile only these, by default all. A run whose next phase is another one stops `before` it.
    """
    phases = all_phases(method, position.run) if phases is None else phases
    has_values = position.batch.is_proposed & is_measured

    def proposing(phase: int, position: Position) -> Position:
        is_due = (position.batch.phase == phase) & ~position.batch.is_proposed
        return _only_if(is_due, functools.partial(_proposed, task, method, phase), position)

    # A later phase of a turn always follows the one before it, so it proposes within the chain. A phase that
    # opens a turn, a season or re-evaluation can follow any other, so it proposes after the chain. Each phase
    # is thus compiled once.
    within_turn = [phase for phase in phases if phase > 0 and position.run.season is None]
    for phase in phases:
        if phase in within_turn:
            position = proposing(phase, position)
        batch = position.batch
        is_due = (batch.phase == phase) & batch.is_proposed & (has_values | (batch.live == 0))
        position = _only_if(is_due, functools.partial(_absorbed, task, method, phase, measured), position)
        has_values &= ~is_due  # They are used up, and must not be given to the next phase's batch.
    for phase in phases:
        if phase != SAMPLING and phase not in within_turn:
            position = proposing(phase, position)
    return position


def _only_if(needed: Array, work: Callable[[Position], Position], position: Position) -> Position:
    return branch(needed, lambda: work(position), position)


@functools.partial(jax.jit, static_argnums=4)  # So that a phase is traced once, for its shapes and for use.
def _propose(task: Task, method: Method, run: Run, turn: Array, phase: int) -> tuple[Run, Proposal]:
    run, proposal = driver.propose(task, method, run, turn, phase)
    return run, proposal._replace(memo=jax.tree.map(functools.partial(_storable, task), proposal.memo))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _StoredKey:
    data: Array
    impl: Any = field(metadata={"static": True})


def _storable(task: Task, leaf: Any) -> Array | _StoredKey:
    """A leaf of a memo as a plain array, which a checkpoint can hold.

    A Python number gets the search's own precision, since a float64 array would widen all that it touches.
    """
    array = jnp.asarray(leaf)
    if is_key(array):
        return _StoredKey(jax.random.key_data(array), jax.random.key_impl(array))
    if not array.weak_type:
        return array
    return array.astype({"f": task.dtype, "i": np.dtype("int32")}.get(array.dtype.kind, array.dtype))


def _with_keys(memo: Any) -> Any:
    def is_stored(leaf: Any) -> bool:
        return isinstance(leaf, _StoredKey)

    return jax.tree.map(
        lambda leaf: jax.random.wrap_key_data(leaf.data, impl=leaf.impl) if is_stored(leaf) else leaf,
        memo,
        is_leaf=is_stored,
    )


def _proposed(task: Task, method: Method, phase: int, position: Position) -> Position:
    batch = position.batch
    run, (x, memo, live) = _propose(task, method, position.run, batch.turn, phase)
    return Position(
        run,
        batch._replace(
            is_proposed=jnp.ones((), bool),
            size=jnp.int32(len(x)),
            live=live,
            x=lax.dynamic_update_slice(batch.x, x, (0, 0)),
            memos=tuple(memo if number == phase else old for number, old in enumerate(batch.memos)),
        ),
    )


def _absorbed(task: Task, method: Method, phase: int, measured: Measured, position: Position) -> Position:
    run, batch = position
    if phase == SAMPLING:  # The driver knows a first population by there being no state yet.
        run = run._replace(state=None)
    rows = batch_size(task, method, run, phase)
    is_live = jnp.arange(rows, dtype="int32") < batch.live
    measured = jax.tree.map(lambda column: column[:rows], _as_asked(measured, method, phase))
    measured = choose(is_live, measured, jax.tree.map(jnp.zeros_like, measured))
    proposal = Proposal(batch.x[:rows], _with_keys(batch.memos[phase]) if phase >= 0 else None, batch.live)
    run = driver.absorb(task, method, run, batch.turn, phase, proposal, measured)
    run, turn, following = driver.after_batch(task, method, run, batch.turn, phase)
    return before(Position(run, batch), turn, following)


def _as_asked(measured: Measured, method: Method, phase: int) -> Measured:
    return measured._replace(details=only_asked(measured.details, asked_for(method, phase)))
