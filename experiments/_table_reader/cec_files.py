"""The result files of the CEC competitions on single objectives.

There is one for each method, function and dimension, named as in SOS_5_30.txt. It holds a matrix of errors
with a column for each run and a row for each checkpoint. CEC2022 adds a 17th row: the evaluations that each
run used. A run's best error never rises, and that is what confirms this layout.
"""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxsos.experiments._table_reader.cells import Grid, read_numbers
from jaxsos.experiments._table_reader.headings import looks_like_problem, role_of
from jaxsos.experiments._table_reader.lines import Line
from jaxsos.experiments._table_reader.numbers import StoredNumber, readings
from jaxsos.experiments._table_reader.totals import is_total

# CEC2021 adds which of bias, shift and rotation were on, as in SOS_(011)_5_20.txt.
_NAME = re.compile(r"(?i)(?P<method>.+?)(_(?P<form>\([01]{3}\)))?_f?(?P<function>\d\d?)_d?(?P<dim>\d+)d?")
_RUN_HEADING = re.compile(r"(?i)(run|r|trial|#|v|var|col|column|x)?[ _]?(?P<number>\d+)")
_ZERO = 1e-8  # The competitions count this error, and any smaller one, as 0.
_ROWS_OF_CEC2022 = 17

log = logging.getLogger("jaxsos")


def files_in(paths: Iterable[Path]) -> list[Path]:
    """`paths`, with each folder replaced by its result files. Those come in the order of their functions."""
    files = []
    for path in paths:
        inside = [file for file in path.glob("*_*_*") if _NAME.fullmatch(file.stem) and file.is_file()]
        if path.is_dir() and not inside:
            raise ValueError(
                f"{path} is a folder with no CEC result file, such as SOS_5_30.txt; name a table"
            )
        files += sorted(inside) or [path]
    names = {file: name for file in files if (name := _NAME.fullmatch(file.stem))}
    if len(names) < len(set(files)):
        return files
    return sorted(files, key=lambda file: (int(names[file]["dim"]), int(names[file]["function"])))


def cec_grid(path: Path, lines: list[Line], decimal: str | None, runs_in_rows: bool) -> Grid | None:
    """The final errors as a table of runs. None if the file's name or its header shows another kind."""
    name = _NAME.fullmatch(path.stem)
    if name is None or (matrix := _matrix(path, lines)) is None:
        return None
    errors = read_numbers(matrix, None, range(len(matrix.header.cells)), decimal)
    errors = _checkpoints(errors.T if runs_in_rows else errors, runs_in_rows)
    problem = " ".join(filter(None, [f"F{int(name['function'])}", name["form"]]))
    body = [
        Line(run, [name["method"], problem, name["dim"], str(run), StoredNumber(repr(error))])
        for run, error in enumerate(errors[-1].tolist(), 1)
    ]
    note = (
        f"CEC results, named METHOD_FUNCTION_DIMENSION, with a {'row' if runs_in_rows else 'column'} for "
        f"each run; its error is that at checkpoint {len(errors)}, the last, and counts as 0 up to {_ZERO:g}"
    )
    return Grid(path, Line(0, ["method", "problem", "dim", "run", "error"]), body, measure="error", note=note)


def _matrix(path: Path, lines: list[Line]) -> Grid | None:
    """The block of numbers, without any titles, labels and notes around it."""

    def numbers(line: Line) -> int:
        return sum(map(bool, map(readings, line.cells)))

    counts = Counter(filter(None, map(numbers, lines)))
    if not counts:
        return None
    width = max(counts, key=lambda count: (counts[count], count))
    top = list(itertools.takewhile(lambda line: numbers(line) < width or _run_columns(line), lines))
    body = lines[len(top) :]
    while body and (not numbers(body[-1]) or is_total(next(filter(None, body[-1].cells)))):
        log.warning(f"{path.name}: line {body.pop().number} is taken for a note or a summary and left out")
    header = top[-1] if top else Line(0, [])
    runs = _run_columns(header)
    is_other_header = not runs and any(not numbers(line) and line.filled >= width - 1 for line in top)
    has_names = any(role_of(cell) in ("method", "problem") for cell in header.cells if cell and runs)
    if not body or is_other_header or has_names or any(looks_like_problem(line.cells[0]) for line in body):
        return None
    size = max(len(line.cells) for line in body)
    body = [Line(line.number, line.cells + [""] * (size - len(line.cells))) for line in body]
    grid = Grid(path, Line(0, [str(column + 1) for column in range(size)]), body)
    used = [column for column in range(size) if any(grid.column(column))]
    if runs and header.filled > len(runs) and set(runs) <= set(used):
        return grid.with_columns(runs)
    has_labels = not any(map(readings, grid.column(used[0]))) or (runs and len(used) == len(runs) + 1)
    return grid.with_columns(used[1:] if has_labels else used)


def _run_columns(line: Line) -> list[int]:
    """The columns that a header numbers from 0 or 1, as in "Run 1, Run 2". Empty for any other line."""
    found = {
        c: int(match["number"])
        for c, cell in enumerate(line.cells)
        if (match := _RUN_HEADING.fullmatch(cell))
    }
    numbers = list(found.values())
    counts_up = len(numbers) > 1 and numbers[0] < 2 and numbers == list(range(numbers[0], numbers[-1] + 1))
    has_results = any(readings(cell) for column, cell in enumerate(line.cells) if column not in found)
    return list(found) if counts_up and not has_results else []


def _checkpoints(matrix: np.ndarray, runs_in_rows: bool) -> np.ndarray:
    """The errors, of shape (checkpoints, runs), without the counts of evaluations that may border them."""
    if len(matrix) > 1:
        is_whole = np.all(matrix == matrix.round(), axis=1)
        stands_out = not is_whole[-2] and matrix[-1].min() >= 1000
        if is_whole[-1] and (len(matrix) == _ROWS_OF_CEC2022 or stands_out):
            matrix = matrix[:-1]
    if min(matrix.shape) > 1 and len(matrix) > 2 and np.all(matrix[1:, 0] > matrix[:-1, 0]):
        matrix = matrix[:, 1:]
    if matrix.min() < -100 * _ZERO:
        raise ValueError(
            f"it holds {matrix.min():g}, and a CEC result file holds errors, which are not negative; "
            "subtract the function's optimum"
        )
    errors = np.where(matrix <= _ZERO, 0.0, matrix)
    other_way = (
        "leave out --rows runs if each column is a run"
        if runs_in_rows
        else "add --rows runs if each row is a run"
    )
    if len(rises := np.argwhere(errors[1:] > errors[:-1])):
        checkpoint, run = rises[0]
        raise ValueError(
            f"the error of run {run + 1} rises from {errors[checkpoint, run]:g} to "
            f"{errors[checkpoint + 1, run]:g} at checkpoint {checkpoint + 2}, which a best error cannot; "
            f"check the file's separator and decimal mark, or {other_way}"
        )
    if errors.shape[1] == 1 and len(errors) > 1:
        raise ValueError(f"it would hold only one run; {other_way}")
    return errors
