"""What the user's functions return, checked and brought into one form.

The functions are numbered, and a number is called a *term*: 0 is the objective, then come the inequalities,
and then the equalities.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Each term's output by its number. With `has_aux`, the objective's aux is there too, under `AUX`.
Outputs = dict[int, Any]
OBJECTIVE, AUX = 0, -1


@dataclass(frozen=True)
class AuxShape:
    """The structure, shapes and dtypes of an objective's aux. Those of a host function may stay unknown."""

    structure: Any = None
    leaves: tuple[jax.ShapeDtypeStruct, ...] = ()

    @classmethod
    def of(cls, aux: Any) -> "AuxShape":
        """That of a pytree of numbers, arrays or `jax.ShapeDtypeStruct`s."""
        leaves, structure = jax.tree.flatten(aux)
        return cls(structure, tuple(map(_shape_of_aux, leaves)))

    def tree(self, *rows: int) -> Any:
        """As a pytree of `jax.ShapeDtypeStruct`s, with a leading axis if `rows` is given."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(rows + a.shape, a.dtype) for a in self.leaves)


def _shape_of_aux(leaf: Any) -> jax.ShapeDtypeStruct:
    is_array = isinstance(leaf, Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)
    kind = leaf.dtype if is_array else type(leaf)
    if kind not in (bool, int, float, complex) and not (is_array and _is_numeric(kind)):
        raise TypeError(
            f"the aux holds a {kind if is_array else kind.__name__}, which a compiled search cannot keep; "
            "give numbers and arrays only (for a random key, its jax.random.key_data)"
        )
    return jax.ShapeDtypeStruct(getattr(leaf, "shape", ()), jax.dtypes.canonicalize_dtype(kind))


def _is_numeric(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_))


def as_aux_shape(has_aux: Any) -> AuxShape | None:
    """From the argument of `minimize`, which is a flag or a pytree of `jax.ShapeDtypeStruct`s."""
    if isinstance(has_aux, bool | np.bool_):
        return AuxShape() if has_aux else None
    leaves = jax.tree.leaves(has_aux)
    if not leaves or not all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
        raise TypeError(
            f"has_aux must be True, False, or the aux's shapes as jax.ShapeDtypeStructs, not {has_aux!r}"
        )
    return AuxShape.of(has_aux)


def as_vector(result: Any, dtype: np.dtype, xp: Any) -> Any:
    """All the numbers in `result`, in one vector. `xp` is NumPy or `jax.numpy`."""
    if result is None:
        raise TypeError("a function returned None; make it return a number")
    if isinstance(result, Array) and xp is jnp and result.dtype == dtype and not result.weak_type:
        return lax.reshape(result, (result.size,))  # The usual case, traced in a fraction of the time.
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(result)]
    refuse_truth_values(*leaves)
    if any(xp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("a function returned a complex number; return its real part or its magnitude")
    return xp.concatenate([leaf.astype(dtype) for leaf in leaves]) if leaves else xp.zeros(0, dtype)


def objective_vector(result: Any, dtype: np.dtype, xp: Any) -> Any:
    """The objective's value, as a vector of one number."""
    if isinstance(result, tuple) and len(result) == 2 and len(jax.tree.leaves(result)) > 1:
        raise ValueError(
            "the objective must return a scalar, not a pair; if that is (value, aux), pass has_aux=True"
        )
    vector = as_vector(result, dtype, xp)
    if vector.size != 1:
        raise ValueError(
            f"the objective must return a scalar, not {vector.size} numbers; reduce them, as with a sum"
        )
    return vector


def value_and_aux(result: Any) -> tuple[Any, Any]:
    """The two parts of what an objective returned under `has_aux`."""
    if not (isinstance(result, tuple | list) and len(result) == 2):
        got = f"{len(result)} values" if isinstance(result, tuple | list) else "one value"
        raise TypeError(f"has_aux is set but the objective returned {got}; return a pair, (value, aux)")
    return result[0], result[1]


def refuse_truth_values(*arrays: Any) -> None:
    if any(array.dtype == bool for array in arrays):
        raise TypeError("got True or False in place of a number; write a constraint such as x ≥ 1 as 1 - x")


def total_violation(ineq: Sequence[Any], eq: Sequence[Any], eq_tol: Any) -> Any:
    """Σ max(0, g) + Σ max(0, |h| − eq_tol), over the last axis of every g in `ineq` and h in `eq`.

    The arrays may be NumPy's or JAX's. A NaN stays a NaN. With no array at all, the total is 0.
    """
    excesses = [*ineq, *(abs(h) - eq_tol for h in eq)]
    sums = [g.__array_namespace__().where(g <= 0, 0, g).sum(-1) for g in excesses]
    return functools.reduce(operator.add, sums) if sums else 0.0
