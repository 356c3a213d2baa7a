"""The steps of each method. An eager call looks between them, to spare the next step padding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import loops
from jaxhyper._core.arrays import is_traced
from jaxhyper._hyperinterpolation.cur import assembly, pivoted, shells
from jaxhyper._hyperinterpolation.cur.assembly import CURMethod, Draft
from jaxhyper._hyperinterpolation.cur.passes import (
    PASS_WIDTH,
    Axes,
    Choice,
    CrossProducts,
    first_line_weights,
    gather,
    is_small,
    pass_width,
)
from jaxhyper._sampling.target import Target

# With fewer coefficients than this on each axis, padding costs less than a compile for each width.
LONG_AXIS = 1024


def at_indices(target: Target, plan: CURMethod, indices: tuple[Any, ...], rtol: Array) -> Draft:
    """The CUR on the user's frequencies."""
    is_symmetric = all(
        axis.lines_per_frequency == 1 or (not is_traced(k) and set(k) == set(-k))
        for axis, k in zip(plan.axes, indices, strict=True)
    )
    gathered = gather(target, plan.axes, is_symmetric, indices)
    return assembly.from_indices(_source(target, plan), plan, is_symmetric, *gathered, rtol)


def by_shells(
    target: Target,
    plan: CURMethod,
    method: str,
    blocks: tuple[int, ...],
    max_rank: int,
    rtol: Array,
) -> Draft:
    """The CUR by one of the paper's algorithms."""
    axes = plan.axes
    capacities = tuple(shells.shell_capacity(axis, max_rank) for axis in axes)
    limits, steps = np.array([capacities, list(map(min, blocks, capacities))], np.int32)
    # Most runs end within one pass, and need no more room than it fills.
    room = tuple(min(pass_width(target, axes, capacities), capacity) for capacity in capacities)
    grown = shells.first_pass(target, axes, room, first_line_weights(axes, room, target.dtype))
    if room == capacities or not is_traced(grown):
        grown = shells.grow_shells(None, axes, method, grown, limits, steps, rtol)
    if room != capacities and (is_traced(grown) or grown.unfinished):
        grown = grown._replace(skeleton=grown.skeleton.with_room(*capacities))
        grown = shells.grow_shells(target, axes, method, grown, limits, steps, rtol)
    width = _width(axes, grown.sizes, max(capacities))
    return assembly.from_shells(_source(target, plan), plan, width, grown, rtol)


class _Attempt(NamedTuple):
    """The lines of A at the pivots of one model, and that model's leading singular vectors."""

    choice: Choice
    skeleton: CrossProducts
    leading: Array


def by_pivots(target: Target, plan: CURMethod, max_rank: int, rtol: Array) -> Draft:
    """The CUR on the pivots of a guess if that meets the tolerance, and else of a sketch."""
    axes, source = plan.axes, _source(target, plan)
    capacity = pivoted.sketch_capacity(target, axes, max_rank)

    def sketched() -> tuple[CrossProducts, Array]:
        return pivoted.sketch(target, axes, capacity, rtol)

    def attempt(model: CrossProducts, used: Array) -> _Attempt:
        pivots = pivoted.choose(axes, _width(axes, used, capacity), max_rank, model, rtol)
        choice, skeleton = gather(target, axes, False, pivots.frequencies)
        return _Attempt(choice, skeleton.after(model), pivots.leading)

    def cross_core(tried: _Attempt) -> Draft:
        return assembly.from_pivots(None, plan._replace(is_best=False), max_rank, *tried, rtol)

    if is_small(axes):
        tried = attempt(*sketched())
    elif is_traced(guessed := pivoted.guess(target, axes, capacity, rtol)):
        tried = _at_most_twice(
            lambda is_first: attempt(*loops.frozen_cond(is_first, lambda: guessed, sketched)),
            lambda tried: cross_core(tried).error > rtol,
        )
    else:
        tried = attempt(*guessed)
        if (draft := cross_core(tried)).error > rtol:
            tried = _counting(attempt(*sketched()), tried)
        elif source is None:
            return draft
    return assembly.from_pivots(source, plan, max_rank, *tried, rtol)


def _counting(attempt: _Attempt, earlier: _Attempt) -> _Attempt:
    return attempt._replace(skeleton=attempt.skeleton.after(earlier.skeleton))


def _at_most_twice(
    attempt: Callable[[Array], _Attempt], has_missed: Callable[[_Attempt], Array]
) -> _Attempt:
    """A first attempt, and a second if it misses, as a loop so that both share their code."""

    def step(state: tuple[Array, Array, _Attempt]) -> tuple[Array, Array, _Attempt]:
        is_first, _, earlier = state
        tried = _counting(attempt(is_first), earlier)
        return jnp.array(False), is_first & has_missed(tried), tried

    true = jnp.array(True)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, true))
    return loops.while_loop(lambda state: state[1], step, (true, true, nothing))[2]


def _source(target: Target, plan: CURMethod) -> Target | None:
    return target if plan.is_best or is_traced(target) else None


def _width(axes: Axes, used: Array, capacity: int) -> int:
    """The lines to keep room for, once a search has `used` some: a power of two if it is known."""
    if is_traced(used) or max(axis.size for axis in axes) < LONG_AXIS:
        return capacity
    return min(max(PASS_WIDTH, 1 << (int(np.max(used)) - 1).bit_length()), capacity)
