"""The pure `ask` and `tell`, against `minimize` and under JAX's transformations."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._host import programs
from jaxsos._xla import platform
from jaxsos.extend import Phase, Proposal

BOX = [(-5, 5)] * 3
DE = {"key": 0, "method": jaxsos.de(pop_size=10), "max_evals": 95}
# Its first phase proposes two points for each member, so that batch is handed out in pieces.
SOS = {"key": 0, "method": jaxsos.sos(pop_size=6), "max_evals": 95}

pytestmark = pytest.mark.xdist_group("own loop")


def bowl(x):
    return jnp.sum((x - 1) ** 2 * jnp.arange(1, x.shape[-1] + 1), -1)


def told(state, fun=bowl, **constraints):
    """After one piece. The rows that are not live get NaN or −∞, which must do no harm."""
    x, state = jaxsos.ask(state)

    def at(function):
        for _ in range(state.live.ndim + 1):
            function = jax.vmap(function)
        return function(x)

    values = at(fun)
    row = jnp.arange(values.shape[-1], dtype="int32")
    values = jnp.where(row < state.live[..., None], values, jnp.where(row % 2 == 1, jnp.nan, -jnp.inf))
    found = {name: at(function) for name, function in constraints.items()}
    if state._method.uses_gradients:
        found |= {f"{name}_jacobian": at(jax.jacobian(function)) for name, function in constraints.items()}
        found["gradient"] = at(jax.grad(fun))
    return jaxsos.tell(state, values, **found)


def finished(state, fun=bowl, **constraints):
    """The last state, and how many times `ask` was called."""

    def piece(carry):
        return told(carry[0], fun, **constraints), carry[1] + 1

    return jax.jit(lambda state: jax.lax.while_loop(lambda c: ~c[0].done, piece, (state, 0)))(state)


def assert_same_result(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "sos" else pytest.mark.exhaustive) for name in jaxsos.methods()],
)
def test_a_compiled_loop_gives_the_result_of_minimize(name):
    options = {"key": 3, "method": name, "max_evals": 333, "snapshots": 3}
    constraints = {"ineq": lambda x: jnp.stack([x[0] - 0.5, -x[1]]), "eq": lambda x: x[2] - x[1]}
    state, _ = finished(jaxsos.init(None, BOX, ineq=2, eq=1, eq_tol=0.5, **options), **constraints)
    assert_same_result(state.result(), jaxsos.minimize(bowl, BOX, eq_tol=0.5, **constraints, **options))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [2, 8, 10, 30])
@pytest.mark.parametrize("name", ["adaptive_sos", "sos", "de", "cmaes", "snes", "open_es"])
def test_it_hands_out_few_rows_in_vain(name, dim):
    loop = jax.jit(finished)
    for budget in (10_000, 10_001, 100_000):
        state, asks = loop(jaxsos.init(None, [(-5, 5)] * dim, key=0, method=name, max_evals=budget))
        assert budget == state.nfev <= asks * len(jaxsos.ask(state)[0]) <= 1.25 * budget


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["memetic_sos", jaxsos.lshade(pop_size=40)], ids=["memetic_sos", "lshade"])
def test_pytrees_integers_logarithms_runs_and_early_ends(method):
    box = jaxsos.Bounds(
        {"n": 0, "w": np.full(2, 0.01)}, {"n": 9, "w": np.full(2, 9.0)}, log={"n": False, "w": True}
    )
    options = {
        "key": 1,
        "method": method,
        "max_evals": 700,
        "runs": 3,
        "integrality": {"n": True, "w": False},
    }
    options |= {"maximize": True, "target": -0.2, "patience": 150}

    def hill(v):
        return -bowl(v["w"]) - (v["n"] - 2.3) ** 2

    state, _ = finished(jaxsos.init(None, box, **options), hill)
    assert_same_result(state.result(), jaxsos.minimize(hill, box, **options))
    assert len(set(state.nfev.tolist())) > 1
    assert jax.tree.map(jnp.shape, state.estimate) == {"n": (3,), "w": (3, 2)}


def test_every_piece_has_one_shape_and_lies_in_the_box():
    state, lives = jaxsos.init(None, [(2, 3)] * 3, x0=np.full(3, 2.5), **SOS), []
    assert (state.nfev, state.done) == (0, False)
    assert np.isnan(state.values).all()
    np.testing.assert_array_equal(state.estimate, 2.5)
    np.testing.assert_array_equal(state.population, jaxsos.ask(state)[0])
    for _ in range(18):
        x, state = jaxsos.ask(state)
        assert x.shape == (6, 3)
        assert np.all((x >= 2) & (x <= 3))
        lives.append(int(state.live))
        before, state = state, jaxsos.tell(state, bowl(x).tolist())
    assert lives == [6] * 15 + [5, 0, 0]
    assert state.done
    for old, new in zip(jax.tree.leaves(before._run), jax.tree.leaves(state._run), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.slow
def test_the_estimate_follows_an_optimum_that_moves():
    def generation(state, centre):
        x, state = jaxsos.ask(state)
        return jaxsos.tell(state, jnp.sum((x - centre) ** 2, 1)), None

    first = jaxsos.init(
        None,
        BOX,
        key=0,
        max_evals=10**6,
        method=jaxsos.open_es(step_size=0.05, learning_rate=0.03, final_share=1),
    )
    # It rests long enough to be found, and then it leaves. The best point stays behind.
    state, _ = jax.lax.scan(
        generation, first, jnp.concatenate([jnp.full(300, -1.0), jnp.linspace(-1, 2, 600)])
    )
    np.testing.assert_allclose(state.estimate, 2, atol=0.1)


@pytest.mark.slow
def test_gradients_under_vmap_are_those_of_finite_differences():
    def spread(centre):
        first = jaxsos.init(
            None, BOX, key=0, method=jaxsos.sos(pop_size=6, phases="m"), x0=jnp.full(3, centre)
        )
        state, _ = jax.lax.scan(
            lambda state, _: (told(state, lambda x: bowl(x - centre)), None), first, length=7
        )
        return state.result().fun + jnp.sum(state.estimate**2)

    centres = 0.3 + np.array([-1e-6, 0, 1e-6])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread)))(centres)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)
    assert abs(slopes[1]) > 0.1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_runs_that_are_at_different_places_share_a_vmap():
    states = [jaxsos.init(None, BOX, **SOS)]
    for _ in range(4):
        states.append(told(states[-1]))
    together = jax.vmap(told)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *states[:-1]))
    np.testing.assert_array_equal(together.nfev, [6, 6, 18, 24])
    np.testing.assert_allclose(jaxsos.ask(together)[0], [jaxsos.ask(state)[0] for state in states[1:]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "cmaes" else pytest.mark.exhaustive)
        for name in jaxsos.methods()
    ],
)
def test_in_the_form_that_they_take_on_a_gpu(name, monkeypatch):
    """There `step`, `ask` and `tell` have masks in place of most branches."""
    options = {"key": 2, "method": name, "max_evals": 300, "runs": 2, "patience": 120, "reevaluate": 20}
    expected = jaxsos.minimize(bowl, BOX, **options)
    for module in (platform, programs):
        monkeypatch.setattr(module, "default_platform", lambda: "gpu")
    # JAX's caches do not know of the pretence, so it takes a setting that keys them and changes nothing on a
    # CPU.
    with jax.default_matmul_precision("high"):
        assert platform.branches_wait()
        assert_same_result(finished(jaxsos.init(None, BOX, **options))[0].result(), expected)
        stepped = jax.lax.while_loop(
            lambda state: ~state.done, jaxsos.step, jaxsos.init(bowl, BOX, **options)
        )
        assert_same_result(stepped.result(), expected)
        if not stepped._method.uses_gradients:
            search = jaxsos.AskTell(BOX, **options)
            while not search.done:
                search.tell(bowl(search.ask()))
            assert_same_result(search.result(), expected)


def test_a_state_is_saved_and_pickled_between_ask_and_tell(tmp_path):
    x, state = jaxsos.ask(told(told(jaxsos.init(None, BOX, **SOS))))
    jaxsos.save(tmp_path / "state.npz", state)
    loaded = jaxsos.load(tmp_path / "state.npz", jaxsos.init(None, BOX, **SOS | {"key": 7}))
    for copy in (loaded, pickle.loads(pickle.dumps(state))):
        jax.tree.map(np.testing.assert_array_equal, *(jaxsos.tell(each, bowl(x)) for each in (copy, state)))
    with pytest.raises(ValueError, match="it holds a state for ask and tell"):
        jaxsos.load(tmp_path / "state.npz", jaxsos.AskTell(BOX, **SOS))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_finished_state_goes_on_with_a_larger_budget(tmp_path):
    def to_the_end(state):
        while not state.done:
            state = told(state)
        return state

    short, long = (jaxsos.init(None, BOX, **SOS | {"max_evals": budget}) for budget in (54, 108))
    jaxsos.save(tmp_path / "state.npz", to_the_end(short))
    assert_same_result(
        to_the_end(jaxsos.load(tmp_path / "state.npz", long)).result(), to_the_end(long).result()
    )


def test_misuse_is_named():
    fresh = jaxsos.init(None, BOX, **DE)
    x, asked = jaxsos.ask(fresh)
    with_function = jax.eval_shape(lambda: jaxsos.init(bowl, BOX, **DE))

    def tell(method="de", told=None, **counts):
        state = jaxsos.init(None, BOX, key=0, method=getattr(jaxsos, method)(pop_size=10), **counts)
        x, state = jaxsos.ask(state)
        jaxsos.tell(state, bowl(x), **told or {})

    faults = {
        "state that ask returned": lambda: jaxsos.tell(fresh, bowl(x)),
        "takes it once": lambda: jaxsos.tell(jaxsos.tell(asked, bowl(x)), bowl(x)),
        "unpack it": lambda: jaxsos.tell(jaxsos.ask(fresh), bowl(x)),
        "whether it is live or not": lambda: jaxsos.tell(asked, bowl(x)[:5]),
        "True or False": lambda: jaxsos.tell(asked, bowl(x) > 0),
        "complex": lambda: jaxsos.tell(asked, bowl(x) + 1j),
        "give init ineq=3": lambda: jaxsos.tell(asked, bowl(x), ineq=x),
        r"give tell eq= of shape \(10, 2\)": lambda: tell(eq=2),
        "one row per point": lambda: tell(ineq=3, told={"ineq": x.T}),
        "give tell gradient=": lambda: tell("memetic_sos"),
        "structure of the bounds": lambda: tell("memetic_sos", told={"gradient": x[:1, :2]}),
        "as in ineq=2": lambda: jaxsos.init(None, BOX, constrained=True, **DE),
        "calls no function; pass the numbers": lambda: jaxsos.init(None, BOX, ineq=bowl, **DE),
        "no use for args": lambda: jaxsos.init(None, BOX, args=(1,), **DE),
        "use ask and tell": lambda: jaxsos.step(fresh),
        "use step": lambda: jaxsos.ask(with_function),
        "live belongs to ask": lambda: with_function.live,
        "cannot be saved": lambda: jaxsos.save("unused.npz", jaxsos.init(None, BOX, **DE)),
        "cannot be called": lambda: jaxsos.minimize(None, BOX, **DE),
    }
    for message, fault in faults.items():
        with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
            jax.eval_shape(fault)


def test_ask_tell_under_a_transformation_names_the_pure_functions():
    search = jaxsos.AskTell(BOX, **DE)
    for misuse in (
        lambda scale: jaxsos.AskTell(BOX, **DE),
        lambda scale: search.tell(scale * bowl(search.ask())),
        lambda scale: search.tell(np.zeros(10)),
    ):
        with pytest.raises(TypeError, match=r"jaxsos\.ask and jaxsos\.tell"):
            jax.jit(misuse)(1.0)
    assert search.result().nfev == 0


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_search_in_python_passes_a_transfer_guard(x64, tmp_path):
    options = DE | {"reevaluate": 10, "runs": 2}
    with jax.enable_x64(x64), jax.transfer_guard("disallow"):
        search = jaxsos.AskTell(BOX, **options)
        while not search.done:
            search.tell((search.ask() ** 2).sum(1))
            jaxsos.save(tmp_path / "search.npz", search)
        result = jaxsos.load(tmp_path / "search.npz", search).result()
        on_host = jaxsos.minimize(jaxsos.host(lambda x: (x**2).sum()), BOX, **options)
    np.testing.assert_array_equal(result.x, on_host.x)


class remembers_odd_things(jaxsos.Method):
    """Its memo holds a random key, Python numbers and nothing."""

    def turn_phases(self):
        def propose(population, rng, context):
            return Proposal(population.x + rng.normal(population.x.shape), (rng.key(), 0.5, 1, None))

        def absorb(population, trial, memo, context):
            key, share, place, _ = memo
            moved = trial.x.at[place].mul(share * jax.random.uniform(key, dtype=trial.x.dtype))
            return trial._replace(x=moved)

        return [Phase(propose, absorb)]


@pytest.mark.slow
def test_any_memo_is_kept_under_jaxs_strict_settings(tmp_path):
    box = jaxsos.Bounds(np.full(3, -5, "float32"), np.full(3, 5, "float32"))
    options = {"key": 0, "method": remembers_odd_things(pop_size=4), "snapshots": 2, "patience": 99}

    def sphere(x):
        return (x**2).sum(-1)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        state, search = (
            make(box, max_evals=12, **options) for make in (partial(jaxsos.init, None), jaxsos.AskTell)
        )
        for _ in range(2):
            state = told(state, sphere)
            search.tell(sphere(search.ask()))
        jaxsos.save(tmp_path / "state.npz", state)
        jaxsos.save(tmp_path / "search.npz", search)
        state = jaxsos.load(tmp_path / "state.npz", jaxsos.init(None, box, max_evals=16, **options))
        search = jaxsos.load(tmp_path / "search.npz", jaxsos.AskTell(box, max_evals=16, **options))
        state = told(told(state, sphere), sphere)
    expected = jaxsos.minimize(sphere, box, max_evals=16, **options)
    assert state.population.dtype == np.float32
    np.testing.assert_allclose(state.result().snapshots[-1], expected.snapshots[-1], rtol=1e-5)
    assert len(search.ask()) == 4
