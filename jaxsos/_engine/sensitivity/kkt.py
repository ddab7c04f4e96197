"""The optimality (KKT) conditions at a solution: their multipliers, and how x moves with the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxsos._engine.sensitivity import autodiff
from jaxsos._engine.sensitivity.active_set import Active, Parametric
from jaxsos._xla.arithmetic import product

# With more variables than this, the Hessian is never formed.
LARGEST_DENSE = 500


class Face(NamedTuple):
    """The active constraints to first order, with the free variables in their units."""

    normals: Array  # (constraints, D) The gradient of each, divided by its size. 0 if it is inactive.
    sizes: Array  # (constraints,) The largest entry of each gradient.
    inverse: Array  # (D, constraints) The pseudo-inverse of `normals`.
    multipliers: Array  # (constraints,) Lagrange's, by least squares.


def face_at(model: Parametric, x: Array, data: Any, active: Active) -> Face:
    slope, normals = model.slopes(x, data)
    if not len(normals):
        return Face(normals, x[:0], normals.T, x[:0])
    normals = jnp.where(active.rows[:, None] & active.free[None], normals, 0) * active.unit[None]
    sizes = lax.stop_gradient(jnp.max(jnp.abs(normals), 1))
    sizes = jnp.where(sizes > 0, sizes, 1)
    normals /= sizes[:, None]
    inverse = jnp.linalg.pinv(normals, rtol=16 * float(jnp.finfo(x.dtype).eps))
    multipliers = -product(jnp.where(active.free, slope, 0) * active.unit, inverse) / sizes
    return Face(normals, sizes, inverse, jnp.where(active.rows, multipliers, 0))


def lagrangian_gradient(model: Parametric, rows: Array) -> Callable[[Any], Any]:
    """From (x, multipliers, data) to the gradient in all three."""
    return model.jacobian(lambda point: model.lagrangian(point[0], point[1], point[2], rows))


def shift(
    model: Parametric,
    second_order: Callable[..., Any],
    x: Array,
    data: Any,
    active: Active,
    forced: Array | None,
    data_tangent: Any,
) -> Array:
    """How x moves when the data move by `data_tangent`, and the variables on bounds by `forced`.

    This is the null-space method on the differentiated KKT conditions. One part of the move lies across the
    active constraints, and keeps them active. The other lies along them, and keeps the gradient of the
    Lagrangian at 0.
    """
    face, free, unit = face_at(model, x, data, active), active.free, active.unit
    still = (jnp.zeros_like(face.multipliers), jax.tree.map(jnp.zeros_like, data))
    hessian = autodiff.hessian_apart_from_nan(
        second_order(lagrangian_gradient(model, active.rows), (x, face.multipliers, data)),
        probe=(unit * (2 + jnp.cos(jnp.arange(len(x), dtype=x.dtype))), *still),
        needed=(free, active.rows, [True] * len(data)),
    )
    bad_x, bad_rows, bad_data = hessian.undefined

    def curved(move: Array) -> Array:
        return jnp.where(free, hessian.times((unit * move, *still))[0], 0) * unit

    def along(move: Array) -> Array:
        return jnp.where(free, move, 0) - product(face.inverse, product(face.normals, move))

    held = active.at_lower | active.at_upper
    forced = jnp.zeros_like(x) if forced is None else _nan_where(bad_x & held, forced)
    tangent = (forced, still[0], jax.tree.map(_nan_where, bad_data, data_tangent))
    # With the free variables standing still, `push` is how the Lagrangian's gradient changes, and `drift` how
    # the constraints do. The move has to cancel both.
    push, drift, _ = autodiff.self_adjoint(hessian.times, tangent)
    push, across = jnp.where(free, push, 0) * unit, jnp.zeros_like(x)
    if len(drift):
        across = -product(face.inverse, jnp.where(active.rows, drift, 0) / face.sizes)
        push += autodiff.self_adjoint(curved, across)

    def reduced(move: Array) -> Array:
        """The Hessian along the constraints, and the identity across them."""
        inside = along(move)
        return along(curved(inside)) + (move - inside)

    solve = _solve_dense if len(x) <= LARGEST_DENSE else _solve_by_products
    move = across - along(solve(reduced, along(push)))
    return forced + unit * _nan_where((bad_x & free).any() | (bad_rows & active.rows).any(), move)


def _nan_where(undefined: Array, tangent: Array) -> Array:
    """A product, so that reverse mode gives NaN too."""
    return tangent * jnp.where(undefined, jnp.nan, 1).astype(tangent.dtype)


def _solve_dense(operator: Callable[[Array], Array], target: Array) -> Array:
    """The solution of least norm."""
    identity = jnp.eye(len(target), dtype=target.dtype)
    sizes, basis = jnp.linalg.eigh(lax.stop_gradient(jax.vmap(operator)(identity)))
    # The matrix's rounding hides its smallest eigenvalues. A product with an eigenvector is far more exact,
    # and tells a flat direction from one that is merely shallow.
    matrix = product(jax.vmap(operator)(basis.T), basis).T
    rounding = float(jnp.finfo(target.dtype).eps) * jnp.maximum(jnp.abs(sizes).max(), 1)
    kept = ~(jnp.abs(jnp.diagonal(matrix)) <= rounding / 4)
    matrix = jnp.where(kept[:, None] & kept[None], matrix, identity)
    return product(basis, jnp.linalg.solve(matrix, jnp.where(kept, product(target, basis), 0)))


def _solve_by_products(operator: Callable[[Array], Array], target: Array) -> Array:
    """Conjugate gradients. If they do not converge, the answer is NaN."""
    eps = float(jnp.finfo(target.dtype).eps)

    def checked(operator: Callable[[Array], Array], target: Array) -> Array:
        size = jnp.abs(target).max()
        target /= jnp.where(size > 0, size, 1)
        solution, _ = cg(operator, target, tol=16 * eps)
        error = jnp.linalg.norm(operator(solution) - target)
        return jnp.where(error <= eps ** (1 / 3) * jnp.linalg.norm(target), solution * size, jnp.nan)

    return lax.custom_linear_solve(operator, target, checked, symmetric=True)
