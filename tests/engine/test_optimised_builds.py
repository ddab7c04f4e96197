"""XLA may compute a candidate twice, with different rounding, for the objective and for the population.

The objective here reads a point's last bits, so a score that was stored with a neighbouring point shows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._engine import loop
from jaxsos._engine.job import make_job
from jaxsos._parallel import program
from jaxsos._xla.platform import Form, in_form
from jaxsos._xla.rewrite import inner_programs
from jaxsos.experiments import Study, run_study

BOX = [(-5.0, 5.0)] * 7

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def grainy(x):
    """A bowl of whole numbers, plus a fraction made of the last bits of each variable. Nothing rounds."""
    return (abs(100 * x) // 1).sum(-1) + (x.view("int64") & 15).sum(-1) / 128


def plain(options, monkeypatch):
    return jaxsos.minimize(grainy, BOX, **options)


def under_jit(options, monkeypatch):
    return jax.jit(lambda: jaxsos.minimize(grainy, BOX, **options))()


def in_lockstep(options, monkeypatch):
    monkeypatch.setattr(program, "is_accelerator", lambda device: True)
    return jaxsos.minimize(grainy, BOX, **options)


def stepped(options, monkeypatch):
    state = jaxsos.init(grainy, BOX, **options)
    while not np.all(state.done):
        state = jaxsos.step(state)
    return state.result()


def assert_scores_are_their_points(x, values):
    x, values = np.asarray(x), np.asarray(values)
    is_filled = np.isfinite(values)
    assert is_filled.mean() > 0.1
    np.testing.assert_array_equal(values[is_filled], grainy(x[is_filled]))


@pytest.mark.parametrize("way", [plain, under_jit, in_lockstep, stepped])
@pytest.mark.parametrize("method", ["adaptive_sos", "sos"])
def test_a_stored_score_belongs_to_its_stored_point(method, way, monkeypatch):
    result = way(
        {"key": 0, "method": method, "max_evals": 4000, "runs": 3, "keep_population": True}, monkeypatch
    )
    assert_scores_are_their_points(result.x, result.fun)
    assert_scores_are_their_points(result.population, result.population_values)
    assert np.all(result.nfev == 4000)
    assert np.all(result.fun < result.history[:, 0] / 3)


@pytest.mark.parametrize("method", ["adaptive_sos", "sos"])
def test_the_same_holds_in_the_program_that_a_study_shares(method):
    problems = [
        jaxsos.Problem(grainy, BOX, name="grainy"),
        jaxsos.Problem(lambda x: jnp.sum((x - 1) ** 2), BOX, name="smooth"),
    ]
    rough, smooth = run_study(Study(methods=[method], problems=problems, runs=3, max_evals=4000)).cells
    assert next(reversed(program._programs.values())).is_shared
    assert_scores_are_their_points(rough.x, rough.fun)
    np.testing.assert_allclose(smooth.fun, ((smooth.x - 1) ** 2).sum(-1), rtol=1e-12)
    assert np.all(smooth.fun < smooth.history[:, 0] / 100)


@pytest.mark.parametrize("form", [Form.CPU, Form.ACCELERATOR])
def test_a_wall_stands_between_a_candidate_and_the_objective(form):
    """Whether XLA takes the chance to round twice depends on its version, so the guard itself is checked."""
    task, method, key = make_job(grainy, BOX, key=0, method="de")[:3]
    run = jax.eval_shape(lambda: loop.start(task, method, key, 0))
    steps = jax.make_jaxpr(in_form(form, lambda run: loop._run_phase(task, method, run, 0, 0)))(run).eqns

    def calls_of_the_objective(steps):
        return [step for step in steps if step.params.get("name") == "measure"]

    if form is Form.CPU:
        branches = [
            inner for step in steps if step.primitive.name == "cond" for inner in inner_programs(step)
        ]
        assert not calls_of_the_objective(steps)
        assert any(calls_of_the_objective(branch.eqns) for branch in branches)
    else:
        (call,) = calls_of_the_objective(steps)
        barriers = [step for step in steps if step.primitive.name == "optimization_barrier"]
        assert any(output is call.invars[-1] for barrier in barriers for output in barrier.outvars)
