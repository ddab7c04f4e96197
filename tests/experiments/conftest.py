import pytest

import jaxsos


@pytest.fixture
def calls(monkeypatch):
    """The budget of each call of `minimize`."""
    budgets, minimize = [], jaxsos.minimize

    def counted(*args, **options):
        budgets.append(options["max_evals"])
        return minimize(*args, **options)

    monkeypatch.setattr(jaxsos, "minimize", counted)
    return budgets
