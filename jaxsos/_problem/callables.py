"""The user's functions as they are at this call: traced anew, and split into code and data.

The code keys what is compiled, and the data are its arguments. So a search sees the present value of a global
that the function reads, and a function that differs only in its data compiles nothing. `_xla/tracing/` does
this for one function. Here the objective and the constraints are joined into one pytree, `Functions`.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsos._problem.host import host
from jaxsos._problem.outputs import OBJECTIVE, AuxShape
from jaxsos._problem.problem import noisy
from jaxsos._util.checks import is_traced
from jaxsos._xla import sharding
from jaxsos._xla.keys import key_as_bits
from jaxsos._xla.platform import full_precision
from jaxsos._xla.tracing import conversions
from jaxsos._xla.tracing.capture import Captured, capture
from jaxsos._xla.tracing.custom_rules import rule_signatures
from jaxsos._xla.tracing.signature import Signature, Signer
from jaxsos._xla.tracing.tape import Constants


class Parts(NamedTuple):
    """The functions and their arguments, as the caller gave them."""

    fun: Callable[..., Any] | None
    ineq: tuple[Callable[..., Any], ...]
    eq: tuple[Callable[..., Any], ...]
    args: tuple[Any, ...]
    aux: AuxShape | None = None  # None without `has_aux`.


class _Traced(NamedTuple):
    captured: Captured
    is_noisy: bool
    pools_points: bool


@dataclass(frozen=True, eq=False)
class _Untouched:
    """Arguments that only host functions see, kept as the very objects that the caller gave."""

    args: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Code:
    """All of the functions but their data. Equal codes compute the same from the same data."""

    terms: tuple[host | _Traced, ...]  # The objective, the inequalities, the equalities.
    inequalities: int  # How many of the terms are inequalities.
    # For host functions: the structure of `args`, and its leaves, with `_Slot.DATUM` for those that are data.
    host_args: tuple[Any, tuple[Any, ...]] | None
    words: tuple[str | bool, ...]  # The strings and flags among the arguments, which are not traced.
    signature: Signature
    aux: AuxShape | None = None
    # If traced inside a `shard_map`, the axes along which the devices have different points.
    varying: sharding.Axes | None = None

    @property
    def mesh(self) -> Any:
        """The mesh of devices that the functions need, or None if they run on any."""
        placements = (term.captured.placement for term in self.terms if isinstance(term, _Traced))
        return next((placement.mesh for placement in placements if placement is not None), None)

    @property
    def pools_points(self) -> bool:
        """Whether only forward mode gives the derivatives in x, as `_xla/tracing/collectives.py` explains."""
        return any(term.pools_points for term in self.terms if isinstance(term, _Traced))

    def __hash__(self) -> int:
        return hash(self.signature)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Code) and self.signature == other.signature and self.aux == other.aux
        )

    def __repr__(self) -> str:
        return f"Code({self.signature.text[:12]})"

    def __deepcopy__(self, memo: Any) -> "Code":
        return self


class _Slot(enum.Enum):
    DATUM = enum.auto()  # In a list of leaves, the place of a number or array that has been taken out.


@jax.tree_util.register_pytree_node_class
class Functions:
    """A pytree whose leaves are the numbers and arrays that the functions read.

    Attributes:
        data: Those in `args`, and in functions that are themselves pytrees.
        constants: For each traced function, those that it captured, as from a closure or a global.
        source: What the caller gave. It does not pass through `jit`, so that no cache keeps it alive.
        retrace: Traces `source` again, with the keywords of `of`. It does not pass through `jit` either.
    """

    def __init__(
        self, code: Code, data: Any, constants: Any, source: Parts | None = None, retrace: Any = None
    ) -> None:
        self.code, self.data, self.constants = code, tuple(data), tuple(constants)
        self.source, self.retrace = source, retrace

    @classmethod
    def of(
        cls,
        parts: Parts,
        x: jax.ShapeDtypeStruct,
        call: Callable[..., Any],
        *,
        varying: sharding.Axes = frozenset(),
        as_written: bool = False,
    ) -> "Functions":
        """Trace `call(term, function, x, args, **extra_inputs)` for each function that JAX can trace.

        Args:
            parts: The functions and their arguments.
            x: The type of one flat point.
            call: Calls one function, and checks what it returns.
            varying: Inside a `shard_map`, axes along which the devices are known to have different points.
            as_written: Leave the precision of products as the functions have it.
        """
        retrace, manual = functools.partial(cls.of, parts, x, call), sharding.manual_axes()
        try:
            with contextlib.nullcontext() if as_written else full_precision():
                functions, found = cls._traced(parts, x, call, varying)
        except TypeError:
            if manual <= varying:
                raise
            # A loop that carries x and adds a device's own data needs an x that varies from the start.
            return retrace(varying=manual, as_written=as_written)
        if found != varying:  # Devices that see different values go on to different points.
            return retrace(varying=found, as_written=as_written)
        functions = functions.with_rules(x, derivatives=False)
        functions.retrace = retrace
        return functions

    @classmethod
    def _traced(
        cls, parts: Parts, x: jax.ShapeDtypeStruct, call: Callable[..., Any], varying: sharding.Axes
    ) -> tuple["Functions", sharding.Axes]:
        """The traced functions, and the axes of a `shard_map` along which their values vary."""
        source, functions, found = parts, (parts.fun, *parts.ineq, *parts.eq), set(varying)
        if all(isinstance(f, host) for f in functions) and not _holds_tracer(parts.args):
            parts = parts._replace(args=_Untouched(parts.args))  # type: ignore[arg-type]
        leaves, structure = jax.tree.flatten(parts)
        data = [leaf for leaf in leaves if _is_data(leaf)]

        aux = parts.aux

        def output(term: int, x: Array, data: Any, extra_inputs: dict[str, Any]) -> Any:
            nonlocal aux
            fun, ineq, eq, args, _ = _filled(structure, _hollow(leaves), data)
            x, extra_inputs = sharding.as_varying((x, extra_inputs), varying)
            result = call(term, (fun, *ineq, *eq)[term], x, args, **extra_inputs)
            if aux is not None and term == OBJECTIVE:
                aux = AuxShape.of(result[1])
            found.update(sharding.varying_axes(result))
            return sharding.as_local(result, varying)

        signer, terms, constants = Signer(), list[host | _Traced](), list[Constants | None]()
        for term, function in enumerate(functions):
            if isinstance(function, host):
                signer.identity(function)
                signer.write(_describe(function))
                terms.append(function)
                constants.append(None)
                continue
            is_noisy = isinstance(function, noisy)
            inputs = (x, data, _extra_inputs(term, is_noisy, aux))
            captured, own = _checked_capture(functools.partial(output, term), *inputs)
            signer.write(is_noisy)
            signer.include(captured.signature)
            terms.append(_Traced(captured, is_noisy, bool(captured.pooled - set(range(1, 1 + len(data))))))
            constants.append(own)
        host_args = None
        if any(isinstance(function, host) for function in functions):
            arg_leaves, arg_structure = jax.tree.flatten(parts.args)
            host_args = arg_structure, _hollow(arg_leaves)
            # Checkpoints store the signature's text, in which an ellipsis stands for each datum.
            signer.live((arg_structure, tuple(... if slot is _Slot.DATUM else slot for slot in host_args[1])))
            found.update(sharding.varying_axes(data))
        words = tuple(leaf for leaf in leaves if isinstance(leaf, str | bool))
        signer.write(len(parts.ineq), words)
        axes = varying if sharding.manual_axes() else None
        code = Code(tuple(terms), len(parts.ineq), host_args, words, signer.signature(), aux, axes)
        return cls(code, data, constants, source), frozenset(found)

    def with_rules(self, x: jax.ShapeDtypeStruct, derivatives: bool) -> "Functions":
        """These functions, with a signature that also covers their custom rules for `vmap`.

        With `derivatives`, it covers their custom derivatives too, which a plain search does not need.
        """
        code, signer = self.code, Signer()
        if not code.signature.holds & {"batching", "derivative" if derivatives else None}:
            return self
        signer.include(code.signature)
        for number, (term, constants) in enumerate(zip(code.terms, self.constants, strict=True)):
            if isinstance(term, _Traced):
                inputs = (x, *self.data, *jax.tree.leaves(_extra_inputs(number, term.is_noisy, code.aux)))
                for signature in rule_signatures(term.captured, constants, inputs, derivatives):
                    signer.include(signature)

        def retrace(**options: Any) -> "Functions":
            return self.retrace(**options).with_rules(x, derivatives)

        code = dataclasses.replace(code, signature=signer.signature())
        return Functions(code, self.data, self.constants, self.source, retrace)

    def pinned(self) -> "Functions":
        """These functions, with `Signature.pinned`."""
        if not self.code.signature.cells:
            return self
        signature = self.code.signature.pinned(self.retrace().code.signature)
        code = dataclasses.replace(self.code, signature=signature)
        return Functions(code, self.data, self.constants, self.source, self.retrace)

    @property
    def parts(self) -> Parts:
        """The functions to call.

        A traced one takes a flat point and no `args`, which it holds already. Only host functions need those.
        """
        functions: list[Any] = []
        for term, constants in zip(self.code.terms, self.constants, strict=True):
            if isinstance(term, host):
                functions.append(term)
            else:
                played = functools.partial(_play, term.captured, constants, self.data)
                functions.append(noisy(played) if term.is_noisy else played)
        args: Any = ()
        if self.code.host_args is not None:
            structure, slots = self.code.host_args
            # `args` comes last in `Parts`, and so do its data.
            args = _filled(
                structure, slots, self.data[len(self.data) - sum(s is _Slot.DATUM for s in slots) :]
            )
        split = 1 + self.code.inequalities
        args = args.args if isinstance(args, _Untouched) else args
        return Parts(functions[0], tuple(functions[1:split]), tuple(functions[split:]), args)

    @property
    def words(self) -> list[Any]:
        """The strings and flags among the arguments."""
        return list(self.code.words)

    def fingerprint(self) -> str | None:
        """A digest of code and data, the same in every process. None if Python runs outside the trace."""
        if "python" in self.code.signature.holds:
            return None
        # The precision that a search gives to products is no part of what the user wrote.
        written = self.retrace(as_written=True) if "product" in self.code.signature.holds else self
        signer = Signer()
        signer.write(written.code.signature.text)
        for leaf in jax.tree.leaves(self):
            signer.array(leaf)
        signature = signer.signature()
        return None if signature.objects else signature.text  # A datum whose contents could not be read.

    def tree_flatten(self) -> tuple[Any, Code]:
        return (self.data, self.constants), self.code

    @classmethod
    def tree_unflatten(cls, code: Code, children: Any) -> "Functions":
        functions = cls.__new__(cls)  # JAX may put placeholders where the tuples were.
        functions.code, functions.source, functions.retrace = code, None, None
        functions.data, functions.constants = children
        return functions

    def __deepcopy__(self, memo: Any) -> "Functions":
        return self


# The functions of a search whose caller evaluates the points, as with ask and tell.
NO_FUNCTIONS = Functions(Code((), 0, None, (), Signer().signature()), (), ())


def _describe(function: host) -> str:
    """What another process can compare of a host function."""
    signer = Signer()
    signer.live(function)
    return signer.signature().text


def _play(captured: Captured, constants: Constants, data: Any, x: Array, **extra_inputs: Any) -> list[Array]:
    """The function's output as a vector, followed by the leaves of an objective's aux."""
    return captured.play(constants, x, *data, *jax.tree.leaves(extra_inputs))


def _extra_inputs(term: int, is_noisy: bool, aux: AuxShape | None) -> dict[str, Any]:
    """The shapes of what a function takes beside `x` and `args`."""
    inputs = {"key": _key_shape()} if is_noisy else {}
    return inputs if aux is None or term == OBJECTIVE else inputs | {"aux": aux.tree()}


@functools.cache
def _key_shape() -> Any:
    with sharding.types_without_mesh():
        return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _hollow(leaves: list[Any]) -> tuple[Any, ...]:
    """`leaves` with the data taken out. `_filled` puts data back in."""
    return tuple(_Slot.DATUM if _is_data(leaf) else leaf for leaf in leaves)


def _filled(structure: Any, slots: tuple[Any, ...], data: Iterable[Any]) -> Any:
    remaining = iter(data)
    return structure.unflatten([next(remaining) if slot is _Slot.DATUM else slot for slot in slots])


def _checked_capture(function: Callable[..., Array], *inputs: Any) -> tuple[Captured, Constants]:
    conversions.drop_other_precision()
    try:
        return capture(function, *inputs)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise _untraceable(error) from error
    except (TypeError, ValueError, IndexError) as error:
        symptoms = ("JAX arrays are immutable", "setting an array element with a sequence", "Tracer")
        if any(symptom in str(error) for symptom in symptoms):
            raise _untraceable(error) from error
        if re.search(r"missing \d+ required .*argument.*'(key|rng)'", str(error)):
            raise TypeError(
                f"{error}; for a fresh random key at each evaluation, name that argument key and wrap the "
                "function: jaxsos.noisy(fun)"
            ) from error
        raise


def _untraceable(error: Exception) -> TypeError:
    return TypeError(
        f"JAX cannot trace the objective or a constraint ({type(error).__name__}); write it with jax.numpy "
        "and no Python branch on x or args (bind a size with functools.partial, and convert a NumPy table "
        "with jnp.asarray before you index it), or wrap it: jaxsos.host(fun)"
    )


def _holds_tracer(args: tuple[Any, ...]) -> bool:
    try:
        return is_traced(args)
    except (TypeError, ValueError):  # JAX cannot flatten them, so they are not its own.
        return False


def digest(arrays: Iterable[Any]) -> str:
    """A hash of the values, whatever their types, so that a Python number and an array of it agree."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.asarray(key_as_bits(array)).astype("<c16").tobytes())
    return hashed.hexdigest()[:16]


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
