"""Helpers that several test modules share."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsos._conformance.checks import count_compilations as count_compilations
from jaxsos._engine import loop


def assert_same_distribution(ours, theirs):
    """Two tests at 0.1% each: Mann–Whitney's sees a shift sooner, and Kolmogorov–Smirnov's other changes."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    p = min(stats.mannwhitneyu(ours, theirs).pvalue, stats.ks_2samp(ours, theirs, method="asymp").pvalue)
    assert p > 1e-3, f"p = {p:.2g}; medians {np.median(ours):.3g} and {np.median(theirs):.3g}"


def assert_other_distribution(ours, theirs):
    with pytest.raises(AssertionError, match="medians"):
        assert_same_distribution(ours, theirs)


def rows_evaluated(monkeypatch):
    """A list that gains the size of each batch that a search compiled from now on evaluates."""
    rows, evaluate = [], loop.evaluate

    def counted(task, x, *rest):
        jax.debug.callback(lambda: rows.append(len(x)))
        return evaluate(task, x, *rest)

    monkeypatch.setattr(loop, "evaluate", counted)
    return rows
