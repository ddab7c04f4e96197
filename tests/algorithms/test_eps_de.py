"""The two additions of εDE, against the paper's description."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos


def cost(x):
    return jnp.sum(x**2, -1)


def below(x):
    return jnp.stack([x[0] - x[1] - 0.5, x[2] ** 2 - 1e4])


def level(x):
    return jnp.stack([x.sum() - 1, x[2] + 0.01 * x[3] ** 2])


@pytest.mark.slow
def test_gradient_mutation_takes_the_newton_steps_of_the_paper():
    """The same key gives the same trials with any number of steps, so one step more can be checked."""
    start = np.random.default_rng(0).uniform(2, 3, (8, 4))

    def after_a_generation(steps):
        method = jaxsos.eps_de(pop_size=8, handler="feasibility_rule", gradient_rate=1, gradient_steps=steps)
        state = jaxsos.init(
            cost, [(-99, 99)] * 4, ineq=below, eq=level, eq_tol=0, x0=start, key=0, method=method
        )
        return jaxsos.step(state)

    one, two = after_a_generation(1), after_a_generation(2)
    # The first population, the trials, their Jacobians, and a look at the end of each step.
    assert (one.nfev, two.nfev) == (4 * 8, 5 * 8)
    for x, further in zip(np.asarray(one.population), two.population, strict=True):
        values = np.array([x[0] - x[1] - 0.5, x.sum() - 1, x[2] + 0.01 * x[3] ** 2])
        jacobian = np.array([[1, -1, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0.02 * x[3]]])
        rows = slice(0 if values[0] > 1e-12 else 1, 3)
        if abs(values[0]) > 1e-12:  # On the edge, rounding decides whether the inequality counts.
            np.testing.assert_allclose(further, x - np.linalg.pinv(jacobian[rows]) @ values[rows], atol=1e-12)
    assert (
        np.abs(jax.vmap(level)(two.population)).max() < 1e-3 < np.abs(jax.vmap(level)(one.population)).max()
    )


@pytest.mark.slow
def test_elites_are_the_least_violating_points_so_far_and_need_no_derivatives():
    method = jaxsos.eps_de(pop_size=6, elites=3)
    state = jaxsos.init(cost, [(-5, 5)] * 4, eq=level, key=0, method=method, max_evals=10**6)
    least = []
    for _ in range(30):
        state = jaxsos.step(state)
        least.append(np.asarray(state._run.state.elites.scores.violation))
        assert least[-1][0] == state.result().violation
    assert np.all(np.diff(least, axis=0) <= 0) and np.all(least[-1] < least[0])
    assert not method.uses_gradients and method.replace(gradient_rate=0.01).uses_gradients


@pytest.mark.parametrize(
    "option", [{"gradient_rate": 2}, {"gradient_steps": 0}, {"elites": 41}, {"elites": -1}]
)
def test_options_out_of_range_are_refused(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}="):
        jaxsos.eps_de(**option)
