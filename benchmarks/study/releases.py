"""Run Python on this checkout or on release 0.2.0, in a new process, and measure it."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parents[2]
_RELEASE_0_2 = "730ec61"


class Measured(NamedTuple):
    wall: float
    cpu: float
    peak_bytes: int
    output: str
    data_bytes: int = 0


@contextlib.contextmanager
def release_0_2(extra: Sequence[str] = ()) -> Iterator[Path]:
    """A temporary folder with its packages, and the `extra` folders."""
    with tempfile.TemporaryDirectory() as folder:
        packages = ["jaxsos", "functions", "experiments", *extra]
        archive = subprocess.check_output(["git", "-C", HERE, "archive", _RELEASE_0_2, *packages])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def started(tree: Path, *arguments: str) -> "subprocess.Popen[str]":
    """`python arguments`, with the jaxsos that lies in `tree`, and with pipes to and from it."""
    environment = os.environ | {"PYTHONPATH": str(tree), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    where = [sys.executable, "-c", "import importlib.util as u; print(u.find_spec('jaxsos').origin)"]
    found = subprocess.check_output(where, cwd=tree.anchor, env=environment, text=True)
    if not Path(found.strip()).resolve().is_relative_to(tree.resolve()):
        raise RuntimeError(f"Python imports {found.strip()}, and not the jaxsos in {tree}")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, *arguments], cwd=tree.anchor, env=environment, text=True, **pipes
    )


def measure(tree: Path, *arguments: str) -> Measured:
    with started(tree, *arguments) as child:
        began = time.perf_counter()
        output = child.stdout.read()
        _, status, used = os.wait4(child.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), child.args)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measured(time.perf_counter() - began, used.ru_utime + used.ru_stime, peak, output)
