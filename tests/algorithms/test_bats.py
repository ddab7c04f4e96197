"""The two bat algorithms against plain loops."""

import numpy as np
import pytest
from scipy import special
from support import assert_same_distribution

import jaxsos

DIM, SIZE, RUNS, LOW, HIGH = 3, 8, 150, -5.0, 5.0
BOX = [(LOW, HIGH)] * DIM
HORIZON = 10


def bowl(x):
    return ((x - 1.0) ** 2).sum(-1)


def plain_bat(rng, generations):
    x = rng.uniform(LOW, HIGH, (SIZE, DIM))
    velocity, loudness, rate = np.zeros_like(x), np.ones(SIZE), np.full(SIZE, 0.5)
    best = min(x, key=bowl).copy()
    for t in range(1, generations + 1):
        leader, radius = best, loudness.mean()
        for i in range(SIZE):
            velocity[i] += (x[i] - leader) * rng.uniform(0, 2)
            point = x[i] + velocity[i]
            if rng.random() > rate[i]:
                point = leader + rng.uniform(-1, 1, DIM) * radius
            point = point.clip(LOW, HIGH)
            if bowl(point) <= bowl(x[i]) and rng.random() < loudness[i]:
                x[i], loudness[i], rate[i] = point, 0.9 * loudness[i], 0.5 * (1 - np.exp(-0.9 * t))
            best = min(best, point, key=bowl)
    return bowl(best)


def cloud(rng, elite, entropy, hyper_entropy):
    """Each bat draws its own 50 of the 100 drops, in each dimension."""
    points = np.empty((SIZE, DIM))
    for j, expectation in enumerate(elite):
        drops = rng.normal(expectation, np.abs(rng.normal(entropy, hyper_entropy, 100)))
        membership = np.exp(-((drops - expectation) ** 2) / (2 * entropy**2))
        points[:, j] = expectation * rng.permuted(np.tile(membership, (SIZE, 1)), axis=1)[:, :50].mean(1)
    return points


def communicate(rng, elite, x, t):
    for i in range(SIZE):
        a, b, c, d = x[[r for r in rng.permutation(SIZE) if r != i][:4]]
        f1, f2 = (1 - t / HORIZON) * rng.random(DIM), t / HORIZON * rng.random(DIM)
        yield elite + f1 * (a - b) + f2 * (c - d)


def fly(rng, x):
    scale = (special.gamma(2.5) * np.sin(np.pi * 0.75) / (special.gamma(1.25) * 1.5 * 2**0.25)) ** (1 / 1.5)
    levy = rng.normal(0, scale, x.shape) / np.abs(rng.normal(size=x.shape)) ** (1 / 1.5)
    return x + rng.random((SIZE, 1)) * np.sign(rng.random(x.shape) - 0.5) * levy


def plain_cloud_bat(rng, stages, generations):
    x = rng.uniform(LOW, HIGH, (SIZE, DIM))
    loudness, first_rate = (HIGH - LOW) / 6, rng.random(SIZE)
    rate = first_rate
    for t in range(1, generations + 1):
        before = bowl(x).min()
        for stage in stages:
            elite = x[np.argmin(bowl(x))]
            if stage == "c":
                points = cloud(rng, elite, loudness, rate.mean())
            else:
                points = list(communicate(rng, elite, x, t)) if stage == "g" else fly(rng, x)
            points = np.clip(points, LOW, HIGH)
            x = np.where((bowl(points) < bowl(x))[:, None], points, x)
        if bowl(x).min() < before:
            loudness *= 0.9
            rate = 1 / (1 + np.exp(-10 / generations * (t - generations / 2) + first_rate))
    return bowl(x).min()


@pytest.mark.slow
@pytest.mark.optimised
def test_bat_matches_a_plain_loop():
    rng = np.random.default_rng(0)
    ours = jaxsos.minimize(bowl, BOX, key=0, method=jaxsos.bat(pop_size=SIZE), runs=1000, max_evals=26 * SIZE)
    assert_same_distribution(ours.fun, [plain_bat(rng, 25) for _ in range(RUNS)])


@pytest.mark.slow
@pytest.mark.parametrize("stages", ["cgl", "lc"])
@pytest.mark.optimised
def test_cloud_bat_matches_a_plain_loop(stages):
    rng = np.random.default_rng(0)
    method = jaxsos.cloud_bat(pop_size=SIZE, stages=stages, horizon=HORIZON)
    ours = jaxsos.minimize(bowl, BOX, key=0, method=method, runs=1000, max_evals=SIZE * (1 + 8 * len(stages)))
    assert_same_distribution(ours.fun, [plain_cloud_bat(rng, stages, 8) for _ in range(RUNS)])


@pytest.mark.parametrize("stages", ["", "cc", "CGL", "m", 3])
def test_bad_stages_are_refused(stages):
    with pytest.raises(ValueError, match="not a subset of 'cgl'"):
        jaxsos.cloud_bat(stages=stages)


@pytest.mark.parametrize("method", [jaxsos.bat, jaxsos.cloud_bat])
def test_reversed_frequencies_are_refused(method):
    with pytest.raises(ValueError, match="min_frequency=3 is above"):
        method(min_frequency=3)
