"""How a `State` is pickled. Traced code cannot be, but the user's functions can, and are traced again."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._problem.callables import Functions, Parts
from jaxsos._problem.task import Task, traced_functions
from jaxsos._util.checks import is_traced
from jaxsos._xla.compat import may_rewrite


@dataclass(frozen=True)
class _Blank:
    """An array of which a trace needs only the type. A recipe thus keeps no data or tracer alive."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    def zeros(self) -> jax.Array:
        if self.weak_type:  # As a Python number is.
            return jnp.full(self.shape, np.zeros((), self.dtype).item())
        return jnp.zeros(self.shape, self.dtype)


def _blank(leaf: Any) -> Any:
    if not (isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")):
        return leaf
    kind = jax.typeof(leaf)
    return _Blank(kind.shape, kind.dtype, kind.weak_type)


def _are_equal(fresh: Any, stored: Any) -> bool:
    """Whether a number is as it was. Arrays are read from the stored leaves in any case."""
    return (
        isinstance(fresh, jax.Array)
        or np.ndim(fresh) > 0
        or bool(np.isclose(stored, fresh, 0, 0, True).all())
    )


@dataclass(frozen=True, eq=False)
class Recipe:
    """The user's functions, as a static part of a state, which therefore survives `jit` and `scan`.

    `jit` compares the static parts of its arguments, and would compile again for each new closure. So all
    recipes count as equal. A state that comes out of `jit` may then carry the recipe of an earlier call. That
    is harmless: the two calls had equal code, and the data are stored apart.
    """

    parts: Parts | None = None

    @classmethod
    def of(cls, functions: Functions) -> "Recipe":
        if is_traced(functions.constants):  # A closure would carry its tracers out of their trace.
            return cls()
        # With no data, the arguments are a host function's own, and must stay as they are.
        return cls(jax.tree.map(_blank, functions.source) if functions.data else functions.source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe)

    def __hash__(self) -> int:
        return 0


@dataclass(frozen=True)
class StoredTask:
    """A task in a form that can be pickled."""

    bare: Task  # Without its functions.
    recipe: Recipe
    signature: str
    data: list[Any]

    @classmethod
    def of(cls, task: Task, recipe: Recipe) -> "StoredTask":
        if recipe.parts is None:
            raise TypeError(
                "this state's functions close over a value that was traced, so it cannot be pickled; "
                "pass that value in args, or use jaxsos.save and load"
            )
        signature, data = task.functions.code.signature.text, jax.tree.leaves(task.functions)
        return cls(task.without_functions(), recipe, signature, data)

    def restored(self) -> Task:
        task, parts = self.bare, self.recipe.parts
        assert parts is not None
        if self.data:
            parts = jax.tree.map(lambda leaf: leaf.zeros() if isinstance(leaf, _Blank) else leaf, parts)
        point = jax.ShapeDtypeStruct(task.lower.shape[-1:], task.dtype)  # A `vmap` of `init` adds axes.
        fresh = traced_functions(parts, task.layout, task.dtype).with_rules(point, derivatives=True)
        # Where programs are not rewritten, a closure's numbers are part of the code, and the stored ones go
        # unread.
        constants = jax.tree.leaves(fresh.constants)
        stored = self.data[len(self.data) - len(constants) :]
        has_other_numbers = not may_rewrite() and not all(map(_are_equal, constants, stored))
        if fresh.code.signature.text != self.signature or has_other_numbers:
            raise ValueError(
                "the functions have changed since this state was pickled; restore them, or start again"
            )
        structure = jax.tree.structure(fresh.pinned())
        return dataclasses.replace(task, functions=jax.tree.unflatten(structure, self.data))
