"""What goes into the report of a study, or of a comparison."""

import os
from collections.abc import Iterator
from pathlib import Path

from jaxsos.experiments._report import figures
from jaxsos.experiments._report.comparison_tables import comparison_tables
from jaxsos.experiments._report.design_tables import design_parts
from jaxsos.experiments._report.page import write_page
from jaxsos.experiments._report.parts import Heading, Part
from jaxsos.experiments._report.rank_diagram import rank_diagram
from jaxsos.experiments._report.setup_tables import setup_tables
from jaxsos.experiments._report.study_tables import (
    mark_gradients,
    means_table,
    rank_sum_tables,
    summary_table,
    with_control,
)
from jaxsos.experiments._report.style import MOST_METHODS
from jaxsos.experiments._stats.comparison import Comparison
from jaxsos.experiments._study.environment import mixed_versions, run_with
from jaxsos.experiments._study.ranking import compare_study, control_of
from jaxsos.experiments._study.results import Results
from jaxsos.experiments._study.store import load_results
from jaxsos.experiments._text.wording import counted

_NO_FIGURES = f"Figures are left out: they cannot show more than {MOST_METHODS} methods."


def write_report(
    results: Results | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    control: str | None = None,
    alpha: float = 0.05,
) -> Path:
    """Write `index.html`, `tables/` (Markdown, LaTeX, CSV) and `figures/` (PDF, PNG); return the page's path.

    Args:
        results: `Results`, or the folder of a stored study.
        out: The folder to write to; by default `report` in the study's folder.
        control: The label of the method to test the others against; by default the study's, or else the best
            ranked.
        alpha: The significance level.

    Examples:
        >>> from jaxsos import experiments
        >>> experiments.write_report("my_study", control="sos")  # doctest: +SKIP
        PosixPath('my_study/report/index.html')
    """
    if not isinstance(results, Results):
        out = Path(results) / "report" if out is None else out
        results = load_results(results)
    if out is None:
        raise ValueError("out is missing; give a folder for the report")
    if not results.cells:
        raise ValueError("the study has no finished cell yet; run `jaxsos study` first")
    results = mark_gradients(with_control(results, control, alpha))
    return write_page(results.title, study_parts(results, alpha), Path(out))


def write_comparison(comparison: Comparison, title: str, out: Path) -> Path:
    return write_page(title, _comparison_parts(comparison), out)


def _comparison_parts(comparison: Comparison) -> Iterator[Part]:
    yield Heading("Across problems")
    yield rank_diagram(comparison) if len(comparison.methods) <= MOST_METHODS else _NO_FIGURES
    yield from comparison_tables(comparison)


def _opening(results: Results) -> Iterator[str]:
    own = [cell for cell in results.cells if not cell.imported]
    counts = sorted({len(cell.fun) for cell in results.cells})
    runs = counted(counts[0], "run") if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,} runs"
    origin = ", from seed {seed}, in {precision}".format(**own[0].settings) if own else ""
    methods, problems = counted(len(results.methods), "method"), counted(len(results.problems), "problem")
    yield f"{methods} on {problems}, {runs} each{origin}."
    if results.missing:
        yield (
            f"The table is not full: it lacks {counted(results.missing, 'cell')}. "
            "Tests across problems use only the problems that every method has finished."
        )
    if warning := mixed_versions(cell.environment for cell in own):
        yield warning
    if any(cell.uses_gradients for cell in own):
        yield (
            "A method marked (gradients) was given the gradient with a value, as one evaluation. Comparing "
            "it with a method that sees values alone is not like for like."
        )
    if 0 < len(own) < len(results.cells):
        yield (
            "A method marked (imported) was run elsewhere. Its budget, bounds and problem code were not "
            "checked, and it is absent from the figures that need a run's history."
        )


def study_parts(results: Results, alpha: float) -> Iterator[Part]:
    yield from _opening(results)
    comparison = compare_study(results, results.control, alpha)
    control = control_of(results, comparison)
    tested = len(results.methods) > 1
    yield Heading("Results")
    yield means_table(results, control if tested else None, alpha)
    if tested:
        totals, tests = rank_sum_tables(results, control, alpha)
        yield totals
        if results.control is None:
            yield f"{control} is the control because it ranks best. For a strict test, name one beforehand."
    if comparison is not None:
        yield from _comparison_parts(comparison)
    elif tested:
        yield "The tests across problems need at least two problems that every method has finished."
    yield from design_parts(results)
    yield Heading("Figures")
    if len(results.methods) <= MOST_METHODS:
        for draw in (
            figures.convergence,
            figures.diversity,
            figures.box_plots,
            figures.evaluations_to_target,
        ):
            yield from draw(results)
    else:
        yield _NO_FIGURES
    yield Heading("Each problem")
    yield summary_table(results)
    if tested:
        yield tests
    yield Heading("Setup")
    yield from setup_tables(results)
    yield from run_with(cell.environment for cell in results.cells if not cell.imported)
