"""Tables as papers print them, with several statistics and with totals, and the CEC competitions' files."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

from jaxsos.experiments._cli.commands import compare
from jaxsos.experiments._cli.main import main
from jaxsos.experiments._study.results import rows_of

PROBLEMS, METHODS = ["F1", "F2", "F3", "F4"], ["A", "B"]
MEANS = [[k + 0.25, k + 0.5] for k in range(1, 5)]  # A is better, but B has the best run and deviation.
BESTS = [[k + 0.125, k + 0.0625] for k in range(1, 5)]


def table(header, block, footer=""):
    """`block` is repeated for each problem p, with the means a and b and the best values c and d."""
    rows = zip(PROBLEMS, MEANS, BESTS, strict=True)
    blocks = [block.format(p=p, a=a, b=b, c=c, d=d, k=p[1]) for p, (a, b), (c, d) in rows]
    return "\n".join([header, *blocks, footer])


BY_ROW = table("Function,,A,B", "{p},Mean,{a},{b}\n,Std,0.9,0.1")
PLAIN = table("Function,A,B", "{p},{a},{b}")
FORMS = {
    "by row": BY_ROW,
    "no corner": table(",,A,B", "{p},Avg.,{a},{b}\n,S.D.,0.9,0.1"),
    "names repeated": table("Fn,Metric,A,B", "{p},Std. Dev.,0.9,0.1\n{p},Mean error,{a},{b}"),
    "names centred": table("F,,A,B", ",Best,{c},{d}\n{p},Worst,9,8\n,Mean,{a},{b}\n,SD,1,0\n,Time (s),3,2"),
    "names last": table("F,,A,B", ",Mean,{a},{b}\n{p},Std,0.9,0.1"),
    "names on rows of their own": table(",A,B", "{p},,\nBest,{c},{d}\nStd,0.9,0.1\nMean,{a},{b}"),
    "names above, in their column": table("F,,A,B", "{p},,,\n,Mean,{a},{b}\n,Std,0.9,0.1"),
    "a name over two cells": table("F,,A,B", "{p},Mean,{a},{b}\nname{k},Std,0.9,0.1"),
    "name and statistic in one cell": table(",A,B", "{p} (mean),{a},{b}\n{p} (std),0.9,0.1"),
    "only the deviation labelled": table("F,A,B", "{p},{a},{b}\nStd,0.9,0.1"),
    "statistic first": table("Stat,Function,A,B", "Mean,{p},{a},{b}\nStd,{p},0.9,0.1"),
    "Algorithm over the statistics": table("Function,Algorithm,A,B", "{p},Mean,{a},{b}\n,Std,0.9,0.1"),
    "a dimension and an optimum": table("F,D,fmin,,A,B", "{p},30,0,Mean,{a},{b}\n,,,Std,(0.9),(0.1)"),
    "tests and totals": table(
        "F,,A,B",
        "{p},Mean,{a},{b} +\n,Std,0.9,0.1\n,Rank,1,2\n,p-value,N/A,0.01",
        "+/=/−,,,4/0/0\nFriedman,Mean rank,1,2\nTotal,Rank,4,8\nAverage,Mean,2.75,3\n,Std,0.9,0.1",
    ),
    "under each method": table("Function,A,,B,\n,Mean,Std,Mean,Std", "{p},{a},0.9,{b},0.1"),
    "methods repeated": table(",A,A,B,B\nFunction,Best,Ave,Best,Ave", "{p},{c},{a},{d},{b}"),
    "methods centred": table("F,,A,,,B,\n,Best,Mean,Std,Best,Mean,Std", "{p},{c},{a},1,{d},{b},0"),
    "a test for one method": table(
        "No.,D,A,,B,,\n,,Mean,SD,Mean,SD,h", "{p},30,{a},1,{b},0,+", "w/t/l,,,,4/0/0,,"
    ),
    "methods under each statistic": table("Function,Std,,Mean,\n,A,B,A,B", "{p},0.9,0.1,{a},{b}"),
    "in the headings": table("F,A_best,A_mean,A_std,B_best,B_mean,B_std", "{p},{c},{a},1,{d},{b},0"),
    "in one word": table("F,Amean,Astd,Bmean,Bstd,Time", "{p},{a},1,{b},0,7"),
    "a deviation named after its problem": table("F,A,B,p,h", "{p},{a},{b},0.5,1\n{p} std,0.9,0.1,,"),
    "first in the headings": table("F,Mean (A),SD (A),Mean (B),SD (B)", "{p},{a},1,{b},0"),
    "bare headings after each method": table("F,A,Std,Rank,B,Std,Rank", "{p},{a},1,1,{b},0,2"),
    "a row for each pair": table("Function,Algorithm,Best,Avg,Std", "{p},A,{c},{a},1\n,B,{d},{b},0"),
    "a row for each number": table(
        "problem,method,stat,value", "{p},A,mean,{a}\n{p},A,std,1\n{p},B,mean,{b}\n{p},B,std,0"
    ),
    "marks": table("Function,A,B", "{p},**{a}** ± 0.1,{b}e+00(1.0e-02)-"),
    "totals": PLAIN + "Wins,4,0\nFriedman rank,1,2\nNo. of best,4,0\n+/-/=,-,4/0/0\np-value,,0.1\nR+,,10",
    "a subtotal": PLAIN.replace("F3", "Mean (F1-F2),1.75,2\nF3"),
    "columns of totals": table("F,Best known,A,B,Mean,Std,Best", "{p},0,{a},{b},1,1,0"),
}
SAVED = {
    "plainly": lambda text: text.encode(),
    "by a German Excel": lambda text: (
        re.sub(r"(?<=\d)\.", ",", text.replace(",", ";")).replace("\n", "\r\n").encode("utf-8-sig")
    ),
    "with a title, in UTF-16": lambda text: f"Table 3\tErrors\n\n{text}".replace(",", "\t").encode("utf-16"),
    "in Markdown": lambda text: "".join(
        f"|{line}|\n" for line in text.replace(",", "|").split("\n")
    ).encode(),
}


@pytest.fixture
def read(tmp_path, monkeypatch, capsys):
    """The methods, problems and values that `jaxsos compare` goes on to test. A refusal is raised."""
    found = []

    def of_runs(results, are_runs, arguments):
        rows = rows_of(results)
        values = [[np.mean(cell.fun) for cell in row] for row in rows]
        found.append((list(results.methods), [row[0].problem for row in rows], values))

    def of_means(grid, means, rows, arguments):
        found.append((means.methods, means.problems, means.values.tolist()))

    monkeypatch.setattr(compare, "_compare_runs", of_runs)
    monkeypatch.setattr(compare, "_compare_means", of_means)

    def run(files, *flags):
        files = files if isinstance(files, dict) else {"table.csv": files}
        for name, content in files.items():
            if content is not None:
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if main(["compare", *(str(tmp_path / name) for name in files), *flags]):
            raise ValueError(capsys.readouterr().err)
        return found.pop()

    return run


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_means_however_it_is_saved(read, form):
    for saved, save in SAVED.items():
        methods, problems, values = read(save(FORMS[form]))
        assert ([re.search("[AB]", name)[0] for name in methods], problems) == (METHODS, PROBLEMS), saved
        assert values == MEANS, saved


@pytest.mark.parametrize("form", [form for form, text in FORMS.items() if str(BESTS[0][0]) in text])
def test_another_statistic_can_be_named(read, form):
    assert read(FORMS[form], "--statistic", "best")[2] == BESTS


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_what_pandas_makes_of_runs_gives_their_means(read, tmp_path, suffix):
    keys = list(itertools.product(PROBLEMS, METHODS, range(3)))
    runs = pd.DataFrame(keys, columns=["problem", "method", "run"])
    runs["fitness"] = np.random.default_rng(0).lognormal(size=len(runs))
    groups = runs.groupby(["problem", "method"])
    pairs = groups["fitness"].agg(["min", "mean", "std"])
    for frame in (
        pairs,
        groups.agg({"fitness": ["mean", "std"]}),
        groups["fitness"].describe(),
        pairs.unstack(),
        pairs.unstack().swaplevel(axis=1).sort_index(axis=1),
        pairs.stack().unstack("method"),
    ):
        (frame.to_csv if suffix == "csv" else frame.to_excel)(tmp_path / f"t.{suffix}")
        methods, problems, values = read({f"t.{suffix}": None})
        assert (methods, problems) == (METHODS, PROBLEMS)
        np.testing.assert_allclose(values, runs["fitness"].to_numpy().reshape(4, 2, 3).mean(2))


def test_a_statistic_in_the_headings_may_have_any_name(read):
    assert read(table("F,A Ort,A Sapma,B Ort,B Sapma", "{p},{a},1,{b},0"), "--statistic", "ort")[2] == MEANS


def test_a_merged_name_is_left_out_with_all_its_rows(read):
    assert read(table("F,,A,B", "{p},Best,{c},{d}\n,Mean,{a},{b}"), "--leave-out", "f2")[1] == [
        "F1",
        "F3",
        "F4",
    ]


def test_a_summary_file_for_each_method(read):
    header = "No.,Best,Worst,Median,Mean,Std"
    files = {"A.csv": table(header, "{k},{c},9,5,{a},1"), "B.csv": table(header, "{k},{d},8,4,{b},0")}
    assert read(files) == (METHODS, ["1", "2", "3", "4"], MEANS)


def test_one_problem_in_two_dimensions_is_two(read):
    text = "Function,Dim,,A,B\nF1,10,Mean,1,2\n,,Std,9,8\n,30,Mean,3,4\n,,Std,9,8\n"
    assert read(text) == (METHODS, ["F1 (Dim 10)", "F1 (Dim 30)"], [[1, 2], [3, 4]])


TRANSPOSED = [
    f"{name},{','.join(map(str, row))}" for name, row in zip(METHODS, np.transpose(MEANS), strict=True)
]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (BY_ROW.replace("Mean", "Ort").replace("Std", "Sapma"), ["--statistic", "Ort"]),
        (table("F,,A,B", "{p},Ort,{a},{b}\nname{k},Sapma,0.9,0.1"), ["--statistic", "Ort"]),
        (table("F,A,,B,\n,Ort,Sapma,Ort,Sapma", "{p},{a},1,{b},0"), ["--statistic", "Ort"]),
        (table("F,A,B", "{p} Ort,{a},{b}\n{p} Sapma,0.9,0.1"), ["--statistic", "Ort"]),
        (BY_ROW.replace("Mean", "Median"), ["--statistic", "median"]),
        ("\n".join([",F1,F2,F3,F4", *TRANSPOSED]), ["--transpose"]),
        ("\n".join(["Algorithm,iris,wine,glass,yeast", *TRANSPOSED]), ["--transpose"]),
        (
            "\n".join([",,F1,F2,F3,F4", *(f"{r[0]},Mean{r[1:]}\n,SD,1,1,1,1" for r in TRANSPOSED)]),
            ["--transpose"],
        ),
        (
            table("classifier_name,dataset_name,accuracy", "A,{p},{a}\nB,{p},{b}"),
            ["--method-column", "classifier_name"],
        ),
        (PLAIN + "Toplam,11,12", ["--leave-out", "Toplam"]),
        (PLAIN + "Siege,4,0", ["--leave-out", "Siege"]),
        (PLAIN + "Average over unimodal,3,7", ["--leave-out", "Average over unimodal"]),
        (FORMS["a row for each pair"] + "Toplam,A,1,11,1\n,B,1,12,1", ["--leave-out", "Toplam"]),
        (table("Function,D=10,D=30", "set{k},{a},{b}"), ["--rows", "problems"]),
        (BY_ROW + "Siege,,4,0", ["--leave-out", "Siege"]),
        (table("Function,A,B", "F1,{a},{b}"), ["--rows", "problems"]),
        (table("Data,G1,G2", "set{k},{a},{b}"), ["--rows", "problems"]),
    ],
)
def test_doubt_stops_and_names_the_flag_that_settles_it(read, text, flags):
    with pytest.raises(ValueError, match=flags[0]):
        read(text)
    assert read(text, *flags)[2] == MEANS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BY_ROW.replace("F2,Mean", "F2,Best"), "'F2' has no row labelled 'Mean'"),
        (BY_ROW.replace("F2,Mean", "F2,"), r"line 4 \('F2'\) is not labelled"),
        (BY_ROW.replace("F3,", ",,B,A\nF3,"), "line 6 is a second header"),
        (table("F,A,B", "{p},{a},{b}\n,0.9,0.1"), "lines 2 and 3 both come under the name 'F1'"),
        (table("F,A,,B,,C,\n,Mean,SD,Mean,SD,Best,SD", "{p},1,2,3,4,5,6"), "'C' has no column labelled"),
        (table("F,A,B,C", "{p},{a},{b},1.5e-3 [2]"), "'1.5e-3 .2.' is not a number"),
        (table("F1: Cigar,F2: Zakharov", "{a},{b}"), "look like problems.*a file for each method"),
        (
            table("method,problem,size,fitness", "A,{p},big,1\nA,{p},small,2\nB,{p},big,3\nB,{p},small,4"),
            "'size' divides",
        ),
    ],
)
def test_what_would_be_misread_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "methods", "count"),
    [
        (
            table("F,DE best,DE rand,Min-Max,Best", "{p},1,2,3,4"),
            ["DE best", "DE rand", "Min-Max", "Best"],
            4,
        ),
        (table("Algorithm,G3PCX,SD", "{p},{a},{b}"), ["G3PCX", "SD"], 4),
        (PLAIN + "Sum squares,0.5,7\nGear train,2e-12,3e-9", METHODS, 6),
        ("F,Level,A,B\nf1,Easy,1,2\nf2,Easy,1,3\nf3,Average,1,4\nf4,Average,1,5", METHODS, 4),
        ("Kind,,A,B\nuni,bowl,1,2\nuni,cone,1,3\nmulti,waves,1,4", METHODS, 3),
    ],
)
def test_names_that_only_resemble_statistics_stay(read, text, methods, count):
    found, problems, _ = read(text)
    assert (found, len(problems)) == (methods, count)


def cec_files(save, checkpoints=16):
    """Files of 4 runs whose final errors have the mean in MEANS. CEC2022's have a last row of counts."""
    files = {}
    for (row, problem), (column, method) in itertools.product(enumerate(PROBLEMS), enumerate(METHODS)):
        errors = (MEANS[row][column] + np.array([1, -1, 0.5, -0.5])) * np.arange(checkpoints, 0, -1)[:, None]
        frame = pd.DataFrame(np.vstack([errors, *[[2e5, 2e5, 1, 2e5]] * (checkpoints == 16)]))
        files[f"{method}_{problem[1]}_10.txt"] = save(frame)
    return files


BARE = {"header": False, "index": False}


@pytest.mark.parametrize("checkpoints", [1, 14, 16])
@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.to_csv(sep="\t", **BARE),
        lambda frame: frame.to_string(float_format="{:.8e}".format, **BARE),
        lambda frame: ("Errors of 4 runs\n" + frame.to_csv(sep=";", decimal=",", **BARE)).encode("utf-16"),
        lambda frame: frame.to_csv(sep=" ", decimal=",", **BARE),
        lambda frame: frame.to_csv(),
        lambda frame: (
            frame.rename(columns=lambda k: f"Run {k + 1}", index="FES {}".format).assign(Mean=0).to_csv()
        ),
    ],
)
def test_cec_files_give_the_final_errors(read, save, checkpoints):
    assert read(cec_files(save, checkpoints)) == (METHODS, PROBLEMS, MEANS)


def test_cec_files_in_another_form_are_not_guessed_at(read):
    turned = cec_files(lambda frame: frame.T.to_csv(**BARE))
    with pytest.raises(ValueError, match=r"rises.*--rows runs"):
        read(turned)
    assert read(turned, "--rows", "runs")[2] == MEANS
    with pytest.raises(ValueError, match="not negative"):
        read(cec_files(lambda frame: (frame - 1400).to_csv(**BARE)))
    with pytest.raises(ValueError, match="is empty"):
        read(cec_files(lambda frame: frame.to_csv(**BARE).rpartition(",")[0]))
    assert read({"results_17_30.csv": PLAIN})[2] == MEANS


def test_cec_errors_up_to_the_threshold_tie(read):
    assert read({"A_1_10.txt": "1 1\n1e-8 1e-8", "B_v2_1_10.txt": "1 1\n0 3e-9"}) == (
        ["A", "B_v2"],
        ["F1"],
        [[0, 0]],
    )


def test_the_command_says_what_it_took_each_table_to_be(tmp_path, capsys):
    def printed(path, *flags):
        assert main(["compare", str(path), *flags]) == 0
        return capsys.readouterr().out

    for name, text in cec_files(lambda frame: frame.to_csv(**BARE)).items():
        (tmp_path / name).write_text(text)
    assert "2 methods on 4 problems, 32 runs in all" in (out := printed(tmp_path))
    assert "Read 8 files as CEC results" in out and "checkpoint 16" in out
    for form in ("by row", "in the headings", "a row for each pair"):
        (tmp_path / "paper.csv").write_text(FORMS[form])
        out = printed(tmp_path / "paper.csv", "--control", "A")
        assert re.search(
            r"Read paper.csv as .* only the \w+ labelled '(?i:mean|avg)' are compared, not .*'(?i:std)'", out
        )
        assert re.search(r"\nB\w* +4 +0 +0 +10.0 +0.0 +0.125", out) and "rank-sum" not in out
