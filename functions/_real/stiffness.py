"""Linear elastic analysis of a pin-jointed truss by the direct stiffness method.

With u the displacements of the free nodes, the bars stretch by B u, where a row of B holds one bar's
direction cosines. A bar of area A and length L is a spring of stiffness E A / L, so equilibrium under the
loads f is K u = f, with K = Bᵀ diag(E A / L) B. A bar's stress is E / L times its stretch.

K is linear in the areas. All the geometry is therefore worked out once, in NumPy, as one matrix for each
group of bars that share an area. An evaluation sums those matrices and solves one system.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Bar = tuple[int, int]  # The numbers of its two nodes, from 1.
LoadCase = Mapping[int, Sequence[float]]  # The force on each loaded node, by its number.


class Structure(NamedTuple):
    """A truss and its loads. The freedoms are the coordinates of the free nodes, node by node."""

    lengths: np.ndarray  # (groups,): the total length of each group's bars.
    stiffness: np.ndarray  # (groups, freedoms, freedoms): each group's part of K, for an area of 1.
    stress: np.ndarray  # (bars, freedoms): each bar's stress for a unit displacement.
    loads: np.ndarray  # (freedoms, load cases)


def assemble(
    nodes: Sequence[Sequence[float]],
    pinned: Sequence[int],
    groups: Sequence[Sequence[Bar]],
    load_cases: Sequence[LoadCase],
    modulus: float,
) -> Structure:
    """The structure of a plane or space truss, whose bars all have Young's modulus `modulus`."""
    places = np.array(nodes, float)
    first, second = np.array([bar for group in groups for bar in group]).T - 1
    spans = places[second] - places[first]
    lengths = np.linalg.norm(spans, axis=1)
    free = np.setdiff1d(np.arange(len(places)), np.array(pinned) - 1)

    ends = np.eye(len(places))[second] - np.eye(len(places))[first]
    stretch = (ends[:, free, None] * (spans / lengths[:, None])[:, None]).reshape(len(lengths), -1)
    stress = modulus / lengths[:, None] * stretch
    members = np.repeat(np.eye(len(groups)), [len(group) for group in groups], axis=1)

    loads = np.zeros((*places.shape, len(load_cases)))
    for case, forces in enumerate(load_cases):
        for node, force in forces.items():
            loads[node - 1, :, case] = force
    stiffness = (members[:, None] * stretch.T) @ stress
    return Structure(members @ lengths, stiffness, stress, loads[free].reshape(-1, len(load_cases)))


def analyse(structure: Structure, areas: Array) -> tuple[Array, Array]:
    """The stresses (load cases, bars), positive in tension, and the displacements (load cases, freedoms)."""
    # Some GPUs multiply float32 matrices with only 10 bits unless asked for more.
    stiffness = jnp.tensordot(areas, structure.stiffness, 1, precision="highest")
    displacements = _solve(stiffness, jnp.asarray(structure.loads))
    return jnp.matmul(structure.stress, displacements, precision="highest").T, displacements.T


def _solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, by Gauss–Jordan elimination. A positive definite matrix needs no pivoting.

    `jnp.linalg.solve` would call LAPACK, which hands a batch of matrices to XLA's threads and waits for
    them. When every core runs a search of its own, all those threads can end up waiting, for good.
    """
    size = len(matrix)

    def clear_column(k: Array, rows: Array) -> Array:
        multiples = jnp.where(jnp.arange(size) == k, 0, rows[:, k] / rows[k, k])
        return rows - multiples[:, None] * rows[k][None]

    rows = lax.fori_loop(0, size, clear_column, jnp.concatenate([matrix, right], axis=1))
    return rows[:, size:] / jnp.diagonal(rows)[:, None]
