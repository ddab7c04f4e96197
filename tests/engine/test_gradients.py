"""Derivatives through `minimize`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsos

BOX = [(-2.0, 2.0)] * 2
# A quick compile and a tight optimum. The derivatives never see the method.
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 30_000}


@pytest.fixture(autouse=True)
def _no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def assert_derivatives(search, cases, modes=(jax.jacrev,)):
    """A case is (p, further data, the closed form of x and fun in p, the tolerance)."""

    def pair(p, data):
        result = search(p, data)
        return jnp.append(result.x, result.fun)

    columns = [np.array(column, float) for column in list(zip(*cases, strict=True))[:2]]
    for mode in modes:
        for ours, (p, _, closed_form, atol) in zip(
            jax.jit(jax.vmap(mode(pair)))(*columns), cases, strict=True
        ):
            steps = 1e-6 * np.eye(len(p))
            rises = [np.append(*closed_form(p + h)) - np.append(*closed_form(p - h)) for h in steps]
            np.testing.assert_allclose(ours, np.transpose(rises) / 2e-6, atol=atol, err_msg=str(p))


@pytest.mark.slow
def test_interior_active_bounds_and_a_flat_valley_in_both_modes():
    def search(p, matrix):
        # The exponent is traced too, and its own slope is NaN at a negative base.
        cost = lambda x, a, power: jnp.sum((matrix @ (x - a)) ** power)  # noqa: E731
        return jaxsos.minimize(cost, jaxsos.Bounds(jnp.full(2, p[2]), p[3]), args=(p[:2], 2.0), **SEARCH)

    def clipped(p):
        x = np.clip(p[:2], p[2], p[3])
        return x, np.sum((x - p[:2]) ** 2)

    # Inside, at one bound, in a corner, and inside but very near a bound.
    points = [[0.3, -1, -2, 2], [3, 0.5, -2, 1.5], [3, -4, -2, 1], [0.9999, -1.9999, -2, 1]]
    valley = ([1, 0, -2, 2], [[1, 1], [0, 0]], lambda p: (np.full(2, p[:2].mean()), 0), 1e-6)
    fixed = ([0, 0, 1, 1], np.zeros((2, 2)), lambda p: (np.full(2, p[2]), 0), 1e-6)
    cases = [*((p, np.eye(2), clipped, 1e-4) for p in points), valley, fixed]
    assert_derivatives(search, cases, (jax.jacrev, jax.jacfwd))


@pytest.mark.slow
def test_inequalities_curved_or_linear_active_or_not():
    def search(p, data):
        weights, (tilt, bend), first, second, box = data
        limits = [lambda x, p: bend * jnp.sum(x**2) + first @ x - p[2], lambda x, p: second @ x - p[3]]
        cost = lambda x, p: weights @ (x - p[:2]) ** 2 + tilt * x.sum()  # noqa: E731
        return jaxsos.minimize(cost, jnp.stack([box, box]), args=(p,), ineq=limits, **SEARCH)

    def on_a_disc(p):
        x = p[:2] * min(1, np.sqrt(p[2]) / np.linalg.norm(p[:2]))
        return x, np.sum((x - p[:2]) ** 2)

    def on_a_line(p):
        short = -p[2] - p[:2].sum()
        return p[:2] + short * np.array([2, 1]) / 3, 2 * short**2 / 3

    def at_a_vertex(p):
        x = np.linalg.solve([[1, 2], [2, 1]], p[2:])
        return x, -x.sum()

    disc = [[1, 1], [0, 1], [0, 0], [1, 0], [-2, 2]]
    cases = [([*a, 1, 1.9], disc, on_a_disc, 1e-4) for a in ([2, 1], [0.2, 0.3], [0.9995, 0])]
    # The constraint stays active in a box so wide that every bound is near.
    cases.append(([0, 0, -1, 2000], [[1, 2], [0, 0], [-1, -1], [1, 0], [0, 1000]], on_a_line, 1e-4))
    cases.append(([0, 0, 1, 1], [[0, 0], [-1, 0], [1, 2], [2, 1], [-2, 2]], at_a_vertex, 1e-6))
    assert_derivatives(search, cases)


@pytest.mark.slow
def test_an_objective_with_only_a_reverse_rule_and_with_a_key_and_integers_in_args():
    square = jax.custom_vjp(lambda z: z**2)
    square.defvjp(lambda z: (z**2, z), lambda z, cotangent: (2 * z * cotangent,))

    def value(a):
        cost = lambda x, a, order, key: square(x - a[order]).sum() + jax.random.normal(key)  # noqa: E731
        result = jaxsos.minimize(cost, BOX, args=(a, np.array([1, 0]), jax.random.key(0)), **SEARCH)
        return result.fun + 5 * result.x.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(value))(np.array([3.0, 0.5])), [2, 5], atol=1e-6)


@pytest.mark.slow
def test_an_equality_with_a_bound_and_a_closure():
    def closed_form(p):
        first = min((p[0] - p[1] + p[2]) / 2, 2)
        x = np.array([first, p[2] - first])
        return x, np.sum((x - p[:2]) ** 2)

    def search(p, _):
        method = jaxsos.de(pop_size=20, handler="epsilon_schedule")
        options = SEARCH | {"method": method, "eq_tol": 1e-7}
        return jaxsos.minimize(lambda x: distance(x, p[:2]), BOX, eq=lambda x: x.sum() - p[2], **options)

    assert_derivatives(search, [(p, 0, closed_form, 1e-4) for p in ([1, 0.5, 0.4], [5, -1, 1])])


@pytest.mark.slow
def test_maximize_pytrees_integers_and_second_derivatives():
    def height(v, a):
        return -((v["x"] - a * v["n"]) ** 2) - (v["n"] - 2.2) ** 2 + a**3

    def peak(a):
        box = jaxsos.Bounds({"x": -9.0, "n": 0}, {"x": 9.0, "n": 5})
        whole = {"x": False, "n": True}
        best = jaxsos.minimize(
            height, box, args=(a,), integrality=whole, maximize=True, runs=2, **SEARCH
        ).best()
        return best.fun + 10 * best.x["x"] + 100 * best.x["n"]

    slope, curvature = jax.jit(lambda a: jax.jvp(jax.grad(peak), (a,), (1.0,)))(1.5)
    np.testing.assert_allclose([slope, curvature], [3 * 1.5**2 + 10 * 2, 6 * 1.5], atol=1e-4)


def test_memory_of_a_gradient_does_not_grow_with_the_budget():
    def size(budget):
        value = lambda a: jaxsos.minimize(distance, BOX, args=(a,), **SEARCH | {"max_evals": budget}).fun  # noqa: E731
        return jax.jit(jax.grad(value)).lower(np.ones(2)).compile().memory_analysis().temp_size_in_bytes

    assert size(10**8) <= 1.1 * size(10**3)


def test_a_host_function_says_that_it_has_no_derivative():
    with pytest.raises(TypeError, match="host function has no derivative"):
        jax.grad(lambda a: jaxsos.minimize(jaxsos.host(distance), BOX, args=(a,), **SEARCH).fun)(1.0)


@pytest.mark.slow
def test_a_multimodal_problem_matches_finite_differences():
    def rugged(x, a):
        return jnp.sum((x - a) ** 2 - 2 * jnp.cos(7 * x))

    def outer(a):
        options = {"key": 0, "method": "de", "max_evals": 8000, "polish": optax.lbfgs()}
        result = jaxsos.minimize(rugged, BOX, args=(a,), **options)
        return result.fun + jnp.sum(result.x * jnp.array([3.0, -5.0]))

    both, a = jax.jit(jax.value_and_grad(outer)), np.array([0.7, -1.1])
    differences = [(both(a + step)[0] - both(a - step)[0]) / 2e-2 for step in 1e-2 * np.eye(2)]
    np.testing.assert_allclose(both(a)[1], differences, atol=1e-4)
