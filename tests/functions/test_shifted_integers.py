"""`shift` reads `integrality` as `minimize` does."""

import numpy as np
import pytest

from jaxsos import Bounds, Problem, functions


def test_one_flag_serves_a_whole_branch():
    def side(value):
        return {"counts": {"a": np.full(2, value), "b": value}, "rate": value}

    problem = Problem(
        lambda v: v["rate"], Bounds(side(0.0), side(50.0)), integrality={"counts": True, "rate": False}
    )
    moved = functions.shift(problem, seed=1).bounds.lower
    counts = np.append(moved["counts"]["a"], moved["counts"]["b"])
    assert counts.any() and (counts % 1 == 0).all() and moved["rate"] % 1 != 0


@pytest.mark.parametrize("indices", [[1], [0, 2, 1]])
def test_indices_are_not_taken_for_flags(indices):
    with pytest.raises(ValueError, match="flags, not the indices"):
        functions.shift(Problem(np.sum, [(0, 9)] * 3, integrality=indices))
