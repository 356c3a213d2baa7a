"""The global minimum and maximum of a series.

Each start has a floor: an estimate from below of the minimum near it. The starts descend in
batches, lowest floor first, until no floor is below the best value that was found.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._core import loops
from jaxhyper._core.arrays import fit_shape, is_traced, least_step, round_up
from jaxhyper._core.backend import kernel, lax, vmap, xp
from jaxhyper._core.compact import window
from jaxhyper._series.cores import Cores
from jaxhyper._series.extent import on_part_in_use
from jaxhyper._series.extrema.starts import find_starts
from jaxhyper._series.extrema.trust_region import NOISE_EPS, Local, descend, follow_minimum, nowhere
from jaxhyper._series.operation import operation, unpadded
from jaxhyper._series.series import Series

# Starts that are polished together: enough for matrix products, and few are wasted.
BATCH = 32


@operation
def optimize(g: Series, sign: int) -> tuple[Array, Array]:
    """The point where `sign · g` is least, and g there, for each component of the value."""
    if g.dtype.kind == "c":
        raise TypeError(f"Only real values have a minimum or a maximum; `dtype` is {g.dtype}.")
    return _optimize(g if is_traced(g) else unpadded(g), sign)


class _Minimum(NamedTuple):
    pieces: Array
    local: Local


def _by_piece(cores: Cores, axes: Sequence[Axis]) -> list[Array]:
    """Cores in shape (rank before, pieces, terms, rank after). They may have been cut short."""
    result = []
    for core, axis in zip(cores, axes, strict=True):
        terms = min(axis.size // axis.num_pieces, core.shape[1])
        core = fit_shape(core, [len(core), round_up(core.shape[1], terms)])
        result.append(core.reshape(len(core), core.shape[1] // terms, terms, core.shape[2]))
    return result


def _on_pieces(cores: Cores, pieces: Array) -> tuple[Array, ...]:
    """The train on one piece of each axis, or a batch of trains for `(n, ndim)` pieces."""
    # Without a gather, a batch of starts shares the core and makes one matrix product.
    return tuple(
        core.swapaxes(0, 1)[pieces[..., k] if core.shape[1] > 1 else 0]
        for k, core in enumerate(cores)
    )


def _search(cores: Cores, axes: Sequence[Axis]) -> tuple[_Minimum, Array]:
    """The least local minimum of a scalar train, in units of the scale that is also returned."""
    cores = _by_piece(cores, axes)
    bases = [axis.basis.fast for axis in axes]
    live = [(a.half_widths != 0)[: core.shape[1]] for a, core in zip(axes, cores, strict=True)]
    starts = find_starts(cores, bases, live)
    cores = (*cores[:-1], cores[-1] / starts.scale)
    floors = starts.floors / starts.scale
    # A quarter of the shortest wave, so that the first step stays in its well.
    radius = math.pi / 2 / max(2, *(core.shape[2] for core in cores))
    batch = min(BATCH, len(floors))

    def advance(state: tuple[Array, _Minimum]) -> tuple[Array, _Minimum]:
        done, best = state
        pieces = window(starts.pieces, (batch,), done)
        angles = window(starts.angles, (batch,), done)
        local = descend(_on_pieces(cores, pieces), bases, angles, radius)
        is_live = xp.stack([mask[pieces[:, k]] for k, mask in enumerate(live)]).all(0)
        found = _Minimum(pieces, local._replace(value=xp.where(is_live, local.value, xp.inf)))
        found = jax.tree.map(lambda new, old: xp.concatenate([new, old[None]]), found, best)
        return done + batch, jax.tree.map(lambda each: each[xp.argmin(found.local.value)], found)

    def can_improve(state: tuple[Array, _Minimum]) -> Array:
        done, best = state
        noise = NOISE_EPS * xp.finfo(floors.dtype).eps
        is_promising = floors[done % len(floors)] < best.local.value - noise
        return (done == 0) | ((done < len(floors)) & is_promising)

    first = jax.tree.map(lambda each: each[0], _Minimum(starts.pieces, nowhere(starts.angles[:1])))
    return loops.while_loop(can_improve, advance, (xp.array(0), first))[1], starts.scale


def _coordinate(axis: Axis, piece: Array, angle: Array) -> Array:
    """The point at an angle of a piece. It stops just short of a break that belongs to the next."""
    lower, upper = axis.breaks[piece], axis.breaks[piece + 1]
    half = axis.half_widths[piece]
    t = axis.basis.from_angle(angle)
    x = xp.where(t < 0, lower + half * (1 + t), upper - half * (1 - t))
    fixed, end = lax.stop_gradient((x, upper))
    last = xp.where(end < axis.breaks[-1], end - least_step(end), end)
    return xp.minimum(fixed, last) + (x - fixed)


@kernel()
def _optimize(g: Series, sign: int) -> tuple[Array, Array]:
    train = g.as_train().map_pieces(lambda axis: axis.basis.to_fast)
    *first, last = train.params
    axes = train.axes
    shape = g.value_shape
    lasts = xp.moveaxis(sign * last.reshape(*last.shape[:2], 1, math.prod(shape)), -1, 0)

    def search(last: Array) -> tuple[_Minimum, Array]:
        on_cut: Any = functools.partial(_search, axes=lax.stop_gradient(axes))
        least_sizes = [axis.least_size for axis in axes]
        return on_part_in_use(on_cut, (*lax.stop_gradient(first), last), least_sizes)

    found = lax.map(search, lax.stop_gradient(lasts))

    def finish(last: Array, found: _Minimum, scale: Array) -> tuple[Array, Array]:
        cores = _on_pieces(_by_piece((*first, last / scale), axes), found.pieces)
        minimum = follow_minimum(cores, [axis.basis.fast for axis in axes], found.local)
        angles, value = minimum[:-1], minimum[-1]
        point = xp.stack(list(map(_coordinate, axes, found.pieces, angles)))
        return xp.where(xp.isnan(value), xp.nan, point), sign * scale * value

    points, values = vmap(finish)(lasts, *found)
    return points.reshape(*shape, g.ndim), values.reshape(shape)
