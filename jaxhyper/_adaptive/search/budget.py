"""Keeping `max_samples`: whatever a search starts, it must be able to finish and to test.

A budget may not reach the tolerance, so the search tightens its own in stages. Each round of
candidates takes the bonds to a tighter one, and they go on only while the train for the tolerance
that all have reached can still be sampled. Then the ranks and the grids are cut to the tightest
tolerance that can be paid for. So a search that is cut short ends near one that aimed lower.
"""

import numpy as np
from jax import Array

from jaxhyper._adaptive import nested_grids, tolerance, train
from jaxhyper._adaptive.cross import bonds, pivoting, slots
from jaxhyper._adaptive.cross.pivoting import Elimination
from jaxhyper._adaptive.fibres import fibres
from jaxhyper._adaptive.fibres.pieces import NUM_NODES
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.search.state import State
from jaxhyper._adaptive.search.termination import Phase
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import extent, may_hold
from jaxhyper._core.compact import get

# The fresh points of one round of a test, from the smallest initial design to a full one. There is
# one more for each so many samples.
FRESH_POINTS, SAMPLES_PER_FRESH_POINT = (12, 256), 64
# No round takes more than this share of a budget, so that a small one still builds something.
TEST_SHARE = 12
# Requests that may follow the last look at the budget, each with its padding.
LATE_REQUESTS = 6
# The fibres of rank one take this share of what is left. More could not be had at a higher rank.
RANK_ONE_SHARE = 8
# One candidate in this many is expected to become a pivot.
CANDIDATES_PER_PIVOT = 4
# A round of candidates is taken only if this many like it could be paid for.
ROUNDS_AHEAD = 2
# The tolerances, evenly spread in their logarithm, among which a train is chosen.
NUM_TOLERANCES = 64


def test_size(layout: Layout, state: State) -> Array:
    """The fresh points of one round of a test."""
    count = layout.by_design(*FRESH_POINTS) + state.num_samples // SAMPLES_PER_FRESH_POINT
    if not layout.has_budget:
        return count
    return xp.minimum(count, 1 + state.settings.budget // TEST_SHARE)


def remaining(layout: Layout, state: State) -> Array:
    """The samples that building may still take."""
    num_rounds = 2 + (layout.ndim > 4)
    reserve = num_rounds * test_size(layout, state) + LATE_REQUESTS * (layout.chunk - 1)
    return state.settings.budget - state.num_samples - reserve


def _fibre_samples(layout: Layout, state: State) -> Array:
    """The samples that refining the fibres may take now."""
    spare = remaining(layout, state)
    # But the coarsest grids tell too little of the degrees to plan by.
    is_coarse = state.fibres.levels.max() == 0
    share = spare // xp.where(is_coarse, 1, RANK_ONE_SHARE)
    share -= fibres.num_nodes(layout, state.fibres).sum()
    return xp.where(state.phase == Phase.RANK_ONE, share, spare)


def _held_back(state: State, condition: Array) -> State:
    return state._replace(is_out_of_samples=state.is_out_of_samples | condition.any())


def affordable_doublings(layout: Layout, state: State, doubles: Array) -> tuple[State, Array]:
    """Those of some axes whose grids can be doubled. The worst are served first."""
    errors, counts = state.fibres.resolution.errors, state.crosses.ranks[layout.axis_bonds]
    costs = doubles * counts * fibres.num_nodes(layout, state.fibres)
    fits = ((errors >= errors[:, None]) * costs).sum(axis=1) <= _fibre_samples(layout, state)
    return _held_back(state, doubles & ~fits), doubles & fits


def affordable_cuts(layout: Layout, state: State, most: Array) -> tuple[State, Array]:
    """How many pieces of each axis, up to `most`, can be tried and then split."""
    is_due = state.fibres.pieces.is_due.any(axis=1)
    cost = (is_due * 2 * NUM_NODES * (1 + state.crosses.ranks[layout.axis_bonds])).sum()
    owed = fibres.missing(layout, state.fibres, state.crosses).total
    count = (_fibre_samples(layout, state) - owed) // xp.maximum(cost, 1)
    return _held_back(state, is_due & (count <= 0)), xp.minimum(most, count)


def _trains(
    layout: Layout, state: State, found: Elimination, ranks: Array, tolerances: Array
) -> tuple[Array, Array]:
    """For each tolerance, the ranks and the levels that would meet it. 0 keeps what there is."""
    is_kept = np.arange(found.pivots.shape[1], dtype=np.int32)[None] < ranks[:, None]
    moduli = lax.cummax(xp.abs(found.pivots) * is_kept, axis=1, reverse=True)
    least_ranks = (moduli > tolerance.for_bond(layout, tolerances)[:, None, None]).sum(axis=2)

    measured, judged = state.fibres, state.fibres.resolution
    levels = np.arange(extent(measured.levels.max(), int(layout.max_levels.max())) + 1)
    degrees = fibres.grids(layout, measured.levels).degrees[:, None]
    is_missed = (
        degrees[..., : measured.envelopes.shape[1]] > (nested_grids.FIRST_DEGREE << levels)[:, None]
    )
    # An interpolant errs by up to twice the coefficients that it misses.
    errors = 2 * (measured.envelopes[:, None, : degrees.shape[2]] * is_missed).sum(axis=2)
    is_short = judged.is_unresolved & state.may_refine & ~layout.has_pieces
    current = xp.where(is_short, judged.errors, -1)[:, None]
    above = levels - measured.levels[:, None]
    errors = xp.where(above < 0, errors, xp.where(above == 0, current, -1))
    least_levels = (errors >= tolerance.for_grid(layout, tolerances)[:, None, None]).sum(axis=2)
    return least_ranks.astype(np.int32), least_levels.astype(np.int32)


def _cost(layout: Layout, state: State, ranks: Array, levels: Array, old: Array) -> Array:
    """The samples that trains lack, if `old` of each bond's rows and columns have theirs.

    The first axis of each array runs over the trains.
    """
    ranks, old, measured = ranks.astype(np.float32), old.astype(np.float32), state.fibres
    whole = nested_grids.num_nodes(layout.is_periodic, levels)
    nodes = xp.where(layout.has_pieces, fibres.num_nodes(layout, measured), whole)
    known = xp.minimum(nodes, fibres.num_sampled_nodes(layout, measured))
    old = xp.moveaxis(old, 0, 2)
    on_axes = ranks[:, layout.axis_bonds] * nodes - fibres.of_axes(layout, old).T * known
    in_cores = ranks[:, layout.core_bonds].prod(axis=2) - train.of_cores(layout, old).prod(axis=1).T
    return on_axes.sum(axis=1) + in_cores.sum(axis=1)


def _num_old(state: State, found: Elimination, ranks: Array) -> Array:
    """For each row of `ranks`, the rows and columns of each bond that would keep their samples."""
    last_needed = xp.maximum(found.places, np.arange(found.places.shape[2], dtype=np.int32))
    stays = last_needed < ranks[..., None, None]
    return (stays & slots.were_sampled(state.crosses, found.places)).sum(axis=3)


def affordable_candidates(
    layout: Layout, state: State, found: Elimination, ranks: Array, counts: Array
) -> tuple[State, Array]:
    """Cut the counts of the next candidates, so that a train can still be sampled after them."""
    spare = remaining(layout, state)
    # The bond that is furthest behind says which tolerance all have reached.
    last_pivots = pivoting.at_step(xp.abs(found.pivots), ranks - 1) * (state.num_rounds > 0)
    furthest_behind = (last_pivots * (counts > 0)).max()
    reached = _keeping(layout, furthest_behind)[None]
    least_ranks, levels = _trains(layout, state, found, ranks, reached)

    # Row k of these tables is for up to k + 1 candidates at each bond.
    most = extent(counts.max(), bonds.max_candidates(layout))
    tries = xp.minimum(counts, np.arange(1, most + 1, dtype=np.int32)[:, None])
    of_tries = ((ranks + tries) ** 2 - ranks**2).sum(axis=1)
    grown = least_ranks + tries // CANDIDATES_PER_PIVOT
    of_train = _cost(layout, state, grown, levels, _num_old(state, found, least_ranks))
    allowed = xp.minimum(counts, (ROUNDS_AHEAD * of_tries + of_train <= spare).sum(dtype=np.int32))

    # Swapping old pivots may need the whole train afresh. In the first sweep that costs little.
    nothing = xp.zeros((1, layout.num_bonds, 2), np.int32)
    afresh = _cost(layout, state, (ranks + counts)[None], state.fibres.levels[None], nothing)[0]
    may_swap = (of_tries[-1] + afresh <= spare) | (state.phase <= Phase.FIRST_SWEEP)
    return _held_back(state, (counts > 0) & (allowed == 0))._replace(may_swap=may_swap), allowed


def cut_to_budget(
    layout: Layout, state: State, found: Elimination, ranks: Array, is_last_round: Array
) -> tuple[State, Array]:
    """After the bonds' last round, lower the ranks and the grids to what can be paid for."""
    if not may_hold(is_last_round):
        return state, ranks
    measured = state.fibres
    cut_ranks, levels = _best_train(layout, state, found, ranks, remaining(layout, state))
    cut_ranks = xp.where(is_last_round, cut_ranks, ranks)
    levels = xp.where(is_last_round, xp.minimum(levels, measured.levels), measured.levels)
    sampled_levels = xp.minimum(levels, measured.sampled_levels)
    state = state._replace(fibres=measured._replace(levels=levels, sampled_levels=sampled_levels))
    return _held_back(state, cut_ranks < ranks), cut_ranks


def _keeping(layout: Layout, pivot: Array) -> Array:
    """A tolerance that is just tight enough to keep a pivot of this size."""
    return pivot / tolerance.for_bond(layout, xp.ones((), layout.real)) / 2


def _best_train(
    layout: Layout, state: State, found: Elimination, ranks: Array, spare: Array
) -> tuple[Array, Array]:
    """The ranks and the levels for the tightest tolerance that `spare` samples can pay for."""
    goal, eps = state.goal, np.finfo(layout.real).eps
    tightest = xp.maximum(goal.working / goal.unit, eps)
    shares = tightest ** np.linspace(1, 0, NUM_TOLERANCES, dtype=layout.real)
    # The loosest leaves one pivot at the most, and an infinite one none.
    loosest = _keeping(layout, goal.unit)
    ends = np.array([0, np.inf], layout.real)
    tolerances = xp.concatenate([ends[:1], shares * goal.unit, loosest[None], ends[1:]])
    options, levels = _trains(layout, state, found, ranks, tolerances)
    # A later sweep only adds to the train that has been paid for, unless not even that is left.
    keeps_old = ((state.phase == Phase.LATER_SWEEP) & (tolerances < np.inf))[:, None]
    old_ranks = xp.minimum(state.crosses.is_sampled.sum(axis=2, dtype=np.int32).min(axis=1), ranks)
    options = xp.maximum(options, keeps_old * old_ranks)
    levels = xp.maximum(levels, keeps_old * state.fibres.sampled_levels)
    costs = _cost(layout, state, options, levels, _num_old(state, found, options))
    choice = pivoting.first_true(costs <= xp.maximum(spare, 0))
    return get(options, choice), get(levels, choice)
