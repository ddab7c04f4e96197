"""Small problems that are awkward in known ways. They differ through `args`, and so share compiled code."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsos._problem.problem import Bounds


class Space(NamedTuple):
    """A kind of variables, with a box of them and the centre of a bowl. The third variable is fixed."""

    box: Bounds
    centre: np.ndarray
    is_whole: bool = False

    @property
    def least(self) -> float:
        """The bowl's least value in the box."""
        nearest = np.clip(
            self.centre.round() if self.is_whole else self.centre, self.box.lower, self.box.upper
        )
        return float(np.sum((nearest - self.centre) ** 2))


REAL = Space(Bounds(np.array([-5, -1, 2, 0.5]), np.array([5, 3, 2, 0.75])), np.array([1.0, -2.0, 0.0, 0.6]))
# The centres are no whole numbers, so that different points have different values.
SPACES = {
    "real": REAL,
    "integer": Space(
        Bounds(np.array([-20.0, -10, 2, 0, -30]), np.array([20.0, 30, 2, 15, 5])),
        np.array([3.1416, -12.718, 0, 6.4142, -17.732]),
        is_whole=True,
    ),
    "binary": Space(
        Bounds(1.0 * (np.arange(20) == 2), np.ones(20)),
        (np.arange(20) % 3 == 0) + 0.3 * np.sin(np.arange(20.0) ** 2),
        is_whole=True,
    ),
}

KINDS = (
    "a bowl",
    "a plane",
    "steps",
    "part NaN",
    "part inf",
    "part -inf",
    "all NaN",
    "all inf",
    "huge values",
)
BOWL, FLAT, STEPS, PART_NAN, PART_INF, PART_MINUS_INF, ALL_NAN, ALL_INF, HUGE = range(len(KINDS))


def landscape(x: Any, kind: Any, centre: Any, scale: Any = 1.0, xp: Any = jnp) -> Any:
    z = x / scale - centre / scale
    bowl = xp.sum(z**2, axis=-1)
    parts = [xp.where(z[..., 0] > 0.2, odd, bowl) for odd in (xp.nan, xp.inf, -xp.inf)]
    huge = xp.tanh(bowl - 1) * xp.finfo(bowl.dtype).max
    return xp.stack([bowl, 0 * bowl + 3, xp.floor(bowl), *parts, bowl + xp.nan, bowl + xp.inf, huge])[kind]


def gap(x: Any, kind: Any, centre: Any, scale: Any) -> Any:
    """An inequality that cuts the optimum off."""
    return jnp.where(kind == PART_INF, jnp.nan, (centre - x) / scale + 0.1)


class Case(NamedTuple):
    title: str
    box: Bounds
    args: tuple[Any, ...]  # Of `landscape` and `gap`.


def awkward_cases(space: Space, dtype: Any, dim: int) -> Iterator[Case]:
    """Every kind of landscape in a plain box, a bowl first. Real variables also meet the precision's ends."""
    if space.is_whole:
        lower, upper, centre = (
            a[:dim].astype(dtype) for a in (space.box.lower, space.box.upper, space.centre)
        )
        for kind, name in enumerate(KINDS):
            yield Case(name, Bounds(lower, upper), (kind, np.clip(centre, lower, upper), dtype(1)))
        return
    rng, info = np.random.default_rng(dim), np.finfo(dtype)
    boxes = {
        "plain": (0, 5),
        "tiny": (0, 1e3 * float(info.tiny)),
        "huge": (0, float(info.max)),
        "far": (float(info.eps) ** -0.4, 1),
        "one-point": (3, 0),
    }
    for shape, (middle, width) in boxes.items():
        for kind in range(len(KINDS)) if shape == "plain" else [BOWL]:
            lower, upper = (
                (middle + sign * width * rng.uniform(0.5, 1, dim)).astype(dtype) for sign in (-1, 1)
            )
            fixed = rng.random(dim) < 0.2
            upper = upper if (shape, kind) == ("plain", BOWL) else np.where(fixed, lower, upper)
            args = (kind, lower / 2 + upper / 2, dtype(width or 1))
            yield Case(f"{KINDS[kind]} in a {shape} box", Bounds(lower, upper), args)
