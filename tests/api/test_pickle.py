"""What programs written for 0.1.0 do with a state, or with a result that was computed in Python."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._host.precision import HostArray

BOX = [(-5, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.sos(pop_size=4, phases="c"), "max_evals": 100}


def bowl(x, centre, weight):
    return weight * ((x - centre) ** 2).sum()


def copied(state):
    return pickle.loads(pickle.dumps(state))


def test_a_state_is_pickled_with_its_own_data_after_the_users_jit():
    unchanged = jax.jit(lambda state: state)
    for centre in (1.0, 2.0):
        state = unchanged(jaxsos.init(bowl, BOX, args=(np.full(2, centre), 3.0), **SEARCH))
        later = jaxsos.step(copied(copied(jax.device_get(state))))
        np.testing.assert_allclose(later.values, 3 * ((later.population - centre) ** 2).sum(1))
        np.testing.assert_array_equal(later.values, jaxsos.step(state).values)
    assert unchanged._cache_size() == 1


def test_a_state_of_a_built_in_problem_is_pickled_after_a_scan():
    first = jaxsos.init(jaxsos.functions.get("shifted_sphere", 2), **SEARCH)
    state, _ = jax.lax.scan(lambda state, _: (jaxsos.step(state), None), first, length=2)
    np.testing.assert_array_equal(jaxsos.step(copied(state)).values, jaxsos.step(state).values)


def test_a_state_that_was_made_under_vmap_is_pickled():
    def start(centre, weight):
        return jaxsos.init(bowl, BOX, args=(centre, weight), **SEARCH)

    states = jax.jit(jax.vmap(start, (0, None)))(jnp.eye(2), 3.0)
    assert jax.tree.all(jax.tree.map(np.array_equal, copied(states), states))


def test_a_state_of_a_host_function_is_pickled():
    state = jax.device_get(jaxsos.init(jaxsos.host(bowl), BOX, args=(np.ones(2), 3.0), **SEARCH))
    centre, weight = copied(state)._task.functions.parts.args
    assert (centre.tolist(), weight) == ([1, 1], 3)


def test_a_closure_over_a_traced_value_is_refused_and_leaks_nothing():
    with jax.checking_leaks():
        state = jax.eval_shape(lambda c: jaxsos.init(lambda x: bowl(x, c, 1), BOX, **SEARCH), 1.0)
    with pytest.raises(TypeError, match="pass that value in args"):
        pickle.dumps(state)


def test_a_result_in_numpy_rounds_as_a_jax_array_does():
    fun = np.array(1.26).view(HostArray)
    assert (round(fun, 1), round(fun), round(fun).dtype.kind) == (1.3, 1, "i")


def test_a_checkpoint_knows_an_option_that_is_a_function_by_its_name(tmp_path):
    class shaped(jaxsos.sos):
        shape: object = jnp.tanh

    def search(**options):
        return jaxsos.AskTell(BOX, **SEARCH | {"method": shaped(pop_size=4, **options)})

    jaxsos.save(tmp_path / "search.npz", search(shape=abs))
    assert len(jaxsos.load(tmp_path / "search.npz", search(shape=abs)).ask()) == 4
    with pytest.raises(ValueError, match="shape=abs, not max"):
        jaxsos.load(tmp_path / "search.npz", search(shape=max))
