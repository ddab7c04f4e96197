"""Studies that release 0.1.0 stored. They lie in data/, and the release itself made them."""

import dataclasses
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy

import jaxsos
from jaxsos.experiments import Study, load_results, read_study, run_study
from jaxsos.experiments._loading.fingerprint import fingerprint
from jaxsos.experiments._report.setup_tables import setup_tables
from jaxsos.experiments._study.plan import plan_study
from jaxsos.experiments._study.releases import search_has_changed
from jaxsos.functions import get, rotate, shift

DATA = Path(__file__).parents[1] / "data"
FILES = DATA / "study-v1-file"
IDS = json.loads((DATA / "ids-0.1.0.json").read_text())
# A fingerprint holds bytecode. For another Python, run 0.1.0 on study.toml and on notebook.py's studies.
PYTHON = "python{}.{}".format(*sys.version_info)


def objects(**changes):
    problems = [shift(get("rastrigin", 2)), get("cec2006/g06"), rotate(get("cec2013/f1", 2))]
    study = Study(methods=["sos", "eps_de", "adaptive_sos"], problems=problems, runs=3, max_evals=300)
    return dataclasses.replace(study, **changes)


def notebook(name):
    return runpy.run_path(str(FILES / "notebook.py"))["studies"]()[name]


def table(folder):
    return (folder / "results.csv").read_text().splitlines()


@pytest.mark.parametrize(
    ("study", "stored"),
    [
        (objects, DATA / "study-v1-objects"),
        (lambda: FILES / "study.toml", FILES / PYTHON),
        (lambda: notebook("seen"), FILES / f"{PYTHON}-seen"),
    ],
    ids=["built-in objects", "a file", "a notebook's objects"],
)
def test_a_stored_study_reruns_nothing(study, stored, tmp_path, calls):
    folder = shutil.copytree(stored, tmp_path / "stored")
    assert run_study(study(), folder).missing == 0
    assert calls == [] and table(folder) == table(stored)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="its spline is another object")
def test_a_cell_whose_fingerprint_missed_something_is_kept_only_on_request(tmp_path, calls):
    folder = shutil.copytree(FILES / f"{PYTHON}-unseen", tmp_path / "stored")
    with pytest.raises(ValueError, match=r"cannot be ruled out.*0\.1\.0.*the inside of.*--assume-unchanged"):
        run_study(notebook("unseen"), folder)
    assert run_study(notebook("unseen"), folder, assume_unchanged=True).missing == 0 and calls == []


def test_every_old_method_has_the_options_in_its_id_that_it_had():
    study = Study(methods=list(IDS["options"]), problems=["sphere"], dim=2, max_evals=1000)
    assert {cell.method_label: cell.settings["options"] for cell in plan_study(study).cells} == IDS["options"]


def test_every_old_problem_object_has_the_fingerprint_that_it_had():
    problems = {name: get(name) for name in IDS["problems"]}
    found = {
        name: fingerprint([None, p.fun, p.ineq, p.eq, p.integrality])[:12] for name, p in problems.items()
    }
    assert found == IDS["problems"]


def test_a_new_option_enters_the_id_only_when_it_is_set():
    class de(jaxsos.de):  # As a later release might have it.
        __module__, __qualname__ = "jaxsos.later", "de"
        novelty: float = 0.0

    def settings(method):
        return (
            plan_study(Study(methods=[method], problems=["sphere"], dim=2, max_evals=100)).cells[0].settings
        )

    assert settings(de()) == settings(jaxsos.de())
    assert settings(de(novelty=0.5))["options"]["novelty"] == 0.5


@pytest.mark.slow
def test_more_runs_join_the_old_ones_as_if_all_were_new(tmp_path):
    folder = shutil.copytree(DATA / "study-v1", tmp_path / "stored")
    study = read_study(folder / "study.toml")
    study = dataclasses.replace(study, runs=8, methods=study.methods[1:], problems=study.problems[:1])
    (joined,), (fresh,) = run_study(study, folder, replace=True).cells, run_study(study).cells
    np.testing.assert_array_equal(joined.fun[:4], load_results(DATA / "study-v1")["SOS cp", "sphere"].fun)
    np.testing.assert_array_equal(joined.fun[4:], fresh.fun[4:])
    np.testing.assert_allclose(joined.fun, fresh.fun, rtol=1e-9)
    assert joined.environment["jaxsos"] == f"0.1.0 + {jaxsos.__version__}"


@pytest.mark.slow
def test_runs_of_a_search_that_has_changed_are_not_added_to(tmp_path, monkeypatch, caplog):
    asked = {}

    def minimize(problem, *, method, runs, **_):
        asked[method.name] = runs
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxsos, "minimize", minimize)
    for order in (["sos", "eps_de", "adaptive_sos"], ["adaptive_sos", "sos", "eps_de"]):
        folder = shutil.copytree(DATA / "study-v1-objects", tmp_path / order[0])
        with pytest.raises(KeyboardInterrupt):
            run_study(objects(runs=5, methods=order), folder)
        assert table(folder / "replaced" / "1") == table(DATA / "study-v1-objects")
    assert asked == {"sos": range(3, 5), "adaptive_sos": 5}
    assert "the search of adaptive_sos has changed" in caplog.text


def test_a_variant_inherits_its_bases_change_of_search():
    class mine(jaxsos.cmaes):
        pass

    versions = ("0.1.0", "0.1.0 + 0.2.0", "0.2.0", "0.10.0")
    assert [search_has_changed(mine(), version) for version in versions] == [True, True, False, False]


def test_the_report_gives_the_population_that_an_old_cell_used():
    methods = next(setup_tables(load_results(DATA / "study-v1-objects")))
    assert [row[2] for row in methods.rows] == ["50", "40", "8"]
    assert "None" not in methods.text() and "includes compiling" in methods.caption
