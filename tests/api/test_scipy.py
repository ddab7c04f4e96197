"""`scipy_method` against SciPy's protocol for custom methods, and against SciPy's own answers."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning
from support import count_compilations

import jaxsos

# It shares compiled code with test_host.py.
pytestmark = pytest.mark.xdist_group("host")

BOX = [(-5, 5)] * 2
METHOD = jaxsos.de(pop_size=20)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def solve(fun=bowl, x0=(0, 0), bounds=BOX, options=(), **problem):
    options = {"method": METHOD, "maxfev": 200} | dict(options)
    return scipy.optimize.minimize(
        fun, x0, bounds=bounds, method=jaxsos.scipy_method, options=options, **problem
    )


@pytest.mark.slow
def test_it_keeps_scipys_conventions():
    def value_and_slope(x):
        return 1e6 + np.sum((x - 1) ** 2), 2 * (x - 1)

    options = {"max_evals": 1200, "ftol": 1e-9, "workers": None}
    pairs = tuple(np.float32([[0, 5], [0, 5]]))
    with jax.enable_x64(False), pytest.warns(OptimizeWarning, match="ignores ftol;") as warned:
        result = solve(value_and_slope, jac=True, bounds=pairs, options=options)
    assert warned[0].filename == __file__
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert (result.x.dtype, result.nfev, result.nit, result.maxcv) == (np.float64, 1200, 59, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1], [1, -1]], [-np.inf, 0.5], [1, 0.5]),
        LinearConstraint(scipy.sparse.csr_array([[1.0, 2.0], [-1.0, 0.0]]), [-9, -0.5], [1, np.inf]),
        [
            NonlinearConstraint(lambda x: x[0] + x[1], -3, 1),
            {"type": "eq", "fun": lambda x: x[0] - x[1] - 0.5},
        ],
        {"type": "ineq", "fun": lambda x, top: top - x[0] - 2 * x[1], "args": (1,)},
    ],
    ids=["linear", "sparse", "nonlinear", "dict"],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_it_agrees_with_slsqp(constraints, request):
    problem = {"args": (2.0,), "bounds": Bounds(-5, 5), "constraints": constraints}
    options = {"maxfev": 4000, "traceable": request.node.callspec.id == "linear"}
    with jax.numpy_rank_promotion("raise"):
        ours = solve(x0=[9, 0], options=options, **problem)
    assert isinstance(ours, OptimizeResult)
    assert (ours.success, ours.nfev) == (True, 4000)
    assert ours.maxcv <= (1e-4 if request.node.callspec.id in ("linear", "nonlinear") else 0)
    theirs = scipy.optimize.minimize(bowl, [0, 0], method="SLSQP", **problem)
    np.testing.assert_allclose(ours.x, theirs.x, atol=2e-3)


def test_the_violation_is_the_largest_and_not_the_sum():
    beyond = [LinearConstraint([1, 0], lb=7), {"type": "eq", "fun": lambda x: x[1] - 8}]
    result = solve(x0=[5, 5], constraints=iter(beyond))
    assert (result.success, result.maxcv, result.constr_violation) == (False, 3, 3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"traceable": True}, {"runs": 2}], ids=str)
def test_a_callback_sees_each_generation_and_changes_nothing(options):
    seen, points = [], []

    def spoil(xk):
        points.append(xk.copy())
        xk[:] = np.nan

    result = solve(callback=lambda intermediate_result: seen.append(intermediate_result), options=options)
    runs = options.get("runs", 1)
    assert [(r.nit, r.nfev) for r in seen] == [(k, 20 * (k + 1) * runs) for k in range(1, 10)]
    assert [r.fun for r in seen] == sorted((r.fun for r in seen), reverse=True)
    np.testing.assert_allclose([r.fun for r in seen], [bowl(r.x) for r in seen], rtol=1e-12)
    for other in (seen[-1], solve(callback=spoil, options=options), solve(options={"runs": runs})):
        np.testing.assert_allclose(other.x, result.x, rtol=1e-9)
    np.testing.assert_array_equal(points, [r.x for r in seen])


def test_stop_iteration_ends_it_as_it_ends_scipys_methods():
    values = []

    def halt(intermediate_result):
        if len(values) >= 60:
            raise StopIteration

    def logged(x):
        values.append(bowl(x))
        return values[-1]

    ours = solve(logged, callback=halt)
    assert (ours.nit, ours.nfev, ours.fun) == (2, len(values), min(values)) == (2, 60, ours.fun)
    theirs = scipy.optimize.minimize(bowl, [0, 0], method="Nelder-Mead", callback=halt)
    assert (ours.success, ours.status, ours.message) == (theirs.success, theirs.status, theirs.message)


def test_a_second_traceable_search_compiles_nothing():
    def search(centre):
        limit = LinearConstraint([[1, 1], [1, -1]], [-np.inf, 0], [centre, 0])
        result = solve(args=centre, constraints=limit, options={"traceable": True, "maxfev": 4000})
        np.testing.assert_allclose(result.x, centre / 2, atol=2e-3)

    search(2.0)
    with count_compilations() as compiled:
        search(3.0)
    assert compiled == []


def test_a_host_objective_keeps_its_options():
    shapes = set()

    def many(x, centre):
        shapes.add(x.shape)
        return np.sum((x - centre) ** 2, axis=1)

    result = solve(jaxsos.host(many, vectorized=True), args=(2.0,), bounds=zip([-5, -5], [5, 5], strict=True))
    assert shapes == {(20, 2)}
    np.testing.assert_array_equal(result.x, solve(args=(2.0,)).x)


def test_it_serves_basinhopping_and_dual_annealing():
    inner = {"method": jaxsos.scipy_method, "bounds": BOX, "options": {"method": METHOD, "maxfev": 600}}
    hopped = scipy.optimize.basinhopping(bowl, [4, 4], niter=1, stepsize=20, minimizer_kwargs=inner, rng=0)
    annealed = scipy.optimize.dual_annealing(bowl, BOX, maxiter=1, minimizer_kwargs=inner, rng=0)
    assert (hopped.nfev, hopped.minimization_failures) == (1200, 0)
    np.testing.assert_allclose([hopped.x, annealed.x], 1, atol=1e-2)


def test_keep_feasible_is_not_dropped_in_silence():
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        solve(constraints=LinearConstraint([1, 1], ub=1, keep_feasible=True))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"options": {"maxiter": 2.5}}, "maxiter must be a whole number"),
        ({"tol": -1}, "tol=-1 is out of range"),
        ({"bounds": [(0, 1)] * 3}, "3 bounds for the 2 values"),
        ({"constraints": LinearConstraint([1], ub=1)}, "1 columns for the 2 values"),
        ({"constraints": NonlinearConstraint(np.sum, [0, 0, 0], 1)}, "1 values for 3 limits"),
        ({"constraints": {"type": "eq"}}, "has no function"),
        ({"constraints": bowl}, "is not a constraint"),
        ({"options": {"ineq": bowl}}, "constraints="),
        ({"options": {"polish": optax.sgd(1.0), "traceable": True}, "callback": print}, "drop polish"),
    ],
)
def test_bad_input_is_named(problem, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**problem)


@pytest.mark.filterwarnings("error")
def test_maxiter_counts_generations_and_tol_ends_a_settled_search():
    result = solve(options={"maxiter": 3})
    assert (result.nit, result.nfev, result.success) == (3, 80, True)
    assert "maxiter" in result.message
    loose, tight = (solve(tol=tol, options={"maxfev": 20_000}) for tol in (1e-2, 1e-12))
    assert loose.nfev < tight.nfev < 4000
    assert (tight.status, tight.success, tight.fun < 1e-12) == (jaxsos.Status.STALLED, True, True)


@pytest.mark.parametrize("bounds", [None, [(0, None)] * 2, Bounds(0)], ids=["none", "pairs", "Bounds"])
@pytest.mark.slow
def test_bounds_may_be_open(bounds):
    result = solve(x0=[1.5, 1.5], bounds=bounds, options={"maxfev": 2000})
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
