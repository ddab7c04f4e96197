"""Wang, Tao and Ma's ε-SOSMS paper: Tables 2 and 3."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxsos.experiments._papers.panels import captioned, panels
from jaxsos.experiments._papers.paper import Measured, Paper, Published, Reading, Subset
from jaxsos.experiments._report.figures import evaluations_to_target
from jaxsos.experiments._report.parts import Heading, Part
from jaxsos.experiments._report.table import Entry, Number, Table

_SCHEDULE = Reading("schedule", "equations 4–6")


def _more_parts(measured: Measured) -> Iterator[Part]:
    scheduled = measured[f"tables-{_SCHEDULE.suffix}"].cells
    results = panels(
        {
            cell.problem: [
                *measured["tables"].row(cell.problem, cell.dim),
                dataclasses.replace(cell, method=f"{cell.method} ({_SCHEDULE.label})"),
            ]
            for cell in scheduled
        }
    )
    rows: list[list[Entry]] = []
    for method in results.methods:
        solved = np.array([cell.solved for cell in results.cells if cell.method == method])
        counts = (int(solved.sum()), solved.size, int(solved.all(1).sum()))
        rows.append([method, *(Number(count, "d") for count in counts), Number(solved.mean(), ".1%")])
    header = ["Method", "Runs solved", "Runs", "Problems always solved", "Share solved"]
    yield Heading("Over all problems")
    yield Table("solved", "Runs solved", "Table 3 gives ε-SOSMS 89.7% over the 13 problems.", header, rows)
    yield from captioned(evaluations_to_target(results), "solved", "Not in the paper.")


PAPER = Paper(
    name="epsilon-sosms",
    title="ε-SOSMS",
    reference='Y. Wang, H. Tao and Z. Ma, "Symbiotic Organisms Search for Constrained '
    'Optimization Problems", '
    "Journal of Information Processing Systems 16(1), 210–223, 2020.",
    note="The budget is printed as 2.4e4, but Table 3 counts up to 176,820 evaluations of ε-SOSMS, so it is "
    "240,000 here, and 200,000 for εDE. ε follows equation 10; the schedule of equations 4–6 is shown beside "
    "it. Our εDE is Takahama and Sakai's, with its feasible elites and its mutation by the constraints' "
    "gradients, while the paper cites that of Zheng, Wang and Liu.",
    tables=[
        Published(
            "table-2",
            "Table 2",
            "Final values, with an infeasible run as ∞. Misprints are kept: IPES on g08 repeats g07, and "
            "several means lie beyond the worst value. The paper's variance is a standard deviation, as its "
            "text says.",
        ),
        Published(
            "table-3",
            "Table 3",
            "The mean evaluations of the runs that found the optimum. The paper gives no tolerance; ours is "
            "1e-4·max(1, |f*|). NA and ∞ mean that no run did.",
        ),
    ],
    quick={"tables": Subset(["g06", "g11"]), "tables-schedule": Subset(["g06", "g11"])},
    more_parts=_more_parts,
    reading=_SCHEDULE,
)
