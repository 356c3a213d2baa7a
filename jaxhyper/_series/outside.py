"""From the user's coordinates to an axis's own, under the `outside` rule."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._basis.interval import half_width, to_reference
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.backend import custom_jvp, kernel, lax, uses_numpy, xp

OUTSIDE_RULES = ("nan", "clamp", "extrapolate")
# A point this many eps past an end is inside: a few operations can round it that far.
SLACK_EPS = 4
# Far from the origin a few eps can rival the width, so the slack is at most this share of it.
MAX_SLACK = 1e-2


def is_beyond(x: Any, bounds: Any) -> Any:
    """Whether points lie past an end by more than rounding. Takes NumPy or JAX arrays."""
    library = jnp if is_traced((x, bounds)) else np
    eps = max(float(jnp.finfo(each.dtype).eps) for each in (x, bounds))
    x, bounds = _in_one_type(x, bounds)
    reach = library.maximum(abs(bounds[0]), abs(bounds[1]))
    slack = library.minimum(SLACK_EPS * eps * reach, MAX_SLACK * half_width(bounds))
    return (x < bounds[0] - slack) | (x > bounds[1] + slack)


def _in_one_type(x: Any, bounds: Any) -> tuple[Any, Any]:
    dtype = np.promote_types(x.dtype, bounds.dtype)
    return x.astype(dtype), bounds.astype(dtype)


def _strays(x: Array, bounds: Array, periodic: bool, outside: str) -> tuple[Array, Array]:
    """Masks of the points that must move to an end, and of those at which the value is NaN."""
    if periodic or outside == "extrapolate":
        return ~xp.isfinite(x), ~xp.isfinite(x)
    moved = xp.isnan(x) | is_beyond(x, lax.stop_gradient(bounds))
    return moved, moved if outside == "nan" else xp.isnan(x)


def is_lost(axis: Axis, x: Array, outside: str) -> Array:
    """The mask of the points at which the value is NaN."""
    return _strays(x, axis.bounds, axis.periodic, outside)[1]


@custom_jvp
def _stand_in(x: Array, is_replaced: Array, other: Array) -> Array:
    """`other` for some points, with the derivative of x, so that a NaN can flow back to them."""
    return xp.where(is_replaced, other, x)


_stand_in.defjvp(lambda primals, tangents: (_stand_in(*primals), tangents[0]))


def place(
    x: Array, bounds: Array, periodic: bool, outside: str, is_mapped: bool = True
) -> tuple[Array, Array]:
    """Return finite points, and a mask of those at which the value is NaN.

    Unless the rule is to extrapolate they lie in [-1, 1], or if not `is_mapped` between the bounds.
    """
    fixed = lax.stop_gradient
    moved, lost = _strays(x, bounds, periodic, outside)
    x, bounds = _in_one_type(x, bounds)
    is_above = x > bounds[1]
    # An infinite point is replaced before the map, or it would spoil the domain's derivative.
    x = _stand_in(x, moved, fixed(xp.where(is_above, bounds[1], bounds[0])))
    if is_mapped:
        x, bounds = to_reference(x, bounds), xp.array([-1, 1], x.dtype)
    if periodic:
        return x - 2 * xp.round(fixed(x) / 2), lost
    if outside == "extrapolate":
        return x, lost
    # `clip` halves the derivative at its bounds, so only its value is kept.
    inside, change = xp.clip(fixed(x), *fixed(bounds)), x - fixed(x)
    if outside == "nan":
        return inside + change, lost
    # A product, unlike `where`, lets back the NaN of a point that another coordinate has lost.
    is_clamped, end = moved & ~lost, xp.where(is_above, bounds[1], bounds[0])
    slope = xp.where(is_clamped, 0, 1).astype(x.dtype)
    return xp.where(is_clamped, end, inside) + change * slope, lost


def position(axis: Axis, x: Array, outside: str, dtype: np.dtype) -> tuple[Array, Array]:
    """`place` for any axis: what `axis.functions` takes, for values of the real type `dtype`."""
    # On a piecewise axis points keep their own coordinates and digits, which a narrow piece needs.
    x, lost = place(x, axis.bounds, axis.periodic, outside, is_mapped=not axis.is_piecewise)
    return x if axis.is_piecewise else x.astype(dtype), lost


def reference(axis: Axis, x: Array, dtype: np.dtype) -> Array:
    """The t of `position` in fewer steps, for tables: with no derivative, and never outside."""
    t = to_reference(*_in_one_type(x, axis.bounds))
    t = t - 2 * xp.round(t / 2) if axis.periodic else t
    return xp.where(t > -1, xp.where(t < 1, t, 1), -1).astype(dtype)


@kernel()
def spoil(values: Array, lost: Array) -> Array:
    """Make values NaN where `lost`, a mask of their leading axes, and their derivatives too.

    In reverse mode a value that the result does not depend on sends back 0, not 0 · NaN, so it
    spares the gradient of all else. A linear solve is JAX's way to give a map its own transpose.
    """
    lost = xp.expand_dims(lost, tuple(range(lost.ndim, values.ndim)))

    def times_nan(mask: Array, array: Array) -> Array:
        return array * xp.where(mask, xp.nan, 1).astype(array.dtype)

    if uses_numpy():
        return times_nan(lost, values)
    return lax.custom_linear_solve(
        lambda array: array,
        values,
        solve=lambda _, array: times_nan(lost, array),
        transpose_solve=lambda _, array: times_nan(lost & (array != 0), array),
    )
