"""The tensor train that the crosses and the fibres define.

It is the extended train of Strössner, Sun and Kressner (2024). Inner axis k has a small core of
samples: f at the rows of its own bond, the rows of the bond before it, and the columns of the bond
after it. Each bond turns values on its columns into weights of its rows. So the fibres give weights
on their axis, and from left to right each core combines the weights so far with those. The last
axis's fibres are f along the last bond's rows.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxhyper._adaptive.cross import bonds
from jaxhyper._adaptive.cross.bonds import Crosses, interpolate
from jaxhyper._adaptive.fibres.evaluation import evaluate_fibres
from jaxhyper._adaptive.fibres.fibres import Fibres
from jaxhyper._adaptive.layout import PIECE_SIZE, Layout
from jaxhyper._adaptive.requests import Request
from jaxhyper._core.arrays import fit_shape, matmul
from jaxhyper._core.backend import vmap, xp
from jaxhyper._core.buffers import extent, for_range, may_hold, with_extent
from jaxhyper._core.compact import get, take, window
from jaxhyper._core.loops import frozen_cond

T = TypeVar("T")

# The rows of a core that one compiled product takes.
CORE_TILE = 4


def empty_cores(layout: Layout) -> Array:
    """A buffer for the samples of the inner axes: `(axis, own row, row before, column after)`."""
    return xp.zeros((max(layout.ndim - 2, 0), *[extent(1, layout.max_rank)] * 3), layout.dtype)


def core_points(layout: Layout, crosses: Crosses, cores: Array, slots: Sequence[Array]) -> Array:
    """The points of some entries of the cores."""
    own = bonds.points_at(crosses, 2 * cores + 1, 0, slots[0])
    before = bonds.points_at(crosses, 2 * cores, 0, slots[1])
    after = bonds.points_at(crosses, 2 * cores + 2, 1, slots[2])
    offsets = np.arange(layout.ndim + 1, dtype=np.int32)[None] - 1 - cores[:, None]
    return xp.where(offsets < 0, before, xp.where(offsets == 0, own, after))


def of_cores(layout: Layout, table: Array) -> Array:
    """From a table for each bond and side to one for each core and each of its three axes."""
    return table[layout.core_bonds, np.array([[0, 0, 1]])]


def request(layout: Layout, crosses: Crosses) -> Request:
    """The entries of the cores that have a new pivot."""
    slots, num_sampled = bonds.sampled_first(crosses)
    slots, size = of_cores(layout, slots), slots.shape[2]

    def locate(cores: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        own, before, after = (take(slots[:, k], cores, each) for k, each in enumerate(index))
        places = ((cores * size + own) * size + before) * size + after
        return core_points(layout, crosses, cores, (own, before, after)), places

    return Request(crosses.ranks[layout.core_bonds], of_cores(layout, num_sampled), locate)


def evaluate(
    layout: Layout,
    crosses: Crosses,
    fibres: Fibres,
    cores: Array,
    domain: Array,
    x: Array,
) -> tuple[Array, Array]:
    """The weights of the last bond's rows at points `(ndim, n)`, and the last axis's fibres there.

    Their shapes are `(rank, n)` and `(values, rank, n)`. g is the sum of their product.
    """
    num_slots = crosses.pivots.shape[1]

    def along(axis: Array, sets: int) -> Array:
        count = get(crosses.ranks, get(layout.axis_bonds, axis))
        values = evaluate_fibres(layout, fibres, domain, axis, get(x, axis), count, sets)
        return fit_shape(values, [sets, num_slots])

    def through_bond(bond: Array, columns: Array) -> Array:
        size = len(columns)
        inverses = window(crosses.inverses, (1, 2, size, size), bond)[0]
        return interpolate(inverses, get(crosses.pivots, bond), columns)

    def through_axis(axis: Array, values: Array, before: Array) -> Array:
        bond = get(layout.axis_bonds, axis)

        def within(size: int) -> Array:
            weights = through_bond(bond, values[0, :size])
            if layout.ndim > 2 and may_hold(axis > 0):
                count = xp.where(axis > 0, get(crosses.ranks, bond), 0)
                columns = through_core(cores, axis - 1, count, weights, before[:size])
                weights = xp.where(axis > 0, through_bond(bond + 1, columns), weights)
            return fit_shape(weights, [num_slots])

        is_near = xp.abs(np.arange(layout.num_bonds, dtype=np.int32) - bond) <= 1
        return with_extent((crosses.ranks * is_near).max(), layout.small_rank, num_slots, within)

    weights = xp.ones_like(x, layout.dtype, shape=(num_slots, x.shape[1]))
    if layout.ndim == 1:
        return weights, along(xp.int32(0), layout.num_values)
    has_rank = crosses.ranks.min() > 0
    return fold_axes(layout, has_rank, along, through_axis, weights * has_rank)


def fold_axes(
    layout: Layout,
    has_rank: Array,
    along: Callable[[Array, int], T],
    through_axis: Callable[[Array, T, T], T],
    weights: T,
) -> tuple[T, T]:
    """Carry weights through each axis but the last. Also returns the last axis's fibres.

    `along(axis, sets)` evaluates fibres. They are like the weights, with a first axis for the sets.
    """
    last = xp.int32(layout.ndim - 1)
    if layout.num_values > 1:

        def inner_step(axis: Array, weights: T) -> T:
            return through_axis(axis, along(axis, 1), weights)

        return for_range(0, has_rank * last, 1, inner_step, weights), along(last, layout.num_values)

    # With one set, the last axis takes a turn of the same loop, and `along` is compiled once.
    def step(axis: Array, state: tuple[T, T]) -> tuple[T, T]:
        fibres = along(axis, 1)
        onward = functools.partial(through_axis, axis, fibres, state[0])
        return frozen_cond(axis < last, onward, lambda: state[0]), fibres

    start = weights, jax.tree.map(lambda each: each[None], weights)
    return for_range(~has_rank * last, layout.ndim, 1, step, start)


def through_core(cores: Array, core: Array, count: Array, own: Array, before: Array) -> Array:
    """Sum a core's first `count` own rows against the weights of its two kinds of row."""
    size = len(own)
    tile = min(extent(count, CORE_TILE), size)

    def add_rows(first: Array, total: Array) -> Array:
        # The last tile starts early rather than overrun.
        top = xp.minimum(first, size - tile)
        is_due = (top + xp.arange(tile, dtype=np.int32) >= first)[:, None]
        pairs = xp.where(is_due, window(own, (tile,), top), 0)[:, None] * before
        samples = window(cores, (1, tile, size, size), core, top)[0].transpose(2, 0, 1)
        return total + matmul(samples.reshape(size, -1), pairs.reshape(tile * size, -1))

    return for_range(0, count, tile, add_rows, xp.zeros_like(own))


class Parts(NamedTuple):
    """A train before its cores are multiplied out."""

    weights: Array  #: (ndim - 1, rank, size): of the rows of each axis's own bond, as series
    cores: Array  #: (ndim - 2, row after, own row, row before)
    last: Array  #: (values, rank, size)


def parts(layout: Layout, crosses: Crosses, series: Array, cores: Array, last: Any = None) -> Parts:
    """From the fibres' series and the cores' samples, cut to one rank.

    The series of the last axis may come apart, so that they do not seem to depend on the others.
    """
    own, after = layout.axis_bonds[:-1], layout.core_bonds[:, 2]
    size, last = series.shape[1], series[len(own) :] if last is None else last

    def through(numbers: np.ndarray, columns: Array) -> Array:
        inverses = [crosses.inverses[numbers, side, :size, :size] for side in (0, 1)]
        return vmap(interpolate)(inverses, crosses.pivots[numbers, :size], columns)

    columns = cores.reshape(len(cores), size * size, size).mT
    in_use = np.arange(size)[:, None] < xp.where(crosses.ranks.min() > 0, crosses.ranks[-1], 0)
    return Parts(
        weights=through(own, series[: len(own)]),
        cores=through(after, columns).reshape(cores.shape),
        last=xp.where(in_use, last, 0),
    )


def multiply_out(weights: Array, cores: Array) -> Array:
    """Inner cores of coefficients `(..., before, size, after)`, from their two parts."""
    return matmul(weights.mT[..., None, :, :], cores.swapaxes(-1, -3))


def trimmed(layout: Layout, fibres: Fibres, series: Array, sizes: Any) -> Array:
    """The fibres' series, cut to `sizes`, with their pieces in order."""
    axes = np.minimum(np.arange(len(series)), layout.ndim - 1)
    places = np.arange(series.shape[2], dtype=np.int32)
    series = xp.where(places[None, None] < sizes[axes][:, None, None], series, 0)
    if not any(layout.is_piecewise):
        return series
    order = xp.argsort(fibres.pieces.lowers, stable=True).astype(np.int32)
    pieces = np.minimum(places // PIECE_SIZE, order.shape[1] - 1)
    moved = PIECE_SIZE * order[:, pieces] + (places % PIECE_SIZE)[None]
    is_moved = layout.has_pieces[:, None] & (places < PIECE_SIZE * order.shape[1])[None]
    sources = xp.where(is_moved, xp.minimum(moved, len(places) - 1), places[None])
    return xp.take_along_axis(series, sources[axes][:, None], axis=2)
