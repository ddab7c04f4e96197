import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._core.ordering import Order, Population, Scores, from_scores, to_scores
from jaxsos._xla.platform import Form, in_form

pytestmark = pytest.mark.optimised


def sort_key(scores, k, epsilon):
    """Takahama and Sakai's comparison, as a Python tuple."""
    return (0 if scores.violation[k] <= epsilon else scores.violation[k], scores.fitness[k])


def tied_scores(rng, size):
    return Scores(rng.choice([-1.0, 0.0, 2.0, np.inf], size), rng.choice([0.0, 0.5, 1.0, 3.0], size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "size"),
    [*((Form.STEPWISE, size) for size in (1, 2, 40, 300)), (Form.CPU, 40), (Form.ACCELERATOR, 40)],
)
def test_ranking_and_challenges_match_plain_python(form, size):
    @jax.jit
    @functools.partial(in_form, form)
    def compute(order, population, targets, trial):
        return (
            order.ranking(trial.scores),
            order.best(trial.scores),
            order.challenge(population, targets, trial).x,
        )

    rng = np.random.default_rng(size)
    for epsilon in (0.0, 0.5, 2.0) * 5:
        old, new, targets = (
            tied_scores(rng, 7),
            tied_scores(rng, size),
            rng.integers(7, size=size, dtype="int32"),
        )
        population, trial = Population(-np.ones((7, 1)), old), Population(np.arange(size)[:, None] * 1.0, new)
        ranking, best, holders = compute(Order(epsilon), population, targets, trial)
        expected = sorted(range(size), key=lambda k: sort_key(new, k, epsilon))
        assert (ranking.tolist(), best) == (expected, expected[0])
        places = [(sort_key(old, row, epsilon), -1) for row in range(7)]
        for k, row in enumerate(targets):
            places[row] = min(places[row], (sort_key(new, k, epsilon), k))
        assert holders[:, 0].tolist() == [holder for _, holder in places]


def test_scores_keep_order_and_value_with_nan_last():
    values = jnp.array([-np.inf, -1.0, 0.0, 1e308, np.finfo(float).max, np.inf, np.nan])
    scores = to_scores(values, None)
    assert np.all(np.diff(scores.fitness) > 0)
    np.testing.assert_array_equal(from_scores(scores)[0], values)


def test_the_schedule_follows_equations_4_to_6():
    handler, violation = jaxsos.epsilon_schedule(cp=3, until=0.4), jnp.arange(50.0, 0, -1)
    assert handler._initial(violation) == 10
    levels = [handler._epsilon(violation, 10.0, jnp.array(progress)) for progress in (0.0, 0.1, 0.4, 0.9)]
    np.testing.assert_allclose(levels, [10, 10 * 0.75**3, 0, 0])


def test_adaptive_epsilon_follows_equation_10():
    handler, violation = jaxsos.adaptive_epsilon(), jnp.array([0.0, 1.0, 2.0, 9.0])
    np.testing.assert_allclose(
        handler._epsilon(violation, 0.0, jnp.array(0.2)), (9 - 3) / 9 * np.exp(0.8 / 4)
    )
    assert handler._epsilon(violation, 0.0, jnp.array(0.91)) == 0
