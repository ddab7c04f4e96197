"""ε-SOS and ε-SOSMS against a plain loop written from Wang, Tao and Ma's paper."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_distribution

import jaxsos
from jaxsos._algorithms.eps_sos import merit
from jaxsos._core.ordering import Order, to_scores

DIM, SIZE, GENERATIONS, RUNS, LOW, HIGH = 3, 8, 10, 120, -5.0, 5.0
BUDGET = SIZE * (1 + 4 * GENERATIONS)


def objective(x):
    return ((x - 3.0) ** 2).sum() - 20


def constraint(x):
    return x.sum() - 1


class Organism(NamedTuple):
    x: np.ndarray
    f: float
    g: float


def select(merged):
    """Section 4.2.2."""
    feasible = sum(o.g == 0 for o in merged)
    if feasible in (0, len(merged)):
        return sorted(merged, key=lambda o: o.f if feasible else o.g)
    f_sum, g_sum = sum(abs(o.f) for o in merged), sum(o.g for o in merged)
    return sorted(merged, key=lambda o: o.f / f_sum + o.g / g_sum)


class PlainLoop:
    def __init__(self, rng, mixed_strategy):
        self.rng, self.mixed_strategy, self.seen = rng, mixed_strategy, []
        self.population = [self.evaluate(x) for x in rng.uniform(LOW, HIGH, (SIZE, DIM))]

    def evaluate(self, x):
        self.seen.append(Organism(x, objective(x), max(constraint(x), 0)))
        return self.seen[-1]

    def rank(self, organism):
        return (organism.g if organism.g > self.epsilon else 0, organism.f)

    def best(self, group):
        if not self.mixed_strategy:
            return min(group, key=self.rank).x
        if any(o.g == 0 for o in group) and self.rng.random() <= 0.8:
            return min(group, key=lambda o: o.f).x
        return min(group, key=lambda o: (o.g, o.f)).x

    def propose(self, phase, i, group):
        """Pairs of a place and its rival."""
        rng, x = self.rng, [o.x for o in self.population]
        j, r = [k for k in rng.permutation(SIZE) if k != i][:2]
        if phase == "p":
            parasite, redrawn = x[i].copy(), rng.permutation(DIM)[: rng.integers(1, DIM + 1)]
            parasite[redrawn] = rng.uniform(LOW, HIGH, len(redrawn))
            return [(j, self.evaluate(parasite))]
        best, rivals = self.best(group), []
        for k in (i, j) if phase == "m" else (i,):
            if phase == "m":
                new = x[k] + rng.random() * (best - rng.integers(1, 3) * (x[i] + x[j]) / 2)
            else:
                new = x[k] + rng.uniform(-1, 1) * (best - x[j])
            if self.mixed_strategy:
                new += rng.random() * (min(group, key=self.rank).x - x[r])
            inside = new.clip(LOW, HIGH)
            rivals.append((k, self.evaluate(np.where(new == inside, new, (x[k] + inside) / 2))))
        return rivals

    def accept(self, rivals):
        for k, rival in rivals:
            self.population[k] = min(self.population[k], rival, key=self.rank)

    def run(self, schedule):
        for _ in range(GENERATIONS):
            t, g = len(self.seen) / BUDGET, np.array([o.g for o in self.population])
            spread = (g.max() - g.mean()) / (g.max() - g.min() + 2.2e-16)
            self.epsilon = spread * np.exp((1 - t) * np.mean(g == 0)) if t < 1 / 1.1 else 0
            old = list(self.population)
            for movers in [[i] for i in range(SIZE)] if schedule == "sequential" else [range(SIZE)]:
                at_start = list(self.population)
                for phase in "mcp":
                    group = at_start if schedule == "sequential" else self.population
                    self.accept([pair for i in movers for pair in self.propose(phase, i, group)])
            changed = [new for new, parent in zip(self.population, old, strict=True) if new is not parent]
            self.population = select(old + changed)[:SIZE]
        return min(o.f for o in self.seen if o.g == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "schedule"), [("eps_sos", "sequential"), ("eps_sosms", "sequential"), ("eps_sosms", "batched")]
)
@pytest.mark.optimised
def test_it_matches_a_plain_loop(name, schedule):
    method, box = getattr(jaxsos, name)(pop_size=SIZE, schedule=schedule), [(LOW, HIGH)] * DIM
    ours = jaxsos.minimize(objective, box, ineq=constraint, key=0, method=method, runs=1000, max_evals=BUDGET)
    rng = np.random.default_rng(0)
    plain = [PlainLoop(rng, name == "eps_sosms").run(schedule) for _ in range(RUNS)]
    assert_same_distribution(ours.fun, plain)


@pytest.mark.slow
@pytest.mark.parametrize("feasible_share", [0, 0.5, 1])
def test_the_three_cases_of_selection(feasible_share):
    rng = np.random.default_rng(1)
    f, g = rng.normal(-3, 2, 20), rng.exponential(size=20) * (rng.random(20) >= feasible_share)
    g[0], f[1] = np.nan, np.nan
    present = np.arange(20) < 17
    ranking = Order().ranking(merit(to_scores(jnp.asarray(f), jnp.asarray(g)), present))
    expected = [o.x for o in select([Organism(k, f[k], g[k]) for k in range(2, 17)])]
    assert ranking.tolist() == [*expected, 0, 1, 17, 18, 19]
