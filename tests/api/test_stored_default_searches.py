"""The default method of 0.2.0 had other fields, batches and seasons. Its searches go on all the same."""

import numpy as np
import pytest
from api import stored_default_searches as stored

import jaxsos

pytestmark = pytest.mark.slow


@pytest.mark.xdist_group("stored default")
@pytest.mark.parametrize("case", stored.CASES)
def test_it_shows_what_it_showed_and_solves_its_problem(case, tmp_path):
    path = stored.FOLDER / f"{case}.npz"
    jaxsos.save(tmp_path / "again.npz", jaxsos.load(path, stored.search(case)))
    search = jaxsos.load(tmp_path / "again.npz", stored.search(case))
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert (search.result().nfev, search.result().fun) == (old["0/nfev"], old["0/best/scores/fitness"])
        np.testing.assert_array_equal(new["0/state/population/x"], old["0/state/population/x"])
        factor = "descent/gaussian/factor"
        np.testing.assert_array_equal(new[f"0/state/commensalism/{factor}"], old[f"0/state/{factor}"])
        if case in ("many-starts-evolution", "constrained-coordinates"):  # These batches are now smaller.
            with pytest.raises(RuntimeError, match="call ask again"):
                stored.answer(search, old["0/asked"], case)
        else:
            stored.answer(search, old["0/asked"], case)
    while not search.done:
        stored.answer(search, search.ask(), case)
    result = search.result()
    assert result.nfev == result.history_evals[-1]
    assert result.feasible
    assert result.fun < 1e-8
