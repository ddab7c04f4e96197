"""Write problems.md, and its picture, from the registry and the text in problems.md.in."""

from pathlib import Path
from string import Template
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxsos import functions
from jaxsos.functions._cec.cec2017 import CEC2017
from jaxsos.functions._cec.cec2022 import CEC2022
from jaxsos.functions._cec2006 import CEC2006
from jaxsos.functions._cec2013 import CEC2013
from jaxsos.functions._classic import CEC2008, CLASSICS, PAPERS
from jaxsos.functions._designs import DESIGNS
from jaxsos.functions._entry import Entry
from jaxsos.functions._real.trusses import TRUSSES
from jaxsos.functions._registry import ENTRIES

DOCS = Path(__file__).parent


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def interval(low: float, high: float) -> str:
    return f"±{high:g}" if low == -high else f"[{low:g}, {high:g}]"


def facts(name: str, entry: Entry) -> dict[str, str]:
    problem = functions.get(name)
    return {
        "D": entry.dims_text,
        "Box": interval(problem.bounds.lower[0], problem.bounds.upper[0]),
        "`f_opt`": f"{problem.f_opt:.10g}",
        "`tolerance`": f"{problem.tolerance:.2g}",
    }


def suite(entries: dict[str, Entry], *columns: str) -> str:
    rows = [
        [f"`{name}`", entry.description, *map(facts(name, entry).__getitem__, columns)]
        for name, entry in entries.items()
    ]
    return table(["Name", "Description", *columns], rows)


def domains() -> str:
    rows = [
        [
            f"`{name}`",
            *(interval(*entry.domains[paper]) if paper in entry.domains else "" for paper in PAPERS),
        ]
        for name, entry in (CLASSICS | CEC2008).items()
        if entry.domains
    ]
    return table(["Name", *(f'`"{paper}"`' for paper in PAPERS)], rows)


def rules() -> str:
    def row(suite: functions.Suite) -> list[str]:
        dims = ENTRIES[suite.problems[0]].dims_text if suite.default_dim else "each problem's own"
        budget = f"{suite.max_evals():,}" + (f" at D={suite.default_dim}" if suite.default_dim else "")
        return [
            f"`{suite.name}`",
            f"{len(suite.problems)}",
            dims,
            f"{suite.runs}",
            budget,
            f"{suite.tolerance:g}",
        ]

    header = ["`name`", "`problems`", "D", "`runs`", "`max_evals()`", "`tolerance`"]
    return table(header, [row(functions.suite(name)) for name in functions.suites()])


def page() -> str:
    return Template((DOCS / "problems.md.in").read_text(encoding="utf-8")).substitute(
        notice="<!-- Generated: edit problems.md.in and run `python docs/make_catalogue.py`. -->",
        rules=rules(),
        classics=suite(CLASSICS, "D", "Box", "`f_opt`"),
        cec2008=suite(CEC2008, "D", "Box", "`f_opt`"),
        domains=domains(),
        cec2013=suite(CEC2013, "`f_opt`"),
        cec2017=suite(CEC2017, "`f_opt`"),
        cec2022=suite(CEC2022, "`f_opt`"),
        cec2006=suite(CEC2006, "D", "`f_opt`", "`tolerance`"),
        designs=suite(DESIGNS, "D", "`f_opt`", "`tolerance`"),
        trusses=suite(TRUSSES, "D", "Box", "`f_opt`"),
    )


def draw(axes: Any, name: str, pixels: int = 240) -> None:
    problem = functions.get(name, 2, paper="cloud-bat" if name == "easom" else None)
    low, high = problem.bounds.lower[0], problem.bounds.upper[0]
    grid = np.stack(np.meshgrid(*[np.linspace(low, high, pixels)] * 2), axis=-1)
    values = np.array(jax.vmap(problem.fun)(grid.reshape(-1, 2))).round(9)
    # Ranks show the shape of functions that span many orders of magnitude.
    ranks = np.searchsorted(np.sort(values), values).reshape(pixels, pixels)
    axes.imshow(ranks, origin="lower", extent=(low, high, low, high))
    axes.plot(*problem.x_opt, "+", color="red", markersize=7)
    axes.set_title(name, fontsize=8, pad=3)


def picture() -> None:
    # Pillow comes with matplotlib.
    from PIL import Image

    names = [name for name in CLASSICS if name != "noisy_quartic"] + list(CEC2013)
    figure = Figure(figsize=(9.1, 10), layout="constrained")
    for axes, name in zip(figure.subplots(7, 7).flat, names, strict=True):
        axes.set_axis_off()
        draw(axes, name)
    path = DOCS / "images" / "landscapes.png"
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (DOCS / "problems.md").write_text(page(), encoding="utf-8")
    picture()
