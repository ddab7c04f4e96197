"""`minimize`, `init` and `step` under JAX's settings and checks, and inputs that only a run can judge."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax
from jax.experimental import checkify

import jaxsos
from jaxsos import Bounds, Status

BOX = [(-2, 2)] * 2
DE = {"key": 0, "method": jaxsos.de(pop_size=8), "max_evals": 600}


def bowl(x, centre):
    return lax.fori_loop(0, 2, lambda k, total: total + (x[k] - centre) ** 2, 0.0)


def searched(centre, fun=bowl):
    return jaxsos.minimize(fun, BOX, args=(centre,), **DE).x[0]


def stepped(centre, fun=bowl):
    return jaxsos.step(jaxsos.init(fun, BOX, args=(centre,), **DE)).result().fun


@pytest.mark.slow
@pytest.mark.parametrize("setting", [jax.disable_jit, jax.checking_leaks])
@pytest.mark.parametrize("solve", [searched, stepped])
def test_a_setting_changes_no_result(solve, setting):
    ways = [solve, jax.jit(jax.value_and_grad(solve))]
    expected = [way(1.0) for way in ways]
    with setting():
        for way, values in zip(ways, expected, strict=True):
            np.testing.assert_allclose(way(1.0), values, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [searched, stepped])
def test_checkify_reaches_a_check_in_the_objective(solve):
    def guarded(x, limit):
        checkify.check(x[0] < limit, "x is {} here", x[0])
        return jnp.sum((x - 1) ** 2)

    checked = jax.jit(jax.vmap(checkify.checkify(lambda limit: solve(limit, guarded))))
    assert checked(jnp.array([3.0, 4.0]))[0].get() is None
    assert "x is" in checked(jnp.array([3.0, 0.0]))[0].get()


@pytest.mark.slow
def test_checkify_passes_a_search_that_has_no_check():
    error, x = checkify.checkify(searched, checkify.all_checks)(1.0)
    assert error.get() is None
    np.testing.assert_allclose(x, 1, atol=1e-3)


@pytest.mark.slow
def test_an_objective_may_sum_over_the_axis_of_a_vmap():
    def total(x, centre):
        return lax.psum(bowl(x, centre), "data")

    found = jax.vmap(lambda centre: searched(centre, total), axis_name="data")(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(found, 0.5, atol=1e-3)


def pooled(centre, weight, **options):
    """With the centres 0 and 1 and the weights 1 and 3, the least value is 0.75, at 0.75."""

    def total(x):
        return lax.psum(weight * jnp.sum((x - centre) ** 2), "data")

    return jaxsos.minimize(total, BOX[:1], **DE | options)


def over_members(function):
    return lambda centres: jax.vmap(function, axis_name="data")(centres, jnp.array([1.0, 3.0]))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"polish": optax.sgd(0.1)}, {"method": "memetic_sos"}], ids=list)
def test_gradient_steps_follow_the_whole_sum_over_an_axis(options):
    result = jax.jit(over_members(lambda *data: pooled(*data, **options)))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose([result.x[:, 0], result.fun], 0.75, rtol=1e-6)


@pytest.mark.slow
def test_a_sum_over_an_axis_gives_the_derivative_of_fun_and_refuses_that_of_x():
    centres = jnp.array([0.0, 1.0])
    slopes = jax.jit(jax.grad(lambda centres: over_members(pooled)(centres).fun[0]))(centres)
    np.testing.assert_allclose(slopes, [-1.5, 1.5], rtol=1e-6)
    with pytest.raises(TypeError, match=r"use jax\.shard_map"):
        jax.jit(jax.grad(lambda centres: over_members(pooled)(centres).x[0, 0]))(centres)


@pytest.mark.slow
def test_an_objective_may_read_its_place_on_an_axis():
    def solve():
        return jaxsos.minimize(lambda x: bowl(x, lax.axis_index("data")), BOX, **DE).x[0]

    np.testing.assert_allclose(jax.vmap(solve, axis_name="data", axis_size=2)(), [0, 1], atol=1e-3)


@pytest.mark.slow
def test_a_check_in_a_branch_fires_only_there_and_survives_a_polish():
    def guarded(x, limit):
        def positive():
            checkify.check(x[0] > limit, "x is too small")
            return x[0]

        return jnp.sum((x - 1) ** 2) + 0 * lax.cond(x[0] > 0, positive, lambda: x[0])

    def solve(limit):
        return jaxsos.minimize(guarded, BOX, args=(limit,), polish=optax.sgd(0.1), runs=2, **DE).x

    checked = jax.jit(checkify.checkify(solve))
    assert checked(0.0)[0].get() is None and "too small" in checked(1.5)[0].get()


@pytest.mark.slow
def test_guards_against_transfers_and_nan_pass_a_state():
    with jax.transfer_guard_host_to_device("disallow"), jax.debug_nans():
        values = jaxsos.step(jaxsos.init(jnp.sum, BOX, key=0, method="lshade", max_evals=60)).values
    assert np.isnan(values[-1]) and np.isfinite(values[0])


@pytest.mark.slow
def test_noise_is_the_same_under_another_default_generator():
    noisy = jaxsos.noisy(lambda x, key: x.sum() + jax.random.normal(key))
    with jax.default_prng_impl("rbg"):
        assert jax.eval_shape(lambda: jaxsos.minimize(noisy, BOX, **DE).x).shape == (2,)


@pytest.mark.slow
def test_a_ref_may_be_made_inside_the_objective_but_not_read_from_outside():
    def with_scratch(x, centre):
        scratch = jax.new_ref(x)
        scratch[0] = scratch[0] - centre
        return jnp.sum(scratch[...] ** 2)

    np.testing.assert_allclose(jax.jit(lambda centre: searched(centre, with_scratch))(1.0), 1, atol=1e-3)
    with pytest.raises(TypeError, match=r"pass ref\[\.\.\.\] in args"):
        searched(jax.new_ref(jnp.ones(())), lambda x, ref: bowl(x, ref[...]))


@pytest.mark.slow
def test_a_python_number_gives_way_to_float32_in_a_custom_rule():
    scaled = jax.custom_vjp(lambda x, factor: x * factor)
    scaled.defvjp(lambda x, factor: (x * factor, factor), lambda factor, slope: (slope * factor, None))
    box, options = np.array(BOX, "float32"), DE | {"polish": optax.sgd(0.5)}
    result = jaxsos.minimize(lambda x: jnp.sum((scaled(x, 0.5) - 0.5) ** 2), box, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.slow
def test_an_objective_may_switch_to_float64_for_itself():
    table = np.array([1 + 1e-9, 1.0])

    def gap(x):
        with jax.enable_x64(True):
            centre = (1e9 * (jnp.asarray(table) - 1)).astype("float32")
        return jnp.sum((x - centre) ** 2)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jaxsos.minimize(gap, BOX, **DE).x, [1, 0], atol=1e-3)


def test_an_ellipsis_in_args_is_passed_on():
    def fun(x, index, table):
        return jnp.sum((x - table[index]) ** 2)

    result = jaxsos.minimize(fun, BOX, args=(np.s_[..., 0], np.eye(2)), **DE)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "options"),
    [
        (np.array([-2.0, 3.0]), {"x0": np.ones(1), "log": True}),
        (np.array([2**24 + 1, 2**24 + 9]), {"integrality": True}),
        (np.array([100_000_003, 100_000_001]), {}),
    ],
    ids=["negative logarithm", "skipped integers", "reversed integers"],
)
def test_traced_bounds_fail_though_rounding_would_hide_their_fault(bounds, options):
    def solve(pair):
        box = Bounds(pair[:1], pair[1:], log=options.get("log", False))
        return jaxsos.minimize(jnp.sum, box, **DE | {k: v for k, v in options.items() if k != "log"})

    with jax.enable_x64(False):
        assert jax.jit(solve)(bounds).status == Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 210])
def test_the_default_traces_where_implicit_promotion_is_forbidden(dim):
    """`check_method` tries this with constraints, which replace the default's BFGS and L-BFGS."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shape = jax.eval_shape(lambda: jaxsos.minimize(jnp.sum, [(0, 1)] * dim, x0=np.ones(dim), key=0).x)
    assert (shape.shape, shape.dtype) == ((dim,), np.float64)


@pytest.mark.slow
def test_a_polish_may_close_over_a_traced_rate():
    def polished(rate):
        options = DE | {"max_evals": 20, "polish_evals": 10, "polish": optax.sgd(rate)}
        return jaxsos.minimize(bowl, BOX, args=(1.0,), **options).fun

    still, exact = jax.vmap(polished)(jnp.array([0.0, 0.5]))
    assert exact < 1e-20 < 1e-3 < still


@pytest.mark.slow
def test_a_polish_needs_forward_mode_only():
    def shrunk(x):
        y = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 0.9 * c[1]), (0, x))[1]
        return jnp.sum((y - 1) ** 2)

    result = jaxsos.minimize(shrunk, BOX, polish=optax.lbfgs(), **DE | {"max_evals": 300})
    np.testing.assert_allclose(result.x, 0.9**-3, rtol=1e-8)


def products(solve):
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones((6, 2), "float32"))
    return [line for line in exported.mlir_module().splitlines() if "stablehlo.dot" in line]


@pytest.mark.slow
@pytest.mark.parametrize("solve", [searched, stepped])
def test_products_keep_their_precision_on_a_gpu_unless_the_user_has_chosen(solve):
    def fit(precision):
        helper = jax.jit(lambda a, x: jnp.matmul(a, x.astype(a.dtype), precision=precision))
        return products(lambda a: solve(a, lambda x, a: jnp.sum((helper(a, x) - 1) ** 2)))

    assert (lines := fit(None)) and all("HIGHEST" in line for line in lines)
    assert (lines := fit("default")) and not any("HIGHEST" in line for line in lines)
    with jax.default_matmul_precision("tensorfloat32"):
        assert (lines := fit(None)) and not any("HIGHEST" in line for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
def test_objectives_that_differ_in_a_higher_custom_rule_share_nothing(order):
    def cube(factor):
        """x³, whose derivative of this order is multiplied by `factor`."""

        def derivative(k):
            function = jax.custom_jvp(lambda x: [x**3, 3 * x**2, 6 * x, 6 + 0 * x, 0 * x][min(k, 4)])
            slope = factor if k + 1 == order else 1
            function.defjvp(lambda p, t: (function(*p), slope * derivative(k + 1)(*p) * t[0]))
            return function

        return lambda x, a: derivative(0)(x[0]) - a * x[0]

    def change(factor):
        """x = √(a/3), which at a = 3 has the derivatives 1/6 and −1/36."""

        def solve(a):
            return jaxsos.minimize(cube(factor), [(0, 2)], args=(a,), **DE).x[0]

        return jax.jit(jax.grad(solve) if order == 2 else jax.grad(jax.grad(solve)))(3.0)

    expected = [1 / 12, 1 / 6] if order == 2 else [-1 / 18, -1 / 36]
    np.testing.assert_allclose([change(2.0), change(1.0)], expected, rtol=1e-4)


GOOD = {"low": 1.0, "high": 2.5, "eq_tol": 1e-4, "target": -1.0, "x0": 2.0}
BAD = [
    {"low": 3.0},
    {"low": np.nan},
    {"low": 1.2, "high": 1.8},  # No whole number lies between.
    {"eq_tol": -1.0},
    {"eq_tol": np.inf},
    {"target": np.nan},
    {"x0": np.nan},
]


@pytest.mark.slow
def test_bad_traced_input_is_never_a_success():
    def solve(given):
        box = Bounds(jnp.full(2, given["low"]), jnp.full(2, given["high"]))
        options = DE | {"eq_tol": given["eq_tol"], "target": given["target"], "x0": jnp.full(2, given["x0"])}
        return jaxsos.minimize(lambda x: -x.sum(), box, integrality=[True, False], **options)

    cases = [GOOD | change for change in [{}, *BAD]]
    result = jax.vmap(solve)({name: np.array([case[name] for case in cases]) for name in GOOD})
    assert result.status.tolist() == [Status.TARGET_REACHED] + [Status.INVALID_INPUT] * len(BAD)
    assert result.success.tolist() == [True] + [False] * len(BAD)
    assert "reversed bounds" in result.message


@pytest.mark.slow
def test_the_message_names_float32_only_if_it_cannot_meet_an_equality():
    def solve(size, total):
        box = Bounds(np.zeros(2, "float32"), np.full(2, size, "float32"))
        options = DE | {"args": (np.float32(total),), "eq": lambda x, total: x[0] + 0.21 * x[1] - total}
        return jaxsos.minimize(lambda x, _: x @ x, box, **options).message

    assert "float32" in solve(2e6, 1e6)
    assert solve(2, 1) == "the budget is spent"
    assert solve(2, 5) == "no feasible point was found"


TABLE = np.ones((2, 2))


@pytest.mark.parametrize(
    ("fun", "options", "remedy"),
    [
        (lambda x: TABLE[jnp.argsort(x), 0].sum(), {}, "jnp.asarray"),
        (lambda x, key: x.sum(), {}, "jaxsos.noisy"),
        (jnp.sum, {"pop_size": 30}, r"method=jaxsos.de\(pop_size="),
        (jnp.sum, {"popsize": 30}, r"method=jaxsos.de\(pop_size="),
        (jnp.sum, {"maxiter": 30}, "max_evals"),
        (jnp.sum, {"seed": 30}, "key"),
        (jnp.sum, {"constraints": ()}, "ineq"),
        (jnp.sum, {"maximise": True}, "'maximize'"),
        (jnp.sum, {"x0": np.array([2.0000005, 0])}, "2.0000005"),
    ],
)
@pytest.mark.parametrize("entry", [jaxsos.minimize, jaxsos.init])
def test_an_ordinary_mistake_gets_its_remedy(entry, fun, options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        entry(fun, BOX, **DE, **options)


def test_taking_a_problem_apart_calls_no_function():
    calls = []
    problem = jaxsos.Problem(calls.append, scipy.optimize.Bounds([0, 0], [1, 1]), ineq=calls.append)
    jax.tree.leaves(problem)
    assert jax.tree.map(lambda a, b: a, problem, problem).fun == calls.append
    assert not calls
