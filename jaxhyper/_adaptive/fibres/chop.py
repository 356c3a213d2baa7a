"""How well the grid of an axis resolves its fibres, and where their series may be chopped.

Both are read from the envelope of the coefficients. Its last eighth stands for what the grid has
missed. If the envelope ends in a low plateau, that is noise. Only what stands out of it is kept.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive import noise
from jaxhyper._adaptive.layout import Layout
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.compact import reduce_together, tail_sums

# The error is about this many times the last eighth of the coefficients, times their fall over an
# eighth. The limits are for a fall that may not go on, and for a kink.
TAIL_FACTOR, TAIL_LIMITS = 6, (0.25, 4)
# Below this degree a spectrum is too short to tell noise by.
NOISE_DEGREE = 40
# A smooth plateau that would add up to this share of max |f| is a narrow peak, and not noise.
LOWEST_PEAK = 0.3


class Resolution(NamedTuple):
    """What is known of each axis."""

    errors: Array  #: of the fibres' series, beyond noise
    noise: Array  #: the typical size of what is not resolved, or 0
    is_unresolved: Array  #: whether a finer grid, or a higher degree, is called for
    is_flat: Array  #: whether the coefficients end in a plateau, or fall as a small jump's do
    sizes: Array  #: the coefficients to keep

    @staticmethod
    def empty(layout: Layout) -> "Resolution":
        """That of no fibre."""
        types = (layout.real, layout.real, bool, bool, np.int32)
        return Resolution(*(xp.zeros(layout.ndim, dtype) for dtype in types))


class Allowances(NamedTuple):
    """The errors that one axis may have, relative to max |f|."""

    grid: Array  #: from a grid that is too coarse
    chop: Array  #: from dropped coefficients
    noise: Array


def judge(
    envelopes: Array,
    degrees: np.ndarray,
    grid_degrees: Array,
    max_degrees: np.ndarray,
    misfits: Array,
    allowed: Allowances,
) -> Resolution:
    """Judge axes that have one series each. All sizes are relative to max |f|.

    Args:
        envelopes: the largest modulus of each coefficient, in shape `(axes, size)`.
        degrees: the degree of each of those.
        grid_degrees: the degree of each axis's grid.
        max_degrees: the highest degree that each axis may keep.
        misfits: the largest error of each axis's series off its grid.
        allowed: the shares of the tolerance.
    """
    top = grid_degrees[:, None]

    def band(start: int, end: int) -> Array:
        """The coefficients between these eighths of the degree."""
        # The last two always count, since symmetry may clear every other one.
        is_after = (8 * degrees > start * top) | (degrees >= top - 1)
        return envelopes * (is_after & (8 * degrees <= end * top))

    last_quarter = band(6, 8)
    early, middle, late, tail, energy, late_peak = reduce_together(
        (lax.add, band(2, 3)),
        (lax.add, band(4, 6)),
        (lax.add, last_quarter),
        (lax.add, band(7, 8)),
        (lax.add, last_quarter**2),
        (lax.max, last_quarter),
    )
    fall = xp.sqrt(late / xp.maximum(middle, np.finfo(late.dtype).tiny))
    errors = xp.maximum(xp.clip(TAIL_FACTOR * fall, *TAIL_LIMITS) * tail, misfits)
    is_coarse = errors > allowed.grid

    is_flat = noise.is_plateau(early, late / 2) & (grid_degrees >= NOISE_DEGREE)
    count = grid_degrees.astype(energy.dtype)
    noise_size, rms = xp.sqrt(2 * energy), xp.sqrt(4 * energy / count)
    is_peak = (rms * count > LOWEST_PEAK) & (late_peak < 2 * rms)
    is_noise = is_flat & (noise_size <= noise.LOUDEST) & ~is_peak
    is_harmless = is_noise & (xp.maximum(tail, misfits) <= allowed.noise)

    # A faint, fast wave stands out of the noise, and is kept.
    floors = xp.maximum(xp.minimum(2 * late_peak, noise.PEAK * rms), np.finfo(rms.dtype).eps / 4)
    floors = xp.where(is_noise & is_coarse, floors, 0)[:, None]
    tails = tail_sums(envelopes * (envelopes > floors))
    highest = max_degrees[:, None].astype(np.int32)
    kept, cut = reduce_together(
        (lax.max, xp.where(tails > allowed.chop, _sizes_up_to(degrees, highest), 1)),
        (lax.max, tails * (degrees > highest)),
    )
    return Resolution(
        errors=xp.maximum(xp.where(is_noise, 0, errors), cut),
        noise=xp.where(is_coarse, noise_size, 0),
        is_unresolved=(is_coarse & ~is_harmless) | (cut > allowed.grid),
        is_flat=is_flat | (noise.is_plateau(early, late) & (tail <= noise.SOLVER_JUMP)),
        sizes=kept,
    )


def _sizes_up_to(degrees: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """For each coefficient, how many a series keeps if it ends at that degree, or at `highest`."""
    ends = np.minimum(degrees, highest)
    sizes = [np.searchsorted(row, end, "right") for row, end in zip(degrees, ends, strict=True)]
    return np.array(sizes, np.int32)
