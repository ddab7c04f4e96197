"""`adjoint=tilted`, against closed forms, enumeration and the exact derivative."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos import tilted

SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 3000}

pytestmark = pytest.mark.xdist_group("tilted")


@pytest.mark.slow
def test_at_a_smooth_minimum_it_tends_to_the_exact_gradient():
    """The minimum of exp(x) − θx is at log θ, whose derivative is 1/θ."""
    theta, weights = jnp.array([2.0, 0.5]), jnp.array([1.0, -0.5])

    @jax.jit
    @jax.grad
    def gradient(theta, step):
        cost = lambda x: jnp.sum(jnp.exp(x) - theta * x)  # noqa: E731
        return weights @ jaxsos.minimize(cost, [(-3, 3)] * 2, adjoint=tilted(step), **SEARCH).x

    steps = [1e-1, 1e-2, 1e-3]
    found = np.array([gradient(theta, step) for step in steps])
    closed_form = [(np.log(theta) - np.log(theta - step * weights)) / step for step in steps]
    np.testing.assert_allclose(found, closed_form, rtol=1e-4)
    errors = np.abs(found - weights / theta).max(1)
    assert errors[0] > 8 * errors[1] > 64 * errors[2]


@pytest.mark.slow
def test_a_knapsack_has_the_gradient_that_enumeration_gives():
    """With a pytree, `maximize`, `runs`, a constraint on the aux, and a target for the first search."""
    rng = np.random.default_rng(0)
    choices, weights = np.array(list(itertools.product([0.0, 1.0], repeat=6))), rng.uniform(1, 3, 6)
    choices = choices[choices @ weights <= 6]
    box = jaxsos.Bounds({"a": np.zeros(2), "b": np.zeros((2, 2))}, {"a": np.ones(2), "b": np.ones((2, 2))})

    @jax.jit
    @jax.grad
    def gradient(values, slopes, best):
        def packed(x):
            flat = jnp.concatenate([x["a"], x["b"].ravel()])
            return values @ flat, flat

        options = SEARCH | {"runs": 2, "maximize": True, "integrality": True, "target": best - 1e-9}
        result = jaxsos.minimize(
            packed, box, ineq=lambda x, flat: flat @ weights - 6, has_aux=True, adjoint=tilted(0.7), **options
        )
        return jnp.sum(slopes * result.aux) + result.fun[0]

    jumps = 0
    for _ in range(5):
        values, slopes = rng.uniform(0, 2, 6), rng.normal(size=(2, 6))
        best, *rivals = (choices[np.argmax(choices @ (values - 0.7 * g))] for g in (0, *slopes))
        expected = sum(best - rival for rival in rivals) / 0.7 + best
        np.testing.assert_allclose(gradient(values, slopes, values @ best), expected, atol=1e-12)
        jumps += any((rival != best).any() for rival in rivals)
    assert jumps >= 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_parameters_of_constraints_and_bounds_have_their_gradient():
    def loss(limits):
        """The nearest point to (3, 3, 3) is (a/2, a/2, b)."""
        bounds = jaxsos.Bounds(jnp.zeros(3), jnp.array([4, 4, limits[1]]))
        options = SEARCH | {"max_evals": 12_000, "ineq": lambda x: x[0] + x[1] - limits[0]}
        x = jaxsos.minimize(lambda x: jnp.sum((x - 3) ** 2), bounds, adjoint=tilted(0.01), **options).x
        return x @ jnp.array([1.0, 2.0, 5.0])

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(jnp.array([2.0, 1.0])), [1.5, 5], rtol=1e-3)


def switch(price, adjoint=tilted(2.0)):  # noqa: B008
    """1 if the price is below 0, and else 0."""
    options = SEARCH | {"integrality": True, "max_evals": 40, "args": (price,), "adjoint": adjoint}
    return jaxsos.minimize(lambda x, price: price * x[0], [(0, 1)], **options).x[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_jump_is_seen_only_within_the_step_and_a_nan_is_not_hidden():
    pulled = jax.jit(jax.vmap(lambda price, slope: jax.vjp(switch, price)[1](slope)[0]))
    prices, slopes = np.array([[-1, 1], [-3, 1], [1, -1], [1, 1], [-1, 0], [-1, np.nan]]).T
    np.testing.assert_array_equal(pulled(prices, slopes), [-0.5, 0, 0.5, 0, 0, np.nan])


@pytest.mark.slow
def test_other_derivatives_are_refused_by_name():
    with pytest.raises(TypeError, match="tilted has no forward mode"):
        jax.jit(jax.jacfwd(switch)).lower(1.0)
    with pytest.raises(TypeError, match="tilted has no forward mode"):
        jax.jit(lambda price: jax.jvp(switch, (price,), (price,))).lower(1.0)
    with pytest.raises(TypeError, match="cannot be differentiated again"):
        jax.eval_shape(jax.grad(jax.grad(switch)), 1.0)


def test_misuse_is_named():
    for step, message in [
        (0, "above 0"),
        (np.nan, "finite"),
        ("big", "a number"),
        (np.ones(2), "one number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tilted(step)
    with pytest.raises(TypeError, match=r"pass jaxsos.tilted\(step\)"):
        switch(1.0, adjoint=tilted)
    with pytest.raises(TypeError, match="which a host function lacks"):
        jax.jit(lambda: jaxsos.minimize(jaxsos.host(np.sum), [(0, 1)], adjoint=tilted(1), **SEARCH))()
