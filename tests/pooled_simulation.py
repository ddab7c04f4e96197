"""A simulation that a process pool's workers can import. Its constraint reads what the objective left."""

import dataclasses
import threading
from typing import Any, NamedTuple

last = threading.local()


class Report(NamedTuple):
    at: Any
    notes: Any


@dataclasses.dataclass(frozen=True)
class Mesh:
    cells: int


def cost(x):
    last.stress = 1 / (x[0] * x[1])
    return float(x[0] + x[1])


def limit(x):
    return last.stress - 1


def cost_and_stress(x):
    return float(x[0] + x[1]), {"stress": 1 / (x[0] * x[1])}
