"""`minimize(checkpoint=)`, and going on with a larger budget."""

import errno
import itertools
import random
import signal
import subprocess
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos import Status
from jaxsos._checkpoint import saver
from jaxsos._parallel import dispatch, program, rounds

BOX = [(-5, 5)] * 3
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=10), "max_evals": 500, "runs": 3}

pytestmark = pytest.mark.xdist_group("long searches")


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum(-1)


FUNCTIONS = {"compiled": bowl, "host": jaxsos.host(bowl)}
both_kinds = pytest.mark.parametrize("kind", FUNCTIONS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.npz"


def solve(kind, **options):
    return jaxsos.minimize(**{"fun": FUNCTIONS[kind], "bounds": BOX} | SEARCH | options)


def assert_identical(ours, theirs):
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def saved_nfev(path):
    with np.load(path) as file:
        return np.hstack(
            [file[name] for name in file.files if name.rpartition("/")[2] == "nfev" and "gain" not in name]
        )


def ctrl_c_after(evals):
    def progress(done, total):
        if done >= evals:
            raise KeyboardInterrupt

    return progress


@both_kinds
def test_after_ctrl_c_the_same_call_ends_as_an_unbroken_one(kind, path):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(kind, checkpoint=path, progress=ctrl_c_after(40))
    assert 0 < saved_nfev(path).sum() <= caught.value.partial_result.nfev.sum() < 1500
    reports = []
    resumed = solve(kind, checkpoint=path, progress=lambda done, total: reports.append(done))
    assert_identical(resumed, solve(kind))
    assert reports[-1] == 1500
    assert_identical(solve(kind, checkpoint=path), resumed)


@both_kinds
def test_going_on_to_twice_the_budget_ends_as_one_search_does(kind, path):
    solve(kind, checkpoint=path)
    assert_identical(solve(kind, checkpoint=path, max_evals=1000), solve(kind, max_evals=1000))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["sos", "cmaes", "pso", "sade", "bat", "pbilc", "ga_mpc", "soma"])
def test_so_does_every_method_that_does_not_plan_by_its_budget(name, path):
    ends = []
    solve(
        "host",
        method=name,
        runs=None,
        max_evals=9000,
        callback=lambda r: ends.append(int(r.nfev)) or len(ends) == 4,
    )
    for kind in FUNCTIONS:
        solve(kind, method=name, checkpoint=f"{path}{kind}", max_evals=ends[-1])
        longer = {"method": name, "max_evals": 2 * ends[-1]}
        assert_identical(solve(kind, checkpoint=f"{path}{kind}", **longer), solve(kind, **longer))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", jaxsos.methods())
def test_every_method_gains_from_a_larger_budget_and_keeps_its_history(name, path):
    short = solve("compiled", method=name, checkpoint=path, max_evals=101)
    long = solve("compiled", method=name, checkpoint=path, max_evals=3001)
    assert np.all((long.nfev == 3001) & (long.fun <= short.fun) & (long.history[:, -1] == long.fun))
    assert long.fun.mean() <= short.fun.mean() / 3
    assert np.all(np.diff(long.history) <= 0)
    np.testing.assert_allclose(long.fun, bowl(long.x), rtol=1e-9, atol=1e-25)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_solves_rosenbrock_in_fifteen_steps(path):
    problem = jaxsos.functions.get("rosenbrock", 10)
    for budget in range(1000, 15_001, 1000):
        result = jaxsos.minimize(problem, key=0, runs=20, max_evals=budget, checkpoint=path)
    assert np.sum(result.fun < 1e-6) > 10


@pytest.mark.slow
def test_a_size_that_followed_the_budget_is_kept(path):
    """L-SHADE's first population is at most half the budget."""
    search = jaxsos.AskTell(BOX, key=0, method="lshade", max_evals=40)
    jaxsos.save(path, search)
    longer = jaxsos.load(path, jaxsos.AskTell(BOX, key=0, method="lshade", max_evals=4000))
    np.testing.assert_array_equal(longer.ask(), search.ask())
    with pytest.raises(ValueError, match="pop_size=20, not 54"):
        jaxsos.load(path, jaxsos.AskTell(BOX, key=0, method=jaxsos.lshade(pop_size=54), max_evals=4000))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["host", pytest.param("compiled", marks=pytest.mark.exhaustive)])
def test_patience_snapshots_and_reevaluation_go_on(kind, path):
    options = {"patience": 10**4, "snapshots": 5, "reevaluate": True, "checkpoint": path}
    first = solve(kind, **options)
    # There is no room to search in 3 more evaluations, so they go to the finalists.
    assert np.all(solve(kind, **options, max_evals=503).nfev == 503)
    last = solve(kind, **options, max_evals=2000)
    assert np.all((last.nfev == 2000) & (last.status == Status.BUDGET_SPENT) & (last.fun < first.fun))
    np.testing.assert_allclose(last.fun, bowl(last.x), rtol=1e-9)
    np.testing.assert_array_equal(last.snapshots[:, :2], first.snapshots[:, [0, -1]])

    # A stopped search is re-evaluated for its caller, but saved as it was before that.
    path.unlink()
    assert np.all(solve(kind, **options, max_seconds=0).status == Status.TIME_UP)
    assert_identical(solve(kind, **options), first)

    path.unlink()
    stalled = solve(kind, **options | {"patience": 30, "reevaluate": 20})
    again = solve(kind, **options | {"patience": 30, "reevaluate": 20}, max_evals=900)
    assert np.all(stalled.status == Status.STALLED)
    assert_identical((again.x, again.nfev, again.status), (stalled.x, stalled.nfev, stalled.status))


@both_kinds
@pytest.mark.slow
def test_any_other_difference_is_refused_by_name(kind, path):
    usual = {"args": (1.0,), "x0": np.zeros(3)}
    solve(kind, checkpoint=path, **usual)
    before = path.read_bytes()
    differences = {
        "max_evals=500, not 400": {"max_evals": 400},
        "different key": {"key": 1},
        "range of runs": {"runs": range(1, 4)},
        r"runs=\[3\], not \[2\]": {"runs": 2},
        "method=de, not pso": {"method": "pso"},
        "pop_size=10, not 12": {"method": jaxsos.de(pop_size=12), "max_evals": 900},
        "different bounds": {"bounds": [(-5, 6)] * 3},
        "different args": {"args": (1.001,)},
        "different x0": {"x0": np.ones(3)},
        "maximize=False": {"maximize": True},
        "target=None": {"target": 0.0},
        "it holds a": {"fun": FUNCTIONS["host" if kind == "compiled" else "compiled"]},
    }
    if kind == "compiled":
        differences["another problem"] = {"fun": lambda x, centre: 2 * bowl(x, centre)}
        differences["a different objective"] = {"fun": lambda x, centre: bowl(x, centre) + 1e-9 * x[0]}
    for message, changes in differences.items():
        with pytest.raises(ValueError, match=message):
            solve(kind, checkpoint=path, **usual | changes)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_load_refuses_any_other_option(path):
    class mine(jaxsos.de):
        scale: float = 0.5  # This is also the name of a setting.
        weights: jax.Array | None = None
        layers: dict | None = None

    def search(method):
        return jaxsos.AskTell([(-5, 5)] * 2, key=0, method=method, max_evals=500)

    big = np.arange(500.0)
    usual = mine(weights=big, layers={"a": np.ones(2), "b": big})
    jaxsos.save(path, search(usual))
    jaxsos.load(path, search(usual.replace(weights=jnp.asarray(big))))
    differences = {
        "scale=0.5, not 9.0": usual.replace(scale=9.0),
        "different weights": usual.replace(weights=np.where(big == 250, 0, big)),
        "different layers": usual.replace(layers={"a": np.array([1.0, 2.0]), "b": big}),
    }
    for message, method in differences.items():
        with pytest.raises(ValueError, match=message):
            jaxsos.load(path, search(method))

    # These are the default sizes of release 0.1.0 and of today.
    jaxsos.save(path, search(jaxsos.adaptive_sos(pop_size=8)))
    for method in (jaxsos.adaptive_sos(pop_size=6), jaxsos.adaptive_sos()):
        with pytest.raises(ValueError, match="pop_size=8, not 6"):
            jaxsos.load(path, search(method))


@pytest.mark.parametrize("has_time_to_save", [True, False])
@pytest.mark.slow
def test_a_host_search_repeats_only_the_batch_in_hand(has_time_to_save, path, monkeypatch):
    """The disk is copied at every batch, as a kill would leave it. Every batch is slower than saving."""
    clock, batches = itertools.count(), []
    monkeypatch.setattr(saver, "time", types.SimpleNamespace(perf_counter=lambda: next(clock) * 1e-9))
    monkeypatch.setattr(saver, "_LARGEST_SHARE", 1e9 if has_time_to_save else 1e-9)

    def watched(x):
        batches.append({file: file.read_bytes() for file in path.parent.iterdir()})
        return np.where(x[:, 0] > 4, np.nan, bowl(x))

    options = {
        "fun": jaxsos.host(watched, vectorized=True),
        "ineq": jaxsos.host(lambda x: x[1:]),
        "max_evals": 60,
    }
    unbroken = solve("host", checkpoint=path, **options)
    assert list(path.parent.iterdir()) == [path]
    for number, files in enumerate(batches.copy()):
        assert len(files) == 1 + (number > 0 and not has_time_to_save)
        for file, content in files.items():
            file.write_bytes(content + b'["cut short", [1.' * (file != path))
        batches.clear()
        assert_identical(solve("host", checkpoint=path, **options), unbroken)
        assert len(batches) == 6 - number


@both_kinds
def test_a_full_disk_keeps_the_last_checkpoint_and_gives_the_result_so_far(kind, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(done, total):
        if done > 1500:
            monkeypatch.setattr("os.fsync", full_disk)
            written.append(path.read_bytes())

    solve(kind, checkpoint=path)
    written = []
    with pytest.raises(OSError, match=r"cannot write .*search\.npz: No space left") as caught:
        solve(kind, checkpoint=path, max_evals=1000, progress=fill_disk)
    assert caught.value.partial_result.nfev.sum() > 1500
    assert (path.read_bytes(), list(path.parent.iterdir())) == (written[0], [path])
    monkeypatch.undo()
    assert_identical(solve(kind, checkpoint=path, max_evals=1000), solve(kind, max_evals=1000))


def test_a_checkpoint_that_cannot_work_is_refused(path):
    with pytest.raises(TypeError, match="is not a path"):
        solve("compiled", checkpoint=True)
    with pytest.raises(IsADirectoryError, match="name a file"):
        solve("compiled", checkpoint=path.parent)
    with pytest.raises(TypeError, match="checkpoint needs Python"):
        jax.eval_shape(lambda: solve("compiled", checkpoint=path))
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a jaxsos checkpoint"):
        solve("compiled", checkpoint=path)
    assert path.read_text() == "my thesis"


def test_load_opens_the_checkpoint_of_minimize(path):
    result = solve("host", checkpoint=path)
    assert_identical(jaxsos.load(path, jaxsos.AskTell(BOX, **SEARCH)).result(), result)


def test_many_chunks_on_several_workers(path, monkeypatch):
    monkeypatch.setattr(dispatch, "_cores", lambda: 3)
    solve("compiled", checkpoint=path, runs=range(5, 205))
    longer = {"runs": range(5, 205), "max_evals": 1000}
    monkeypatch.setattr(dispatch, "_cores", lambda: 1)
    assert_identical(solve("compiled", checkpoint=path, **longer), solve("compiled", **longer))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lshade", pytest.param("adaptive_sos", marks=pytest.mark.exhaustive)])
def test_an_accelerator_stops_where_a_cpu_does(name, path, monkeypatch):
    """So its callback is called as often, and either can go on from the other's checkpoint."""

    def seen_until(stop, **options):
        seen = []
        solve(
            "compiled",
            method=name,
            callback=lambda r: seen.append(r.nfev.tolist()) or len(seen) == stop,
            **options,
        )
        return seen

    monkeypatch.setattr(rounds, "_LONGEST_SILENCE", np.inf)
    # These budgets put no planned size on a rounding tie. The second ends within a generation, and the third
    # begins at one that is no multiple of 16.
    steps = [(7, 3003), (None, 3003), (None, 10_007)]
    on_cpu = [seen_until(stop, max_evals=budget, checkpoint=f"{path}cpu") for stop, budget in steps]
    assert len(seen_until(None, max_evals=10_000)) == 100
    for (stop, budget), expected, accelerated in zip(steps, on_cpu, [True, False, True], strict=True):
        monkeypatch.setattr(program, "is_accelerator", lambda device, accelerated=accelerated: accelerated)
        assert seen_until(stop, max_evals=budget, checkpoint=path) == expected
    assert len(seen_until(None, max_evals=10_000)) == 100
    if name == "lshade":  # Rounding soon sends the default down another path.
        with np.load(path) as ours, np.load(f"{path}cpu") as theirs:
            np.testing.assert_allclose(
                ours["history/fitness"], theirs["history/fitness"], rtol=1e-4, atol=1e-15
            )


@pytest.mark.slow
def test_snapshots_of_a_shrinking_population_pass_debug_nans():
    options = {"method": jaxsos.lshade(pop_size=12), "snapshots": 3, "runs": None, "max_evals": 100}
    with jax.debug_nans(True):
        results = [solve(kind, **options) for kind in FUNCTIONS]
    for result in results:
        assert np.isnan(np.asarray(result.snapshots)[-1, -1]).all()


_KILLED = """
import sys
import jax, numpy as np, jaxsos
from jaxsos._checkpoint import saver
from jaxsos._parallel import rounds

jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# It saves after every generation, so that most kills fall within a save.
saver.SECONDS_BETWEEN_SAVES, saver._LARGEST_SHARE, rounds.slice_seconds = 0, 1e9, lambda program: 1e-9
kind, path = sys.argv[1:]
fun = lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
result = jaxsos.minimize(
    jaxsos.host(fun) if kind == "host" else fun, [(-5, 5)] * 3, key=0, runs=3, max_evals=6000,
    checkpoint=path or None, progress=lambda done, total: print(done, flush=True),
)
np.savez(f"result-{path}", *jax.tree.leaves(result))
"""


@pytest.mark.slow
@pytest.mark.exhaustive
@both_kinds
def test_after_kills_at_random_moments_the_same_call_ends_with_every_bit(kind, tmp_path):
    def start(path):
        return subprocess.Popen(
            [sys.executable, "-c", _KILLED, kind, path], cwd=tmp_path, stdout=subprocess.PIPE
        )

    chance = random.Random(0)
    for mark in (1000, 4000, 7000, 10_000, 13_000):
        with start("search.npz") as process:
            next(line for line in process.stdout if int(line) > mark)
            time.sleep(chance.uniform(0, 0.03))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert 0.8 * mark < saved_nfev(tmp_path / "search.npz").sum() < 18_000
    for path in ("search.npz", ""):
        with start(path) as process:
            process.communicate()
    with np.load(tmp_path / "result-search.npz") as resumed, np.load(tmp_path / "result-.npz") as unbroken:
        assert_identical(dict(resumed), dict(unbroken))
