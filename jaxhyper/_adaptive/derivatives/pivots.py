"""Find pivots that are right for f's derivatives too, at the least rank that passes a test.

Pivots chosen for f alone do not always serve: exp(c·xy) has rank 1 at c = 0, and its derivative xy
lies outside that space. So a search under a derivative makes the attempts of `Attempt` in turn,
until one succeeds. They run on NumPy if the primal values are concrete, and otherwise in one loop,
so that the search is compiled once.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.derivatives import eager, jumps, tangents
from jaxhyper._adaptive.drivers import traced
from jaxhyper._adaptive.drivers.traced import Driver
from jaxhyper._adaptive.fibres import fibres
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.search.state import Settings, State, start
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._adaptive.validation import residuals
from jaxhyper._adaptive.validation.design import Design
from jaxhyper._core.arrays import nan_to_inf, round_up
from jaxhyper._core.backend import lax, numpy_form, xp
from jaxhyper._core.buffers import extent, for_range, repeat_while
from jaxhyper._core.compact import reduce_together, window
from jaxhyper._core.info import Status
from jaxhyper._core.loops import frozen_cond
from jaxhyper._sampling.mixture import DERIVATIVE_SHARE, Mixture

# How far max |f| may pass the value for which the derivatives were sized.
SCALE_SLACK = 100.0
# Derivatives lose a digit or so to f, so f's own pivots aim this much lower.
OWN_SAFETY = 1 / 16
# Derivatives that do not fit are weakened until their error is this share of f's tolerance.
WEAK_SHARE = 1 / 4


class Attempt(enum.IntEnum):
    """What a search fits its pivots to."""

    #: f. That serves first derivatives while f keeps its rank.
    OWN = 0
    #: f plus one random mixture of its derivatives. No other mixture has a higher rank, so this
    #: serves all first derivatives, and f too, as changes of that sum. The rank doubles.
    GENERIC = 1
    #: f plus a new mixture for each column. The rows then fit every derivative of any order, and
    #: only the last core changes. The rank can grow with the number of parameters.
    SPANNING = 2
    #: The same with stronger derivatives, since f proved far larger than they were sized for.
    RESCALED = 3
    #: The same with weaker ones. They did not fit, but f is still to meet its tolerance.
    WEAKENED = 4
    #: f alone, when even that fails.
    LAST = 5
    NONE = 6


class Found(NamedTuple):
    """A finished search. Its status and its error speak for the derivatives too."""

    state: State
    attempt: Array
    next_attempt: Array
    next_strength: Array  #: of the derivatives in the mixture


_run = numpy_form(eager.run)(traced.run)


@numpy_form(eager.sample_for_test)
def _sample_for_test(driver: Driver, mixture: Mixture, x: Array, valid: Array) -> Array:
    """A mixture of derivatives that the generic search has not seen."""
    return mixture.sample(x, xp.int32(1), valid)[0]


def early_attempts(layout: Layout, num_parameters: int) -> tuple[Attempt, ...]:
    """The attempts that are worth their work because spanning pivots could need a high rank.

    In two variables the degree bounds the rank. One parameter at most doubles it, as generic pivots
    would too, and an eager search can afford that. A budget could not foresee the tests' samples.
    """
    if layout.ndim <= 2 or layout.has_budget:
        return ()
    if num_parameters > 1:
        return Attempt.OWN, Attempt.GENERIC
    return () if layout.max_rank >= 2 * layout.usual_rank else (Attempt.OWN,)


def varies_all_cores(attempt: Array) -> Array:
    """Whether the derivative of these pivots' train needs fresh samples of more than one core."""
    return (attempt <= Attempt.GENERIC) | (attempt == Attempt.LAST)


def tangent_sizes(layout: Layout, state: State, attempt: Array) -> Array:
    """The coefficients to keep of fresh samples. f's own pivots were chopped for f alone."""
    pairs = zip(layout.bases, layout.usual_degrees, strict=True)
    most = np.where(layout.has_pieces, 0, [basis.size(n) for basis, n in pairs]).astype(np.int32)
    on_grid = xp.minimum(fibres.num_nodes(layout, state.fibres), most)
    return xp.maximum(state.fibres.resolution.sizes, xp.where(attempt == Attempt.OWN, on_grid, 0))


def find_pivots(
    driver: Driver,
    early: tuple[Attempt, ...],
    mixture: Mixture,
    settings: Settings,
    tolerance: Tolerance,
    design: Design,
) -> Found:
    """Search. Derivatives that do not fit are reported, and leave the value of f unharmed."""
    layout, none = driver.layout, xp.int32(Attempt.NONE)
    empty = start(layout, settings, tolerance, design)
    if not mixture.steps:
        state = _run(driver, mixture, empty, xp.bool_(False))
        return Found(state, xp.int32(Attempt.SPANNING), none, state.error)
    tries_own = bool(early) and len(mixture.steps) == 1
    assumed_scale = xp.asarray(mixture.assumed_scale)

    def make_attempt(last: Found) -> Found:
        attempt, strength, spent = last.next_attempt, last.next_strength, last.state.num_samples
        # Half of a budget is left for sampling the last core again, and a third for each retry.
        budget = (settings.budget - settings.budget // 2 - spent) * 2 // 3
        rank = xp.where(attempt == Attempt.GENERIC, settings.max_rank // 2, settings.max_rank)
        state = start(layout, settings._replace(budget=budget, max_rank=rank), tolerance, design)
        safety = xp.where(attempt == Attempt.OWN, OWN_SAFETY, state.goal.safety)
        state = state._replace(
            goal=state.goal._replace(scale=assumed_scale, safety=safety),
            # An attempt reads only its own series, so their large buffer need not be cleared.
            fibres=state.fibres._replace(series=last.state.fibres.series),
        )
        current = dataclasses.replace(mixture, strength=strength)
        state = _run(driver, current, state, attempt >= Attempt.SPANNING)

        passes, count = state.status == Status.CONVERGED, xp.int32(0)
        if tries_own:
            test = functools.partial(_test_tangents, driver, early, mixture, state, attempt)
            untested = passes, count
            is_due = passes & (attempt <= Attempt.GENERIC)
            passes, count = frozen_cond(is_due, test, lambda: untested)
        following = _follow(early, attempt, strength, state, passes, assumed_scale)
        # The first failure of spanning pivots stays the report, unless f itself is not finite.
        has_failed = (attempt >= Attempt.WEAKENED) & xp.isfinite(state.goal.scale)
        state = state._replace(
            status=xp.where(has_failed, last.state.status, state.status),
            error=xp.where(has_failed, last.state.error, state.error),
            num_samples=spent + state.num_samples + count,
        )
        return Found(state, attempt, *following)

    first = xp.int32(Attempt.OWN if tries_own else Attempt.SPANNING)
    empty = empty._replace(num_samples=xp.int32(mixture.num_sizing_samples))
    found = Found(empty, none, first, xp.asarray(not tries_own, layout.real))
    found = repeat_while(lambda last: last.next_attempt != Attempt.NONE, make_attempt, found)
    if any(layout.is_piecewise):
        found = found._replace(state=jumps.report_moving(layout, mixture, found.state))
    return found


def _follow(
    early: tuple[Attempt, ...],
    attempt: Array,
    strength: Array,
    state: State,
    passes: Array,
    assumed_scale: Array,
) -> tuple[Array, Array]:
    """The attempt that follows this one, and the strength of its derivatives."""
    growth = state.goal.scale / assumed_scale
    is_drowned = (attempt == Attempt.SPANNING) & (growth > SCALE_SLACK * strength)
    weaker = strength * WEAK_SHARE * state.goal.requested / (state.error * state.goal.scale)
    after_early = xp.where(attempt + 1 < len(early), attempt + 1, Attempt.SPANNING)
    rules: list[tuple[Any, Any, Any]] = [
        (passes & is_drowned, Attempt.RESCALED, growth),
        (passes | (attempt == Attempt.LAST), Attempt.NONE, 0),
        # If f alone misses its tolerance, other pivots would do no better.
        ((attempt == Attempt.OWN) & (state.status != Status.CONVERGED), Attempt.NONE, 0),
        (attempt <= Attempt.GENERIC, after_early, xp.where(growth > SCALE_SLACK, growth, 1)),
        ((attempt < Attempt.WEAKENED) & xp.isfinite(weaker), Attempt.WEAKENED, weaker),
    ]
    following, next_strength = xp.int32(Attempt.LAST), xp.zeros_like(strength)
    for applies, its_attempt, its_strength in reversed(rules):
        following = xp.where(applies, xp.int32(its_attempt), following)
        next_strength = xp.where(applies, its_strength, next_strength)
    return following, next_strength.astype(strength.dtype)


def _test_tangents(
    driver: Driver, early: tuple[Attempt, ...], mixture: Mixture, state: State, attempt: Array
) -> tuple[Array, Array]:
    """Whether the pivots give a new mixture of derivatives at the last test's points, and its cost.

    Generic pivots must also give f itself as such a change.
    """
    layout, goal = driver.layout, state.goal
    in_use = residuals.in_use(layout, state.validation)
    batch = extent(len(in_use), residuals.batch_size(layout))
    points = xp.where(in_use[:, None], state.validation.points, state.validation.points[:1])
    sizes = tangent_sizes(layout, state, attempt)
    chopped = tangents.with_sizes(state.fibres, sizes)
    skeleton = tangents.Skeleton(
        layout, state.crosses, chopped, state.domain, is_tight=False, is_reversible=False
    )

    def test(is_slope: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        strength = xp.asarray(is_slope, layout.real)
        part = dataclasses.replace(mixture, weight=1 - strength, strength=strength)
        sample = functools.partial(_sample_for_test, driver, part)
        fresh, count = tangents.resample(skeleton, sample, xp.bool_(True))
        evaluate = tangents.change_at_points(layout, state, fresh, sizes)

        def compare(first: Array, largest: Any) -> Any:
            x = window(points, (batch,), first)
            exact = sample(x, xp.ones(batch, bool))
            moduli = (abs(each).ravel() for each in (evaluate(x.T) - exact, exact))
            found = reduce_together(*((lax.max, nan_to_inf(m)) for m in moduli))
            return tuple(map(xp.maximum, largest, found))

        error, size = for_range(0, len(points), batch, compare, (xp.zeros_like(goal.scale),) * 2)
        allowed = goal.tolerance.atol + goal.tolerance.loosest_rtol * size / DERIVATIVE_SHARE
        passes = xp.isfinite(size) & (error <= xp.where(is_slope, allowed, goal.accepted))
        return so_far[0] & passes, xp.int32(so_far[1] + count + round_up(len(points), batch))

    untested = xp.bool_(True), xp.int32(0)
    if Attempt.GENERIC not in early:
        return test(xp.int32(1), untested)
    return for_range(attempt == Attempt.OWN, 2, 1, test, untested)
