"""fk-PSO and GA-MPC against plain loops, in distribution."""

import numpy as np
import pytest
from rotated_ellipsoid import BOX, DIM, ellipsoid, ours
from support import assert_same_distribution

import jaxsos


def plain_fk_pso(rng, size, generations):
    x = rng.uniform(-5, 5, (size, DIM))
    v, own, values = np.zeros_like(x), x.copy(), ellipsoid(x)
    rule, stalled, points = rng.integers(8, size=size), np.zeros(size), [np.zeros(8)]
    for generation in range(1, generations):
        t, best, merit = generation / generations, own[values.argmin()].copy(), np.sum(points[-10:], 0)
        w, c = 0.729844, 1.49618
        rules = {1: (w, 2.5 - 2.5 * t, 2.5 * t), 2: (0.9 - t / 2, c, c), 3: (w, 2.5, 0), 4: (w, 0, 2.5)}
        for i in range(size):
            if stalled[i] > 10:
                rule[i], stalled[i] = max(rng.permutation(8)[:3], key=lambda k: merit[k]), 0
            if rule[i] in (5, 6):
                sample = rng.normal((own[i] + best) / 2, np.abs(own[i] - best))
                x[i] = v[i] = np.where((rule[i] == 6) & (rng.random(DIM) < 0.5), own[i], sample)
            elif rule[i] == 7 and i < size / 2:
                lengths = np.diff([0, *np.sort(rng.uniform(0, 0.25**2, DIM - 1)), 0.25**2])
                x[i] = best + np.sqrt(lengths) * rng.uniform(-1, 1, DIM)
            else:
                (w, c1, c2), (r1, r2) = rules.get(rule[i], (0.729844, c, c)), rng.random((2, DIM))
                v[i] = w * v[i] + c1 * r1 * (own[i] - x[i]) + c2 * r2 * (best - x[i])
                x[i] += v[i]
        v[np.abs(x) >= 5], x = 0, np.clip(x, -5, 5)
        improved = ellipsoid(x) < values
        own[improved], values[improved] = x[improved], ellipsoid(x[improved])
        stalled = np.where(improved, 0, stalled + 1)
        points.append(np.bincount(rule[improved], minlength=8))
    return values.min()


@pytest.mark.slow
@pytest.mark.optimised
def test_fk_pso_matches_a_plain_loop():
    theirs = [plain_fk_pso(np.random.default_rng(seed), 16, 80) for seed in range(60)]
    assert_same_distribution(ours(jaxsos.fk_pso(pop_size=16), 16 * 80).fun, theirs)


def plain_ga_mpc(rng, size, generations):
    """As published, with duplicates moved and evaluated again at once."""
    x = rng.uniform(-5, 5, (size, DIM))
    least, left = ellipsoid(x).min(), size * (generations - 1)
    while left > 0:
        x = x[ellipsoid(x).argsort()]
        archive, children = x[: size // 2], []
        for _ in range(size // 3):
            a, b, c = x[sorted(rng.integers(size, size=rng.integers(2, 4)).min() for _ in range(3))]
            beta = rng.normal(0.7, 0.1)
            children += [a + beta * (b - c), b + beta * (c - a), c + beta * (a - b)]
        copies = archive[rng.integers(len(archive), size=x.shape), np.arange(DIM)]
        children = np.clip(np.where(rng.random(x.shape) < 0.1, copies, children), -5, 5)
        x = np.concatenate([archive, children])
        x = x[ellipsoid(x).argsort()[:size]]
        twins = np.flatnonzero((x[1:] == x[:-1]).all(1)) + 1
        u = rng.random((len(twins), DIM))
        x[twins] = np.clip(x[twins] + 0.05 * rng.normal(u / 2, u / 4), -5, 5)
        least, left = min(least, ellipsoid(x).min()), left - size - len(twins)
    return least


@pytest.mark.slow
@pytest.mark.optimised
def test_ga_mpc_matches_a_plain_loop():
    theirs = [plain_ga_mpc(np.random.default_rng(seed), 45, 30) for seed in range(60)]
    assert_same_distribution(ours(jaxsos.ga_mpc(pop_size=45), 45 * 30).fun, theirs)


@pytest.mark.slow
def test_ga_mpc_moves_all_but_one_of_a_collapsed_population():
    search = jaxsos.AskTell(BOX, key=0, method=jaxsos.ga_mpc(pop_size=9), x0=np.ones((9, DIM)), max_evals=99)
    search.tell(ellipsoid(search.ask()))
    noise = search.ask() - 1
    assert np.all(noise[0] == 0)
    assert np.all(noise[1:] != 0)
    assert noise[1:].mean() == pytest.approx(0.05 / 4, rel=0.4)
