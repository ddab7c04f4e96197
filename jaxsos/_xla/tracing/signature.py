"""When two traces are the same computation, so that one's compiled code may serve the other.

Whatever is not understood here is compared by identity. That can cost a compilation, never a wrong answer.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxsos._xla.compat import unwrapped
from jaxsos._xla.keys import key_as_bits
from jaxsos._xla.tracing.collectives import axes_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum, slice, range)
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")

# Rules that JAX runs only when it meets the transformation. They are new objects in every trace, so they
# are compared by what the transformed function traces to.
_LAZY_RULES = {
    "custom_jvp_call": ("derivative", {"jvp_jaxpr_fun"}),
    "custom_vjp_call": ("derivative", {"fwd_jaxpr_thunk", "bwd", "out_trees"}),
    "custom_vmap_call": ("batching", {"rule"}),
}


class Same:
    """An object that equals only itself, and is held so that its id stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    text: str  # A digest, the same in every process.
    objects: tuple[Any, ...]  # What the digest cannot cover, in order.
    cells: tuple[tuple[types.CellType, Any], ...]  # Callbacks' variables, each with the value that it had.
    # What the computation holds that asks for care:
    # - "derivative", "batching": a custom rule, which `text` leaves out;
    # - "python": code that runs outside the trace;
    # - "tracer": a value of an outer transformation;
    # - "check": a check that `checkify` must be able to reach;
    # - "branch": a `cond` or a `while_loop`;
    # - "collective": an operation over a named axis, such as `psum`;
    # - "outer axis": one whose axis is that of a transformation around the function, not inside it;
    # - "ref": a mutable array of its own;
    # - "product", "scatter": operations whose precision, or speed, depends on how they are compiled.
    holds: frozenset[str]
    # What else must agree before compiled code is shared. Studies store `text`, so it cannot go there.
    variant: tuple[Any, ...] = ()

    @classmethod
    def unique(cls) -> "Signature":
        """For a computation that could not be read. It equals no other."""
        return cls("unread", (Same(object()),), (), frozenset({"python"}))

    def pinned(self, again: "Signature | None" = None) -> "Signature":
        """One that equals another only if their callbacks read the very same variables.

        That is for code which will run again without being compared again, as inside the caller's `jit`.
        Given the signature of the same function traced `again`, it leaves out the variables that each trace
        makes anew, since nobody can assign those later.
        """
        lasting = {Same(cell) for cell, _ in (again or self).cells}
        variables = tuple(Same(cell) for cell, _ in self.cells if Same(cell) in lasting)
        return dataclasses.replace(self, variant=self.variant + variables) if variables else self

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Signature):
            return False
        if (self.text, self.objects, self.variant) != (other.text, other.objects, other.variant):
            return False
        # Compiled code keeps the callback that it was traced with, and that reads its variables when it runs.
        # Two closures of one function were alike when traced, but if either's variable has been assigned
        # since, the old closure would now see other data than the new one.
        pairs = zip(self.cells, other.cells, strict=True)
        return all(a[0] is b[0] or (_still_holds(*a) and _still_holds(*b)) for a, b in pairs)


def _still_holds(cell: types.CellType, value: Any) -> bool:
    try:
        return cell.cell_contents is value
    except ValueError:
        return False


class Signer:
    """Collects the description of a computation, and makes a `Signature` of it.

    What can be put into words is written down, and is hashed at the end. Any other object is *held*: it joins
    `Signature.objects`, and only its place there is written. Studies store the hash, so the words that are
    written for a given computation must never change.
    """

    def __init__(self) -> None:
        self._words: list[str] = []
        self._objects: dict[Any, int] = {}
        self._cells: list[tuple[types.CellType, Any]] = []
        self._holds: set[str] = set()
        self._variant: list[Any] = []
        self._open: set[int] = set()  # The ids of the objects that `live` is inside, so that a cycle ends.
        self._context: Any = None  # That of the last equation. It is written only when it changes.

    def signature(self) -> Signature:
        text = hashlib.sha256("\0".join(self._words).encode(errors="replace")).hexdigest()
        objects, cells, variant = tuple(self._objects), tuple(self._cells), tuple(self._variant)
        return Signature(text, objects, cells, frozenset(self._holds), variant)

    def write(self, *words: Any) -> None:
        self._words.append(repr(words))

    def include(self, signature: Signature) -> None:
        self.write(signature.text)
        self._hold(*signature.objects)
        self._cells += signature.cells
        self._holds |= signature.holds
        self._variant += signature.variant

    def identity(self, value: Any) -> None:
        """Something that matches only the very same object."""
        self._unknown(Same(value), value)

    def _hold(self, *objects: Any) -> None:
        self.write(*(self._objects.setdefault(each, len(self._objects)) for each in objects))

    def kinds(self, avals: Iterable[Any]) -> None:
        """The shapes and dtypes of some abstract values."""
        self.write(*((getattr(aval, "shape", None), getattr(aval, "dtype", None)) for aval in avals))

    def array(self, value: Any) -> None:
        """An array by its contents, or by its identity if those cannot be read, as a tracer's cannot."""
        value = unwrapped(value)
        if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            with jax.ensure_compile_time_eval():
                value = np.asarray(key_as_bits(value))
        if isinstance(value, np.ndarray | np.generic | int | float | complex):
            value = np.asarray(value)
            content = value.tobytes()
            self.write(
                value.shape, value.dtype, content if len(content) < 32 else hashlib.sha256(content).digest()
            )
        else:
            self._holds |= {"tracer"} if isinstance(value, jax.core.Tracer) else set()
            self.identity(value)

    def operation(self, eqn: Any, without: Collection[str] = ()) -> None:
        """All of an equation but its operands, and the parameters named in `without`."""
        name = eqn.primitive.name
        self.write(name)
        self._hold(eqn.primitive)
        if self._context is None or eqn.ctx != self._context:
            self._context = eqn.ctx
            self.write("context")
            self._hold(eqn.ctx)
        if "precision" in eqn.params:
            self._holds.add("product")
        if name == "check" or name.startswith("scatter"):
            self._holds.add("check" if name == "check" else "scatter")
        if name in ("cond", "while"):
            self._holds.add("branch")
        if axes_of(eqn):
            self._holds.add("collective")
        if any(map(is_ref, eqn.outvars)):
            self._holds.add("ref")
        transformation, rules = _LAZY_RULES.get(name, (None, ()))
        if transformation:
            self._holds.add(transformation)
        for key, value in eqn.params.items():
            if key not in rules and key not in without and (name, key) != ("jit", "name"):
                self._words.append(key)
                self._parameter(value)

    def _parameter(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._words.append(repr(value))
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            self.include(jaxpr_signature(value))
        elif hasattr(value, "random_bits"):  # One of JAX's generators, which is a tuple of functions.
            self.write(value.name)
            self._hold(value)
        elif isinstance(value, tuple | list | Mapping):
            self.write(type(value).__name__, len(value))
            for item in value.items() if isinstance(value, Mapping) else value:
                self._parameter(item)
        elif isinstance(value, np.ndarray | jax.Array):
            self.array(value)
        elif isinstance(value, types.FunctionType | functools.partial) or hasattr(value, "callback_func"):
            self.live(value)
        elif not _is_hashable(value):
            self.identity(value)
        elif type(value).__module__.partition(".")[0] in ("jax", "jaxlib"):
            # A process's own devices are no part of the computation's text.
            placed = isinstance(value, jax.sharding.Sharding | jax.sharding.Mesh | jax.Device)
            self.write(type(value).__name__, placed or _ADDRESS.sub("", repr(value)))
            self._hold(value)
            if callable(value) and not placed:
                self._holds.add("python")
        else:
            self._unknown((type(value), value), value)

    def live(self, value: Any) -> None:
        """Something that compiled code will call or read each time it runs, as a callback and its data.

        Two functions are interchangeable if they run the same code on the very same mutable objects.
        """
        if isinstance(value, _PLAIN):
            self._words.append(repr(value))
        elif isinstance(
            value, jax.ShapeDtypeStruct | jax.tree_util.PyTreeDef | types.MethodType
        ) and _is_hashable(value):
            self._unknown(value, value)
        elif id(value) in self._open or (members := self._members(value)) is None:
            self.identity(value)
        else:
            self._open.add(id(value))
            self.write(type(value).__name__, len(members))
            for member in members:
                self.live(member)
            self._open.remove(id(value))

    def _members(self, value: Any) -> list[Any] | None:
        """The parts by which `value` can be compared, or None if only its identity will do."""
        if isinstance(value, types.FunctionType):
            code = value.__code__
            self.write(
                value.__qualname__,
                code.co_code,
                code.co_names,
                [c for c in code.co_consts if isinstance(c, _PLAIN)],
            )
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # A variable that is not assigned yet.
                return None
            self._cells += zip(value.__closure__ or (), cells, strict=True)
            keywords = (value.__kwdefaults__ or {}).items()
            return [code, value.__globals__, value.__defaults__, *keywords, *cells]
        if type(value) in (functools.partial, jax.tree_util.Partial):
            return [value.func, value.args, *value.keywords.items()]
        # Error checks, such as equinox's, hand their callbacks fresh lists of messages.
        if type(value) is tuple or (type(value) is list and value and all(type(v) is str for v in value)):
            return list(value)
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith(("jax.", "jaxsos.")):
            self._hold(type(value))
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        return None

    def _unknown(self, stand_in: Any, value: Any) -> None:
        self.write(getattr(value, "__qualname__", type(value).__qualname__))
        self._hold(stand_in)
        self._holds.add("python")


def is_ref(variable: Any) -> bool:
    return type(variable.aval).__name__ == "AbstractRef"


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


# A jitted helper brings the same jaxpr to every trace, so it is read once.
_known: weakref.WeakKeyDictionary[Any, Signature] = weakref.WeakKeyDictionary()


def jaxpr_signature(traced: Any) -> Signature:
    """That of a jaxpr with the values of all its constants."""
    if (known := _known.get(traced)) is not None:
        return known
    jaxpr, signer = getattr(traced, "jaxpr", traced), Signer()
    numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    signer.kinds(var.aval for var in numbers)
    for constant in getattr(traced, "consts", ()):
        signer.array(constant)

    def read(atoms: Any) -> None:
        signer.write(*("literal" if isinstance(atom, Literal) else numbers[atom] for atom in atoms))
        for atom in atoms:
            if isinstance(atom, Literal):
                signer.kinds([atom.aval])
                signer.array(atom.val)

    count = len(numbers)
    for eqn in jaxpr.eqns:
        signer.operation(eqn)
        read(eqn.invars)
        numbers.update((var, count + k) for k, var in enumerate(eqn.outvars))
        count += len(eqn.outvars)
    read(jaxpr.outvars)
    signature = _known[traced] = signer.signature()
    return signature


def signature_of(traced: Any) -> Signature:
    """`jaxpr_signature`, or if the jaxpr has a form that is not known here, one that equals no other."""
    try:
        return jaxpr_signature(traced)
    except Exception:
        return Signature.unique()


def trace(function: Any, *arguments: Any) -> Any:
    """A jaxpr of `function` as it is now. JAX would hand back an old one for a function that it has seen."""
    with jax.disable_jit(False):  # Else loops would be unrolled.
        return jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
