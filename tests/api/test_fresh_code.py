"""A search solves the problem as it is now, and compiles only for code that it has not seen."""

import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import count_compilations

import jaxsos
from jaxsos._engine import loop
from jaxsos._engine.evaluation import evaluate
from jaxsos._engine.job import differentiable, make_job
from jaxsos._engine.preparation.polish_key import comparable
from jaxsos._parallel.distributed import job_name
from jaxsos._util import jit_cache
from jaxsos._xla.compat import may_rewrite

BOX = [(-5, 5)] * 2
DE = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 2000}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


class Model:
    __slots__ = ("centre",)

    def residual(self, x):
        return x - self.centre

    def loss(self, x):
        return jnp.sum(self.residual(x) ** 2)


def mutable_objectives():
    """For each way of holding data: the objective, its `args`, and a function that changes the data."""
    table, model, module, array, nested = {}, Model(), types.ModuleType("data"), np.zeros(2), [[0.0]]
    rebound = None

    def rebind(value):
        nonlocal rebound
        rebound = value

    set_centre = functools.partial(setattr, model, "centre")
    return [
        (lambda x: bowl(x, table["c"]), (), functools.partial(table.__setitem__, "c")),
        (lambda x: bowl(x, nested[0][0]), (), functools.partial(nested[0].__setitem__, 0)),
        (lambda x: bowl(x, module.c), (), functools.partial(setattr, module, "c")),
        (lambda x: bowl(x, rebound), (), rebind),
        (model.loss, (), set_centre),
        (lambda x, held: held.loss(x), (model,), set_centre),
        (lambda x: bowl(x, array), (), array.fill),
        (functools.partial(bowl, centre=array), (), array.fill),
    ]


def by_steps(fun, bounds, **options):
    state = jaxsos.init(fun, bounds, **options)
    for _ in range(100):
        state = jaxsos.step(state)
    return state.result()


def under_vmap(fun, bounds, key, **options):
    results = jax.vmap(lambda key: jaxsos.minimize(fun, bounds, key=key, **options))(jnp.array([key]))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "x64"),
    [(jaxsos.minimize, True), (jaxsos.minimize, False), (by_steps, True), (under_vmap, True)],
)
def test_after_any_mutation_the_result_is_that_of_the_objective_as_it_is_now(solve, x64):
    random, cases = np.random.default_rng(0), mutable_objectives()
    with jax.enable_x64(x64):
        for number in random.permutation(3 * len(cases)):
            fun, args, mutate = cases[number % len(cases)]
            mutate(centre := float(random.uniform(-4, 4)))
            result = solve(fun, BOX, args=args, **DE)
            np.testing.assert_allclose(result.x, centre, atol=0.1)
            np.testing.assert_allclose(result.fun, np.sum((np.float64(result.x) - centre) ** 2), atol=1e-6)


def code_of(fun, **options):
    return differentiable(make_job(fun, BOX, **DE | options)).task.functions.code


def with_rule(slope, reverse=False):
    if reverse:
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    else:
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return lambda x: jnp.sum(same(x))


def with_batching_rule(factor):
    same = jax.custom_batching.custom_vmap(lambda x: x)
    same.def_vmap(lambda size, batched, x: (factor * x, batched[0]))
    return lambda x: jnp.sum(same(x))


def with_callback(centre):
    return lambda x: jnp.sum(jax.pure_callback(lambda x: x - centre, x, x, vmap_method="sequential"))


def in_a_loop(step):
    return lambda x: jnp.sum(jax.lax.fori_loop(0, 3, lambda _, x: x + step, x))


def nested_control(c):
    weights = np.array([c, 1.0])

    def step(total, row):
        grown = jax.lax.while_loop(lambda v: v < 5 * c, lambda v: v * c + weights @ weights, row)
        return jax.lax.cond(row > 1, lambda: total + grown, lambda: total * c - weights[0]), total

    return lambda x: sum(map(jnp.sum, jax.lax.scan(step, 0.5, x, reverse=True)))


ONLY_DATA_DIFFER = {
    "scalar": lambda c: lambda x: bowl(x, c),
    "NumPy array": lambda c: lambda x: bowl(x, np.full(2, c)),
    "JAX array": lambda c: functools.partial(bowl, centre=jnp.full(2, c)),
    "key": lambda c: functools.partial(lambda k, x: bowl(x, jax.random.normal(k)), jax.random.key(int(c))),
    "array in a jit": lambda c: jax.jit(lambda x: bowl(x, np.full(2, c))),
    "array in a loop": lambda c: in_a_loop(np.full(2, c)),
    "scalar in a loop": in_a_loop,
    "loop in a jit": lambda c: jax.jit(in_a_loop(np.full(2, c))),
    "nested control": nested_control,
    "library rules": lambda c: lambda x: jnp.sum(jax.nn.relu(x - c) + jnp.logaddexp(x, c)),
    "linear algebra": lambda c: lambda x: jnp.sum(jnp.linalg.solve(np.eye(2) * c, x.at[0].add(c))),
}
CODE_DIFFERS = {
    "exponent": lambda c: lambda x: jnp.sum(x**c),
    "index": lambda c: lambda x: x[int(c) - 2],
    "scalar in a jit": lambda c: jax.jit(lambda x: bowl(x, c)),
    "forward rule": with_rule,
    "reverse rule": functools.partial(with_rule, reverse=True),
    "batching rule": with_batching_rule,
    "callback": with_callback,
    "error check": lambda c: lambda x: jnp.sum(eqx.error_if(x, x[0] > 9, f"above {c}")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ONLY_DATA_DIFFER)
def test_functions_that_differ_in_data_share_their_code(name):
    if not may_rewrite() and name not in ("NumPy array", "JAX array", "key"):
        pytest.skip("on the ordinary path, only the arrays that a function itself captures are data")
    first, second = (make_job(ONLY_DATA_DIFFER[name](c), BOX, **DE) for c in (2.0, 3.0))
    assert differentiable(first).task.functions.code == differentiable(second).task.functions.code
    assert first.task.functions.fingerprint() != second.task.functions.fingerprint()
    assert job_name(first) != job_name(second)
    x = np.array([0.5, 1.5])
    mixed = jax.tree.unflatten(jax.tree.structure(first.task), jax.tree.leaves(second.task))
    np.testing.assert_allclose(mixed.outputs_at(x, {})[0], ONLY_DATA_DIFFER[name](3.0)(jnp.array(x)))


@pytest.mark.parametrize("name", CODE_DIFFERS)
def test_code_is_equal_exactly_when_it_does_the_same(name):
    first, again, other = [code_of(CODE_DIFFERS[name](c)) for c in (2.0, 2.0, 3.0)]
    assert first == again != other


def test_a_callback_whose_variable_was_assigned_since_serves_no_other():
    def codes():
        found = []
        for centre in (1.0, 2.0):
            found.append(code_of(lambda x: jax.pure_callback(lambda: centre, x[0])))  # noqa: B023
        return found

    assert codes()[0] != codes()[0]


def with_setter(centre):
    def set_centre(value):
        nonlocal centre
        centre = value

    def gap(x):
        return (np.asarray(x) - centre) ** 2

    return lambda x: jax.pure_callback(gap, x[0], x[0], vmap_method="broadcast_all"), set_centre


def as_eager_call(fun):
    return lambda: jaxsos.minimize(fun, BOX, **DE)


def as_jitted_call(fun):
    return jax.jit(as_eager_call(fun))


def as_stepped_state(fun):
    first = jaxsos.init(fun, BOX, **DE)

    def run_on(state=first):
        for _ in range(40):
            state = jaxsos.step(state)
        return state.result()

    return run_on


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [as_eager_call, as_jitted_call, as_stepped_state])
def test_each_of_two_equal_callbacks_follows_its_own_variable(prepare):
    (first, move_first), (second, move_second) = with_setter(1.0), with_setter(1.0)
    searches = [prepare(first), prepare(second)]
    np.testing.assert_allclose([search().x[0] for search in searches], [1, 1], atol=1e-3)
    move_first(1.01)
    np.testing.assert_allclose(searches[1]().x[0], 1, atol=1e-3)
    if prepare is not as_stepped_state:  # Its first population keeps the values that it had.
        move_second(3.0)
        np.testing.assert_allclose([search().x[0] for search in searches], [1.01, 3], atol=1e-3)


def test_states_of_a_function_that_makes_its_own_callback_can_be_stacked():
    def fun(x):
        count = len(x)
        return jax.pure_callback(lambda y: np.sum(y) / count, x[0], x, vmap_method="sequential")

    first, second = (jax.eval_shape(lambda: jaxsos.init(fun, BOX, **DE)) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.skipif(not may_rewrite(), reason="the ordinary path traces the form for an accelerator too")
def test_a_search_is_traced_once_under_every_transformation(monkeypatch):
    traces, start = [], loop.start
    monkeypatch.setattr(loop, "start", lambda *inputs: traces.append(1) or start(*inputs))

    def least(centre):
        return jaxsos.minimize(bowl, [(-5, 5)] * 13, args=(centre,), **DE).fun

    jax.jit(jax.vmap(jax.grad(least))).lower(np.ones(3))
    assert len(traces) == 1


@pytest.mark.skipif(not may_rewrite(), reason="on the ordinary path, a captured number is part of the code")
def test_an_equal_lambda_with_new_data_compiles_nothing():
    def solve(centre, weight):
        result = jaxsos.minimize(lambda x: weight * bowl(x, centre), BOX, ineq=lambda x: x[0] - weight, **DE)
        return np.asarray(result.x)

    solve(np.zeros(2), 1.0)
    with count_compilations() as compiled:
        np.testing.assert_allclose(solve(np.array([3.0, -1.0]), 2.0), [2, -1], atol=0.1)
    assert compiled == []


def test_equal_optimizers_are_one_key():
    x, rate = jax.ShapeDtypeStruct((2,), np.float64), {"now": 0.1}
    assert comparable(optax.lbfgs(), x) == comparable(optax.lbfgs(), x)
    assert comparable(optax.adam(0.1), x) == comparable(optax.adam(0.1), x) != comparable(optax.adam(0.2), x)
    for scheduled in (make(lambda count: rate["now"]) for make in (optax.sgd, optax.lbfgs)):
        before, rate["now"] = comparable(scheduled, x), 2 * rate["now"]
        assert before != comparable(scheduled, x)
    plain = optax.lbfgs()
    assert comparable(plain, x).signature is comparable(plain, x).signature, "it was traced twice"


@pytest.mark.slow
def test_a_new_line_search_polishes_with_the_code_of_the_last():
    def solve(centre):
        options = DE | {"max_evals": 600, "polish": optax.lbfgs()}
        return np.asarray(jaxsos.minimize(lambda x: bowl(x, np.full(2, centre)), BOX, **options).x)

    solve(1.0)
    with count_compilations() as compiled:
        np.testing.assert_allclose(solve(2.0), 2, rtol=1e-10)
    assert compiled == []


@pytest.mark.slow
def test_a_gradient_follows_an_attribute():
    model = Model()

    def solve(centre):
        model.centre = centre
        return jaxsos.minimize(model.loss, BOX, **DE).x[0]

    for centre in (1.0, 2.0):
        np.testing.assert_allclose(jax.value_and_grad(solve)(centre), [centre, 1], atol=0.01)


def test_a_jit_that_takes_a_problem_sees_its_data_change():
    table = {"c": 1.0}
    problem, traces = jaxsos.Problem(lambda x: bowl(x, table["c"]), BOX), []

    @jax.jit
    def at_origin(problem):
        traces.append(True)
        return problem.fun(jnp.zeros(2))

    for made in (problem, jax.tree.map(np.asarray, problem)):
        for table["c"] in (1.0, 1.0, 3.0):
            assert at_origin(made) == 2 * table["c"] ** 2
    assert len(traces) <= 4


def test_a_state_keeps_the_data_that_it_began_with():
    centre = np.ones(2)
    state = jaxsos.init(lambda x: bowl(x, centre), BOX, **DE)
    centre[:] = -3
    state = jaxsos.step(state)
    np.testing.assert_allclose(state.values, np.sum((np.asarray(state.population) - 1) ** 2, 1))


@pytest.mark.slow
def test_finished_searches_keep_no_data_alive():
    def simulate(x, data):
        return float((x[0] - data[0]) ** 2)

    def search(number):
        data = np.full(2, float(number))
        jaxsos.minimize(lambda x: bowl(x, data), BOX, **DE)
        jaxsos.init(lambda x: bowl(x, data), BOX, **DE)
        jaxsos.minimize(jaxsos.host(simulate), BOX, args=(data,), **DE | {"max_evals": 20})
        return weakref.ref(data)

    held = [search(number) for number in range(4)]
    gc.collect()
    assert [reference() for reference in held] == [None] * 4


@pytest.mark.slow
def test_compiled_callbacks_are_forgotten_in_time(monkeypatch):
    monkeypatch.setattr(jit_cache, "_STRUCTURES_KEPT", 2)
    measure = jit_cache.bounded_jit(lambda task: evaluate(task, task.lower[None], 1, None, None, ()).value)

    def search(number):
        data = np.full(2, float(number))
        task = make_job(jaxsos.host(lambda x, data: data[0]), BOX, args=(data,), **DE).task
        assert measure(task) == number
        return weakref.ref(data)

    held = [search(number) for number in range(5)]
    gc.collect()
    assert sum(reference() is not None for reference in held) <= 2


def test_processes_agree_only_on_the_same_search():
    def name(fun=lambda x: jnp.sum(x), **options):
        return job_name(make_job(fun, BOX, **DE | {"runs": 4} | options))

    assert name() == name(lambda y: y.sum())
    changes = [
        {"maximize": True},
        {"fun": jnp.prod},
        {"method": jaxsos.de(pop_size=11)},
        {"runs": range(1, 5)},
    ]
    changes += [{"ineq": jnp.sum}, {"eq": jnp.sum}, {"stop_at_target": False}]
    changes += [{"fun": jaxsos.host(lambda x: 1.0)}, {"fun": jaxsos.host(lambda x: 2.0)}]
    assert len({name(), *(name(**change) for change in changes)}) == 1 + len(changes)
