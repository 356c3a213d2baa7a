"""The search in two variables: a cross whose pivots start from the worst entry of a test block.

The first block is the grid of the probes. When its residual is small, a new one is sampled
between the pivots, where a cross is least exact. The search ends on a block that adds no pivot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxhyper._adaptive.lines import BATCH, NUM_PROBES, Lines, LineSampler
from jaxhyper._adaptive.skeleton import (
    CHOP_SHARE,
    PIVOT_SHARE,
    Meter,
    Outcome,
    Plan,
    Skeleton,
    Tolerance,
    chop,
    conclude,
)
from jaxhyper._core.arrays import fit_shape, matmul, round_up
from jaxhyper._core.compact import divide, get, put, steps_for, take, window
from jaxhyper._sampling.derivatives import Blend
from jaxhyper.linalg._cross import Pivot, eliminate, find_pivot

# A pivot moves, at the cost of a line, only for an entry this many times as large.
ROOK_GAIN = 4.0
# The fewest columns in a later test block.
MIN_TEST_COLUMNS = 16
# Shifts each test block against the one before.
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
# Coefficients that are copied to the result in one step.
COPY_BLOCK = 64


class Block(NamedTuple):
    """A test block. Its matrices have one row for each column of the sample matrix."""

    indices: Array  #: (2, width): its points on each axis
    seeds: Array  #: (width,)
    residual: Array  #: (width, width)
    row_values: Array  #: (capacity, width): each pivot's row at the block's columns
    num_columns: Array
    worst: Pivot


class State(NamedTuple):
    """The cross so far."""

    lines: Lines
    pivots: Array  #: (capacity,), 1 past the rank
    rank: Array
    num_blocks: Array
    num_clean: Array  #: blocks in a row that added no pivot
    residual: Array  #: the largest that a block has shown since the last pivot


class Rook(NamedTuple):
    """A pivot on its way to an entry that is large in both its row and its column."""

    lines: Lines
    axis: Array  #: along which the next line runs
    place: Array  #: (2,)
    pivot: Array
    num_lines: Array
    is_done: Array


def search(plan: Plan, blend: Blend, tolerance: Tolerance) -> Skeleton:
    """Find the degrees and the rank of a function of two variables."""
    sampler = LineSampler(plan, blend, tolerance)

    def test_and_extend(state: State) -> State:
        block, meter = _sample_block(sampler, state)
        before = state._replace(lines=state.lines._replace(meter=meter))
        after, block = jax.lax.while_loop(
            lambda c: (
                (c[1].worst.size > _threshold(sampler, c[0].lines))
                & (c[0].rank < plan.max_rank)
                & c[0].lines.meter.is_finite
            ),
            lambda c: _add_pivot(sampler, *c),
            (before, block),
        )
        is_clean = after.rank == before.rank
        return after._replace(
            num_blocks=state.num_blocks + 1,
            num_clean=jnp.where(is_clean, state.num_clean + 1, 0),
            residual=jnp.maximum(block.worst.size, jnp.where(is_clean, state.residual, 0)),
        )

    def unfinished(state: State) -> Array:
        # A block has too few columns for every gap between more than BATCH pivots.
        return (state.num_clean <= divide(state.rank, BATCH)[0]) & state.lines.meter.is_finite

    zero, lines = jnp.int32(0), sampler.empty()
    pivots = jnp.ones(sampler.capacity, blend.target.dtype)
    start = State(lines, pivots, zero, zero, zero, jnp.zeros_like(lines.meter.scale))
    return _finish(sampler, jax.lax.while_loop(unfinished, test_and_extend, start))


def _threshold(sampler: LineSampler, lines: Lines) -> Array:
    return jnp.maximum(PIVOT_SHARE * sampler.tolerance.aim(lines.meter.scale), lines.floors.max())


def _triangle(state: State) -> Array:
    """The columns at the pivot rows, scaled by their pivots. Its unit diagonal is left out."""
    return jnp.where(
        (jnp.arange(len(state.pivots)) < state.rank)[:, None], state.lines.weights[1], 0
    )


def _choose_block(sampler: LineSampler, state: State) -> tuple[Array, Array]:
    """The points of the next test block on each axis, and its number of columns."""
    ladder, lines = sampler.ladder, state.lines
    # With `min_degree`, the first look takes in the first grid too.
    on_grid = np.where(ladder.min_degrees, ladder.counts[[0, 1], ladder.start_levels], 2)
    first_counts = NUM_PROBES + on_grid
    steps = np.arange(round_up(first_counts.max(), BATCH), dtype=np.int32)
    first = np.minimum(steps, first_counts[:, None] - 1).astype(np.int32)

    num_columns = jnp.clip(state.rank + 1, MIN_TEST_COLUMNS, BATCH)
    axes = np.arange(2)[:, None]
    ends = ladder.places.max(axis=1, keepdims=True) + 1.0
    chosen = take(sampler.places, axes, lines.crossing[::-1])
    chosen = jnp.where(jnp.arange(sampler.capacity) < state.rank, chosen, ends)
    fences = jnp.concatenate([0 * ends, jnp.sort(chosen), ends], axis=1)
    shift = 0.25 + (state.num_blocks * GOLDEN_RATIO) % 0.5
    counts = jnp.stack([jnp.int32(len(steps)), num_columns])[:, None]
    ranks = (steps + shift) * (state.rank + 1) / counts
    gaps = jnp.minimum(ranks.astype(jnp.int32), state.rank)
    lower, upper = take(fences, axes, gaps), take(fences, axes, gaps + 1)
    stride = (1 << (ladder.top_levels.max() - lines.levels))[:, None]
    nearest = jnp.round((lower + (ranks - gaps) * (upper - lower)) / stride).astype(jnp.int32)
    later = take(ladder.node_at, axes, divide(nearest * stride, ladder.circle)[1])
    is_first = state.num_blocks == 0
    return (
        jnp.where(is_first, first, NUM_PROBES + later),
        jnp.where(is_first, int(first_counts[1]), num_columns),
    )


def _sample_block(sampler: LineSampler, state: State) -> tuple[Block, Meter]:
    """A new test block, less the cross so far."""
    lines, points, is_mixed = state.lines, jnp.asarray(sampler.points), sampler.blend.is_mixed
    indices, num_columns = _choose_block(sampler, state)
    width = indices.shape[1]
    seeds = 1 + state.num_blocks * width + jnp.arange(width, dtype=jnp.int32)
    # Each column of a blend has its own seed, so the stored rows do not hold its values.
    rows = jnp.concatenate([indices[0], lines.crossing[1]]) if is_mixed else indices[0]
    along = take(points, 0, fit_shape(rows, [round_up(len(rows), BATCH)]))
    span = (0, width + state.rank if is_mixed else width)

    def sample_column(j: Array, carry: tuple[Array, Meter]) -> tuple[Array, Meter]:
        across = get(points, 1, get(indices, 1, j))
        column, _, meter = sampler.sample(carry[1], 0, along, across, get(seeds, j), span)
        return put(carry[0], column, j), meter

    empty = jnp.zeros((width, len(along)), lines.values.dtype)
    samples, meter = jax.lax.fori_loop(0, num_columns, sample_column, (empty, lines.meter))
    if is_mixed:
        raw = samples[:, width : len(rows)].T
        row_values = solve_triangular(_triangle(state), raw, lower=True, unit_diagonal=True)
    else:
        row_values = take(lines.values, 1, slice(None), indices[1]).T
    in_use = (jnp.arange(sampler.capacity) < state.rank)[:, None] & (
        jnp.arange(width) < num_columns
    )
    row_values = jnp.where(in_use, row_values, 0)
    columns = take(lines.values, 0, slice(None), indices[0]).T / state.pivots[:, None]
    residual = samples[:, :width] - matmul(row_values.T, columns)
    return Block(indices, seeds, residual, row_values, num_columns, find_pivot(residual)), meter


def _add_pivot(sampler: LineSampler, state: State, block: Block) -> tuple[State, Block]:
    """Take a pivot near the block's worst entry, and subtract its term from the block."""
    k, column = state.rank, block.worst.row
    zero = jnp.int32(0)
    start = Rook(
        state.lines,
        zero,
        jnp.full(2, get(block.indices, 1, column)),
        get(state.pivots, k),
        zero,
        jnp.bool_(False),
    )
    rook = jax.lax.while_loop(
        lambda rook: ~rook.is_done & rook.lines.meter.is_finite,
        lambda rook: _move_rook(sampler, state, block, rook),
        start,
    )
    lines, is_taken = rook.lines, rook.num_lines > 1
    if sampler.blend.is_mixed:
        points = jnp.asarray(sampler.points)
        along, span = take(points, 1, block.indices[1]), (0, block.num_columns)
        row, _, meter = sampler.sample(
            lines.meter, 1, along, get(points, 0, rook.place[0]), block.seeds, span
        )
        row, lines = (
            row - matmul(get(lines.weights, 1, k), block.row_values),
            lines._replace(meter=meter),
        )
    else:
        row = take(lines.values, 1, k, block.indices[1])
    columns = jnp.arange(len(row))
    row = jnp.where(is_taken & (columns < block.num_columns), row, 0)
    pivot = jnp.where(is_taken, rook.pivot, 1)
    # A column that held no pivot after all owed its entry to rounding, and is not tried again.
    residual = jnp.where((~is_taken & (columns == column))[:, None], 0, block.residual)
    residual, worst = eliminate(residual, row, take(lines.values, 0, k, block.indices[0]) / pivot)
    state = state._replace(lines=lines, pivots=put(state.pivots, pivot, k), rank=k + is_taken)
    sampler.plan.report(lines.meter, state.rank, lines.levels, worst.size)
    return state, block._replace(
        residual=residual, row_values=put(block.row_values, row, k), worst=worst
    )


def _move_rook(sampler: LineSampler, state: State, block: Block, rook: Rook) -> Rook:
    """Sample one line through the pivot, and move the pivot if that line has a far larger entry."""
    lines, axis, k, is_first = rook.lines, rook.axis, state.rank, rook.num_lines == 0
    crossing, column = get(rook.place, 1 - axis), block.worst.row
    earlier = jnp.where(
        is_first,
        window(block.row_values, (sampler.capacity, 1), 0, column).ravel(),
        window(lines.values, (1, sampler.capacity, 1), 1 - axis, 0, crossing).ravel(),
    )
    weights = jnp.where(jnp.arange(sampler.capacity) < k, earlier / state.pivots, 0)
    lines = lines._replace(
        filled=put(lines.filled, 0, axis, k),
        crossing=put(lines.crossing, crossing, axis, k),
        seeds=put(lines.seeds, jnp.where(is_first, get(block.seeds, column), 0), axis, k),
        weights=put(lines.weights, weights, axis, k),
    )
    lines, peak = sampler.resolve(lines, axis, k)
    current = jnp.where(axis == 0, get(lines.values, 0, k, rook.place[0]), rook.pivot)
    moves = is_first | (peak.size > ROOK_GAIN * jnp.abs(current))
    place = jnp.where(moves & (np.arange(2) == axis), peak.place, rook.place)
    is_empty = is_first & (2 * peak.size <= _threshold(sampler, lines))
    pivot = get(lines.values, 0, k, place[0])
    return Rook(lines, 1 - axis, place, pivot, rook.num_lines + 1, ~moves | is_empty)


def _finish(sampler: LineSampler, state: State) -> Skeleton:
    lines, plan, meter = state.lines, sampler.plan, state.lines.meter
    budget = CHOP_SHARE * sampler.tolerance.aim(meter.scale) / 2
    degrees, dropped, is_noisy = chop(
        plan.ladder, lines.levels, lines.envelopes, lines.errors, budget
    )
    is_full = (state.rank == plan.max_rank) & (state.residual > _threshold(sampler, lines))
    outcome = Outcome(meter, lines.errors + dropped, is_noisy, state.residual, is_full)
    status, error, fault = conclude(sampler.tolerance, outcome)
    columns, rows = (_factor(sampler, state, axis, degrees[axis]) for axis in (0, 1))
    anchors = take(sampler.points, 0, lines.crossing[1, : plan.max_rank])[:, None]
    return Skeleton(
        (columns[None], rows),
        anchors,
        state.rank[None],
        lines.levels,
        degrees,
        status,
        error,
        meter.scale,
        meter.num_samples,
        fault,
    )


def _factor(sampler: LineSampler, state: State, axis: int, degree: Array) -> Array:
    """One factor of the result. Only the coefficients that were written are touched."""
    basis, series = sampler.ladder.bases[axis], state.lines.series[axis]
    (rank, size), meter = series.shape, state.lines.meter
    width, triangle = min(COPY_BLOCK, size), _triangle(state)[:rank, :rank]
    written = basis.size(sampler.ladder.degree(state.lines.levels[axis]))

    def copy(step: Array, factor: Array) -> Array:
        start = jnp.minimum(step * width, size - width)
        part = window(factor if axis else series, (rank, width), 0, start)
        is_kept = start + jnp.arange(width) < basis.size(degree)
        part = jnp.where((jnp.arange(rank) < state.rank)[:, None] & is_kept, part, 0)
        if axis == 1:
            return put(factor, part, 0, start)
        part /= state.pivots[:rank, None]
        if sampler.blend.is_mixed:
            part = solve_triangular(triangle, part, trans="T", lower=True, unit_diagonal=True)
        return put(factor, part.T + meter.taint, start)

    # The rows are trimmed in place, and the columns are transposed into a new array.
    start = series if axis else jnp.full((size, rank), meter.taint, series.dtype)
    return jax.lax.fori_loop(0, steps_for(jnp.minimum(written, size), width), copy, start)
