"""The search: a tensor cross interpolation that finds its own ranks, degrees and breaks.

    TEST g = 0 at the initial design; the point where |f| is largest is the first pivot
    repeat:                                                             the first time at rank one
        BONDS   add candidate rows and columns, until no bond finds more pivots
        CORES   sample f where the pivots of neighbouring bonds meet
        FIBRES  sample f along each axis through its pivots; double the grid until it is resolved
        BREAKS  on a piecewise axis, split the pieces that are not resolved instead
        TEST    compare g with f at the design, and search further from the worst points
        stop, or make those points the next sweep's first candidates    see termination.py

Each repeat is a sweep, and `termination.Phase` tells the first ones apart. The worst points are the
global pivots of Núñez Fernández et al. (2025). A sample is asked for again only if its pivot gives
way to a far better one.

So that a compiled search holds f once, the stages are the states of one loop. Each step samples
what its stage lacks, and then lets the stage act on that and name the next.

The same code runs on NumPy and under a trace. There `may_hold` is always true and `extent` is a
fixed capacity; on NumPy they are the condition and the count themselves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive import train
from jaxhyper._adaptive.cross import bonds
from jaxhyper._adaptive.fibres import breaks, fibres
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.requests import Request, mix, one_of, store_further_entries
from jaxhyper._adaptive.search import stages, testing
from jaxhyper._adaptive.search.state import Stage, State
from jaxhyper._adaptive.search.termination import Phase
from jaxhyper._adaptive.validation import residuals
from jaxhyper._core.arrays import round_up
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent, for_range, may_hold, resized, scatter, when

# The points that compiled code asks for at once, and the most numbers that NumPy does.
POINT_TILE, MAX_ENTRIES = 256, 2**22

ACTIONS: dict[Stage, Callable[[Layout, State], State]] = {
    Stage.TEST: testing.after_test,
    Stage.BONDS: stages.after_bonds,
    Stage.CORES: stages.after_cores,
    Stage.FIBRES: stages.after_fibres,
    Stage.BREAKS: stages.after_breaks,
}


class Samples(NamedTuple):
    """What a driver gives for some points."""

    values: Array  #: (points, values)
    modulus: Array  #: max |f| among them, or infinity if one is not finite
    cost: Any  #: the samples that count towards the budget


#: Takes points `(n, ndim)`, their sketch indices, and how many of the first are not padding.
Sampler = Callable[[Array, Array, Array], Samples]


def is_running(state: State) -> Array:
    """Whether the search has more steps to take."""
    return state.stage != Stage.DONE


def step(layout: Layout, sample: Sampler, state: State, tile: int = POINT_TILE) -> State:
    """Sample what the stage lacks, and act on it. Compiled code asks for `tile` points at once."""
    state = _take_samples(layout, sample, _with_buffers(layout, state), tile)
    # A sample that is not finite ends the search.
    stage = xp.where(xp.isfinite(state.goal.scale), state.stage, Stage.DONE)
    state = state._replace(stage=stage)
    for each, act in ACTIONS.items():
        if _has_stage(layout, each):
            state = when(stage == each, functools.partial(act, layout), state)
    # A stage that opens with no samples is still the same round of random points.
    needs_none = (state.stage == Stage.BONDS) | (state.stage == Stage.BREAKS)
    needs_none |= (state.stage == Stage.CORES) & (layout.ndim <= 2)
    keeps_seed = needs_none & (state.stage != stage)
    return state._replace(seed=xp.where(keeps_seed, state.seed, state.seed + 1))


def _has_stage(layout: Layout, stage: Stage) -> bool:
    return {Stage.BONDS: layout.ndim > 1, Stage.BREAKS: any(layout.is_piecewise)}.get(stage, True)


def _with_buffers(layout: Layout, state: State) -> State:
    """On NumPy, give the stage fresh buffers of just the size that it needs."""
    if may_hold(state.stage == Stage.CORES):
        state = state._replace(cores=resized(state.cores, None, *[state.crosses.ranks.max()] * 3))
    if may_hold(state.stage == Stage.FIBRES):
        state = state._replace(fibres=fibres.with_buffers(layout, state.fibres, state.crosses))
    return state


def _requests(layout: Layout, state: State) -> dict[Stage, Request]:
    """What each stage would ask for. On NumPy that is the current stage alone."""
    crosses, requests = state.crosses, {}
    if may_hold(state.stage == Stage.TEST):
        is_fresh = state.num_rounds > 0
        is_design = (state.phase == Phase.SURVEY) & ~is_fresh
        requests[Stage.TEST] = residuals.request(layout, state.validation, is_design, is_fresh)
    if layout.ndim > 1 and may_hold(state.stage == Stage.BONDS):
        requests[Stage.BONDS] = bonds.request(layout, crosses)
    if layout.ndim > 2 and may_hold(state.stage == Stage.CORES):
        requests[Stage.CORES] = train.request(layout, crosses)
    if may_hold(state.stage == Stage.FIBRES):
        requests[Stage.FIBRES] = fibres.request(layout, state.fibres, crosses, state.domain)
    if any(layout.is_piecewise) and may_hold(state.stage == Stage.BREAKS):
        on_fibres = functools.partial(fibres.on_fibres, layout, crosses)
        requests[Stage.BREAKS] = breaks.request(state.fibres.pieces, on_fibres)
    return requests


def _take_samples(layout: Layout, sample: Sampler, state: State, tile: int) -> State:
    """Sample the current stage's request, tile by tile, into that stage's buffer."""
    if not (requests := _requests(layout, state)):
        return state
    request = one_of(list(requests.values()), [state.stage == stage for stage in requests])
    total = request.total
    most = round_up(MAX_ENTRIES // (layout.num_values + layout.ndim) + 1, layout.chunk)
    size = extent(xp.minimum(total, most), tile)
    buffers = {
        Stage.TEST: state.validation.values,
        Stage.BONDS: state.crosses.blocks,
        Stage.CORES: state.cores,
        Stage.FIBRES: state.fibres.values,
        Stage.BREAKS: state.fibres.pieces.trials,
    }

    def take_tile(first: Array, found: tuple[dict[Stage, Array], Array, Array]) -> Any:
        filled, scale, num_samples = found
        numbers = first + xp.arange(size, dtype=np.int32)
        # Padding repeats the last point.
        points, places = request.entries(xp.minimum(numbers, total - 1))
        sketches = points[:, -1].astype(np.int32)
        count = xp.minimum(total - first, size)
        values, modulus, cost = sample(points[:, :-1], xp.maximum(sketches, 0), count)
        mixed, filled = mix(values, sketches), dict(filled)
        for stage, buffer in filled.items():
            own = xp.where((state.stage == stage) & (numbers < total), places, buffer.size)
            filled[stage] = scatter(buffer, own, mixed)
            if stage in (Stage.TEST, Stage.FIBRES):
                filled[stage] = store_further_entries(filled[stage], own, sketches, values)
        return filled, xp.maximum(scale, modulus), num_samples + cost

    start = {stage: buffers[stage] for stage in requests}, state.goal.scale, state.num_samples
    filled, scale, num_samples = for_range(0, total, size, take_tile, start)
    buffers |= filled
    pieces = state.fibres.pieces._replace(trials=buffers[Stage.BREAKS])
    return state._replace(
        goal=state.goal._replace(scale=scale),
        num_samples=num_samples,
        validation=state.validation._replace(values=buffers[Stage.TEST]),
        crosses=state.crosses._replace(blocks=buffers[Stage.BONDS]),
        cores=buffers[Stage.CORES],
        fibres=state.fibres._replace(values=buffers[Stage.FIBRES], pieces=pieces),
    )
