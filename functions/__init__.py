"""Benchmark problems in pure JAX: the classics, the CEC suites, and real problems."""

from jaxsos.functions._registry import design, get, names
from jaxsos.functions._suites import Suite, suite, suites
from jaxsos.functions._transforms import rotate, shift

__all__ = ["Suite", "design", "get", "names", "rotate", "shift", "suite", "suites"]
