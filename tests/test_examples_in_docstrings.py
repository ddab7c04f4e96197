"""Each public function and each method has an example in its docstring, and the examples are right."""

import doctest
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from costly_checks import sampled

import jaxsos
from jaxsos._core import registry

ROOT = Path(__file__).parents[1]
PUBLIC = [importlib.import_module(f"jaxsos{part}") for part in ("", ".extend", ".functions", ".experiments")]


def examples():
    files = [file for top in ("jaxsos", "functions", "experiments") for file in (ROOT / top).rglob("*.py")]
    paths = [file.relative_to(ROOT).with_suffix("") for file in files if ">>>" in file.read_text("utf-8")]
    names = [".".join(["jaxsos", *path.parts[path.parts[0] == "jaxsos" :]]) for path in paths]
    for name in sorted(names):
        for test in doctest.DocTestFinder().find(
            importlib.import_module(name.removesuffix(".__init__")), globs={}
        ):
            own_name = test.name.rpartition(".")[2]
            marks = sampled(own_name) if own_name in jaxsos.methods() else []
            if test.examples:
                yield pytest.param(test, id=test.name.removeprefix("jaxsos."), marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("example", list(examples()))
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"__name__": "example", "jax": jax, "jnp": jnp, "np": np, "jaxsos": jaxsos}
    report, registered = [], dict(registry.METHODS)
    try:
        failed = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append).failed
    finally:
        registry.METHODS.clear()
        registry.METHODS.update(registered)
    assert not failed, "".join(report)


def test_every_public_function_and_method_has_an_example():
    public = {name: getattr(module, name) for module in PUBLIC for name in module.__all__}
    wanted = [name for name, item in public.items() if inspect.isfunction(item) or name in jaxsos.methods()]
    assert not [name for name in wanted if ">>>" not in public[name].__doc__]
