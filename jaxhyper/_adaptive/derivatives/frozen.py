"""What a finished search leaves for the derivatives, and the padded cores that are made from it."""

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
from jaxhyper._adaptive.derivatives import pivots, tangents
from jaxhyper._adaptive.derivatives.pivots import Attempt, Found
from jaxhyper._adaptive.derivatives.tiles import batch_max
from jaxhyper._adaptive.fibres.fibres import Fibres
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.search.state import State, summary
from jaxhyper._adaptive.train import Parts
from jaxhyper._core.arrays import fit_shape
from jaxhyper._core.backend import checkpoint, uses_numpy, xp
from jaxhyper._core.buffers import for_range, with_extent
from jaxhyper._core.compact import put, window
from jaxhyper._core.info import Info
from jaxhyper._sampling.mixture import follow
from jaxhyper._sampling.target import STATIC, Target

# The terms of a padded series that compiled code turns into cores at once.
TERM_TILE = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """What a search leaves for the derivatives."""

    layout: Layout = dataclasses.field(metadata=STATIC)  #: of the buffers
    capacities: Layout = dataclasses.field(metadata=STATIC)  #: of the result
    is_tight: bool = dataclasses.field(metadata=STATIC)  #: whether the buffers are fairly full
    early: tuple[Attempt, ...] = dataclasses.field(metadata=STATIC)  #: those that `attempt` may be
    info: Info
    attempt: Array
    crosses: Crosses
    fibres: Fibres  #: with their pieces in order, and the sizes that fresh samples are to keep
    samples: Any  #: the fibres' series and the cores' samples, if any core but the last may vary
    zero_or_nan: Array  #: NaN if a sample was not finite


def freeze(
    layout: Layout, capacities: Layout, found: Found, early: tuple[Attempt, ...]
) -> tuple[list[Array], Frozen]:
    """The cores, unless all are to be made with fresh samples; and what those need."""
    state = found.state
    crosses, fibres, zero_or_nan = state.crosses, state.fibres, 0 * state.goal.scale

    length = max(capacities.max_sizes) if early else capacities.max_sizes[-1]
    kept = _samples(layout, state, layout.max_rank, length) if early else None
    cores = [] if early else _searched_cores(layout, capacities, state, zero_or_nan)
    used, degrees = summary(layout, state)
    used = xp.where(found.attempt == Attempt.GENERIC, 2 * used, used)
    info = Info(
        xp.asarray(state.status, np.int32),
        xp.asarray(state.error, layout.real),
        xp.asarray(degrees, np.int32),
        xp.asarray(used, np.int32),
        xp.asarray(state.num_samples, jnp.result_type(int)),
    )
    # A search that met NaN keeps a whole fibre, which carries NaN to the derivatives.
    has_failed, sizes = xp.isnan(zero_or_nan), pivots.tangent_sizes(layout, state, found.attempt)
    fibres = tangents.with_sizes(fibres, xp.where(has_failed, fibres.series.shape[2], sizes))
    order = xp.argsort(fibres.pieces.lowers, stable=True)[..., None]
    pieces = fibres.pieces._replace(bounds=xp.take_along_axis(fibres.pieces.bounds, order, axis=1))
    # The samples themselves are large, and reverse mode would keep them.
    no_series = fibres.series[:0, :, :length]
    fibres = fibres._replace(values=fibres.values[:0], series=no_series, pieces=pieces)
    # Padding repeats the first pivot. Where there is none, it must still be a point of the domain.
    inside = fit_shape(state.validation.points[0], [layout.ndim + 1])
    points = xp.where(crosses.ranks[:, None, None, None] > 0, crosses.points, inside)
    ranks = xp.maximum(crosses.ranks, has_failed.astype(np.int32))
    crosses = crosses._replace(points=points, ranks=ranks, blocks=crosses.blocks[:0])
    return cores, Frozen(
        layout,
        capacities,
        uses_numpy(),
        early,
        info,
        found.attempt,
        crosses,
        fibres,
        kept,
        zero_or_nan,
    )


def _samples(layout: Layout, state: State, rank: int, length: int) -> tuple[Array, Array]:
    """The fibres' series and the cores' samples, cut to a rank and a number of terms."""
    fibres = state.fibres
    series = train.trimmed(layout, fibres, fibres.series[:, :rank], fibres.resolution.sizes)
    return series[..., :length], state.cores[:, :rank, :rank, :rank]


def _searched_cores(
    layout: Layout, capacities: Layout, state: State, zero_or_nan: Array
) -> list[Array]:
    """The padded cores of the search's own samples."""
    most, length = capacities.max_rank, max(capacities.max_sizes)

    def stacks(width: int, start: Any = None) -> list[Array]:
        def parts(size: int) -> Parts:
            series, cores = _samples(layout, state, size, length)
            if start is not None:
                series = window(series, (len(series), size, width), 0, 0, start)
            return train.parts(layout, state.crosses, series, cores)

        return _stacks(layout, (most, width), state.crosses.ranks.max(), parts, zero_or_nan)

    # In more variables the time goes into writing the cores, which tiles would do twice.
    if uses_numpy() or layout.ndim != 2 or length <= 2 * TERM_TILE:
        return _cores(capacities, stacks(length))

    def add_terms(start: Array, whole: list[Array]) -> list[Array]:
        # The last tile starts early rather than overrun.
        start = xp.minimum(start, length - TERM_TILE)
        pairs = zip(whole, stacks(TERM_TILE, start), strict=True)
        return [put(stack, tile, 0, 0, start) for stack, tile in pairs]

    shapes = (1, 1, length, most), (0, most, length, most), (layout.num_values, most, length)
    # Plain zeros would be made before the search, and take up memory all through it.
    zeros = [xp.full(shape, zero_or_nan, layout.dtype) for shape in shapes]
    num_terms = xp.maximum(state.fibres.resolution.sizes.max(), 1)
    return _cores(capacities, for_range(0, num_terms, TERM_TILE, add_terms, zeros))


def _stacks(
    layout: Layout,
    capacity: tuple[int, int],
    rank: Array,
    parts: Callable[[int], Parts],
    zero_or_nan: Array,
) -> list[Array]:
    """The first, the inner and the last cores, padded to a rank and a number of terms.

    `parts` gives their parts in any size that holds `rank`.
    """
    most, length = capacity

    def within(size: int) -> list[Array]:
        weights, cores, last = (part + zero_or_nan for part in parts(size))
        first, inner = weights[:1, None].mT, train.multiply_out(weights[1:], cores)
        return [
            fit_shape(first, [len(first), 1, length, most]),
            fit_shape(inner, [len(inner), most, length, most]),
            fit_shape(last, [len(last), most, length]),
        ]

    # Reverse mode works the train out again, or it would keep both sizes of it.
    again = checkpoint(within, static_argnums=0)
    return with_extent(rank, layout.small_rank, layout.max_rank, again)


def _cores(capacities: Layout, stacks: list[Array]) -> list[Array]:
    first, inner, last = stacks
    pairs = zip([*first, *inner, last.transpose(1, 2, 0)], capacities.max_sizes, strict=True)
    return [core[:, :size] for core, size in pairs]


def breaks_of(frozen: Frozen, ends: Array) -> tuple[Array | None, ...]:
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


@functools.partial(jax.jit, static_argnums=2)
def with_fresh_samples(
    frozen: Frozen, target: Target, varying: tuple[int, ...]
) -> tuple[list[Array], Info]:
    """The last core, or all, as linear functions of fresh samples of f; and the report."""
    layout, ends = frozen.layout, jax.lax.stop_gradient(target.domain)
    domain = ends[:, :: ends.shape[1] - 1]
    skeleton = tangents.Skeleton(layout, frozen.crosses, frozen.fibres, domain, frozen.is_tight)

    # If the search met NaN, derivatives of every order must be NaN, whatever f gives here.
    leaves = [jax.tree.leaves(target)[k] for k in varying]
    moves = sum(jnp.nansum(leaf - jax.lax.stop_gradient(leaf)).real for leaf in leaves)
    spoiler = frozen.zero_or_nan * jnp.exp(moves).astype(layout.real)

    def sample(x: Array, valid: Array) -> Array:
        return target.sample(x, valid).reshape(len(x), -1) + spoiler

    if frozen.samples is None:
        series, count = tangents.resample_fibres(skeleton, sample, frozen.crosses.ranks[-1:])
        shape = frozen.capacities.max_rank, frozen.capacities.max_sizes[-1]
        cores = [fit_shape(series.transpose(1, 2, 0), shape)]
    else:
        fresh, count = tangents.resample(skeleton, sample, pivots.varies_all_cores(frozen.attempt))
        rank = batch_max(frozen.crosses.ranks.max() << (frozen.attempt == Attempt.GENERIC))
        parts = functools.partial(_varied_parts, frozen, fresh)
        capacity = frozen.capacities.max_rank, max(frozen.capacities.max_sizes)
        stacks = _stacks(layout, capacity, rank, parts, frozen.zero_or_nan)
        cores = _cores(frozen.capacities, stacks)
    info = dataclasses.replace(frozen.info, num_samples=frozen.info.num_samples + count)
    return cores, info


def _varied_parts(frozen: Frozen, fresh: tangents.Resampled, size: int) -> Parts:
    """The train for f, from that of the search and how f's own samples would change it."""
    layout, attempt, (series, samples) = frozen.layout, frozen.attempt, frozen.samples
    parts = train.parts(layout, frozen.crosses, series[:, :size], samples[:, :size, :size, :size])
    changes = tangents.changes_of(layout, frozen.crosses, parts, fresh)
    fixed = jax.lax.stop_gradient(changes.last)
    # With f's own pivots the parts are those that were tested, and only gain derivatives.
    plain = Parts(
        weights=_moving_with(parts.weights, changes.weights),
        cores=_moving_with(parts.cores, changes.cores),
        last=jnp.where(attempt == Attempt.OWN, parts.last, fixed) + (changes.last - fixed),
    )
    if Attempt.GENERIC not in frozen.early:
        return plain
    choose = functools.partial(jnp.where, attempt == Attempt.GENERIC)
    return jax.tree.map(choose, tangents.product_rule(parts, changes), plain)


@jax.custom_jvp
def _moving_with(value: Array, other: Array) -> Array:
    """`value`, with the first derivative of `other` added. So `other` itself is never computed.

    `rule.py` applies this rule at once, so it needs no shield. Higher derivatives need none of it,
    since their pivots leave all cores but the last alone.
    """
    return value


_moving_with.defjvp(lambda primals, tangents: (primals[0], tangents[0] + tangents[1]))
