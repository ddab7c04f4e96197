"""A traced function with its constants taken out, so that compiled code can take them as data.

A *tape* is a list of the jaxpr's operations, in which every value has a number. A captured array or a
floating-point literal gets a number too, but its contents go into `Constants`. Playing the tape fills those
numbers in, and applies each operation again.

Loops and branches are *opened*, or recorded step by step, to reach the constants inside, and so is a `jit`
that captured arrays. Any other inner jaxpr is kept whole, and its constants are part of the signature.
"""

import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxsos._xla.compat import unwrapped, x64_is_on
from jaxsos._xla.tracing import conversions
from jaxsos._xla.tracing.signature import Signature, Signer

# Values are numbered. This maps each number to its value.
_Values = dict[int, Any]
# A stretch of the tape as a function of its inputs.
_Body = Callable[..., list[Array]]


class Constants(NamedTuple):
    arrays: tuple[Any, ...]
    scalars: dict[str, Any]  # A vector for each dtype, since every argument of a compiled call has a cost.


class _Step(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    context: Any
    inputs: list[int]
    outputs: list[int]
    blocks: tuple["_Block", ...]  # The opened jaxprs of a loop or branch, which `params` then lacks.

    def run(self, values: _Values) -> list[Array]:
        inputs = [values[k] for k in self.inputs]
        with self.context.manager:
            if self.blocks:
                bodies = [block.as_function(values) for block in self.blocks]
                return _CONTROL[self.primitive.name].rebuild(inputs, *bodies, **self.params)
            params = self.primitive.get_bind_params(self.params)
            functions, params = params if isinstance(params, tuple) else ((), params)  # JAX 0.7 gives a pair.
            output = self.primitive.bind(*functions, *inputs, **params)
        return output if self.primitive.multiple_results else [output]


class _Block(NamedTuple):
    inputs: list[int]
    steps: list[_Step]
    outputs: list[int]

    def as_function(self, outer: _Values) -> _Body:
        def body(*inputs: Any) -> list[Array]:
            values = outer | dict(zip(self.inputs, inputs, strict=True))
            for step in self.steps:
                values.update(zip(step.outputs, step.run(values), strict=True))
            return [values[k] for k in self.outputs]

        return body


class Tape(NamedTuple):
    """The operations of a jaxpr on numbered values. It holds none of the `Constants`."""

    block: _Block
    dtypes: list[Any]  # Of the inputs.
    arrays: list[tuple[int, Any]]  # The number and dtype of each of `Constants.arrays`.
    scalars: dict[str, list[int]]  # The number of each entry in `Constants.scalars`.
    fixed: _Values  # Constants that stay part of the code: exponents, integers, flags and empty arrays.
    signature: Signature
    is_faithful: bool  # False if playing it could change the precision of some step.

    def play(self, constants: Constants, *inputs: Any) -> list[Array]:
        values = dict(self.fixed)
        for (number, dtype), array in zip(self.arrays, constants.arrays, strict=True):
            values[number] = as_dtype(dtype, array)
        for dtype, numbers in self.scalars.items():
            vector = jnp.asarray(constants.scalars[dtype], dtype)
            values.update((n, lax.index_in_dim(vector, k, keepdims=False)) for k, n in enumerate(numbers))
        return self.block.as_function(values)(
            *(as_dtype(*pair) for pair in zip(self.dtypes, inputs, strict=True))
        )


def as_dtype(dtype: Any, value: Any) -> Any:
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value, dtype)


def record(closed: Any) -> tuple[Tape, Constants, list[int | None]]:
    """A closed jaxpr as a tape and its constants.

    The third result is the place in `Constants.arrays` of each of `closed.consts`, or None for an empty one.
    """
    recorder = _Recorder()
    block, dtypes = recorder.block(closed), [var.aval.dtype for var in closed.jaxpr.invars]
    signature = recorder.signer.signature()
    numbers = recorder.array_numbers, recorder.scalar_numbers
    tape = Tape(block, dtypes, *numbers, recorder.fixed, signature, recorder.is_faithful)
    scalars = {dtype: np.array(values, dtype) for dtype, values in recorder.scalars.items()}
    places = {number: place for place, (number, _) in enumerate(recorder.array_numbers)}
    own = [places.get(recorder.number_by_id.get(id(constant), 0)) for constant in closed.consts]
    return tape, Constants(tuple(recorder.arrays), scalars), own


class _Recorder:
    def __init__(self) -> None:
        self.signer = Signer()
        self.arrays: list[Any] = []
        self.array_numbers: list[tuple[int, Any]] = []
        self.scalars: dict[str, list[Any]] = {}
        self.scalar_numbers: dict[str, list[int]] = {}
        self.fixed: _Values = {}
        self.is_faithful = True
        self._count = 0
        self.number_by_id: dict[int, int] = {}

    def block(self, closed: Any) -> _Block:
        inputs, steps = [self._number() for _ in closed.jaxpr.invars], list[_Step]()
        self.signer.kinds(var.aval for var in closed.jaxpr.invars)
        outputs = self._add(closed, inputs, steps)
        self.signer.write("outputs", outputs)
        return _Block(inputs, steps, outputs)

    def _number(self) -> int:
        self._count += 1
        return self._count

    def _add(self, closed: Any, inputs: Sequence[int], steps: list[_Step]) -> list[int]:
        """Append the operations of `closed` to `steps`, and return the numbers of its outputs."""
        jaxpr = closed.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            numbers[var] = self._array(value, var.aval)

        def read(atom: Any, is_exponent: bool = False) -> int:
            return self._literal(atom, is_exponent) if isinstance(atom, Literal) else numbers[atom]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            self.is_faithful &= not (_relies_on_weak_type(eqn) or _switches_to_x64(eqn))
            reads = [read(atom, (name, k) == ("pow", 1)) for k, atom in enumerate(eqn.invars)]
            if name == "jit" and _captured_arrays(eqn.params["jaxpr"]):
                writes = self._add(eqn.params["jaxpr"], reads, steps)
            else:
                opened = _opened(eqn)
                self.signer.operation(eqn, without=opened)
                blocks = tuple(self.block(inner) for inner in _jaxprs(eqn, opened))
                writes = [self._number() for _ in eqn.outvars]
                self.signer.write(reads, writes)
                params = {key: value for key, value in eqn.params.items() if key not in opened}
                steps.append(_Step(eqn.primitive, params, eqn.ctx, reads, writes, blocks))
            numbers.update(zip(eqn.outvars, writes, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _array(self, value: Any, aval: Any) -> int:
        if not aval.size and not isinstance(value, jax.core.Tracer):
            return self._fix(value, aval)
        if id(value) not in self.number_by_id:
            number = self.number_by_id[id(value)] = self._number()
            self.signer.write("array", aval.shape, aval.dtype)
            self.array_numbers.append((number, aval.dtype))
            conversions.note(value)
            self.arrays.append(own_copy(value))
        return self.number_by_id[id(value)]

    def _literal(self, literal: Any, is_exponent: bool) -> int:
        if _is_array(literal):
            return self._array(literal.val, literal.aval)
        # Exponents, indices and masks stay in the code, since XLA is faster when it knows them: it turns
        # x**2.0 into x·x, for example.
        dtype = literal.aval.dtype
        if is_exponent or dtype not in (np.float32, np.float64, np.complex64, np.complex128):
            return self._fix(literal.val, literal.aval)
        number = self._number()
        self.signer.write("scalar", dtype)
        self.scalar_numbers.setdefault(dtype.name, []).append(number)
        self.scalars.setdefault(dtype.name, []).append(literal.val)
        return number

    def _fix(self, value: Any, aval: Any) -> int:
        number = self._number()
        self.signer.write("fixed", aval.dtype)
        self.signer.array(value)
        self.fixed[number] = value
        return number


def own_copy(constant: Any) -> Any:
    """A NumPy array is copied, because its owner may write to it.

    JAX would also reuse its own conversion of the array for as long as that lives, even after a write or a
    change of precision.
    """
    constant = unwrapped(constant)
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


def _relies_on_weak_type(eqn: Any) -> bool:
    """Whether a Python number meets an array of another precision in a function with a custom rule.

    The rule is Python that runs later, and there the number must still give way to the array. As one of the
    `Constants` it would not.
    """
    if not eqn.primitive.name.startswith("custom_"):
        return False
    floats = [atom.aval for atom in eqn.invars if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
    return any(kind.weak_type for kind in floats) and len({kind.dtype for kind in floats}) > 1


def _switches_to_x64(eqn: Any) -> bool:
    """Whether the function has turned x64 on for this operation. `Constants` would be rounded to 32 bits."""
    wide = (np.float64, np.complex128, np.int64, np.uint64)
    return not x64_is_on() and any(getattr(atom.aval, "dtype", bool) in wide for atom in eqn.invars)


def _is_array(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(np.ndim(atom.val) or isinstance(atom.val, jax.Array))


_holds_arrays: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _captured_arrays(closed: Any) -> bool:
    """Whether opening this jaxpr would bring out arrays."""

    def has_some(eqn: Any) -> bool:
        inner = _jaxprs(eqn, ("jaxpr",) if eqn.primitive.name == "jit" else _opened(eqn))
        return any(map(_is_array, eqn.invars)) or any(map(_captured_arrays, inner))

    if closed not in _holds_arrays:
        jaxpr = closed.jaxpr
        _holds_arrays[closed] = not _is_built_in(jaxpr) and (
            bool(closed.consts) or any(map(has_some, jaxpr.eqns))
        )
    return _holds_arrays[closed]


def _is_built_in(jaxpr: Any) -> bool:
    """A built-in problem's tables never change, so the compiler may as well know them."""
    package = sys.modules.get("jaxsos.functions")
    source = getattr(jaxpr.debug_info, "func_filename", None) or ""
    return package is not None and source.startswith(tuple(package.__path__))


def _opened(eqn: Any) -> tuple[str, ...]:
    """The names of the parameters that hold a loop's or branch's jaxprs.

    There are none if the operation must be kept whole, because it has a parameter that `rebuild` would lose.
    """
    control = _CONTROL.get(eqn.primitive.name)
    if control is None or eqn.params.get("_split_transpose"):
        return ()
    return control.jaxprs if eqn.params.keys() <= {*control.jaxprs, *control.others} else ()


def _jaxprs(eqn: Any, names: tuple[str, ...]) -> list[Any]:
    groups = [eqn.params[name] for name in names]
    return [inner for group in groups for inner in (group if isinstance(group, tuple) else [group])]


def _scan(
    inputs: list[Any], body: _Body, *, length: int, reverse: bool, unroll: int, **sizes: Any
) -> list[Array]:
    # JAX 0.11 changed how a scan says which inputs are constants and which are carried.
    counts = (
        map(len, sizes["ft_in"].unpack()[:2])
        if "ft_in" in sizes
        else (sizes["num_consts"], sizes["num_carry"])
    )
    fixed, carried = counts

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = body(*inputs[:fixed], *carry, *row)
        return outputs[:carried], outputs[carried:]

    first, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    last, stacked = lax.scan(step, first, rows, length, reverse, unroll or True)
    return [*last, *stacked]


def _while(
    inputs: list[Any], test: _Body, body: _Body, *, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    fixed = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: test(*inputs[:cond_nconsts], *carry)[0],
        lambda carry: body(*inputs[cond_nconsts:fixed], *carry),
        inputs[fixed:],
    )


def _switch(inputs: list[Any], *branches: _Body) -> list[Array]:
    return lax.switch(inputs[0], branches, *inputs[1:])


class _Control(NamedTuple):
    """How to open one kind of loop or branch, and put it together again."""

    rebuild: Callable[..., list[Array]]  # `rebuild(inputs, *bodies, **other parameters)`
    jaxprs: tuple[str, ...]  # The parameters that hold its bodies.
    others: tuple[str, ...] = ()  # The other parameters that `rebuild` knows.


_CONTROL = {
    "scan": _Control(
        _scan,
        ("jaxpr",),
        (
            *("length", "reverse", "unroll"),
            *("num_consts", "num_carry"),  # Up to JAX 0.10.
            *("linear", "_split_transpose"),  # Hints to JAX 0.7.
            *("ft_in", "ft_out"),  # From JAX 0.11.
        ),
    ),
    "while": _Control(_while, ("cond_jaxpr", "body_jaxpr"), ("cond_nconsts", "body_nconsts")),
    "cond": _Control(_switch, ("branches",)),
}
