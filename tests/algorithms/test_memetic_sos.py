import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick_compile import once

import jaxsos
from jaxsos import functions
from jaxsos._algorithms._shared import jumps, lbfgs

SEARCH = {"key": 0, "method": "memetic_sos"}


def test_the_compact_memory_is_the_bfgs_recursion_over_the_last_pairs():
    rng = np.random.default_rng(0)
    root, slope, steps = rng.normal(size=(9, 9)), rng.normal(size=9), rng.normal(size=(lbfgs.MEMORY + 4, 9))
    changes = steps @ (root @ root.T) + 0.1 * rng.normal(size=steps.shape)

    def ours(steps, changes):
        def add(memory, pair):
            return lbfgs.remember(memory, *pair, jnp.bool_(True), jnp.bool_(False), jnp.array(3.0))

        memory, _ = jax.lax.scan(add, lbfgs.blank(jnp.zeros(9)).memory, (steps, changes))
        return lbfgs.inverse_hessian_times(memory, slope)

    inverse = np.eye(9) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y in zip(steps[-lbfgs.MEMORY :], changes[-lbfgs.MEMORY :], strict=True):
        left = np.eye(9) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(once(ours, steps, changes), inverse @ slope, rtol=1e-10)


def test_jumps_that_pay_are_drawn_more_and_none_dies_out():
    successes, evaluations = 30.0 * (np.arange(jumps.KINDS) == 4), np.full(jumps.KINDS, 1000.0)
    tally = jumps.Tally(*(np.append(sums, sums.sum()) for sums in (successes, evaluations)))
    shares = np.bincount(once(jumps.pick_kind, tally, np.linspace(0, 1, 1000, endpoint=False))) / 1000
    assert len(shares) == jumps.KINDS and shares[4] > 0.6 and shares.min() >= 0.03


@pytest.mark.slow
@pytest.mark.optimised
def test_it_finds_the_icosahedron_of_13_atoms():
    problem = functions.get("lennard_jones", 39)
    result = jaxsos.minimize(problem, **SEARCH, runs=6, max_evals=15_000)
    np.testing.assert_allclose(result.fun, -44.326801, atol=1e-6)


def awkward(x, kind, size, width):
    """Each has its least value, 0, at z = 0."""
    z = x / width - jnp.array([0.3, -0.2, 0.1, 0.6])
    bowl = jnp.sum(z**2)
    kinds = [
        lambda: jnp.sum(100 * (z[1:] - 2 * z[:-1] - z[:-1] ** 2) ** 2 + z[:-1] ** 2),
        lambda: jnp.sum(z**2 + 0.1 * (1 - jnp.cos(30 * z))),
        lambda: jnp.abs(z).max() / 1e3,
        lambda: bowl + jnp.sqrt(0 * bowl),  # The gradient is NaN everywhere.
        lambda: jnp.where(z[0] > 0.01, jnp.nan, bowl),
        lambda: jnp.floor(100 * bowl),
    ]
    return size * jax.lax.switch(kind, kinds)


@pytest.mark.slow
def test_valleys_ripples_kinks_nan_and_steps_in_any_units():
    for kind in range(6):
        for size, width in ((1.0, 1.0), (1e-200, 1e50), (1e200, 1e-50)):
            box, args = [(-width, width)] * 4, (np.int32(kind), size, width)
            result = jaxsos.minimize(awkward, box, args=args, **SEARCH, runs=2, max_evals=6000)
            assert np.all(result.fun / size < 1e-7), (kind, size, result.fun)


@pytest.mark.slow
def test_equalities_inequalities_and_integers_together():
    def cost(v):
        return jnp.sum(v["x"] * jnp.arange(1, 4)) + (v["n"] - 3.4) ** 2

    box = jaxsos.Bounds({"x": np.full(3, -5.0), "n": 1}, {"x": np.full(3, 5.0), "n": 9})
    limits = {
        "eq": lambda v: 1e6 * (jnp.sum(v["x"] ** 2) - v["n"]),
        "ineq": lambda v: -1e-6 * (v["x"][2] + 1),
    }
    result = jaxsos.minimize(
        cost, box, integrality={"x": False, "n": True}, **limits, **SEARCH, max_evals=1500
    )
    # With the third variable at −1, the others lie against (1, 2) on a circle of radius √(n − 1).
    assert result.feasible and result.x["n"] == 4
    np.testing.assert_allclose(result.fun, -3 - np.sqrt(5 * 3) + 0.36, atol=1e-9)


@pytest.mark.slow
def test_a_resumed_search_equals_an_unbroken_one_in_boxes_of_any_size(tmp_path):
    def begun(middle, width):
        box = [(middle - width, middle + width)] * 3 + [(middle, middle)]
        return jaxsos.init(awkward, box, args=(np.int32(1), 1.0, width or 1.0), **SEARCH, max_evals=200)

    def stepped(state, count):
        for _ in range(count):
            state = jaxsos.step(state)
            assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state._run))
        return state

    for box in ((0.0, 1.0), (0.0, 1e-305), (0.0, 1.7e308), (1e6, 1.0), (3.0, 0.0)):
        unbroken = stepped(begun(*box), 10)
        jaxsos.save(tmp_path / "search.npz", unbroken)
        resumed = jaxsos.load(tmp_path / "search.npz", begun(*box))
        np.testing.assert_array_equal(stepped(resumed, 30).population, stepped(unbroken, 30).population)


def test_a_function_without_derivatives_is_sent_to_another_method():
    def outside(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    for fun in (outside, jaxsos.host(np.sum)):
        with pytest.raises(TypeError, match=r"needs derivatives.*adaptive_sos"):
            jaxsos.minimize(fun, [(0, 1)], **SEARCH)
