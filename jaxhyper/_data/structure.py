"""Tell a misfit that is structure in the data from one that is their noise.

Noise differs from one point to the next. So a residual is structure if neighbours share it, or if
its worst part stands far above the noise around it, which high differences measure. Both tests
hold whatever the size and the distribution of the noise, even if those vary over the domain.

Residuals are in units of the data's range, with one last axis for the components of a value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhyper._core.backend import xp
from jaxhyper._data.data import ROUNDING_EPS

# Neighbours share a residual if this much of its power is common to them...
MIN_CORRELATION = 1 / 3
# ...and if that is this many standard deviations more than chance would give.
MIN_SIGNIFICANCE = 4.5
# A wave that is too short to be shared by next neighbours is shared at one of these distances.
MAX_LAG = 4
# Differences of this order leave little of a smooth function, and a jump spoils only as many.
ORDER = 4
# Noise is measured on a quarter of a line, within these numbers of points...
WINDOW_RANGE = (21, 65)
# ...and on no line with fewer than these.
MIN_POINTS = 9
# A misfit stands out at PROMINENCE + DOUBT / m times the median of m differences. Simulated
# Gaussian and Poisson noise passes that in under one table in a hundred.
PROMINENCE, DOUBT = 10, 150
# A misfit of this share of the range gets no benefit of the doubt.
GROSS = 0.1
# Data count as rounded to a step if a line has this many rough places, and the range this many
# steps. Fewer are true jumps or kinks.
MIN_STEPS = 12
# Scattered points whose nearest neighbour is sought, and those among which it is.
NUM_SEEKERS, NUM_CANDIDATES = 512, 4096


def is_structured_table(vectors: Sequence[Any], data: Any, residual: Any, fill: float) -> Any:
    """Whether the residual on a tensor grid is more than noise.

    Args:
        vectors: the grid, ascending.
        data: in the units and the shape of the residual.
        residual: of shape `(*lengths, components)`.
        fill: the number of coefficients for each point.
    """
    axes = [axis for axis, x in enumerate(vectors) if len(x) > 1]
    sizes = _norms(residual)
    is_structure, heights = xp.asarray(False), xp.zeros_like(sizes)
    for axis in axes:
        lines = xp.moveaxis(residual, axis, 0)
        # A fit that takes up most frequencies leaves only short waves, even of noise.
        for lag in range(1, min(MAX_LAG if fill <= 0.5 else 1, len(lines) - 1) + 1):
            is_structure |= _is_correlated(lines[:-lag], lines[lag:])
        # An outlier is noise, so a misfit counts only as far as the next point has one too.
        following = xp.take(sizes, np.r_[1 : len(lines), len(lines) - 2], axis)
        heights = xp.maximum(heights, xp.minimum(sizes, following))
    worst = xp.unravel_index(heights.argmax(), heights.shape)
    doubt = xp.where(heights[worst] > GROSS, 0, DOUBT).astype(sizes.dtype)
    reaches, step = [], xp.zeros((), sizes.dtype)
    for axis in axes:
        if len(vectors[axis]) >= MIN_POINTS:
            line = (*worst[:axis], slice(None), *worst[axis + 1 :])
            x = xp.asarray(vectors[axis])
            both = [_reach_of_noise(x, each[line], worst[axis], doubt) for each in (data, residual)]
            reaches.append(xp.minimum(*both))
            step = xp.maximum(step, _rounding_step(data[line]))
    if reaches:
        # The geometric mean vanishes if any axis is free of noise.
        reach = (xp.stack(reaches) ** (1 / len(reaches))).prod()
        is_structure |= heights[worst] > reach
    return is_structure & (abs(residual).max() > step)


def is_structured_scatter(t: Any, residual: Any) -> Any:
    """Whether nearest neighbours among the points `t`, of shape `(n, ndim)`, share the residual."""
    seekers, candidates = (slice(0, None, -(-len(t) // n)) for n in (NUM_SEEKERS, NUM_CANDIDATES))
    distances = sum((x[seekers, None] - x[candidates]) ** 2 for x in t.T)
    # A row that was entered twice shares its noise.
    nearest = xp.where(distances > 0, distances, np.inf).argmin(axis=1)
    return _is_correlated(residual[seekers], residual[candidates][nearest])


def _norms(values: Any) -> Any:
    return (abs(values) ** 2).sum(axis=-1) ** 0.5


def _is_correlated(first: Any, second: Any) -> Any:
    products = (first.conj() * second).real.sum(axis=-1)
    shared, power = products.sum(), (abs(first) ** 2 + abs(second) ** 2).sum() / 2
    chance = (products**2).sum() ** 0.5
    return (shared > MIN_CORRELATION * power) & (shared > MIN_SIGNIFICANCE * chance)


def _reach_of_noise(x: Any, values: Any, centre: Any, doubt: Any) -> Any:
    """The largest misfit that the noise on a line could explain near the index `centre`."""
    width = min(len(x), int(np.clip(len(x) // 4, *WINDOW_RANGE)))
    stencils: Any = np.arange(width - ORDER)[:, None] + np.arange(ORDER + 1)
    stencils = xp.clip(centre - width // 2, 0, len(x) - width) + stencils.astype(centre.dtype)
    points = x[stencils]
    gaps = (points[:, :, None] - points[:, None]) / xp.ptp(points, axis=1)[:, None, None]
    # Divided differences, scaled so that they keep the size of noise.
    products = xp.where(np.eye(ORDER + 1, dtype=bool)[None], 1, gaps).prod(axis=2)
    weights = abs(products).min(axis=1, keepdims=True) / products
    weights = (weights / _norms(weights)[:, None]).astype(values.dtype)
    differences = (weights[:, :, None] * values[stencils]).sum(axis=1)
    return (PROMINENCE + doubt / len(stencils)) * xp.median(_norms(differences))


def _rounding_step(values: Any) -> Any:
    """The unit of the last digit, if a line's values were cut to few digits, or else about 0."""
    jumps = abs(xp.diff(values, ORDER, axis=0))
    is_rough = jumps > ROUNDING_EPS * float(np.finfo(values.dtype).eps) * abs(values).max()
    steps = xp.where(is_rough, jumps, np.inf).min(axis=0)
    return xp.where((is_rough.sum(axis=0) >= MIN_STEPS) & (steps < 1 / MIN_STEPS), steps, 0).max()
