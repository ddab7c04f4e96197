"""`has_aux`: one simulation serves the cost, the constraints and `result.aux`."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsos
from jaxsos import host, noisy

BOX = [(0.1, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 1500}

pytestmark = pytest.mark.xdist_group("aux")


class Report(NamedTuple):
    stress: float
    at: np.ndarray
    thick: bool


def beam(x, load):
    """Under `limit`, the least cost is 2√load, at x = (√load, √load)."""
    return x[0] + x[1], {"report": Report(load / (x[0] * x[1]), x, x[0] > 1), "count": 3, "nothing": None}


def limit(x, aux, load):
    return aux["report"].stress - 1


def assert_is_aux_at_x(result, load=4.0):
    report = result.aux["report"]
    np.testing.assert_array_equal(report.at, result.x)
    np.testing.assert_allclose(report.stress, load / np.prod(result.x, -1), rtol=1e-6)
    np.testing.assert_array_equal(report.thick, result.x[..., 0] > 1)
    assert np.all(result.aux["count"] == 3) and result.aux["nothing"] is None


def test_the_search_is_that_of_separate_functions_and_keeps_the_aux_of_x():
    options = SEARCH | {"args": (4.0,), "runs": 3}
    result = jaxsos.minimize(beam, BOX, ineq=limit, has_aux=True, **options)
    apart = jaxsos.minimize(lambda x, load: x.sum(), BOX, ineq=lambda x, a: a / (x[0] * x[1]) - 1, **options)
    np.testing.assert_array_equal(result.history, apart.history)
    assert_is_aux_at_x(result)
    assert_is_aux_at_x(result.best())
    assert apart.aux is None
    # A budget that ends within a batch, or with the first population.
    for budget in (20, 31):
        options["max_evals"] = budget
        assert_is_aux_at_x(jaxsos.minimize(beam, BOX, ineq=limit, has_aux=True, **options))


def test_a_traced_simulation_runs_once_a_point():
    seen = []

    def simulate(x):
        seen.append(x)
        return np.asarray(x[0] * x[1])

    def cost(x):
        area = jax.pure_callback(simulate, x[0], x, vmap_method="sequential")
        return area, area

    limits = {"ineq": [lambda x, area: 1 - area, lambda x, area: area - 9], "eq": lambda x, area: area - x[0]}
    result = jaxsos.minimize(cost, BOX, has_aux=True, **limits, **SEARCH | {"max_evals": 100})
    assert len(seen) == result.nfev == 100


@pytest.mark.slow
def test_another_structure_with_the_same_numbers_is_not_confused():
    for name in "ab":
        result = jaxsos.minimize(lambda x, name=name: (x.sum(), {name: x}), BOX, has_aux=True, **SEARCH)
        assert list(result.aux) == [name]


@pytest.mark.parametrize("reevaluate", [False, True])
@pytest.mark.slow
def test_a_noisy_aux_is_a_draw_at_x(reevaluate):
    def cost(x, key):
        value = x.sum() + jax.random.normal(key)
        return value, (value, x)

    result = jaxsos.minimize(noisy(cost), BOX, has_aux=True, reevaluate=reevaluate, runs=8, **SEARCH)
    value, x = result.aux
    np.testing.assert_array_equal(x, result.x)
    if reevaluate:  # A fresh draw, and not the luckiest.
        assert abs(np.mean(value - x.sum(1))) < 1.2
    else:
        np.testing.assert_array_equal(value, result.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    [{"polish": optax.lbfgs()}, pytest.param({"method": "memetic_sos"}, marks=pytest.mark.exhaustive)],
    ids=["polish", "memetic"],
)
def test_searches_with_gradients_differentiate_through_the_aux(way):
    options = SEARCH | {"max_evals": 600, "args": (4.0,)} | way
    result = jaxsos.minimize(beam, BOX, ineq=limit, has_aux=True, **options)
    np.testing.assert_allclose(result.fun, 4, atol=1e-6)
    assert_is_aux_at_x(result)


def test_a_state_keeps_its_aux_through_a_checkpoint_and_a_pickle(tmp_path):
    def begin():
        return jaxsos.init(beam, BOX, ineq=limit, has_aux=True, args=(4.0,), **SEARCH)

    state = jaxsos.step(begin())
    jaxsos.save(tmp_path / "search.npz", state)
    for copy in (jaxsos.load(tmp_path / "search.npz", begin()), pickle.loads(pickle.dumps(state))):
        np.testing.assert_array_equal(copy.result().x, state.result().x)
        assert_is_aux_at_x(copy.result())


def plain_square(x):
    return x**2


def forward_only_square(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]


@jax.custom_vjp
def reverse_only_square(x):
    return x**2


reverse_only_square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("square", "mode"),
    [
        pytest.param(plain_square, jax.jacrev, marks=pytest.mark.exhaustive),
        (forward_only_square, jax.jacrev),
        pytest.param(reverse_only_square, jax.jacfwd, marks=pytest.mark.exhaustive),
    ],
)
def test_the_aux_has_the_total_derivative_in_either_mode(square, mode):
    def solve(a):
        """x is (a, 2a), so the aux is a³(1, 4) and a·i."""

        def cost(x):
            return jnp.sum(square(x - a * jnp.array([1, 2]))), (a * square(x), 1j * x[0], jnp.argmax(x))

        cubes, imaginary, _ = jaxsos.minimize(cost, BOX, has_aux=True, **SEARCH).aux
        return jnp.append(cubes, imaginary.imag)

    np.testing.assert_allclose(jax.jit(mode(solve))(1.5), [3 * 1.5**2, 12 * 1.5**2, 1], rtol=1e-4)


@pytest.mark.slow
def test_constraints_on_the_aux_enter_the_derivatives():
    def solve(load):
        result = jaxsos.minimize(
            beam, BOX, ineq=limit, has_aux=True, args=(load,), **SEARCH | {"max_evals": 6000}
        )
        return jnp.array([result.fun, result.aux["report"].at[0], result.aux["report"].stress])

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(4.0), [0.5, 0.25, 0], atol=1e-3)


@pytest.mark.slow
def test_a_host_function_under_jit_needs_the_shapes_and_no_extra_call():
    calls = []
    fun = host(lambda x, load: calls.append(x) or beam(x, load))
    options = SEARCH | {"max_evals": 110, "ineq": limit}

    def solve(has_aux):
        return jax.jit(lambda load: jaxsos.minimize(fun, BOX, args=(load,), has_aux=has_aux, **options))(4.0)

    with pytest.raises(TypeError, match=r"told the shapes.*ShapeDtypeStruct"):
        solve(True)
    result = solve(jax.eval_shape(beam, np.ones(2), 4.0)[1])
    assert_is_aux_at_x(result)
    assert len(calls) == 110
    np.testing.assert_allclose(result.x, jaxsos.minimize(beam, BOX, args=(4.0,), has_aux=True, **options).x)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (jnp.sum, {}, r"returned one value; return a pair"),
        (host(np.sum), {}, r"returned one value; return a pair"),
        (lambda x: (x[0], x, x), {}, r"returned 3 values"),
        (lambda x: (x, x), {}, r"must return a scalar"),
        (lambda x: (x[0], "fine"), {}, r"the aux holds a str"),
        (lambda x: (x[0], jax.random.key(0)), {}, r"key_data"),
        (lambda x: (x[0], x), {"ineq": lambda x: x}, r"called as ineq\(x, aux\).*add aux"),
        (lambda x: (x[0], x), {"has_aux": False}, r"pass has_aux=True"),
        (host(lambda x: (x[0], x)), {"has_aux": False}, r"pass has_aux=True"),
        (lambda x: (x[0], x), {"has_aux": "yes"}, r"has_aux must be True, False"),
        (host(np.sum, feasible_only=True), {"ineq": lambda x, aux: x}, r"drop feasible_only"),
        (host(np.sum), {"ineq": noisy(lambda x, aux, key: x)}, r"noisy constraint cannot"),
    ],
)
def test_misuse_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsos.minimize(fun, BOX, **SEARCH | {"has_aux": True} | options)
