"""Evolve a neural network that swings a pole up on a cart and balances it, from its first weights alone.

There are no bounds: `x0` is any pytree of arrays, and `scale` is the initial step size.
"""

import jax
import jax.numpy as jnp

import jaxsos

HIDDEN, SCALE, BUDGET = 16, 1.0, 10_000
STEP, STEPS = 0.04, 125
GRAVITY, CART_MASS, POLE_MASS, HALF_LENGTH, MOST_FORCE, TRACK = 9.81, 1.0, 0.1, 0.5, 20.0, 2.4


def new_network(key):
    """Small hidden weights, and an output of 0: at first the cart stands still."""
    return {
        "hidden": {"weights": 0.3 * jax.random.normal(key, (5, HIDDEN)), "bias": jnp.zeros(HIDDEN)},
        "output": jnp.zeros(HIDDEN),
    }


def heights_and_places(network):
    """Five seconds from a pole that hangs down. The height of its tip is 1 upright and −1 hanging."""

    def advance(state, _):
        place, speed, angle, spin = state
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        senses = jnp.stack([place / TRACK, speed / 3, cos, sin, spin / 6])
        hidden = jnp.tanh(senses @ network["hidden"]["weights"] + network["hidden"]["bias"])
        force = MOST_FORCE * jnp.tanh(hidden @ network["output"])
        mass = CART_MASS + POLE_MASS
        push = (force + POLE_MASS * HALF_LENGTH * spin**2 * sin) / mass
        turning = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / mass))
        speed += STEP * (push - POLE_MASS * HALF_LENGTH * turning * cos / mass)
        spin += STEP * turning
        return (place + STEP * speed, speed, angle + STEP * spin, spin), (cos, place)

    return jax.lax.scan(advance, tuple(jnp.array([0, 0, jnp.pi, 0])), length=STEPS)[1]


def cost(network):
    """1 for a pole that hangs, and 0 for one that is upright in the middle of the track all the time."""
    height, place = heights_and_places(network)
    return 1 - jnp.mean((1 + height) / 2 / (1 + (place / TRACK) ** 2))


if __name__ == "__main__":
    x0 = new_network(jax.random.key(0))
    result = jaxsos.minimize(cost, x0=x0, scale=SCALE, method="snes", key=0, runs=8, max_evals=BUDGET)
    print(result)
    height, place = heights_and_places(result.best().x)
    print(f"In the last second the tip stays above {height[-25:].min():.3f} of the pole's length.")
    assert height[-25:].min() > 0.95
    assert jnp.abs(place).max() < TRACK
