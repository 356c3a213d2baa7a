"""The status of a fit to scattered points, and its warnings."""

from typing import Any, NamedTuple

import jax

from jaxhyper._approximant import Approximant, DenseApproximant
from jaxhyper._core.backend import lax, uses_numpy, xp
from jaxhyper._core.info import Status, warn
from jaxhyper._data import stability
from jaxhyper._data.data import in_units, ranges
from jaxhyper._data.structure import is_structured_scatter

# Evenly spread points, some dozens for each unknown, have about this gain at the corners.
HARMLESS_GAIN = 10.0
# The degree is the user's own choice, so only a misfit of this share of the range is questioned.
MAX_MISS = 0.05
# Points left out show a fit to be useless if it typically misses them by this many times its
# residual, or by this share of the range, which is more than a constant would.
OVERFIT, USELESS = 3.0, 0.5


class FitEvidence(NamedTuple):
    """What a solver found beside g, with no derivatives."""

    t: Any  #: the points, in reference coordinates
    residual: Any  #: (n, entries): g less the values
    left_out: Any  #: the same, at points that were left out of the fit
    is_determined: Any
    gain: Any  #: as `stability` defines it


def judge_fit(
    g: Approximant, found: FitEvidence, data: Any, spare: int, ridge: Any
) -> tuple[Any, Any, Any]:
    """The status, the error of each entry, and the largest relative to the data.

    A status that is concrete and bad comes with a warning. `spare` is points less unknowns.
    """
    found, data, params = jax.tree.map(xp.asarray, lax.stop_gradient((found, data, g.params)))
    units = ranges(data.reshape(len(data), -1))
    residual = in_units(found.residual, units, 1)
    errors = xp.maximum(abs(found.left_out).max(axis=0), abs(found.residual).max(axis=0))
    swing = found.gain * stability.deviation(residual, spare)
    if isinstance(g, DenseApproximant) and spare < stability.MIN_SPARE:
        tensor = in_units(params, units, g.ndim)
        # A ridge leaves a residual however few the points are.
        tail = xp.where(ridge == 0, stability.last_terms(tensor, range(g.ndim)), 0)
        swing = xp.maximum(swing, tail)
        errors = xp.maximum(errors, tail * units)
    is_unstable = stability.is_unstable(found.gain, swing, HARMLESS_GAIN)
    miss = abs(residual).max()
    is_missed = miss > MAX_MISS
    if not uses_numpy() or is_missed:
        is_missed &= is_structured_scatter(found.t, residual)
    typical = stability.deviation(in_units(found.left_out, units, 1), len(found.left_out))
    bound = xp.clip(OVERFIT * stability.deviation(residual, len(data)), MAX_MISS, USELESS)
    is_useless = (typical > bound) & ~is_missed
    status = xp.where(is_missed, int(Status.MAX_DEGREE), int(Status.CONVERGED))
    status = xp.where(is_unstable | is_useless | ~found.is_determined, int(Status.STALLED), status)
    scale = abs(data).max()
    verdict = status, errors.reshape(data.shape[1:]), errors.max() / xp.where(scale == 0, 1, scale)
    if not uses_numpy():
        return verdict

    size = "`degree`" if isinstance(g, DenseApproximant) else "`degree` or `rank`"
    remedy = f"Lower {size}, shrink `domain` to the points, add points, or raise `ridge`."
    if not found.is_determined:
        warn(
            "`points` do not determine every coefficient, so g is arbitrary away from them. "
            + remedy
        )
    elif is_unstable:
        warn(f"The fit is unstable: {stability.describe(found.gain, swing)}. {remedy}")
    elif is_missed:
        warn(
            f"MAX_DEGREE: g misses `values` by {miss:.1e} times their range, and that is "
            f"structure, not noise. Raise {size}, or lower any `ridge`."
        )
    elif is_useless:
        warn(
            f"STALLED: at points that are left out of the fit, g misses `values` by {typical:.1e} "
            f"times their range. Lower {size}, add points, or leave `degree` out to have it chosen."
        )
    return verdict
