"""Searches on two devices. test_meshes.py runs this file in a process of its own, which has them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsos

BOX = [(-4, 4)] * 2
DE = {"key": 0, "method": jaxsos.de(pop_size=10), "max_evals": 1000}
SPLIT, SHARED = PartitionSpec("i"), PartitionSpec()
CENTRES = np.array([0.5, 1.0, -1.5, 2.0])
KINDS = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("i",), (kind,))


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, SPLIT))


def bowl(x, centre):
    """Least at `centre`. It has a helper under `jit`, a custom derivative and a loop that carries x."""
    gap = lax.scan(lambda y, _: (y - centre / 2, None), x, length=2)[0]
    return jnp.sum(jnp.where(gap > 0, jax.nn.relu(gap), gap) ** 2)


def per_device(function, *specs, out=SPLIT, **options):
    return jax.jit(jax.shard_map(function, mesh=mesh_of(), in_specs=specs, out_specs=out, **options))


@KINDS
def test_a_plain_call_under_a_mesh_gives_what_it_gives_without(kind):
    seen, options = [], DE | {"args": (jnp.array(1.5),), "runs": 3}
    alone = jaxsos.minimize(bowl, BOX, **options)
    with jax.set_mesh(mesh_of(kind)):
        result = jaxsos.minimize(bowl, BOX, callback=seen.append, **options | {"args": (jnp.array(1.5),)})
        np.testing.assert_array_equal(result.x, alone.x)
        assert seen and result.best().fun == alone.fun.min()


@KINDS
@pytest.mark.parametrize("is_set", [False, True], ids=["mesh of the data", "set_mesh"])
def test_a_fit_to_sharded_data_finds_their_mean(kind, is_set):
    mesh = mesh_of(kind)
    data = split(np.linspace(0, 1, 80), mesh)

    def fit(data):
        return jaxsos.minimize(lambda x: jnp.sum((x[0] - data) ** 2), BOX[:1], **DE).x[0]

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        np.testing.assert_allclose(fit(data), 0.5, atol=1e-6)
        if is_set:
            value, slope = jax.jit(jax.value_and_grad(fit))(data)
            np.testing.assert_allclose(value, 0.5, atol=1e-6)
            np.testing.assert_allclose(slope, 1 / 80, rtol=1e-6)


@KINDS
@pytest.mark.parametrize("closes", [False, True], ids=["args", "closure"])
def test_each_device_solves_its_own_share_of_a_vmap(kind, closes):
    def solve(centre):
        if closes:
            return jaxsos.minimize(lambda x: bowl(x, centre), BOX, **DE).x
        return jaxsos.minimize(bowl, BOX, args=(centre,), **DE).x

    mesh = mesh_of(kind)
    centres = split(CENTRES, mesh)
    # Before JAX 0.10, `vmap` over an explicit axis works only while the mesh is set.
    with jax.set_mesh(mesh) if closes or jax.__version_info__ < (0, 10) else contextlib.nullcontext():
        program = jax.jit(jax.vmap(solve)).lower(centres).compile()
        found = program(centres)
    assert "all-gather" not in program.as_text()
    assert found.sharding.spec[0] == "i"
    np.testing.assert_allclose(found, np.stack([CENTRES] * 2, 1), atol=1e-5)


@KINDS
def test_each_device_takes_the_gradients_of_its_own_problems(kind):
    # Before 0.10, JAX itself cannot batch the gradient of a loop over an explicit axis.
    loops = kind == AxisType.Auto or jax.__version_info__ >= (0, 10)
    fun = bowl if loops else lambda x, centre: jnp.sum((x - centre) ** 2)

    def best(centre):
        return jaxsos.minimize(fun, BOX, args=(centre**2 / 2,), **DE).x[0]

    with jax.set_mesh(mesh_of(kind)):
        centres = split(CENTRES, mesh_of(kind))
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(best)))(centres), CENTRES, rtol=1e-6)
        if kind == AxisType.Explicit:
            of_sum = jax.jit(jax.grad(lambda centres: jax.vmap(best)(centres).sum()))
            np.testing.assert_allclose(of_sum(centres), CENTRES, rtol=1e-6)


def test_the_default_splits_a_vmap_that_only_the_compiler_knows_to_be_sharded():
    def solve(centre):
        return jaxsos.minimize(bowl, BOX, args=(centre,), key=0, max_evals=1000).x[0]

    sharding = NamedSharding(mesh_of(AxisType.Auto), SPLIT)
    program = jax.jit(jax.vmap(solve), in_shardings=sharding).lower(CENTRES).compile()
    assert "all-gather" not in program.as_text()
    np.testing.assert_allclose(program(CENTRES), CENTRES, atol=1e-4)


def test_shard_map_gives_each_device_the_run_of_its_key():
    def solve(seeds):
        return jaxsos.minimize(bowl, BOX, args=(1.0,), **DE | {"key": seeds[0], "max_evals": 50}).x[None]

    alone = [solve([seed])[0] for seed in range(2)]
    np.testing.assert_allclose(per_device(solve, SPLIT)(split(np.arange(2), mesh_of())), alone, rtol=1e-9)


def test_gradients_of_shared_and_own_data_pass_through_shard_map():
    def solve(weight, centres):
        """x is weight·centre, and the least value is weight·centre³."""
        (centre,) = centres
        result = jaxsos.minimize(
            lambda x: bowl(x, weight * centre) + weight * centre**3, BOX, polish=optax.sgd(0.3), **DE
        )
        return (centre * (result.x[0] + result.fun))[None]

    own = CENTRES[::2]
    total = jax.jit(jax.grad(lambda *a: per_device(solve, SHARED, SPLIT)(*a).sum(), (0, 1)))
    with jax.set_mesh(mesh_of()):
        by_weight, by_centre = total(1.5, split(own, mesh_of()))
    np.testing.assert_allclose(by_weight, np.sum(own**2 + own**4), rtol=1e-5)
    np.testing.assert_allclose(by_centre, 1.5 * (2 * own + 4 * own**3), rtol=1e-5)


def test_a_shared_parameter_gets_the_gradient_of_every_seed():
    def solve(centre, seeds):
        options = DE | {"key": seeds[0], "args": (centre,)}
        return (1 + seeds) * jaxsos.minimize(bowl, BOX, **options).x[0]

    total = jax.grad(lambda *a: per_device(solve, SHARED, SPLIT)(*a).sum())
    with jax.set_mesh(mesh_of()):
        np.testing.assert_allclose(total(1.0, split(np.arange(2), mesh_of())), 3, rtol=1e-6)


def test_a_tilted_gradient_of_an_aux_passes_through_shard_map():
    def solve(tax, prices):
        """Twice x, which is 1 if the price with its tax is below 0."""
        options = DE | {"max_evals": 50, "integrality": True, "has_aux": True, "adjoint": jaxsos.tilted(2.0)}
        return jaxsos.minimize(lambda x: ((prices[0] + tax) * x[0], 2 * x), [(0, 1)], **options).aux

    total = jax.jit(jax.grad(lambda *a: per_device(solve, SHARED, SPLIT)(*a).sum(), (0, 1)))
    with jax.set_mesh(mesh_of()):
        # The tilt of 4 turns a price of −2, but not one of −9.
        for prices, expected in [([-3.0, -10.0], [-0.5, 0]), ([-3.0, -2.0], [-0.5, -0.5])]:
            by_tax, by_price = total(1.0, split(np.array(prices), mesh_of()))
            np.testing.assert_array_equal(by_price, expected)
            assert by_tax == sum(expected)


def test_an_objective_may_sum_over_the_devices():
    def fit(data):
        return jaxsos.minimize(lambda x: lax.psum(jnp.sum((x[0] - data) ** 2), "i"), BOX[:1], **DE).x

    found = per_device(fit, SPLIT, out=SHARED)(split(CENTRES, mesh_of()))
    np.testing.assert_allclose(found, CENTRES.mean(), atol=1e-6)


@pytest.mark.parametrize("check_vma", [True, False])
def test_a_polish_and_a_gradient_follow_the_sum_over_the_devices(check_vma):
    """With the centres 0 and 1 and the weights 1 and 3, the least value is 0.75, at 0.75."""

    def fit(centre, weight):
        def total(x):
            return lax.psum(jnp.sum(weight * (x - centre) ** 2), "i")

        result = jaxsos.minimize(total, BOX[:1], polish=optax.sgd(0.1), **DE)
        return jnp.stack([result.fun, result.x[0]] if check_vma else [result.fun])

    each = per_device(fit, SPLIT, SPLIT, out=SHARED, check_vma=check_vma)
    with jax.set_mesh(mesh_of()):
        data = split(np.array([0.0, 1.0]), mesh_of()), split(np.array([1.0, 3.0]), mesh_of())
        total, slopes = jax.jit(jax.value_and_grad(lambda *data: each(*data).sum()))(*data)
    np.testing.assert_allclose(total, 1.5 if check_vma else 0.75, rtol=1e-6)
    np.testing.assert_allclose(slopes, [-1.25, 2.25] if check_vma else [-1.5, 1.5], rtol=1e-6)


def test_an_objective_with_a_shard_map_of_its_own_is_an_ordinary_one():
    mesh = jax.make_mesh((1,), ("i",), (AxisType.Auto,), devices=jax.devices()[:1])
    total = jax.shard_map(lambda a: lax.psum(a.sum(), "i"), mesh=mesh, in_specs=SPLIT, out_specs=SHARED)
    seen = []
    result = jaxsos.minimize(lambda x: total((x[0] - CENTRES) ** 2), BOX[:1], callback=seen.append, **DE)
    assert seen and abs(result.x[0] - CENTRES.mean()) < 1e-6


def stepped(centre, steps=3):
    state = jaxsos.init(bowl, BOX, args=(centre,), **DE)
    return lax.scan(lambda state, _: (jaxsos.step(state), None), state, length=steps)[0].result().fun


@pytest.mark.parametrize("way", ["shard_map", "vmap", "set_mesh"])
def test_steps_and_their_gradients_are_the_same_on_a_mesh(way):
    mesh = mesh_of()
    each = jax.vmap(stepped) if way != "shard_map" else per_device(jax.vmap(stepped), SPLIT)
    expected = jax.jit(jax.value_and_grad(lambda c: jax.vmap(stepped)(c).sum()))(CENTRES)
    with jax.set_mesh(mesh):
        centres = jnp.asarray(CENTRES) if way == "set_mesh" else split(CENTRES, mesh)
        found = jax.jit(jax.value_and_grad(lambda c: each(c).sum()))(centres)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_pmap_gives_each_device_its_problem():
    found = jax.pmap(lambda centre: jaxsos.minimize(bowl, BOX, args=(centre,), **DE).x[0])(CENTRES[:2])
    np.testing.assert_allclose(found, CENTRES[:2], atol=1e-5)
