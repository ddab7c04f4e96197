"""`jaxsos.sweep`, against `jit(vmap)` and closed forms."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._parallel import program, sweep_program
from jaxsos._xla.compat import compile_events

TIMES = np.linspace(0, 1, 6)


def fit(curve, key):
    def misfit(x):
        return jnp.sum((x[0] + x[1] * TIMES - curve) ** 2)

    return jaxsos.minimize(misfit, [(-3, 3)] * 2, key=key, method=jaxsos.de(pop_size=10), max_evals=1000)


def curves(count):
    lines = np.random.default_rng(count).uniform(-2, 2, (count, 2))
    return lines, lines[:, :1] + lines[:, 1:] * TIMES, jax.random.split(jax.random.key(0), count)


@pytest.fixture(params=["cpu", "accelerator"])
def form(request, monkeypatch):
    """Either form, with chunks of 7."""
    monkeypatch.setattr(program, "is_accelerator", lambda device: request.param == "accelerator")
    monkeypatch.setattr(sweep_program, "_CPU_CHUNK", 7)
    monkeypatch.setattr(sweep_program, "_ACCELERATOR_CHUNK", 7)


@pytest.mark.slow
def test_fits_are_those_of_jit_vmap_and_compile_once_whatever_the_length():
    lines, data, keys = curves(40)
    found, expected = jaxsos.sweep(fit)(data, keys), jax.jit(jax.vmap(fit))(data, keys)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert np.median(np.abs(found.x - lines)) < 1e-6
    inputs, stages = [curves(count)[1:] for count in (1, 1500)], []
    inputs = [(data, jax.random.key_data(keys)) for data, keys in inputs]
    jaxsos.sweep(fit)(*inputs[0])
    with compile_events(lambda stage, *_: stages.append(stage)):
        assert jaxsos.sweep(fit)(*inputs[1]).x.shape == (1500, 2)
    assert "backend_compile" not in stages


@pytest.mark.parametrize("length", [0, 1, 7, 30])
def test_pytrees_keywords_and_keys_go_as_through_vmap(form, length):
    def work(point, *, key):
        first, second = jax.random.split(key)
        return {"sum": point["a"].sum() * point["b"] + jax.random.uniform(first), "key": second, "one": 1}

    point = {"a": np.arange(3.0 * length).reshape(length, 3), "b": jnp.arange(length)}
    keys, seen = jax.random.split(jax.random.key(1, impl="threefry2x32"), length), []
    found = jaxsos.sweep(work, progress=lambda *counts: seen.append(counts))(point, key=keys)
    expected = jax.jit(jax.vmap(work))(point, key=keys)
    assert (found.pop("key") == expected.pop("key")).all()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-15, strict=True), found, expected)
    assert seen[-1:] == [(length, length)] * bool(length)
    assert np.diff([0, *(done for done, _ in seen)]).max(initial=0) <= 7


def test_an_accelerators_chunk_is_smaller_for_a_larger_function(monkeypatch):
    monkeypatch.setattr(program, "is_accelerator", lambda device: True)
    monkeypatch.setattr(sweep_program, "_BUSY_ARRAY", 10_000)
    seen = []
    jaxsos.sweep(lambda x: jnp.outer(x, x).max(), lambda done, _: seen.append(done))(np.ones((10, 50)))
    assert seen == [4, 8, 10]


def test_ctrl_c_keeps_the_first_elements(form):
    def interrupt(done, total):
        if done >= 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        jaxsos.sweep(lambda x: 3 * x, progress=interrupt)(np.arange(100_000.0))
    found = stopped.value.partial_result
    assert 20 <= len(found) < 1000
    np.testing.assert_array_equal(found, 3 * np.arange(len(found)))


def test_a_new_sweep_sees_changed_data():
    weights = np.ones(2)
    for value in (1.0, 5.0):
        weights = np.full(2, value)
        assert jaxsos.sweep(lambda x: weights @ x)(np.ones((3, 2))).tolist() == [2 * value] * 3  # noqa: B023


def test_a_callback_reads_its_own_closure():
    def scaled_by_each(*scales):
        scale = scales[0]
        swept = jaxsos.sweep(lambda x: jax.pure_callback(lambda x: x * scale, x, x))
        found = []
        for scale in scales:  # noqa: B007
            found.append(swept(np.ones(1)).item())
        return found

    assert (scaled_by_each(1), scaled_by_each(1, 2)) == ([1], [1, 2])


def test_a_gradient_in_integers_is_passed_on_and_a_masked_array_is_refused():
    slopes = jaxsos.sweep(jax.grad(lambda x, n: x * n, (0, 1), allow_int=True))(np.ones(3), np.arange(3))
    assert (slopes[0].tolist(), slopes[1].dtype) == ([0, 1, 2], jax.float0)
    with pytest.raises(TypeError, match="no masked arrays"):
        jaxsos.sweep(jnp.mean)(np.ma.masked_equal([[1.0, -999]], -999))


def test_under_a_transformation_it_is_vmap():
    x = jnp.arange(3.0)
    assert jax.grad(lambda x: jaxsos.sweep(jnp.square)(x).sum())(x).tolist() == [0, 2, 4]
    assert jax.grad(lambda k: jaxsos.sweep(lambda x: k * x)(x).sum())(2.0) == 3
    assert jax.jit(lambda: jaxsos.sweep(jnp.square)(x))().tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), np.ones(4)), r"args\[0\] has 3 and args\[1\] has 4"),
        ((np.ones(3), 2.0), r"args\[1\] has no leading axis"),
        ((), "there is none"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxsos.sweep(lambda *arrays: sum(arrays))(*arguments)


def test_a_cpu_takes_over_the_outputs_without_a_copy(monkeypatch):
    module, made = importlib.import_module("jaxsos._parallel.sweep"), []
    empty = module._aligned_empty
    monkeypatch.setattr(module, "_aligned_empty", lambda *kind: made.append(empty(*kind)) or made[-1])
    rows = np.arange(3000.0).reshape(-1, 3)
    outputs = jaxsos.sweep(lambda row: (2 * row, row[0] > 9, row[:0]))(rows)
    assert [output.unsafe_buffer_pointer() for output in outputs[:2]] == [a.ctypes.data for a in made[:2]]
    del made[:]
    np.testing.assert_array_equal(jax.jit(jnp.negative, donate_argnums=0)(outputs[0]), -2 * rows)
    np.testing.assert_array_equal(outputs[1], rows[:, 0] > 9)
