"""A user's own method: the checks catch what is wrong with it, and old hook names are refused."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsos
from jaxsos._conformance import checks
from jaxsos.extend import Method, Phase, Population, Proposal, check_method


class climb(Method):
    def turn_phases(self):
        return [Phase(self.move, lambda state, trial, memo, context: context.order.select(state, trial))]

    def move(self, state, rng, context):
        return Proposal(state.x + 0.1 * context.half_width * rng.normal(state.x.shape))


class idle(climb):
    def move(self, state, rng, context):
        return Proposal(state.x, live=jnp.int32(0))


class still(climb):
    def move(self, state, rng, context):
        return Proposal(state.x)


class unseeded(climb):
    def move(self, state, rng, context):
        return Proposal(state.x + np.random.default_rng().normal(size=state.x.shape))


class flat(climb):
    def move(self, state, rng, context):
        return Proposal(state.x[0])


class Spread(NamedTuple):
    population: Population
    share: jnp.ndarray


class divides(Method):
    def start(self, population, rng, context):
        fitness = population.scores.fitness
        return Spread(population, (fitness - fitness.min()) / (fitness.max() - fitness.min()))

    def turn_phases(self):
        return [Phase(lambda state, rng, context: Proposal(state.population.x), lambda state, *_: state)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "error", "fault"),
    [
        (idle, AssertionError, "never spends"),
        (divides, AssertionError, r"share holds NaN"),
        (flat, ValueError, "shape"),
    ],
)
def test_check_method_names_the_fault_and_the_rule(method, error, fault):
    with pytest.raises(error, match=fault) as caught:
        check_method(method)
    assert f"{method.name} breaks this rule" in caught.value.__notes__[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "check", "fault"),
    [
        (still, checks.optimizes, "check the signs"),
        (unseeded, checks.ask_tell_equals_minimize, "from rng alone"),
    ],
)
def test_later_checks_can_fail(method, check, fault):
    with pytest.raises(AssertionError, match=fault):
        check(checks.sized(method))


@pytest.mark.parametrize(
    ("base", "old", "new"),
    [
        (Method, "_phases", "turn_phases"),
        (jaxsos.de, "_check", "check_options"),
        (jaxsos.sos, "_mutualism", "mutualism"),
    ],
)
def test_a_hook_of_release_0_1_0_is_refused_with_its_new_name(base, old, new):
    with pytest.raises(TypeError, match=f"defines {old}.* {new}$"):
        type("variant", (base,), {old: lambda self: None})


@pytest.mark.parametrize(
    ("printed", "name"), [("SOS", "sos"), ("L-SHADE", "lshade"), ("ε-SOSMS", "eps_sosms")]
)
def test_names_as_papers_print_them(printed, name):
    assert type(checks.sized(printed)) is getattr(jaxsos, name)
