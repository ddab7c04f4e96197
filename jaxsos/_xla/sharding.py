"""Run a search under the caller's mesh of devices.

JAX can record in an array's type how it is split between devices: on a mesh's explicit axes, and inside
`shard_map`. It then wants every gather to say where its result goes, and every loop to keep the types that it
began with. Methods are written without a thought for either. So the search runs with that knowledge taken out
of the types, and only the user's function gets it back.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)

from jaxsos._xla.compat import VERSION

T = TypeVar("T")

Axes = frozenset[Any]  # Names of a mesh's axes.

_NO_MESH = AbstractMesh((), ())


def _axes(mesh: Any, kind: AxisType) -> tuple[Any, ...]:
    return tuple(name for name, its in zip(mesh.axis_names, mesh.axis_types, strict=True) if its == kind)


def mesh_of(tree: Any) -> Any:
    """The mesh that is set, or else one that an array in `tree` is on, or None."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def is_explicit(mesh: Any) -> bool:
    return mesh is not None and bool(_axes(mesh, AxisType.Explicit))


def is_split(tree: Any) -> bool:
    """Whether the type of an array in `tree` says that it is split over explicit axes."""
    return any(any(spec) for spec in _specs(tree))


def _specs(tree: Any) -> list[PartitionSpec]:
    leaves = jax.tree.leaves(tree)
    return [jax.typeof(a).sharding.spec if isinstance(a, jax.Array) else PartitionSpec() for a in leaves]


def types_without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context for tracing as if no mesh were set."""
    return use_abstract_mesh(_NO_MESH)


def types_on_mesh(tree: T, mesh: Any) -> T:
    """`tree`, in which a type that stands for an array is on `mesh`, as the array will be."""

    def placed(leaf: Any) -> Any:
        is_bare = isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding is None
        return leaf.update(sharding=NamedSharding(mesh, PartitionSpec())) if is_bare else leaf

    return jax.tree.map(placed, tree) if is_explicit(mesh) else tree


@contextlib.contextmanager
def on_single_devices() -> Iterator[None]:
    """A context for an eager call, which compiles its own programs and puts each on one device."""
    with contextlib.ExitStack() as stack:
        if not get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        yield


def with_automatic_axes(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, inside which the compiler decides how arrays are split. Every device gets the result."""

    def call(*arguments: Any) -> T:
        if not is_explicit(mesh := mesh_of(arguments)):
            return function(*arguments)
        axes = _axes(mesh, AxisType.Explicit)
        with use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=PartitionSpec())(*arguments)

    return call


def sealed(function: Callable[..., T], mesh: Any) -> Callable[..., T]:
    """For a `function` at whose boundary the explicit axes of `mesh`, if it has any, change their type.

    Before JAX 0.10, a branch or a loop around it fails if reverse mode keeps a value from inside. A
    checkpoint keeps only the inputs, and computes the rest again.
    """
    return jax.checkpoint(function) if VERSION < (0, 10) and is_explicit(mesh) else function


class Placement(NamedTuple):
    """The mesh that a function was traced on, and how each of its inputs was split then."""

    mesh: Any
    specs: tuple[PartitionSpec, ...]  # Over explicit axes.
    varying: tuple[Axes, ...]  # Over the axes of a `shard_map`.

    @classmethod
    def of(cls, inputs: Any) -> "Placement | None":
        if (mesh := mesh_of(inputs)) is None:
            return None
        return cls(mesh, tuple(_specs(inputs)), tuple(map(varying_axes, jax.tree.leaves(inputs))))

    def call(self, function: Callable[..., T], *inputs: Any) -> T:
        """`function(*inputs)` with the types that it was traced with."""
        leaves, structure = jax.tree.flatten(inputs)
        inputs = jax.tree.unflatten(structure, map(as_varying, leaves, self.varying))
        automatic = _axes(get_abstract_mesh(), AxisType.Auto)
        if not (axes := tuple(name for name in _axes(self.mesh, AxisType.Explicit) if name in automatic)):
            return function(*inputs)
        specs = jax.tree.unflatten(structure, self.specs)
        # With `jit`, the operations of its derivatives are made on the explicit axes too. Otherwise `vmap`
        # would split some of their arrays and not others.
        explicit = jax.sharding.explicit_axes(jax.jit(function), axes=axes, in_sharding=specs)
        return sealed(explicit, self.mesh)(*inputs)


def with_plain_type(array: Any) -> tuple[Any, Callable[[Any], Any]]:
    """An array from inside the user's function as the search can compute with it, and the way back."""
    if not isinstance(array, jax.core.Tracer):
        return array, lambda array: array
    own, axes, here = jax.typeof(array).sharding, varying_axes(array), get_abstract_mesh()
    if not is_explicit(own.mesh) or own.mesh == here or here.empty:
        return unvaried(array), lambda array: as_varying(array, axes)

    def back(array: Any) -> Any:
        with use_abstract_mesh(own.mesh):
            return jax.sharding.reshard(array, own.spec)

    return jax.sharding.reshard(array, PartitionSpec()), back


def manual_axes() -> Axes:
    """The axes of the `shard_map` that is being traced, if any."""
    return frozenset(_axes(get_abstract_mesh(), AxisType.Manual))


def tracked_axes() -> Axes:
    """Those axes, if types record what varies along them. They do not in `pmap`, or without `check_vma`."""
    axes = manual_axes()
    return varying_axes(_copied_to_devices(jnp.zeros(()), tuple(axes))) if axes else axes


def varying_axes(tree: Any) -> Axes:
    """The axes of a `shard_map` along which some array in `tree` differs between devices."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(_varying(jax.typeof(tracer)) for tracer in tracers))


def as_local(tree: T, axes: Axes) -> T:
    """`tree` as each device's own, with types that no longer say that it varies along `axes`.

    An array that the devices shared becomes a copy on each, so its gradient is the sum of theirs.
    """

    def local(leaf: Any) -> Any:
        shared = tuple(axes - varying_axes(leaf))
        if shared and not isinstance(leaf, jax.core.Tracer):
            return leaf
        if shared:
            leaf = _copied_to_devices(leaf, shared)
        return _retyped(leaf, varying_axes(leaf) - axes)

    return jax.tree.map(local, tree) if axes else tree


def unvaried(tree: T) -> T:
    """`tree` with types that no longer say that it varies along any axis."""
    return jax.tree.map(lambda leaf: _retyped(leaf, frozenset()) if varying_axes(leaf) else leaf, tree)


def as_varying(tree: T, axes: Axes) -> T:
    """The inverse of `as_local` and `unvaried`."""
    return jax.tree.map(lambda a: _retyped(a, varying_axes(a) | axes), tree) if axes else tree


def _copied_to_devices(array: Any, axes: tuple[Any, ...]) -> Any:
    if hasattr(lax, "pcast"):
        return lax.pcast(array, axes, to="varying")
    return lax.pvary(array, axes)  # type: ignore[attr-defined]


def _varying(kind: Any) -> Axes:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _with_varying(kind: Any, axes: Axes) -> Any:
    sharding = kind.sharding.update(mesh=get_abstract_mesh())
    if hasattr(kind, "manual_axis_type"):
        return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(sharding=sharding, vma=axes)


def _retyped(array: Any, axes: Axes) -> Any:
    return _retype.bind(jnp.asarray(array), before=varying_axes(array), after=axes)


# It changes the type alone. JAX's own cast will not do, because its gradient sums over the devices.
_retype = Primitive("retype_varying")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(lambda kind, *, before, after: _with_varying(kind, after))
ad.deflinear2(_retype, lambda cotangent, _, *, before, after: [_retyped(cotangent, before)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, array, **_: [array])
