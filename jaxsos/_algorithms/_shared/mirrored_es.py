"""The base of the evolution strategies that follow a gradient estimated from mirrored samples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.blocks import drawn_once
from jaxsos._core.method import Context, Method, Phase, Proposal
from jaxsos._core.normal import quick_normal
from jaxsos._core.ordering import Order, Population, Scores
from jaxsos._core.random import Stream
from jaxsos._core.rows import choose
from jaxsos._util.checks import check_range

# The name of an optax optimizer, or an optax.GradientTransformation. optax is slow to import, so that waits.
Optimizer = Any


class MirroredState(NamedTuple):
    population: Population  # (N, D) The last batch.
    mean: Array  # (D,)
    unit: Array  # (D,) Each variable's initial step: the user's `scale`, or else a quarter of the box.
    deviation: Array  # (D,) In that unit.
    optimizer_state: Any


class MirroredES(Method):
    """A batch is mean ± σ·z for normal z, then the mean itself if `pop_size` is odd."""

    pop_size: int | None = None
    optimizer: Optimizer = "sgd"
    learning_rate: float = 1.0
    step_size: float = 1.0

    self_tuning = True

    def check_options(self) -> None:
        check_range("learning_rate", self.learning_rate, 0)
        check_range("step_size", self.step_size, 1e-30, 1e30)
        default = type(self)
        if self._is_named and self.optimizer == default.optimizer:
            return
        has_own_rate = (
            isinstance(self.learning_rate, int | float) and self.learning_rate != default.learning_rate
        )
        if has_own_rate and not self._is_named:
            raise ValueError("learning_rate is for an optimizer given by name; set it in the optimizer")
        try:
            optimizer = self._optimizer(1.0)
            jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x)[0] + x, jnp.zeros(2))
        except (AttributeError, TypeError, ValueError) as error:
            what = repr(self.optimizer) if self._is_named else f"this {type(self.optimizer).__name__}"
            raise ValueError(
                f"{what} is not an optax optimizer that needs only gradients; "
                'use a name such as optimizer="adam", or optimizer=optax.adam(0.01)'
            ) from error

    def options(self) -> dict[str, Any]:
        if not self._is_named:
            raise ValueError(
                "an optax object cannot be stored in a checkpoint or a study, or compared between processes; "
                f'give {self.name} its name, as in optimizer="adam", learning_rate=0.3'
            )
        return super().options()

    @property
    def _is_named(self) -> bool:
        return isinstance(self.optimizer, str)

    def _optimizer(self, learning_rate: Array | float) -> Any:
        import optax

        return (
            getattr(optax, self.optimizer)(learning_rate=learning_rate) if self._is_named else self.optimizer
        )

    def _usual_size(self, dim: int) -> int:
        return 2 * (4 + int(3 * math.log(dim)))

    def for_problem(self, dim: int, max_evals: int) -> Self:
        return self.replace(pop_size=self.pop_size or max(min(self._usual_size(dim), max_evals // 4 * 2), 2))

    def rows_held(self, dim: int) -> int:
        return 3 * self.size + 6

    def start(self, population: Population, rng: Stream, context: Context) -> MirroredState:
        mean, unit = context.best.x, context.half_width / 2
        with jax.numpy_dtype_promotion("standard"):
            optimizer_state = self._optimizer(self.learning_rate).init(mean / self._optimizer_unit(unit))
        deviation = jnp.full_like(mean, self.step_size)
        return MirroredState(population, mean, unit, deviation, optimizer_state)

    def turn_phases(self) -> Sequence[Phase]:
        return [Phase(self._sample, self._update)]

    def estimate(self, state: MirroredState, context: Context) -> Array:
        return state.mean

    def _sample(self, state: MirroredState, rng: Stream, context: Context) -> Proposal:
        shape = (self.size // 2, len(state.mean))
        z = drawn_once(rng, context.max_evals, lambda rng: quick_normal(rng, shape))
        steps = jnp.concatenate([z, -z, jnp.zeros((self.size % 2, shape[1]), z.dtype)])
        # In many dimensions the mean is far better than any sample, so the last batch starts with it.
        last = context.max_evals - context.nfev <= self.size
        steps = jnp.where(last & (jnp.arange(self.size) == 0)[:, None], 0, steps)
        return Proposal(state.mean + state.unit * (state.deviation * steps), z)

    def _update(self, state: MirroredState, trial: Population, z: Array, context: Context) -> MirroredState:
        pairs = len(z)
        ranks = _ranks(context.order, jax.tree.map(lambda score: score[: 2 * pairs], trial.scores))
        gradient, deviation = self._gradient_and_deviation(state, ranks.reshape(2, pairs, 1), z, context)
        unit = self._optimizer_unit(state.unit)
        with jax.numpy_dtype_promotion("standard"):
            optimizer = self._optimizer(self._learning_rate(context))
            step, optimizer_state = optimizer.update(gradient, state.optimizer_state, state.mean / unit)
        mean = jnp.clip(state.mean + unit * step.astype(z.dtype), context.lower, context.upper)
        old = state.mean, state.deviation, state.optimizer_state
        # The last batch holds the mean, and may be cut short, so nothing is learnt from it.
        mean, deviation, optimizer_state = choose(
            context.nfev < context.max_evals, (mean, deviation, optimizer_state), old
        )
        return MirroredState(trial, mean, state.unit, deviation, optimizer_state)

    def _optimizer_unit(self, unit: Array) -> Array:
        """The unit in which the optimizer sees each variable.

        For one that is given by name it is the initial step, so that a learning rate means the same on any
        problem. An optax object sees the variables unscaled, as it would in the user's own training loop.
        """
        return nonzero(unit) if self._is_named else jnp.ones_like(unit)

    def _learning_rate(self, context: Context) -> Array | float:
        return self.learning_rate

    def _gradient_and_deviation(
        self, state: MirroredState, ranks: Array, z: Array, context: Context
    ) -> tuple[Array, Array]:
        """The gradient in the optimizer's unit, and the next deviation. `ranks` are those of +z and of −z."""
        raise NotImplementedError


def nonzero(unit: Array) -> Array:
    """A variable that is fixed has no step, and any unit will do."""
    return jnp.where(unit > 0, unit, 1)


def _ranks(order: Order, scores: Scores) -> Array:
    """From 0 for the best. Equal scores share their mean rank, so a plateau pushes nowhere."""
    rivals, own = (
        jax.tree.map(lambda score, axis=axis: jnp.expand_dims(score, axis), scores) for axis in (1, 0)
    )
    lead = order.better(rivals, own).astype("int32") - order.better(own, rivals).astype("int32")
    return (len(lead) - 1 + lead.sum(0, dtype="int32")).astype(scores.fitness.dtype) / 2
