"""How CEC2017 and CEC2022 make a problem of basic functions, as their official C code does.

A *hybrid* rotates x − shift, shuffles the result, and gives each of several basic functions a slice of it.
A *composition* blends several parts, each with its own shift and rotation. Every rotation, shuffle and
scaling that a part applies is multiplied into one matrix here, ahead of time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos import Problem
from jaxsos.functions import _formulas as formulas
from jaxsos.functions._cec2013 import competition_problem
from jaxsos.functions._cec2013_formulas import blend
from jaxsos.functions._entry import Entry, load, on_points

Formula = Callable[[Array], Array]

# Each basic function, and the factor that takes the box of ±100 to its own domain.
_BASIC: dict[str, tuple[Formula, float]] = {
    "ackley": (formulas.ackley, 1),
    "bent_cigar": (formulas.sphere, 1),
    "discus": (formulas.sphere, 1),
    "elliptic": (formulas.sphere, 1),
    "expanded_schaffer": (formulas.expanded_schaffer, 1),
    "griewank": (formulas.griewank, 6),
    "griewank_rosenbrock": (formulas.griewank_rosenbrock, 0.05),
    "happy_cat": (formulas.happy_cat, 0.05),
    "hgbat": (formulas.hgbat, 0.05),
    "katsuura": (formulas.katsuura, 0.05),
    "levy": (formulas.levy, 1),
    "levy_at_origin": (formulas.levy_at_origin, 1),
    "lunacek": (formulas.lunacek, 0.2),
    "rastrigin": (formulas.rastrigin, 0.0512),
    "rosenbrock": (formulas.rosenbrock_at_origin, 0.02048),
    "schaffer_f7": (formulas.schaffer_f7, 1),
    "schwefel": (formulas.schwefel, 10),
    "weierstrass": (formulas.weierstrass, 0.005),
    "zakharov": (formulas.zakharov, 1),
}

# A hybrid's basic functions in order, each with its fraction of the variables.
Hybrid = Mapping[str, float]


class Part(NamedTuple):
    """One part of a composition. The reports write λ for `scale` and σ for `width`."""

    kind: str | Hybrid
    scale: float
    width: float
    bias: float
    rotated: bool = True


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Terms:
    """A sum of basic functions of consecutive slices. Each member is a formula and its slice's length."""

    members: tuple[tuple[Formula, int], ...]

    def __call__(self, z: Array) -> Array:
        start, values = 0, []
        for formula, size in self.members:
            values.append(formula(z[start : start + size]))
            start += size
        return sum(values[1:], values[0])


def _single(terms: _Terms, matrix: Array | None, shift: Array, bias: Array, x: Array) -> Array:
    return terms(x - shift if matrix is None else jnp.dot(x - shift, matrix, precision="highest")) + bias


def _rotated_lunacek(scales: Array, matrix: Array, shift: Array, bias: Array, x: Array) -> Array:
    """Lunacek's function, whose two funnels the official code leaves unrotated."""
    y = scales * (x - shift)
    return formulas.lunacek(y, jnp.dot(y, matrix, precision="highest")) + bias


def _composed(
    parts: Sequence[_Terms], matrices: Array, shifts: Array, numbers: Array, bias: Array, x: Array
) -> Array:
    scales, widths, biases = numbers
    offsets = x[None] - shifts
    z = jnp.einsum("pi,pij->pj", offsets, matrices, precision="highest")
    values = [scales[i] * terms(z[i]) + biases[i] for i, terms in enumerate(parts)]
    return blend(list(jnp.sum(offsets * offsets, axis=1)), len(x), widths, values) + bias


def _scales(kind: str, size: int, shift: np.ndarray) -> np.ndarray:
    """What a basic function multiplies each of its `size` variables by."""
    is_first = np.arange(size) == 0
    own = {
        "bent_cigar": np.where(is_first, 1, 1e3),
        "discus": np.where(is_first, 1e3, 1),
        "elliptic": np.logspace(0, 3, size),
        # In a hybrid too, the official code takes these signs from the start of the shift.
        "lunacek": np.where(shift[:size] < 0, -1.0, 1.0),
    }
    return _BASIC[kind][1] * own.get(kind, np.ones(size))


def _terms(shares: Hybrid, shift: np.ndarray, rotation: np.ndarray) -> tuple[_Terms, np.ndarray]:
    """The formulas, and the matrix that takes the row vector x − shift to their input."""
    sizes = [math.ceil(share * len(shift)) for share in shares.values()]
    sizes[-1] = len(shift) - sum(sizes[:-1])
    members, columns = [], []
    for kind, size, end in zip(shares, sizes, np.cumsum(sizes), strict=True):
        # The official Schaffer F7 reads the first variables in place of its own.
        rows = rotation[:size] if kind == "schaffer_f7" else rotation[end - size : end]
        members.append((_BASIC[kind][0], size))
        columns.append(rows.T * _scales(kind, size, shift))
    return _Terms(tuple(members)), np.ascontiguousarray(np.hstack(columns))


@dataclass(frozen=True)
class Competition:
    """Makes the entries of one suite from the data in `data/NAME.npz`. Functions go by official number."""

    name: str
    dims: tuple[int, ...]

    def single(
        self, number: int, bias: float, description: str, kind: str | Hybrid, rotated: bool = True
    ) -> tuple[str, Entry]:
        def build(dim: int) -> Problem:
            optimum = shift = self._shifts(number, dim)[0]
            rotation = self._rotations(number, dim)[0]
            if kind == "lunacek":
                data = _scales("lunacek", dim, shift), rotation.T.copy()
                fun = on_points(dim, _rotated_lunacek, *data, shift, np.float64(bias))
            else:
                terms, matrix = self._part(number, dim, 0, kind, rotated)
                needed = None if np.array_equal(matrix, np.eye(dim)) else matrix
                fun = on_points(dim, _single, terms, needed, shift, np.float64(bias))
            if kind == "levy":
                # Its minimum is where the rotated vector is all ones.
                optimum = shift + np.linalg.solve(rotation, np.ones(dim))
            return competition_problem(fun, optimum, bias)

        return f"{self.name}/f{number}", Entry(description, self.dims, build)

    def hybrid(self, number: int, bias: float, shares: Hybrid) -> tuple[str, Entry]:
        return self.single(number, bias, f"Hybrid of {', '.join(shares)}", shares)

    def composition(
        self, number: int, bias: float, parts: Sequence[Part], description: str = ""
    ) -> tuple[str, Entry]:
        def build(dim: int) -> Problem:
            shifts = self._shifts(number, dim)
            built = [self._part(number, dim, i, part.kind, part.rotated) for i, part in enumerate(parts)]
            terms, matrices = zip(*built, strict=True)
            numbers = np.array([(part.scale, part.width, part.bias) for part in parts], float).T.copy()
            fun = on_points(dim, _composed, terms, np.stack(matrices), shifts, numbers, np.float64(bias))
            return competition_problem(fun, shifts[0], bias)

        description = description or f"Composition of {', '.join(str(part.kind) for part in parts)}"
        return f"{self.name}/f{number}", Entry(description, self.dims, build)

    def _shifts(self, number: int, dim: int) -> np.ndarray:
        return load(self.name, f"shifts_f{number}")[:, :dim].copy()

    def _rotations(self, number: int, dim: int) -> np.ndarray:
        return load(self.name, f"matrices_f{number}_{dim}")

    def _part(
        self, number: int, dim: int, index: int, kind: str | Hybrid, rotated: bool
    ) -> tuple[_Terms, np.ndarray]:
        shift = self._shifts(number, dim)[index]
        rotation = self._rotations(number, dim)[index] if rotated else np.eye(dim)
        if isinstance(kind, str):
            return _terms({kind: 1}, shift, rotation)
        shuffle = load(self.name, f"shuffles_f{number}_{dim}")[index] - 1
        return _terms(kind, shift, rotation[shuffle])
