"""Write docs/methods.md from the methods themselves: python docs/make_methods.py"""

import dataclasses
import inspect
from pathlib import Path

import jaxsos

HEAD = """# All methods

Pass a name, as in `method="de"`, or set options: `method=jaxsos.de(mutation=0.7)`.
[Choosing a method](choosing.md) says which to try, and [the reference](api.md) what each option does. Every
method also takes `handler`, for [constraints](constraints.md). A `pop_size` of `None` is set by the dimension
and the budget. Options in bold are traced, so that a new value compiles nothing and `vmap` can sweep it.

| Method | What it is | Options and their defaults |
|---|---|---|
"""


def row(name: str) -> str:
    method = getattr(jaxsos, name)()
    summary = " ".join(inspect.cleandoc(method.__doc__).partition("\n\n")[0].split()).rstrip(".")

    def option(field: str) -> str:
        text = f"`{field}={getattr(method, field)!r}`".replace("'", '"')
        return f"**{text}**" if field in method._traced else text

    options = [option(field.name) for field in dataclasses.fields(method) if field.name != "handler"]
    return f"| {name} | {summary} | {', '.join(options)} |\n"


def page() -> str:
    return HEAD + "".join(map(row, jaxsos.methods()))


if __name__ == "__main__":
    Path(__file__).with_name("methods.md").write_text(page(), encoding="utf-8")
