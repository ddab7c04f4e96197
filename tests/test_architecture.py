"""The table of folders in docs/architecture.md is true of the code."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TOP = ("jaxsos", "functions", "experiments")
ROWS = re.findall(
    r"^\| `([\w/]+)/?` \|[^|]+\|([^|]+)\|$", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M
)
MAY_IMPORT = {part.rstrip("/"): re.findall(r"`(\w+)`", allowed) for part, allowed in ROWS}
FOLDERS = sorted(path.parent.relative_to(ROOT) for top in TOP for path in (ROOT / top).rglob("__init__.py"))


def imported(file):
    """The modules and names that a file imports from this project, as paths from the repository's root."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if top == "jaxsos":
                    yield rest if rest[:1] in (["functions"], ["experiments"]) else [top, *rest]


@pytest.mark.parametrize("top", TOP)
def test_imports_run_one_way(top):
    faults = []
    for file in (ROOT / top).rglob("*.py"):
        layer = file.relative_to(ROOT / top).parts[0].removesuffix(".py")
        is_front = layer in ("__init__", "__main__", "extend")
        for package, *inside in imported(file):
            if package != top:
                allowed = TOP.index(package) < TOP.index(top) or layer == "__main__"
            elif is_front or top == "functions":
                allowed = True
            else:
                allowed = inside[:1] in [
                    [name] for name in (layer, "_version", *MAY_IMPORT[f"{top}/{layer}"])
                ]
            if not allowed:
                faults.append(f"{file.relative_to(ROOT)} imports {'/'.join([package, *inside[:1]])}")
    assert not faults, "\n".join(sorted(set(faults)))


def test_only_the_default_method_imports_its_parts():
    for file in (ROOT / "jaxsos" / "_algorithms").rglob("*.py"):
        if file.parent.name != "adaptive_sos":
            assert not any("adaptive_sos" in path for path in imported(file)), file


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_each_folder_is_small_documented_and_packaged(folder):
    modules = [file for file in (ROOT / folder).glob("*.py") if file.name != "__init__.py"]
    assert len(modules) <= 15 or folder == Path("jaxsos/_algorithms")
    assert folder.as_posix() in MAY_IMPORT
    name = ".".join(folder.parts if folder.parts[0] == "jaxsos" else ("jaxsos", *folder.parts))
    assert name in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]


UNSTABLE = re.compile(
    r"jax\.(extend|_src|experimental|interpreters|monitoring|enable_x64|make_jaxpr|custom_batching)\b"
    r"|jax\.core\.(?!Tracer)|\.eqns\b"
)


def test_one_folder_reads_jaxprs_and_uses_unstable_interfaces():
    files = [file for top in TOP for file in (ROOT / top).rglob("*.py") if "_xla" not in file.parts]
    found = {file.relative_to(ROOT).as_posix(): UNSTABLE.search(file.read_text("utf-8")) for file in files}
    assert not {name: match[0] for name, match in found.items() if match}
