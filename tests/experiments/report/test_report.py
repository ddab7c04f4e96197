import csv
import dataclasses
import io
import itertools
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxsos.experiments import Results, compare, load_results, write_report
from jaxsos.experiments._cli.main import main
from jaxsos.experiments._report import figures
from jaxsos.experiments._report.comparison_tables import comparison_tables
from jaxsos.experiments._report.error_axis import ErrorAxis
from jaxsos.experiments._report.page import write_page
from jaxsos.experiments._report.setup_tables import setup_tables
from jaxsos.experiments._report.study_report import study_parts
from jaxsos.experiments._report.study_tables import (
    mark_gradients,
    means_table,
    rank_sum_tables,
    summary_table,
    with_control,
)
from jaxsos.experiments._report.style import styled
from jaxsos.experiments._study.ranking import compare_study
from jaxsos.experiments._table_reader.grid import read_grid
from jaxsos.experiments._table_reader.means import read_means

STORED = Path(__file__).parents[1] / "data" / "study-v1"
NASTY = r"=1+<script>_a|b&$\x{$%"


def made_up(method, problem, fun, violation=0.0, **changes):
    fun = np.array(fun, dtype=float)
    violation = np.broadcast_to(violation, fun.shape)
    arrays = {
        "fun": fun,
        "violation": violation,
        "feasible": violation == 0,
        "nfev_to_target": np.where((fun == 0) & (violation == 0), 100, -1),
        "history": fun[:, None] + [1, 0],
        "history_violation": violation[:, None] + [0, 0],
        "history_evals": np.array([50, 200]),
    }
    template = load_results(STORED)["SOS", "sphere"]
    return dataclasses.replace(template, method=method, problem=problem, **arrays, **changes)


def gathered(*cells):
    methods = tuple(dict.fromkeys(cell.method for cell in cells))
    problems = tuple(dict.fromkeys((cell.problem, cell.dim) for cell in cells))
    return Results(title=NASTY, control=None, methods=methods, problems=problems, cells=cells)


def records(table):
    return list(csv.DictReader(io.StringIO(table.csv().lstrip("\ufeff"))))


def test_errors_under_the_threshold_count_as_zero_and_tie():
    results = gathered(
        made_up("a", "p", np.arange(8) * 1e-12, zero_below=1e-8),
        made_up("b", "p", np.arange(1, 9) * 1e-9, zero_below=1e-8),
    )
    assert [row["Worst"] for row in records(summary_table(results))] == ["0.0", "0.0"]
    assert records(rank_sum_tables(results, "a", 0.05)[0])[0]["Ties"] == "1"


def test_infeasible_runs_lose_whatever_their_value():
    cells = [
        made_up(method, problem, np.arange(8) + offset, violation)
        for problem in "pq"
        for method, offset, violation in [("none", 0, 1.0), ("half", 10, [0, 1] * 4), ("all", 20, 0.0)]
    ]
    results = gathered(*cells)
    assert compare_study(results, None, 0.05).friedman.mean_ranks == (3, 2, 1)
    assert records(rank_sum_tables(results, "all", 0.05)[0])[0]["Wins"] == "2"
    none, half, _ = records(summary_table(results))[:3]
    assert (none["Mean"], half["Mean"], half["Feasible"]) == ("", "13.0", "0.5")


def test_larger_is_better_when_maximizing_with_no_known_optimum():
    options = {"maximize": True, "f_opt": None}
    results = gathered(made_up("a", "p", [1, 2], **options), made_up("b", "p", [3, 4], **options))
    assert [(number.value, number.bold) for number in means_table(results).rows[0][1:]] == [
        (1.5, 0),
        (3.5, 1),
    ]
    assert [(row["Best"], row["Solved"]) for row in records(summary_table(results))] == [
        ("2.0", ""),
        ("4.0", ""),
    ]


def test_zero_has_its_own_place_below_the_smallest_error():
    values = np.array([0, 1e-300, 1e-5, 1e300, np.inf])
    zero, *positive, infinite = ErrorAxis(values, errors=True).place(values)
    assert positive == pytest.approx([-300, -5, 300])
    assert -400 < zero < -310 and np.isnan(infinite)


def test_the_ecdf_ends_at_the_share_of_solved_runs():
    results = gathered(made_up("a", "p", [0, 0, 0, 1]), made_up("a", "q", [1, 1, 1, 1]))
    (picture,) = figures.evaluations_to_target(results)
    assert picture.figure.axes[0].lines[0].get_ydata()[-1] == 3 / 8


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.slow
def test_odd_labels_and_values_make_a_whole_self_contained_report(tmp_path):
    results = gathered(
        made_up(NASTY, "../../p", [0, 1e-300, 1]),
        made_up("_b", "../../p", [0, 0, 0]),
        made_up(NASTY, "q", [np.inf, np.nan, 2]),
        made_up("_b", "q", [1, 2, 3]),
        made_up(NASTY, "unfinished", [1, 2, 3], violation=1.0),
    )
    out = tmp_path / "a" / "b"
    page = Page(write_report(results, out))
    assert "script" not in page.tags and NASTY in page.texts and "nan" not in page.texts
    assert any("it lacks 1 cell." in text for text in page.texts)
    assert all(source.startswith(("#", "data:")) for source in page.sources)
    assert {path.parent for path in tmp_path.rglob("*.*")} == {out, out / "tables", out / "figures"}
    assert {path.name for path in (out / "figures").iterdir()} == {
        f"{name}.{kind}"
        for name in ("convergence", "boxes", "critical-difference", "ecdf")
        for kind in ("pdf", "png")
    }
    forms = {
        kind: (out / "tables" / f"means.{kind}").read_text(encoding="utf-8") for kind in ("tex", "md", "csv")
    }
    assert r"=1+\textless{}script\textgreater{}\_a\textbar{}b\&\$\textbackslash{}x\{\$\%" in forms["tex"]
    assert r"| =1+\<script\>\_a\|b\&\$\\x{\$% |" in forms["md"]
    assert forms["csv"].startswith(f"Problem,'{NASTY},_b\n")

    write_report(gathered(made_up("only", "p", [5.0], f_opt=None)), out)
    assert not list(out.rglob("ecdf.*")) and not list(out.rglob("holm.*"))


def test_the_page_names_a_mixture_of_versions_before_the_results():
    cells = [made_up(m, "p", [1, 2], environment={"jaxsos": "1.0", "jax": v}) for m, v in ("a1", "b2")]
    _, notice = itertools.islice(study_parts(gathered(*cells), 0.05), 2)
    assert "mix versions: jax 1 in 1 cell and 2 in 1 cell." in notice
    grown = made_up("a", "p", [1, 2], environment={"jaxsos": "1.0 + 2.0", "jax": "1"})
    _, notice = itertools.islice(study_parts(gathered(grown), 0.05), 2)
    assert "mix versions: jaxsos 1.0 in 1 cell and 2.0 in 1 cell." in notice


def test_a_users_own_page_is_not_overwritten(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(ValueError, match="not from an earlier report"):
        write_page("title", ["text"], tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_the_command_writes_means_that_compare_reads(tmp_path):
    assert main(["report", str(STORED), "--out", str(tmp_path)]) == 0
    results = load_results(STORED)
    _, methods, values = read_means(read_grid(tmp_path / "tables" / "means.csv"))
    assert tuple(methods) == results.methods
    assert values[0, 0] == pytest.approx(results.cells[0].error.mean())
    assert main(["report", str(tmp_path)]) == 1


def test_the_main_table_has_deviations_marks_and_totals():
    low, high = np.arange(8.0), np.arange(8.0) + 100
    samples = {"p": (low, high), "q": (high, low), "r": (low, low), "s": (low, high)}
    cells = [made_up(m, p, fun) for p, pair in samples.items() for m, fun in zip("ab", pair, strict=True)]
    table = means_table(gathered(*cells), "a")
    lines = [" ".join(line.split()) for line in table.text().splitlines()]
    assert lines[2] == f"p (D=2) 3.50e+00 ± {np.std(low, ddof=1):.2e} 1.04e+02 ± 2.45e+00 +"
    assert lines[-2:] == ["+/=/− control 2/1/1", "Mean rank 1.38 1.62"]
    assert r"$\pm$ $2.45\mathrm{E}{+}00$ +" in table.latex() and len(records(table)) == 4


@pytest.mark.parametrize("count", [9, 10])
def test_tests_on_few_problems_carry_their_caveat(count):
    tables = comparison_tables(compare([[1, 2]] * count, ["a", "b"]))
    assert [f"only {count} problems" in table.caption for table in tables] == [count < 10] * 3


def test_a_method_that_used_gradients_is_marked_wherever_it_is_named():
    results = gathered(made_up("a", "p", [1, 2], uses_gradients=True), made_up("b", "p", [3, 4]))
    marked = mark_gradients(with_control(results, "A", 0.05))
    _, notice, _, table = itertools.islice(study_parts(marked, 0.05), 4)
    assert "not like for like" in notice and table.header == ["Problem", "a (gradients)", "b"]
    assert marked.control == "a (gradients)"


def test_the_setup_gives_each_population_and_times_without_compiling():
    times = {"wall_seconds": 5.0, "compile_seconds": 3.5}
    cells = [made_up("a", "p", [1], dim=dim, options={"pop_size": 18 * dim}, **times) for dim in (10, 30)]
    (row,) = records(next(setup_tables(gathered(*cells))))
    assert [row[name] for name in ("Population", "Running (s)", "Compiling (s)")] == [
        "180 (D=10), 540 (D=30)",
        "3.0",
        "7.0",
    ]


def test_diversity_is_drawn_only_where_it_was_recorded():
    assert not list(figures.diversity(gathered(made_up("a", "p", [1]))))
    recorded = {
        "diversity": np.array([[10, 1], [100, 0.1], [1000, 0.01]]),
        "diversity_evals": np.array([5, 9]),
    }
    (picture,) = figures.diversity(gathered(made_up("a", "p", [1, 2, 3], **recorded)))
    np.testing.assert_allclose(picture.figure.axes[0].lines[0].get_xydata(), [[5, 2], [9, -1]])


@pytest.mark.slow
@pytest.mark.parametrize("side", ["x", "y"])
@pytest.mark.parametrize(
    "values",
    [
        [0, 0],
        [0, 3],
        [5, 5],
        [2, 30],
        [1e-300, 1e300],
        [1e-200, 2e-200],
        [-30665.54, -30665.53],
        [1, 1 + 1e-9],
    ],
)
def test_every_axis_has_labelled_ticks_that_do_not_overlap(values, side):
    with styled():
        axes = Figure(figsize=(2.1, 1.75)).subplots()
        scale = ErrorAxis(np.array(values, float), errors=min(values) >= 0)
        axes.plot(scale.place(values), scale.place(values))
        scale.draw(axes, side)
        axes.figure.draw_without_rendering()
        axis = getattr(axes, f"{side}axis")
        low, high = axis.get_view_interval()
        labels = [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        boxes = [label.get_window_extent() for label in labels]
    assert len({label.get_text() for label in labels}) == len(labels) >= (2 if any(values) else 1)
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
