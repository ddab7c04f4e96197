"""Population optimizers in pure-functional JAX: many seeds as one batched computation."""

import importlib as _importlib
import os as _os
from types import ModuleType as _ModuleType

from jaxsos._algorithms.adaptive_sos.method import adaptive_sos
from jaxsos._algorithms.bat import bat
from jaxsos._algorithms.cesos import cesos
from jaxsos._algorithms.cloud_bat import cloud_bat
from jaxsos._algorithms.cmaes import cmaes
from jaxsos._algorithms.de import de, eps_de
from jaxsos._algorithms.eps_sos import eps_sos
from jaxsos._algorithms.eps_sosms import eps_sosms
from jaxsos._algorithms.fk_pso import fk_pso
from jaxsos._algorithms.ga_mpc import ga_mpc
from jaxsos._algorithms.hbsoma import hbsoma
from jaxsos._algorithms.hsoma import hsoma
from jaxsos._algorithms.jso import jso
from jaxsos._algorithms.lshade import lshade
from jaxsos._algorithms.lsrtde import lsrtde
from jaxsos._algorithms.mabc import mabc
from jaxsos._algorithms.memetic_sos import memetic_sos
from jaxsos._algorithms.open_es import open_es
from jaxsos._algorithms.pbilc import pbilc
from jaxsos._algorithms.pso import pso
from jaxsos._algorithms.sade import sade
from jaxsos._algorithms.snes import snes
from jaxsos._algorithms.soma import soma
from jaxsos._algorithms.sos import sos
from jaxsos._api.ask_tell import AskTell
from jaxsos._api.checkpoint import load, save
from jaxsos._api.minimize import minimize
from jaxsos._api.scipy_method import scipy_method
from jaxsos._api.stepping import ask, init, step, tell
from jaxsos._core.constraint_handlers import adaptive_epsilon, epsilon_schedule, feasibility_rule
from jaxsos._core.method import Method
from jaxsos._core.registry import methods
from jaxsos._engine.result import Result, Status
from jaxsos._parallel.sweep import sweep
from jaxsos._parallel.tilted import tilted
from jaxsos._problem.host import host
from jaxsos._problem.problem import Bounds, Problem, noisy
from jaxsos._stepping.state import State
from jaxsos._version import VERSION as __version__

__all__ = [
    "AskTell",
    "Bounds",
    "Method",
    "Problem",
    "Result",
    "State",
    "Status",
    "__version__",
    "adaptive_epsilon",
    "adaptive_sos",
    "ask",
    "bat",
    "cesos",
    "cloud_bat",
    "cmaes",
    "de",
    "eps_de",
    "eps_sos",
    "eps_sosms",
    "epsilon_schedule",
    "feasibility_rule",
    "fk_pso",
    "ga_mpc",
    "hbsoma",
    "host",
    "hsoma",
    "init",
    "jso",
    "load",
    "lshade",
    "lsrtde",
    "mabc",
    "memetic_sos",
    "methods",
    "minimize",
    "noisy",
    "open_es",
    "pbilc",
    "pso",
    "sade",
    "save",
    "scipy_method",
    "snes",
    "soma",
    "sos",
    "step",
    "sweep",
    "tell",
    "tilted",
]

# In a checkout the two sub-packages lie beside this folder and not in it.
if not _os.path.isdir(_os.path.join(__path__[0], "functions")):
    __path__.append(_os.path.dirname(__path__[0]))


def __getattr__(name: str) -> _ModuleType:
    if name in ("functions", "experiments", "extend"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
