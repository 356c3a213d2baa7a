"""A matrix cross at each bond: rows I and columns J with A ≈ A[:, J] A[I, J]⁻¹ A[I, :].

Rows and columns are points of the domain, so the cross knows nothing of grids or bases. In each
round a bond borders its pivot matrix with some trial rows and columns, and eliminates the block
with complete pivoting. Old pivots are preferred, so that their samples stay in use.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive.layout import Goal, Layout, with_room_for
from jaxhyper._adaptive.loops import for_range, repeat_while, when
from jaxhyper._adaptive.moves import Gaps, move
from jaxhyper._adaptive.requests import Request
from jaxhyper._core.arrays import fit_shape
from jaxhyper._core.compact import get, largest, put, take, window
from jaxhyper._sampling import scramble

# The most trials of one bond in a round: in two variables, and in more, where bonds are many.
MAX_TRIALS_IN_TWO, MAX_TRIALS = 80, 20
# The sizes of block for which the elimination is compiled, besides the largest.
BLOCK_ROOMS = (32, 80, 160)
# The share of the tolerance that the bonds' residuals may take together.
PIVOT_SHARE = 0.3
# An old row or column gives way only to one that is this many times as good.
LOYALTY = 3.0
# Noise of size σ gives a pivot of up to (this + that · √k) σ after k eliminations.
NOISE_PEAK, NOISE_GROWTH = 4.0, 3.0
# Pivots near the tolerance that do not halve in this many steps are noise too.
PLATEAU = 8


class Crosses(NamedTuple):
    """The crosses of all bonds. A pivot keeps its slot for as long as it can."""

    points: Array  #: (bonds, 2, capacity, ndim + 1): rows and columns; pivots, then trials
    blocks: Array  #: (bonds, capacity, capacity): f there
    ranks: Array
    num_trials: Array
    #: With A[I, J] = L D U in the order of elimination: L⁻¹ and U⁻ᵀ, whose last axis is the slots.
    inverses: Array  #: (bonds, 2, max_rank, max_rank)
    pivots: Array  #: (bonds, max_rank): D, and 1 past the rank
    residuals: Array  #: the largest entry left in the block
    is_full: Array  #: whether that would be a pivot, if there were room
    is_new: Array  #: (bonds, 2, max_rank): slots whose fibres and cores are still to be sampled


def max_trials(layout: Layout) -> int:
    """The room for trials beside the pivots."""
    return min(MAX_TRIALS_IN_TWO, layout.max_rank + 16) if layout.ndim == 2 else MAX_TRIALS


def empty(layout: Layout) -> Crosses:
    """Crosses of rank 0."""
    bonds, rank = layout.num_bonds, layout.max_rank
    capacity, counts = rank + max_trials(layout), jnp.zeros(bonds, np.int32)
    return Crosses(
        points=jnp.zeros((bonds, 2, capacity, layout.ndim + 1), layout.coordinate_dtype),
        blocks=jnp.zeros((bonds, capacity, capacity), layout.dtype),
        ranks=counts + (layout.ndim == 1),
        num_trials=counts,
        inverses=jnp.zeros((bonds, 2, rank, rank), layout.dtype),
        pivots=jnp.ones((bonds, rank), layout.dtype),
        residuals=jnp.zeros(bonds, layout.real),
        is_full=jnp.zeros(bonds, bool),
        is_new=jnp.full((bonds, 2, rank), layout.ndim == 1),
    )


def join(layout: Layout, crosses: Crosses, bonds: Array, rows: Array, columns: Array) -> Array:
    """The points at which some rows and columns meet."""
    parts = (take(crosses.points, bonds, side, slots) for side, slots in enumerate((rows, columns)))
    return jnp.where(take(layout.in_rows, bonds), *parts)


def request(layout: Layout, crosses: Crosses) -> Request:
    """The borders of the pivot matrices."""
    capacity = crosses.blocks.shape[1]

    def locate(bonds: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        places = (bonds * capacity + index[0]) * capacity + index[1]
        return join(layout, crosses, bonds, *index), places

    ranks = jnp.stack([crosses.ranks] * 2, axis=1)
    return Request(ranks + crosses.num_trials[:, None], ranks, locate)


def random_pivots(layout: Layout, crosses: Crosses, seed: Array, bonds: Array) -> Array:
    """For each of `bonds`, the point where a random one of its rows meets a random column."""
    shares = (scramble.uniform(seed, 5, (2, *bonds.shape), np.float32) + 1) / 2
    slots = (shares * take(crosses.ranks, bonds).astype(np.float32)[None]).astype(np.int32)
    return join(layout, crosses, bonds, slots[0], slots[1])[..., :-1]


def draw_trials(
    layout: Layout, crosses: Crosses, seed: Array, gaps: Gaps, leads: Array, num_leads: Array
) -> Array:
    """Trials for every bond: the first `num_leads` of `leads`, then moves from nearby pivots."""
    bonds, order = np.indices((layout.num_bonds, max_trials(layout)), np.int32)
    # A bond must hold for its neighbours' pivots above all, since the cores are sampled there.
    neighbours = np.clip(bonds + order % 5 - 2, 0, layout.num_bonds - 1)
    starts = random_pivots(layout, crosses, seed, jnp.asarray(neighbours))
    # A side of one coordinate has only two ends, and a repeated row is a wasted one.
    in_rows = layout.in_rows[:, None, :-1]
    is_alone = (
        np.where(in_rows, in_rows.sum(2, keepdims=True), (~in_rows).sum(2, keepdims=True)) == 1
    )
    trials = move(seed, starts, order + seed, gaps, is_alone)
    is_lead = (order < num_leads)[..., None]
    return jnp.where(is_lead, fit_shape(leads, order.shape[1:])[None], trials)


def with_trials(crosses: Crosses, seed: Array, trials: Array, counts: Array) -> Crosses:
    """Put trials behind the pivots, each with a seed of its own."""
    seeds = 1 + seed * trials.shape[1] + np.indices((*trials.shape[:2], 1), np.int32)[1]
    trials = jnp.concatenate([trials, seeds.astype(trials.dtype)], axis=2)
    bonds, _, slots = np.indices(crosses.points.shape[:3], np.int32)
    order = slots - crosses.ranks[:, None, None]
    placed = take(trials, bonds, jnp.clip(order, 0, trials.shape[1] - 1))
    points = jnp.where(order[..., None] < 0, crosses.points, placed)
    return crosses._replace(points=points, num_trials=counts)


class _Elimination(NamedTuple):
    """Gauss–Jordan elimination in place. The first axis of length 2 is rows and columns."""

    work: Array
    weights: Array  #: (2, n): the preference for each, and 0 once it is taken
    steps: Array  #: (2, n): the step that took each
    partners: Array  #: (2, n): the column of a row's pivot, and the reverse
    lines: Array  #: (2, rank + 1, n): the pivot's row and column at each step
    pivots: Array  #: (rank + 1,)
    sizes: Array  #: (rank + 1,): the pivots' moduli, weighted
    count: Array


def _eliminate(block: Array, weights: Array, thresholds: Array) -> _Elimination:
    """Take pivots until one is no larger than its threshold. That one is recorded too."""
    places = jnp.arange(len(block), dtype=np.int32)

    def step(state: _Elimination) -> _Elimination:
        work, k = state.work, state.count
        i, size = largest((jnp.abs(work) * state.weights[1][None]).max(axis=1) * state.weights[0])
        row = get(work, i)
        j = largest(jnp.abs(row) * state.weights[1])[0]
        column, pivot = window(work, (len(work), 1), 0, j)[:, 0], get(row, j)
        inverse = 1 / jnp.where(size > 0, pivot, 1)
        rest = jnp.where((places == i)[:, None], 0, jnp.where((places == j)[None], 0, work))
        left, right = jnp.where(places == i, -1, column), jnp.where(places == j, -1, row)
        is_taken = (places[None] == jnp.stack([i, j])[:, None]) & (size > 0)
        return _Elimination(
            rest - (left * inverse)[:, None] * right[None],
            jnp.where(is_taken, 0, state.weights),
            jnp.where(is_taken, k, state.steps),
            jnp.where(is_taken, jnp.stack([j, i])[:, None], state.partners),
            put(state.lines, jnp.stack([row, column])[:, None], 0, k),
            put(state.pivots, pivot, k),
            put(state.sizes, size, k),
            k + 1,
        )

    def unfinished(state: _Elimination) -> Array:
        last = jnp.maximum(state.count - 1, 0)
        goes_on = get(state.sizes, last) > get(thresholds, last)
        return (state.count == 0) | (goes_on & (state.count < len(thresholds)))

    indices, count = jnp.zeros(weights.shape, np.int32), len(thresholds)
    lines, pivots = jnp.zeros((2, count, len(block)), block.dtype), jnp.zeros(count, block.dtype)
    start = _Elimination(
        block, weights, indices + count, indices, lines, pivots, 0 * thresholds, jnp.int32(0)
    )
    return repeat_while(unfinished, step, start)


def select(
    layout: Layout,
    crosses: Crosses,
    goal: Goal,
    noise: Array,
    may_swap: Array,
    most: Callable[[Array, Array], Array],
) -> Crosses:
    """Choose anew the pivots of each bond that has trials.

    Args:
        noise: the size of what the fibres cannot resolve. No pivot is taken from that.
        may_swap: if false, every old pivot stays, so that only the added ones cost samples.
        most: from the ranks so far and a bond to the highest rank that it may take.
    """
    capacity, max_rank, real = crosses.blocks.shape[1], layout.max_rank, layout.real
    places, order = jnp.arange(capacity, dtype=np.int32), np.arange(max_rank + 1, dtype=np.int32)
    growth = ((NOISE_PEAK + NOISE_GROWTH * np.sqrt(order)) * (order > 0)).astype(real)
    loyalty = jnp.where(may_swap, LOYALTY, np.finfo(real).max ** 0.25).astype(real)

    def choose(bond: Array, crosses: Crosses) -> Crosses:
        old_rank = get(crosses.ranks, bond)
        count, block = old_rank + get(crosses.num_trials, bond), get(crosses.blocks, bond)
        weights = jnp.where(places < old_rank, loyalty, (places < count).astype(real))

        # Rounding goes by the block's own size, which a singular end can dwarf.
        size = jnp.where(jnp.outer(weights, weights) > 0, jnp.abs(block), 0).max()
        aim = PIVOT_SHARE / layout.num_bonds**0.5 * goal._replace(scale=size).aim
        floors = growth * jnp.maximum(noise, np.finfo(real).eps / 2 * size)
        thresholds = jnp.maximum(floors, aim) / goal.unit

        def eliminate(room: int) -> list[Array]:
            work = block[:room, :room] / goal.unit.astype(block.dtype)
            done = _eliminate(work, jnp.stack([weights[:room]] * 2), thresholds[: room + 1])
            steps = jnp.pad(done.steps, [(0, 0), (0, capacity - room)], constant_values=capacity)
            partners = fit_shape(done.partners, [2, capacity])
            lines = fit_shape(done.lines, [2, max_rank, capacity])
            return [steps, partners, lines, *(fit_shape(a, order.shape) for a in done[5:7])]

        steps, partners, lines, pivots, sizes = with_room_for(
            count, (*BLOCK_ROOMS, capacity), eliminate
        )
        is_flat = 2 * fit_shape(sizes[PLATEAU:], order.shape) > sizes
        is_needless = (sizes <= thresholds) | (is_flat & (sizes <= goal.limit / goal.unit))
        rank = largest((is_needless | (order == most(crosses.ranks, bond))).astype(real))[0]

        sources = _assign_slots(steps < rank, rank)
        sides = np.indices(sources.shape, np.int32)[0]
        kept, kept_sides = sources[:, :max_rank], sides[:, :max_rank]
        slot_steps, step = take(steps, kept_sides, kept)[:, None], order[None, :-1, None]
        partners = take(partners, kept_sides, kept)[:, None]
        inverses = jnp.where(
            slot_steps == step, 1, -take(lines, kept_sides[:, None], step, partners)
        )
        inverses = jnp.where(
            (slot_steps <= step) & (step < rank) & (order[:-1] < rank)[None, None], inverses, 0
        )
        pivots = pivots * goal.unit.astype(pivots.dtype)
        is_new = get(crosses.is_new, bond) | (kept != order[None, :-1]) | (kept >= old_rank)
        chosen = Crosses(
            take(get(crosses.points, bond), sides, sources),
            take(block, sources[0][:, None], sources[1][None]),
            rank,
            jnp.int32(0),
            inverses,
            jnp.where(order < rank, pivots, 1)[:-1],
            jnp.minimum(jnp.abs(get(pivots, rank)), get(sizes, rank) * goal.unit),
            ~get(is_needless, rank),
            is_new,
        )
        return Crosses(*(put(old, new, bond) for old, new in zip(crosses, chosen, strict=True)))

    def visit(bond: Array, crosses: Crosses) -> Crosses:
        return when(get(crosses.num_trials, bond) > 0, lambda c: choose(bond, c), crosses)

    return for_range(0, layout.num_bonds, 1, visit, crosses)


def may_be_noise(crosses: Crosses) -> Array:
    """Whether a bond has taken many new pivots that do not fall. Its fibres will tell the cause."""
    order = np.arange(crosses.pivots.shape[1], dtype=np.int32)
    ranks, moduli = crosses.ranks[:, None], jnp.abs(crosses.pivots)
    last, earlier = (jnp.where(order == ranks - k, moduli, 0).sum(axis=1) for k in (1, 1 + PLATEAU))
    num_old = (~crosses.is_new[:, 0] & (order < ranks)).sum(axis=1)
    return (2 * last > earlier) & (crosses.ranks > 2 * (num_old + PLATEAU))


def _assign_slots(is_chosen: Array, rank: Array) -> Array:
    """The place in the block from which each slot is filled. Chosen ones below the rank stay."""
    places = jnp.arange(is_chosen.shape[1], dtype=np.int32)[None]
    kinds = jnp.where(places < rank, is_chosen.astype(np.int32) * 2, 2 - is_chosen.astype(np.int32))
    # The holes come first in this order, and then as many chosen ones that must move.
    order = jnp.argsort(kinds, stable=True).astype(np.int32)
    num_holes = (kinds == 0).sum(axis=1, keepdims=True, dtype=np.int32)
    sides = np.indices(is_chosen.shape, np.int32)[0]
    movers = take(order, sides, jnp.minimum(places + num_holes, places.size - 1))
    return jnp.zeros_like(order).at[sides, order].set(jnp.where(places < num_holes, movers, order))


def interpolate(inverses: Any, pivots: Any, columns: Any) -> Any:
    """From values on a bond's columns to the weights of its rows, along the first axis.

    This is A[I, J]⁻ᵀ. Its three factors must stay apart: their product would lose every digit.
    """
    room = len(columns)
    with jax.default_matmul_precision("highest"):
        reduced = inverses[1, :room, :room] @ columns / pivots[:room, None]
        return inverses[0, :room, :room].T @ reduced
