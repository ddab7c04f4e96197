"""The searches behind the stored checkpoints.

`python tests/api/stored_checkpoints.py` stores one for each method that has none in the present format.
Run with release 0.1.0 or 0.2.0 on the path, it stores that release's missing `CASES`, with what it showed.
"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsos

DATA = Path(__file__).parent / "data"
BOX = [(-1, 1)] * 2
# The searches of format 2 use every feature that adds to a run's state.
FEATURES = {"patience": 1000, "tol": 0.0, "reevaluate": 24, "snapshots": 3}


def bowl(x, height=1.0):
    return height * ((x - 0.5) ** 2).sum(-1)


def left_half(x, height=1.0):
    return x[..., 0]


def search(name, **options):
    """An `AskTell`, or for a method that needs derivatives a `State`."""
    method = getattr(jaxsos, name)(pop_size=12)
    options = {"key": 0, "method": method, "max_evals": 100} | options
    height = options.pop("height", 1.0)
    if getattr(method, "uses_gradients", False):
        return jaxsos.init(bowl, BOX, ineq=left_half, args=(height,), **options)
    return jaxsos.AskTell(BOX, constrained=True, **options)


def advanced(search, height=1.0, constrained=True):
    """After one more batch, or one more generation."""
    if isinstance(search, jaxsos.State):
        return jaxsos.step(search)
    x = search.ask()
    search.tell(bowl(x, height), **{"ineq": left_half(x)} if constrained else {})
    return search


def state():
    method = jaxsos.sos(pop_size=10, handler="epsilon_schedule")
    return jaxsos.init(jaxsos.functions.get("cec2006/g11"), key=3, method=method, max_evals=2000, runs=2)


def noisy_bowl(x, key):
    return bowl(x) + 0.01 * jax.random.normal(key, dtype=x.dtype)


def two_limits(x):
    return jnp.stack([x[0], x[1] - 0.9])


def default_ask_tell(max_evals=300, **options):
    return jaxsos.AskTell([(-0.7, 1.1)] * 2, key=1, max_evals=max_evals, target=-0.1, runs=2, **options)


def default_state(fun, max_evals=300, **options):
    return jaxsos.init(fun, BOX, key=1, max_evals=max_evals, **options)


def sos_ask_tell(max_evals=90):
    method = jaxsos.sos(pop_size=6, schedule="sequential")
    box = [(-0.7, 1.1), (0, 10**6)]
    return jaxsos.AskTell(box, key=1, max_evals=max_evals, method=method, integrality=[0, 1])


def wide_ask_tell(method, max_evals=600, **options):
    return jaxsos.AskTell(BOX * 4, key=1, max_evals=max_evals, method=method, **options)


# Name: whether x64 is on, the search, and how many batches or generations it has had (None for all).
CASES = {
    "default-float32": (False, default_ask_tell, 9),
    "default-finished": (False, default_ask_tell, None),
    "default-untold": (False, partial(default_ask_tell, x0=[0.3, 0.1]), 0),
    "default-noisy-state": (False, partial(default_state, jaxsos.noisy(noisy_bowl), runs=2), 35),
    "default-constrained-state": (True, partial(default_state, bowl, ineq=two_limits, x0=[0.0, 0.0]), 5),
    "sos-mid-generation": (False, sos_ask_tell, 6),
    "lshade-mid-generation": (False, partial(wide_ask_tell, "lshade"), 5),
    "cmaes-mid-search": (False, partial(wide_ask_tell, "cmaes"), 7),
}
# Those that only release 0.2.0 could make.
LATER_CASES = {
    "default-later-season": (False, partial(default_ask_tell, max_evals=4000), 150),
    "de-finished-state": (True, partial(default_state, bowl, method="de", runs=2, snapshots=3), None),
    "de-reevaluating": (False, partial(wide_ask_tell, "de", reevaluate=100), 13),
    "de-reevaluated": (False, partial(wide_ask_tell, "de", reevaluate=100), None),
    "de-stopped": (False, partial(wide_ask_tell, "de", reevaluate=100, max_seconds=0), 3),
}


def shown(search):
    """What a user can read of a search."""
    result = search.result()
    seen = {name: getattr(result, name) for name in ("x", "fun", "violation", "nfev", "history")}
    if isinstance(search, jaxsos.State):
        return seen | {"population": search.population, "values": search.values}
    return seen if search.done else seen | {"asked": search.ask()}


def store_cases(version):
    folder = DATA / f"checkpoints-{version}" / "cases"
    for name, (x64, make, steps) in (CASES if version == 1 else CASES | LATER_CASES).items():
        if not (folder / f"{name}.npz").exists():
            with jax.enable_x64(x64):
                going = make()
                for _ in range(10**6 if steps is None else steps):
                    if going.done:
                        break
                    going = advanced(going, constrained=False)
                jaxsos.save(folder / f"{name}.npz", going)
                np.savez(folder / f"{name}-shown.npz", **shown(going))
    if version == 2 and not (path := folder / "default-from-format-1.npz").exists():
        older = DATA / "checkpoints-1" / "cases" / "default-float32.npz"
        jaxsos.save(path, jaxsos.load(older, default_ask_tell()))
    if version == 1 and not (folder / "asked.npz").exists():
        with jax.enable_x64(True):
            names = jaxsos.methods()
            loaded = {name: jaxsos.load(folder.parent / f"{name}.npz", search(name)) for name in names}
            asked = {name: going.ask() for name, going in loaded.items() if not going.done}
        np.savez(folder / "asked.npz", **asked)


def store_methods():
    from jaxsos._checkpoint.file import FORMAT_VERSION

    jax.config.update("jax_enable_x64", True)
    for name in jaxsos.methods():
        if not (path := DATA / f"checkpoints-{FORMAT_VERSION}" / f"{name}.npz").exists():
            jaxsos.save(path, advanced(advanced(search(name, **FEATURES))))
            print("stored", path)


if __name__ == "__main__":
    if hasattr(jaxsos, "ask"):
        store_methods()
    else:
        store_cases({"0.1.0": 1, "0.2.0": 2}[jaxsos.__version__])
