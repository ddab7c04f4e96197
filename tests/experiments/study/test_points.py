"""Each run's point and constraint values, in the store and in `run_table`."""

import jax.numpy as jnp
import numpy as np

import jaxsos
from jaxsos.experiments import Study, load_results, run_study


def test_points_and_constraint_values_are_stored_and_listed(tmp_path):
    box = jaxsos.Bounds({"a": -np.ones(2), "b": -1.0}, {"a": np.ones(2), "b": 1.0})
    limits = {"ineq": [lambda v: v["a"] - 0.5, lambda v: 2 * v["b"]], "eq": lambda v: v["a"][0] + v["b"]}
    problem = jaxsos.Problem(lambda v: jnp.sum(v["a"]) + v["b"], box, name="mine", **limits)
    for runs in (2, 3):
        study = Study(methods=["de"], problems=[problem, "sphere"], dim=4, runs=runs, max_evals=200)
        run_study(study, tmp_path)
    results = load_results(tmp_path)
    assert "x1" not in results.run_table()
    table = results.run_table(points=True)
    x1, x2, x3, x4 = (table[f"x{k}"] for k in (1, 2, 3, 4))
    mine = table["problem"] == "mine"
    np.testing.assert_allclose(table["fun"], np.where(mine, x1 + x2 + x3, x1**2 + x2**2 + x3**2 + x4**2))
    for name, expected in {"g1": x1 - 0.5, "g2": x2 - 0.5, "g3": 2 * x3, "h1": x1 + x3}.items():
        np.testing.assert_allclose(table[name], np.where(mine, expected, np.nan))
    assert mine.sum() == 3 and np.isnan(x4[mine]).all()


def test_a_host_constraint_is_not_called_outside_the_budget():
    calls = []
    limit = jaxsos.host(lambda x: calls.append(x) or x[0])
    problem = jaxsos.Problem(jnp.sum, [(-1, 1)] * 2, ineq=limit, name="mine")
    (cell,) = run_study(Study(methods=["de"], problems=[problem], runs=2, max_evals=100)).cells
    assert cell.ineq is None and len(calls) == cell.nfev.sum()
