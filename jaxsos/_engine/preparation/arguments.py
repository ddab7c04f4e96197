"""What to say of an argument that an entry point does not take."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

from jaxsos._core.registry import as_method
from jaxsos._util.checks import unknown_name

# What SciPy, pycma, pygmo, mealpy and evosax call our arguments.
_OURS = {
    **dict.fromkeys(("maxiter", "max_iter", "generations", "num_generations", "gen", "epoch"), "max_evals"),
    **dict.fromkeys(("maxfev", "maxfun", "maxfevals", "max_nfev", "budget"), "max_evals"),
    **dict.fromkeys(("seed", "rng", "random_state"), "key"),
    **dict.fromkeys(("algorithm", "optimizer", "strategy"), "method"),
    "constraints": "ineq and eq",
    "sigma0": "scale",
    "disp": "progress",
    "verbose": "progress",
}
_POPULATION = ("popsize", "population_size", "population")


def refuse_argument(name: str, function: Callable[..., Any], method: Any) -> NoReturn:
    """Raise an error that names what was probably meant."""
    if name in ("max_seconds", "callback"):
        raise TypeError(f"{name} needs Python between generations; use minimize, or test it in your own loop")
    if name == "checkpoint":
        raise TypeError("checkpoint is for minimize; in your own loop, call jaxsos.save and jaxsos.load")
    method, option = as_method(method), "pop_size" if name in _POPULATION else name
    if option in (field.name for field in dataclasses.fields(method)):  # type: ignore[arg-type]
        raise TypeError(f"{name} is an option of the method; pass method=jaxsos.{method.name}({option}=...)")
    if name in _OURS:
        counts = ", which counts evaluations" if _OURS[name] == "max_evals" else ""
        raise TypeError(f"unknown argument {name!r}; use {_OURS[name]}{counts}")
    known = list(inspect.signature(function).parameters)[:-1]
    raise TypeError(unknown_name("argument", name, known, hint="help(jaxsos.minimize) shows them all"))
