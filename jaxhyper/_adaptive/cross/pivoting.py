"""Choosing the pivots of all bonds at once, by rank-revealing LU with threshold pivoting.

Each step takes the largest entry that is left in a block, and subtracts its cross: complete
pivoting, as in Núñez Fernández et al., "Learning tensor networks with tensor cross interpolation"
(2025). But old rows and columns are weighted up, so that their samples stay in use. The numerical
rank is the first step whose pivot is within the tolerance, or is noise.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive import noise, tolerance
from jaxhyper._adaptive.cross.bonds import ROW_TILE, Crosses
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.tolerance import Goal
from jaxhyper._core.arrays import fit_shape
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent, for_range, repeat_while
from jaxhyper._core.compact import (
    along_last,
    column_maxima,
    get,
    invert_unit_upper,
    overwrite,
    pair,
    take,
    window,
)

# The entries of a line of a block that compiled code works on at once.
COLUMN_TILE = 112
# An old row or column gives way only to one that is this many times as good.
PREFERENCE = 3.0
# Noise of size σ gives a pivot of up to (this + that · √k) σ after k eliminations.
NOISE_PIVOT, NOISE_GROWTH = 4.0, 3.0
# Pivots are noise from a knee on: a fall by this factor over so many steps, and then a plateau.
STEEP_FALL, PLATEAU = 100, 4


class Elimination(NamedTuple):
    """The steps of an LU factorisation of each block. One that was not taken has the size 0."""

    places: Array  #: (bonds, 2, steps): each pivot's row and column in the block
    pivots: Array  #: (bonds, steps)
    sizes: Array  #: (bonds, steps): their moduli, weighted
    lines: Array  #: (bonds, 2, steps, n): each pivot's column and row, divided by it

    def inverses(self, size: int, count: Any) -> Array:
        """L⁻¹ and U⁻ᵀ of the first `count` steps, in a corner of shape `(bonds, 2, size, size)`."""
        steps = np.arange(size)
        factors = along_last(self.lines[:, :, :size], self.places[:, :, None, :size])
        return invert_unit_upper(xp.where(steps[:, None] < steps, factors, 0), count).mT


class _Progress(NamedTuple):
    step: Array
    found: Elimination
    rest: Array  #: (bonds, n, n): the Schur complements. Entry (i, j) is `rest[:, j, i]`
    last: tuple[Array, Array]  #: the column and the row whose product is still to be subtracted
    weights: Array  #: (bonds, 2, n): 0 once a row or column is taken
    is_live: Array  #: (bonds,): whether every pivot so far was above its threshold


def eliminate(blocks: Array, count: Any, weights: Array, thresholds: Array) -> Elimination:
    """Take pivots until one is no larger than its threshold. That one is recorded too.

    Args:
        blocks: the transposes of matrices, in shape `(bonds, n, n)`. On NumPy they are overwritten.
        count: they are zero past this many rows and columns.
        weights: the preference for each row and column, in shape `(bonds, n)`.
        thresholds: for each step, in shape `(bonds, steps)`.
    """
    (num_bonds, num_steps), size = thresholds.shape, blocks.shape[1]
    bonds, order = np.arange(num_bonds, dtype=np.int32), np.arange(size, dtype=np.int32)

    def step(state: _Progress) -> _Progress:
        k, found, weights = state.step, state.found, state.weights
        rest, row_maxima = _subtract(state.rest, count, state.last, weights[:, 1])
        row_maxima = row_maxima * weights[:, 0]
        i = row_maxima.argmax(axis=1).astype(np.int32)
        row = take(rest, bonds, slice(None), i)
        j = (xp.abs(row) * weights[:, 1]).argmax(axis=1).astype(np.int32)
        pivots = along_last(row, j[:, None])
        sizes = along_last(row_maxima, i[:, None]) * state.is_live[:, None]
        is_live = sizes[:, 0] > get(thresholds.T, k)

        places = pair(i[:, None], j[:, None])
        column = take(rest.reshape(-1, size), size * bonds + j)
        lines = pair(column, row) / xp.where(is_live[:, None], pivots, np.inf)[:, None]
        found = Elimination(
            places=overwrite(found.places, places, 0, 0, k),
            pivots=overwrite(found.pivots, pivots * (sizes > 0), 0, k),
            sizes=overwrite(found.sizes, sizes, 0, k),
            lines=overwrite(found.lines, lines[:, :, None], 0, 0, k),
        )
        last = lines[:, 0], row
        return _Progress(k + 1, found, rest, last, weights * (order != places), is_live)

    nothing = Elimination(
        places=xp.zeros((num_bonds, 2, num_steps), np.int32),
        pivots=xp.zeros(thresholds.shape, blocks.dtype),
        sizes=xp.zeros(thresholds.shape, weights.dtype),
        lines=xp.zeros((num_bonds, 2, num_steps, size), blocks.dtype),
    )
    start = _Progress(
        step=xp.int32(0),
        found=nothing,
        rest=blocks,
        last=(nothing.lines[:, 0, 0],) * 2,
        weights=pair(weights, weights),
        is_live=xp.ones(num_bonds, bool),
    )
    end = repeat_while(lambda state: state.is_live.any() & (state.step < num_steps), step, start)
    taken = slice(extent(end.step, num_steps))
    places, pivots, sizes, lines = end.found
    return Elimination(places[..., taken], pivots[:, taken], sizes[:, taken], lines)


def _subtract(rest: Array, count: Any, last: Any, weights: Array) -> tuple[Array, Array]:
    """Subtract a cross from transposed blocks. Also returns each row's largest weighted entry."""
    (column, row), (num_bonds, size, _) = last, rest.shape
    height, width = extent(size, ROW_TILE), min(extent(size, COLUMN_TILE), size)

    def update(left: Any, first: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last tile starts early rather than overrun.
        start, tile = xp.minimum(left, size - width), (num_bonds, height, width)
        part = window(column, (num_bonds, width), 0, start)
        if width < size:
            part = xp.where(start + np.arange(width, dtype=np.int32)[None] >= left, part, 0)
        cross = part[:, None] * window(row, tile[:2], 0, first)[..., None]
        rest = overwrite(state[0], window(state[0], tile, 0, first, start) - cross, 0, first, start)
        # Read back, so that compiled code can update the blocks in place.
        moduli = xp.abs(window(rest, tile, 0, first, start))
        moduli = column_maxima(moduli * window(weights, tile[:2], 0, first)[..., None])
        so_far = window(state[1], (num_bonds, width), 0, start)
        return rest, overwrite(state[1], xp.maximum(so_far, moduli), 0, start)

    def strip(left: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return for_range(0, count, height, functools.partial(update, left), state)

    state = rest, xp.zeros_like(weights)
    return strip(xp.int32(0), state) if width == size else for_range(0, count, width, strip, state)


def factorise(
    layout: Layout, crosses: Crosses, goal: Goal, noise_size: Array, may_swap: Array
) -> tuple[Elimination, Array]:
    """Eliminate each bond's block. Also returns the numerical ranks, up to one above the limit.

    Args:
        noise_size: the size of what the fibres cannot resolve. No pivot is taken from that.
        may_swap: if false, every old pivot stays, so that only the added ones cost samples.
    """
    real, counts = layout.real, crosses.ranks + crosses.num_candidates
    num_steps = extent(xp.minimum(counts.max(), layout.max_rank), layout.max_rank) + 1
    steps = np.arange(num_steps, dtype=np.int32)
    noise_pivots = ((NOISE_PIVOT + NOISE_GROWTH * np.sqrt(steps)) * (steps > 0)).astype(real)
    # Second-best pivots amplify noise, so there the preference fades as tests fail.
    preference = xp.where(noise_size > 0, PREFERENCE**goal.safety, PREFERENCE)
    preference = xp.where(may_swap, preference, np.finfo(real).max ** 0.25).astype(real)
    is_resting = (crosses.num_candidates == 0)[:, None]

    size = extent(counts.max(), crosses.blocks.shape[1])
    order = np.arange(size, dtype=np.int32)
    in_use = order[None] < counts[:, None]
    weights = xp.where(order[None] < crosses.ranks[:, None], preference, in_use.astype(real))
    blocks, largest = _transposed(crosses.blocks, in_use, counts.max(), goal.unit)

    # Rounding goes by the block's own size, which a singular end can dwarf.
    floors = noise_pivots * xp.maximum(noise_size, np.finfo(real).eps / 2 * largest)
    allowed = tolerance.for_bond(layout, goal._replace(scale=largest).working)
    thresholds = xp.where(is_resting, 0, xp.maximum(floors, allowed) / goal.unit)
    found = eliminate(blocks, counts.max(), weights, thresholds)

    moduli, num_steps = xp.abs(found.pivots), found.pivots.shape[1]
    accepted = goal.accepted / goal.unit
    is_needless = found.sizes <= thresholds[:, :num_steps]
    is_noise = is_knee(moduli) & (moduli <= accepted * goal.safety)
    # The preference does not save a pivot that has since turned out to be noise.
    is_noise |= moduli < noise_pivots[:num_steps] / 2 * noise_size / goal.unit
    is_needless |= may_swap & is_noise
    is_needless = xp.where(is_resting, found.sizes == 0, is_needless)
    return found._replace(pivots=found.pivots * goal.unit), first_true(is_needless)


def _transposed(blocks: Array, in_use: Any, count: Array, unit: Array) -> tuple[Array, Array]:
    """The transposes of what is in use, in this unit, and the largest modulus of each block."""
    num_bonds, size = in_use.shape
    tile = extent(size, ROW_TILE)

    def add(first: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_due = window(in_use, (num_bonds, tile), 0, first)[..., None] & in_use[:, None]
        part = xp.where(is_due, window(blocks, (num_bonds, size, tile), 0, 0, first).mT, 0)
        largest = xp.maximum(state[1], column_maxima(xp.abs(part)))
        return overwrite(state[0], part / unit, 0, first), largest

    start = xp.zeros((num_bonds, size, size), blocks.dtype), xp.zeros(in_use.shape, unit.dtype)
    transposed, largest = for_range(0, count, tile, add, start)
    return transposed, largest.max(axis=1, keepdims=True)


def first_true(flags: Array) -> Array:
    """The index of the first true flag along the last axis, or that axis's length."""
    padded = xp.concatenate([flags, xp.ones_like(flags[..., :1])], axis=-1)
    return padded.argmax(axis=-1).astype(np.int32)


def _ahead(sizes: Array, steps: int) -> Array:
    return fit_shape(sizes[:, steps:], sizes.shape)


def is_knee(moduli: Array) -> Array:
    """The steps at which a steep fall turns into a short plateau."""
    before = _ahead(moduli[:, ::-1], PLATEAU)[:, ::-1]
    return (before > STEEP_FALL * moduli) & noise.is_plateau(moduli, _ahead(moduli, PLATEAU))


def at_step(values: Array, steps: Any) -> Array:
    """Each bond's entry at its own step, or 0 if there is no such step."""
    places = xp.clip(steps, 0, values.shape[1] - 1)
    return xp.where(places == steps, along_last(values, places[:, None])[:, 0], 0)
