"""SOMA, HBSOMA, PBILc and HSOMA against plain loops written from Lin and Wang's paper."""

import numpy as np
import pytest
from support import assert_same_distribution

import jaxsos

DIM, SIZE, RUNS, LOW, HIGH = 6, 8, 150, -5.0, 5.0
PRT, ALPHA, SHARE, STEP, PATH_LENGTH = 0.3, 0.2, 0.7, 0.42, 2.1


def bowl(x):
    return ((x - 3.0) ** 2).sum(-1)


def estimate(x, model=None):
    ranked = x[np.argsort(bowl(x))]
    half = ranked[: SIZE // 2]
    if model is None:
        return half.mean(0), half.std(0)
    mean = (1 - ALPHA) * model[0] + ALPHA * (ranked[0] + ranked[1] - ranked[-1])
    return np.clip(mean, LOW, HIGH), (1 - ALPHA) * model[1] + ALPHA * half.std(0)


def plain_pbilc(rng, generations):
    x = rng.uniform(LOW, HIGH, (SIZE, DIM))
    model, best = estimate(x), bowl(x).min()
    for _ in range(generations):
        x = np.clip(rng.normal(*model, (SIZE, DIM)), LOW, HIGH)
        model, best = estimate(x, model), min(best, bowl(x).min())
    return best


def plain_soma(rng, name, migrations):
    x = rng.uniform(LOW, HIGH, (SIZE, DIM))
    model = estimate(x)
    for _ in range(migrations):
        start, leader = x.copy(), np.argmin(bowl(x))
        for i in set(range(SIZE)) - {leader}:
            for t in np.arange(STEP, PATH_LENGTH + STEP / 2, STEP):
                direction = start[leader] - start[i]
                if name == "hbsoma" and rng.random() > rng.random():
                    r1, r2 = [r for r in rng.permutation(SIZE) if r != i][:2]
                    direction = start[r1] - start[r2]
                point = start[i] + direction * t * (rng.random(DIM) < PRT)
                if name == "hsoma":
                    sample = model[0] + model[1] * rng.standard_normal(DIM)
                    point = np.where(rng.random(DIM) < SHARE, point, sample)
                point = np.where((point < LOW) | (point > HIGH), rng.uniform(LOW, HIGH, DIM), point)
                if bowl(point) < bowl(x[i]):
                    x[i] = point
        model = estimate(x, model)
    return bowl(x).min()


def solve(method, budget):
    return jaxsos.minimize(bowl, [(LOW, HIGH)] * DIM, key=0, method=method, runs=1000, max_evals=budget).fun


@pytest.mark.slow
@pytest.mark.parametrize("name", ["soma", "hbsoma", "hsoma"])
@pytest.mark.optimised
def test_migrations_match_a_plain_loop(name):
    options = {"soma_share": SHARE, "learning_rate": ALPHA} if name == "hsoma" else {}
    method = getattr(jaxsos, name)(pop_size=SIZE, steps=5, prt=PRT, **options)
    rng = np.random.default_rng(0)
    plain = [plain_soma(rng, name, 8) for _ in range(RUNS)]
    assert_same_distribution(solve(method, SIZE + 8 * 5 * (SIZE - 1)), plain)


@pytest.mark.slow
@pytest.mark.optimised
def test_pbilc_matches_a_plain_loop():
    rng = np.random.default_rng(0)
    plain = [plain_pbilc(rng, 40) for _ in range(RUNS)]
    assert_same_distribution(solve(jaxsos.pbilc(pop_size=SIZE, learning_rate=ALPHA), 41 * SIZE), plain)


@pytest.mark.slow
def test_a_migration_is_one_batch_of_whole_paths_without_the_leader():
    start = np.array([[1.0], [0.0], [-2.0]])
    search = jaxsos.AskTell([(-9, 9)], key=0, method=jaxsos.soma(pop_size=3, prt=1), x0=start, max_evals=99)
    search.tell(np.abs(search.ask()[:, 0]))
    left = 1 - 0.21 * np.arange(1, 11)
    np.testing.assert_allclose(search.ask()[:, 0], np.concatenate([left, -2 * left]))


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [("soma", "steps", 0), ("soma", "prt", 1.5), ("hsoma", "soma_share", -1), ("pbilc", "learning_rate", 2)],
)
def test_bad_options_are_named(name, option, value):
    with pytest.raises(ValueError, match=f"^{option}={value} is"):
        getattr(jaxsos, name)(**{option: value})
