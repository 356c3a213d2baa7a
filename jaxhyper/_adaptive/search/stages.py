"""What a search does with the samples of its bonds, its cores, its fibres and its breaks."""

import functools

import numpy as np
from jax import Array

from jaxhyper._adaptive import tolerance
from jaxhyper._adaptive.cross import bonds, pivoting, slots
from jaxhyper._adaptive.cross.bonds import Crosses
from jaxhyper._adaptive.cross.candidates import Gaps
from jaxhyper._adaptive.fibres import breaks, chop, fibres, pieces
from jaxhyper._adaptive.fibres.chop import Resolution
from jaxhyper._adaptive.layout import NUM_WORST, Layout
from jaxhyper._adaptive.nested_grids import FIRST_DEGREE
from jaxhyper._adaptive.search import budget, global_pivots, limits
from jaxhyper._adaptive.search.state import Stage, State, gaps
from jaxhyper._adaptive.search.termination import Phase
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import may_hold, when

# Each pair is the least and the most, between which `Layout.by_design` chooses.
# The random candidates of a bond in one round.
CANDIDATES, CANDIDATES_IN_TWO = (1, 6), (1, 22)
# The worst points of a test that become candidates, and those at which the fibres are checked.
TRIED_WORST, CHECKED_WORST = (2, NUM_WORST), (1, NUM_WORST)
# The candidates for each eight places where an error can hide. Those are the pivots, or, in two
# variables and with no budget to plan, both sides of each gap between them.
CANDIDATES_BY_RANK, SIDES = (0, 3), 2
# A bond rests once it takes this many candidates to find a pivot.
FUTILE = 24
# Fibres need not beat what the crosses have left by more than this factor.
FIBRE_MARGIN = 30


def after_bonds(layout: Layout, state: State) -> State:
    """Choose pivots. Give candidates to each bond that has gained some, or go on to the cores."""
    old, noise_size = state.crosses, state.fibres.resolution.noise.max()
    found, wanted = pivoting.factorise(layout, old, state.goal, noise_size, state.may_swap)
    ranks = xp.minimum(wanted, limits.highest_ranks(layout, state, found))
    was_tried = old.num_candidates > 0
    is_full = xp.where(was_tried, wanted > ranks, old.is_full)

    gains = xp.abs(ranks - old.ranks)
    is_gaining = (FUTILE * gains > old.num_candidates) & ~is_full
    if layout.has_budget:
        counts = _candidate_counts(layout, state, gains, is_gaining, ranks)
        state, counts = budget.affordable_candidates(layout, state, found, ranks, counts)
        state, ranks = budget.cut_to_budget(layout, state, found, ranks, ~counts.any())
    kept, steps = slots.keep(layout, old, found, ranks)
    state = state._replace(crosses=kept)
    between = gaps(layout, state)
    if not layout.has_budget:
        num_places = SIDES * between.counts.max() if layout.ndim == 2 else ranks
        counts = _candidate_counts(layout, state, gains, is_gaining, num_places)

    left = pivoting.at_step(xp.minimum(xp.abs(found.pivots), found.sizes * state.goal.unit), ranks)
    residuals = xp.where(was_tried | (ranks != old.ranks), left, old.residuals)
    # Only the stages after the last round read the inverses.
    inverses = when(
        ~counts.any(), lambda _: slots.inverses(layout, found, steps, ranks), kept.inverses
    )
    crosses = kept._replace(
        inverses=inverses, residuals=residuals, is_full=is_full, num_candidates=counts
    )
    if may_hold(counts.any()):
        crosses = _with_candidates(layout, state._replace(crosses=crosses), between)
    stage = xp.where(counts.any(), Stage.BONDS, Stage.CORES)
    return state._replace(crosses=crosses, stage=stage, num_rounds=state.num_rounds + 1)


def _num_given(layout: Layout, state: State) -> Array:
    """The worst points of the last test that are among the next candidates."""
    count = xp.where(state.phase == Phase.RANK_ONE, 1, layout.by_design(*TRIED_WORST))
    return count * (state.num_rounds == 0)


def _candidate_counts(
    layout: Layout, state: State, gains: Array, is_gaining: Array, num_places: Array
) -> Array:
    """The candidates that each bond would like, if an error could hide in so many places."""
    is_open = (is_gaining | (state.num_rounds == 0)) & (state.phase != Phase.RANK_ONE)
    least = layout.by_design(*(CANDIDATES_IN_TWO if layout.ndim == 2 else CANDIDATES))
    usual = xp.maximum(least, layout.by_design(*CANDIDATES_BY_RANK) * num_places // 8)
    # A bond that has gained many pivots is likely to gain more.
    more = xp.where(gains < usual, gains // 2, gains)
    counts = _num_given(layout, state) + is_open * (usual + more)
    return xp.minimum(counts, bonds.max_candidates(layout)).astype(np.int32)


def _with_candidates(layout: Layout, state: State, between: Gaps) -> Crosses:
    crosses, seed, given = state.crosses, state.seed, state.validation.worst_points

    def with_extremes(worst: Array) -> Array:
        mixed = xp.stack([global_pivots.extremes(layout, state), worst[:2]], axis=1)
        return mixed.reshape(worst.shape)

    # The worst points of a g of rank one tell little, so f's extremes take turns with them.
    given = when((state.phase == Phase.FIRST_SWEEP) & (state.num_rounds == 0), with_extremes, given)
    points = bonds.draw_candidates(layout, crosses, seed, between, given, _num_given(layout, state))
    points = pieces.off_breaks(layout, state.fibres.pieces, points)
    return bonds.with_candidates(layout, crosses, seed, points)


def after_cores(layout: Layout, state: State) -> State:
    """Start on the fibres of the new pivots. After a failed test, its worst points check all."""
    crosses, has_failed = state.crosses, state.phase == Phase.LATER_SWEEP
    checked = state.fibres._replace(
        checks=xp.copy(state.validation.worst_points.T),
        num_checks=has_failed * xp.int32(layout.by_design(*CHECKED_WORST)),
        num_sampled_checks=xp.int32(0),
    )
    if layout.has_budget:
        # Beyond the budget the checks are left out. In one variable, so is the only fibre.
        fits = fibres.missing(layout, checked, crosses).total <= budget.remaining(layout, state)
        checked = checked._replace(num_checks=checked.num_checks * fits)
        if layout.ndim == 1:
            crosses = crosses._replace(ranks=crosses.ranks * (fits | has_failed))
        state = state._replace(is_out_of_samples=state.is_out_of_samples | ~fits)
    return state._replace(crosses=crosses, fibres=checked, stage=xp.int32(Stage.FIBRES))


def _fibre_tolerance(state: State, working: Array) -> Array:
    return xp.maximum(working, state.crosses.residuals.max() / FIBRE_MARGIN)


def _piece_tolerance(layout: Layout, state: State) -> Array:
    return tolerance.for_grid(layout, _fibre_tolerance(state, state.goal.unfloored))


def _judge_grids(layout: Layout, state: State) -> Resolution:
    measured, goal = state.fibres, state.goal
    working = _fibre_tolerance(state, goal.working) / goal.unit
    allowed = chop.Allowances(
        grid=tolerance.for_grid(layout, working),
        chop=tolerance.for_chop(layout, working),
        noise=goal.accepted / goal.unit,
    )
    judged = chop.judge(
        measured.envelopes / goal.unit,
        fibres.grids(layout, measured.levels).degrees,
        FIRST_DEGREE << measured.levels,
        np.array(layout.max_degrees),
        measured.misfits / goal.unit,
        allowed,
    )
    return judged._replace(errors=judged.errors * goal.unit, noise=judged.noise * goal.unit)


def after_fibres(layout: Layout, state: State) -> State:
    """Judge the fibres. Refine the axes that are not resolved, or go on to the test."""
    crosses, goal = state.crosses, state.goal
    measured = fibres.measure(layout, state.fibres, crosses, state.domain, goal)
    is_sampled = xp.stack([bonds.in_use(crosses)] * 2, axis=1)
    state = state._replace(fibres=measured, crosses=crosses._replace(is_sampled=is_sampled))
    if any(layout.is_piecewise):
        allowed = _piece_tolerance(layout, state)
        marked, in_pieces = pieces.judge(layout, measured.pieces, state.domain, goal.scale, allowed)
        measured = measured._replace(pieces=marked)
    judged = fibres.by_kind(
        layout, functools.partial(_judge_grids, layout, state), lambda: in_pieces
    )
    state = state._replace(fibres=measured._replace(resolution=judged))

    may_refine = limits.may_refine(layout, state)
    refines = judged.is_unresolved & may_refine
    doubles = refines & ~layout.has_pieces
    if layout.has_budget:
        state, doubles = budget.affordable_doublings(layout, state, doubles)
    stage = xp.where(doubles.any(), Stage.FIBRES, Stage.TEST)
    return state._replace(
        fibres=state.fibres._replace(levels=measured.levels + doubles),
        may_refine=may_refine,
        stage=xp.where((refines & layout.has_pieces).any(), Stage.BREAKS, stage),
        num_rounds=xp.int32(0),
    )


def after_breaks(layout: Layout, state: State) -> State:
    """Go on with the search for breaks. When it ends, sample the new pieces."""
    allowed, harmless = _piece_tolerance(layout, state), pieces.harmless_noise(state.goal)
    split = breaks.bisect(state.fibres.pieces, state.domain, allowed, harmless)
    state = state._replace(fibres=state.fibres._replace(pieces=split))
    most = limits.most_pieces(layout, state) - split.counts
    if layout.has_budget:
        state, most = budget.affordable_cuts(layout, state, most)
    chosen = breaks.choose(split, most)
    is_owed = fibres.missing(layout, state.fibres, state.crosses).total > 0
    stage = xp.where(is_owed, Stage.FIBRES, Stage.TEST)
    return state._replace(
        fibres=state.fibres._replace(pieces=chosen),
        stage=xp.where(chosen.is_searched.any(), Stage.BREAKS, stage),
    )
