"""From the user's coordinates to the reference interval, under the `outside` rule."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.interval import half_width, to_reference
from jaxhyper._core.arrays import is_traced

OUTSIDE_RULES = ("nan", "clamp", "extrapolate")
# A point this many eps past an end is inside: a few operations can round it that far.
SLACK_EPS = 4
# Far from the origin a few eps can rival the width, so the slack is at most this share of it.
MAX_SLACK = 1e-2


def as_real(name: str, value: Any) -> Any:
    """Return coordinates as a floating array: a NumPy one, unless they are traced."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or an array of them.") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.float32 if array.dtype.itemsize <= 4 else jnp.result_type(float)
    elif array.dtype.kind in "biu":
        dtype = jnp.result_type(float)
    else:
        raise TypeError(f"{name} must be real; got values of type {array.dtype}.")
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def check_coordinates(coordinates: Sequence[Any], ndim: int) -> list[Any]:
    """Return one floating array for each variable."""
    if len(coordinates) != ndim:
        raise TypeError(
            f"The approximant takes one coordinate argument for each of its {ndim} variables; got "
            f"{len(coordinates)}. For an array `points` of shape (n, {ndim}), write g(*points.T)."
        )
    return [as_real(f"Coordinate {axis}", x) for axis, x in enumerate(coordinates)]


def is_beyond(x: Any, bounds: Any) -> Any:
    """Whether points lie past an end by more than rounding. Takes NumPy or JAX arrays."""
    xp = jnp if is_traced((x, bounds)) else np
    eps = max(float(jnp.finfo(each.dtype).eps) for each in (x, bounds))
    slack = xp.minimum(SLACK_EPS * eps * abs(bounds).max(), MAX_SLACK * half_width(bounds))
    return (x < bounds[0] - slack) | (x > bounds[1] + slack)


def place(x: Array, bounds: Array, periodic: bool, outside: str) -> tuple[Array, Array]:
    """Return finite reference points, and a mask of those at which the value is NaN.

    The points lie in [-1, 1] unless the rule is to extrapolate.
    """
    if periodic or outside == "extrapolate":
        lost = moved = ~jnp.isfinite(x)
    else:
        moved = jnp.isnan(x) | is_beyond(x, jax.lax.stop_gradient(bounds))
        lost = moved if outside == "nan" else jnp.isnan(x)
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


def spoil(values: Array, lost: Array) -> Array:
    """Make values NaN where `lost`, a mask of their leading axes, and their derivatives too."""
    factor = jnp.where(lost, jnp.nan, 1).astype(values.real.dtype)
    return values * factor.reshape(lost.shape + (1,) * (values.ndim - lost.ndim))
