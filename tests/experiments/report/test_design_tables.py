import csv
import dataclasses
import io
from pathlib import Path

import numpy as np
import pytest

from jaxsos import functions
from jaxsos.experiments import Study, load_results, run_study
from jaxsos.experiments._report.design_tables import design_parts
from jaxsos.experiments._study.results import gather

STORED = Path(__file__).parents[1] / "data" / "study-v1"


def tables(results):
    """The table of costs, and the first problem's designs."""
    _, costs, designs, *_ = design_parts(results)
    return costs, designs


def records(table):
    return list(csv.DictReader(io.StringIO(table.csv().lstrip("\ufeff"))))


def column(table, method):
    return {row["Quantity"]: row[method] for row in records(table)}


def made_up(fun, violation, **changes):
    violation = np.array(violation, float)
    runs = {"fun": np.array(fun, float), "violation": violation, "feasible": violation == 0}
    own = {
        "settings": {"problem": "welded_beam", "problem_code": "mine"},
        "x": np.arange(len(fun))[:, None] + 0.5,
    }
    return dataclasses.replace(load_results(STORED)["SOS", "sphere"], **runs, **own, **changes)


@pytest.mark.slow
def test_the_welded_beam_shows_its_cost_design_and_constraints():
    results = run_study(Study(methods=["de"], problems=["welded_beam"], runs=3, max_evals=20_000))
    costs, designs = tables(results)
    assert "1.7248" in costs.markdown() and "0.2057" in designs.latex()
    design = column(designs, "de")
    x = np.array([float(design[name]) for name in functions.design("welded_beam", np.ones(4))])
    problem = functions.get("welded_beam")
    assert float(design["Cost"]) == results.cells[0].fun.min() == pytest.approx(problem.fun(x))
    np.testing.assert_allclose([float(design[f"g{k}"]) for k in range(1, 8)], problem.ineq(x), atol=1e-9)


@pytest.mark.parametrize("maximize", [False, True])
def test_only_feasible_runs_count_and_the_best_of_them_is_shown(maximize):
    cell = made_up(
        [0, 7, 4, 1, 9], [2, 0, 0, 0, 1], f_opt=None, maximize=maximize, ineq=-np.arange(5.0)[:, None]
    )
    costs, designs = tables(gather([cell]))
    best, worst, run = (7, 1, 1) if maximize else (1, 7, 3)
    figures = [float(records(costs)[0][name]) for name in ("Best", "Mean", "Worst", "SD", "Feasible")]
    assert figures == [best, 4, worst, 3, 0.6]
    assert [float(column(designs, "SOS")[name]) for name in ("Cost", "x1", "g1")] == [best, run + 0.5, -run]


def test_with_no_feasible_run_the_least_violating_is_shown_as_such():
    costs, designs = tables(gather([made_up([1, 2, np.nan], [3, 2, np.nan])]))
    assert records(costs)[0]["Best"] == "" and "did not store" in designs.caption
    assert [column(designs, "SOS")[name] for name in ("Cost", "Feasible", "Violation")] == [
        "2.0",
        "no",
        "2.0",
    ]


def test_an_old_study_gets_the_constraints_of_its_built_in_problems_and_the_sphere_gets_nothing():
    results = load_results(STORED)
    costs, designs = tables(results)
    assert {row["Problem"] for row in records(costs)} == {"cec2006/g12 (D=3)"}
    design = column(designs, "SOS")
    x = np.array([float(design[f"x{k}"]) for k in (1, 2, 3)])
    assert float(design["g1"]) == pytest.approx(np.sum((x - np.clip(x.round(), 1, 9)) ** 2) - 0.0625)
    assert not list(design_parts(gather([results["SOS", "sphere"]])))
