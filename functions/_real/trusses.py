"""The trusses of 10, 25 and 72 bars: choose the bars' areas for the least weight.

Units are inches, kips and pounds. Each variable is the area of one group of bars, or in a discrete form
its position in a catalogue of sizes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsos import Problem
from jaxsos.functions._entry import Entry, cube, on_points
from jaxsos.functions._real.stiffness import Bar, LoadCase, Structure, analyse, assemble

_MODULUS = 10_000.0  # Aluminium, in ksi.
_DENSITY = 0.1  # In pounds a cubic inch.

# fmt: off
_SIZES_64 = (
    0.111, 0.141, 0.196, 0.25, 0.307, 0.391, 0.442, 0.563, 0.602, 0.766, 0.785, 0.994, 1.0, 1.228, 1.266,
    1.457, 1.563, 1.62, 1.8, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63,
    3.84, 3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.8, 4.97, 5.12, 5.74, 7.22, 7.97, 8.53, 9.3, 10.85, 11.5, 13.5,
    13.9, 14.2, 15.5, 16.0, 16.9, 18.8, 19.9, 22.0, 22.9, 24.5, 26.5, 28.0, 30.0, 33.5,
)
# fmt: on
_SIZES_42 = tuple(size for size in _SIZES_64 if size >= 1.62 and size not in (8.53, 9.3, 10.85, 24.5, 28.0))
_TENTHS = tuple(count / 10 for count in range(1, 35))


class Truss(NamedTuple):
    """A structure with the magnitudes that its stresses and displacements may reach."""

    structure: Structure
    tension: float
    compression: float | np.ndarray  # One for all, or (bars,).
    displacement: float
    limited: np.ndarray  # (limited freedoms, freedoms): picks the displacements that have the limit.


def _plane_10() -> Truss:
    nodes = [(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)]
    bars = [(3, 5), (1, 3), (4, 6), (2, 4), (3, 4), (1, 2), (4, 5), (3, 6), (2, 3), (1, 4)]
    structure = assemble(nodes, [5, 6], [[bar] for bar in bars], [{2: (0, -100), 4: (0, -100)}], _MODULUS)
    return Truss(structure, tension=25.0, compression=25.0, displacement=2.0, limited=np.eye(8))


def _tower_25(load_cases: Sequence[LoadCase], compression: Sequence[float]) -> Truss:
    corners = [(-1, 1), (1, 1), (1, -1), (-1, -1)]
    nodes = [(-37.5, 0.0, 200), (37.5, 0.0, 200)]
    nodes += [(half * i, half * j, height) for half, height in ((37.5, 100), (100, 0)) for i, j in corners]
    groups = [
        [(1, 2)],
        [(1, 4), (2, 3), (1, 5), (2, 6)],
        [(1, 3), (1, 6), (2, 4), (2, 5)],
        [(3, 6), (4, 5)],
        [(3, 4), (5, 6)],
        [(3, 10), (6, 7), (4, 9), (5, 8)],
        [(3, 8), (4, 7), (6, 9), (5, 10)],
        [(3, 7), (4, 8), (5, 9), (6, 10)],
    ]
    structure = assemble(nodes, [7, 8, 9, 10], groups, load_cases, _MODULUS)
    by_bar = np.repeat(compression, [len(group) for group in groups])
    return Truss(structure, tension=40.0, compression=by_bar, displacement=0.35, limited=np.eye(18))


def _tower_25_with_two_load_cases() -> Truss:
    load_cases: list[LoadCase] = [
        {1: (0, 20, -5), 2: (0, -20, -5)},
        {1: (1, 10, -5), 2: (0, 10, -5), 3: (0.5, 0, 0), 6: (0.5, 0, 0)},
    ]
    return _tower_25(load_cases, [35.092, 11.59, 17.305, 35.092, 35.092, 6.759, 6.959, 11.082])


def _tower_25_with_one_load_case() -> Truss:
    return _tower_25([{1: (1, -10, -10), 2: (0, -10, -10), 3: (0.5, 0, 0), 6: (0.6, 0, 0)}], [40.0] * 8)


def _tower_72() -> Truss:
    corners = [(0, 0), (120, 0), (120, 120), (0, 120)]
    nodes = [(*corner, 60 * level) for level in range(5) for corner in corners]
    sides = [(1, 2), (2, 3), (3, 4), (4, 1)]
    # The lowest storey stands on nodes 1 to 4 and carries 5 to 8. Each later one is four numbers higher.
    storey: list[list[Bar]] = [
        [(a, a + 4) for a, _ in sides],
        [bar for a, b in sides for bar in ((a, b + 4), (b, a + 4))],
        [(a + 4, b + 4) for a, b in sides],
        [(5, 7), (6, 8)],
    ]
    groups = [[(a + up, b + up) for a, b in group] for up in (0, 4, 8, 12) for group in storey]
    load_cases: list[LoadCase] = [{17: (5, 5, -5)}, dict.fromkeys((17, 18, 19, 20), (0, 0, -5))]
    structure = assemble(nodes, [1, 2, 3, 4], groups, load_cases, _MODULUS)
    sideways = np.eye(48)[np.arange(48) % 3 < 2]
    return Truss(structure, tension=25.0, compression=25.0, displacement=0.25, limited=sideways)


def group_areas(sizes: Array | None, x: Array) -> Array:
    """The areas that `x` stands for. Between two positions in a catalogue, they are interpolated.

    A search with `integrality` sees only whole positions. The interpolation gives the problem a gradient,
    and a continuous relaxation.
    """
    if sizes is None:
        return x
    below = jnp.clip(jnp.floor(x), 0, len(sizes) - 2)
    index, fraction = below.astype(jnp.int32), x - below
    return (1 - fraction) * sizes[index] + fraction * sizes[index + 1]


def weight(lengths: Array, sizes: Array | None, x: Array) -> Array:
    return _DENSITY * jnp.sum(lengths * group_areas(sizes, x))


def overloads(truss: Truss, sizes: Array | None, x: Array) -> Array:
    """|value|/limit − 1 for each stress and displacement. A load case lists its bars, then its nodes."""
    stress, displacement = analyse(truss.structure, group_areas(sizes, x))
    of_bars = jnp.maximum(stress / truss.tension, -stress / jnp.atleast_2d(truss.compression))
    of_nodes = jnp.abs(jnp.matmul(displacement, truss.limited.T, precision="highest")) / truss.displacement
    return jnp.concatenate([of_bars, of_nodes], axis=1).ravel() - 1


def _entry(
    make: Callable[[], Truss],
    description: str,
    *,
    best: Sequence[float],
    box: tuple[float, float] | None = None,
    sizes: Sequence[float] | None = None,
) -> Entry:
    """`best` holds the best known areas. Give either their `box` or the `sizes` to pick from."""
    catalogue = None if sizes is None else np.array(sizes)
    low, high = box or (0, len(sizes or ()) - 1)
    made = functools.cache(make)

    def build(dim: int) -> Problem:
        truss = made()
        f_opt = _DENSITY * float(truss.structure.lengths @ best)
        return Problem(
            on_points(dim, weight, truss.structure.lengths, catalogue),
            cube(low, high, dim),
            ineq=on_points(dim, overloads, truss, catalogue),
            integrality=None if sizes is None else np.ones(dim, bool),
            f_opt=f_opt,
            x_opt=np.array(best if sizes is None else [sizes.index(area) for area in best], float),
            tolerance=1e-4 * f_opt,
        )

    def design(x: np.ndarray) -> dict[str, float]:
        areas = x if catalogue is None else np.interp(x, np.arange(len(catalogue)), catalogue)
        return {f"A{group}": area for group, area in enumerate(areas.tolist(), 1)}

    return Entry(description, (len(best),), build, design=design)


# Each continuous design is the published one, refined by SciPy's SLSQP until it lies just inside its limits.
# fmt: off
TRUSSES = {
    "truss_10": _entry(
        _plane_10, "Weight of a plane truss of 10 bars", box=(0.1, 35),
        best=[30.5218068926, 0.1, 23.1998878504, 15.2229071198, 0.1,
              0.5513555919, 7.4572003194, 21.0364278823, 21.5284416986, 0.1],
    ),
    "truss_10_discrete": _entry(
        _plane_10, "Weight of a plane truss of 10 bars, from 42 sizes", sizes=_SIZES_42,
        best=[33.5, 1.62, 22.9, 14.2, 1.62, 1.62, 7.97, 22.9, 22.0, 1.62],
    ),
    "truss_25": _entry(
        _tower_25_with_two_load_cases, "Weight of a tower of 25 bars", box=(0.01, 3.4),
        best=[0.01, 1.9870425547, 2.9934812794, 0.01, 0.01, 0.6839619338, 1.6768911419, 2.6621404792],
    ),
    "truss_25_discrete": _entry(
        _tower_25_with_one_load_case, "Weight of a tower of 25 bars, from 34 sizes", sizes=_TENTHS,
        best=[0.1, 0.3, 3.4, 0.1, 2.1, 1.0, 0.5, 3.4],
    ),
    "truss_72": _entry(
        _tower_72, "Weight of a tower of 72 bars", box=(0.1, 4),
        best=[1.8861909064, 0.5123074915, 0.1, 0.1, 1.2683534031, 0.5116514423, 0.1, 0.1,
              0.5236793775, 0.5171030387, 0.1, 0.1, 0.1564601023, 0.5455974327, 0.4103843883, 0.5697458188],
    ),
    "truss_72_discrete": _entry(
        _tower_72, "Weight of a tower of 72 bars, from 32 sizes", sizes=_TENTHS[:32],
        best=[1.9, 0.5, 0.1, 0.1, 1.4, 0.5, 0.1, 0.1, 0.5, 0.5, 0.1, 0.1, 0.2, 0.6, 0.4, 0.6],
    ),
    "truss_72_aisc": _entry(
        _tower_72, "Weight of a tower of 72 bars, from 64 sizes", sizes=_SIZES_64,
        best=[1.99, 0.563, 0.111, 0.111, 1.228, 0.442, 0.111, 0.111,
              0.563, 0.563, 0.111, 0.111, 0.196, 0.563, 0.391, 0.563],
    ),
}
# fmt: on
