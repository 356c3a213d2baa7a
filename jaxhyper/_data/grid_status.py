"""The status of a fit to a table, and its warnings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhyper._approximant import Approximant
from jaxhyper._core.backend import lax, uses_numpy, xp
from jaxhyper._core.info import Status, warn
from jaxhyper._data import stability
from jaxhyper._data.data import NEGLIGIBLE, in_units, ranges
from jaxhyper._data.grid_axis import STABLE_GAIN, AxisFit
from jaxhyper._data.structure import is_structured_table

# The gain of the default degrees in three variables, which only the very corners see.
HARMLESS_GAIN = STABLE_GAIN**3
# One axis with this gain gets a warning whatever the data, since the next table may be noisier.
RECKLESS_GAIN = 1e4
# Below these values of `AxisFit.evenness`, an axis is unevenly spaced, or mostly empty.
UNEVEN, GAPPED = 2, 0.5
# With fewer points than this, no test tells noise from structure with any confidence.
FEW_POINTS = 32
# On so few, a misfit passes for noise only up to this share of the range. It is the lower one where
# uneven spacing has forced the default degree down.
SHORT_MISFIT, UNEVEN_MISFIT = 0.1, 0.01
# The terms past the next few add about as much again, unless f is singular.
TAIL_FACTOR = 2


def judge_table(
    maps: Sequence[AxisFit],
    vectors: Sequence[Any],
    data: Any,
    fitted: Any,
    tensor: Any,
    has_tolerance: bool,
) -> tuple[Any, Any]:
    """The status of the full series and its `absolute_error`. A bad, concrete one warns.

    Args:
        maps: the fit of each axis.
        vectors: the grid.
        data: the table.
        fitted: the series on the grid.
        tensor: its coefficients.
        has_tolerance: whether the user said how large a misfit may be.
    """
    ndim = len(vectors)
    vectors, data, fitted, tensor = lax.stop_gradient((vectors, data, fitted, tensor))
    lengths, sizes = data.shape[:ndim], tensor.shape[:ndim]
    units = ranges(data.reshape(math.prod(lengths), -1))
    misses = data - fitted
    residual = in_units(misses, units, ndim)
    miss = abs(residual).max()
    gains = xp.stack([xp.asarray(each.gain, units.dtype) for each in maps])
    gain = gains.prod()
    swing = gain * stability.deviation(residual, float(math.prod(lengths) - math.prod(sizes)))
    for axis in range(ndim):
        if lengths[axis] - sizes[axis] < stability.MIN_SPARE:
            tail = stability.last_terms(in_units(tensor, units, ndim), [axis])
            swing = xp.maximum(swing, xp.where(gains[axis] > STABLE_GAIN, tail, 0))
    is_unstable = stability.is_unstable(gain, swing, HARMLESS_GAIN)
    is_missed = xp.asarray(not has_tolerance) & (miss > NEGLIGIBLE)
    if not has_tolerance and (not uses_numpy() or is_missed):
        fill = math.prod(sizes) / math.prod(lengths)
        is_missed &= is_structured_table(vectors, in_units(data, units, ndim), residual, fill)
    limit = UNEVEN_MISFIT if any(each.evenness < UNEVEN for each in maps) else SHORT_MISFIT
    is_short = not has_tolerance and math.prod(lengths) < FEW_POINTS
    is_in_doubt = xp.asarray(is_short) & (miss > limit)
    if uses_numpy() and (is_unstable or gains.max() > RECKLESS_GAIN):
        warn(
            f"The degree is unstable on axis {gains.argmax()} of `grid`: with all axes together, "
            f'{stability.describe(gain, swing)}. Lower `degree`, or use basis="piecewise".'
        )
    elif gaps := [axis for axis, each in enumerate(maps) if each.evenness < GAPPED]:
        warn(
            f"Axis {gaps[0]} of `grid` leaves so much of the domain empty that only "
            f"{sizes[gaps[0]]} terms are stable. Shrink `domain` to the grid, set `degree`, or use "
            'basis="piecewise".'
        )
    elif uses_numpy() and is_missed:
        warn(
            f"MAX_DEGREE: g misses the table by {miss:.1e} times its range, and "
            'that is structure, not noise. Use basis="piecewise" for a spline through every value. '
            "Or accept the misfit by giving an `rtol` above `info.error`."
        )
    elif uses_numpy() and is_in_doubt:
        warn(
            f"MAX_DEGREE: g misses the table by {miss:.1e} times its range, and "
            'there are too few points to show that this is noise. Use basis="piecewise" for a '
            "spline through every value, or more even coordinates, such as their logarithms. Or "
            "accept the misfit by giving an `rtol` above `info.error`."
        )
    status = xp.where(is_missed | is_in_doubt, int(Status.MAX_DEGREE), int(Status.CONVERGED))
    # A misfit that is not negligible may be noise, which is no error of g.
    error = _absolute_error(maps, data, misses) if uses_numpy() and miss <= NEGLIGIBLE else None
    return xp.where(is_unstable, int(Status.STALLED), status), error


def _absolute_error(maps: Sequence[AxisFit], data: np.ndarray, residual: np.ndarray) -> Any:
    """An estimate of max |f − g| for each entry, or None if the table cannot tell.

    Between the points g strays by several times its misfit, most of all near the ends. The terms
    that a higher degree would add show how far.
    """
    every = tuple(range(len(maps)))
    error = abs(residual).max(every) + np.finfo(data.dtype).eps * abs(data).max(every)
    for axis in (k for k in every if data.shape[k] > 1):
        next_terms = maps[axis].next_terms
        if next_terms is None:
            return None
        tails = abs(next_terms(np.moveaxis(residual, axis, 0))).sum(0, keepdims=True)
        error = error + TAIL_FACTOR * tails.max(every)
    return error


def judge_tolerance(g: Approximant, error: Any, rtol: Any, status: Any) -> Any:
    """`status`, unless it is good and the misfit of the compressed g is above `rtol`."""
    is_missed = (error > xp.asarray(rtol, error.dtype)) & (status == int(Status.CONVERGED))
    if uses_numpy() and is_missed:
        warn(
            f"MAX_DEGREE: at degree {g.degree} the misfit is {error:.1e}, above `rtol`. Set `rtol` "
            'above the noise in the data, raise `degree`, or use basis="piecewise".'
        )
    return xp.where(is_missed, int(Status.MAX_DEGREE), status)
