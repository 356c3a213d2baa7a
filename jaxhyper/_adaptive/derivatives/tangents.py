"""The derivatives of the cores, from fresh samples at the pivots that a search has frozen.

Let a bond have the weights W = C P⁻¹. They change by δW = (δC − W δP) P⁻¹, which is linear in the
samples, so no loop or factorisation is differentiated. The product rule over the cores then gives
the derivative of g, at g's own rank. That is right if f keeps its rank as the parameter moves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive import train
from jaxhyper._adaptive.cross import bonds
from jaxhyper._adaptive.cross.bonds import Crosses
from jaxhyper._adaptive.derivatives.tiles import batch_max, sample_matrices
from jaxhyper._adaptive.fibres.evaluation import evaluate_fibres
from jaxhyper._adaptive.fibres.fibres import Fibres, coordinates, num_nodes, on_fibres, transform
from jaxhyper._adaptive.layout import NUM_WORST, Layout
from jaxhyper._adaptive.requests import mix
from jaxhyper._adaptive.search.state import State
from jaxhyper._adaptive.train import Parts
from jaxhyper._core.arrays import einsum, fit_shape, matmul
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import extent, may_hold, with_extent
from jaxhyper._core.compact import divide, get, put, take, window

#: From points `(n, ndim)` and a mask of those that count to values `(n, num_values)`.
Sampler = Callable[[Array, Array], Array]

# The fibres and nodes that f gets at once, and the rows and columns of a core or a pivot matrix.
FIBRE_TILE, MATRIX_TILE = (4, 36), (4, 8)
# Padding counts against a budget. Buffers that are fairly full are best taken with no loop at all.
SMALL_TILE, LARGE_TILE = (1, 2), (64, 324)
# Each tile that is skipped still costs a branch, so a large capacity gets larger ones.
MOST_TILES = 32


class Skeleton(NamedTuple):
    """The places of a search's samples."""

    layout: Layout
    crosses: Crosses
    fibres: Fibres
    domain: Array
    is_tight: bool  #: whether the buffers are fairly full
    is_reversible: bool = True  #: whether reverse mode must be able to run the sampling


class Resampled(NamedTuple):
    """A function at the places of a search's samples. What is not in use is zero."""

    series: Array  #: (sets, max_rank, size): of the fibres
    #: (n, max_rank, max_rank): the bonds' pivot matrices, then each core's for each of its own rows
    matrices: Array

    def cores(self, layout: Layout) -> Array:
        """The samples of the cores."""
        return self.matrices[layout.num_bonds :].reshape(-1, *self.matrices.shape[1:2] * 3)


def with_sizes(fibres: Fibres, sizes: Array) -> Fibres:
    """The fibres, with their series chopped at other sizes."""
    return fibres._replace(resolution=fibres.resolution._replace(sizes=sizes))


def resample_fibres(skeleton: Skeleton, sample: Sampler, counts: Array) -> tuple[Array, Array]:
    """The chopped series of `counts` fibres on each of the last axes, and the calls of f."""
    layout, crosses, fibres, domain, is_tight, is_reversible = skeleton
    first, size = layout.ndim - len(counts), fibres.series.shape[2]
    nodes = coordinates(layout, fibres, domain)[:, NUM_WORST:]

    def values(k: Array, slots: Array, places: Array, valid: Array) -> Array:
        axes = xp.full_like(slots, first + k)
        points = on_fibres(layout, crosses, axes, slots, take(nodes, axes, places))
        found = sample(points[:, :-1], valid)
        return put(found, mix(found, points[:, -1].astype(np.int32))[:, None])

    def to_series(k: Array, strip: Array) -> Array:
        axis, along = first + k, fit_shape(strip.swapaxes(0, 1), [nodes.shape[1]])
        highest = layout.max_levels.max() if is_tight else batch_max(get(fibres.levels, axis))
        series = transform(layout, fibres, axis, highest, along)
        is_kept = np.arange(size)[:, None, None] < get(fibres.resolution.sizes, axis)
        return xp.where(is_kept, series[:size], 0).swapaxes(0, 1)

    shapes = xp.stack([counts, num_nodes(layout, fibres)[first:]], axis=1)
    capacity = extent(crosses.ranks.max(), layout.max_rank), nodes.shape[1]
    rows, columns = (max(-(-n // MOST_TILES), m) for n, m in zip(capacity, FIBRE_TILE, strict=True))
    tile = SMALL_TILE if layout.has_budget else LARGE_TILE if is_tight else (rows, columns)
    series, calls = sample_matrices(values, shapes, capacity, tile, to_series, is_reversible)
    return xp.concatenate([series[:-1, ..., 0], xp.moveaxis(series[-1], 2, 0)]), calls


def resample(skeleton: Skeleton, sample: Sampler, is_whole: Array) -> tuple[Resampled, Array]:
    """All samples of a train, or unless `is_whole` only the last axis's; and the calls of f."""
    layout, crosses = skeleton.layout, skeleton.crosses
    rank, num_bonds = extent(crosses.ranks.max(), layout.max_rank), layout.num_bonds
    ranks = xp.where(is_whole, crosses.ranks, 0)
    counts = xp.append(ranks[layout.axis_bonds[:-1]], crosses.ranks[-1])
    series, calls = resample_fibres(skeleton, sample, counts)

    def values(k: Array, rows: Array, columns: Array, valid: Array) -> Array:
        core, own = (xp.full_like(rows, n) for n in divide(xp.maximum(k - num_bonds, 0), rank))
        bond = xp.full_like(rows, xp.minimum(k, num_bonds - 1))
        on_bond = bonds.join(layout, crosses, bond, rows, columns)
        in_core = train.core_points(layout, crosses, core, (own, rows, columns))
        points = xp.where(k < num_bonds, on_bond, in_core)
        return mix(sample(points[:, :-1], valid), points[:, -1].astype(np.int32))

    extents = ranks[layout.core_bonds][:, None]
    of_cores = xp.where(np.arange(rank)[:, None] < extents[..., :1], extents[..., 1:], 0)
    shapes = xp.vstack([xp.stack([ranks, ranks], axis=1), of_cores.reshape(-1, 2)])
    tile = LARGE_TILE if skeleton.is_tight else MATRIX_TILE
    matrices, more = sample_matrices(
        values, shapes, (rank, rank), tile, lambda _, a: a[:, :rank], skeleton.is_reversible
    )
    return Resampled(series, matrices), calls + more


def change_at_points(
    layout: Layout, state: State, fresh: Resampled, sizes: Array
) -> Callable[[Array], Array]:
    """How `train.evaluate`'s g changes at points `(ndim, n)`, if its samples change by `fresh`.

    `fresh` has series of these sizes. The result has shape `(n, num_values)`.
    """
    crosses, rank, fresh_cores = state.crosses, fresh.matrices.shape[1], fresh.cores(layout)
    axes = np.minimum(np.arange(len(fresh.series)), layout.ndim - 1)
    is_kept = np.arange(fresh.series.shape[2]) < state.fibres.resolution.sizes[axes, None, None]
    old = xp.where(is_kept, fit_shape(state.fibres.series, fresh.series.shape), 0)
    # Each fibre is followed by its change, so that one pass evaluates both.
    both = lax.collapse(xp.stack([old, fresh.series], axis=2), 1, 3)
    fibres = with_sizes(state.fibres._replace(series=both), sizes)

    def along(x: Array, axis: Array, sets: int) -> tuple[Array, Array]:
        count = 2 * get(crosses.ranks, get(layout.axis_bonds, axis))
        values = evaluate_fibres(layout, fibres, state.domain, axis, get(x, axis), count, sets)
        return values[:, ::2], values[:, 1::2]

    def through_bond(bond: Array, columns: Array, changes: Array) -> tuple[Array, Array]:
        size = len(columns)
        inverses = window(crosses.inverses, (1, 2, size, size), bond)[0]
        weigh = functools.partial(bonds.interpolate, inverses, get(crosses.pivots, bond))
        weights = weigh(columns)
        return weights, weigh(
            changes - matmul(window(fresh.matrices, (1, size, size), bond)[0].T, weights)
        )

    def through_core(core: Array, own: Any, before: Any) -> tuple[Array, Array]:
        count = xp.where(core >= 0, get(crosses.ranks, xp.maximum(2 * core + 1, 0)), 0)
        before = [each[: len(own[0])] for each in before]
        # One pass gives the values, and their changes with each of the two weights.
        rows = xp.hstack([own[0], own[1], own[0]]), xp.hstack([before[0], before[0], before[1]])
        values, *changes = xp.split(train.through_core(state.cores, core, count, *rows), 3, axis=1)
        return values, sum(changes, train.through_core(fresh_cores, core, count, own[0], before[0]))

    def through_axis(axis: Array, fibres: Any, before: Any) -> Any:
        (values, changes), bond = fibres, get(layout.axis_bonds, axis)

        def within(size: int) -> tuple[Array, ...]:
            pair = through_bond(bond, values[0, :size], changes[0, :size])
            if may_hold(axis > 0):
                after = through_bond(bond + 1, *through_core(axis - 1, pair, before))
                pair = xp.where(axis > 0, after[0], pair[0]), xp.where(axis > 0, after[1], pair[1])
            return tuple(fit_shape(each, [rank]) for each in pair)

        return with_extent(crosses.ranks.max(), layout.small_rank, rank, within)

    def evaluate(x: Array) -> Array:
        zeros = xp.zeros_like(x, layout.dtype, shape=(rank, x.shape[1]))
        (weights, weight_changes), (values, changes) = train.fold_axes(
            layout, crosses.ranks.min() > 0, functools.partial(along, x), through_axis, (zeros,) * 2
        )
        return (weight_changes * values + weights * changes).sum(axis=1).T

    return evaluate


def changes_of(layout: Layout, crosses: Crosses, parts: Parts, fresh: Resampled) -> Parts:
    """How the parts of a train change, if its samples change by `fresh`."""
    own, after, size = layout.axis_bonds[:-1], layout.core_bonds[:, 2], parts.last.shape[1]
    pivots, series = fresh.matrices[: layout.num_bonds, :size, :size], fresh.series[:, :size]
    on_axes = series[: len(own)] - matmul(pivots[own].mT, parts.weights)
    in_cores = fresh.cores(layout)[:, :size, :size, :size] - einsum(
        "kbsa,kbc->ksac", parts.cores, pivots[after]
    )
    return train.parts(layout, crosses, on_axes, in_cores, series[len(own) :])


def product_rule(parts: Parts, changes: Parts) -> Parts:
    """The sum over k of the train with part k changed. Its ranks must be at most half full.

    Each slot becomes two: for the product before the change, and after it.
    """
    size = parts.last.shape[1]
    half = slice(size // 2)

    def woven(first: Array, second: Array, axis: int) -> Array:
        pairs = jnp.stack([jnp.moveaxis(each, axis, 0)[half] for each in (first, second)], axis=1)
        return jnp.moveaxis(fit_shape(lax.collapse(pairs, 0, 2), [size]), 0, axis)

    def doubled(cores: Array) -> Array:
        for axis in (1, 2, 3):
            cores = woven(cores, cores, axis)
        return cores

    # The change comes from the left, from the axis's own weights, or from the core itself.
    after, own, before = jnp.indices((1, size, size, size), sparse=True)[1:]
    cores, core_changes = doubled(parts.cores), doubled(changes.cores)
    num_owed = after % 2 - own % 2 - before % 2
    return Parts(
        weights=woven(parts.weights, changes.weights, 1),
        cores=jnp.where(num_owed == 0, cores, jnp.where(num_owed == 1, core_changes, 0)),
        last=woven(changes.last, parts.last, 1),
    )
