"""Random points at which the error of a cross is likely to be large.

A cross is exact at its pivots, and errs most between them and at the edges of the domain. So new
points are old ones, with some coordinates moved into the gaps between the pivots or to an end.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._core import random
from jaxhyper._core.backend import xp
from jaxhyper._core.compact import ascending, take


class Move(enum.IntEnum):
    """The rows of `MOVES`."""

    INTO_GAPS = 0
    HALF_TO_ENDS = 1
    FEW_INTO_GAPS = 2
    NEARBY = 3
    ANYWHERE = 4
    FEW_TO_ENDS = 5
    TOWARDS_CORNER = 6
    FEW_NEARBY = 7


GAP, END, UNIFORM = range(3)
# Where a move heads, the share of the coordinates that it moves (0 for a few of them), and over how
# many decades the length of its step is spread.
MOVES = np.array(
    [
        (GAP, 1, 0),
        (END, 0.5, 0),
        (GAP, 0, 0),
        (UNIFORM, 1, 2),
        (UNIFORM, 1, 0),
        (END, 0, 0),
        (END, 1, 1),
        (UNIFORM, 0, 1),
    ]
)
FEW_COORDINATES = 2
# A gap this many times as wide as its neighbour is cut in two.
UNEVEN = 6
# One point of a gap in this many lies close to its end, by up to this many decades.
CLOSE_EVERY, CLOSE_DECADES = 5, 3
# Successive points step through the gaps by irrational shares, which covers an axis evenly. The
# share differs from axis to axis, so that the points do not line up.
GOLDEN_RATIO = (5**0.5 - 1) / 2
STRIDE_SHIFT = 2**0.5 - 1 - GOLDEN_RATIO
# Rounded. Other digits would move the points, and so lose the samples in users' caches.
LOG_10 = 2.3


class Gaps(NamedTuple):
    """The intervals into which some coordinates cut each axis."""

    ends: Array  #: (ndim, n): ascending, from the lower bound; then the upper one repeated
    counts: Array  #: (ndim,)

    @staticmethod
    def between(cuts: Array, in_use: Array, bounds: Array) -> "Gaps":
        """The gaps between the `cuts` that are in use, of shape `(ndim, n)`."""
        lower, upper = bounds[:, :1], bounds[:, 1:]

        cuts = ascending(xp.where(in_use & (cuts > lower) & (cuts < upper), cuts, upper))
        # Where a narrow gap meets a wide one, a feature may reach a little way into the wide one.
        left, right = (
            cuts - xp.hstack([lower, cuts[:, :-1]]),
            xp.hstack([cuts[:, 1:], upper]) - cuts,
        )
        narrower = xp.minimum(left, right)
        is_uneven = (xp.maximum(left, right) > UNEVEN * narrower) & (narrower > 0)
        beyond = xp.where(is_uneven, cuts + 2 * xp.where(left < right, left, -right), upper)
        ends = ascending(xp.hstack([lower, cuts, beyond, upper]))
        return Gaps(ends, (ends >= upper).argmax(axis=1).astype(np.int32))


def move(seed: Array, points: Array, moves: Any, gaps: Gaps, redraw: Any = False) -> Array:
    """Move points of shape `(..., n, ndim)`, each by its row of `MOVES`.

    Coordinates where `redraw` holds go into a gap whatever the move.
    """
    dtype = points.dtype
    order, axes = np.indices(points.shape[-2:], np.int32)

    def draw(stream: int, shape: tuple[int, ...] = points.shape) -> Array:
        return (random.uniform(seed, stream, shape, dtype) + 1) / 2

    is_upward, depth = draw(1) < 0.5, draw(2)
    strides = (order * (GOLDEN_RATIO + axes * STRIDE_SHIFT) % 1).astype(dtype)
    shares = strides + draw(0, (*points.shape[:-2], 1, points.shape[-1]))
    gap = ((shares - xp.floor(shares)) * gaps.counts.astype(dtype)).astype(np.int32)
    gap += axes * gaps.ends.shape[1]
    near, far = take(gaps.ends.ravel(), gap + is_upward), take(gaps.ends.ravel(), gap + ~is_upward)
    is_close = order % CLOSE_EVERY == CLOSE_EVERY - 1
    share = xp.where(is_close, xp.exp(-CLOSE_DECADES * LOG_10 * depth), (1 + depth) / 4)
    in_gap = near + share * (far - near)

    rows = take(MOVES.astype(dtype), moves)
    heading, rate, decades = rows[..., :1], rows[..., 1:2], rows[..., 2:]
    lower, upper = gaps.ends[:, 0], gaps.ends[:, -1]
    target = xp.where(is_upward, upper, lower)
    target = xp.where(heading == UNIFORM, lower + depth * (upper - lower), target)
    target = xp.where(heading == GAP, in_gap, target)
    length = xp.exp(-LOG_10 * decades * draw(3, (*points.shape[:-1], 1)))
    moved = xp.clip(target + (1 - length) * (points - target), lower, upper)
    is_moved = draw(4) < xp.maximum(rate, FEW_COORDINATES / points.shape[-1])
    return xp.where(redraw, in_gap, xp.where(is_moved, moved, points))


def nudge(seed: Array, points: Array, gaps: Gaps) -> Array:
    """Move points of shape `(n, ndim)` a tenth to ten times as far as the nearest end of a gap."""
    distances = xp.abs(points[..., None] - gaps.ends[None])
    reach = xp.where(distances > 0, distances, np.inf).min(axis=2)
    lengths = xp.exp(LOG_10 * random.uniform(seed, 6, (len(points), 1), points.dtype))
    steps = reach * lengths * random.uniform(seed, 7, points.shape, points.dtype)
    return xp.clip(points + steps, gaps.ends[None, :, 0], gaps.ends[None, :, -1])
