"""An objective that factorizes large matrices must not hang when every core runs it."""

import subprocess
import sys

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxsos, jaxsos.experiments
jax.config.update("jax_disable_most_optimizations", True)
A = np.random.default_rng(0).normal(size=(48, 48))
def f(x):
    return jnp.sum(jnp.linalg.cholesky(A @ A.T + jnp.diag(jnp.tile(x, 3))))
box, sizes = [(1, 2)] * 16, {"runs": 4, "max_evals": 1000}
print(jaxsos.minimize(f, box, method="de", key=0, **sizes).nfev.sum())
study = jaxsos.experiments.Study(methods=["de"], problems=[jaxsos.Problem(f, box)], **sizes)
print(jaxsos.experiments.run_study(study).cells[0].nfev.sum())
print(jaxsos.sweep(jax.vmap(f))(np.ones((80, 50, 16))).size)
"""


@pytest.mark.slow
def test_a_search_a_study_and_a_sweep_all_finish():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=240)
    assert done.stdout.split() == ["4000"] * 3, done.stderr
