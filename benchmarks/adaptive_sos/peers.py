"""Other libraries' optimizers, each as a function that searches a box until the objective raises `Spent`."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

Objective = Callable[[np.ndarray], float]


class Spent(Exception):
    """The budget is used up, or the optimum is found."""


def lq_cma_es(objective: Objective, low: np.ndarray, high: np.ndarray, budget: int, seed: int) -> None:
    """pycma's CMA-ES under a quadratic surrogate, set up as in Hansen's paper: σ is a fifth of the box."""
    import cma

    rng, middle, width = np.random.default_rng(seed), (low + high) / 2, high - low
    options = {"bounds": [low.tolist(), high.tolist()], "verbose": -9, "seed": seed}
    cma.fmin_lq_surr2(
        objective,
        lambda: middle + width * rng.uniform(-0.4, 0.4, len(low)),
        width[0] / 5,
        options,
        restarts=9,
    )


def cobyqa(objective: Objective, low: np.ndarray, high: np.ndarray, budget: int, seed: int) -> None:
    """SciPy's COBYQA in the box scaled to ±1, from one random point after another."""
    rng, box = np.random.default_rng(seed), scipy.optimize.Bounds(low, high)
    options = {"scale": True, "initial_tr_radius": 0.4, "final_tr_radius": 1e-10, "maxfev": budget + 1}
    while True:
        scipy.optimize.minimize(
            objective, rng.uniform(low, high), method="COBYQA", bounds=box, options=options
        )


PEERS = {"lq-CMA-ES": lq_cma_es, "COBYQA": cobyqa}


def values_seen(
    peer: str, objective: Objective, bounds: np.ndarray, budget: int, target: float, seed: int
) -> np.ndarray:
    """The values of one run, in order. It ends at the budget, or at the target."""
    seen: list[float] = []

    def counted(x: np.ndarray) -> float:
        if len(seen) == budget or (seen and seen[-1] <= target):
            raise Spent
        seen.append(objective(np.clip(x, *bounds)))
        return seen[-1]

    with contextlib.suppress(Spent):
        PEERS[peer](counted, *bounds, budget, seed)
    return np.array(seen)
