"""Raising `runs`."""

import dataclasses

import pytest

import jaxsos
from jaxsos._util.files import write_atomically
from jaxsos.experiments import MethodEntry, ProblemEntry, Study, load_results, run_study
from jaxsos.experiments._cli.main import main
from jaxsos.experiments._study import store
from jaxsos.experiments._study.plan import plan_study
from jaxsos.experiments._study.reuse import survey

METHOD = MethodEntry("sos", options={"pop_size": 5, "phases": "c"})
ON_HOST = ProblemEntry(jaxsos.Problem(jaxsos.host(lambda x: (x**2).sum()), [(-1, 1)] * 2), label="host")
STUDY = Study(methods=[METHOD], problems=["sphere", ON_HOST], dim=2, max_evals=30, runs=10)


@pytest.fixture
def asked(monkeypatch):
    runs, minimize = [], jaxsos.minimize
    monkeypatch.setattr(jaxsos, "minimize", lambda *a, **k: runs.append(k["runs"]) or minimize(*a, **k))
    return runs


def test_ten_runs_and_ten_more_are_twenty_from_the_start(tmp_path, asked):
    twenty = dataclasses.replace(STUDY, runs=20)
    first = run_study(STUDY, tmp_path / "grown")
    grown, whole = run_study(twenty, tmp_path / "grown"), run_study(twenty, tmp_path / "whole")
    assert asked == [10, 10, range(10, 20), range(10, 20), 20, 20]
    assert (tmp_path / "grown/results.csv").read_bytes() == (tmp_path / "whole/results.csv").read_bytes()
    assert grown.history_table()["fun"].tolist() == whole.history_table()["fun"].tolist()
    assert grown.cells[0].wall_seconds > first.cells[0].wall_seconds
    with pytest.raises(ValueError, match="runs changed"):
        run_study(STUDY, tmp_path / "grown")


def test_the_first_runs_outlive_an_interruption(tmp_path, asked, monkeypatch):
    run_study(STUDY, tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(jaxsos, "minimize", lambda *_, **__: 1 / 0)
        run_study(dataclasses.replace(STUDY, runs=15), tmp_path)
    run_study(dataclasses.replace(STUDY, runs=12), tmp_path)
    assert asked[2:] == [range(10, 12)] * 2 and len(load_results(tmp_path).cells[0].fun) == 12


def test_the_plan_counts_the_runs_that_are_left(tmp_path, capsys):
    text = 'dim = 2\nruns = 3\nmax_evals = 30\nproblems = ["sphere"]\n'
    (tmp_path / "s.toml").write_text(
        text + 'methods = [{name = "sos", options = {pop_size = 5, phases = "c"}}]'
    )
    words = ["study", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    assert main(words) == 0 and "of compiling" in capsys.readouterr().out
    assert main([*words, "--runs", "7", "--check"]) == 0 and "4 more to run" in capsys.readouterr().out


def test_a_problem_that_is_listed_with_two_numbers_of_runs_is_no_obstacle_to_itself(tmp_path):
    problems = [ProblemEntry("cec2006/g8-g8", label="suite"), "cec2006/g08"]
    plan = plan_study(Study(methods=[METHOD], problems=problems, max_evals=30, tolerance=0.1))
    for cells in (plan.cells, plan.cells[::-1]):
        ordered = dataclasses.replace(plan, cells=cells)
        store.write_manifest(tmp_path, ordered.manifest())
        for cell in cells:
            write_atomically(store.cell_path(tmp_path, cell.id), "")
        assert cells[0].runs != cells[1].runs and survey(tmp_path, ordered).obstacle is None


def test_runs_that_shared_a_time_limit_are_not_added_to(tmp_path, asked, caplog):
    for runs in (2, 3):
        run_study(dataclasses.replace(STUDY, problems=["sphere"], runs=runs, max_seconds=60), tmp_path)
    assert asked == [2, 3] and "share max_seconds" in caplog.text
