"""A matrix cross at each bond: rows I and columns J with A ≈ A[:, J] A[I, J]⁻¹ A[I, :].

This is the skeleton of Goreinov, Tyrtyshnikov and Zamarashkin (1997). Rows and columns are points
of the domain, so a cross knows nothing of grids or bases. In each round a bond borders its pivot
matrix A[I, J] with some candidate rows and columns, and `pivoting.py` chooses among all of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.cross.candidates import Gaps, Move, move
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.requests import Request
from jaxhyper._core import random
from jaxhyper._core.arrays import fit_shape, matmul, round_up, true_first
from jaxhyper._core.backend import uses_numpy, xp
from jaxhyper._core.buffers import extent, resized
from jaxhyper._core.compact import divide, take

# The most candidates of one bond in a round: in two variables, and in more, where bonds are many.
MAX_CANDIDATES_IN_TWO, MAX_CANDIDATES = 80, 20
# The moves that make candidates, in turn. Most head for the ends, whose pivots need the least rank.
CANDIDATE_MOVES = np.array(
    [
        Move.HALF_TO_ENDS,
        Move.FEW_TO_ENDS,
        Move.TOWARDS_CORNER,
        Move.FEW_INTO_GAPS,
        Move.HALF_TO_ENDS,
        Move.FEW_TO_ENDS,
        Move.INTO_GAPS,
        Move.NEARBY,
    ],
    np.int32,
)
# Candidates start from the pivots of bonds up to this far away, since the cores are sampled there.
NEIGHBOURHOOD = 2
# If f has many entries, only one candidate in this many has a column at a new point.
SHARED_COLUMNS = 3
# The lines of a block that compiled code works on at once.
ROW_TILE = 16


class Crosses(NamedTuple):
    """The crosses of all bonds. A pivot keeps its slot for as long as it can.

    An axis of length 2 is for the two sides of a matrix: its rows, and its columns.
    """

    points: Array  #: (bonds, 2, block, ndim + 1): the pivots' rows and columns, then candidates
    blocks: Array  #: (bonds, block, block): f where those meet
    ranks: Array
    num_candidates: Array
    #: With A[I, J] = L D U in the order of elimination: L⁻¹ and U⁻ᵀ, whose last axis is the slots.
    inverses: Array  #: (bonds, 2, rank, rank)
    pivots: Array  #: (bonds, rank): D, and 1 past the rank
    locations: Array  #: (bonds, rank, ndim): where each row's pivot lies
    residuals: Array  #: the largest entry that elimination left in the block
    is_full: Array  #: whether that would be a pivot, but for the limit on the rank
    is_sampled: Array  #: (bonds, 2, rank): the slots whose fibres and cores have been sampled


def max_candidates(layout: Layout) -> int:
    """The most candidates of one bond in a round."""
    return min(MAX_CANDIDATES_IN_TWO, layout.max_rank + 16) if layout.ndim == 2 else MAX_CANDIDATES


def empty(layout: Layout) -> Crosses:
    """Crosses of rank 0. One variable needs no cross, and has rank 1 from the start."""
    bonds, rank = layout.num_bonds, extent(1, layout.max_rank)
    block = extent(1, round_up(layout.max_rank + max_candidates(layout), ROW_TILE))
    return Crosses(
        points=xp.zeros((bonds, 2, block, layout.ndim + 1), layout.coordinate_dtype),
        blocks=xp.zeros((bonds, block, block), layout.dtype),
        ranks=xp.full(bonds, layout.ndim == 1, np.int32),
        num_candidates=xp.zeros(bonds, np.int32),
        inverses=xp.zeros((bonds, 2, rank, rank), layout.dtype),
        pivots=xp.ones((bonds, rank), layout.dtype),
        locations=xp.zeros((bonds, rank, layout.ndim), layout.coordinate_dtype),
        residuals=xp.zeros(bonds, layout.real),
        is_full=xp.zeros(bonds, bool),
        is_sampled=xp.zeros((bonds, 2, rank), bool),
    )


def in_use(crosses: Crosses) -> Array:
    """Which slots of each bond hold a pivot."""
    return crosses.ranks[:, None] > np.arange(crosses.pivots.shape[1], dtype=np.int32)[None]


def sampled_first(crosses: Crosses) -> tuple[Array, Array]:
    """For each bond and side: the slots with those that have samples first, and how many have."""
    slots = true_first(crosses.is_sampled)
    return slots, crosses.is_sampled.sum(axis=2, dtype=np.int32)


def points_at(crosses: Crosses, bonds: Any, sides: Any, slots: Any) -> Array:
    """Some rows or columns, each as a whole point."""
    block, width = crosses.points.shape[2:]
    return take(crosses.points.reshape(-1, width), (2 * bonds + sides) * block + slots)


def join(layout: Layout, crosses: Crosses, bonds: Any, rows: Array, columns: Array) -> Array:
    """The points at which some rows and columns meet."""
    of_rows, of_columns = points_at(crosses, bonds, 0, rows), points_at(crosses, bonds, 1, columns)
    return xp.where(take(layout.in_rows, bonds), of_rows, of_columns)


def request(layout: Layout, crosses: Crosses) -> Request:
    """The borders of the pivot matrices."""
    block = crosses.blocks.shape[1]

    def locate(bonds: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        places = (bonds * block + index[0]) * block + index[1]
        return join(layout, crosses, bonds, *index), places

    ranks = xp.stack([crosses.ranks] * 2, axis=1)
    return Request(ranks + crosses.num_candidates[:, None], ranks, locate)


def random_crossings(layout: Layout, crosses: Crosses, seed: Array, bonds: np.ndarray) -> Array:
    """For each of `bonds`, the point where a random one of its rows meets a random column."""
    shares = (random.uniform(seed, 5, (2, *bonds.shape), np.float32) + 1) / 2
    slots = (shares * take(crosses.ranks, bonds).astype(np.float32)[None]).astype(np.int32)
    return join(layout, crosses, bonds, slots[0], slots[1])[..., :-1]


def pivots_in_turn(crosses: Crosses, seed: Array, count: int) -> Array:
    """Where some pivots of all bonds lie. They take turns, since any may lie beside a feature."""
    turns, bonds = divide(seed * count + np.arange(count, dtype=np.int32), len(crosses.ranks))
    slots = divide(turns, xp.maximum(take(crosses.ranks, bonds), 1))[1]
    return take(crosses.locations, bonds, slots)


def draw_candidates(
    layout: Layout, crosses: Crosses, seed: Array, gaps: Gaps, given: Array, num_given: Any
) -> Array:
    """The most candidates of every bond: the first `num_given` of `given`, then moved pivots."""
    count = max_candidates(layout)
    bonds, order = np.indices((layout.num_bonds, count), np.int32)
    neighbours = bonds + order % (2 * NEIGHBOURHOOD + 1) - NEIGHBOURHOOD
    starts = random_crossings(layout, crosses, seed, np.clip(neighbours, 0, layout.num_bonds - 1))
    # A side of one coordinate has only two ends, and a repeated row is a wasted one.
    in_rows = layout.in_rows[:, None, :-1]
    num_in_rows = in_rows.sum(axis=2, keepdims=True)
    is_alone = np.where(in_rows, num_in_rows, layout.ndim - num_in_rows) == 1
    moves = take(CANDIDATE_MOVES, (order + seed) % len(CANDIDATE_MOVES))
    points = move(seed, starts, moves, gaps, is_alone)
    if layout.num_values > 1:
        # A sample gives all of f's entries, so an old column with a new sketch costs no new point.
        is_shared = (order - num_given) % min(layout.num_values, SHARED_COLUMNS) > 0
        is_shared &= (crosses.ranks > 0)[:, None]
        old = random_crossings(layout, crosses, seed, bonds)
        points = xp.where(is_shared[..., None] & ~in_rows, old, points)
    return xp.where((order < num_given)[..., None], fit_shape(given, [count])[None], points)


def with_candidates(layout: Layout, crosses: Crosses, seed: Array, candidates: Array) -> Crosses:
    """Put candidates behind the pivots, each with a sketch index of its own."""
    bonds, order = np.indices(candidates.shape[:2], np.int32)
    sketches = 1 + seed * max_candidates(layout) + order[..., None]
    dtype, size = crosses.points.dtype, (crosses.ranks + crosses.num_candidates).max()
    candidates = xp.concatenate([candidates.astype(dtype), sketches.astype(dtype)], axis=2)

    points = resized(crosses.points, None, None, size)
    order = np.arange(points.shape[2], dtype=np.int32)[None] - crosses.ranks[:, None]
    behind = take(candidates, bonds[:, :1], xp.clip(order, 0, candidates.shape[1] - 1))
    return crosses._replace(
        points=xp.where((order >= 0)[:, None, :, None], behind[:, None], points),
        blocks=resized(crosses.blocks, None, size, size),
    )


def interpolate(inverses: Any, pivots: Array, columns: Array) -> Array:
    """From values on a bond's columns to the weights of its rows, along the first axis.

    This is A[I, J]⁻ᵀ. Its three factors must stay apart: their product would lose every digit.
    """
    lower, upper, divisors = inverses[0], inverses[1], pivots[: len(columns), None]
    # To divide the small factor spares XLA two kernels. Only NumPy has pivots that it overflows.
    reduced = (
        matmul(upper, columns) / divisors if uses_numpy() else matmul(upper / divisors, columns)
    )
    return matmul(lower.T, reduced)
