"""Train a controller in your own compiled loop, with the population split over two devices.

A linear controller learns to balance a pole on a cart. Its sensors have very different units and offsets, so
it reads them through a running mean and deviation, as in Mania, Guy and Recht's augmented random search.
Those statistics are state that the loop carries beside the search's, and every generation meets new starting
positions. Neither fits a fixed objective, so the loop uses `ask` and `tell`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

import jaxsos

jax.config.update("jax_num_cpu_devices", 2)  # On a CPU, pretend to have two.

POPULATION, GENERATIONS, EPISODES = 32, 120, 4
STEP, STEPS = 0.02, 250
GRAVITY, CART_MASS, POLE_MASS, HALF_LENGTH, MOST_FORCE = 9.81, 1.0, 0.1, 0.5, 10.0
TRACK, MOST_ANGLE = 2.4, 0.4
# The place in millimetres from the track's end, the speed in m/s, the angle in turns, and its rate in
# degrees/s.
UNITS, OFFSETS = (1000.0, 1.0, 0.159, 57.3), (2400.0, 0.0, 0.5, 0.0)


class Moments(NamedTuple):
    """Of all the readings so far."""

    count: jax.Array
    mean: jax.Array
    variance: jax.Array


def episode(weights, moments, start):
    """The share of the time that is lost to a fall, and the count, sum and sum of squares of the readings.

    The readings are summed as differences from the running mean, which float32 can square.
    """

    def advance(carry, _):
        (place, speed, angle, spin), is_up = carry
        reading = jnp.array(UNITS) * carry[0] + jnp.array(OFFSETS) - moments.mean
        force = MOST_FORCE * jnp.tanh(weights @ (reading / jnp.sqrt(moments.variance)))
        cos, sin, mass = jnp.cos(angle), jnp.sin(angle), CART_MASS + POLE_MASS
        push = (force + POLE_MASS * HALF_LENGTH * spin**2 * sin) / mass
        turning = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / mass))
        speed += STEP * (push - POLE_MASS * HALF_LENGTH * turning * cos / mass)
        spin += STEP * turning
        moved = jnp.stack([place + STEP * speed, speed, angle + STEP * spin, spin])
        stays_up = is_up & (jnp.abs(place) < TRACK) & (jnp.abs(angle) < MOST_ANGLE)
        return (moved, stays_up), (is_up, jnp.where(is_up, reading, 0))

    is_up, readings = jax.lax.scan(advance, (start, True), length=STEPS)[1]
    return 1 - is_up.mean(), (is_up.sum(dtype=float), readings.sum(0), (readings**2).sum(0))


def updated(moments, count, total, squares):
    both = moments.count + count
    shift = total / both
    return Moments(both, moments.mean + shift, (moments.count * moments.variance + squares) / both - shift**2)


def new_starts(key, count):
    return jnp.array([1.0, 0.3, 0.1, 0.3]) * jax.random.uniform(key, (count, 4), minval=-1)


def evaluate(population, moments, starts):
    """One device's half of the population. The sums of the readings are added up over both."""
    assert len(population) == POPULATION // 2
    lost, sums = jax.vmap(jax.vmap(episode, (None, None, 0)), (0, None, None))(population, moments, starts)
    return lost.mean(1), jax.lax.psum(jax.tree.map(lambda each: each.sum((0, 1)), sums), "devices")


split, shared = PartitionSpec("devices"), PartitionSpec()
mesh = Mesh(jax.devices()[:2] if jax.device_count() > 1 else jax.devices("cpu"), ("devices",))
evaluate_on_both = jax.shard_map(
    evaluate, mesh=mesh, in_specs=(split, shared, shared), out_specs=(split, shared), check_vma=False
)


@jax.jit
def train(key, normalises):
    def generation(carry, key):
        state, moments = carry
        population, state = jaxsos.ask(state)
        lost, sums = evaluate_on_both(population, moments, new_starts(key, EPISODES))
        moments = jax.lax.cond(normalises, updated, lambda moments, *sums: moments, moments, *sums)
        return (jaxsos.tell(state, lost), moments), None

    for_search, for_starts = jax.random.split(key)
    method = jaxsos.snes(pop_size=POPULATION)
    state = jaxsos.init(
        None, x0=jnp.zeros(4), scale=0.3, key=for_search, method=method, max_evals=POPULATION * GENERATIONS
    )
    moments = Moments(jnp.full((), 1e-6), jnp.zeros(4), jnp.ones(4))
    (state, moments), _ = jax.lax.scan(
        generation, (state, moments), jax.random.split(for_starts, GENERATIONS)
    )
    # The best point so far was judged on other starts, and with other statistics. The estimate is up to date.
    unseen = new_starts(jax.random.key(1), 200)
    return jnp.mean(jax.vmap(episode, (None, None, 0))(state.estimate, moments, unseen)[0] == 0)


if __name__ == "__main__":
    balanced, without = (float(train(jax.random.key(0), normalises)) for normalises in (True, False))
    print(
        f"The pole stays up from {balanced:.0%} of new starts, and without normalisation from {without:.0%}."
    )
    assert balanced > 0.9 > without
