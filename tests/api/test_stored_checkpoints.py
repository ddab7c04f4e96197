"""Files of every format open whole and run on. The searches of the newest also show each method stopping."""

import jax
import numpy as np
import pytest
from api import stored_checkpoints as stored

import jaxsos
from jaxsos import Status
from jaxsos._checkpoint.file import FORMAT_VERSION, read
from jaxsos._checkpoint.migration import REBUILT, REDRAWN, name_now

OLD = stored.DATA / "checkpoints-1"
CASES = [(1, case) for case in stored.CASES] + [(2, case) for case in stored.CASES | stored.LATER_CASES]
# Between them these meet a season, a re-evaluation and a `State`, and they compile little.
SAMPLE = [
    (1, "sos-mid-generation"),
    (2, "default-later-season"),
    (2, "de-reevaluating"),
    (2, "de-finished-state"),
]

pytestmark = pytest.mark.slow
every_method = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(f"stored {name}")) for name in jaxsos.methods()]
)


def every_case(is_usual):
    cases = [pytest.param(*case, marks=[] if is_usual(case) else pytest.mark.exhaustive) for case in CASES]
    return pytest.mark.parametrize(("version", "case"), cases)


def finished(search, **how):
    while not search.done:
        search = stored.advanced(search, **how)
    return search


def assert_opens_whole(path, search, tmp_path, rebuilt=False):
    jaxsos.save(tmp_path / "again.npz", search)
    file = read(path)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        kept = [name for name in old.files if not (rebuilt and "state/" in name) or "/population/" in name]
        assert len(kept) > 8
        for name in set(kept) - {"header"}:
            if name.endswith("/asked"):
                np.testing.assert_array_equal(
                    new[name.replace("asked", "batch/x")][: len(old[name])], old[name]
                )
            elif name.endswith("season") and file.header["settings"]["method"] == "adaptive_sos":
                continue  # Its seasons have been renumbered.
            elif not name.endswith("finalists/x") or old[name.replace("/x", "/evals")].any():
                # Until re-evaluation has begun, the finalists are not yet chosen.
                np.testing.assert_array_equal(new[name_now(file, name)], old[name], name)


def assert_no_worse(after, before):
    less_violating, equal = after.violation < before.violation, after.violation == before.violation
    assert np.all(less_violating | (equal & ~(after.fun > before.fun) & np.isfinite(after.fun)))


@pytest.mark.parametrize("path", sorted(OLD.glob("*.npz")), ids=lambda path: path.stem)
def test_each_method_runs_on_from_format_1(path, tmp_path):
    search = jaxsos.load(path, stored.state() if path.stem == "state" else stored.search(path.stem))
    assert_opens_whole(path, search, tmp_path, path.stem in REBUILT)
    if path.stem in REDRAWN:
        with pytest.raises(RuntimeError, match="call ask again"):
            search.tell(np.zeros(12), ineq=np.zeros(12))
    elif path.stem != "state" and not search.done:
        # SaDE's next points hold normal draws made in float32, whose last bit depends on the version of JAX.
        rounding = 1e-6 if path.stem == "sade" else 0
        with np.load(OLD / "cases" / "asked.npz") as asked:
            np.testing.assert_allclose(search.ask(), asked[path.stem], rtol=1e-9, atol=rounding)
    before, after = search.result(), finished(search).result()
    assert np.all(after.nfev == (2000 if path.stem == "state" else 100))
    assert_no_worse(after, before)


@pytest.mark.xdist_group("stored cases")
@every_case(lambda case: case[0] == 1 or case in SAMPLE)
def test_an_old_search_shows_what_it_showed_and_runs_on(version, case, tmp_path):
    x64, make, _ = (stored.CASES | stored.LATER_CASES)[case]
    folder = stored.DATA / f"checkpoints-{version}" / "cases"
    with jax.enable_x64(x64), np.load(folder / f"{case}-shown.npz") as archive:
        then, search = dict(archive), jaxsos.load(folder / f"{case}.npz", make())
        # What it keeps from its release must outlast the next save.
        jaxsos.save(tmp_path / "again.npz", search)
        search = jaxsos.load(tmp_path / "again.npz", make())
        if version == 1 and case in ("default-float32", "lshade-mid-generation"):
            with pytest.raises(RuntimeError, match="call ask again"):
                search.tell(stored.bowl(then.pop("asked")))
        now = stored.shown(search)
        for name in then:
            np.testing.assert_allclose(now[name], then[name], 0, 1e-6 * (name == "asked"), err_msg=name)
        before, after = search.result(), finished(search, constrained=False).result()
        if case == "de-stopped":
            assert (after.nfev, after.status) == (50 + 64, Status.TIME_UP)
        else:
            assert np.all(
                (after.nfev == after.history_evals[..., -1]) & (after.status == Status.BUDGET_SPENT)
            )
        if not ("noisy" in case and version == 2):  # Re-evaluation takes the luck out of the best value.
            assert_no_worse(after, before)
        past = np.asarray(after.history_evals < before.nfev[..., None])
        np.testing.assert_array_equal(np.asarray(after.history)[past], then["history"][past])
        if case == "default-constrained-state":
            assert after.feasible
            assert after.fun < 0.26


@pytest.mark.xdist_group("stored cases")
@every_case(lambda case: case in SAMPLE)
def test_an_old_search_goes_on_with_a_larger_budget(version, case):
    x64, make, _ = (stored.CASES | stored.LATER_CASES)[case]
    folder = stored.DATA / f"checkpoints-{version}" / "cases"
    with jax.enable_x64(x64), np.load(folder / f"{case}-shown.npz") as then:
        budget = 2 * int(np.max(make().result().history_evals))
        larger = make(max_evals=budget, **{"max_seconds": None} if case == "de-stopped" else {})
        after = finished(jaxsos.load(folder / f"{case}.npz", larger), constrained=False).result()
        assert np.all((after.nfev == budget) & (after.history_evals[..., -1] == budget))
        assert np.all(after.status == Status.BUDGET_SPENT)
        # Every second entry of the old history is one of the new.
        past = np.asarray(after.history_evals[..., :50] < then["nfev"][..., None])
        np.testing.assert_array_equal(
            np.asarray(after.history[..., :50])[past], then["history"][..., 1::2][past]
        )


@pytest.mark.xdist_group("stored cases")
def test_a_search_of_format_1_that_release_2_saved_again_keeps_its_population():
    with jax.enable_x64(False):
        path = stored.DATA / "checkpoints-2" / "cases" / "default-from-format-1.npz"
        search = jaxsos.load(path, stored.default_ask_tell())
        assert len(search.ask()) == 2 * 8
        assert np.all(finished(search, constrained=False).result().nfev == 300)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
@every_method
def test_each_method_has_a_stored_checkpoint_that_runs_on(name, version, tmp_path):
    path = stored.DATA / f"checkpoints-{version}" / f"{name}.npz"
    if version < FORMAT_VERSION and not path.exists():
        pytest.skip("the method is newer than this format")
    assert path.exists(), "run python tests/api/stored_checkpoints.py"
    search = jaxsos.load(path, stored.search(name, **stored.FEATURES))
    assert_opens_whole(path, search, tmp_path)
    result = finished(search).result()
    assert (result.nfev, result.status) == (100, Status.BUDGET_SPENT)
    # Re-evaluating a function that has no noise gives its value.
    np.testing.assert_allclose(result.fun, stored.bowl(result.x), rtol=1e-12)
    assert result.snapshots.shape == (3, 12, 2)
    assert np.all(np.nanmax(np.abs(result.snapshots), axis=(1, 2)) <= 1)


@every_method
def test_each_method_stalls_on_a_plateau_and_is_then_reevaluated(name):
    options = stored.FEATURES | {"patience": 60, "max_evals": 5000}
    result = finished(stored.search(name, height=0.0, **options), height=0.0).result()
    assert (result.status, result.success, result.fun) == (Status.STALLED, True, 0)
    assert 12 + 60 + 24 <= result.nfev < 600


@every_method
def test_each_method_stops_for_a_callback_and_for_the_clock(name):
    if getattr(jaxsos, name)().uses_gradients:
        with pytest.raises(TypeError, match=r'needs derivatives, .*use method="adaptive_sos"'):
            jaxsos.AskTell(stored.BOX, key=0, method=name)
        return
    seen, options = [], stored.FEATURES | {"max_evals": 5000}
    stopped = stored.search(name, callback=lambda r: seen.append(int(r.nfev)) or len(seen) == 2, **options)
    result = finished(stopped).result()
    assert (result.status, len(seen), result.nfev) == (Status.STOPPED, 2, seen[-1] + 24)
    result = finished(stored.search(name, max_seconds=0, **options)).result()
    assert (result.status, result.nfev) == (Status.TIME_UP, 12 + 24)
