"""The fibres of each axis: f along it, through the pivots of the axis's own bond.

They span f's dependence on that variable, so only they need the full degree, as in Chebfun2
(Townsend and Trefethen, 2013). Their grid doubles, or its pieces split, until the series of every
fibre is resolved. The fibres come in sets: one for each axis, and on the last axis one for each
entry of f's value.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive import nested_grids
from jaxhyper._adaptive.cross import bonds
from jaxhyper._adaptive.cross.bonds import Crosses
from jaxhyper._adaptive.fibres import pieces as piecewise
from jaxhyper._adaptive.fibres.chop import Resolution
from jaxhyper._adaptive.fibres.pieces import Pieces
from jaxhyper._adaptive.layout import (
    COEFFICIENT_TILE,
    FIBRE_TILE,
    NUM_WORST,
    PIECE_SIZE,
    Layout,
)
from jaxhyper._adaptive.requests import Request
from jaxhyper._adaptive.tolerance import Goal
from jaxhyper._basis.interval import from_reference, to_reference
from jaxhyper._core import loops
from jaxhyper._core.arrays import fit_shape, matmul, round_up, where_rows
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import extent, for_range, may_hold, resized, with_extent
from jaxhyper._core.compact import column_maxima, get, overwrite, take, window

# FFTs are compiled for the finest grid, and for one that has this many doublings less.
SMALL_FFT = 3
# Below this level an FFT is too quick to be worth code of its own.
LOWEST_COMPILED_LEVEL = 3


class Fibres(NamedTuple):
    """The samples and the series of all fibres. A fibre has the slot of its pivot."""

    values: Array  #: (sets, rank, length): at the checks, then at the nodes
    series: Array  #: (sets, rank, size)
    levels: Array  #: (ndim,): of the grids
    sampled_levels: Array  #: of the grids on which the old fibres have samples
    pieces: Pieces
    checks: Array  #: (ndim, NUM_WORST): coordinates off the grid, which catch aliasing
    num_checks: Array
    num_sampled_checks: Array
    #: (ndim, size): the largest modulus of each coefficient. A sum of the fibres could cancel.
    envelopes: Array
    misfits: Array  #: (ndim,): the largest error at the checks
    resolution: Resolution


def grids(layout: Layout, levels: Array) -> nested_grids.Grids:
    """The tables of nodes and degrees that hold these levels."""
    return nested_grids.grids(layout.bases, extent(levels.max(), int(layout.max_levels.max())))


def _length(layout: Layout, levels: Array, pieces: Pieces) -> int:
    in_pieces = piecewise.NUM_NODES * pieces.capacity * any(layout.is_piecewise)
    return NUM_WORST + max(grids(layout, levels).nodes.shape[1], in_pieces)


def empty(layout: Layout, levels: Array, pieces: Pieces) -> Fibres:
    """No fibres yet, on grids of the given levels."""
    sets, rank = layout.ndim - 1 + layout.num_values, extent(1, layout.fibre_capacity)
    return Fibres(
        values=xp.zeros((sets, rank, _length(layout, levels, pieces)), layout.dtype),
        series=xp.zeros((sets, rank, extent(1, layout.series_capacity)), layout.dtype),
        levels=levels,
        sampled_levels=levels,
        pieces=pieces,
        checks=xp.zeros((layout.ndim, NUM_WORST), layout.coordinate_dtype),
        num_checks=xp.int32(0),
        num_sampled_checks=xp.int32(0),
        envelopes=xp.zeros(grids(layout, levels).degrees.shape, layout.real),
        misfits=xp.zeros(layout.ndim, layout.real),
        resolution=Resolution.empty(layout),
    )


def with_buffers(layout: Layout, fibres: Fibres, crosses: Crosses) -> Fibres:
    """The fibres in buffers that hold their ranks, levels and pieces."""
    rank, size = crosses.ranks.max(), grids(layout, fibres.levels).degrees.shape[1]
    width = max(size, PIECE_SIZE * fibres.pieces.capacity)
    length = _length(layout, fibres.levels, fibres.pieces)
    return fibres._replace(
        values=resized(fibres.values, None, rank, length),
        series=resized(fibres.series, None, rank, round_up(width, 2 * COEFFICIENT_TILE)),
        envelopes=resized(fibres.envelopes, None, size),
    )


def by_kind(layout: Layout, whole: Callable[[], Any], in_pieces: Callable[[], Any]) -> Any:
    """For each axis its row of `whole()`, or of `in_pieces()` if it is piecewise."""
    if len(set(layout.is_piecewise)) == 1:
        return in_pieces() if layout.is_piecewise[0] else whole()
    return where_rows(~layout.has_pieces, whole(), in_pieces())


def num_nodes(layout: Layout, fibres: Fibres) -> Array:
    """The nodes in use on each axis."""
    return _count_nodes(layout, fibres.levels, fibres.pieces.counts)


def num_sampled_nodes(layout: Layout, fibres: Fibres) -> Array:
    """The nodes of each axis at which the old fibres have samples."""
    return _count_nodes(layout, fibres.sampled_levels, fibres.pieces.num_sampled)


def _count_nodes(layout: Layout, levels: Array, num_pieces: Array) -> Array:
    whole = functools.partial(nested_grids.num_nodes, layout.is_periodic, levels)
    return by_kind(layout, whole, lambda: piecewise.NUM_NODES * num_pieces)


def of_axes(layout: Layout, table: Array) -> Array:
    """From a table for each bond and side to one for the fibres of each axis."""
    return table[layout.axis_bonds, 1 - layout.axis_sides]


def coordinates(layout: Layout, fibres: Fibres, domain: Array) -> Array:
    """The checks and the nodes of each axis, in the order of a fibre's values."""
    shape = (layout.ndim, fibres.values.shape[2] - NUM_WORST)

    def whole() -> Array:
        t = xp.asarray(grids(layout, fibres.levels).nodes, domain.dtype)
        return fit_shape(from_reference(t.T, domain).T, shape)

    def in_pieces() -> Array:
        return fit_shape(piecewise.nodes(fibres.pieces.bounds).reshape(layout.ndim, -1), shape)

    return xp.concatenate([fibres.checks, by_kind(layout, whole, in_pieces)], axis=1)


def on_fibres(layout: Layout, crosses: Crosses, axes: Array, slots: Array, x: Array) -> Array:
    """The points at coordinates `x` on some fibres. On the last axis their sketch index is 0."""
    sides = take(1 - layout.axis_sides, axes)
    anchors = bonds.points_at(crosses, take(layout.axis_bonds, axes), sides, slots)
    places = np.arange(layout.ndim + 1, dtype=np.int32)[None]
    anchors = xp.where((sides == 0)[:, None] & (places == layout.ndim), 0, anchors)
    return xp.where(places == axes[:, None], x[:, None], anchors)


def missing(layout: Layout, fibres: Fibres, crosses: Crosses) -> Request:
    """The shapes of `request`, with no way to its points."""
    num_old = of_axes(layout, crosses.is_sampled).sum(axis=1, dtype=np.int32)
    shapes = [crosses.ranks[layout.axis_bonds], num_nodes(layout, fibres) + fibres.num_checks]
    known = [num_old, num_sampled_nodes(layout, fibres) + fibres.num_sampled_checks]
    return Request(xp.stack(shapes, axis=1), xp.stack(known, axis=1), NotImplemented)


def request(layout: Layout, fibres: Fibres, crosses: Crosses, domain: Array) -> Request:
    """The new fibres, and the new nodes and checks of the old ones."""
    rank, length = fibres.values.shape[1:]

    def locate(axes: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        slots = take(of_axes(layout, bonds.sampled_first(crosses)[0]), axes, index[0])
        # What is known comes first: old checks, the nodes, and then new checks.
        nodes = index[1] - fibres.num_sampled_checks
        checks = xp.where(nodes < 0, index[1], nodes - take(num_nodes(layout, fibres), axes))
        if any(layout.is_piecewise):
            in_pieces = piecewise.node_at(fibres.pieces, axes, nodes)
            nodes = xp.where(take(layout.has_pieces, axes), in_pieces, nodes)
        places = xp.where(checks >= 0, checks, NUM_WORST + nodes)
        x = take(coordinates(layout, fibres, domain), axes, places)
        return on_fibres(layout, crosses, axes, slots, x), (axes * rank + slots) * length + places

    return missing(layout, fibres, crosses)._replace(locate=locate)


def transform(layout: Layout, fibres: Fibres, axis: Array, highest: Any, values: Array) -> Array:
    """The series through values at an axis's nodes, by an FFT that holds the level `highest`.

    The values past those nodes must be zero.
    """
    level, top = get(fibres.levels, axis), int(layout.max_levels.max())
    size = max(fibres.envelopes.shape[1], fibres.series.shape[2])
    small = top - SMALL_FFT if top - SMALL_FFT >= LOWEST_COMPILED_LEVEL else top

    def whole(basis: Any) -> Array:
        def through(num_nodes: int) -> Array:
            fft_level = num_nodes.bit_length() - 1
            return fit_shape(nested_grids.to_spectrum(basis, fft_level, values), [size])

        spectrum = with_extent(1 << highest, 1 << small, 1 << top, through)
        return nested_grids.to_series(basis, level, spectrum)

    def in_pieces() -> Array:
        split = piecewise.by_piece(fibres.pieces, values)
        return fit_shape(piecewise.to_series(split).reshape(-1, *values.shape[1:]), [size])

    kinds, numbers = _kinds(layout.bases, layout.is_piecewise)
    branches = [in_pieces if kind is None else functools.partial(whole, kind) for kind in kinds]
    return lax.switch(get(numbers, axis), branches)


@functools.lru_cache(maxsize=64)
def _kinds(bases: tuple[Any, ...], is_piecewise: tuple[bool, ...]) -> tuple[list[Any], np.ndarray]:
    """The distinct bases, with None for pieces, and which of them each axis has."""
    each = [None if flag else basis for basis, flag in zip(bases, is_piecewise, strict=True)]
    kinds = list(dict.fromkeys(each))
    return kinds, np.array([kinds.index(kind) for kind in each], np.int32)


def measure(layout: Layout, fibres: Fibres, crosses: Crosses, domain: Array, goal: Goal) -> Fibres:
    """Take in the samples of a request: make the series, and gather the worst of each axis."""
    is_changed = missing(layout, fibres, crosses).counts > 0
    counts = xp.where(is_changed, crosses.ranks[layout.axis_bonds], 0)

    def add_set(number: Array, fibres: Fibres) -> Fibres:
        axis = xp.minimum(number, layout.ndim - 1)
        count = get(counts, axis)
        tile = min(extent(count, FIBRE_TILE), fibres.values.shape[1])

        def add_tile(slot: Array, fibres: Fibres) -> Fibres:
            in_use = slot + xp.arange(tile, dtype=np.int32) < count
            values = xp.where(in_use[None], window(fibres.values, (1, tile), number, slot)[0].T, 0)
            return _add_fibres(layout, fibres, domain, goal, number, slot, values)

        return for_range(0, count, tile, add_tile, fibres)

    def cleared(array: Array) -> Array:
        return xp.where(is_changed.reshape(-1, *(1,) * (array.ndim - 1)), 0, array)

    fibres = fibres._replace(envelopes=cleared(fibres.envelopes), misfits=cleared(fibres.misfits))
    if any(layout.is_piecewise):
        misses = piecewise.Misses(*map(cleared, fibres.pieces.misses))
        fibres = fibres._replace(
            pieces=fibres.pieces._replace(misses=misses, is_sampled=fibres.pieces.in_use)
        )
    fibres = for_range(0, len(fibres.values), 1, add_set, fibres)
    return fibres._replace(sampled_levels=fibres.levels, num_sampled_checks=fibres.num_checks)


def _add_fibres(
    layout: Layout,
    fibres: Fibres,
    domain: Array,
    goal: Goal,
    number: Array,
    slot: Array,
    values: Array,
) -> Fibres:
    """Take in the fibres of one set from `slot` on, which are the columns of `values`."""
    axis = xp.minimum(number, layout.ndim - 1)
    checks, pieces = get(fibres.checks, axis), fibres.pieces
    is_node = np.arange(len(values) - NUM_WORST)[:, None] < get(num_nodes(layout, fibres), axis)
    at_nodes = xp.where(is_node, values[NUM_WORST:], 0)
    series = transform(layout, fibres, axis, get(fibres.levels, axis), at_nodes)
    envelope = column_maxima(xp.abs(series[: fibres.envelopes.shape[1]]).T)
    envelope = xp.maximum(get(fibres.envelopes, axis), envelope)

    def compare() -> Array:
        rows = _basis_rows(layout, fibres, domain, axis, checks, len(series))
        found = xp.abs(matmul(rows.astype(series.dtype), series) - values[:NUM_WORST])
        return xp.where(np.arange(NUM_WORST)[:, None] < fibres.num_checks, found, 0)

    unchecked = functools.partial(xp.zeros, (NUM_WORST, values.shape[1]), layout.real)
    misfits = loops.cond(fibres.num_checks > 0, compare, unchecked)
    worst = xp.maximum(get(fibres.misfits, axis), misfits.max())
    if any(layout.is_piecewise) and may_hold(get(layout.has_pieces, axis)):
        first = (number - axis, slot)
        pieces = piecewise.measure(pieces, goal, axis, first, values, checks, misfits)
    return fibres._replace(
        series=overwrite(fibres.series, series[: fibres.series.shape[2]].T, number, slot),
        envelopes=overwrite(fibres.envelopes, envelope, axis),
        misfits=overwrite(fibres.misfits, worst, axis),
        pieces=pieces,
    )


def locate(layout: Layout, fibres: Fibres, domain: Array, axis: Array, x: Array) -> Any:
    """The piece of each coordinate, or -1 on an axis of one series, and its angle's cos and sin."""
    bounds, piece = get(domain, axis)[None], xp.full(len(x), -1, np.int32)
    if any(layout.is_piecewise):
        is_piecewise = get(layout.has_pieces, axis)
        piece = xp.where(is_piecewise, piecewise.find(fibres.pieces, axis, x), piece)
        bounds = xp.where(is_piecewise, take(get(fibres.pieces.bounds, axis), piece), bounds)
    t = xp.clip(to_reference(x, bounds), -1, 1).astype(layout.real)
    cos, sin = t, xp.sqrt((1 - t) * (1 + t))
    if layout.is_periodic.any():
        is_periodic = get(layout.is_periodic, axis)
        cos = xp.where(is_periodic, xp.cos(np.pi * t), cos)
        sin = xp.where(is_periodic, xp.sin(np.pi * t), sin)
    return piece, cos, sin


def waves(layout: Layout, axis: Array, places: Any) -> tuple[Array, Any]:
    """The frequency of the functions at some places of an axis, and whether each is a sine."""
    frequencies = places
    is_sine: Any = False
    if any(layout.is_piecewise):
        frequencies = xp.where(get(layout.has_pieces, axis), places % PIECE_SIZE, places)
    if layout.is_periodic.any():
        is_periodic = get(layout.is_periodic, axis)
        frequencies = xp.where(is_periodic, (places + 1) >> 1, frequencies)
        is_sine = is_periodic & (places & 1 == 0) & (places > 0)
    return frequencies, is_sine


def on_own_piece(layout: Layout, rows: Array, places: Array, piece: Array) -> Array:
    """Clear the functions that belong to other pieces than a point's own."""
    if not any(layout.is_piecewise):
        return rows
    return xp.where((piece < 0) | (piece == places // PIECE_SIZE), rows, 0)


def _basis_rows(
    layout: Layout, fibres: Fibres, domain: Array, axis: Array, x: Array, size: int
) -> Array:
    """The first `size` functions of an axis at a few coordinates."""
    piece, cos, sin = locate(layout, fibres, domain, axis, x)
    places = xp.arange(size, dtype=np.int32)[None]
    frequencies, is_sine = waves(layout, axis, places)
    angles = xp.arctan2(sin, cos)[:, None] * frequencies.astype(cos.dtype)
    rows = xp.cos(xp.where(is_sine, angles - np.pi / 2, angles))
    return on_own_piece(layout, rows, places, piece[:, None])
