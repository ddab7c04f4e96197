"""`result[i]`."""

import jax
import numpy as np
import pytest

import jaxsos

BOX = jaxsos.Bounds({"a": np.zeros(2), "b": 0.0}, {"a": np.ones(2), "b": 1.0})


@pytest.mark.parametrize("wrap", [lambda f: f, jaxsos.host], ids=["compiled", "host"])
def test_an_index_gives_the_run_of_that_number(wrap):
    fun, options = wrap(lambda x: x["a"].sum() + x["b"]), {"key": 0, "method": "de", "max_evals": 100}
    runs, first = jaxsos.minimize(fun, BOX, runs=3, **options), jaxsos.minimize(fun, BOX, **options)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), runs[0], first)
    values = runs.fun.tolist()
    assert [float(run.fun) for run in runs] == values and runs[-1].fun == values[2]
    assert runs[1:].fun.tolist() == runs[[1, 2]].fun.tolist() == values[1:]
    assert runs[runs.fun == min(values)].x["a"].shape == (1, 2) and "nfev=100" in repr(runs[1])
    for wrong in (3, (0, 1), "x"):
        with pytest.raises(IndexError, match="no index into 3 runs"):
            runs[wrong]
    assert repr(runs[runs.fun < 0]) == "Result(0 runs)"
    with pytest.raises(ValueError, match="holds no runs"):
        runs[:0].best()
    with pytest.raises(TypeError, match="one run"):
        first[0]
    assert jax.jit(lambda result, k: result[k].fun)(runs, 1) == values[1]
