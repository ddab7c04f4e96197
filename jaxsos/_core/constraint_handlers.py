"""Constraint handlers: each sets the ε of the ordering, once a generation.

Equation numbers are those of Wang, Tao and Ma, "Symbiotic Organisms Search for Constrained Optimization
Problems". Whatever the handler, the result is judged at ε = 0.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsos._core.options import Options
from jaxsos._core.ordering import is_number, tame
from jaxsos._util.checks import check_choice, check_range
from jaxsos._xla.indexing import sorted_order


class Handler(Options):
    def _initial(self, violation: Array) -> Array:
        """What to remember of the first population."""
        return jnp.zeros((), violation.dtype)

    def _epsilon(self, violation: Array, initial: Array, progress: Array) -> Array:
        """ε, from the population's violations and the fraction of the budget that is spent."""
        return jnp.zeros_like(initial)


class feasibility_rule(Handler):
    """Deb's rule, ε = 0: feasible beats infeasible, and of two infeasible points the less violating wins.

    Examples:
        >>> jaxsos.eps_sos(handler=jaxsos.feasibility_rule()).handler.name
        'feasibility_rule'
    """


class epsilon_schedule(Handler):
    """Takahama and Sakai's schedule (equations 4–6): ε = ε₀·(1 − t/tc)^cp before tc, then 0.

    Args:
        cp: The exponent.
        until: tc, as a fraction of the budget.
        theta: ε₀ is the violation at this quantile of the first population.

    Examples:
        >>> jaxsos.de(handler=jaxsos.epsilon_schedule(theta=0.1)).handler.theta
        0.1
    """

    cp: float = 5.0
    until: float = 0.5
    theta: float = 0.2

    def check_options(self) -> None:
        check_range("cp", self.cp, 0)
        check_range("until", self.until, 0, 1)
        check_range("theta", self.theta, 0, 1)

    def _initial(self, violation: Array) -> Array:
        rank = jnp.clip(jnp.round(self.theta * len(violation)) - 1, 0, len(violation) - 1).astype("int32")
        numbers = jnp.where(is_number(violation), violation, 0)
        return tame(jnp.minimum(violation[sorted_order([violation])[rank]], numbers.max()))

    def _epsilon(self, violation: Array, initial: Array, progress: Array) -> Array:
        early = progress < self.until
        left = jnp.where(early, 1 - progress / jnp.where(early, self.until, 1), 1)
        return jnp.where(early, initial * left**self.cp, 0)


class adaptive_epsilon(Handler):
    """The adaptive ε of equation 10: (Gmax − Ḡ)/(Gmax − Gmin + eps)·exp((1 − t/T)·β) before T/n, then 0.

    G is the population's violations, β its feasible fraction, and eps the machine epsilon.

    Args:
        n: ε is 0 from 1/n of the budget on.

    Examples:
        >>> jaxsos.sos(handler=jaxsos.adaptive_epsilon()).handler.name
        'adaptive_epsilon'
    """

    n: float = 1.1

    def check_options(self) -> None:
        check_range("n", self.n, 1)

    def _epsilon(self, violation: Array, initial: Array, progress: Array) -> Array:
        counted = is_number(violation)
        size = jnp.maximum(counted.sum(dtype=violation.dtype), 1)
        numbers = jnp.where(counted, tame(violation), 0)
        high = numbers.max()
        low = jnp.where(counted, numbers, high).min()
        spread = jnp.maximum(high - numbers.sum() / size, 0) / (high - low + jnp.finfo(violation.dtype).eps)
        feasible = (violation == 0).sum(dtype=violation.dtype) / size
        return jnp.where(progress * self.n < 1, spread * jnp.exp((1 - progress) * feasible), 0)


_HANDLERS = {handler.name: handler for handler in (feasibility_rule, epsilon_schedule, adaptive_epsilon)}


def as_handler(handler: Any) -> Handler:
    """A handler from itself, its name, or a mapping of `name` and options."""
    if isinstance(handler, Handler):
        return handler
    options = dict(handler) if isinstance(handler, Mapping) else {"name": handler}
    name = options.pop("name", None)
    check_choice("constraint handler", name, _HANDLERS)
    return _HANDLERS[name](**options)
