import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos


def assigns(x):
    x[0] = 1
    return x.sum()


CASES = [
    ({"bounds": [(0, 1), (2, 1)]}, r"\(2, 1\) of variable 1 are reversed; put"),
    ({"bounds": [(0, np.inf)]}, "not finite.*finite range"),
    ({"bounds": [(np.nan, 1)]}, "not finite"),
    ({"maximize": "False"}, "maximize must be True or False, not the text"),
    ({"stop_at_target": "no"}, "stop_at_target must be True or False"),
    ({"share_noise": "False"}, "share_noise must be True or False"),
    ({"bounds": [(0, None)]}, "or x0 and None"),
    ({"bounds": None}, "bounds are missing"),
    ({"bounds": []}, "shape"),
    ({"bounds": (np.zeros(2), np.ones(2))}, "ambiguous.*jaxsos.Bounds"),
    ({"bounds": ([0, 0], [1, 1])}, "ambiguous"),
    ({"bounds": [np.zeros(2), np.ones(2)]}, "ambiguous as bounds"),
    ({"bounds": [(0, 1)], "x0": np.zeros(3)}, r"one point of shape \(1,\)"),
    ({"bounds": jaxsos.Bounds({"a": 0}, {"a": 1}), "x0": {"b": 0.5}}, "structure of the bounds"),
    ({"bounds": None, "x0": {"w": 1.0, "f": jnp.tanh}}, r"x0\['f'\] is not real numbers.*partition"),
    ({"bounds": None, "x0": [1.0, np.inf]}, "inf for variable 1; give a finite"),
    ({"bounds": None, "x0": {}}, "at least one variable"),
    ({"scale": 0.1}, "scale is set but x0 is not"),
    ({"x0": [0.5, 0.5], "scale": 0}, "scale has 0 for variable 0"),
    ({"x0": [0.5, 0.5], "scale": [1, np.nan]}, "scale has nan for variable 1"),
    ({"x0": [0.5, 0.5], "scale": [1, 1, 1]}, "scale does not match"),
    ({"x0": [0.5, 0.5], "scale": "big"}, "scale does not match x0"),
    ({"bounds": None, "x0": np.float32([1.7e9]), "scale": 1}, "too small for float32.*x64"),
    ({"bounds": jaxsos.Bounds([0, 1], 2, log=True)}, "not positive, as log"),
    ({"bounds": jaxsos.Bounds(-1, 2, log=True), "x0": [1, 1]}, "not positive"),
    ({"bounds": jaxsos.Bounds(0, 2, log=True), "x0": [1, 0]}, "0 for variable 1.*positive"),
    ({"bounds": jaxsos.Bounds([1, 1], 2, log=[True] * 3)}, "log does not match"),
    ({"integrality": [0, 2]}, "not the indices"),
    ({"integrality": [1]}, "flags, not the indices"),
    ({"bounds": [(0, 2**60)], "integrality": True}, "whole numbers that float64 skips"),
    ({"runs": range(0, 10, 2)}, "stretch of run numbers"),
    ({"ineq": lambda x: x[0] >= 1}, "True or False in place of a number"),
    ({"fun": lambda x, n: x[:n].sum(), "args": (1,)}, "functools.partial"),
    ({"bounds": (0, 1)}, "jaxsos.Bounds"),
    ({"bounds": jaxsos.Bounds({"a": 0}, {"b": 1})}, "same structure"),
    ({"bounds": jaxsos.Bounds(np.zeros(2), np.ones(3))}, "same structure and shapes"),
    ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "no whole number"),
    ({"integrality": [True] * 3}, "one True or False per variable"),
    ({"fun": lambda x: x}, "must return a scalar.*2 numbers"),
    ({"fun": lambda x: None}, "returned None"),
    ({"fun": lambda x: 1j * x[0]}, "complex"),
    ({"fun": "sphere"}, r"functions.get\('sphere'\)"),
    ({"fun": lambda x: np.linalg.norm(x)}, r"jaxsos.host\(fun\)"),
    ({"fun": lambda x: math.sin(x[0])}, "jaxsos.host"),
    ({"fun": lambda x: x[0] if x[1] > 0 else 0}, "jaxsos.host"),
    ({"fun": lambda x: x[x > 0].sum()}, "jaxsos.host"),
    ({"fun": assigns}, "jaxsos.host"),
    ({"ineq": 3}, "ineq must be a function"),
    ({"method": "cessos"}, "did you mean 'cesos'"),
    ({"max_evals": 10, "method": "sos"}, "raise max_evals"),
    ({"max_evals": 10**12}, "at most"),
    ({"max_evals": 100.5}, "whole number"),
    ({"runs": 0}, "at least 1"),
    ({"key": 0.5}, "one int or one JAX key"),
    ({"x0": [0.5]}, r"x0 has shape \(1,\)"),
    ({"x0": [0.5, 7]}, "7 for variable 1, outside"),
    ({"x0": np.zeros((60, 2)), "method": "sos"}, "raise pop_size"),
    ({"target": np.nan}, "finite"),
    ({"eq_tol": -1}, "out of range"),
    ({"polish": True}, "optax.lbfgs"),
    ({"polish_evals": 5}, "pass polish"),
]


@pytest.mark.parametrize(("change", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_arguments_get_one_line_with_the_fix(change, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        jaxsos.minimize(**{"fun": jnp.sum, "bounds": [(0, 1)] * 2, "key": 0} | change)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"popsize": 9}, "did you mean 'pop_size'"),
        ({"phases": "mx"}, "subset of 'mcp'"),
        ({"phases": ""}, "subset of 'mcp'"),
        ({"schedule": "sequental"}, "did you mean 'sequential'"),
        ({"handler": "epsilon"}, "epsilon_schedule"),
        ({"pop_size": None}, "whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsos.sos(**options)


def test_a_size_that_cannot_fit_is_refused_with_the_estimate():
    huge = jaxsos.Bounds(np.zeros(10**6), 1)
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GB, of .*lower pop_size"):
        jaxsos.minimize(jnp.sum, huge, key=0, method=jaxsos.sos(pop_size=10**6), max_evals=10**7)
    with pytest.raises(MemoryError, match="would need about 48,0"):  # Six matrices of 8 TB.
        jaxsos.minimize(
            jnp.sum, huge, key=0, method=jaxsos.cmaes(covariance="full", doublings=0), max_evals=99
        )
    with pytest.raises(MemoryError, match="fewer runs"):
        jaxsos.minimize(jnp.sum, huge, key=0, method=jaxsos.sos(pop_size=4), max_evals=10, runs=10**7)
