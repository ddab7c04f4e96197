"""Every registered method passes the public checks, and a few that only a built-in method must."""

import contextlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from costly_checks import sampled

import jaxsos
from jaxsos._conformance import checks
from jaxsos._conformance.problems import BOWL, REAL, landscape
from jaxsos._core.registry import METHODS, get_method
from jaxsos._engine import driver, loop
from jaxsos._engine.job import make_job
from jaxsos._parallel import dispatch

BOX, CENTRE = REAL.box, REAL.centre
VARIANTS = {name: (name, {}) for name in jaxsos.methods()} | {
    f"{name}-sequential": (name, {"schedule": "sequential"})
    for name in jaxsos.methods()
    if hasattr(METHODS[name], "schedule")
}
SEEDED = json.loads((Path(__file__).parent / "data" / "seeded-0.1.0.json").read_text())
# These share the plain call's program.
PLAIN = (checks.optimizes, checks.runs_are_independent, checks.new_numbers_compile_nothing, checks.nan_loses)
# Each of these compiles a program of its own.
COSTLY = [check for check in checks.CHECKS if check not in PLAIN]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def marks(variant):
    return [pytest.mark.xdist_group(variant), *[pytest.mark.slow] * (variant != "de")]


# The sequential schedule is the same code in every method that has it.
CHECKED = [*jaxsos.methods(), "sos-sequential", "eps_sosms-sequential"]


def configured(variant):
    name, options = VARIANTS[variant]
    return checks.sized(get_method(name, **options))


# Ask/tell must equal the plain call, and the two builds round differently, so a method keeps to one.
OPTIMISED = ("adaptive_sos", "sos")


@pytest.fixture(
    scope="module",
    params=[pytest.param(v, marks=marks(v) + [pytest.mark.optimised] * (v in OPTIMISED)) for v in CHECKED],
)
def method(request):
    return configured(request.param)


@pytest.mark.parametrize("check", PLAIN, ids=lambda check: check.__name__)
def test_rule(method, check):
    check(method)


@pytest.mark.parametrize("check", COSTLY, ids=lambda check: check.__name__)
@pytest.mark.parametrize("variant", [pytest.param(v, marks=marks(v) + sampled(v)) for v in CHECKED])
def test_costly_rule(variant, check):
    result = check(configured(variant))
    if check is checks.under_jit_and_vmap:  # A built-in method must also solve its problem.
        assert np.all(result.x["n"] == 2)
        np.testing.assert_allclose(result.fun, np.array([0.5, 4.5]) + 0.09, rtol=0.2)


@pytest.mark.parametrize("check", checks.BLACK_BOX_CHECKS, ids=lambda check: check.__name__)
def test_rule_of_ask_tell(method, check):
    refused = pytest.raises(TypeError, match=r"deriv|gradient") if method.uses_gradients else None
    with refused or contextlib.nullcontext():
        check(method)


def test_memory_does_not_grow_with_the_budget(method):
    """A method that leaves its sizes open sets them by the budget, and must stop at some point."""

    def state_bytes(budget):
        open_size = method.replace(pop_size=type(method).pop_size)
        job = make_job(landscape, BOX, args=(BOWL, CENTRE, 1.0), method=open_size, key=0, max_evals=budget)
        run = jax.eval_shape(lambda: loop.start(job.task, job.method, job.key, 0))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))

    assert state_bytes(10**9) == state_bytes(10**8) < 2**23
    job = make_job(landscape, BOX, args=(BOWL, CENTRE, 1.0), method=method, key=0, max_evals=10**9)
    assert dispatch.plan(job)[0].bytes < 2**26


def test_the_memory_estimate_covers_the_state_and_the_candidates(method):
    job = make_job(jnp.sum, [(0, 1)] * 150, method=method.replace(pop_size=100), key=0)

    def held():
        run = loop.start(job.task, job.method, job.key, 0)
        phases = range(len(method.turn_phases()))
        return run.state, [driver.propose(job.task, job.method, run, 0, phase)[1].x for phase in phases]

    def rows(tree):
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree)) / (152 * 8)

    state, batches = jax.eval_shape(held)
    assert 0.8 <= job.method.rows_held(150) / (rows(state) + max(map(rows, batches))) <= 2.5


def test_sizes_that_are_too_small_are_refused(method):
    with pytest.raises(ValueError, match=r"^pop_size=1 is too small; use at least \d+$"):
        method.replace(pop_size=1)
    with pytest.raises(ValueError, match=r"^max_evals=11 cannot pay .*raise max_evals"):
        jaxsos.minimize(jnp.sum, BOX, method=method, key=0, max_evals=11)


@pytest.mark.parametrize("variant", [pytest.param(v, marks=marks(v)) for v in SEEDED])
def test_seeded_results_are_those_of_release_0_1_0(variant):
    name, options = VARIANTS[variant]
    method = get_method(name, pop_size=12, **options)
    search = jaxsos.AskTell([(-5, 5)] * 3, key=7, method=method, max_evals=400, constrained=True)
    while not search.done:
        x = search.ask()
        search.tell(((x - 1) ** 2).sum(1), ineq=x[:, 0] + x[:, 1] - 1)
    np.testing.assert_allclose(search.result().x, SEEDED[variant], rtol=1e-6)
