"""Tables with a row for each run, and workbooks."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxsos.experiments._cli.main import main
from jaxsos.experiments._imported import results_of_tables
from jaxsos.experiments._table_reader.grid import read_grid
from jaxsos.experiments._table_reader.means import read_means
from jaxsos.experiments._table_reader.run_layout import NamedColumns, has_runs

RUNS = {("A", "F1"): [1.5, 2.5], ("B", "F1"): [3.5, 4.5], ("A", "F2"): [5.5, 6.5], ("B", "F2"): [7.5, 8.5]}
ROWS = [(*key, run, value) for key, values in RUNS.items() for run, value in enumerate(values, 1)]


def long(header, line="{0},{1},{2},{3}"):
    return "\n".join([header, *(line.format(*row) for row in ROWS), ""])


PLAIN = long("method,problem,trial,fitness,time", "{0},{1},{2},{3},0.{2}")
FORMS = {
    "plain": PLAIN,
    "other words": long("Algorithm Name,Test function,Run No.,Best cost (USD)"),
    "pandas' index": long(",optimizer,func_id,seed,best_fit", "9,{0},{1},{2},{3}"),
    "no run column": long("Algorithm,Function,Error", "{0},{1},{3}"),
    "an unknown measure": long("solver,instance,rep,makespan,CPU time", "{0},{1},{2},{3},7"),
    "fun names the problem": long("alg,fun,run,y"),
    "a name and a number": long("method,function,function id,run,value", "{0},{1},7,{2},{3}"),
    "German": long("Verfahren,Funktion,Lauf,Wert").replace(",", ";").replace(".", ","),
    "spellings": PLAIN.replace("A,F1,2", "a.,F1,2").replace("B,F2,2", "B,f2,2"),
    "units": PLAIN.replace("time\n", "time\n,,-,-,s\n"),
    "summaries": PLAIN.replace("B,F1,1", "A,F1,Mean,2.0,\nB,F1,1") + "Average,,,5,\n",
    "a summary in the method's place": PLAIN.replace("B,F1,1", "Mean,F1,,2.0,\nB,F1,1"),
    "the optimum beside an unknown measure": long("method,problem,run,f*,makespan", "{0},{1},{2},0,{3}"),
    "a variance": long("method,problem,run,fitness,var", "{0},{1},{2},{3},{2}"),
    "methods across": "Problem,Run,A,B\nF1,1,1.5,3.5\nF1,2,2.5,4.5\nF2,1,5.5,7.5\nF2,2,6.5,8.5\n",
    "problems across": "Method,Run,F1,F2\nA,1,1.5,5.5\nA,2,2.5,6.5\nB,1,3.5,7.5\nB,2,4.5,8.5\n",
    "runs across": "Method,Problem,Run 1,Run 2,Mean\n"
    + "".join(f"{m},{p},{a},{b},0\n" for (m, p), (a, b) in RUNS.items()),
}


def read(*paths, sheet=None, **named):
    grids = [read_grid(path, sheet=sheet) for path in paths]
    assert named or has_runs(grids[0])
    results = results_of_tables(grids, NamedColumns(**named), None, maximize=False)
    return {(cell.method, cell.problem): cell.fun.tolist() for cell in results.cells}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="runs.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_runs(saved, form):
    assert read(saved(FORMS[form])) == RUNS


def test_a_file_for_each_method_is_named_after_it(saved):
    texts = {"A": "trial,F1,F2\n1,1.5,5.5\n2,2.5,6.5\n", "B": "trial,F1,F2\n1,3.5,7.5\n2,4.5,8.5\n"}
    assert read(*(saved(text, f"{name}.csv") for name, text in texts.items())) == RUNS


def test_headings_that_several_files_share_are_problems(saved):
    found = read(saved("run,beam,truss\n1,1,2\n2,3,4\n", "A.csv"), saved("beam,truss\n5,6\n7,8\n", "B.csv"))
    assert (found["A", "truss"], found["B", "beam"]) == ([2, 4], [5, 7])


def test_runs_may_go_across_on_one_problem(saved):
    assert list(read(saved("Method,Run 1,Run 2\nA,1,2\nB,3,4\n")).values()) == [[1, 2], [3, 4]]


def test_a_method_may_be_called_run(saved):
    assert read(saved("Problem,Trial,RUN,GWO\nF1,1,0.5,2\nF1,2,1.5,3\n"))["RUN", "F1"] == [0.5, 1.5]
    assert read_means(read_grid(saved("Problem,RUN,GWO\nF1,0.5,2\nF2,1.5,3\n")))[1] == ["RUN", "GWO"]


def test_a_label_is_found_as_papers_print_it(saved, capsys):
    assert main(["compare", str(saved(PLAIN.replace("B,", "eps_sos,"))), "--control", "ε-SOS"]) == 0
    assert "eps_sos against" in capsys.readouterr().out


def test_two_spellings_with_the_same_runs_are_two_methods(saved):
    for form in ("plain", "no run column"):
        text = FORMS[form].replace("\nA,", "\njDE,").replace("\nB,", "\nJDE,")
        assert {method for method, _ in read(saved(text))} == {"jDE", "JDE"}


def test_a_stray_byte_is_refused_and_does_not_split_a_name(tmp_path):
    data = PLAIN.replace("A,", "Müller,").encode()
    (tmp_path / "runs.csv").write_bytes(data.replace("ü".encode(), b"\xfc", 1))
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        read(tmp_path / "runs.csv")


def test_flags_settle_what_headings_leave_open(saved):
    assert read(saved(long("method,problem,run,best,mean", "{0},{1},{2},0,{3}")), value="Mean") == RUNS
    assert read(saved(long("kto,co,run,ile")), method="kto", problem="co") == RUNS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (long("method,problem,run,best,mean", "{0},{1},{2},0,{3}"), "'best', 'mean'.*--value-column"),
        (long("method,problem,run,speed,weight", "{0},{1},{2},0,{3}"), "'speed', 'weight'.*--value-column"),
        (long("method,problem,run,time"), "no column seems"),
        (long("kto,co,nr,ile"), "'kto' and 'co' repeat.*--method-column"),
        (long("kto,problem,run,fitness"), "'kto' holds labels.*--method-column"),
        (PLAIN + "A,F1,2,9.5,0.1\n", "lines 3 and 10 are both of A, F1, 2"),
        (PLAIN.replace("2.5", ""), "line 3, column 'fitness' is empty"),
        (PLAIN.replace("2.5", "n/a"), "line 3, column 'fitness': 'n/a' is not a number"),
        (PLAIN.replace("A,F1,2", ",F1,2"), "line 3, column 'method' is empty"),
        (long("method,problem,run,fitness").replace(".", ","), "no heading"),
        (long("method,problem,run,fitness", "A,{0}{1},{2},{3}"), "all of one method"),
        (long("method,problem,run,fitness", "{0},{0}{1},{2},{3}"), "no two methods have a problem in common"),
    ],
)
def test_doubt_is_refused_with_the_place_or_the_flag(saved, capsys, text, message):
    assert main(["compare", str(saved(text))]) == 1
    with pytest.raises(ValueError, match=message):
        raise ValueError(capsys.readouterr().err)


@pytest.mark.parametrize(
    "text",
    [
        "Problem,Runs,A,B\nf1,30,1,2\nf2,30,3,4\n",
        "Problem,Dim,A,B,C,D,E,F\nf1,10,1,2,3,4.5,5,6\nf1,30,1,2,3,4.5,5,6\n",
        "Method,f1,f2\nA,1,2\nB,3,4\n",
        "Name,Seed,A,B\nf1,1,1,2\nf2,2,3,4\n",
    ],
)
def test_a_table_of_means_is_not_taken_for_runs(saved, text):
    assert not has_runs(read_grid(saved(text)))


def test_the_command_ranks_methods_and_says_what_it_left_out(saved, capsys, caplog):
    assert main(["compare", str(saved(PLAIN + "B,F3,1,NaN,0.1\n")), "--control", "b"]) == 0
    out = capsys.readouterr().out
    assert "2 methods on 3 problems, 9 runs" in out and "no runs on F3" in out and "only 2 problems" in out
    assert "2 ± 0.707 =" in out and "B against" in out and "With 2 runs of each method" in out
    assert "left out the columns 'time'" in caplog.text and "NaN in 1 run" in caplog.text


def test_infeasible_runs_are_known_by_either_column(saved):
    for heading, line in (("violation", "{0},{1},{2},{3},{2}"), ("feasible", "{0},{1},{2},{3},FALSE")):
        grid = read_grid(saved(long(f"method,problem,run,fitness,{heading}", line)))
        cells = results_of_tables([grid], NamedColumns(), None, maximize=False).cells
        assert not any(cell.feasible.any() for cell in cells)


def test_a_workbook_with_merged_labels_and_a_sheet_of_notes(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["method", "problem", "run", "fitness"])
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as book:
        pd.DataFrame([["Run on", datetime.date(2020, 1, 2)]]).to_excel(book, sheet_name="Notes", header=False)
        frame.set_index(["method", "problem", "run"]).to_excel(book, sheet_name="Runs", startrow=2)
    assert read(tmp_path / "runs.xlsx") == RUNS


def test_a_workbooks_numbers_need_no_decimal_mark_and_its_sheets_a_name(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "means.xlsx"
    for sheet, scale in ((book.active, 1), (book.create_sheet("D 30"), 2)):
        for row in (["f", "A", "B"], ["f1", 1.234 * scale, 2], ["f2", 3, 4e-300]):
            sheet.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="'Sheet', 'D 30' each hold a table; name one with --sheet"):
        read_grid(path)
    np.testing.assert_array_equal(read_means(read_grid(path, sheet="d30"), ",")[2], [[2.468, 2], [3, 4e-300]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read_grid(path)
