"""How `adaptive_sos` divides its budget between its three searches."""

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms.adaptive_sos import constrained_finish, finishing
from jaxsos._core.method import Calendar, Context

# Each search's letter in the option `phases`.
DIFFERENTIAL, CMA_ES, COORDINATES = "mcp"

# Evaluations a variable. CMA-ES has the whole of a small budget, and only the opening of an ample one.
_SMALL_BUDGET, _AMPLE_BUDGET = 300, 1000
# With its finishes, CMA-ES descends an ill-conditioned valley in about _DESCENT·D·(D + 30) evaluations. Along
# constraints, where it is the best of the three, it needs _CONSTRAINED_DESCENT·D·(D + 10).
_DESCENT, _CONSTRAINED_DESCENT = 10, 100
# The least and greatest fraction of the budget for CMA-ES's opening. With `x0` and no constraint, it has the
# greatest.
_OPENING, _CONSTRAINED_OPENING = (0.06, 0.4), (0.4, 0.9)
# In few variables the opening also hops between basins, for _HOPPING_EVALS evaluations. With `x0` it has at
# least _X0_HOPPING of the budget: a fit tends to lie at the end of a long curved valley, where a population
# is of little use.
_HOPPING_EVALS, _X0_HOPPING = 3000, 0.8
# The evaluations a variable that these searches want, within these fractions of what the opening leaves.
_COORDINATE_EVALS, _COORDINATE_FRACTIONS = 600, (0.08, 0.22)
_CLOSING_EVALS, _CLOSING_FRACTIONS = 150, (0.03, 0.2)
# The greatest fractions of the budget for the two seasons of SQP.
_FIRST_SQP, _LAST_SQP = 0.5, 0.15


def _is_all_opening(context: Context) -> bool:
    """Whether the budget is known, while tracing, to leave nothing for the seasons after the opening."""
    if context.fixed_evals is None:
        return False
    only_hops = context.best.scores.violation is None and finishing.hops(context)
    return context.fixed_evals <= max(_SMALL_BUDGET * len(context.lower), _HOPPING_EVALS * only_hops)


def _seasons(context: Context) -> list[tuple[str, Array]]:
    """The seasons in order, each with its fraction of the budget."""
    dim, budget = len(context.lower), context.max_evals.astype(context.lower.dtype)
    per_variable = budget / dim
    if context.best.scores.violation is not None:
        opening = jnp.clip(_CONSTRAINED_DESCENT * (dim + 10) / per_variable, *_CONSTRAINED_OPENING)
    else:
        least, most = _OPENING
        opening = jnp.clip(_DESCENT * (dim + 30) / per_variable, most if context.has_x0 else least, most)
        if finishing.hops(context):
            opening = jnp.maximum(opening, jnp.clip(_HOPPING_EVALS / budget, _X0_HOPPING * context.has_x0, 1))
    # The fraction of the budget that follows the opening.
    rest = (1 - opening) * jnp.clip((per_variable - _SMALL_BUDGET) / (_AMPLE_BUDGET - _SMALL_BUDGET), 0, 1)
    closing = jnp.clip(_CLOSING_EVALS / per_variable, *_CLOSING_FRACTIONS)
    if constrained_finish.applies(context):
        # SQP has the seasons of the coordinate search. It converges in about 2D + 20 iterations, or not at
        # all.
        wanted = (2 * dim + 20) * (dim + 3) / budget
        first, last = jnp.minimum(wanted, _FIRST_SQP), jnp.minimum(wanted, _LAST_SQP)
        others = 1 - first - last
        return [
            (COORDINATES, first),
            (CMA_ES, others * (1 - rest)),
            (DIFFERENTIAL, others * rest * (1 - closing)),
            (COORDINATES, last),
            (CMA_ES, others * rest * closing),
        ]
    coordinates = jnp.clip(_COORDINATE_EVALS / per_variable, *_COORDINATE_FRACTIONS)
    return [
        (CMA_ES, 1 - rest),
        (COORDINATES, rest * coordinates * 0.4),
        (DIFFERENTIAL, rest * (1 - coordinates - closing)),
        (COORDINATES, rest * coordinates * 0.6),
        (CMA_ES, rest * closing),
    ]


def calendar(phases: str, context: Context) -> Calendar:
    """The seasons of the searches in `phases`, which share what the others would have had."""
    if context.noisy and CMA_ES in phases:
        # The other two compare values from different batches, and would keep whatever was lucky.
        return Calendar((phases.index(CMA_ES),), context.max_evals[None])
    letters, fractions = zip(*(season for season in _seasons(context) if season[0] in phases), strict=True)
    # Without CMA-ES every fraction can be 0. The tiny addition then splits the budget evenly.
    totals = [sum(fractions[: count + 1]) + (count + 1) * 1e-9 for count in range(len(fractions))]
    ends = jnp.ceil(jnp.stack(totals) / totals[-1] * context.max_evals.astype(context.lower.dtype))
    if CMA_ES in phases and _is_all_opening(context):
        # The other seasons are empty. A search that has none is left out, and so is not compiled.
        used = {CMA_ES, COORDINATES} if constrained_finish.applies(context) else {CMA_ES}
        kept = [place for place, letter in enumerate(letters) if letter in used]
        letters, ends = tuple(letters[place] for place in kept), jnp.stack([ends[place] for place in kept])
    return Calendar(tuple(map(phases.index, letters)), ends.astype("int32"))


def end_of_season(phase: int, seasons: Calendar) -> Array:
    """The count of evaluations at which the first season of `phase` ends, if it has one."""
    return seasons.ends[seasons.phases.index(phase) if phase in seasons.phases else -1]
