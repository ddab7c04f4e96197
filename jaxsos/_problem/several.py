"""The functions of several problems in one task, so that a method is compiled once for all of them.

A CPU takes the problems one at a time, and its program chooses among their `Alternatives`. An accelerator
takes a whole `Stack` of searches at once. Either stands where a task has its `Functions`.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsos._core.method import Method
from jaxsos._core.random import Stream
from jaxsos._core.rows import join, take
from jaxsos._problem.callables import Functions
from jaxsos._problem.task import Task
from jaxsos._xla.kernel_pieces import switch_apart

T = TypeVar("T")

# The name of the `vmap` axis over a stack's searches.
_SEARCHES = "jaxsos_searches"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Alternatives:
    """The functions of several problems, of which a search uses one."""

    functions: tuple[Functions, ...]
    chosen: Array  # A scalar: the place of those in use.

    def evaluate(self, work: Callable[..., T], task: Task, rng: Stream, *batch: Any) -> T:
        """`work(task, rng, *batch)` with the chosen functions."""

        def branch(functions: Functions) -> Callable[[], T]:
            return lambda: work(replace(task, functions=functions), rng, *batch)

        return switch_apart(self.chosen, list(map(branch, self.functions)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """S searches that differ in their functions and numbers, but not in their shapes or their budget.

    Searches whose functions have the same code are neighbours, and make up a block.

    Attributes:
        tasks: Arrays with a leading axis of S. It has no functions, and no budget.
        methods: Options with a leading axis of S.
        functions: Those of each block.
        sizes: The number of searches in each block.
        own_data: For each block, whether its functions' arrays have a leading axis, or are the same for all.
    """

    tasks: Task
    methods: Method
    functions: tuple[Functions, ...]
    sizes: tuple[int, ...] = field(metadata={"static": True})
    own_data: tuple[bool, ...] = field(metadata={"static": True})

    def map(self, work: Callable[..., T], task: Task, *inputs: Any) -> T:
        """`work(task, method, *inputs)` for each search. Inputs and outputs have a leading axis of S."""

        def one(numbers: Task, method: Method, *inputs: Any) -> T:
            return work(_completed(numbers, self, task), method, *inputs)

        return jax.vmap(one, axis_name=_SEARCHES)(self.tasks, self.methods, *inputs)

    def evaluate(self, work: Callable[..., T], task: Task, rng: Stream, *batch: Any) -> T:
        """`work(task, rng, *batch)` with each search's own functions. It is called within `map`.

        A switch under `vmap` would compute every function for every search. So the searches pool their
        points, each block's rows go to its functions, and each search takes its own row of the answers.
        """

        def one(functions: Functions, numbers: Task, seed: Array, batch: Any) -> T:
            stream = copy.copy(rng)
            stream._seed = seed
            return work(_completed(numbers, functions, task), stream, *batch)

        pooled = (self.tasks, *lax.all_gather((rng._seed, batch), _SEARCHES))
        answers = []
        for functions, size, own_data, end in zip(
            self.functions, self.sizes, self.own_data, itertools.accumulate(self.sizes), strict=True
        ):
            rows = jax.tree.map(lambda array, rows=slice(end - size, end): array[rows], pooled)
            answers.append(jax.vmap(one, (0 if own_data else None, 0, 0, 0))(functions, *rows))
        return take(join(*answers), jnp.int32(lax.axis_index(_SEARCHES)))


Several = Alternatives | Stack

_BUDGET = ("max_evals", "search_evals", "final_evals")


def all_functions(task: Task) -> tuple[Functions, ...]:
    """Those of each problem that the task holds."""
    return task.functions.functions if isinstance(task.functions, Several) else (task.functions,)


def numbers_of(task: Task) -> Task:
    """What may differ between the searches of a stack, besides their functions."""
    return replace(task, **dict.fromkeys(("functions", *_BUDGET)))  # type: ignore[arg-type]


def _completed(numbers: Task, functions: Any, budgeted: Task) -> Task:
    return replace(numbers, functions=functions, **{name: getattr(budgeted, name) for name in _BUDGET})
