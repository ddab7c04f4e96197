"""The final population that `keep_population` asks for.

A method's own population will not do as it stands. It may have emptied some places, and need not hold the
best point. So the driver keeps a copy in which each place holds the last point that was scored there.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsos._core.ordering import Order, Population, from_scores
from jaxsos._core.rows import choose, join, take
from jaxsos._problem.task import Task


def filled_with(point: Population, size: int) -> Population:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), point)


def updated(kept: Population, latest: Population) -> Population:
    latest = jax.tree.map(lambda a: a[: len(kept.x)], latest)
    return choose(latest.scores.fitness < jnp.inf, latest, kept)


def result_fields(task: Task, kept: Population | None, best: Population) -> dict[str, Any]:
    """`best`, and then the others from best to worst. If `best` was not among them, the worst is dropped."""
    if kept is None:
        return {}
    ranked = take(kept, Order().ranking(kept.scores))
    places = lax.iota("int32", len(kept.x))
    dropped = jnp.where((ranked.x == best.x).all(1), places, len(places) - 1).min()
    x, scores = take(join(filled_with(best, 1), ranked), jnp.where(places <= dropped, places, places + 1))
    values, violations = from_scores(scores)
    return {
        "population": task.layout.unflatten(task.decode(x)),
        "population_values": task.signed(values),
        "population_violations": violations,
    }
