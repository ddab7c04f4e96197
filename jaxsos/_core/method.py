"""What an algorithm is to the driver: a few phases, each of which proposes points and absorbs their scores.

A generation is `turn_count()` turns and then `after_generation`. A turn is `before_turn` and then
every phase. An algorithm never calls the objective, counts evaluations or tracks the best point.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsos._core.constraint_handlers import Handler, as_handler
from jaxsos._core.options import Options
from jaxsos._core.ordering import Order, Population
from jaxsos._core.overrides import refuse_misspelt_overrides
from jaxsos._core.random import Stream
from jaxsos._core.rows import take
from jaxsos._util.checks import whole_number
from jaxsos._xla.arithmetic import fraction


class Details(NamedTuple):
    """What a phase asked to know about its trial points, one a row. The rest is None.

    Derivatives are with respect to the point as it was proposed, and are 0 for an integer variable. Any
    entry may be NaN. A `host` constraint under `jit` shows as one inequality: its total violation.

    Attributes:
        ineq: Each inequality's value, at most 0 where it holds.
        eq: Each equality's value, within `context.eq_tol` of 0 where it holds.
        gradient: The gradient of the minimized value.
        ineq_jacobian: The gradient of each inequality.
        eq_jacobian: The gradient of each equality.
    """

    ineq: Array | None = None
    eq: Array | None = None
    gradient: Array | None = None
    ineq_jacobian: Array | None = None
    eq_jacobian: Array | None = None


class Context(NamedTuple):
    """What the driver tells a phase.

    Attributes:
        lower: The least value of each variable. It is finite, but huge where the problem has no bound.
        upper: The greatest, likewise.
        region: The (low, high) to draw fresh points from: the box, or with a `scale`, the part of it within
            two first steps of the best point.
        order: How to compare scores.
        best: The best point so far by the feasibility rule, without a row axis.
        nfev: The evaluations used.
        max_evals: The evaluations that the search may use.
        generation: The generation, from 0.
        turn: The turn within the generation, from 0.
        integer: Which variables the driver rounds, or None.
        eq_tol: How far from 0 an equality may be.
        noisy: Whether values are random. This is a Python bool.
        has_x0: Whether the first population held the user's starting points. A Python bool too.
        details: In `absorb`, what the phase asked for. In `start`, the constraints, if any phase asks.
        fixed_evals: `max_evals` as a Python number where the compiled code serves no other budget, as for
            `minimize` under the caller's `jit`. Otherwise None. It must not change the search.
    """

    lower: Array
    upper: Array
    region: tuple[Array, Array]
    order: Order
    best: Population
    nfev: Array
    max_evals: Array
    generation: Array
    turn: Array
    integer: Array | None
    eq_tol: Array
    noisy: bool
    has_x0: bool
    details: Details = Details()
    fixed_evals: int | None = None

    @property
    def progress(self) -> Array:
        """The fraction of the budget that is spent."""
        return fraction(self.nfev, self.max_evals, self.lower.dtype)

    @property
    def half_width(self) -> Array:
        """Half the width of `region`. The whole width can overflow."""
        return self.region[1] / 2 - self.region[0] / 2


class Proposal(NamedTuple):
    """Candidates for the driver to evaluate.

    Attributes:
        x: The points, one a row. The driver clips them to the box, and a NaN to its lower side.
        memo: Any pytree, handed on to `absorb`.
        live: Evaluate only this many leading rows. The rest score +inf, like those over budget.
    """

    x: Array
    memo: Any = None
    live: Array | None = None


class Phase(NamedTuple):
    """One batch of evaluations.

    Attributes:
        propose: `propose(state, rng, context)` gives a `Proposal`.
        absorb: `absorb(state, trial, memo, context)` gives the next state.
        asks: What `absorb` needs in `context.details`: any of "constraints", "gradient" and "jacobian",
            which brings the constraints too. A point with all of these still counts as one evaluation.
        begin: For a method with a `calendar`, `begin(state, rng, context)` opens each season of this phase.
    """

    propose: Callable[[Any, Stream, Context], Proposal]
    absorb: Callable[[Any, Population, Any, Context], Any]
    asks: tuple[Literal["constraints", "gradient", "jacobian"], ...] = ()
    begin: Callable[[Any, Stream, Context], Any] | None = None


class Calendar(NamedTuple):
    """Seasons: stretches of the budget in which every generation is one and the same phase.

    All runs change season together, so a calendar may depend on the budget and the dimension alone, and its
    phases may not set `live`. A season changes only at a generation whose number is a multiple of 16.

    Attributes:
        phases: For each season, the place of its phase in `turn_phases()`.
        ends: For each season, the evaluations by which it is over. The last runs to the end of the budget.
    """

    phases: tuple[int, ...]
    ends: Array


# The hooks of release 0.1.0, which the driver no longer calls, and their names now.
_RENAMED = {
    "_after_generation": "after_generation",
    "_before_turn": "before_turn",
    "_check": "check_options",
    "_fitted": "for_problem",
    "_phases": "turn_phases",
    "_rows_held": "rows_held",
    "_smallest_population": "smallest_population",
    "_start": "start",
    "_turn_count": "turn_count",
    "_turns_needed": "turns_needed",
}


class Method(Options):
    """A configured algorithm: an immutable pytree whose numeric options are traced.

    Args:
        pop_size: The number of points in the first population.
        handler: How constraints enter comparisons: `feasibility_rule`, `epsilon_schedule` or
            `adaptive_epsilon`, configured or by name.

    Examples:
        >>> from jaxsos.extend import Phase, Proposal
        >>> class random_search(jaxsos.Method):
        ...     def turn_phases(self):
        ...         return [Phase(self.draw, lambda old, new, _, context: context.order.select(old, new))]
        ...
        ...     def draw(self, state, rng, context):
        ...         return Proposal(rng.uniform(state.x.shape, *context.region))
        >>> random_search(pop_size=10).size
        10
    """

    pop_size: int | None = 50
    handler: Handler | str = "feasibility_rule"

    smallest_population: ClassVar[int] = 2
    # Whether, without being asked, it shares noise within a batch, re-evaluates a noisy result, and takes
    # its first steps from `x0` in a box that dwarfs it. Most published methods do none of these.
    self_tuning: ClassVar[bool] = False
    _renamed: ClassVar[dict[str, str]] = _RENAMED
    # For a user's own method, what `_engine/preparation/own_method.py` found by tracing it.
    _code: ClassVar[Any] = None
    _first_size: ClassVar[int | None] = None
    _derived = (*Options._derived, "_code", "_first_size")

    def __init_subclass__(cls) -> None:
        for old in sorted(cls._renamed.keys() & vars(cls).keys()):
            raise TypeError(
                f"{cls.__name__} defines {old}, which is no longer called; rename it {cls._renamed[old]}"
            )
        refuse_misspelt_overrides(cls)
        super().__init_subclass__()

    def __post_init__(self) -> None:
        object.__setattr__(self, "handler", as_handler(self.handler))
        if self.pop_size is not None or type(self).pop_size is not None:
            size = whole_number("pop_size", self.pop_size, self.smallest_population, 2**22)
            object.__setattr__(self, "pop_size", size)
        super().__post_init__()

    @property
    def size(self) -> int:
        """`pop_size`, once `for_problem` has settled it."""
        assert self.pop_size is not None, "for_problem sets pop_size"
        return self.pop_size

    @property
    def first_size(self) -> int:
        """How many points the search evaluates before its first generation: the rows of `first_points`."""
        return self._first_size or self.size

    def _known(self, code: Any, first_size: int | None) -> Self:
        known = object.__new__(type(self))
        vars(known).update(vars(self), _code=code, _first_size=first_size)
        return known

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_code": None}  # A trace cannot be pickled.

    @property
    def uses_gradients(self) -> bool:
        """Whether it asks for derivatives, and so is no black-box method."""
        return any({"gradient", "jacobian"} & set(phase.asks) for phase in self.turn_phases())

    def for_problem(self, dim: int, max_evals: int) -> Self:
        """This method with the sizes that depend on the problem filled in, `pop_size` among them."""
        return self

    def for_starts(self, count: int) -> Self:
        """This method, whose `pop_size` the user left open, with room for `count` starting points."""
        return self.replace(pop_size=count) if count > self.size else self

    def rows_held(self, dim: int) -> int:
        """The most rows of `dim` numbers in the state or in one proposal. Memory estimates rest on it."""
        return 4 * self.size

    def first_points(self, rng: Stream, context: Context) -> Array:
        """The points to evaluate first, one a row. By default, `pop_size` of them, uniform in the region.

        Of more than `pop_size`, all are evaluated and the best are kept. The user's `x0` replaces the first.
        """
        return rng.uniform((self.size, len(context.lower)), *context.region)

    def start(self, population: Population, rng: Stream, context: Context) -> Any:
        """The first state: a `Population`, or a NamedTuple with a `population` field.

        `population` has been evaluated, so its points must stay as they are. Choose them in `first_points`.
        """
        return population

    def turn_phases(self) -> Sequence[Phase]:
        """The phases of one turn, in order."""
        raise NotImplementedError(f"{self.name} has no phases; define turn_phases")

    def calendar(self, context: Context) -> Calendar | None:
        """The seasons, if the phases are to take turns over the budget and not within a generation."""
        return None

    def turn_count(self) -> int:
        """The number of turns in a generation."""
        return 1

    def turns_needed(self, state: Any) -> Array | None:
        """How many turns this generation needs, if fewer than `turn_count()` may do.

        It must stay the same through the generation. The later turns must change nothing: they may still run.
        """
        return None

    def before_turn(self, state: Any, rng: Stream, context: Context) -> Any:
        """The state with which a turn starts."""
        return state

    def after_generation(self, state: Any, rng: Stream, context: Context) -> Any:
        """The state with which a generation ends."""
        return state

    def estimate(self, state: Any, context: Context) -> Array:
        """Where the method believes the optimum of a noisy objective to be. It is re-evaluated at the end."""
        population = population_of(state)
        half = context.order.ranking(population.scores)[: max(len(population.x) // 2, 1)]
        x, scores = take(population, half)
        scored = (scores.fitness < jnp.inf)[:, None]
        return jnp.sum(jnp.where(scored, x / jnp.maximum(scored.sum(dtype=x.dtype), 1), 0), 0)


def population_of(state: Any) -> Population:
    return state if isinstance(state, Population) else state.population
