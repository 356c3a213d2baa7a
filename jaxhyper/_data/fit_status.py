"""The status of a fit to scattered points, and its warnings."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhyper._approximant import Approximant, DenseApproximant
from jaxhyper._core.info import Status, warn
from jaxhyper._data import stability
from jaxhyper._data.data import in_units, namespace, ranges
from jaxhyper._data.structure import is_structured_scatter

# Evenly spread points, some dozens for each unknown, have about this gain at the corners.
HARMLESS_GAIN = 10.0
# The degree is the user's own choice, so only a misfit of this share of the range is questioned.
MAX_MISS = 0.05


class FitEvidence(NamedTuple):
    """What a solver found beside g, with no derivatives."""

    t: Any  #: the points, in reference coordinates
    fitted: Any  #: g at the points
    is_determined: Any
    gain: Any  #: as `stability` defines it


def judge_fit(g: Approximant, found: FitEvidence, data: Any, spare: int, ridge: Any) -> Any:
    """The status, with a warning if it is concrete and bad. `spare` is points less unknowns."""
    xp = namespace(found, data)
    data = data if xp is np else jax.lax.stop_gradient(data)
    units = ranges(data.reshape(len(data), -1))
    residual = in_units(data - found.fitted, units, 1)
    swing = found.gain * stability.deviation(residual, spare)
    if isinstance(g, DenseApproximant) and spare < stability.MIN_SPARE:
        tensor = in_units(xp.asarray(jax.lax.stop_gradient(g.params)), units, g.ndim)
        # A ridge leaves a residual however few the points are.
        tail = xp.where(ridge == 0, stability.last_terms(tensor, range(g.ndim)), 0)
        swing = xp.maximum(swing, tail)
    is_unstable = stability.is_unstable(found.gain, swing, HARMLESS_GAIN)
    miss = abs(residual).max()
    is_missed = miss > MAX_MISS
    if xp is not np or is_missed:
        is_missed &= is_structured_scatter(found.t, residual)
    size = "`degree`" if isinstance(g, DenseApproximant) else "`degree` or `rank`"
    remedy = f"Lower {size}, shrink `domain` to the points, add points, or raise `ridge`."
    if xp is np and not found.is_determined:
        warn(
            "`points` do not determine every coefficient, so g is arbitrary away from them. "
            + remedy
        )
    elif xp is np and is_unstable:
        warn(f"The fit is unstable: {stability.describe(found.gain, swing)}. {remedy}")
    elif xp is np and is_missed:
        warn(
            f"MAX_DEGREE: g misses `values` by {miss:.1e} times their range, and that is "
            f"structure, not noise. Raise {size}, or lower any `ridge`."
        )
    status = xp.where(is_missed, int(Status.MAX_DEGREE), int(Status.CONVERGED))
    return xp.where(is_unstable | ~found.is_determined, int(Status.STALLED), status)
