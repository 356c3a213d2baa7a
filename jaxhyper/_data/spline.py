"""The spline through the values along one axis of a table, as `scipy.interpolate` makes it.

Its ends are not-a-knot: the points nearest to a bound are no breaks, which leaves one B-spline for
each value.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhyper._approximant import Approximant
from jaxhyper._basis.collocation import interpolate
from jaxhyper._basis.spline import BSplines
from jaxhyper._core.backend import lax, uses_numpy, using_jax, xp
from jaxhyper._core.info import Status, warn
from jaxhyper._data.data import in_units, ranges
from jaxhyper._data.grid_axis import AxisFit
from jaxhyper._data.grid_status import HARMLESS_GAIN
from jaxhyper._series.outside import is_beyond, spoil

DEFAULT_DEGREE = 3


def fit_spline(x: Any, bounds: Any, degree: int | None, axis: int) -> AxisFit:
    """The interpolating spline. With too few points for the degree it is their polynomial.

    Args:
        x: distinct coordinates inside `bounds`, ascending.
        bounds: the axis's part of the domain. The end pieces reach out to it.
        degree: that of each piece.
        axis: its number, for messages.
    """
    degree = min(DEFAULT_DEGREE if degree is None else degree, len(x) - 1)
    x, bounds = (xp.asarray(a, np.promote_types(x.dtype, bounds.dtype)) for a in (x, bounds))
    breaks = xp.concatenate([bounds[:1], _inner_breaks(x, bounds[1], degree), bounds[1:]])
    is_invalid = (xp.diff(breaks) <= 0).any() | (xp.diff(x) == 0).any() | is_beyond(x, bounds).any()
    if uses_numpy() and is_invalid:
        raise ValueError(
            f"`grid[{axis}]` has coordinates that {x.dtype} can barely tell apart. Subtract an "
            "offset from them, or use float64 with jax_enable_x64."
        )
    splines = BSplines(breaks, degree)
    return AxisFit(
        lambda v: spoil(interpolate(splines, x, v), xp.asarray(is_invalid)), pieces=splines
    )


def judge_swings(g: Approximant, vectors: Sequence[Any], data: Any, status: Any) -> Any:
    """`status`, unless it is good and the spline is far from all the data between the points.

    The misfit cannot show that. It happens where the spacing changes fast from point to point.
    """
    g, vectors, data = lax.stop_gradient((g, vectors, data))
    # One more point than there are gaps keeps the shape, and so the compiled program.
    middles = [x / 2 + xp.concatenate([x[1:], x[-1:]]) / 2 for x in vectors]
    with using_jax():
        between = g.on_grid(*middles)
    columns = data.reshape(math.prod(data.shape[: g.ndim]), -1)
    away = xp.asarray(between, data.dtype).reshape(columns.shape) - columns[:1]
    swing = abs(in_units(away, ranges(columns), 1)).max()
    is_wild = (swing > HARMLESS_GAIN) & (status == int(Status.CONVERGED))
    if uses_numpy() and is_wild:
        warn(
            f"STALLED: between the points the spline swings to {swing:.1e} times the table's "
            "range, since their spacing is so uneven. Use `degree=1`, or coordinates that are "
            "spaced more evenly, such as their logarithms."
        )
    return xp.where(is_wild, int(Status.STALLED), status)


def _inner_breaks(x: Any, upper: Any, degree: int) -> Any:
    if degree == 0:
        # Each value holds up to the next point. The last needs a piece, even on the bound.
        sliver = xp.finfo(x.dtype).eps * xp.maximum(abs(upper), xp.diff(x))
        return xp.minimum(x[1:], upper - sliver)
    places = x if degree % 2 else x[:-1] / 2 + x[1:] / 2
    skipped = (degree + 1) // 2
    return places[skipped:-skipped]
