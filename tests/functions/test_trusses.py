import jax
import numpy as np
import pytest

from jaxsos import functions
from jaxsos.functions._real.stiffness import analyse, assemble

# The weight as papers print it, and the areas.
# fmt: off
PUBLISHED = {
    "truss_10": ("5060.85", [30.5218, 0.1, 23.1999, 15.2229, 0.1, 0.5514, 7.4572, 21.0364, 21.5284, 0.1]),
    "truss_10_discrete": ("5490.738", [33.5, 1.62, 22.9, 14.2, 1.62, 1.62, 7.97, 22.9, 22, 1.62]),
    "truss_25": ("545.16", [0.01, 1.987, 2.9935, 0.01, 0.01, 0.684, 1.6769, 2.6621]),
    "truss_25_discrete": ("484.854", [0.1, 0.3, 3.4, 0.1, 2.1, 1, 0.5, 3.4]),
    "truss_72": ("379.62", [1.8862, 0.5123, 0.1, 0.1, 1.2684, 0.5117, 0.1, 0.1,
                            0.5237, 0.5171, 0.1, 0.1, 0.1565, 0.5456, 0.4104, 0.5697]),
    "truss_72_discrete": ("385.543", [1.9, 0.5, 0.1, 0.1, 1.4, 0.5, 0.1, 0.1,
                                      0.5, 0.5, 0.1, 0.1, 0.2, 0.6, 0.4, 0.6]),
    "truss_72_aisc": ("389.334", [1.99, 0.563, 0.111, 0.111, 1.228, 0.442, 0.111, 0.111,
                                  0.563, 0.563, 0.111, 0.111, 0.196, 0.563, 0.391, 0.563]),
}
# fmt: on


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_design_has_its_weight_and_just_meets_its_limits(name):
    problem, (weight, areas) = functions.get(name), PUBLISHED[name]
    is_discrete = problem.integrality is not None
    x = problem.x_opt if is_discrete else np.array(areas)
    assert list(functions.design(name, x).values()) == areas
    assert f"{problem.fun(x):.{len(weight.partition('.')[2])}f}" == weight
    assert -2e-3 < np.max(np.array(problem.ineq(x))) <= (0 if is_discrete else 4e-6)
    assert np.max(np.array(problem.ineq(problem.x_opt))) <= 0
    # No group can be made thinner: by one size, or by 1%.
    for group in np.flatnonzero(problem.x_opt > problem.bounds.lower):
        thinner = problem.x_opt.copy()
        thinner[group] -= 1 if is_discrete else thinner[group] / 100
        assert np.max(np.array(problem.ineq(thinner))) > 0


def test_no_truss_calls_lapack_whose_threads_can_deadlock_when_runs_fill_the_cores():
    problem = functions.get("truss_72")
    assert "custom_call" not in jax.jit(jax.vmap(problem.ineq)).lower(problem.x_opt[None]).as_text()


def test_two_bars_carry_a_load_as_statics_says():
    structure = assemble([(-3, 4), (3, 4), (0, 0)], [1, 2], [[(1, 3), (2, 3)]], [{3: (0, -8)}], 100.0)
    stress, displacement = jax.jit(analyse)(structure, np.array([2.0]))
    # Each bar pulls with 8 / (2 × 4/5) = 5, and stretches by 2.5 × 5 / 100.
    np.testing.assert_allclose(stress, [[2.5, 2.5]])
    np.testing.assert_allclose(displacement, [[0, -0.125 * 5 / 4]], atol=1e-15)


def test_the_solver_equals_an_assembly_bar_by_bar():
    random = np.random.default_rng(0)
    nodes, forces = random.normal(size=(7, 3)), random.normal(size=(2, 7, 3))
    groups = [[(a, b) for a in range(1, b)] for b in range(4, 8)]
    areas, modulus = random.uniform(0.5, 2, 4), 30.0
    structure = assemble(nodes, [1, 2, 3], groups, [dict(enumerate(case, 1)) for case in forces], modulus)
    stiffness, rows = np.zeros((21, 21)), []
    for area, group in zip(areas, groups, strict=True):
        for a, b in group:
            span = nodes[b - 1] - nodes[a - 1]
            length, row = np.linalg.norm(span), np.zeros((7, 3))
            row[a - 1], row[b - 1] = -span / length, span / length
            stiffness += modulus * area / length * np.outer(row, row)
            rows.append(modulus / length * row.ravel()[9:])
    moved = np.linalg.solve(stiffness[9:, 9:], forces.reshape(2, 21)[:, 9:].T)
    stress, displacement = jax.jit(analyse)(structure, areas)
    np.testing.assert_allclose(displacement, moved.T, 1e-9)
    np.testing.assert_allclose(stress, (np.array(rows) @ moved).T, 1e-9, 1e-12)


def test_a_design_is_named_and_in_its_own_units():
    vessel = functions.design("Pressure vessel", [13, 7, 42, 176])
    assert vessel == {"shell thickness": 0.8125, "head thickness": 0.4375, "radius": 42, "length": 176}
    assert functions.design("sphere", [1, 2]) == {"x1": 1, "x2": 2}
    with pytest.raises(ValueError, match="one point"):
        functions.design("truss_10", np.ones((3, 10)))
    with pytest.raises(ValueError, match="use 10"):
        functions.design("truss_10", np.ones(9))
