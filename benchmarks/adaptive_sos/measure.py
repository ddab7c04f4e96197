"""The tables of docs/adaptive-sos.md. Finished runs stay in the output folder: empty it after a change.

The parts that compare with release 0.2.0 need its runs in that folder. Run the same command first with a
Python that has that release.
"""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from suite import Setting, errors, functions_of

import jaxsos
from jaxsos import experiments

METHODS = ("adaptive_sos", "lsrtde", "jso", "lshade", "cmaes")
# The default of this release, and that of 0.2.0, whose runs only that release can make.
RELEASES = {jaxsos.__version__: "adaptive_sos"} | ({} if jaxsos.__version__ == "0.2.0" else {"0.2.0": None})
# CEC2006 without g20, which has no known feasible point, and g22; then the engineering designs.
CONSTRAINED = (
    *(f"cec2006/g{n:02}" for n in range(1, 25) if n not in (20, 22)),
    *("welded_beam", "pressure_vessel", "tension_spring", "speed_reducer"),
)


class without_finish(jaxsos.adaptive_sos):
    def start(self, *arguments: Any) -> Any:
        state = super().start(*arguments)
        return state._replace(commensalism=state.commensalism._replace(finish=None))


class without_hops(jaxsos.adaptive_sos):
    def start(self, *arguments: Any) -> Any:
        state = super().start(*arguments)
        finish = state.commensalism.finish._replace(minima=None)
        return state._replace(commensalism=state.commensalism._replace(finish=finish))


def show(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print()


def compare(methods: Mapping[str, Any], settings: Sequence[Setting], options: argparse.Namespace) -> None:
    """The first method against each of the others."""
    names = np.array([name.removeprefix("cec") for setting in settings for name in setting.names])
    results = {
        label: [
            found
            for setting in settings
            for found in errors(label, method, setting, options.runs, options.out)
        ]
        for label, method in methods.items()
    }
    if len(results) == 1:
        return
    means = np.array([[min(found.mean(), 1e300) for found in result] for result in results.values()]).T
    first, rows = next(iter(results.values())), []
    for (label, result), rank in zip(results.items(), experiments.friedman(means).mean_ranks, strict=True):
        tests = [experiments.rank_sum(ours, theirs) for ours, theirs in zip(first, result, strict=True)]
        signs = np.array([np.sign(test.superiority - 0.5) if test.p_value < 0.05 else 0 for test in tests])
        pooled, tally = np.concatenate(result), [np.sum(signs == sign) for sign in (1, 0, -1)]
        solved = f"{np.sum(pooled <= 1e-4)} of {len(pooled)}"
        rows.append([label, f"{rank:.2f}", solved, *tally, " ".join(names[signs < 0])])
    print(
        ", ".join(
            f"{s.names[0]} to {s.names[-1]} at D={s.dim}, {s.max_evals:,} evaluations" for s in settings
        )
    )
    show(["Method", "Friedman rank", "Runs within 1e-4", "Wins", "Ties", "Losses", "Lost on"], rows)


def _setting(suite: str, dim: int, max_evals: int, options: argparse.Namespace) -> Setting:
    return Setting(functions_of(suite, options.every), dim, max_evals)


def full(options: argparse.Namespace) -> None:
    """Three suites at their competitions' budgets: each alone, and then together."""
    budgets = (("cec2013", 30, 300_000), ("cec2017", 30, 300_000), ("cec2022", 20, 1_000_000))
    official = [_setting(*budget, options) for budget in budgets]
    for settings in (*([setting] for setting in official), official):
        compare({name: name for name in METHODS}, settings, options)


def small(options: argparse.Namespace) -> None:
    """30 and 100 evaluations a variable, against the methods that are made for so few."""
    methods = {jaxsos.__version__: "adaptive_sos", "lq-CMA-ES": "lq-CMA-ES", "COBYQA": "COBYQA"}
    for suite, dim in (("cec2013", 5), ("cec2017", 10)):
        for per_variable in (30, 100):
            compare(methods, [_setting(suite, dim, per_variable * dim, options)], options)


def release(options: argparse.Namespace) -> None:
    """Against 0.2.0 at a competition's budget."""
    compare(RELEASES, [_setting("cec2017", 30, 300_000, options)], options)


def ablation(options: argparse.Namespace) -> None:
    """Each part left out in turn."""
    whole = {"whole": "adaptive_sos", "no-finish": without_finish()}
    parts = {"no-coordinates": "mc", "no-de": "cp", "no-cma-es": "mp"}
    variants = whole | {label: jaxsos.adaptive_sos(phases=phases) for label, phases in parts.items()}
    compare(whole, [_setting("cec2017", 10, 1000, options)], options)
    compare(variants, [_setting("cec2017", 10, 10_000, options)], options)
    compare(whole | {"no-hops": without_hops()}, [_setting("cec2013", 2, 2000, options)], options)


def constrained(options: argparse.Namespace) -> None:
    """Against 0.2.0, at a small budget and at the usual one. An infeasible run loses to any other."""
    for max_evals in (1000, 240_000):
        compare(
            RELEASES,
            [Setting(CONSTRAINED[min(options.every - 1, 1) :: options.every], None, max_evals)],
            options,
        )


def far(options: argparse.Namespace) -> None:
    """Evaluations to reach 1e-8 with no box, when the optimum is 1,000 first steps from the start."""
    import cma

    dim, runs, rng = 10, options.runs, np.random.default_rng(0)
    rotation, direction = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=dim)
    optimum, start = 1000 * direction / np.linalg.norm(direction), np.zeros(dim)

    def objective(x: Any, is_rosenbrock: Any, xp: Any = jnp) -> Any:
        z = x - optimum
        rosenbrock = (100 * ((z[:-1] + 1) ** 2 - z[1:] - 1) ** 2 + z[:-1] ** 2).sum()
        return xp.where(is_rosenbrock, rosenbrock, ((z @ rotation * np.logspace(0, 3, dim)) ** 2).sum())

    def pycma(kind: int, seed: int) -> float:
        settings = {"ftarget": 1e-8, "verbose": -9, "seed": seed + 1, "maxfevals": 100_000}
        result = cma.fmin2(lambda x: float(objective(x, kind, np)), start, 1.0, settings)[1].result
        return result.evaluations if result.fbest <= 1e-8 else np.inf

    rows = []
    for kind, name in enumerate(("Rotated ellipsoid", "Rosenbrock")):
        ours = jaxsos.minimize(
            objective, x0=start, args=(kind,), key=0, runs=runs, target=1e-8
        ).nfev_to_target
        both = (
            np.where(ours < 0, np.inf, ours),
            np.array([pycma(kind, seed) for seed in range(min(runs, 11))]),
        )
        rows.append(
            [name, *(f"{np.median(n):.0f} ({np.isfinite(n).sum()} of {len(n)} solved)" for n in both)]
        )
    show(["Median evaluations", "adaptive_sos", "pycma"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (full, release, small, ablation, constrained, far)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--every", type=int, default=1, help="take only every so many of the functions")
    parser.add_argument("--out", type=Path, default=Path("out/adaptive_sos"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[arguments.part](arguments)
