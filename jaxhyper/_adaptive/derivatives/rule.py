"""A search under a transformation: padded cores, with derivatives in all that f depends on.

The search itself is never differentiated. Under a derivative it takes two steps:

1. `pivots.py` finds pivots that fit the derivatives as well as f. To JAX they are constants.
2. `tangents.py` samples f there again. The cores are linear in those samples, so JAX can take
   their derivatives in either mode.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive import train
from jaxhyper._adaptive.cross.bonds import Crosses
from jaxhyper._adaptive.derivatives import eager, pivots, tangents
from jaxhyper._adaptive.derivatives.pivots import Attempt, Found
from jaxhyper._adaptive.drivers.result import Built
from jaxhyper._adaptive.drivers.traced import Driver
from jaxhyper._adaptive.fibres.fibres import Fibres
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.search.state import Settings, summary
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._adaptive.validation.design import BUDGET_SHARE, Design
from jaxhyper._core import loops
from jaxhyper._core.arrays import fit_shape, is_eager
from jaxhyper._core.backend import to_jax, to_numpy, uses_numpy, using_numpy, vmap, xp
from jaxhyper._core.buffers import with_extent
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info
from jaxhyper._core.rules import restrict, shielded, varying_leaves
from jaxhyper._sampling.mixture import (
    NUM_SIZING_POINTS,
    Mixture,
    derivative_aware,
    follow,
    has_concrete_primals,
    placed,
    zero_tangents,
)
from jaxhyper._sampling.target import STATIC, Target

# Sizing the derivatives may take this share of the samples of a budget's initial design.
SIZING_SHARE = 1 / 4

Operands = tuple[Settings, Tolerance, Design]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """What a search leaves for the derivatives."""

    layout: Layout = dataclasses.field(metadata=STATIC)  #: of the buffers
    capacities: Layout = dataclasses.field(metadata=STATIC)  #: of the result
    is_tight: bool = dataclasses.field(metadata=STATIC)  #: whether the buffers are fairly full
    info: Info
    attempt: Array
    crosses: Crosses
    fibres: Fibres  #: with their pieces in order, and the sizes that fresh samples are to keep
    weights: Any  #: what `train.weigh` gives, if any core but the last may vary
    zero_or_nan: Array  #: NaN if a sample was not finite


def build(
    driver: Driver, target: Target, settings: Settings, tolerance: Tolerance, design: Design
) -> Built:
    """The padded cores and breaks, and the report."""
    target, operands = placed(target, settings.ends), (settings, tolerance, design)
    operands = jax.lax.stop_gradient(operands)
    if has_concrete_primals((target, operands)):
        search = _with_rule(driver, functools.partial(_search, driver), _search_with_tangents)
    else:
        # A derivative that is already under way takes the rule at once, and traces one search.
        search = _with_rule(driver, functools.partial(_staged, driver), _staged_with_tangents)
    cores, breaks, info = search(target, operands)
    if driver.show is not None:
        driver.show(info.num_samples, info.rank, info.degree, info.error, True)
    return Built(tuple(cores), breaks, info)


def _with_rule(driver: Driver, plain: Callable[..., Any], with_tangents: Callable[..., Any]) -> Any:
    function = jax.custom_jvp(lambda target, operands: plain(target, operands))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    @standard_promotion
    def rule(primals: tuple[Target, Operands], changes: Any) -> tuple[Any, Any]:
        steps = varying_leaves(changes[0])
        (cores, breaks, info), (slopes, moves) = with_tangents(driver, *primals, steps)
        slopes = [*zero_tangents(cores[: -len(slopes)]), *slopes]
        return (cores, breaks, info), (slopes, moves or zero_tangents(breaks), zero_tangents(info))

    return function


def _search(driver: Driver, target: Target, operands: Operands) -> tuple[Any, ...]:
    cores, frozen = _find(driver, False, target, operands)
    return cores, _breaks(frozen, target.domain), frozen.info


def _search_with_tangents(
    driver: Driver, target: Target, operands: Operands, steps: dict[int, Array]
) -> tuple[Any, Any]:
    """The result of `_search`, and the tangents of those cores and breaks that vary."""
    tries_own = pivots.tries_own_pivots(driver.layout, sum(step.size for step in steps.values()))

    def varying_parts(target: Target) -> tuple[Any, Any]:
        cores, frozen = _find(driver, tries_own, target, operands)
        varying, info = _with_fresh_samples(frozen, cores, target, tuple(steps))
        breaks = _breaks(frozen, target.domain)
        # The first leaf holds the ends.
        return (varying, breaks if 0 in steps else ()), (cores[: -len(varying)], breaks, info)

    moved, start = restrict(varying_parts, target, steps)
    (varying, _), changes, (fixed, breaks, info) = jax.jvp(moved, [start], [steps], has_aux=True)
    return ([*fixed, *varying], breaks, info), changes


_staged_with_tangents = jax.jit(_search_with_tangents, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _staged(driver: Driver, target: Target, operands: Operands) -> tuple[Any, ...]:
    """`_search`, with a rule that lasts for derivatives which come later."""
    search = _with_rule(driver, functools.partial(_search, driver), _staged_with_tangents)
    return shielded(search)(target, operands)


def _find(driver: Driver, tries_own: bool, target: Target, operands: Operands) -> Any:
    """The cores and the pivots of a search that sees any derivatives which are asked of f."""
    tolerance, count = operands[1], NUM_SIZING_POINTS
    if driver.max_samples is not None:
        count = min(count, int(SIZING_SHARE * driver.max_samples / BUDGET_SHARE) + 1)

    def search(mixture: Mixture, *operands: Any) -> tuple[list[Array], Frozen]:
        if not is_eager((mixture, operands)):
            operands = loops.vary(operands, loops.varying_axes((mixture, operands)))
            found = pivots.find_pivots(driver, tries_own, mixture, *operands)
            return _freeze(driver.layout, driver.layout, found, tries_own)
        with using_numpy():
            found = pivots.find_pivots(driver, tries_own, mixture, *to_numpy(operands))
            rank = int(found.state.crosses.ranks.max()) << int(found.attempt == Attempt.GENERIC)
            capacities = eager.capacities(driver.layout, found.state, rank)
            layout, state = eager.padded(driver.layout, found.state, rank)
            varies_all = tries_own and bool(pivots.varies_all_cores(found.attempt))
            frozen = _freeze(layout, capacities, found._replace(state=state), varies_all)
        return to_jax(frozen, mixture)

    mixture = Mixture(target, tolerance.rtol, tolerance.atol, num_sizing_points=count)
    return derivative_aware(search)(mixture, *operands)


def _freeze(
    layout: Layout, capacities: Layout, found: Found, keeps_weights: bool
) -> tuple[list[Array], Frozen]:
    state, rank = found.state, layout.max_rank
    crosses, fibres, zero_or_nan = state.crosses, state.fibres, 0 * state.goal.scale

    def within(size: int) -> tuple[Any, Any]:
        series = train.trimmed(layout, fibres, fibres.series[:, :size], fibres.resolution.sizes)
        weights, weighed = train.weigh(layout, crosses, series, state.cores[:, :size, :size, :size])
        inner = vmap(train.multiply_out)(weighed, weights[1:])
        in_use = np.arange(size)[:, None] < xp.where(crosses.ranks.min() > 0, crosses.ranks[-1], 0)
        last = xp.where(in_use, series[layout.ndim - 1 :], 0).transpose(1, 2, 0)
        parts = (each + zero_or_nan for each in (weights[:1].mT, inner, last))
        cores = _padded(layout if keeps_weights else capacities, _in_order(*parts))
        padded = fit_shape(weights, [len(weights), rank]), fit_shape(weighed, state.cores.shape)
        return cores, padded if keeps_weights else None

    cores, weights = with_extent(crosses.ranks.max(), (layout.small_rank, rank), within)
    used, degrees = summary(layout, state)
    used = xp.where(found.attempt == Attempt.GENERIC, 2 * used, used)
    info = Info(
        xp.asarray(state.status, np.int32),
        xp.asarray(state.error, layout.real),
        xp.asarray(degrees, np.int32),
        xp.asarray(used, np.int32),
        xp.asarray(state.num_samples, jnp.result_type(int)),
    )
    fibres = tangents.with_sizes(fibres, pivots.tangent_sizes(layout, state, found.attempt))
    order = xp.argsort(fibres.pieces.lowers, stable=True)[..., None]
    pieces = fibres.pieces._replace(bounds=xp.take_along_axis(fibres.pieces.bounds, order, axis=1))
    # The samples themselves are large, and reverse mode would keep them.
    fibres = fibres._replace(values=fibres.values[:0], series=fibres.series[:0], pieces=pieces)
    # Padding repeats the first pivot. Where there is none, it must still be a point of the domain.
    inside = fit_shape(state.validation.points[0], [layout.ndim + 1])
    points = xp.where(crosses.ranks[:, None, None, None] > 0, crosses.points, inside)
    crosses = crosses._replace(points=points, blocks=crosses.blocks[:0])
    return cores, Frozen(
        layout, capacities, uses_numpy(), info, found.attempt, crosses, fibres, weights, zero_or_nan
    )


def _in_order(first: Array, inner: Array, last: Array) -> list[Array]:
    """The cores as a list. One variable has an empty `first`."""
    return [*([first] if len(first) else []), *inner, last]


def _padded(layout: Layout, cores: list[Array]) -> list[Array]:
    """The last cores, or all, at the layout's capacities."""
    ranks = [1, *[layout.max_rank] * (layout.ndim - 1), layout.num_values]
    shapes = list(zip(ranks, layout.max_sizes, ranks[1:], strict=False))
    return list(map(fit_shape, cores, shapes[-len(cores) :]))


def _breaks(frozen: Frozen, ends: Array) -> tuple[Array | None, ...]:
    """The breaks of each piecewise axis, which move with the given ones."""
    if not any(frozen.layout.is_piecewise):
        return (None,) * frozen.layout.ndim
    return _moving_breaks(frozen, ends)


@jax.jit
def _moving_breaks(frozen: Frozen, ends: Array) -> tuple[Array | None, ...]:
    lowers = jnp.minimum(frozen.fibres.pieces.lowers, jax.lax.stop_gradient(ends[:, -1:]))
    lowers = follow(ends, lowers.T).T
    lowers = jnp.where(lowers < ends[:, -1:], lowers, ends[:, -1:])
    breaks = jnp.hstack([lowers, ends[:, -1:]])
    return tuple(
        breaks[k, np.minimum(np.arange(count + 1), lowers.shape[1])] if count else None
        for k, count in enumerate(frozen.capacities.max_pieces.tolist())
    )


@functools.partial(jax.jit, static_argnums=3)
def _with_fresh_samples(
    frozen: Frozen, cores: list[Array], target: Target, varying: tuple[int, ...]
) -> tuple[list[Array], Info]:
    """The last cores, or all, as linear functions of fresh samples of f; and the report."""
    layout, ends = frozen.layout, jax.lax.stop_gradient(target.domain)
    domain = ends[:, :: ends.shape[1] - 1]
    skeleton = tangents.Skeleton(layout, frozen.crosses, frozen.fibres, domain, frozen.is_tight)

    def sample(x: Array, valid: Array) -> Array:
        return target.sample(x, valid).reshape(len(x), -1)

    if frozen.weights is None:
        series, count = tangents.resample_fibres(skeleton, sample, frozen.crosses.ranks[-1:])
        cores = [series.transpose(1, 2, 0)]
    else:
        fresh, count = tangents.resample(skeleton, sample, pivots.varies_all_cores(frozen.attempt))
        weights, weighed = frozen.weights
        first, inner = tangents.core_changes(layout, frozen.crosses, weights, weighed, fresh)
        last = fresh.series[layout.ndim - 1 :].transpose(1, 2, 0)
        changes = _padded(layout, _in_order(first, inner, last))
        cores = _with_changes(frozen.attempt, cores, changes)

    # A search that met NaN may have no fibres to sample, yet its derivatives must be NaN too.
    leaves = [jax.tree.leaves(target)[k] for k in varying]
    moves = sum(jnp.nansum(leaf - jax.lax.stop_gradient(leaf)).real for leaf in leaves)
    cores[-1] = cores[-1].at[0].add(frozen.zero_or_nan * jnp.exp(moves).astype(layout.real))
    info = dataclasses.replace(frozen.info, num_samples=frozen.info.num_samples + count)
    return _padded(frozen.capacities, cores), info


def _with_changes(attempt: Array, cores: list[Array], changes: list[Array]) -> list[Array]:
    """The train for f, from that of the search and how f's own samples would change it."""
    fixed = jax.lax.stop_gradient(changes)
    # With f's own pivots the cores are those that were tested, and only gain derivatives.
    values = [*cores[:-1], jnp.where(attempt == Attempt.OWN, cores[-1], fixed[-1])]
    plain = [core + (new - old) for core, new, old in zip(values, changes, fixed, strict=True)]
    pairs = zip(tangents.product_rule(cores, changes), plain, strict=True)
    return [jnp.where(attempt == Attempt.GENERIC, *pair) for pair in pairs]
