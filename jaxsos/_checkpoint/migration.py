"""What it takes to run on from a checkpoint of format 1 or 2, which releases 0.1.0 and 0.2.0 wrote."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsos._checkpoint.file import File, named
from jaxsos._core.method import Details, Method, population_of
from jaxsos._core.ordering import is_number
from jaxsos._core.sqp import LARGEST_DENSE
from jaxsos._engine import driver
from jaxsos._engine.driver import SAMPLING, Run
from jaxsos._engine.evaluation import asked_for, evaluate
from jaxsos._host.precision import with_floats
from jaxsos._problem.callables import digest
from jaxsos._problem.task import Task
from jaxsos._util.jit_cache import bounded_jit
from jaxsos._xla.compat import enable_x64

# These methods' states have changed altogether, so each is built anew from the saved population.
REBUILT = frozenset({"adaptive_sos"})
# These now ask for other points than they did, from the same state.
REDRAWN = REBUILT | {"lshade"}

# The settings that earlier formats did not have, as their searches ran.
LATER_SETTINGS = {
    "log": digest([]),
    "patience": None,
    "tol": None,
    "reevaluate": None,
    "share_noise": False,
    "snapshots": 0,
    "keep_population": False,
    "has_aux": False,
}


# The members of format 2 that have since been renamed, by the beginnings of their names.
_RENAMED = {
    "adaptive_sos": {
        "state/descent/watch/": "state/commensalism/descent/noise/",
        "state/descent/": "state/commensalism/descent/",
        "state/lagrangian/": "state/commensalism/lagrangian/",
        "state/community/": "state/evolution/",
    },
    "memetic_sos": {
        "state/descent/share": "state/descent/fraction",
        "state/descent/memory/compliance": "state/descent/memory/initial_inverse",
    },
}


def name_now(file: File, name: str) -> str:
    """What a member of `file` is called in the present format."""
    name = name.replace("album/", "snapshots/")
    if file.version == 2:
        for old, new in _RENAMED.get(file.header["settings"]["method"], {}).items():
            name = name.replace(old, new)
    return name


def default_sizes(method: Method, dim: int, budget: int) -> set[int]:
    """The sizes that a search had in formats 1 and 2, if `pop_size` was left to the method."""
    sizes = {method.replace(pop_size=None).for_problem(dim, budget).size}
    if method.name == "adaptive_sos":
        in_0_1, in_0_2 = 8 if dim <= 6 else 16 if dim <= 20 else 32, 2 * round(2 + 1.5 * math.log(dim))
        # Starts in `x0` raised the size to their number, which may still be under today's.
        sizes |= {max(min(size, budget), 4) for size in (in_0_1, in_0_2)} | set(range(in_0_2, max(sizes)))
    return sizes


def with_saved_size(method: Method, size: int, dim: int, budget: int) -> Method:
    """`method`, whose `pop_size` is left open, with the one that a saved search or its `x0` chose."""
    usual = method.replace(pop_size=None).for_problem(dim, budget)
    if size > usual.size and size not in default_sizes(method, dim, budget):
        return usual.for_starts(size)
    return method.replace(pop_size=size).for_problem(dim, budget)


def lacks_state(file: File) -> bool:
    """Whether only the population is left of the method's state. `rebuilt` makes the rest anew."""
    return file.version == 1 and file.header["settings"]["method"] in REBUILT


def run_in(file: File, shapes: Run, prefix: str = "", checked: bool = True) -> Run:
    """The run whose members' names begin with `prefix`, with those that its format did not have yet."""
    later = {}
    if lacks_state(file) and shapes.state is not None:
        shapes = shapes._replace(state={"population": population_of(shapes.state)})
    if file.version == 1 and shapes.season is not None:
        later["season"] = np.full(shapes.season.shape, -1, "int32")
    if file.version == 2 and shapes.finalists is not None:
        # An `AskTell` that was stopped has a pair of its status and the evaluations left for re-evaluation.
        stop = file.header["stops"][int(prefix[:-1])] if prefix else None
        budget = stop[1] if stop else np.max(file.header["settings"]["reevaluate"])
        later["finalists/budget"] = np.full(shapes.nfev.shape, budget, "int32")
        later["finalists/search_is_over"] = np.full(shapes.nfev.shape, bool(stop))
    arrays = {name_now(file, name): member for name, member in file.arrays.items()}
    is_default = file.header["settings"]["method"] == "adaptive_sos"
    if is_default and not lacks_state(file) and shapes.state is not None:
        own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
        later |= _for_the_default(file, own, shapes)
    arrays |= {prefix + name: member for name, member in later.items()}
    return file._replace(arrays=arrays).filled(shapes, prefix, checked)


def _for_the_default(file: File, saved: dict[str, np.ndarray], shapes: Run) -> dict[str, np.ndarray]:
    """The members that the default method needs beside, or in place of, those that are `saved`."""
    wanted, later = named(shapes), {}
    # `like` may have an `x0` that the saved search had not, in any format.
    if "state/commensalism/starts" in wanted.keys() - saved.keys() and "state/population/x" in saved:
        later["state/commensalism/starts"] = saved["state/population/x"]
    if file.version > 2:
        return later

    # Release 0.2.0 had no quasi-Newton search. One that is all zeros is not running, and is due at once.
    for name, shape in wanted.items():
        if name.startswith(("state/commensalism/finish/", "state/sqp/")):
            is_unknown = name.endswith(("last_minimum", "minima/values"))
            later[name] = np.full(shape.shape, np.inf if is_unknown else 0, shape.dtype)
    is_constrained, is_noisy = (
        shapes.state.units is not None,
        "state/commensalism/descent/noise/pace" in wanted,
    )
    has_sqp_seasons = is_constrained and not is_noisy and shapes.best.x.shape[-1] <= LARGEST_DENSE
    if has_sqp_seasons and "season" in saved and "cp" in file.header["settings"]["phases"]:
        # With constraints, the first two seasons have changed places.
        season = saved["season"]
        later["season"] = np.where((season == 0) | (season == 1), 1 - season, season)

    # Many starts in `x0` used to widen every batch, and the log of differential evolution with them. That
    # search founds a new population.
    log, room = saved.get("state/evolution/log/x"), wanted["state/evolution/log/x"].shape[-2]
    if log is not None and log.ndim > 1 and log.shape[-2] > room:
        for name, shape in wanted.items():
            if name.startswith(tuple(f"state/evolution/{part}" for part in ("log", "head", "lap"))):
                later[name] = np.zeros(shape.shape, shape.dtype)
        later["state/evolution/first_size"] = np.minimum(saved["state/evolution/first_size"], room // 3)
    return later


def in_float32(task: Task, method: Method) -> tuple[Task, Method]:
    """An ask/tell search as it was with x64 off, when its box was rounded inwards."""
    with np.errstate(over="ignore"):
        narrow, method = with_floats((task, method), lambda a: a.astype(np.float32))
    low = np.where(narrow.lower < task.lower, np.nextafter(narrow.lower, np.inf), narrow.lower)
    high = np.where(narrow.upper > task.upper, np.nextafter(narrow.upper, -np.inf), narrow.upper)
    box: Any = [np.where(low <= high, side, narrow.lower) for side in (low, high)]
    return dataclasses.replace(narrow, lower=box[0], upper=box[1]), method


def widened(name: str, member: np.ndarray) -> np.ndarray:
    """A member of a float32 ask/tell search, for float64. In a score, the largest float means infinity."""
    if name.endswith("/seed"):
        return member.astype(np.uint64)
    if member.dtype != np.float32:
        return member
    infinite = name.endswith(("fitness", "violation")) & (member == np.finfo(np.float32).max)
    return np.where(infinite, np.finfo(np.float64).max, member.astype(np.float64))


def turn_now(method: Any, turn: int) -> int:
    """L-SHADE's turns were blocks of 32 members."""
    return turn * 32 // method._block if method.name == "lshade" else turn


def asked_then(task: Task, method: Method, run: Run, turn: int, phase: int) -> np.ndarray:
    """The batch that the saved search had open, in its own precision. The caller may be evaluating it."""
    with enable_x64(task.dtype == np.float64):
        x = _proposed(dataclasses.replace(task, scale=None), method, run, np.int32(turn), phase)
    return np.asarray(x).astype(np.float64)


_proposed = jax.jit(lambda *arguments: driver.propose(*arguments)[1].x, static_argnums=4)


@bounded_jit
def rebuilt(task: Task, method: Method, run: Run) -> Run:
    """`run`, whose state holds only a population, with a whole state. No constraint's own value was saved."""
    population, details = run.state["population"], Details()
    x, violation = population.x, population.scores.violation
    if (asks := asked_for(method, SAMPLING)) and not task.functions.code.terms:
        # Ask/tell goes on with one inequality, which bears the whole violation.
        whole = (
            x[:, :0] if violation is None else jnp.where(is_number(violation), violation, jnp.nan)[:, None]
        )
        details = Details(whole, x[:, :0])
    elif asks:
        rng = driver.noise_stream(run, 0, SAMPLING)
        shapes = jax.eval_shape(lambda: evaluate(task, x, run.nfev, rng, None, asks).details)
        details = jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), shapes)
    return driver.seeded(task, method, run, population, details)
