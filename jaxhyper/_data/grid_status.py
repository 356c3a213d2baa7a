"""The status of a fit to a table, and its warnings."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhyper._approximant import Approximant
from jaxhyper._core.info import Status, warn
from jaxhyper._data import stability
from jaxhyper._data.data import NEGLIGIBLE, in_units, namespace, ranges
from jaxhyper._data.grid_axis import STABLE_GAIN, AxisFit
from jaxhyper._data.structure import is_structured_table

# The gain of the default degrees in three variables, which only the very corners see.
HARMLESS_GAIN = STABLE_GAIN**3
# One axis with this gain gets a warning whatever the data, since the next table may be noisier.
RECKLESS_GAIN = 1e4


def judge_table(
    maps: Sequence[AxisFit],
    vectors: Sequence[Any],
    data: Any,
    fitted: Any,
    tensor: Any,
    *,
    has_tolerance: bool,
) -> Any:
    """The status of the full series, with a warning if it is concrete and bad.

    Args:
        maps: the fit of each axis.
        vectors: the grid.
        data: the table.
        fitted: the series on the grid.
        tensor: its coefficients.
        has_tolerance: whether the user said how large a misfit may be.
    """
    xp, ndim = namespace(fitted), len(vectors)
    if xp is jnp:
        vectors, data, fitted, tensor = jax.lax.stop_gradient((vectors, data, fitted, tensor))
    lengths, sizes = data.shape[:ndim], tensor.shape[:ndim]
    units = ranges(data.reshape(math.prod(lengths), -1))
    residual = in_units(data - fitted, units, ndim)
    gains = xp.stack([xp.asarray(each.gain, units.dtype) for each in maps])
    gain = gains.prod()
    swing = gain * stability.deviation(residual, float(math.prod(lengths) - math.prod(sizes)))
    for axis in range(ndim):
        if lengths[axis] - sizes[axis] < stability.MIN_SPARE:
            tail = stability.last_terms(in_units(tensor, units, ndim), [axis])
            swing = xp.maximum(swing, xp.where(gains[axis] > STABLE_GAIN, tail, 0))
    is_unstable = stability.is_unstable(gain, swing, HARMLESS_GAIN)
    is_missed = xp.asarray(not has_tolerance) & (abs(residual).max() > NEGLIGIBLE)
    if not has_tolerance and (xp is jnp or is_missed):
        fill = math.prod(sizes) / math.prod(lengths)
        is_missed &= is_structured_table(vectors, in_units(data, units, ndim), residual, fill)
    if xp is np and (is_unstable or gains.max() > RECKLESS_GAIN):
        warn(
            f"The degree is unstable on axis {gains.argmax()} of `grid`: with all axes together, "
            f'{stability.describe(gain, swing)}. Lower `degree`, or use basis="piecewise".'
        )
    elif gaps := [axis for axis, each in enumerate(maps) if each.has_gaps]:
        warn(
            f"Axis {gaps[0]} of `grid` leaves so much of the domain empty that only "
            f"{sizes[gaps[0]]} terms are stable. Shrink `domain` to the grid, set `degree`, or use "
            'basis="piecewise".'
        )
    elif xp is np and is_missed:
        warn(
            f"MAX_DEGREE: g misses the table by {abs(residual).max():.1e} times its range, and "
            'that is structure, not noise. Use basis="piecewise" for a spline through every value. '
            "Or accept the misfit by giving an `rtol` above `info.error`."
        )
    status = xp.where(is_missed, int(Status.MAX_DEGREE), int(Status.CONVERGED))
    return xp.where(is_unstable, int(Status.STALLED), status)


def judge_tolerance(g: Approximant, error: Any, rtol: Any, status: Any) -> Any:
    """`status`, unless it is good and the misfit of the compressed g is above `rtol`."""
    xp = namespace(error, rtol)
    is_missed = (error > xp.asarray(rtol, error.dtype)) & (status == int(Status.CONVERGED))
    if xp is np and is_missed:
        warn(
            f"MAX_DEGREE: at degree {g.degree} the misfit is {error:.1e}, above `rtol`. Set `rtol` "
            'above the noise in the data, raise `degree`, or use basis="piecewise".'
        )
    return xp.where(is_missed, int(Status.MAX_DEGREE), status)
