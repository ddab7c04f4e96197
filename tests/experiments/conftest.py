import pytest

import jaxsos


@pytest.fixture(autouse=True)
def _no_compilation_cache(monkeypatch):
    """Once JAX has opened its cache it keeps writing to it, which would slow every later test."""
    monkeypatch.setattr("jaxsos.experiments._cli.main.use_compilation_cache", lambda: None)


@pytest.fixture
def calls(monkeypatch):
    """The budget of each call of `minimize`."""
    budgets, minimize = [], jaxsos.minimize

    def counted(*args, **options):
        budgets.append(options["max_evals"])
        return minimize(*args, **options)

    monkeypatch.setattr(jaxsos, "minimize", counted)
    return budgets
