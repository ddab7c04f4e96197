"""Run every code block of the README and docs, every example and the notebook, as a user would."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from quick_compile import unoptimised

from jaxsos.extend import check_method

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
# .ci/run itself installs and runs the tests.
SET_UP = re.compile(
    r"python3 -m venv \.venv && \. \.venv/bin/activate && pip install \. && |^\./check.*$", re.M
)
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
# The manual's searches are tiny. The README, the examples and the notebook compile as a user's do.
QUICK_TO_COMPILE = ENVIRONMENT | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
ENVIRONMENT.pop("XLA_FLAGS", None)

pytestmark = pytest.mark.slow


def run(command, folder, environment=ENVIRONMENT):
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(r"(Deprecation|Future)Warning", done.stderr), done.stderr
    return done.stdout


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|sh)", p.read_text("utf-8"))], ids=name
)
def test_code_blocks_run(page, tmp_path):
    program, environment = "", ENVIRONMENT if page.parent == ROOT else QUICK_TO_COMPILE
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if file := re.match(r"# file: (\S+)\n", code):
            (tmp_path / file[1]).write_text(code[file.end() :], encoding="utf-8")
        elif language == "sh":
            run(["bash", "-e", "-c", SET_UP.sub("", code)], tmp_path, environment)
        elif language == "python":
            program += code
        else:
            assert language in ("text", "bash", "toml", "csv", "latex"), (
                "python and sh blocks are run; bash is not"
            )
    run([sys.executable, "-c", program], tmp_path, environment)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8"))):
            assert "://" in target or (page.parent / target).exists(), f"{name(page)} links to {target}"


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_examples_pass_their_own_checks(example, tmp_path):
    printed = run([sys.executable, example], tmp_path)
    assert printed.count("compiling") == (example.stem == "bilevel")


@pytest.mark.exhaustive
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    notebook = nbformat.read(ROOT / "examples" / "colab.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "evaluations per second" in outputs[-1]["text"]


def test_the_method_of_the_how_to_passes_the_checks(tmp_path):
    code = BLOCK.search((ROOT / "docs" / "adding-a-method.md").read_text("utf-8"))[2]
    (tmp_path / "climb.py").write_text(code, encoding="utf-8")
    with unoptimised():
        check_method(runpy.run_path(str(tmp_path / "climb.py"))["climb"])
