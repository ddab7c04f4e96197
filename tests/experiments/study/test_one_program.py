"""Cells that share a compiled program: their results, their failures and their checkpoints."""

import ctypes
import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jaxsos
from jaxsos._parallel import dispatch, program, stack_checkpoint
from jaxsos.experiments import MethodEntry, ProblemEntry, Study, load_results, run_study
from jaxsos.experiments._study import execution, groups
from jaxsos.experiments._study.groups import Way, Work, groups_of, groups_on_accelerator
from jaxsos.experiments._study.plan import plan_study

BOX = [(-2, 2)] * 3
DE = MethodEntry("de", options={"pop_size": 6}, sweep={"mutation": [0.5, 0.9]})
MINE = jaxsos.Problem(lambda x: jnp.abs(jnp.sort(x) - 0.5).sum(), BOX, f_opt=0.0, name="mine")
PROBLEMS = ["sphere", MINE, ProblemEntry("rastrigin", shift=1), ProblemEntry("rastrigin", shift=2, label="r")]
STUDY = Study(methods=[DE], problems=PROBLEMS, dim=3, runs=3, max_evals=120)

# JAX can trace and batch this operation, but its library is missing when it comes to be compiled.
_uncompilable = Primitive("uncompilable")
_uncompilable.def_abstract_eval(lambda x: x)
jax.interpreters.batching.defvectorized(_uncompilable)
jax.interpreters.mlir.register_lowering(_uncompilable, lambda *_: ctypes.CDLL("no_such_solver"))


@pytest.fixture
def compilations(monkeypatch):
    """The jobs that were compiled."""
    jobs, compilation = [], program._Compilation
    monkeypatch.setattr(program, "_programs", type(program._programs)())
    monkeypatch.setattr(
        program, "_Compilation", lambda job, *rest: jobs.append(job) or compilation(job, *rest)
    )
    return jobs


def ways(study, in_lockstep=False):
    work = [Work(cell, range(cell.runs)) for cell in plan_study(study).cells]
    return [(group.way, len(group.work)) for group in groups_of(work, in_lockstep=in_lockstep)]


def assert_same(ours, theirs, rtol=0.0):
    for name in ("x", "fun", "violation", "history", "nfev", "nfev_to_target"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=rtol, atol=rtol)


def assert_each_is_a_plain_search(study, results):
    for planned, cell in zip(plan_study(study).cells, results.cells, strict=True):
        own = jaxsos.minimize(planned.problem, key=0, method=planned.method, **planned.arguments)
        assert_same(cell, own, rtol=1e-9)


def test_cells_are_grouped_by_shape(monkeypatch):
    host = jaxsos.Problem(jaxsos.host(np.sum), BOX, name="host")
    study = dataclasses.replace(STUDY, problems=[*PROBLEMS, host, ProblemEntry("ackley", dim=4)])
    assert ways(study) == [(Way.SHARED_PROGRAM, 8), (Way.ALONE, 1), (Way.ALONE, 1), (Way.SHARED_PROGRAM, 2)]
    assert [way for way, _ in ways(study, True)] == [Way.LOCKSTEP, Way.ALONE, Way.ALONE, Way.LOCKSTEP]
    assert {way for way, _ in ways(dataclasses.replace(STUDY, max_evals=10**6))} == {Way.SAME_PROGRAM}
    assert {way for way, _ in ways(dataclasses.replace(STUDY, max_seconds=1), True)} == {Way.SAME_PROGRAM}
    monkeypatch.setattr(groups, "_MOST_CODES", 2)
    assert [cells for _, cells in ways(STUDY)] == [2, 6]
    monkeypatch.setattr(groups, "_MOST_DATA_BYTES", 1)
    assert [cells for _, cells in ways(STUDY)] == [2, 2, 4]


def test_an_accelerators_batches_are_the_same_after_a_stop(monkeypatch):
    """Or a batch would not find its checkpoint."""
    monkeypatch.setattr(groups, "_MOST_IN_LOCKSTEP", 7)
    method = dataclasses.replace(DE, sweep={"mutation": [0.5, 0.6, 0.7, 0.8, 0.9]})
    cells = plan_study(dataclasses.replace(STUDY, methods=[method])).cells

    def batches(finished):
        work = [Work(cell, range(cell.runs)) for cell in cells if cell.id not in finished]
        return [[each.cell.id for each in group.places] for group in groups_on_accelerator(work, cells)]

    first, *later = batches([])
    assert len(later) == 2 and batches(first) == later and batches(first + later[0]) == later[1:]
    assert batches(first[1:]) == [*later, first[:1]]


def test_an_accelerators_batch_holds_no_more_results_than_its_limit(monkeypatch):
    study = dataclasses.replace(STUDY, snapshots=1000, max_evals=6000)
    assert ways(study, True) == [(Way.LOCKSTEP, 8)]
    monkeypatch.setattr(groups, "_MOST_RESULT_BYTES", 10**6)  # A cell's take 0.88 MB.
    assert [cells for _, cells in ways(study, True)] == [1] * 8


def test_a_method_that_sees_the_constraints_shares_only_among_equal_numbers_of_them():
    limits = [lambda x: x[:1], lambda x: x[:2], lambda x: x[1:] ** 2]
    problems = [dataclasses.replace(MINE, ineq=limit, name=f"p{k}") for k, limit in enumerate(limits)]
    study = dataclasses.replace(STUDY, problems=problems, methods=["sos", "adaptive_sos"])
    assert [cells for _, cells in ways(study)] == [3, 1, 2]


@pytest.mark.slow
def test_one_program_gives_every_cell_the_result_of_a_plain_search(compilations):
    results = run_study(STUDY)
    assert len(compilations) == 1
    assert_each_is_a_plain_search(STUDY, results)


@pytest.mark.slow
def test_only_the_latest_shared_programs_are_kept(compilations):
    methods = [jaxsos.sos(pop_size=size, phases="c") for size in (3, 4, 5, 6)]
    run_study(dataclasses.replace(STUDY, methods=methods, problems=PROBLEMS[:2]))
    assert (len(compilations), len(program._programs)) == (4, 3)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_bit_of_a_cell_depends_on_its_neighbours():
    """It is optimisation that could mix the problems' arithmetic."""
    study = Study(methods=["de"], problems=["cec2017/f5,f6,f11"], dim=10, runs=2, max_evals=3000)
    (alone,) = run_study(dataclasses.replace(study, problems=["cec2017/f11-f11"])).cells
    assert_same(run_study(study).cells[2], alone)


@pytest.mark.slow
def test_a_long_sweep_goes_in_lockstep_in_batches_and_chunks_of_one_program(compilations, monkeypatch):
    method = dataclasses.replace(DE, sweep={"mutation": [0.5, 0.7, 0.9]})
    study = dataclasses.replace(STUDY, methods=[method], stop_at_target=True, tolerance=0.2)
    expected = run_study(study)
    compilations.clear()
    monkeypatch.setattr(program, "is_accelerator", lambda device: True)
    monkeypatch.setattr(groups, "_MOST_IN_LOCKSTEP", 7)
    monkeypatch.setattr(dispatch, "_chunk_capacity", lambda *_: 2)
    assert ways(study, True) == [(Way.LOCKSTEP, 7), (Way.LOCKSTEP, 5)]
    for ours, theirs in zip(run_study(study).cells, expected.cells, strict=True):
        assert_same(ours, theirs, rtol=1e-9)
    assert len(compilations) == 1 and len({int(n) for cell in expected.cells for n in cell.nfev}) > 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_in_lockstep_gives_each_noisy_and_constrained_cell_its_own_result(monkeypatch):
    def problem(name, size, ineq):
        fun = jaxsos.noisy(lambda x, key: size(x - 0.3).sum() + 0.01 * jax.random.normal(key))
        return jaxsos.Problem(fun, BOX, ineq=ineq, name=name)

    problems = [problem("a", jnp.abs, lambda x: x[0]), problem("b", jnp.square, lambda x: x[1] * x[2])]
    study = Study(methods=["adaptive_sos"], problems=problems, runs=2, max_evals=300)
    expected = run_study(study)
    monkeypatch.setattr(program, "is_accelerator", lambda device: True)
    assert ways(study, True) == [(Way.LOCKSTEP, 2)]
    for ours, theirs in zip(run_study(study).cells, expected.cells, strict=True):
        assert_same(ours, theirs, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("in_lockstep", [False, True])
def test_a_problem_that_fails_is_named_and_the_others_are_stored(in_lockstep, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(program, "is_accelerator", lambda device: in_lockstep)
    broken = dataclasses.replace(MINE, fun=lambda x: _uncompilable.bind(x).sum(), name="broken")
    raises = dataclasses.replace(MINE, fun=jaxsos.host(lambda x: 1 / 0), name="raises")
    study = dataclasses.replace(STUDY, problems=[broken, raises, "sphere"])
    with pytest.raises(OSError, match=r"(?s)no_such_solver.* on broken, D=3, and 3 other cells"):
        run_study(study, tmp_path)
    assert [cell.problem for cell in load_results(tmp_path).cells] == ["sphere", "sphere"]
    assert "on raises, D=3 failed, and the other cells go on: ZeroDivisionError" in caplog.text


def test_the_next_program_is_compiling_before_the_present_one_runs(monkeypatch):
    events = []
    monkeypatch.setattr(dispatch, "prepare", lambda job: events.append(f"compile {job.method.name}"))
    monkeypatch.setattr(dispatch, "plan", lambda job: None)
    monkeypatch.setattr(execution.Execution, "_finish", lambda _, work, *r: events.append(str(work.cell)[:3]))
    study = dataclasses.replace(STUDY, methods=["sos", "pso", "bat"], problems=["sphere"])
    run_study(study)
    assert events == ["compile sos", "compile pso", "sos", "compile bat", "pso", "bat"]
    events.clear()
    run_study(dataclasses.replace(study, max_seconds=1))
    assert events == ["compile sos", "sos", "compile pso", "pso", "compile bat", "bat"]


def watch_progress(monkeypatch, stop_at=2.0):
    """The shares of each search that are reported. Ctrl-C is pressed at the share `stop_at`."""
    shares, reporting = [], dispatch.reporting

    def watched(progress, total):
        def report(done, total):
            progress(done, total)
            shares.append(done / total)
            if stop_at <= shares[-1]:
                raise KeyboardInterrupt

        return reporting(report, total)

    monkeypatch.setattr(dispatch, "reporting", watched)
    return shares


@pytest.mark.slow
@pytest.mark.parametrize("in_lockstep", [False, True])
def test_a_long_cell_goes_on_from_its_checkpoint(in_lockstep, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(program, "is_accelerator", lambda device: in_lockstep)
    # A generation of this method takes several turns, and lockstep can stop between any two.
    problems = ["sphere", MINE] if in_lockstep else [MINE]
    study = Study(methods=[jaxsos.lshade(pop_size=100)], problems=problems, dim=3, runs=1, max_evals=20_000)
    unbroken = run_study(study)
    monkeypatch.setattr(execution, "_SECONDS_TO_JUDGE", 0)
    monkeypatch.setattr(execution, "_LONG_SECONDS", 0)
    monkeypatch.setattr(stack_checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(program.Program, "evals_per_second", property(lambda _: 200, lambda *_: None))
    for damaged in (False, True):
        folder = tmp_path / str(damaged)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            watch_progress(patch, stop_at=0.3)
            run_study(study, folder)
        (file,) = folder.glob("checkpoints/*")
        if damaged:
            file.write_bytes(file.read_bytes()[:200])
        with monkeypatch.context() as patch, caplog.at_level(logging.WARNING):
            shares = watch_progress(patch)
            resumed = run_study(study, folder)
        assert (shares[0] < 0.3) == damaged == ("again" in caplog.text)
        for ours, theirs in zip(resumed.cells, unbroken.cells, strict=True):
            assert_same(ours, theirs)
        assert not (folder / "checkpoints").exists()


def test_a_host_cell_repeats_no_more_than_the_batch_in_hand(tmp_path):
    def study():
        problem = jaxsos.Problem(jaxsos.host(_counted), BOX, name="host")
        return Study(methods=[jaxsos.de(pop_size=5)], problems=[problem], runs=1, max_evals=100)

    logging.getLogger("calls").count = 0
    with pytest.raises(KeyboardInterrupt):
        run_study(study(), tmp_path)
    assert run_study(study(), tmp_path).cells[0].nfev.tolist() == [100]
    assert logging.getLogger("calls").count <= 105


def _counted(x):
    calls = logging.getLogger("calls")  # A counter in the function's own data would be a change to it.
    calls.count += 1
    if calls.count == 63:
        raise KeyboardInterrupt
    return x.sum()
