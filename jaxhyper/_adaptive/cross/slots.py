"""Moving the chosen pivots into their slots. One that has a slot keeps it, and so its samples."""

import numpy as np
from jax import Array

from jaxhyper._adaptive.cross.bonds import Crosses, join
from jaxhyper._adaptive.cross.pivoting import Elimination
from jaxhyper._adaptive.layout import Layout
from jaxhyper._core.arrays import fit_shape, true_first
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent, resized, update_with_extent, with_extent
from jaxhyper._core.compact import along_last, overwrite, put, set_along_last, take

# Inverses of up to this size are too quick to be worth the code for a smaller one.
SMALL_INVERSE = 64


def were_sampled(crosses: Crosses, places: Array) -> Array:
    """Whether the rows and columns at some places of the blocks have their fibres and cores."""
    num_slots = crosses.is_sampled.shape[2]
    return along_last(crosses.is_sampled, xp.minimum(places, num_slots - 1)) & (places < num_slots)


def keep(
    layout: Layout, crosses: Crosses, found: Elimination, ranks: Array
) -> tuple[Crosses, Array]:
    """The crosses of the first `ranks` pivots, each moved to a slot below its bond's rank.

    Their inverses are left to `inverses`. Also returns the step of each slot's row and column.
    """
    capacity = extent(ranks.max(), layout.max_rank)
    bonds, slots = np.indices((layout.num_bonds, capacity), np.int32, sparse=True)
    is_kept = ranks[:, None] > slots
    steps = _steps_of_slots(found, ranks)[..., :capacity] * is_kept[:, None]
    places = along_last(found.places, steps)

    def permuted(size: int, blocks: Array) -> Array:
        rows, columns = places[:, 0, :size, None], places[:, 1, None, :size]
        return overwrite(blocks, take(blocks, bonds[..., None], rows, columns))

    blocks = update_with_extent(ranks.max(), layout.small_rank, capacity, permuted, crosses.blocks)
    partners = along_last(found.places[:, 1], steps[:, 0])
    locations = join(layout, crosses, bonds, places[:, 0], partners)[..., :-1]
    has_rested = ((crosses.num_candidates == 0) & (ranks == crosses.ranks))[:, None, None]
    points = take(crosses.points, bonds[..., None], np.arange(2)[:, None], places)
    is_in_place = is_kept[:, None] & (places == slots)
    kept = crosses._replace(
        points=put(crosses.points, points),
        blocks=blocks,
        ranks=ranks,
        inverses=resized(crosses.inverses, None, None, capacity, capacity),
        pivots=xp.where(is_kept, found.pivots[:, :capacity], 1),
        locations=xp.where(has_rested, fit_shape(crosses.locations, locations.shape), locations),
        is_sampled=is_in_place & fit_shape(crosses.is_sampled, places.shape),
    )
    return kept, steps


def inverses(layout: Layout, found: Elimination, steps: Array, ranks: Array) -> Array:
    """`Crosses.inverses` for the pivots that `keep` has placed."""
    capacity = steps.shape[2]

    def within(size: int) -> Array:
        is_kept = ranks[:, None, None] > np.arange(size, dtype=np.int32)[None, None]
        by_slot = along_last(found.inverses(size, ranks.max()), steps[:, :, None, :size])
        by_slot = xp.where(is_kept[..., None] & is_kept[:, :, None], by_slot, 0)
        return fit_shape(by_slot, [len(ranks), 2, capacity, capacity])

    return with_extent(ranks.max(), max(layout.small_rank, SMALL_INVERSE), capacity, within)


def _steps_of_slots(found: Elimination, ranks: Array) -> Array:
    """The step whose row, or column, goes into each slot below the rank.

    One that lies below the rank stays where it is. The others fill the holes, in order.
    """
    size, ranks = found.lines.shape[3], ranks[:, None, None]
    order, taken = np.arange(size, dtype=np.int32), np.indices(found.places.shape, np.int32)[2]
    steps = xp.full((len(ranks), 2, size), size, np.int32)
    steps = set_along_last(steps, found.places, taken, taken < ranks)
    is_hole, must_move = (order < ranks) & (steps == size), (order >= ranks) & (steps < size)
    holes, movers = true_first(xp.stack([is_hole, must_move]))
    return set_along_last(steps, holes, along_last(steps, movers), along_last(is_hole, holes))
