"""Which inputs of a function reach a collective, such as `psum`, that reverse mode would get wrong.

An objective may sum over the members of a `pmap` or of a named `vmap`, which then all hold the same point.
JAX does not know that they do. Reverse mode treats each member's copy as a variable of its own, and so gives
each a different part of the gradient. Forward mode moves all copies at once, and is right. Only `shard_map`
with `check_vma` records in its types that a point is shared, and there both modes are right.
"""

from typing import Any

from jax.extend.core import Literal

from jaxsos._xla import sharding


def axes_of(eqn: Any) -> set[Any]:
    """The named axes that an operation, or anything inside it, works over."""
    return {effect.name for effect in eqn.effects if type(effect).__name__ == "NamedAxisEffect"}


def pooled_inputs(closed: Any) -> set[int]:
    """The places of the inputs of a jaxpr that go into such a collective."""
    tracked, pooled = sharding.tracked_axes(), set[int]()
    sources = {variable: {place} for place, variable in enumerate(closed.jaxpr.invars)}
    for eqn in closed.jaxpr.eqns:
        read = {
            place for atom in eqn.invars if not isinstance(atom, Literal) for place in sources.get(atom, ())
        }
        sources.update(dict.fromkeys(eqn.outvars, read))
        if axes_of(eqn) - tracked:
            pooled |= read
    return pooled
