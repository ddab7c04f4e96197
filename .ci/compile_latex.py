"""Compile every kind of table in a report with pdflatex, and fail on an error or a table that overflows.

Usage: python .ci/compile_latex.py [FOLDER]. The report and tables.pdf stay in FOLDER, if one is given.
"""

import dataclasses
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from jaxsos.experiments import Results, load_results, write_report

STORED = Path(__file__).parents[1] / "tests" / "experiments" / "data" / "study-v1"
METHODS = ("SOS", "ε-DE, N=40", "my_variant [v2]", r"100% {odd} & $\x^2$ ~#", "Müller's *best*")
PROBLEMS = 38  # More than one float holds.
PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}\usepackage[margin=2cm]{geometry}\usepackage{booktabs,graphicx}
\begin{document}
"""


def awkward_results() -> Results:
    """Made-up runs with zeros, infinities, infeasible runs, raw values and labels full of LaTeX's signs."""
    template, random = load_results(STORED).cells[0], np.random.default_rng(0)
    cells = []
    for number in range(PROBLEMS):
        for index, method in enumerate(METHODS):
            fun = random.lognormal(index + number - 20, 1, 8)
            fun = {(0, 0): 0 * fun, (1, 1): np.inf * fun, (3, 0): fun - 30665.5}.get((number, index), fun)
            violation = np.arange(8.0) % 2 * (number == 2 and index == 2)
            runs = {"fun": fun, "violation": violation, "feasible": violation == 0}
            runs |= {
                "nfev_to_target": np.full(8, 1234 if number == 0 else -1),
                "history_evals": np.array([300]),
            }
            runs |= {"history": fun[:, None], "history_violation": violation[:, None]}
            # Two problems get a table of designs: one is constrained, and one is long enough to be split.
            runs |= {"x": random.normal(size=(8, 40 if number == 3 else 3))}
            runs |= {"ineq": violation[:, None] - [0, 1e-12], "eq": runs["x"] / 1e5} if number == 2 else {}
            labels = {"method": method, "problem": f"f_{number}", "uses_gradients": index == 1}
            labels["settings"] = {**template.settings, "problem": "mine"}
            cells.append(dataclasses.replace(template, **labels, **runs, f_opt=None if number == 3 else 0.0))
    problems = tuple(dict.fromkeys((cell.problem, cell.dim) for cell in cells))
    return Results(title="Tables", control="SOS", methods=METHODS, problems=problems, cells=tuple(cells))


def compile_tables(folder: Path) -> None:
    write_report(awkward_results(), folder)
    tables = sorted(path.stem for path in (folder / "tables").glob("*.tex"))
    body = "".join(f"\\input{{tables/{name}}}\\clearpage\n" for name in tables)
    (folder / "tables.tex").write_text(f"{PREAMBLE}{body}\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode or re.search(r"Overfull|Float too large|Missing character", done.stdout):
        sys.exit(done.stdout[-3000:])
    print(f"Compiled {', '.join(tables)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compile_tables(Path(sys.argv[1] if sys.argv[1:] else scratch))
