"""How many programs that call LAPACK may run at once on a CPU.

JAX splits a large batch of factorizations over its pool of threads, one for each core, and waits for them on
a thread of that same pool. If every thread is waiting so, none is left to work, and the process hangs.
"""

import math
import re
from typing import Any

# JAX splits a batch of 200,000 operations or more. No factorization of an n × n matrix takes 25·n³.
_SMALLEST_SPLIT = 200_000 // 25
_CALL = re.compile(r'^.*custom_call_target="lapack_.*$', re.M)
_BATCH_OF_MATRICES = re.compile(r"\[(\d+(?:,\d+){2,})\]")


def most_at_once(compiled: Any, cores: int) -> int:
    """How many threads may run `compiled` side by side, so that one of JAX's is always free."""
    waits = sum(map(_may_be_split, _CALL.findall(compiled.as_text() or "")))
    return max((cores - 1) // waits, 1) if waits else cores


def _may_be_split(call: str) -> bool:
    for shape in _BATCH_OF_MATRICES.findall(call):
        *batch, rows, columns = map(int, shape.split(","))
        if math.prod(batch) > 1 and math.prod(batch) * rows * columns * max(rows, columns) >= _SMALLEST_SPLIT:
            return True
    return False
