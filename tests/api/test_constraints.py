import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos

BOX = [(-2, 2)] * 2
HANDLERS = ["feasibility_rule", "epsilon_schedule", "adaptive_epsilon"]


def cost(x, offset):
    return jnp.sum((x - 1) ** 2)


def wall(x, offset):
    return jnp.where(offset == 0, jnp.where(x[0] > 0, jnp.nan, -1), x[0] + offset)


def line(x, offset):
    return x[0] - x[1]


@pytest.mark.slow
@pytest.mark.parametrize("handler", HANDLERS)
def test_each_handler_gives_feasible_or_least_violating_points(handler):
    def solve(offset):
        method = jaxsos.sos(handler=handler, draws="scalar")
        return jaxsos.minimize(
            cost,
            BOX,
            args=(offset,),
            ineq=wall,
            eq=line,
            eq_tol=1e-3,
            method=method,
            key=0,
            max_evals=60_000,
            runs=3,
        )

    for offset in (0.5, 0.0):  # At 0 the constraint is NaN beyond its wall.
        result = solve(offset)
        assert np.all(
            result.feasible & (result.x[:, 0] <= -offset) & (np.abs(np.diff(result.x)[:, 0]) <= 1e-3)
        )
        np.testing.assert_allclose(result.best().x, -offset, atol=0.01)
    impossible = solve(3.0)
    assert np.all(
        ~impossible.feasible & ~impossible.success & (impossible.status == jaxsos.Status.INFEASIBLE)
    )
    np.testing.assert_allclose(impossible.best().violation, 1, atol=1e-3)


@pytest.mark.slow
def test_the_result_is_the_best_feasible_point_ever_evaluated():
    method = jaxsos.sos(pop_size=10, handler=jaxsos.epsilon_schedule(cp=0, until=1, theta=1))
    search = jaxsos.AskTell(BOX, key=0, constrained=True, method=method, max_evals=400)
    asked = []
    while not search.done:
        asked.append(x := search.ask())
        search.tell(np.sum((x - 1) ** 2, axis=1), ineq=x[:, 0])
    asked = np.concatenate(asked)
    assert np.median(asked[-40:, 0]) > 0.5, "the wide ε should have let the population leave"
    assert search.result().fun == np.sum((asked[asked[:, 0] <= 0] - 1) ** 2, axis=1).min()


def test_best_prefers_a_feasible_run_and_never_nan():
    search = jaxsos.AskTell(
        [(0, 1)], key=0, constrained=True, method=jaxsos.sos(pop_size=2), max_evals=2, runs=3
    )
    search.tell([np.nan, np.nan, -5, -6, 3, 4], ineq=[0, 0, 1, 1, 0, 0])
    assert search.result().best().fun == 3
    assert search.result().status.tolist() == [3, 2, 0]
