import dataclasses
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsos
from jaxsos._engine.job import make_job

pytestmark = pytest.mark.xdist_group("checkpoint")

G11 = jaxsos.functions.get("cec2006/g11")


def fresh(problem=G11, **changes):
    method = jaxsos.de(pop_size=10, handler="epsilon_schedule")
    options = {"key": 3, "method": method, "max_evals": 2000, "runs": 2} | changes
    return jaxsos.init(problem, **options)


def finish(state):
    while not state.done:
        state = jaxsos.step(state)
    return state


@pytest.fixture
def saved(tmp_path):
    state = jaxsos.step(jaxsos.step(fresh()))
    assert np.all(state._run.epsilon > 0)
    jaxsos.save(tmp_path / "state.npz", state)
    return tmp_path / "state.npz"


@pytest.mark.slow
def test_a_run_resumed_in_a_new_process_equals_an_unbroken_one(saved):
    script = f"""
import jax, runpy, jaxsos
jax.config.update("jax_enable_x64", True)
here = runpy.run_path({__file__!r})
jaxsos.save({str(saved)!r}, here["finish"](jaxsos.load({str(saved)!r}, here["fresh"](key=99))))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=saved.parent)
    jax.tree.map(np.testing.assert_array_equal, jaxsos.load(saved, fresh()), finish(fresh()))


def test_other_settings_are_refused(saved):
    with pytest.raises(ValueError, match="saved with max_evals=2000, not 900"):
        jaxsos.load(saved, fresh(max_evals=900))
    with pytest.raises(ValueError, match="saved with different bounds"):
        jaxsos.load(saved, fresh(bounds=[(-2, 2)] * 2))


def redefined(problem, **options):
    """`fresh(problem, **options)` with the first population of `fresh()`, which saves a compilation."""
    state = fresh()
    return dataclasses.replace(state, _task=make_job(problem, key=0, max_evals=2000, **options).task)


def test_another_problem_in_the_same_box_is_refused(saved):
    with pytest.raises(ValueError, match="another problem: its objective"):
        jaxsos.load(saved, redefined(dataclasses.replace(G11, fun=lambda x: x.sum())))
    with pytest.raises(ValueError, match="another problem: its violation"):
        jaxsos.load(saved, redefined(dataclasses.replace(G11, eq=lambda x: x[0])))
    jaxsos.load(saved, redefined(dataclasses.replace(G11, fun=lambda x: G11.fun(x) * (1 + 1e-4))))


def test_other_words_in_args_are_refused(tmp_path):
    def start(norm):
        return redefined(lambda x, norm: x.sum(), bounds=G11.bounds, args=(norm,))

    jaxsos.save(tmp_path / "state.npz", start("l2"))
    with pytest.raises(ValueError, match="saved with different args"):
        jaxsos.load(tmp_path / "state.npz", start("l1"))


@pytest.mark.slow
def test_x0_must_agree_until_the_first_population_is_told(tmp_path):
    def start(x0):
        return jaxsos.AskTell([(-1, 1)], key=0, method="de", x0=[x0])

    search, path = start(0.5), tmp_path / "search.npz"
    jaxsos.save(path, search)
    with pytest.raises(ValueError, match="saved with different x0"):
        jaxsos.load(path, start(0.25))
    search.tell(jaxsos.load(path, start(0.5)).ask())
    jaxsos.save(path, search)
    np.testing.assert_array_equal(jaxsos.load(path, start(0.25)).ask(), search.ask())


def test_step_refuses_to_cut_a_state_to_float32():
    state = fresh()
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64 is now off"):
        jaxsos.step(state)


def test_damaged_files_get_a_message_and_stay_as_they_are(saved):
    whole, like = saved.read_bytes(), fresh()
    point = np.asarray(jaxsos.load(saved, like).population).tobytes()
    for content in (b"", b"text", whole[:100], whole[:-40], whole.replace(point[:16], bytes(16))):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jaxsos.load(saved, like)
        assert saved.read_bytes() == content


def test_damage_to_the_shape_of_a_large_member_is_seen(saved):
    with np.load(saved) as archive:
        np.savez(saved, **archive, large=np.zeros(9000))
    jaxsos.load(saved, fresh())
    for shape in (b"(1000,)", b"(9000,("):
        saved.with_name("bad").write_bytes(saved.read_bytes().replace(b"(9000,)", shape))
        with pytest.raises(ValueError, match="damaged"):
            jaxsos.load(saved.with_name("bad"), fresh())


def test_a_newer_format_says_to_upgrade(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].item()) | {"version": 99})
    np.savez(saved, **arrays | {"header": header, "unreadable": np.array(None)})
    with pytest.raises(ValueError, match="upgrade jaxsos"):
        jaxsos.load(saved, fresh())


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxsos.save(saved, fresh())
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@pytest.mark.slow
def test_a_stopped_search_goes_on_unless_it_has_been_reevaluated(tmp_path):
    def stopped_and_loaded(**options):
        options |= {"key": 0, "method": jaxsos.de(pop_size=10), "max_evals": 500}
        search = jaxsos.AskTell([(-1, 1)], max_seconds=0, **options)
        search.tell(search.ask())
        jaxsos.save(tmp_path / "search.npz", search)
        search = jaxsos.load(tmp_path / "search.npz", jaxsos.AskTell([(-1, 1)], **options))
        while not search.done:
            search.tell(search.ask())
        return search.result().status, search.result().nfev

    assert stopped_and_loaded() == (jaxsos.Status.BUDGET_SPENT, 500)
    assert stopped_and_loaded(reevaluate=20) == (jaxsos.Status.TIME_UP, 30)
    with pytest.raises(ValueError, match="saved with reevaluate=20, not None"):
        jaxsos.load(
            tmp_path / "search.npz",
            jaxsos.AskTell([(-1, 1)], key=0, method=jaxsos.de(pop_size=10), max_evals=500),
        )
