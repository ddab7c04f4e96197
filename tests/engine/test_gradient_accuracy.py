"""Derivatives through `minimize` in awkward units, precisions and sizes, and through awkward functions."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from quick_compile import once

import jaxsos
from jaxsos._engine.sensitivity.kkt import LARGEST_DENSE

pytestmark = pytest.mark.slow


def at(x, fun, bounds, **options):
    """The result of a search that is only two copies of `x`, so that a test chooses how converged it is."""
    method = jaxsos.sos(pop_size=2, phases="c")
    return jaxsos.minimize(fun, bounds, x0=jnp.stack([x, x]), key=0, method=method, max_evals=2, **options)


def both(result):
    return jnp.append(result.x, result.fun)


def random_problem(seed):
    """Convex, in five variables. p holds the centre, then a limit for each constraint and an upper bound."""
    rng = np.random.default_rng(seed)
    shape = np.eye(5) + 0.3 * rng.normal(size=(5, 5))
    return np.array([*rng.normal(size=5), 1.5, 0.2, 0.1, 0.6]), (shape, rng.normal(size=(2, 5)))


def terms(x, p, data):
    shape, planes = data
    cost = ((shape @ (x - p[:5])) ** 2).sum() + 0.1 * (x**4).sum()
    return cost, (x**2).sum() - p[5], planes[0] @ x - p[6], planes[1] @ x - p[7]


def by_slsqp(p, data):
    """SLSQP finds the active set, and a root finder solves the optimality conditions to full precision."""
    shape, planes = data

    def gradients(x):
        return 2 * shape.T @ shape @ (x - p[:5]) + 0.4 * x**3, np.vstack(
            [2 * x, planes, np.eye(5), -np.eye(5)]
        )

    def limits(x):
        return np.array([*terms(x, p, data)[1:], *(x - p[8]), *(-x - 0.7)])

    constraints = [
        {"type": "ineq", "fun": lambda x: -limits(x)},
        {"type": "ineq", "fun": lambda x: limits(x)[2]},
    ]
    x = scipy.optimize.minimize(
        lambda x: terms(x, p, data)[0], np.zeros(5), constraints=constraints, tol=1e-13
    ).x
    rows = limits(x) > -1e-6

    def conditions(z):
        slope, normals = gradients(z[:5])
        return np.append(slope + z[5:] @ normals[rows], limits(z[:5])[rows])

    x = scipy.optimize.root(conditions, np.append(x, np.ones(rows.sum())), tol=1e-14).x[:5]
    return np.append(x, terms(x, p, data)[0])


@functools.cache
def solved_by_slsqp(seed):
    """A problem, its solution, and the slopes of x and fun by central differences."""
    p, data = random_problem(seed)
    slopes = [(by_slsqp(p + h, data) - by_slsqp(p - h, data)) / 2e-6 for h in 1e-6 * np.eye(9)]
    return p, data, by_slsqp(p, data)[:5], slopes


@pytest.mark.parametrize(("dtype", "error", "atol"), [("float64", 1e-8, 1e-5), ("float32", 1e-4, 1e-2)])
def test_units_over_twelve_decades_change_no_gradient(dtype, error, atol):
    def solved(p, data, x, unit, weights):
        def term(k):
            return lambda v: weights[k] * terms(v / unit, p, data)[k]

        box = jaxsos.Bounds(-0.7 * unit, p[8] * unit)
        result = at(x * unit, term(0), box, ineq=[term(1), term(2)], eq=term(3))
        return both(result) / jnp.append(unit, weights[0])

    rng, cases, expected = np.random.default_rng(0), [], []
    for p, data, x, slopes in map(solved_by_slsqp, range(10)):
        for decades in (0, 6, 6, 6, 6):
            near = np.clip(x + error * rng.normal(size=5), -0.7 + error * rng.random(), p[8] - error / 9)
            cases.append((p, data, near, *(10 ** rng.uniform(-decades, decades, n) for n in (5, 4))))
            expected.append(np.transpose(slopes))
    with jax.enable_x64(dtype == "float64"):
        ours = once(jax.vmap(jax.jacrev(solved)), *jax.tree.map(lambda *a: np.array(a, dtype), *cases))
    np.testing.assert_allclose(ours, expected, atol=atol, rtol=atol)


def test_a_polynomial_fit_in_float32_is_as_accurate_as_a_direct_solve():
    powers = np.vander(np.linspace(0, 1, 50), 5, increasing=True).astype("float32")
    true = np.float32([1, -1, 2, -3, 1.5])

    def fit(k):
        return at(true, lambda c: jnp.sum((powers @ c - powers @ (k * true)) ** 2), [(-5, 5)] * 5).x

    with jax.enable_x64(False):
        np.testing.assert_allclose(once(jax.jacfwd(fit), 1.0), true, atol=0.02)


def test_variables_that_stand_still_may_have_slopes_that_are_not_finite():
    """An integer exponent of a negative base, and a square root that is held at 0."""

    def where(p):
        def cost(x):
            return (x[0] - p[0]) ** 2 + 0.1 * (x[0] - 5) ** x[1] + jnp.sqrt(x[2]) * (2 + x[0]) + x[3] ** p[1]

        box, whole = [(-4, 4), (1, 3), (0, 1), (-1, 1)], [False, True, False, False]
        return at(jnp.array([1.5 / 1.1, 2, 0, -1e-9]), cost, box, integrality=whole).x[0]

    # The exponent p[1] has no derivative at a negative base, and must not be given one.
    np.testing.assert_allclose(once(jax.grad(where), np.array([1.0, 2.0])), [1 / 1.1, np.nan])


def test_logarithmic_unbounded_and_vastly_bounded_variables():
    def solved(p):
        def cost(x):
            return jnp.log(x[0] / (1e-12 * p[0])) ** 2 + (x[1] - 1e4 * p[1]) ** 2 - x[2] * x[3] + x[4]

        box = jaxsos.Bounds(
            jnp.array([1e-15, -np.inf, 0, 0, p[3]]),
            np.array([1, np.inf, 1e10, 1e10, np.inf]),
            log=np.arange(5) == 0,
        )
        x = jnp.array([1.000001e-12, 1e4 + 1e-6, 1 + 1e-7, 1 - 2e-7, 1e-7])
        return both(at(x, cost, box, ineq=lambda x: x[2] + x[3] - 2 * p[2])) / np.array(
            [1e-12, 1e4, 1, 1, 1, 1]
        )

    expected = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -2, 1]]
    ours = np.array(once(jax.jacrev(solved), np.array([1.0, 1, 1, 0])))
    np.testing.assert_allclose(ours[:5], expected[:5], atol=1e-5)
    np.testing.assert_allclose(ours[5], expected[5], atol=0.03)


@pytest.mark.optimised
def test_five_thousand_variables_need_no_dense_hessian():
    """A chain of springs in mixed units, with one equality and a tenth of the variables on a bound."""
    dim, rng = 5000, np.random.default_rng(0)
    assert dim > LARGEST_DENSE
    unit, weights, held = 10 ** rng.uniform(-3, 3, dim), rng.normal(size=dim), np.arange(dim) % 10 == 0
    ends = np.r_[1, np.full(dim - 2, 2), 1]
    springs = scipy.sparse.diags([-np.ones(dim - 1), ends + 0.1, -np.ones(dim - 1)], [-1, 0, 1], format="csr")
    x = np.where(held, 1e-9, rng.uniform(0.1, 1, dim))
    load = springs @ x - held + 0.5

    def outer(load):
        def energy(v):
            return jnp.sum(jnp.diff(v / unit) ** 2) / 2 + 0.05 * jnp.sum((v / unit) ** 2) - load @ (v / unit)

        box = jaxsos.Bounds(0 * unit, 9 * unit)
        return weights @ (at(x * unit, energy, box, eq=lambda v: jnp.sum(v / unit) - x.sum()).x / unit)

    compiled = jax.jit(jax.grad(outer)).lower(load).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * dim**2 / 10
    ones = np.ones((1, (~held).sum()))
    system = scipy.sparse.bmat([[springs[~held][:, ~held], ones.T], [ones, None]], format="csc")
    expected = np.zeros(dim)
    expected[~held] = scipy.sparse.linalg.spsolve(system, np.append(weights[~held], 0))[:-1]
    np.testing.assert_allclose(compiled(load), expected, atol=1e-8)


def newton(a):
    return jax.lax.while_loop(lambda z: abs(z * z - a) > 1e-12, lambda z: (z + a / z) / 2, a + 1)


def with_reverse_rule(forward):
    root = jax.custom_vjp(newton)
    root.defvjp(lambda a: (forward(a),) * 2, lambda z, cotangent: (cotangent / (2 * z),))
    return root


def on_the_host(a):
    return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), a.dtype), a, vmap_method="expand_dims")


def matched(root, a):
    """x = a², and fun = a."""
    return at(jnp.array([4.0]), lambda x: (root(x[0] * a) - a**1.5) ** 2 + a, [(1, 9)])


@pytest.mark.parametrize("root", [newton, with_reverse_rule(newton)], ids=["while_loop", "custom_vjp"])
def test_whichever_second_derivative_exists_is_used(root):
    np.testing.assert_allclose(once(jax.jacrev(lambda a: both(matched(root, a))), 2.0), [4, 1], atol=1e-8)


def test_without_second_derivatives_fun_has_a_gradient_and_x_names_the_remedy():
    root = with_reverse_rule(on_the_host)
    np.testing.assert_allclose(once(jax.grad(lambda a: matched(root, a).fun), 2.0), 1)
    with pytest.raises(TypeError, match=r"needs second derivatives .* differentiate result.fun"):
        jax.eval_shape(jax.grad(lambda a: matched(root, a).x[0]), 2.0)
    with pytest.warns(RuntimeWarning, match="needs second derivatives"):
        np.testing.assert_allclose(once(jax.jacfwd(lambda a: both(matched(root, a))), 2.0), [np.nan, 1])
    with pytest.raises(TypeError, match="JAX cannot differentiate the objective"):
        jax.eval_shape(jax.grad(lambda a: matched(on_the_host, a).fun), 2.0)


def test_fun_has_a_gradient_through_the_default_adjoint_of_diffrax():
    def misfit(rate, observed):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return (
            diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, rate[0], max_steps=4).ys[0] - observed
        ) ** 2

    # The least rate in the box leaves (1 − 1/4)⁴.
    slope = once(jax.grad(lambda observed: at(jnp.ones(1), misfit, [(1, 3)], args=(observed,)).fun), 0.9)
    np.testing.assert_allclose(slope, 2 * (0.9 - 0.75**4))
