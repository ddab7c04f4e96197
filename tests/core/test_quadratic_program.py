import jax
import numpy as np
import pytest
from quick_compile import once

from jaxsos._core.quadratic_program import QuadraticProgram, cold_start, solve

DIM, COUNT = 6, 9


def random_program(rng, dense):
    """It is feasible, with an equality, a repeated constraint, a fixed variable and rows of any size."""
    root, inside = rng.normal(size=(DIM, DIM)), rng.normal(size=DIM)
    normals = rng.normal(size=(COUNT, DIM)) * 10 ** rng.uniform(-6, 6, (COUNT, 1))
    sizes = np.append(np.abs(normals).max(1), np.ones(DIM))
    low, high = (np.append(normals @ inside, inside) + s * sizes * rng.random(len(sizes)) for s in (-1, 1))
    low[3:6], low[[0, -1]] = -np.inf, np.array([normals[0] @ inside, inside[-1]])
    high[[0, -1]] = low[[0, -1]]
    normals[2], low[2], high[2] = 3 * normals[1], 3 * low[1], 3 * high[1]
    curvature = root @ root.T + 0.01 * np.eye(DIM)
    return QuadraticProgram(
        curvature if dense else np.diag(curvature), 10 * rng.normal(size=DIM), normals, low, high
    )


@pytest.mark.parametrize("dense", [True, False])
def test_solutions_meet_the_optimality_conditions(dense):
    rng = np.random.default_rng(0)
    programs = [random_program(rng, dense) for _ in range(200)]
    stacked = jax.tree.map(lambda *parts: np.array(parts), *programs)
    solutions = jax.device_get(once(jax.vmap(lambda p: solve(p, cold_start(p.normals))), stacked))
    assert solutions.solved.all()
    for program, step, multipliers in zip(programs, solutions.step, solutions.multipliers, strict=True):
        rows = np.vstack([program.normals, np.eye(DIM)])
        sizes, curved = np.abs(rows).max(1), program.curvature @ step if dense else program.curvature * step
        np.testing.assert_allclose(program.slope + curved + multipliers @ rows, 0, atol=1e-8)
        above, below = (program.high - rows @ step) / sizes, (rows @ step - program.low) / sizes
        assert min(above.min(), below.min()) > -1e-10
        assert np.all(above[multipliers > 0] < 1e-10) and np.all(below[multipliers < 0] < 1e-10)


def test_limits_that_contradict_each_other_are_met_halfway():
    program = QuadraticProgram(
        np.ones(1), np.ones(1), np.ones((2, 1)), np.array([3, -np.inf, -9]), np.array([np.inf, 1, 9])
    )
    np.testing.assert_allclose(once(lambda p: solve(p, cold_start(p.normals)).step, program), 2, rtol=0.1)
