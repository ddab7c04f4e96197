"""Train a network through a knapsack solve, with `jaxsos.tilted` and with optax's `make_perturbed_fun`.

The network sees each item's features and guesses its worth. A search packs the knapsack by those guesses.
The loss is the regret: the true worth of the best packing, less that of the chosen one. The choice is
binary, so the exact gradient is 0 and would teach the network nothing.
"""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsos

ITEMS, FEATURES, HIDDEN, BATCH, STEPS = 10, 4, 16, 16, 150
WEIGHTS = np.linspace(1, 3, ITEMS)
CAPACITY = 8


def make_data(rng, count):
    """Features, each item's true worth, and the worth of the best packing, by trying them all."""
    features = rng.normal(size=(count, ITEMS, FEATURES))
    a, b, c, _ = np.moveaxis(features, -1, 0)
    worth = np.logaddexp(0, 1 + a + b * c) * rng.uniform(0.9, 1.1, a.shape)
    packings = np.array(list(itertools.product([0, 1], repeat=ITEMS)))
    return features, worth, (worth @ packings[packings @ WEIGHTS <= CAPACITY].T).max(1)


def guess(network, features):
    return jax.nn.softplus(jnp.tanh(features @ network["in"] + network["bias"]) @ network["out"])


def pack(worth, key, adjoint=None):
    return jaxsos.minimize(
        lambda x: worth @ x,
        [(0, 1)] * ITEMS,
        ineq=lambda x: WEIGHTS @ x - CAPACITY,
        maximize=True,
        integrality=True,
        method=jaxsos.de(pop_size=20),
        max_evals=600,
        key=key,
        adjoint=adjoint,
    ).x


def regret(solve, network, data, key):
    """The mean over the knapsacks in `data`."""
    features, worth, best = data
    chosen = jax.vmap(solve)(guess(network, features), jax.random.split(key, len(best)))
    return jnp.mean(best - jnp.sum(worth * chosen, 1))


def train(solve, network, data, key):
    optimizer = optax.adam(0.02)

    def step(carry, key):
        network, state = carry
        batch_key, search_key = jax.random.split(key)
        rows = jax.random.randint(batch_key, (BATCH,), 0, len(data[0]))
        gradient = jax.grad(regret, 1)(solve, network, [column[rows] for column in data], search_key)
        update, state = optimizer.update(gradient, state)
        return (optax.apply_updates(network, update), state), None

    return jax.lax.scan(step, (network, optimizer.init(network)), jax.random.split(key, STEPS))[0][0]


@jax.jit
def train_tilted(step, *problem):
    # The loss is a mean, which divides each knapsack's gradient by the batch size.
    return train(functools.partial(pack, adjoint=jaxsos.tilted(step * BATCH)), *problem)


@functools.partial(jax.jit, static_argnums=0)
def train_perturbed(samples, sigma, *problem):
    def solve(worth, key):
        search_key, noise_key = jax.random.split(key)
        search = lambda worth: pack(jax.lax.stop_gradient(worth), search_key)  # noqa: E731
        noise = optax.perturbations.Normal()
        return optax.perturbations.make_perturbed_fun(search, samples, sigma, noise)(noise_key, worth)

    return train(solve, *problem)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the data and the network")
    parser.add_argument("--steps", type=float, nargs="+", default=[0.5], help="of jaxsos.tilted")
    parser.add_argument("--sigmas", type=float, nargs="+", default=[0.3], help="of make_perturbed_fun")
    parser.add_argument("--samples", type=int, nargs="+", default=[10], help="of make_perturbed_fun")
    flags = parser.parse_args()

    # Each way of training, with its searches for one knapsack's gradient. optax adds one for its baseline.
    ways = {"untrained": (0, lambda network, data, key: network)}
    for step in flags.steps:
        ways[f"tilted({step:g})"] = (2, functools.partial(train_tilted, step))
    for samples, sigma in itertools.product(flags.samples, flags.sigmas):
        way = functools.partial(train_perturbed, samples, sigma)
        ways[f"make_perturbed_fun({samples}, {sigma:g})"] = (samples + 1, way)

    held_out_regret, regrets = jax.jit(functools.partial(regret, pack)), {name: [] for name in ways}
    for seed in flags.seeds:
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        training, held_out = make_data(rng, 500), make_data(rng, 300)
        shapes = {"in": (FEATURES, HIDDEN), "bias": (HIDDEN,), "out": (HIDDEN,)}
        network = {name: rng.normal(size=shape) / np.sqrt(shape[0]) for name, shape in shapes.items()}
        for name, (_, way) in ways.items():
            regrets[name].append(
                held_out_regret(way(network, training, key), held_out, key) / held_out[2].mean()
            )

    print(f"{'':32}{'searches':>9}  held-out regret, as a share of the best worth: mean (least to most)")
    for name, (searches, _) in ways.items():
        found = np.array(regrets[name])
        figures = f"{found.mean():.1%} ({found.min():.1%} to {found.max():.1%})"
        print(f"{name:32}{searches * BATCH * STEPS:>9,}  {figures}")
    assert np.mean(regrets[f"tilted({flags.steps[0]:g})"]) < np.mean(regrets["untrained"]) / 2


if __name__ == "__main__":
    main()
