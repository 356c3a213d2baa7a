"""What a search does with the samples of a test: measure g, test further, stop, or sweep again."""

import functools

import numpy as np
from jax import Array

from jaxhyper._adaptive import noise, train
from jaxhyper._adaptive.fibres import fibres
from jaxhyper._adaptive.layout import NUM_WORST, Layout
from jaxhyper._adaptive.search import budget, global_pivots, termination
from jaxhyper._adaptive.search.state import Stage, State
from jaxhyper._adaptive.search.termination import Evidence, Phase
from jaxhyper._adaptive.validation import residuals
from jaxhyper._adaptive.validation.residuals import Validation
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import when
from jaxhyper._core.compact import put

# A test that the budget cuts short might have raised the error this much.
DOUBT = 3


def after_test(layout: Layout, state: State) -> State:
    """Measure g at the points of the test, and decide what comes next."""
    last_error = state.validation.worst_errors[0]
    state = _measure(layout, state)
    now = evidence(layout, state)
    stops = termination.should_stop(now, state.history)

    count = xp.minimum(budget.test_size(layout, state), residuals.batch_size(layout) - NUM_WORST)
    if layout.has_budget:
        count = xp.minimum(count, state.settings.budget - state.num_samples - layout.chunk + 1)
    is_due = global_pivots.wants_another_round(layout, state, count, last_error, stops)
    is_cut_short = stops & is_due & (count <= 0)
    now = now._replace(
        error=now.error * xp.where(is_cut_short, DOUBT, 1).astype(layout.real),
        is_out_of_samples=now.is_out_of_samples | is_cut_short,
    )
    state = state._replace(status=termination.status(now), error=now.error / state.goal.unit)

    tests_on = is_due & (count > 0)
    state = when(tests_on, functools.partial(_next_round, layout, count), state)
    state = when(~tests_on & ~stops, functools.partial(_next_sweep, layout, now), state)
    return state._replace(stage=xp.where(~tests_on & stops, Stage.DONE, state.stage))


def measure(
    layout: Layout, state: State, validation: Validation, num_scattered: Array
) -> Validation:
    """Compare the state's g with f at the points of `validation`. See `residuals.measure`."""
    parts = state.crosses, state.fibres, state.cores, state.domain
    g = functools.partial(train.evaluate, layout, *parts)
    return residuals.measure(layout, validation, g, state.crosses.ranks, num_scattered)


def _measure(layout: Layout, state: State) -> State:
    def take_design(state: State) -> State:
        validation, typical = residuals.take_design(layout, state.validation)
        goal = state.goal._replace(typical=xp.minimum(typical, state.goal.scale))
        return state._replace(validation=validation, goal=goal)

    is_first = state.num_rounds == 0
    state = when(is_first & (state.phase == Phase.SURVEY), take_design, state)
    # A g of rank one is tested only to find its worst points, so part of the design will do.
    part = min(layout.num_scattered, residuals.batch_size(layout))
    num_scattered = is_first * xp.where(state.phase == Phase.RANK_ONE, part, layout.num_scattered)
    return state._replace(validation=measure(layout, state, state.validation, num_scattered))


def evidence(layout: Layout, state: State) -> Evidence:
    """Sum up the last test, the bonds and the fibres."""
    judged, crosses, goal = state.fibres.resolution, state.crosses, state.goal
    # The error is the largest that the test has met, or that the bonds and the fibres show.
    shown = xp.maximum(crosses.residuals.max(), judged.errors.max())
    is_final = ~judged.is_unresolved | ~state.may_refine
    at_limit = xp.where(is_final & (judged.errors > goal.requested), judged.errors, 0).max()
    rank_residual = xp.where(crosses.is_full, crosses.residuals, 0).max()
    # A small error that does not fall is most likely that of a solver, which changes its steps.
    is_slight = state.validation.is_rounding | (judged.errors <= noise.SOLVER_JUMP * goal.scale)
    return Evidence(
        error=xp.maximum(state.validation.worst_errors[0], shown),
        requested=goal.requested,
        accepted=goal.accepted,
        size=(crosses.ranks.sum() + fibres.num_nodes(layout, state.fibres).sum()).astype(np.int32),
        limit_floor=xp.maximum(at_limit, rank_residual),
        noise_floor=noise.PEAK * xp.where(is_final, judged.noise, 0).max(),
        truncation=xp.where(judged.is_flat & is_slight, 0, judged.errors).max(),
        rank_residual=rank_residual,
        may_be_singular=global_pivots.may_be_singular(layout, state),
        is_out_of_samples=state.is_out_of_samples,
    )


def _next_round(layout: Layout, count: Array, state: State) -> State:
    fresh = global_pivots.fresh_points(layout, state)
    points = put(state.validation.points, fresh, NUM_WORST)
    validation = state.validation._replace(points=points, num_fresh=count)
    return state._replace(validation=validation, num_rounds=state.num_rounds + 1)


def _next_sweep(layout: Layout, now: Evidence, state: State) -> State:
    history, tightening = termination.before_next_sweep(now, state.history, layout.ndim)
    return state._replace(
        history=history,
        goal=state.goal._replace(safety=(state.goal.safety * tightening).astype(layout.real)),
        stage=xp.int32(Stage.BONDS if layout.ndim > 1 else Stage.CORES),
        num_rounds=xp.int32(0),
        is_out_of_samples=xp.bool_(False),
    )
