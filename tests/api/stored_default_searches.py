"""Searches of the default method that release 0.2.0 saved, one in each season whose state has since changed.

Run with that release on the path, this stores those that are missing.
"""

from pathlib import Path

import jax
import numpy as np

import jaxsos

FOLDER = Path(__file__).parent / "data" / "checkpoints-2" / "default"
BOX, BUDGET = [(-2, 2)] * 3, 3000
STARTS = np.linspace(-2, 2, 180).reshape(3, 60).T

# Name: the arguments of `AskTell`, and the evaluations after which it was saved.
CASES = {
    "cma-es": ({}, 100),
    "evolution": ({}, 1400),
    "many-starts-evolution": ({"x0": STARTS}, 2000),
    "constrained-cma-es": ({"constrained": True}, 100),
    "constrained-coordinates": ({"constrained": True, "max_evals": 12_000}, 4900),
}


def search(case):
    return jaxsos.AskTell(BOX, **{"key": 0, "max_evals": BUDGET} | CASES[case][0])


def answer(search, x, case):
    """Rosenbrock's function, whose minimum of 0 at (1, 1, 1) is just feasible."""
    values = (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)
    search.tell(values, **{"ineq": x - 1} if "constrained" in case else {})


if __name__ == "__main__":
    assert jaxsos.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    for case, (_, evals) in CASES.items():
        if not (path := FOLDER / f"{case}.npz").exists():
            going = search(case)
            while going.result().nfev < evals:
                answer(going, going.ask(), case)
            jaxsos.save(path, going)
