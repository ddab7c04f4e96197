"""A user's problems and methods, as a study file of release 0.2.0 named them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsos
from jaxsos.extend import Method, Phase, Proposal

TIMES = np.linspace(0, 1, 7)
REACH = 0.4


@jax.jit
def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES)


def misfit(x):
    total, _ = jax.lax.scan(lambda total, error: (total + error**2, None), 0.0, decay(x) - 1 / (1 + TIMES))
    return total + jax.nn.relu(x[0] - 3)


fit = jaxsos.Problem(misfit, [(0, 4)] * 2, ineq=lambda x: x[0] + x[1] - 1.5)


class climb(Method):
    pop_size: int | None = 6
    power: float = 3.0

    def turn_phases(self):
        return [Phase(self.step, self.keep_better)]

    def step(self, state, rng, context):
        deviation = REACH * (1 - context.progress) ** self.power * context.half_width
        return Proposal(state.x + deviation * rng.normal(state.x.shape))

    def keep_better(self, state, trial, memo, context):
        return context.order.select(state, trial)


class small_lsrtde(jaxsos.lsrtde):
    pop_size: int | None = 12
