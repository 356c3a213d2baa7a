"""The search for global pivots: fresh points at which g is likely to be at its worst.

Each round of a test takes some starts, moves them at random, and keeps the worst points found. The
rounds go on while the error rises. `Kind` lists the starts and the moves.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.cross import bonds, candidates
from jaxhyper._adaptive.fibres import fibres, pieces
from jaxhyper._adaptive.layout import FIBRE_TILE, NUM_WORST, PIECE_SIZE, Layout
from jaxhyper._adaptive.nested_grids import FIRST_DEGREE
from jaxhyper._adaptive.search.state import State, gaps
from jaxhyper._adaptive.search.termination import Phase
from jaxhyper._adaptive.validation import residuals, starts
from jaxhyper._basis.interval import half_width
from jaxhyper._core import random
from jaxhyper._core.arrays import matmul
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent, for_range, may_hold
from jaxhyper._core.compact import put, take, window

# More pieces than this are graded towards something.
GRADED_PIECES = 6
# The rounds go on while the error grows by this factor, and are at most this many.
GAIN, MAX_ROUNDS = 1.3, 16
# Fewer fresh points than this, beyond the rank, make too weak a test alone.
FEW_POINTS = 64
# An error can lie beside any pivot, and a round looks beside about this many.
PIVOTS_PER_ROUND = 32
# A singular point is looked for in this many rounds, from the smallest design to a full one.
SINGULAR_ROUNDS = (3, 12)


class Kind(enum.IntEnum):
    """Where a fresh point starts, and how it moves from there."""

    WORST = 0  #: one of the worst points, by each of `candidates.MOVES` in turn
    CROSSING = 1  #: where a row and a column of a bond meet, by the same moves
    POLES = 2  #: beside each axis's nearest poles, as at a peak that larger terms mask; likewise
    NUDGED_PIVOT = 3  #: about as far as the next pivot
    NUDGED_WORST = 4
    BEND = 5  #: from a pivot, on each axis to where the nearest fibre bends most sharply
    COMBINED = 6  #: by all the moves at once that set the worst points apart


class Turns(NamedTuple):
    """Which fresh points are of some kind: the last `taken` of every `period`."""

    taken: int
    period: int
    least_ndim: int


# The kinds take turns, so that a few points hold some of each. A later row overrules the earlier.
# Other turns would give other points, and lose the samples in users' caches.
TURNS = {
    Kind.WORST: Turns(taken=1, period=1, least_ndim=1),
    Kind.CROSSING: Turns(taken=1, period=3, least_ndim=2),
    Kind.POLES: Turns(taken=1, period=6, least_ndim=3),
    Kind.NUDGED_PIVOT: Turns(taken=2, period=5, least_ndim=2),
    Kind.NUDGED_WORST: Turns(taken=1, period=10, least_ndim=2),
    Kind.BEND: Turns(taken=1, period=4, least_ndim=2),
    Kind.COMBINED: Turns(taken=1, period=7, least_ndim=3),
}
# One in this many of the worst points' turns goes to the very worst.
VERY_WORST_EVERY = 3


def may_be_singular(layout: Layout, state: State) -> Array:
    """Whether the pieces suggest a singular point, which could lie between all fibres."""
    return ((state.fibres.pieces.counts * layout.has_pieces).max() > GRADED_PIECES) & (
        layout.ndim > 1
    )


def wants_another_round(
    layout: Layout, state: State, count: Array, last_error: Array, is_final: Array
) -> Array:
    """Whether the test goes on with `count` fresh points. `is_final` if it would end the search."""
    is_survey = state.phase == Phase.SURVEY
    # A round moves only a few coordinates, so many variables take more and smaller steps.
    is_weak = (layout.ndim > 2) | (count < FEW_POINTS + state.crosses.ranks.max())
    least = xp.where(is_survey, layout.by_design(0, 1), 1 + is_weak * (1 + (layout.ndim > 4)))
    least += state.crosses.ranks.max() // PIVOTS_PER_ROUND
    least = xp.where(may_be_singular(layout, state), layout.by_design(*SINGULAR_ROUNDS), least)
    gain = xp.where(is_final, GAIN ** min(2 / layout.ndim, 1), GAIN)
    is_rising = state.validation.worst_errors[0] > gain * last_error
    is_rising &= (state.num_rounds > 0) & (state.num_rounds < MAX_ROUNDS)
    if layout.has_budget:
        is_rising &= ~is_survey | (4 * state.num_samples < state.settings.budget)
    return is_rising | ((is_final | is_survey) & (state.num_rounds < least))


def _kinds(layout: Layout, order: np.ndarray) -> np.ndarray:
    """The kind of each fresh point, as a column. Only piecewise axes are expected to have bends."""
    kinds = np.zeros_like(order)
    for kind, turns in TURNS.items():
        if layout.ndim >= turns.least_ndim and (kind != Kind.BEND or any(layout.is_piecewise)):
            kinds[order % turns.period >= turns.period - turns.taken] = kind
    return kinds[:, None]


def fresh_points(layout: Layout, state: State) -> Array:
    """A full batch of points for the next round, which takes the first few."""
    crosses, seed, between = state.crosses, state.seed, gaps(layout, state)
    order = np.arange(residuals.batch_size(layout) - NUM_WORST, dtype=np.int32)
    kinds, has_pivots = _kinds(layout, order), crosses.ranks.min() > 0
    visits, turns = np.divmod(order, VERY_WORST_EVERY)
    worst = take(state.validation.worst_points, (turns > 0) * visits % NUM_WORST)
    points, marks = worst, extremes(layout, state)

    if layout.ndim > 1:
        crossings = bonds.random_crossings(layout, crosses, seed, order % layout.num_bonds)
        crossings = xp.where(has_pivots, crossings, worst)
        points = xp.where(kinds == Kind.CROSSING, crossings, points)
    if layout.ndim > 2:
        poles = _beside_poles(layout, state, crossings[np.argmax(kinds == Kind.CROSSING)])[None]
        points, marks = xp.where(kinds == Kind.POLES, poles, points), xp.vstack([marks, poles])
    points = candidates.move(seed, points, (order + seed) % len(candidates.MOVES), between)

    if layout.ndim > 1:
        nudges = TURNS[Kind.NUDGED_PIVOT]
        pivots = bonds.pivots_in_turn(crosses, seed, len(order) // 2)
        pivots = xp.where(has_pivots, take(pivots, order * nudges.taken // nudges.period), worst)
        nudged = candidates.nudge(
            seed, xp.where(kinds == Kind.NUDGED_WORST, worst, pivots), between
        )
        points = xp.where(np.isin(kinds, [Kind.NUDGED_PIVOT, Kind.NUDGED_WORST]), nudged, points)
    if (kinds == Kind.BEND).any() and may_hold(has_pivots):
        is_bend = has_pivots & (kinds == Kind.BEND)
        points = xp.where(is_bend, _sharpened(layout, state, pivots), points)
    if layout.ndim > 2:
        combined = _combined(seed, state.validation.worst_points, len(order))
        points = xp.where(kinds == Kind.COMBINED, combined, points)

    is_first = (state.num_rounds == 0) & (state.phase != Phase.SURVEY)
    points = xp.where(is_first, put(points, marks), points)
    points = xp.clip(points, state.domain[None, :, 0], state.domain[None, :, 1])
    return pieces.off_breaks(layout, state.fibres.pieces, points)


def _combined(seed: Array, worst: Array, count: int) -> Array:
    """The worst points are mostly one point with a few coordinates moved. These make all moves."""
    middle = (worst.sum(axis=0) - worst.max(axis=0) - worst.min(axis=0))[None] / (len(worst) - 2)
    weights = 1 + random.uniform(seed, 8, (count, len(worst)), worst.dtype)
    return middle + matmul(weights, worst - middle)


def _sharpened(layout: Layout, state: State, points: Array) -> Array:
    crosses, domain = state.crosses, state.domain
    bends, spacings = _bends(layout, state)
    axes, slots = xp.asarray(np.indices(bends.shape, np.int32))
    feet = fibres.on_fibres(layout, crosses, axes.ravel(), slots.ravel(), bends.ravel())[:, :-1]
    distances = (xp.abs(points[:, None] - feet) / (domain[:, 1] - domain[:, 0])).sum(axis=2)
    distances = distances.reshape(len(points), *bends.shape)
    in_use = bonds.in_use(crosses)[layout.axis_bonds]
    nearest = np.arange(layout.ndim)[None], xp.where(in_use, distances, np.inf).argmin(axis=2)
    # A bend is known only to a fraction of the nodes' spacing.
    offsets = random.uniform(state.seed, 9, points.shape, points.dtype) ** 3
    return take(bends, *nearest) + offsets * take(spacings, *nearest)


def _bends(layout: Layout, state: State) -> Array:
    """`starts.sharpest` of the fibres of each axis, in shape `(2, ndim, rank)`."""
    measured, crosses = state.fibres, state.crosses
    nodes = fibres.coordinates(layout, measured, state.domain)[:, NUM_WORST:]
    places = np.arange(nodes.shape[1], dtype=np.int32)[None]
    is_inset = layout.has_pieces[:, None] & (places % pieces.NUM_NODES >= PIECE_SIZE)
    in_use = (places < fibres.num_nodes(layout, measured)[:, None]) & ~is_inset
    nodes = xp.where(in_use, nodes, np.inf)
    order = xp.argsort(nodes)
    nodes = xp.take_along_axis(nodes, order, axis=1)
    count, num_slots = crosses.ranks.max(), crosses.pivots.shape[1]
    tile = min(extent(count, FIBRE_TILE), num_slots)

    def add_tile(slot: Array, found: Array) -> Array:
        # The last tile starts early rather than overrun.
        slot = xp.minimum(slot, num_slots - tile)
        values = window(measured.values, (layout.ndim, tile), 0, slot)
        values = xp.take_along_axis(values, NUM_WORST + order[:, None], axis=2)
        return put(found, xp.stack(starts.sharpest(values / state.goal.unit, nodes)), 0, 0, slot)

    return for_range(
        0, count, tile, add_tile, xp.zeros_like(nodes, shape=(2, layout.ndim, num_slots))
    )


def extremes(layout: Layout, state: State) -> Array:
    """Two points near the extremes of f. The one that is less like the first pivot comes first."""
    values = state.fibres.values[: layout.ndim, 0, NUM_WORST:].real
    values = xp.where(state.crosses.pivots[0, 0].real > 0, -values, values)
    nodes = fibres.coordinates(layout, state.fibres, state.domain)[:, NUM_WORST:]
    return starts.extremes(values, nodes, fibres.num_nodes(layout, state.fibres))


def _beside_poles(layout: Layout, state: State, otherwise: Any) -> Array:
    """The point beside each axis's nearest poles. An axis that shows none keeps `otherwise`."""
    measured, domain = state.fibres, state.domain
    sizes, (num_slots, width) = measured.resolution.sizes, measured.series.shape[1:]
    axes, slots, order = np.indices((layout.ndim, num_slots, 4), np.int32, sparse=True)
    # The higher the degree, the more the poles prevail, until aliasing or rounding sets in.
    stops = xp.minimum(sizes + 3, xp.minimum(FIRST_DEGREE << measured.levels, width))
    last = take(measured.series, axes, slots, xp.maximum(take(stops, axes) - 4, 0) + order)
    in_use = slots < take(state.crosses.ranks[layout.axis_bonds], axes)
    t, has_poles = starts.nearest_poles(xp.where(in_use, last.real / state.goal.unit, 0))
    has_poles &= ~(layout.has_pieces | layout.is_periodic) & (sizes > 4)
    return xp.where(has_poles, domain.mean(axis=1) + t * half_width(domain), otherwise)
