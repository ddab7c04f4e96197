"""Checks that compile for seconds a method. `./check` makes them on a few, and `./check --all` on all."""

import pytest

import jaxsos

# Between them they take every path through the driver: seasons, gradients, several phases, and one.
SAMPLE = ("adaptive_sos", "memetic_sos", "sos", "de")


def sampled(name):
    return [] if name in SAMPLE else [pytest.mark.exhaustive]


on_every_method = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=sampled(name)) for name in jaxsos.methods()]
)
