"""What a user says about a problem: its box, its functions and what is known of its optimum."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from jaxsos._problem.bounds import Bounds, as_bounds
from jaxsos._problem.host import host
from jaxsos._xla.compat import is_staging
from jaxsos._xla.tracing.signature import Same, signature_of, trace

__all__ = ["Bounds", "Problem", "as_bounds", "noisy"]


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its box and constraints, which `minimize` takes in place of `fun`.

    It is a pytree, so it can be an argument under `jit` and `vmap`. For instances to share one compilation
    of your own `jit`, give the functions their data through `jax.tree_util.Partial`: its arrays are traced.

    Attributes:
        fun: `fun(x)`, a scalar.
        bounds: Anything that `minimize` takes as `bounds`. Built-in problems hold a `Bounds`.
        ineq: `ineq(x)`, whose values are at most 0 at a feasible point.
        eq: `eq(x)`, whose values are 0 at a feasible point.
        integrality: Which variables are whole numbers.
        f_opt: The best known value.
        x_opt: A point that gives `f_opt`.
        tolerance: A study counts a feasible run as solved when `fun - f_opt` is at most this.
        zero_below: A study's statistics count errors below this as 0, as the problem's suite asks.
        name: A label for tables and plots.
        x0: A starting point, as for `minimize`. With it, `bounds` may be left out.
        scale: The size of a first step from `x0`.

    Examples:
        >>> disc = jaxsos.Problem(jnp.sum, [(-1, 1)] * 2, ineq=lambda x: x @ x - 1, f_opt=-(2**0.5))
        >>> disc.dim
        2
    """

    fun: Callable[..., Any]
    bounds: Any = None
    ineq: Callable[..., Any] | None = field(default=None, kw_only=True)
    eq: Callable[..., Any] | None = field(default=None, kw_only=True)
    integrality: Any = field(default=None, kw_only=True)
    f_opt: Any = field(default=None, kw_only=True)
    x_opt: Any = field(default=None, kw_only=True)
    tolerance: float = field(default=1e-8, kw_only=True)
    zero_below: float = field(default=0.0, kw_only=True)
    name: str = field(default="", kw_only=True)
    x0: Any = field(default=None, kw_only=True)
    scale: Any = field(default=None, kw_only=True)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(as_bounds(self.bounds, self.x0).lower))

    def __repr__(self) -> str:
        return f"Problem({self.name or self.fun!r}, dim={self.dim}, f_opt={self.f_opt})"


_TRACED = ("fun", "bounds", "ineq", "eq", "integrality", "f_opt", "x_opt", "x0", "scale")
_LABELS = ("tolerance", "zero_below", "name")


@jax.tree_util.register_static
class _Function:
    """A plain function in a problem's structure.

    `jit` reuses what it compiled for an equal structure, which would be out of date if the function's data
    have changed. So once `jit` has taken a function, it is traced at each flattening, and equals only one
    that traced alike. Until then, taking a problem apart calls none of its functions.
    """

    # By id. `jit` flattens a problem more than once, and may keep any of the copies as its key.
    _alive: ClassVar[weakref.WeakValueDictionary[int, "_Function"]] = weakref.WeakValueDictionary()

    def __init__(self, value: Any, variables: Any) -> None:
        self.value, self.variables, self._traced = value, variables, ""
        self._identity = Same(value) if type(value).__hash__ is None else value
        self._alive[id(self)] = self
        if any(copy._traced for copy in self._copies()):
            self.read()

    def read(self) -> None:
        """Note what the function traces to now, in each copy that has no such note yet."""
        if self._traced or self.variables is None or isinstance(self.value, host):
            return
        try:
            traced = signature_of(trace(self._call, self.variables)).text
        except Exception:  # It may need `args`. The search reports any real fault.
            traced = "untraceable"
        for copy in self._copies():
            copy._traced = copy._traced or traced

    def _copies(self) -> list["_Function"]:
        """Every live wrapper of the same function and variables, this one included."""
        alive = list(self._alive.values())
        return [
            each for each in alive if (each._identity, each.variables) == (self._identity, self.variables)
        ]

    def _call(self, x: Any) -> Any:
        try:
            return self.value(x)
        except TypeError:  # It may be the inside of a `noisy`.
            return self.value(x, key=jax.random.key(0))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Function) or self._identity != other._identity:
            return False
        # A problem that only spells out `in_axes` has other variables, and must still match.
        return self.variables != other.variables or self._traced == other._traced


# The leaves of a rebuilt problem may be batched, or mere placeholders, so its variables are remembered.
_variables_of: weakref.WeakKeyDictionary[Problem, Any] = weakref.WeakKeyDictionary()


def _variables(problem: Problem) -> Any:
    if problem in _variables_of:
        return _variables_of[problem]
    try:
        lower = as_bounds(problem.bounds, problem.x0).lower
    except (TypeError, ValueError):
        return None
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.numpy.result_type(float)), lower)


def _flatten(problem: Problem) -> tuple[Any, Any]:
    """A plain function is no leaf that JAX can trace, so it goes into the structure."""
    fields = [getattr(problem, name) for name in _TRACED]
    held = jax.tree.map(lambda leaf: _Function(leaf, _variables(problem)) if callable(leaf) else leaf, fields)
    keys = map(jax.tree_util.GetAttrKey, _TRACED)
    return list(zip(keys, held, strict=True)), tuple(getattr(problem, name) for name in _LABELS)


def _unflatten(labels: Any, held: Any) -> Problem:
    nodes, structure = jax.tree.flatten(list(held), is_leaf=lambda node: isinstance(node, _Function))
    fields = jax.tree.unflatten(structure, [n.value if isinstance(n, _Function) else n for n in nodes])
    problem = Problem(**dict(zip((*_TRACED, *_LABELS), (*fields, *labels), strict=True)))
    for node in nodes:
        if isinstance(node, _Function):
            _variables_of[problem] = node.variables
            if is_staging():
                node.read()
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten, _unflatten)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class noisy:
    """Mark an objective as random: every evaluation calls `fun(x, *args, key=key)` with a fresh key.

    Examples:
        >>> shaky = jaxsos.noisy(lambda x, key: x @ x + jax.random.normal(key))
        >>> shaky(jnp.zeros(2), key=jax.random.key(0)).shape
        ()
    """

    fun: Callable[..., Any]

    def __call__(self, x: Any, *args: Any, **key: jax.Array | None) -> Any:
        return self.fun(x, *args, **key)
