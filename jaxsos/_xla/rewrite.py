"""Replace operations throughout a traced program, without tracing it again."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# For an operation, a function of its inputs to compute in its place, or None to keep it.
Rule = Callable[[JaxprEqn], Callable[..., Any] | None]

# Operations that only run the programs among their parameters.
CALLS = frozenset({"cond", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "jit", "scan", "while"})


def inner_programs(operation: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    """The bodies of a loop, a branch or a call."""
    for value in operation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def operations(program: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, those inside loops, branches and calls included."""
    for operation in program.eqns:
        yield operation
        for inner in inner_programs(operation):
            yield from operations(inner)


def variables_read(program: ClosedJaxpr | Jaxpr) -> set[Any]:
    """The variables that some operation reads. One that is only passed to a body that ignores it is not."""
    pairs = (zip(operation.invars, _reads(operation), strict=True) for operation in program.eqns)
    return {x for x, is_read in itertools.chain(*pairs) if is_read and not isinstance(x, Literal)}


def _reads(operation: JaxprEqn) -> list[bool]:
    """For each operand, whether it may matter."""

    def matter(body: ClosedJaxpr) -> list[bool]:
        used = variables_read(body) | {x for x in body.jaxpr.outvars if not isinstance(x, Literal)}
        return [x in used for x in body.jaxpr.invars]

    name, params, reads = operation.primitive.name, operation.params, [True] * len(operation.invars)
    if name == "cond":  # The first operand chooses the branch.
        reads[1:] = map(any, zip(*map(matter, params["branches"]), strict=True))
    elif name == "while":  # The operands are the test's constants, then the body's, then the state.
        first, count = params["cond_nconsts"], params["body_nconsts"]
        reads[first : first + count] = matter(params["body_jaxpr"])[:count]
    return reads


def has_only(operation: JaxprEqn, *known: str) -> bool:
    """Whether all but the `known` parameters are None. A rule must not ignore one that it does not know."""
    return all(value is None or name in known for name, value in operation.params.items())


def rewritten(program: ClosedJaxpr, rule: Rule) -> ClosedJaxpr:
    # JAX lowers a shared program once, so what is shared stays so.
    done: dict[int, Any] = {}

    def within(item: Any) -> Any:
        if type(item) is tuple:
            items = tuple(map(within, item))
            return item if all(new is old for new, old in zip(items, item, strict=True)) else items
        if not isinstance(item, Jaxpr | ClosedJaxpr):
            return item
        if id(item) not in done:
            steps = list(map(replaced, item.eqns))
            if all(new is old for new, old in zip(steps, item.eqns, strict=True)):
                done[id(item)] = item
            elif isinstance(item, Jaxpr):
                done[id(item)] = item.replace(eqns=steps)
            else:
                done[id(item)] = item.replace(jaxpr=item.jaxpr.replace(eqns=steps))
        return done[id(item)]

    def replaced(operation: JaxprEqn) -> JaxprEqn:
        if operation.primitive.name in CALLS:
            params = {name: within(value) for name, value in operation.params.items()}
            unchanged = all(params[name] is value for name, value in operation.params.items())
            return operation if unchanged else operation.replace(params=params)
        if (substitute := rule(operation)) is None:
            return operation
        inputs = [jax.ShapeDtypeStruct(*_kind(variable)) for variable in operation.invars]
        traced = jax.make_jaxpr(jax.jit(substitute))(*inputs)
        (call,) = traced.eqns
        if traced.consts or list(map(_kind, call.outvars)) != list(map(_kind, operation.outvars)):
            return operation
        return call.replace(invars=operation.invars, outvars=operation.outvars)

    return within(program)


def _kind(variable: Any) -> tuple[tuple[int, ...], Any]:
    return variable.aval.shape, variable.aval.dtype
