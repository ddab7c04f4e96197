from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._host import programs

BOX = [(-5, 5)] * 2
SEARCH = {"key": 0, "method": jaxsos.de(pop_size=20), "max_evals": 333}

pytestmark = pytest.mark.xdist_group("host")


class Simulator:
    def __init__(self, fail_at=None, error=None):
        self.points, self.fail_at, self.error = [], fail_at, error

    def __call__(self, x, centre=1.0):
        assert type(x) is np.ndarray
        if len(self.points) == self.fail_at:
            raise self.error
        self.points.extend(np.atleast_2d(x.copy()))
        x -= centre  # Its own copy, so this must do no harm.
        return np.sum(x**2, axis=-1)


def traced(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def limit(x, centre):
    return x[0] - 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "vectorized", "executor", "under jit"])
def test_it_is_called_exactly_nfev_times_and_equals_the_traced_search(kind):
    two_phases = jaxsos.sos(pop_size=10, phases="mc")  # Their batches differ in size.
    simulator, options = (
        Simulator(),
        SEARCH | {"method": two_phases, "runs": 2, "args": (2.0,), "ineq": limit},
    )
    with ThreadPoolExecutor(3) as pool:
        fun = jaxsos.host(
            simulator, vectorized=kind == "vectorized", executor=pool if kind == "executor" else None
        )
        solve = lambda: jaxsos.minimize(fun, BOX, **options)  # noqa: E731
        result = jax.block_until_ready(jax.jit(solve)() if kind == "under jit" else solve())
    assert len(simulator.points) == np.sum(result.nfev) == 666
    np.testing.assert_allclose(result.x, jaxsos.minimize(traced, BOX, **options).x, rtol=1e-9)


@pytest.mark.parametrize(
    "error", [ZeroDivisionError("the solver diverged"), KeyboardInterrupt(), StopIteration()]
)
@pytest.mark.parametrize("fail_at", [4, 57])
def test_an_exception_arrives_as_itself_with_the_best_point(error, fail_at):
    simulator = Simulator(fail_at, error)
    with pytest.raises(type(error)) as caught:
        jaxsos.minimize(jaxsos.host(simulator), BOX, **SEARCH)
    assert caught.value is error
    assert error.partial_result.nfev == fail_at
    best = min(simulator.points, key=lambda x: np.sum((x - 1) ** 2))
    np.testing.assert_array_equal(error.partial_result.x, best)


def test_host_functions_get_the_callers_own_arguments():
    log, table = [], {"z": 2**40, 1: None}
    fun = jaxsos.host(lambda x, log, table: log.append(table) or 0.0)
    jaxsos.minimize(fun, BOX, args=(log, table), **SEARCH)
    assert len(log) == 333
    assert log[0] is table


def test_a_wrong_shape_from_a_host_function_is_named():
    with pytest.raises(ValueError, match="must return a scalar"):
        jaxsos.minimize(jaxsos.host(np.abs), BOX, **SEARCH)
    with pytest.raises(ValueError, match="one result per row"):
        jaxsos.minimize(jaxsos.host(np.sum, vectorized=True), BOX, **SEARCH)


def test_a_number_of_workers_is_no_executor():
    with pytest.raises(TypeError, match="pass a ThreadPoolExecutor"):
        jaxsos.host(np.sum, executor=4)


def test_a_refused_tell_loses_nothing():
    search = jaxsos.AskTell(BOX, **SEARCH | {"max_evals": 20})
    points = search.ask()
    with pytest.raises(ValueError, match="ask gave 20 points"):
        search.tell(np.zeros(9))
    with pytest.raises(ValueError, match="constrained=True"):
        search.tell(np.zeros(20), ineq=np.zeros(20))
    with pytest.raises(TypeError, match="complex"):
        search.tell(np.full(20, 1j))
    np.testing.assert_array_equal(search.ask(), points)
    search.tell(list(range(20)))
    np.testing.assert_array_equal(search.result().x, points[0])
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


def test_ctrl_c_in_the_middle_of_tell_loses_nothing(monkeypatch):
    search, unbroken = (jaxsos.AskTell(BOX, **SEARCH, runs=2) for _ in range(2))
    points, advance, calls = search.ask(), programs.advance, iter([True, False])

    def interrupted_at_the_second_run(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(programs, "advance", interrupted_at_the_second_run)
        search.tell(points[:, 0])
    np.testing.assert_array_equal(search.ask(), points)
    for each in (search, unbroken):
        each.tell(points[:, 0])
    np.testing.assert_array_equal(search.ask(), unbroken.ask())


def test_ask_tell_stays_in_float64_outside_the_block_that_made_it(tmp_path):
    search, unbroken = (jaxsos.AskTell(BOX, **SEARCH, runs=2) for _ in range(2))
    values = search.ask()[:, 0]
    unbroken.tell(values)
    with jax.enable_x64(False):
        search.tell(values)
        jaxsos.save(tmp_path / "search.npz", search)
        resumed = jaxsos.load(tmp_path / "search.npz", search)
        points, result = resumed.ask(), resumed.result()
    np.testing.assert_array_equal(points, unbroken.ask())
    np.testing.assert_array_equal(result.fun, values.reshape(2, -1).min(1))


def test_a_callback_stays_in_float64_under_a_scoped_setting():
    seen = []

    def objective(x, centre):
        seen.append((x.dtype, centre.dtype))
        return np.sum((x - centre) ** 2)

    def search(centre):
        options = {"args": (centre,), "key": 0, "method": "de", "max_evals": 200}
        return jaxsos.step(jaxsos.init(jaxsos.host(objective), [(0, 1)] * 2, **options)).result()

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = jax.device_get(jax.vmap(search)(np.array([0.1, 0.7])))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert set(seen) == {(np.dtype(float), np.dtype(float))}
    np.testing.assert_array_equal(result.fun, np.sum((result.x - [[0.1], [0.7]]) ** 2, axis=1))
