import json
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pytest
from PIL import Image

import jaxsos
from jaxsos.experiments._cli.flags import parse_option
from jaxsos.experiments._cli.main import main

# One phase compiles in a third of the time of three.
SOS = ["--method", "sos", "--option", "phases=c"]
SMALL = [*SOS, "--dim", "3", "--runs", "4", "--max-evals", "3e3"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "constants.py").write_text("CENTRE = -2\n")
    (tmp_path / "mine.py").write_text(
        "import jaxsos, numpy as np\nfrom constants import CENTRE\n"
        "def bowl(x): return ((x - CENTRE) ** 2).sum()\n"
        "def broken(x): return {}['key']\n"
        "def untraceable(x): return np.linalg.norm(x)\n"
        "hopeless = jaxsos.Problem(jaxsos.host(lambda x: np.nan), [(0, 1)])\n"
        "def height(x): import constants; return x[0] - constants.CENTRE\n"
        "ramp = jaxsos.Problem(jaxsos.host(height), [(0, 1)], f_opt=2.0)\n"
    )
    (tmp_path / "bad.py").write_text("def f(:\n")


def test_json_holds_what_minimize_gives(capsys):
    assert main(["run", "sphere", *SMALL, "--seed", "7", "--option", "pop_size=9", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    problem, method = jaxsos.functions.get("sphere", 3), jaxsos.sos(phases="c", pop_size=9)
    sizes = {"runs": 4, "max_evals": 3000, "target": 1e-8, "stop_at_target": False}
    fun = np.asarray(jaxsos.minimize(problem, key=7, method=method, **sizes).fun)
    figures = [report[name] for name in ("best", "median", "mean", "worst", "std", "success_rate")]
    np.testing.assert_allclose(
        figures, [fun.min(), np.median(fun), fun.mean(), fun.max(), fun.std(ddof=1), np.mean(fun <= 1e-8)]
    )


def test_a_users_file_with_negative_bounds_and_a_plot(capsys, tmp_path):
    assert main(["run", "mine.py:bowl", *SMALL, "--bounds", "-1,5", "--plot", "curve.png"]) == 0
    lines = dict(line.strip().split("  ", 1) for line in capsys.readouterr().out.splitlines()[1:])
    assert float(lines["best"]) == pytest.approx(3)
    assert {"median", "mean", "worst", "deviation", "success rate", "compile time", "run time"} <= set(lines)
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_runs_without_a_finite_value_give_valid_json(capsys):
    assert main(["run", "mine.py:hopeless", *SOS, "--max-evals", "60", "--runs", "1", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["best"], report["success_rate"], report["status"]) == (None, 0, [3])


@pytest.mark.slow
def test_maximizing_takes_its_goal_from_the_target_and_never_from_the_minimum(capsys, caplog):
    def report(*more):
        words = ["run", "mine.py:ramp", *SOS, "--max-evals", "60", "--runs", "1", "--maximize"]
        assert main([*words, "--json", *more]) == 0
        found = json.loads(capsys.readouterr().out)
        assert 2.9 < found["best"] <= 3
        return [found[name] for name in ("maximize", "f_opt", "target", "success")]

    assert report("--target", "3.5") == [True, None, 3.5, [False]] and not caplog.text
    assert report() == [True, None, None, [True]] and "--target" in caplog.text


def test_an_option_is_read_in_tomls_or_pythons_spelling():
    values = [parse_option(f"a={text}")[1] for text in ("false", "False", "None", "1e2", "mc")]
    assert values == [False, False, None, 100, "mc"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run rastrign", "did you mean 'rastrigin'"),
        ("run sphere --method cessos", "did you mean 'cesos'"),
        ("run sphere --method sos --max-evals 5", "raise max_evals"),
        ("run sphere --option pop_size=1", "too small"),
        ("run sphere --runs many", "--runs"),
        ("run sphere --plot nowhere/a.png", "no folder"),
        ("run sphere --bounds 1,2,3", "LOW,HIGH"),
        ("run mine.py:bowl", "--bounds"),
        ("run mine.py:bowl --bounds 5 -5 --dim 2", "reversed"),
        ("run mine.py:bowl --bounds -inf,1 --dim 2", "not finite"),
        ("run mine.py:bowel", "did you mean 'bowl'"),
        ("run mine.py:broken --bounds 0,1 0,1", "KeyError: 'key' (mine.py, line 4)"),
        ("run mine.py:untraceable --bounds 0,1 0,1", "jaxsos.host"),
        ("run bad.py:f", "SyntaxError"),
        ("run missing.py:f", "no file"),
        ("run sphere --x0 one", "--x0 one cannot be read"),
        ("run sphere --bounds none", "x0"),
        ("run sphere --animate a.gif", "has 30"),
        ("run sphere --dim 2 --animate a.mp4", "end the name in .gif"),
        ("run cec2017 --plot a.png", "for one problem"),
        ("run cec2017/f2", "pick from f1 to f30"),
        ("run sphere --method mine.py:bowl", "name a subclass"),
        ("audit mine.py:bowl", "name a subclass"),
        ("stuyd", "did you mean 'study'"),
    ],
)
def test_mistakes_get_one_line_and_a_failing_status(words, message, capsys):
    with pytest.raises(SystemExit) as caught:
        sys.exit(main(words.split()))
    error = capsys.readouterr().err
    assert caught.value.code != 0
    assert message in error
    assert error.count("\n") == 1


def test_list_shows_every_method_and_problem(capsys):
    assert main(["list"]) == 0
    shown = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert shown >= {*jaxsos.methods(), *jaxsos.functions.names(), *jaxsos.functions.suites()}


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_repeat_compiles_nothing(tmp_path):
    command = [sys.executable, "-m", "jaxsos", "run", "sphere", *SMALL, "--json"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    first = subprocess.run(command, env=environment, stdout=subprocess.PIPE, stderr=terminal, check=True)
    assert b"evals" in os.read(screen, 65536)
    cached = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/jaxsos/*-cache")}
    second = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert cached
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/jaxsos/*-cache")} == cached
    assert (tmp_path / "cache" / "jaxsos").stat().st_mode & 0o077 == 0
    assert second.stderr == b""
    assert json.loads(first.stdout)["x"] == json.loads(second.stdout)["x"]


def report_of(capsys, *words):
    assert main(["run", *words, "--json"]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_json_has_the_keys_of_version_1_and_no_others(capsys):
    (report,) = report_of(capsys, "Sphere", *SMALL)
    keys = (
        "format version problem method options dim runs max_evals seed maximize f_opt target best median "
        "mean worst std counted_runs success_rate compile_seconds run_seconds environment x fun "
        "violation feasible nfev nfev_to_target success status"
    )
    assert list(report) == keys.split() and (report["version"], report["problem"]) == (1, "sphere")


@pytest.mark.slow
def test_a_suite_gives_a_line_for_each_problem_with_its_own_rules(capsys):
    reports = report_of(capsys, "cec2006/6,8", *SOS, "--max-evals", "60")
    assert [(report["problem"], report["runs"]) for report in reports] == [
        ("cec2006/g06", 25),
        ("cec2006/g08", 25),
    ]
    assert reports[0]["target"] == reports[0]["f_opt"] + 1e-4


@pytest.mark.slow
def test_a_suites_budget_follows_the_dimension_of_the_start(capsys):
    (report,) = report_of(capsys, "cec2013/1", *SOS, "--runs", "1", "--x0", "0", "0")
    assert (report["dim"], report["max_evals"]) == (2, 20_000)


def test_a_users_method_starts_from_a_point_with_one_bound_and_runs_out_of_patience(capsys, tmp_path):
    (tmp_path / "variant.py").write_text("import jaxsos\nclass Mine(jaxsos.sos):\n    phases: str = 'c'\n")
    words = (
        "mine.py:bowl --method variant.py:Mine --x0 -9,-8 --scale 3 --bounds none,-3 --runs 2 --patience 2e3"
    )
    (report,) = report_of(capsys, *words.split(), "--tol", "1e-6")
    np.testing.assert_allclose(report["x"], -3, atol=1e-3)
    assert (report["method"], report["x0"]) == ("Mine", [-9, -8]) and max(report["nfev"]) < 20_000


def test_a_logarithmic_box_is_searched_until_the_time_is_up(capsys):
    words = "sphere --dim 2 --bounds 1e-30,1 --log --runs 1 --max-evals 2e9 --max-seconds 0.05"
    (report,) = report_of(capsys, *words.split(), *SOS)
    assert report["best"] < 1e-20 and report["nfev"][0] < 2e9


@pytest.mark.slow
def test_a_search_is_saved_as_an_animation(capsys, tmp_path):
    words = "cec2006/g06 --runs 2 --max-evals 600 --snapshots 4 --animate search.gif"
    (report,) = report_of(capsys, *words.split(), *SOS)
    with Image.open(tmp_path / "search.gif") as animation:
        assert animation.n_frames == 4 == len(report["diversity"][0])


def test_a_checkpoint_goes_on_to_a_larger_budget(capsys, tmp_path):
    def report(*flags):
        assert main(["run", "sphere", *SMALL, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    assert "resumed" not in report("--checkpoint", "search.npz", "--max-evals", "1500")
    longer = report("--checkpoint", "search.npz")
    assert (longer["resumed"], longer["x"]) == (True, report()["x"])
    assert main(["run", "sphere", *SMALL, "--checkpoint", "search.npz", "--seed", "1"]) != 0
    assert "saved with a different key" in capsys.readouterr().err
