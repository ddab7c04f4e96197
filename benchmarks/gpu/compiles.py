"""Compile the default method for a T4 and an L4, with no GPU present: python benchmarks/gpu/compiles.py

It needs JAX's CUDA plugin, of any supported version. Nothing is run or counted.
"""

import itertools

import launches
import t4

from jaxsos._xla.compat import enable_x64

SEARCHES = (("float32", "traced"), ("cec", "plain"))


def main() -> None:
    for card, (name, program) in itertools.product(t4.CARDS, SEARCHES):
        case = launches.CASES[name]
        with enable_x64(case.double):
            job = launches.job_for("adaptive_sos", case.problem)
            t4.compiled(launches.PROGRAMS[program](launches.RUNS), *job[:3], card=card)
        print(f"{card}: the {program} program for {case.problem} compiles", flush=True)


if __name__ == "__main__":
    main()
