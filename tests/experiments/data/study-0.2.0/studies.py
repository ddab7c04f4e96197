"""The studies that release 0.2.0 stored here. To store them for another Python, run this file with it."""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsos
from jaxsos.experiments import MethodEntry, ProblemEntry, Study, run_study
from jaxsos.experiments._study.plan import plan_study

HERE = Path(__file__).parent
PYTHON = "python{}.{}".format(*sys.version_info)
CENTRE = np.array([1.0, -2.0])


def studies():
    sizes = {"runs": 2, "max_evals": 120, "dim": 2, "base": HERE}
    new_methods = ["adaptive_sos", "lsrtde", "jso", "fk_pso", MethodEntry("snes", options={"pop_size": 8})]
    objects = [
        jaxsos.Problem(lambda x: jnp.sum((x - CENTRE) ** 2), [(-5, 5)] * 2, f_opt=0.0, name="bowl"),
        jaxsos.Problem(jaxsos.noisy(lambda x, key: x @ x + jax.random.normal(key)), x0=CENTRE, name="noisy"),
        jaxsos.Problem(jaxsos.host(lambda x: np.abs(x).sum()), [(-5, 5)] * 2, name="host"),
        jaxsos.functions.get("cec2022/f1", 10),
    ]
    return {
        "built-in": Study(methods=new_methods, problems=[ProblemEntry("rastrigin", shift=1)], **sizes),
        f"{PYTHON}-file": Study(
            methods=["model.py:climb", "model.py:small_lsrtde"], problems=["model.py:fit", "sphere"], **sizes
        ),
        f"{PYTHON}-objects": Study(methods=[jaxsos.de(pop_size=5)], problems=objects, **sizes),
    }


def cell_ids(methods, problems):
    """The ID of each method's cell on one problem, and of one method's on each problem."""
    by_method = plan_study(Study(methods=methods, problems=["sphere"], dim=2, max_evals=1000)).cells
    by_problem = plan_study(Study(methods=["de"], problems=problems, max_evals=1000)).cells
    return {
        "methods": {cell.method_label: cell.id[:12] for cell in by_method},
        "problems": {cell.problem_label: cell.id[:12] for cell in by_problem},
    }


if __name__ == "__main__":
    assert jaxsos.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    for name, study in studies().items():
        run_study(study, HERE / name)
        (HERE / name / ".lock").unlink(missing_ok=True)
    problems = ["rastrigin", "shifted_sphere", "cec2006/g06", "cec2013/f21", "cec2017/f29", "cec2022/f9"]
    (HERE / "ids.json").write_text(json.dumps(cell_ids(jaxsos.methods(), problems), indent=1) + "\n")
