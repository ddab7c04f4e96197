"""Runs from other tools beside a study's."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxsos.experiments import import_runs, load_results
from jaxsos.experiments._cli.main import main
from jaxsos.experiments._imported import results_of_tables
from jaxsos.experiments._report.study_tables import means_table
from jaxsos.experiments._study.results import gather
from jaxsos.experiments._study.store import read_manifest, write_manifest
from jaxsos.experiments._table_reader.grid import read_grid
from jaxsos.experiments._table_reader.run_layout import NamedColumns

STORED = Path(__file__).parent / "data" / "study-v1"


def study(*problems):
    """One method on each (name, dimension, optimum)."""
    cell = load_results(STORED).cells[0]
    return gather(
        dataclasses.replace(cell, problem=name, dim=dim, f_opt=f_opt, zero_below=1e-8, settings={"seed": 0})
        for name, dim, f_opt in problems
    )


def joined(tmp_path, results, text, **options):
    (tmp_path / "GWO.csv").write_text(text)
    return import_runs(results, tmp_path / "GWO.csv", **options)


@pytest.mark.parametrize("name", ["cec2017/f5", "CEC2017_F05", "F5", "5"])
@pytest.mark.parametrize(("heading", "values"), [("fitness", (502, 500.000000001)), ("error", (2, 1e-9))])
def test_runs_find_their_problem_and_are_scored_as_its_own(tmp_path, name, heading, values):
    text = f"function,run,{heading}\n" + "".join(f"{name},{i},{value}\n" for i, value in enumerate(values))
    results = joined(tmp_path, study(("cec2017/f1", 10, 100.0), ("cec2017/f5", 10, 500.0)), text)
    cell = results["GWO (imported)", "cec2017/f5"]
    assert (cell.error.tolist(), cell.solved.tolist(), cell.imported) == ([2, 0], [False, True], True)
    assert results.missing == 1 and results.run_table()["imported"].sum() == 2


@pytest.mark.parametrize("f_opt", [500.0, -1400.0])
def test_errors_under_another_heading_need_the_flag(tmp_path, f_opt):
    results, text = study(("f5", 10, f_opt)), "function,run,value\nF5,1,2\nF5,2,3\n"
    with pytest.raises(ValueError, match=r"whose optimum is .*--errors"):
        joined(tmp_path, results, text)
    assert joined(tmp_path, results, text, errors=True).cells[1].error.tolist() == [2, 3]
    assert joined(tmp_path, results, text, errors=False).cells[1].fun.tolist() == [2, 3]


def test_dimensions_and_suites_are_never_guessed(tmp_path, caplog):
    text = "function,run,error\nF5,1,2\n"
    for other in (("cec2017/f5", 30, 500.0), ("cec2013/f5", 10, -1000.0)):
        with pytest.raises(ValueError, match="'F5' could be of"):
            joined(tmp_path, study(("cec2017/f5", 10, 500.0), other), text)
    with pytest.raises(ValueError, match=r"none of its problems \(F5\)"):
        joined(tmp_path, study(("sphere", 10, 0.0)), text)
    results = joined(
        tmp_path, study(("f5", 10, 0.0), ("f5", 30, 0.0)), "f,D,run,error\nF5,30,1,2\nF5,50,1,3\n"
    )
    assert [cell.dim for cell in results.cells if cell.imported] == [30] and "F5 (D=50)" in caplog.text


def test_runs_of_another_function_under_a_like_name_are_not_taken(tmp_path, caplog):
    new, old = ("cec2017/f5", 10, 500.0), ("cec2013/f5", 10, -1000.0)
    with pytest.raises(ValueError, match="F52017 is opfunu's name"):
        joined(tmp_path, study(new), "function,run,fitness\nF52017,1,502\n")
    assert joined(tmp_path, study(old), "function,run,fitness\nF52013,1,-998\n").cells[1].error == [2]
    text = "suite,function,run,error\nCEC2013,F5,1,2\nCEC2013,F6,1,2\n"
    with pytest.raises(ValueError, match=r"none of its problems \(CEC2013 F5"):
        joined(tmp_path, study(new), text)
    assert [c.problem for c in joined(tmp_path, study(new, old), text).cells if c.imported] == ["cec2013/f5"]
    joined(tmp_path, study(new), "function,run,error\nF2,1,2\nF5,1,2\n")
    assert "if it counts F1 to F29" in caplog.text
    moved = dataclasses.replace(study(("S1", 10, 0.0)).cells[0], settings={"problem": "sphere", "shift": 0})
    with pytest.raises(ValueError, match="none of its problems"):
        joined(tmp_path, gather([moved]), "function,run,error\nSphere,1,2\n")


@pytest.mark.parametrize(
    ("heading", "f_opt", "maximize"),
    [("error", -1400.0, False), ("value", 0.0, False), ("value", -2e3, True)],
)
def test_runs_that_beat_the_optimum_are_in_the_wrong_measure(tmp_path, heading, f_opt, maximize):
    cell = dataclasses.replace(study(("f5", 10, f_opt)).cells[0], maximize=maximize)
    with pytest.raises(ValueError, match=r"has -1399 on f5.*--errors"):
        joined(tmp_path, gather([cell]), f"function,run,{heading}\nF5,1,-1399\n")


def test_one_column_is_one_problems_runs_without_its_summary_rows(tmp_path):
    for text in ("F5\n502\n504\n", "Best fitness\n502\n504\n", ",F5\n0,502\n1,504\nmean,503\nstd,500\n"):
        assert joined(tmp_path, study(("f5", 10, 500.0)), text).cells[1].error.tolist() == [2, 4]


def test_the_tables_of_two_studies_are_compared_by_their_errors(tmp_path):
    header = "method,problem,run,fun,error,nfev_to_target\n"
    for name, fun in (("A", "100.000000001"), ("B", "100.000000002")):
        (tmp_path / f"{name}.csv").write_text(f"{header}{name},f1,0,{fun},0.0,5\n")
    grids = [read_grid(tmp_path / f"{name}.csv") for name in "AB"]
    cells = results_of_tables(grids, NamedColumns(), None, maximize=False).cells
    assert [cell.error.tolist() for cell in cells] == [[0], [0]]


def test_a_study_that_maximized_is_not_ranked_upside_down(tmp_path, capsys):
    shutil.copy(STORED / "results.csv", tmp_path)
    manifest = read_manifest(STORED)
    manifest["cells"][0]["settings"] |= {"maximize": True, "f_opt": None}
    write_manifest(tmp_path, manifest)
    assert main(["compare", str(tmp_path / "results.csv")]) == 1
    assert "add --maximize" in capsys.readouterr().err


def test_a_studys_own_table_reads_back_as_the_study():
    results = load_results(STORED)
    alone = results_of_tables([read_grid(STORED / "results.csv")], NamedColumns(), None, maximize=False)
    assert means_table(alone, "SOS").text() == means_table(results, "SOS").text()
    twice = import_runs(STORED, STORED / "results.csv")
    for cell in results.cells:
        np.testing.assert_array_equal(twice[f"{cell.method} (imported)", cell.problem].error, cell.error)
    with pytest.raises(ValueError, match="comes twice"):
        import_runs(twice, STORED / "results.csv")


@pytest.mark.slow
def test_the_report_marks_imported_runs_and_leaves_the_store_alone(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "study")
    (tmp_path / "PSO.csv").write_text("trial,sphere,g12\n0,0.5,-0.9\n1,0.7,-0.8\n")
    assert main(["report", str(folder), "--import", str(tmp_path / "PSO.csv")]) == 0
    page = (folder / "report" / "index.html").read_text(encoding="utf-8")
    assert "was run elsewhere" in page and "6.00e-01 ± 1.41e-01" in page and "2 to 4 runs each" in page
    assert "PSO (imported)" in (folder / "report/tables/means.tex").read_text(encoding="utf-8")
    assert len(load_results(folder).methods) == 2


def test_mealpys_headings_match_where_both_number_and_name_do(tmp_path, caplog):
    results = study(("cec2022/f1", 10, 300.0), ("cec2022/f2", 10, 400.0), ("cec2022/f3", 10, 600.0))
    text = (
        "F1: Shifted and full Rotated Zakharov Function,F2: Rosenbrock,F3: Sphere\n301,402,603\n302,404,606\n"
    )
    found = {c.problem: c.error.tolist() for c in joined(tmp_path, results, text).cells if c.imported}
    assert found == {"cec2022/f1": [1, 2], "cec2022/f2": [2, 4]} and "left out: F3: Sphere" in caplog.text
    with pytest.raises(ValueError, match=r"none of its problems \(F1: Cigar, F2: Zakharov\)"):
        joined(tmp_path, results, "F1: Cigar,F2: Zakharov\n301,402\n302,404\n")


def test_a_folder_of_cec_files_joins_a_study(tmp_path):
    for name in ("jSO_1_10", "jSO_5_10", "jSO_5_30"):
        (tmp_path / f"{name}.txt").write_text(f"90 80\n{name[4]} {name[6:]}\n")
    results = import_runs(study(("cec2017/f1", 10, 100.0), ("cec2017/f5", 30, 500.0)), tmp_path)
    assert [results["jSO (imported)", f"cec2017/f{k}"].fun.tolist() for k in (1, 5)] == [
        [101, 110],
        [505, 530],
    ]
