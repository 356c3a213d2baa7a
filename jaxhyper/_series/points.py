"""From the user's coordinates to an axis's own, under the `outside` rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._basis.interval import half_width, to_reference
from jaxhyper._core.arrays import is_traced

OUTSIDE_RULES = ("nan", "clamp", "extrapolate")
# A point this many eps past an end is inside: a few operations can round it that far.
SLACK_EPS = 4
# Far from the origin a few eps can rival the width, so the slack is at most this share of it.
MAX_SLACK = 1e-2


def is_beyond(x: Any, bounds: Any) -> Any:
    """Whether points lie past an end by more than rounding. Takes NumPy or JAX arrays."""
    xp = jnp if is_traced((x, bounds)) else np
    eps = max(float(jnp.finfo(each.dtype).eps) for each in (x, bounds))
    slack = xp.minimum(SLACK_EPS * eps * abs(bounds).max(), MAX_SLACK * half_width(bounds))
    return (x < bounds[0] - slack) | (x > bounds[1] + slack)


def _strays(x: Array, bounds: Array, periodic: bool, outside: str) -> tuple[Array, Array]:
    """Masks of the points that must move to an end, and of those at which the value is NaN."""
    if periodic or outside == "extrapolate":
        return ~jnp.isfinite(x), ~jnp.isfinite(x)
    moved = jnp.isnan(x) | is_beyond(x, jax.lax.stop_gradient(bounds))
    return moved, moved if outside == "nan" else jnp.isnan(x)


def place(x: Array, bounds: Array, periodic: bool, outside: str) -> tuple[Array, Array]:
    """Return finite reference points, and a mask of those at which the value is NaN.

    The points lie in [-1, 1] unless the rule is to extrapolate.
    """
    moved, lost = _strays(x, bounds, periodic, outside)
    # An infinite point is replaced before the map, or it would spoil the domain's derivative.
    t = to_reference(jnp.where(moved, bounds[0], x), bounds)
    t = jnp.where(moved, jnp.where(x > bounds[1], 1, -1), t)
    fixed = jax.lax.stop_gradient(t)
    if periodic:
        t = t - 2 * jnp.round(fixed / 2)
    elif outside != "extrapolate":
        # `clip` halves the derivative at its bounds, so only its value is kept.
        t = jnp.clip(fixed, -1, 1) + (t - fixed)
    return t, lost


def position(axis: Axis, x: Array, outside: str, dtype: np.dtype) -> tuple[Array, Array]:
    """`place` for any axis: what `axis.functions` takes, for values of the real type `dtype`."""
    bounds = axis.bounds
    if not axis.is_piecewise:
        t, lost = place(x, bounds, axis.periodic, outside)
        return t.astype(dtype), lost
    # Points keep their own coordinates and digits, which a narrow piece needs.
    moved, lost = _strays(x, bounds, False, outside)
    x, bounds = (each.astype(np.promote_types(x.dtype, bounds.dtype)) for each in (x, bounds))
    x = jnp.where(moved, jnp.where(x > bounds[1], bounds[1], bounds[0]), x)
    if outside != "extrapolate":
        fixed = jax.lax.stop_gradient(x)
        x = jnp.clip(fixed, *jax.lax.stop_gradient(bounds)) + (x - fixed)
    return x, lost


def spoil(values: Array, lost: Array) -> Array:
    """Make values NaN where `lost`, a mask of their leading axes, and their derivatives too."""
    factor = jnp.where(lost, jnp.nan, 1).astype(values.real.dtype)
    return values * factor.reshape(lost.shape + (1,) * (values.ndim - lost.ndim))
