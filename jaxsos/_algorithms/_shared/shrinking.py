"""The base of the differential evolutions whose population shrinks linearly to 4 over the budget."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsos._algorithms._shared.blocks import block_size
from jaxsos._core.method import Context, Method
from jaxsos._util.checks import whole_number

FINAL_SIZE = 4
_LARGEST_DEFAULT = 2000


class Shrinking(Method):
    """A generation makes one trial for each of its `state.size` members, a block of them in each turn."""

    pop_size: int | None = None
    memory_size: int = 5

    smallest_population = FINAL_SIZE

    def check_options(self) -> None:
        object.__setattr__(self, "memory_size", whole_number("memory_size", self.memory_size, 1, 10_000))

    def _published_size(self, dim: int) -> int:
        """The first population that the authors recommend."""
        raise NotImplementedError

    def for_problem(self, dim: int, max_evals: int) -> Self:
        usual = min(self._published_size(dim), _LARGEST_DEFAULT, max_evals // 2)
        return self.replace(pop_size=self.pop_size or max(usual, FINAL_SIZE))

    @property
    def _block(self) -> int:
        return block_size(self.size, FINAL_SIZE)

    def turn_count(self) -> int:
        return math.ceil(self.size / self._block)

    def turns_needed(self, state: Any) -> Array:
        return (state.size + self._block - 1) // self._block

    def _rows(self, context: Context) -> Array:
        """The numbers of this turn's trials within their generation."""
        return context.turn * self._block + jnp.arange(self._block, dtype="int32")

    def _live(self, size: Array, context: Context) -> Array:
        return jnp.maximum(size - context.turn * self._block, 0)

    def _planned_size(self, context: Context) -> Array:
        """The size that is due now, before rounding."""
        return jnp.maximum(self.size + (FINAL_SIZE - self.size) * context.progress, FINAL_SIZE)

    def _whole_planned_size(self, context: Context) -> Array:
        """That size rounded down, exactly. In floating point, a size of 24 can come out as 23.999…"""
        lost, spent, budget = self.size - FINAL_SIZE, context.nfev, context.max_evals
        guess = jnp.round(lost * context.progress).astype("int32")
        # The members gone are lost·spent/budget, rounded up: the guess or one more. Each product may
        # overflow, but their difference is smaller than the budget, and so comes out right.
        gone = guess + (lost * spent - guess * budget > 0).astype("int32")
        return jnp.maximum(self.size - gone, FINAL_SIZE)
