"""Studies that release 0.2.0 stored. They lie in data/study-0.2.0, and the release itself made them."""

import json
import runpy
import shutil
from pathlib import Path

import pytest

import jaxsos
from jaxsos._core.registry import METHODS
from jaxsos.experiments import Study, run_study
from jaxsos.experiments._study.plan import plan_study

DATA = Path(__file__).parents[1] / "data" / "study-0.2.0"
STORED = runpy.run_path(str(DATA / "studies.py"))


def contents(folder):
    return {path.name: path.read_bytes() for path in [folder / "results.csv", *folder.glob("cells/*")]}


@pytest.mark.parametrize("name", STORED["studies"]())
def test_a_stored_study_reruns_nothing(name, tmp_path, calls):
    folder = shutil.copytree(DATA / name, tmp_path / "stored")
    assert run_study(STORED["studies"]()[name], folder).missing == 0
    assert calls == [] and contents(folder) == contents(DATA / name)


def test_every_method_and_a_problem_of_each_suite_has_the_id_that_it_had():
    ids = json.loads((DATA / "ids.json").read_text())
    assert STORED["cell_ids"](list(ids["methods"]), list(ids["problems"])) == ids


@pytest.mark.parametrize("name", [name for name, kind in METHODS.items() if kind.__module__[:7] == "jaxsos."])
def test_a_later_option_of_any_method_enters_the_id_only_when_it_is_set(name):
    """If this fails for a new method, give it a line in experiments/_loading/added_options.py."""
    members = {"__module__": "jaxsos.later", "__annotations__": {"novelty": float}, "novelty": 0.0}
    later = type(name, (getattr(jaxsos, name),), members)
    study = Study(methods=[later(), later(novelty=0.5)], problems=["sphere"], dim=2, max_evals=1000)
    unset, changed = (cell.settings["options"] for cell in plan_study(study).cells)
    assert "novelty" not in unset and changed["novelty"] == 0.5
