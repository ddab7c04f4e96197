"""With ask and tell, a user's method is traced with constraints if its search has them."""

import numpy as np
import pytest

import jaxsos
from jaxsos.extend import Phase, Proposal

BOX = [(0, 1)]
place = 0.0


class visits_place_if_constrained(jaxsos.Method):
    def turn_phases(self):
        return [Phase(self.visit, lambda old, new, memo, context: new)]

    def visit(self, state, rng, context):
        return Proposal(0 * state.x + (0 if state.scores.violation is None else place))


OPTIONS = {"key": 0, "method": visits_place_if_constrained(pop_size=2), "max_evals": 10}


def second_batch_of_ask_tell():
    search = jaxsos.AskTell(BOX, constrained=True, **OPTIONS)
    search.tell(search.ask()[:, 0], ineq=np.zeros(2))
    return search.ask()


def second_batch_of_ask():
    x, state = jaxsos.ask(jaxsos.init(None, BOX, ineq=1, **OPTIONS))
    return jaxsos.ask(jaxsos.tell(state, x[:, 0], ineq=np.zeros(2)))[0]


@pytest.mark.parametrize("second_batch", [second_batch_of_ask_tell, second_batch_of_ask])
def test_a_global_that_is_read_only_under_constraints_is_never_stale(second_batch, monkeypatch):
    for value in (0.25, 0.75):
        monkeypatch.setitem(globals(), "place", value)
        assert np.asarray(second_batch()).tolist() == [[value], [value]]
