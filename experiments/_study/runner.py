"""Run a study into its store, and go on from where an earlier attempt stopped."""

import dataclasses
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from jaxsos._parallel.distributed import share
from jaxsos.experiments._study import store
from jaxsos.experiments._study.environment import changes_since, current_environment, joined_environment
from jaxsos.experiments._study.execution import Execution
from jaxsos.experiments._study.groups import Work
from jaxsos.experiments._study.plan import Plan, PlannedCell, plan_study
from jaxsos.experiments._study.plan_methods import storable_options
from jaxsos.experiments._study.results import SHARED_ARRAYS, Results
from jaxsos.experiments._study.reuse import evidence_to_store, survey
from jaxsos.experiments._study.spec import Study
from jaxsos.experiments._study.stopwatch import Times

log = logging.getLogger("jaxsos")


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    replace: bool = False,
    progress: bool = False,
    assume_unchanged: bool = False,
) -> Results:
    """Check a study, then make the runs that `out` does not hold yet.

    Under `jax.distributed`, every process makes this call. Process 0 alone reads and writes `out`, so the
    others return only the cells that this call ran whole.

    A cell that fails is logged by name. The others are still run and stored, and then its error is raised.

    Args:
        study: A `Study`, or the path of a study file.
        out: The folder of the store. With None, nothing is written.
        replace: Go on even though `out` has finished cells that are no part of this study. The earlier
            study is first copied to `out/replaced/`.
        progress: Show progress and the time left on standard error.
        assume_unchanged: Keep finished cells even where a change to your problem or method can be neither
            seen nor ruled out, as when it calls a compiled library.

    Examples:
        >>> study = jaxsos.experiments.Study(methods=["de"], problems=["sphere"], dim=2, max_evals=200)
        >>> [int(cell.nfev.max()) for cell in jaxsos.experiments.run_study(study).cells]
        [200]
    """
    plan = plan_study(study)
    manifest = plan.manifest()
    folder = Path(out) if out is not None and jax.process_index() == 0 else None
    records: dict[str, store.Record] = {}
    with ExitStack() as stack:
        try:
            if folder is not None:
                stack.enter_context(store.locked(folder))
                records = _open_store(folder, plan, replace, assume_unchanged)
        except (ValueError, OSError) as error:
            share("study", {"error": str(error)})
            raise
        work = _agree_on_work(plan, records)
        try:
            _run_cells(work, records, folder, plan.cells, progress and jax.process_index() == 0)
        except BaseException:
            if folder is not None:
                # The first failure is the one to report, and the next attempt writes this table again.
                with suppress(OSError):
                    store.write_table(folder, store.assemble(manifest, records))
            raise
        results = store.assemble(manifest, records)
        if folder is not None:
            store.write_table(folder, results)
            store.remove_checkpoints(folder)
    store.warn_if_mixed(results)
    return results


def _open_store(folder: Path, plan: Plan, replace: bool, assume_unchanged: bool) -> dict[str, store.Record]:
    """The runs that are kept: all of a cell's, or its first ones."""
    found = survey(folder, plan, assume_unchanged=assume_unchanged)
    if found.obstacle and not replace:
        raise ValueError(found.obstacle)
    for reason in dict.fromkeys(found.restarted):
        log.warning(f"{reason}, so those runs are all made afresh, and not added to")
    if found.obstacle or found.restarted:
        log.warning(f"the earlier results are kept in {store.keep_copy(folder)}")
    for cell_id in set(found.outdated):
        store.cell_path(folder, cell_id).unlink()
    for cell_id in dict.fromkeys(found.damaged):
        store.set_aside(folder, cell_id)
    manifest = plan.manifest()
    store.write_manifest(folder, manifest)
    store.write_table(folder, store.assemble(manifest, found.kept))
    if changes := changes_since(record["about"]["environment"] for record in found.kept.values()):
        log.warning(changes)
    return found.kept


def _agree_on_work(plan: Plan, records: Mapping[str, store.Record]) -> list[Work]:
    """Each unfinished cell with the runs that it lacks, as process 0 sees them."""
    cells = {cell.id: cell for cell in plan.cells}
    study_id = store.digest(list(cells))
    done = {name: len(record["fun"]) for name, record in records.items()}
    left = [[name, done.get(name, 0)] for name, cell in cells.items() if done.get(name) != cell.runs]
    leader = share("study", {"id": study_id, "left": left})
    if "error" in leader:
        raise ValueError(f"process 0 stopped: {leader['error']}")
    if leader["id"] != study_id:
        raise ValueError("this study differs from that of process 0; give every host the same files")
    return [Work(cells[name], range(first, cells[name].runs)) for name, first in leader["left"]]


def _run_cells(
    work: list[Work],
    records: dict[str, store.Record],
    folder: Path | None,
    cells: Sequence[PlannedCell],
    show: bool,
) -> None:
    if show and records:
        print(f"{len(cells) - len(work)} of {len(cells)} cells are already finished", file=sys.stderr)

    def keep(cell: PlannedCell, arrays: dict[str, np.ndarray], times: Times) -> None:
        about = {
            "settings": cell.settings,
            "options": storable_options(cell.fitted_method),
            "uses_gradients": cell.fitted_method.uses_gradients,
            **dataclasses.asdict(times),
            "environment": current_environment(),
            **evidence_to_store(cell),
        }
        record: store.Record = {**arrays, "about": about}
        if cell.id in records:
            record = _joined(records[cell.id], record)
        if folder is not None:
            store.write_record(folder, record)
        records[cell.id] = record

    bar = tqdm(
        total=sum(each.evals for each in work),
        disable=not (show and work),
        bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} so far, {remaining} left  {desc}",
        smoothing=0,
        mininterval=0.2 if sys.stderr.isatty() else 5,
    )
    with bar:
        Execution(keep, folder, bar, cells).run(work)


def _joined(first: store.Record, later: store.Record) -> store.Record:
    """One cell from its first runs and the later ones."""
    arrays = {
        name: array if name in SHARED_ARRAYS else np.concatenate([first[name], array])
        for name, array in later.items()
        if name != "about" and name in first  # Runs from before release 0.3.0 have no `ineq` or `eq`.
    }
    before, about = first["about"], dict(later["about"])
    for name in ("wall_seconds", "cpu_seconds", "compile_seconds"):
        about[name] = None if before.get(name) is None else before[name] + about[name]
    about["environment"] = joined_environment(before["environment"], about["environment"])
    return {**arrays, "about": about}
