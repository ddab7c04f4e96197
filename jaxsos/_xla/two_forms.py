"""One computation in the form for a CPU and in the form for an accelerator, inside the caller's program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, mlir

from jaxsos._xla import sharding
from jaxsos._xla.compat import may_rewrite
from jaxsos._xla.platform import default_platform

T = TypeVar("T")


def by_platform(in_turn: Callable[[Any], T], in_lockstep: Callable[[Any], T], inputs: Any) -> T:
    """`in_turn(inputs)` on a CPU, and `in_lockstep(inputs)` on an accelerator.

    Under `vmap`, a CPU takes one element after another, as its cache prefers. The outputs have no derivative.
    """
    # The platform is known only when the caller's program is lowered. It is nearly always the default one.
    expects_cpu = default_platform() == "cpu"
    in_turn, in_lockstep = jax.jit(in_turn), jax.jit(in_lockstep)
    traced, shapes = jax.make_jaxpr(in_turn if expects_cpu else in_lockstep, return_shape=True)(inputs)
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        # As with a traced learning rate in the polish. A rule for `vmap` sees only a function's arguments.
        (first, its), (second, others) = (_without_closure(form, inputs) for form in (in_turn, in_lockstep))
        return by_platform(lambda a: first(a[0], a[1]), lambda a: second(a[0], a[2]), (inputs, its, others))

    # Lowering and batching happen later, under other settings, where JAX's cache would not find this trace.
    replayed = functools.partial(_replayed, traced, shapes)
    in_turn, in_lockstep = (replayed, in_lockstep) if expects_cpu else (in_turn, replayed)

    @jax.custom_batching.custom_vmap
    def call(inputs: Any) -> T:
        if traced.effects or not may_rewrite():  # JAX must see a callback to keep it in order.
            return lax.platform_dependent(inputs, cpu=in_turn, default=in_lockstep)
        outputs = _chosen_when_lowered(in_turn, in_lockstep, inputs, tuple(traced.out_avals))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    @call.def_vmap
    def batched(size: int, is_batched: list[Any], inputs: Any) -> tuple[T, Any]:
        (flags,) = is_batched
        together = jax.vmap(in_lockstep, (jax.tree.map(lambda flag: 0 if flag else None, flags),))

        def each(inputs: Any) -> T:
            def element(k: Any) -> T:
                return in_turn(jax.tree.map(lambda a, flag: a[k] if flag else a, inputs, flags))

            return lax.map(element, lax.iota("int32", size))

        # The batch may be sharded, which only the compiler knows. It can split a `vmap`, but not a loop.
        may_be_sharded = jax.device_count() > 1 and not sharding.manual_axes()
        outputs = together(inputs) if may_be_sharded else by_platform(each, together, inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call(inputs)


def _replayed(traced: ClosedJaxpr, shapes: Any, inputs: Any, constants: list[Any] | None = None) -> Any:
    """What the function that was `traced` returns, without running its Python again."""
    constants = traced.consts if constants is None else constants
    outputs = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _without_closure(function: Callable[[Any], T], inputs: Any) -> tuple[Callable[[Any, Any], T], list[Any]]:
    """`function` with a second argument for what it closes over, and the value of that argument."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    return functools.partial(_replayed, traced, shapes), lax.stop_gradient(list(traced.consts))


def _chosen_when_lowered(on_cpu: Any, elsewhere: Any, inputs: Any, types: tuple[Any, ...]) -> list[Any]:
    """`lax.platform_dependent`, except that a form is not traced until a platform needs it."""
    leaves, structure = jax.tree.flatten(inputs)

    def flat(function: Callable[[Any], Any]) -> Callable[..., list[Any]]:
        return lambda *leaves: jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    return _two_forms.bind(*leaves, on_cpu=flat(on_cpu), elsewhere=flat(elsewhere), types=types)


def _lowering(form: str) -> Callable[..., Any]:
    return lambda context, *inputs, **forms: mlir.lower_fun(forms[form])(context, *inputs)


def _no_tangents(inputs: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    outputs = _two_forms.bind(*inputs, **params)
    return outputs, [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]


_two_forms = Primitive("jaxsos_search")
_two_forms.multiple_results = True
_two_forms.def_impl(lambda *inputs, **params: jax.jit(lambda *a: _two_forms.bind(*a, **params))(*inputs))
_two_forms.def_abstract_eval(lambda *inputs, types, **_: types)
mlir.register_lowering(_two_forms, _lowering("elsewhere"))
mlir.register_lowering(_two_forms, _lowering("on_cpu"), platform="cpu")
ad.primitive_jvps[_two_forms] = _no_tangents
