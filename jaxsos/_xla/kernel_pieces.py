"""A CPU loop that chooses among many objectives, compiled as several kernels in place of one.

One kernel that held a whole suite would take minutes to compile, and LLVM could move arithmetic between its
branches, so that one problem's rounding would depend on its neighbours. So the loops and branches that lead
to the choice are left to XLA's runtime. Each stretch of operations between them becomes a kernel, and so does
each objective. These kernels are the same whatever else the program holds.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxsos._xla.rewrite import CALLS, inner_programs

T = TypeVar("T")

# For each output of a piece, the place of the input whose memory it may take, or None.
Replaced = Sequence[int | None]
# Computes a piece from its inputs, as one kernel if it can.
Join = Callable[[ClosedJaxpr, list[Any], Replaced], list[Array]]

_SCOPE = "jaxsos_switch"
# A shorter stretch is one kernel anyway, once XLA has fused it.
_FEWEST_OPERATIONS = 6
# From this many elements on, copying an array takes longer than launching a kernel.
_COSTLY_COPY = 1024


def switch_apart(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`, whose branches are compiled apart from each other and from the code around them."""
    branches = [jax.jit(branch) for branch in branches]  # So that the first is traced once.
    shapes = jax.eval_shape(branches[0])

    def never_taken() -> T:
        # This branch keeps a switch with only one other from being dissolved. It sorts, because XLA makes
        # one kernel of a small loop by itself unless the loop holds such an operation.
        filler = lax.sort(jnp.stack([index, index - 1]))[0]
        return jax.tree.map(lambda shape: jnp.full(shape.shape, filler, shape.dtype), shapes)

    with jax.named_scope(_SCOPE):
        return lax.switch(index, [*branches, never_taken])


def _is_switch(operation: JaxprEqn) -> bool:
    return operation.primitive.name == "cond" and _SCOPE in str(operation.source_info.name_stack)


def _leads_to_switch(operation: JaxprEqn) -> bool:
    if operation.primitive.name not in CALLS:
        return False
    return _is_switch(operation) or any(map(holds_switch, inner_programs(operation)))


def holds_switch(program: Any) -> bool:
    """Whether this is a traced program that calls `switch_apart`."""
    return isinstance(program, Jaxpr | ClosedJaxpr) and any(map(_leads_to_switch, program.eqns))


def in_pieces(program: ClosedJaxpr, join: Join) -> ClosedJaxpr:
    """`program`, with `join` applied to each stretch that does not lead to `switch_apart`."""
    jaxpr, operations = program.jaxpr, list[JaxprEqn]()
    stretches = [(leads, list(group)) for leads, group in itertools.groupby(jaxpr.eqns, _leads_to_switch)]
    for place, (leads, stretch) in enumerate(stretches):
        if leads:
            operations += [_opened(operation, join) for operation in stretch]
        else:
            later = [x for _, rest in stretches[place + 1 :] for operation in rest for x in operation.invars]
            operations += _joined(jaxpr, stretch, _variables([*later, *jaxpr.outvars]), join)
    if isinstance(program, Jaxpr):  # The two types are one from JAX 0.11 on.
        return program.replace(eqns=operations)
    return program.replace(jaxpr=jaxpr.replace(eqns=operations))


def _opened(operation: JaxprEqn, join: Join) -> JaxprEqn:
    """A loop or branch that leads to the switch, or the switch itself, with its bodies in pieces."""

    def within(item: Any) -> Any:
        if type(item) is tuple:
            return tuple(map(within, item))
        return in_pieces(item, join) if holds_switch(item) else item

    if not _is_switch(operation):
        return operation.replace(params={name: within(value) for name, value in operation.params.items()})
    *branches, never_taken = operation.params["branches"]
    joined = [in_pieces(branch, lambda piece, inputs, _: join(piece, inputs, ())) for branch in branches]
    return operation.replace(params=operation.params | {"branches": (*joined, never_taken)})


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """An ordered set, without the literals."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


def _kind(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _joined(whole: Jaxpr, stretch: list[JaxprEqn], needed: dict[Any, None], join: Join) -> list[JaxprEqn]:
    """One operation that computes what is `needed` of a stretch, or the stretch itself if that is as good."""
    made = _variables([variable for operation in stretch for variable in operation.outvars])
    inputs = [x for x in _variables([x for operation in stretch for x in operation.invars]) if x not in made]
    outputs = [variable for variable in made if variable in needed]
    is_short = len(stretch) < _FEWEST_OPERATIONS and all(op.primitive.name not in CALLS for op in stretch)
    if is_short or not (inputs and outputs) or any(operation.effects for operation in stretch):
        return stretch
    unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
    piece = ClosedJaxpr(Jaxpr([], inputs, outputs, stretch, debug_info=unnamed), [])
    replaced = _replaced_inputs(whole, inputs, outputs, needed)
    kernel = jax.jit(lambda *arrays: join(piece, list(arrays), replaced))
    with contextlib.suppress(Exception):  # A piece that cannot be joined must not change the others.
        traced = jax.make_jaxpr(kernel)(*map(_kind, inputs))
        (call,) = traced.eqns
        if not traced.consts and (len(call.invars), len(call.outvars)) == (len(inputs), len(outputs)):
            return [call.replace(invars=inputs, outvars=outputs)]
    return stretch


def _replaced_inputs(
    whole: Jaxpr, inputs: list[Any], outputs: list[Any], needed: dict[Any, None]
) -> Replaced:
    """A guess at which input each output is the next value of. A wrong guess costs a copy, and no more."""
    spare = {variable: place for place, variable in enumerate(inputs) if variable not in needed}
    # In the body of a loop, the last inputs and the outputs are the old and the new state.
    ends = zip(reversed(whole.outvars), reversed(whole.invars), strict=False)
    older = {new: old for new, old in ends if not isinstance(new, Literal) and _kind(new) == _kind(old)}
    replaced = [spare.pop(older.get(output), None) for output in outputs]
    for place, output in enumerate(outputs):
        if replaced[place] is None and output.aval.size >= _COSTLY_COPY:
            like = (variable for variable in spare if _kind(variable) == _kind(output))
            replaced[place] = spare.pop(next(like, None), None)
    return replaced


def in_place(program: ClosedJaxpr, inputs: list[Array], replaced: Replaced, after: Array) -> list[Array]:
    """The outputs of a piece, each in the memory of the input that it replaces.

    XLA reuses an array's memory only if it can prove that all reads of the array come first, and would else
    copy a method's whole archive for every batch. It does reuse the state of a loop. So the piece is the body
    of a loop that goes round once, and that starts only when the flag `after` has been computed.
    """

    def body(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        passes_left, state = loop
        carried = dict(zip(replaced, state, strict=True))
        now = [carried.get(place, array) for place, array in enumerate(inputs)]
        # The barrier keeps XLA from moving work out of the loop, which would change how it is fused.
        passes_left, now = lax.optimization_barrier((passes_left, now))
        return passes_left - 1, jax.core.eval_jaxpr(program.jaxpr, [], *now)

    one = jnp.maximum(lax.optimization_barrier(jnp.int32(1)), after.astype("int32"))
    first = [
        jnp.zeros(kind.shape, kind.dtype) if place is None else inputs[place]
        for place, kind in zip(replaced, program.out_avals, strict=True)
    ]
    return lax.while_loop(lambda loop: loop[0] > 0, body, (one, first))[1]
