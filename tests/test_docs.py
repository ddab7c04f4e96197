"""Run every code block of the README and docs, every example and the notebook.

Starting JAX takes as long as most of their searches, so they run in this process where they can.
"""

import contextlib
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

from jaxsos.experiments._cli.main import main
from jaxsos.extend import check_method

ROOT = Path(__file__).parents[1]
README, HOW_TO = ROOT / "README.md", ROOT / "docs" / "adding-a-method.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
# .ci/run itself installs and runs the tests.
SET_UP = re.compile(
    r"python3 -m venv \.venv && \. \.venv/bin/activate && pip install \. && |^\./check.*$", re.M
)
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# The number of devices can be set only before JAX starts.
NEEDS_OWN_PROCESS = "jax_num_cpu_devices"
# The variables by which conftest.py makes compiling quick.
QUICK_TO_COMPILE = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
# These compute for long enough to repay XLA's optimiser.
OPTIMISED_EXAMPLES = ("cluster", "neural_controller")
EXAMPLE_FLAGS = {"knapsack": ["--samples", "1"]}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning:__main__"),
]


@pytest.fixture
def new_user(tmp_path, monkeypatch):
    """An empty working folder that can be imported from, and JAX's default precision."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", PATH)
    with x64_restored():
        jax.config.update("jax_enable_x64", False)
        yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@contextlib.contextmanager
def x64_restored():
    before = jax.config.jax_enable_x64
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def in_own_process(*command, without=()):
    environment = {name: value for name, value in os.environ.items() if name not in without}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(r"(Deprecation|Future)Warning", done.stderr), done.stderr
    print(done.stdout)


def run_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("jaxsos "):
            with x64_restored():
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            in_own_process("bash", "-e", "-c", line)


def blocks_of(page):
    return BLOCK.findall(page.read_text("utf-8"))


def run_blocks(page, blocks):
    names = {"__name__": "__main__"}
    for language, code in blocks:
        if file := re.match(r"# file: (\S+)\n", code):
            Path(file[1]).write_text(code[file.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(code, f"<{page.name}>", "exec"), names)
        elif language == "sh" and page == README:  # The first use, installed and compiled as a user's is.
            in_own_process("bash", "-e", "-c", SET_UP.sub("", code), without=QUICK_TO_COMPILE)
        elif language == "sh":
            run_commands(code)
        else:
            assert language in ("text", "bash", "toml", "csv", "latex"), (
                "python and sh blocks are run; bash is not"
            )


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|sh)", p.read_text("utf-8"))], ids=name
)
def test_code_blocks_run(page, new_user):
    blocks = blocks_of(page)
    program = "".join(code for language, code in blocks if language == "python")
    if NEEDS_OWN_PROCESS in program:
        in_own_process(sys.executable, "-c", program)
        blocks = [block for block in blocks if block[0] != "python"]
    run_blocks(page, blocks)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8"))):
            assert "://" in target or (page.parent / target).exists(), f"{name(page)} links to {target}"


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, marks=[pytest.mark.optimised] if path.stem in OPTIMISED_EXAMPLES else [])
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
    ids=name,
)
def test_examples_pass_their_own_checks(example, new_user, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), *EXAMPLE_FLAGS.get(example.stem, [])])
    if NEEDS_OWN_PROCESS in example.read_text("utf-8"):
        in_own_process(sys.executable, *sys.argv)
    else:
        runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.count("compiling") == (example.stem == "bilevel")


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", PATH)
    notebook = nbformat.read(ROOT / "examples" / "colab.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "evaluations per second" in outputs[-1]["text"]


@pytest.mark.parametrize(
    "method",
    [
        "climb",
        # The page itself checks these four joined in one class.
        *(
            pytest.param(f"{variant}_sos", marks=pytest.mark.exhaustive)
            for variant in ("chaotic", "opposed", "shrinking", "binary")
        ),
    ],
)
def test_the_methods_of_the_how_to_pass_the_checks(method):
    names = {"__name__": "__main__"}
    exec("import jax, jax.numpy as jnp, jaxsos", names)
    exec(next(code for _, code in blocks_of(HOW_TO) if f"class {method}(" in code), names)
    check_method(names[method], variables="binary" if method == "binary_sos" else "real")
