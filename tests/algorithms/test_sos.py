"""SOS and CESOS against plain loops written from the papers, and against the published figures."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_other_distribution, assert_same_distribution

import jaxsos
from jaxsos._algorithms.sos import random_subset
from jaxsos._core.random import Stream

SIZE, DIM, BOUND, GENERATIONS, RUNS = 10, 5, 10.0, 15, 120
CENTRE = np.linspace(-3, 4, DIM)


def bowl(x):
    return ((x - CENTRE) ** 2).sum()


def moves(letter, i, x, f, best, f_best, rng, *, draws="vector", parasite="subset", cloud=False):
    """The (host, candidate) pairs of organism i in one phase."""
    j, k = (n + (n >= i) for n in rng.permutation(SIZE - 1)[:2].tolist())
    shape = DIM if draws == "vector" else None
    if letter == "m":
        mutual = (x[i] + x[j]) / 2
        return [(n, x[n] + rng.random(shape) * (best - mutual * rng.integers(1, 3))) for n in (i, j)]
    if letter == "c" and cloud:
        c = (f[i] - f_best) / (f.mean() - f_best + 1e-300)
        w1, w2 = rng.uniform(-1, 1, (2, DIM))
        return [(i, best + c * w1 * (x[j] - x[i]) + c * w2 * (x[k] - x[i]))]
    if letter == "c":
        return [(i, x[i] + rng.uniform(-1, 1, shape) * (best - x[j]))]
    copy = x[i].copy()
    changed = rng.permutation(DIM)[: 1 if cloud or parasite == "one" else rng.integers(1, DIM + 1)]
    if cloud:
        copy[changed] = rng.normal(copy[changed], abs(rng.normal(0.5, 0.05)))
    else:
        copy[changed] = rng.uniform(-BOUND, BOUND, len(changed))
    return [(j, copy)]


def plain_loop(seed, schedule, phases="mcp", **rules):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-BOUND, BOUND, (SIZE, DIM))
    f = np.array([bowl(row) for row in x])

    def settle(pairs):
        for host, candidate in pairs:
            candidate = np.minimum(np.maximum(candidate, -BOUND), BOUND)
            if (value := bowl(candidate)) < f[host]:
                x[host], f[host] = candidate, value

    for _ in range(GENERATIONS):
        if schedule == "sequential":
            for i in range(SIZE):
                best, f_best = x[f.argmin()].copy(), f.min()
                for letter in phases:
                    settle(moves(letter, i, x, f, best, f_best, rng, **rules))
        else:
            for letter in phases:
                settle(
                    [
                        p
                        for i in range(SIZE)
                        for p in moves(letter, i, x, f, x[f.argmin()], f.min(), rng, **rules)
                    ]
                )
    return f.min()


@functools.cache
def plain_runs(schedule, **options):
    return [plain_loop(seed, schedule, **options) for seed in range(RUNS)]


def library(method, phases="mcp"):
    budget = SIZE + GENERATIONS * SIZE * (len(phases) + ("m" in phases))
    return jaxsos.minimize(
        bowl, [(-BOUND, BOUND)] * DIM, key=0, method=method, max_evals=budget, runs=2000
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["batched", "sequential"])
@pytest.mark.parametrize(
    "options",
    [{}, {"draws": "scalar", "parasite": "one"}, {"phases": "m"}, {"phases": "c"}, {"phases": "p"}],
    ids=str,
)
@pytest.mark.optimised
def test_sos_agrees_with_a_plain_loop(schedule, options):
    ours = library(jaxsos.sos(pop_size=SIZE, schedule=schedule, **options), options.get("phases", "mcp"))
    assert_same_distribution(ours, plain_runs(schedule, **options))


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["batched", "sequential"])
@pytest.mark.optimised
def test_cesos_agrees_with_a_plain_loop(schedule):
    ours = library(jaxsos.cesos(pop_size=SIZE, schedule=schedule))
    assert_same_distribution(ours, plain_runs(schedule, draws="scalar", cloud=True))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_comparison_can_tell_the_schedules_and_the_readings_apart():
    batched = library(jaxsos.sos(pop_size=SIZE))
    assert_other_distribution(batched, plain_runs("sequential"))
    assert_other_distribution(batched, plain_runs("batched", draws="scalar", parasite="one"))


def test_parasite_subsets_have_uniform_sizes_and_members():
    mask = np.asarray(random_subset(Stream(jnp.uint64(3)), 60_000, 6))
    assert stats.chisquare(np.bincount(mask.sum(1), minlength=7)[1:]).pvalue > 1e-3
    pairs = mask[mask.sum(1) == 2] @ 2 ** np.arange(6)
    counts = np.unique(pairs, return_counts=True)[1]
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_sequential_scalar_sos_reaches_the_published_sphere():
    method = jaxsos.sos(schedule="sequential", draws="scalar")
    result = jaxsos.minimize(jaxsos.functions.get("sphere"), key=0, method=method, max_evals=60_000, runs=30)
    assert abs(np.log10(np.median(result.fun) / 1.5e-119)) < 3


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["batched", "sequential"])
@pytest.mark.parametrize(("name", "budget"), [("sphere", 60_000), ("rastrigin", 20_000)])
@pytest.mark.optimised
def test_cesos_reaches_zero_at_the_published_budgets(schedule, name, budget):
    problem, method = jaxsos.functions.get(name, paper="cesos"), jaxsos.cesos(schedule=schedule)
    result = jaxsos.minimize(problem, key=jax.random.key(0), method=method, max_evals=budget, runs=30)
    assert np.all(result.fun == 0)
