"""The comparators against independent implementations, in distribution."""

import math

import cma
import jax.numpy as jnp
import numpy as np
import pygmo
import pytest
from rotated_ellipsoid import BOX, CENTRE, DIM, ellipsoid, ours
from scipy import optimize
from support import assert_other_distribution, assert_same_distribution

import jaxsos


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rand1bin", "best1exp"])
@pytest.mark.optimised
def test_de_matches_scipy(strategy):
    def theirs(seed):
        return optimize.differential_evolution(
            lambda x: ellipsoid(x.T), BOX, strategy=strategy, popsize=4, mutation=0.7, recombination=0.8,
            maxiter=39, tol=0, init="random", updating="deferred", vectorized=True, polish=False, seed=seed,
        ).fun  # fmt: skip

    method = jaxsos.de(pop_size=20, strategy=strategy, mutation=0.7, recombination=0.8)
    reference = [theirs(seed) for seed in range(100)]
    assert_same_distribution(ours(method, 800).fun, reference)
    # The comparison would see a wrong option.
    for wrong in ({"mutation": 0.6}, {"recombination": 0.6}):
        assert_other_distribution(ours(method.replace(**wrong), 800).fun, reference)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["global", "ring"])
@pytest.mark.optimised
def test_pso_matches_pagmo(topology):

    class Ellipsoid:
        def fitness(self, x):
            return [ellipsoid(x)]

        def get_bounds(self):
            return np.transpose(BOX)

    def theirs(seed):
        kind = 1 if topology == "global" else 2
        swarm = pygmo.algorithm(pygmo.pso_gen(gen=59, neighb_type=kind, neighb_param=2, seed=seed))
        return swarm.evolve(pygmo.population(Ellipsoid(), 20, seed=seed + 1000)).champion_f[0]

    method = jaxsos.pso(pop_size=20, topology=topology)
    assert_same_distribution(ours(method, 1200).fun, [theirs(seed) for seed in range(100)])


@pytest.mark.slow
@pytest.mark.optimised
def test_cmaes_matches_pycma():

    def theirs(seed):
        first = np.random.default_rng(seed).uniform(-5, 5, (8, DIM))
        options = {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy(first[ellipsoid(first).argmin()], 3.0, options)
        for _ in range(69):
            x = search.ask()
            search.tell(x, ellipsoid(np.array(x)).tolist())
        return search.best.f

    assert_same_distribution(ours("cmaes", 560).fun, [theirs(seed) for seed in range(20)])


@pytest.mark.slow
@pytest.mark.optimised
def test_cmaes_restarts_solve_rastrigin_with_variables_on_their_bounds():
    def rastrigin(x):
        z = x[:3] - CENTRE[:3]
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)) + x[3] - x[4]

    method = jaxsos.cmaes(covariance="diagonal")
    result = jaxsos.minimize(rastrigin, BOX, key=0, runs=10, method=method, max_evals=50_000)
    assert np.mean(result.fun < -10 + 1e-9) >= 0.8
    assert np.mean(result.history[:, 2] < -9.9) <= 0.4


def slanted(x):
    return x.sum(-1) - 2


def standing(x, epsilon=0.0):
    violation = max(slanted(x), 0.0)
    return violation if violation > epsilon else 0.0, ellipsoid(x)


def others(rng, size, i, count):
    return [k + (k >= i) for k in rng.permutation(size - 1)[:count]]


def plain_eps_de(rng, size, generations):
    x = rng.uniform(-5, 5, (size, DIM))
    first = np.sort(np.maximum(slanted(x), 0))[size * 4 // 5 - 1]
    best = min(map(standing, x))
    for t in range(1, generations):
        epsilon, old = first * max(1 - 2 * t / generations, 0) ** 5, x.copy()
        for i in range(size):
            a, b, c = old[others(rng, size, i, 3)]
            trial, j = old[i].copy(), rng.integers(DIM)
            for _ in range(DIM):
                value = a[j] + 0.7 * (b[j] - c[j])
                trial[j] = value if abs(value) <= 5 else (trial[j] + math.copysign(5, value)) / 2
                j = (j + 1) % DIM
                if rng.random() >= 0.9:
                    break
            best = min(best, standing(trial))
            if standing(trial, epsilon) <= standing(old[i], epsilon):
                x[i] = trial
    return best[1]


@pytest.mark.slow
@pytest.mark.optimised
def test_eps_de_matches_a_plain_loop():
    method = jaxsos.eps_de(pop_size=15, handler=jaxsos.epsilon_schedule(theta=0.8))
    theirs = [plain_eps_de(np.random.default_rng(seed), 15, 60) for seed in range(60)]
    assert_same_distribution(ours(method, 900, ineq=slanted).fun, theirs)


def plain_mabc(rng, size, cycles):
    x = rng.uniform(-5, 5, (size, DIM))
    ranks = [standing(point) for point in x]

    def visit(i):
        changed = rng.random(DIM) < 0.8
        changed[rng.integers(DIM)] |= not changed.any()
        step = rng.uniform(-1, 1, DIM) * (x[i] - x[others(rng, size, i, 1)[0]])
        trial = np.clip(x[i] + changed * step, -5, 5)
        if standing(trial) < ranks[i]:
            x[i], ranks[i] = trial, standing(trial)

    for _ in range(cycles):
        for i in range(size):
            visit(i)
        violation, value = np.transpose(ranks)
        fit = 1 / (1 + value)
        odds = np.where(violation > 0, 1 - violation / (violation.sum() or 1), 1 + fit / fit.sum()) / 2
        i = sent = 0
        while sent < size:
            if rng.random() < odds[i]:
                visit(i)
                sent += 1
            i = (i + 1) % size
    return min(ranks)[1]


@pytest.mark.slow
@pytest.mark.optimised
def test_mabc_matches_a_plain_loop():
    theirs = [plain_mabc(np.random.default_rng(seed), 15, 30) for seed in range(60)]
    assert_same_distribution(ours(jaxsos.mabc(pop_size=15), 915, ineq=slanted).fun, theirs)


@pytest.mark.slow
def test_mabc_sends_one_scout_each_period_once_a_source_is_exhausted():
    method = jaxsos.mabc(pop_size=4, limit=0.0, scout_period=3 / (4 * DIM))
    optimizer = jaxsos.AskTell(BOX, key=0, method=method, max_evals=54)
    sizes = []
    while not optimizer.done:
        sizes.append(len(optimizer.ask()))
        optimizer.tell(np.zeros(sizes[-1]))
    assert sizes == [4] + ([4] * 6 + [1]) * 2


def plain_sade(rng, size, generations, period):
    x = rng.uniform(-5, 5, (size, DIM))
    memory, odds, medians = [], np.full(4, 0.25), np.full(4, 0.5)
    for _ in range(1, generations):
        if len(memory) >= period:
            strategies, rates, won = np.concatenate(memory[-period:]).T
            for k in range(4):
                good = rates[(strategies == k) & (won == 1)]
                odds[k] = len(good) / max(np.sum(strategies == k), 1) + 0.01
                medians[k] = np.median(good) if len(good) else medians[k]
        old, outcomes = x.copy(), []
        values = ellipsoid(old)
        best = old[values.argmin()]
        for i, k in enumerate(rng.choice(4, size, p=odds / odds.sum())):
            own, (a, b, c, d, e) = old[i], old[others(rng, size, i, 5)]
            f, rate = rng.normal(0.5, 0.3), -1
            while not 0 <= rate <= 1:
                rate = rng.normal(medians[k], 0.1)
            base = (a, own + f * (best - own + d - e), a + f * (d - e), own + rng.random() * (a - own))[k]
            crossed = (rng.random(DIM) < rate) | (np.arange(DIM) == rng.integers(DIM)) | (k == 3)
            trial = np.where(crossed, base + f * (b - c), own)
            trial = np.where(np.abs(trial) <= 5, trial, rng.uniform(-5, 5, DIM))
            outcomes.append((k, rate, ellipsoid(trial) <= values[i]))
            x[i] = trial if outcomes[-1][2] else own
        memory.append(np.array(outcomes))
    return ellipsoid(x).min()


@pytest.mark.slow
@pytest.mark.optimised
def test_sade_matches_a_plain_loop():
    theirs = [plain_sade(np.random.default_rng(seed), 15, 60, 8) for seed in range(60)]
    assert_same_distribution(ours(jaxsos.sade(pop_size=15, learning_period=8), 900).fun, theirs)
