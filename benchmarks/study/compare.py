"""Time studies, first calls and sweeps, each in a new process with an empty compilation cache.

    python benchmarks/study/compare.py PART ... [--functions N] [--repeats N]

    short   sos and lsrtde on CEC2017 at D=10, with 10 runs of 10,000 evaluations, beside release 0.2.0
    long    the default and lsrtde on CEC2017 at D=30, with the official runs and budget, likewise
    first   the first call of sos and of the default, plain and under jit, likewise
    sweep   20,000 small fits by `sweep` and by `jit(vmap)`, and 200,000 by `sweep`

Release 0.2.0 is taken from this repository's history, and runs on the JAX of this Python. On two cores
`short` takes about 4 minutes and `long` 20. `--functions N` takes N functions, spread evenly over the suite.
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from releases import HERE, Measured, measure, release_0_2

SUITE = [1, *range(3, 31)]
FITS = 20_000

Row = tuple[str, Measured, Measured]


def study(old: Path, functions: int, *flags: str) -> Iterator[Row]:
    chosen = [SUITE[(2 * k + 1) * len(SUITE) // (2 * functions)] for k in range(functions)]
    problems = "cec2017/" + ",".join(f"f{number}" for number in chosen)

    def run(tree: Path) -> Measured:
        with tempfile.TemporaryDirectory() as out:
            return measure(
                tree, "-m", "jaxsos", "study", "--problems", problems, *flags, "--out", out, "--quiet"
            )

    yield f"{' '.join(flags)}, {functions} functions: now / 0.2.0", run(HERE), run(old)


def job(tree: Path, *words: str) -> Measured:
    """A job of `jobs.py`, which times itself so as to leave out Python's start."""
    whole = measure(tree, str(Path(__file__).with_name("jobs.py")), *words)
    return whole._replace(**json.loads(whole.output))


def medians(repeats: int, *jobs: Callable[[], Measured]) -> list[Measured]:
    laps = [[each() for each in jobs] for _ in range(repeats)]
    return [
        times[0]._replace(
            wall=statistics.median(t.wall for t in times), cpu=statistics.median(t.cpu for t in times)
        )
        for times in zip(*laps, strict=True)
    ]


def first_calls(old: Path, repeats: int) -> Iterator[Row]:
    cases = [(method, way, "250") for method in ("sos", "adaptive_sos") for way in ("plain", "jit")]
    # Under jit, the default compiles only the searches that its budget reaches. This one reaches them all.
    for case in [*cases, ("adaptive_sos", "jit", "10000")]:
        now, before = medians(
            repeats, *(functools.partial(job, tree, "first", *case) for tree in (HERE, old))
        )
        yield "first call of {}, {}, {} evaluations: now / 0.2.0".format(*case), now, before


def sweeps() -> Iterator[Row]:
    swept, mapped = (job(HERE, "fits", way, str(FITS)) for way in ("sweep", "vmap"))
    yield f"{FITS:,} fits: sweep / jit(vmap)", swept, mapped
    longer = job(HERE, "fits", "sweep", str(10 * FITS))
    yield f"sweep: {10 * FITS:,} fits / {FITS:,}", longer, swept
    print(
        f"\nThe answers are {'the same in every bit' if swept.output == mapped.output else 'not the same'}."
    )
    print(
        f"Peak memory rises by {(longer.peak_bytes - swept.peak_bytes) / 1e6:.0f} MB for the longer sweep, "
        f"whose data and results are {(longer.data_bytes - swept.data_bytes) / 1e6:.0f} MB larger."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", metavar="PART", choices=["short", "long", "first", "sweep"])
    parser.add_argument("--functions", type=int, choices=range(1, 30), default=len(SUITE), metavar="N")
    parser.add_argument("--repeats", type=int, default=3, help="of each first call")
    arguments = parser.parse_args()
    version = subprocess.check_output([sys.executable, "-c", "import jax; print(jax.__version__)"], text=True)
    print(f"| JAX {version.strip()} | Seconds | Ratio | Processor seconds | Ratio |\n|---|--:|--:|--:|--:|")
    with release_0_2() as old:
        short = ["--methods", "sos", "lsrtde", "--dim", "10", "--runs", "10", "--max-evals", "10000"]
        parts = {
            "short": study(old, arguments.functions, *short),
            "long": study(old, arguments.functions, "--methods", "adaptive_sos", "lsrtde", "--dim", "30"),
            "first": first_calls(old, arguments.repeats),
            "sweep": sweeps(),
        }
        for part in arguments.parts:
            for name, ours, theirs in parts[part]:
                pairs = ((ours.wall, theirs.wall), (ours.cpu, theirs.cpu))
                print(f"| {name} |", *(f"{a:.1f} / {b:.1f} | {a / b:.2f} |" for a, b in pairs), flush=True)


if __name__ == "__main__":
    main()
