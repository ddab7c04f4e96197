"""Public names, signatures and flags are promises: `public_api.txt` may grow, and may never lose one.

Run this file to write `public_api.txt` again.
"""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxsos

HERE = Path(__file__).parent
cli = runpy.run_path(str(HERE.parent / "docs" / "make_cli.py"))
MODULES = (jaxsos, jaxsos.functions, jaxsos.experiments, jaxsos.extend)
# What a method overrides is listed once, under `jaxsos.extend`.
HOOKS = set(dir(jaxsos.extend.Symbiosis)) - {"options"}


def signature(thing):
    """Names, kinds and defaults of the public parameters, without annotations."""
    full = inspect.signature(thing)
    public = [p for p in full.parameters.values() if not p.name.startswith("_") and p.name != "self"]
    bare = full.replace(
        parameters=[p.replace(annotation=p.empty) for p in public], return_annotation=full.empty
    )
    return re.sub(r"(Posix|Windows)Path", "Path", str(bare))


def public(module):
    """Each public name as it is called. A class is followed by its members."""
    for name in sorted(module.__all__, key=lambda name: (name in jaxsos.methods(), name.lower())):
        thing = getattr(module, name)
        if not callable(thing):
            continue
        if inspect.isclass(thing) and issubclass(thing, int):
            yield f"{name}: {', '.join(f'{code.name} = {code.value}' for code in thing)}"
            continue
        yield name + signature(thing)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            hidden = member.startswith("_") or (module is jaxsos and member in HOOKS)
            if not hidden and (inspect.isfunction(value) or isinstance(value, property)):
                yield f"{name}.{member}" + ("" if isinstance(value, property) else signature(value))


def surface():
    for module in MODULES:
        yield from (f"{module.__name__}.{call}" for call in public(module))
    for command in cli["COMMANDS"]:
        words = [(action.option_strings or [action.dest.upper()])[-1] for action in cli["arguments"](command)]
        yield " ".join(["jaxsos", command, *words])


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == (HERE / "public_api.txt").read_text().splitlines()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_all_that_a_release_offered_is_still_there(release):
    """Each name, with each of its flags, or its parameters in their order."""

    def parts(line):
        name, rest = re.match(r"(jaxsos \w+|[\w.]+)(.*)", line).groups()
        return name, re.findall(r"(?:^[(:]|,| (?=[-A-Z])) ?(\**[\w-]+(?: = \d+)?)", rest)

    now = dict(map(parts, surface()))
    for name, old in map(parts, (HERE / f"public_api-{release}.txt").read_text().splitlines()):
        kept = [word for word in now[name] if word in old]
        assert sorted(kept) == sorted(old) if " " in name else kept == old, name


def test_nothing_else_looks_public():
    names = {name for name in vars(jaxsos) if not name.startswith("_")}
    assert names <= {*jaxsos.__all__, "functions", "experiments", "extend"}
    assert set(jaxsos.methods()) <= set(jaxsos.__all__)


def test_the_command_line_reference_is_current():
    assert (HERE.parent / "docs" / "cli.md").read_text("utf-8") == cli["page"](), (
        "run python docs/make_cli.py"
    )


def test_the_table_of_methods_is_current():
    page = runpy.run_path(str(HERE.parent / "docs" / "make_methods.py"))["page"]()
    assert (HERE.parent / "docs" / "methods.md").read_text("utf-8") == page, "run python docs/make_methods.py"


if __name__ == "__main__":
    (HERE / "public_api.txt").write_text("\n".join(surface()) + "\n")
