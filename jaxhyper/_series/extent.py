"""The part of a zero-padded train that is in use, found from its data."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core.arrays import is_traced
from jaxhyper._series.series import Series

# The smaller trains to compile for, as divisors of the sizes and of the ranks. Each one costs
# compile time. At the default capacity these hold most smooth functions, and most sharp ones.
DIVISORS = ((16, 8), (2, 4))
# Below this many entries, or this rank, a train is quick as it is, and most likely not padded.
MIN_ENTRIES, MIN_RANK = 2**17, 32

Shapes = tuple[tuple[int, ...], ...]


def occupied(core: Any, axis: int) -> Any:
    """Whether each slice along an axis has an entry that is not zero. NaN counts."""
    return (core != 0).any(axis=tuple(k for k in range(core.ndim) if k != axis))


def in_use(cores: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The sizes and the inner ranks past which all is zero, for NumPy or traced cores."""
    xp = jnp if is_traced(cores) else np

    def length(mask: Any) -> Any:
        return xp.max(xp.where(mask, xp.arange(1, len(mask) + 1), 0), initial=0)

    sizes = [length(occupied(core, 1)) for core in cores]
    pairs = itertools.pairwise(cores)
    return sizes, [length(occupied(left, 2) | occupied(right, 0)) for left, right in pairs]


def cuts(shapes: Sequence[tuple[int, ...]]) -> list[Shapes]:
    """The shapes of the smaller trains that are worth a branch, the smallest first."""
    ranks = [shape[0] for shape in shapes[1:]]
    if sum(map(math.prod, shapes)) < MIN_ENTRIES or max(ranks, default=0) < MIN_RANK:
        return []
    result = []
    for by_size, by_rank in DIVISORS:
        bonds = [1, *(min(rank, max(ranks) // by_rank) for rank in ranks)]
        # An odd size suits every basis.
        sizes = [min(shape[1], max(each[1] for each in shapes) // by_size | 1) for shape in shapes]
        result.append(tuple((bonds[k], n, *bonds[k + 1 : k + 2]) for k, n in enumerate(sizes)))
    return result


def on_part_in_use(
    function: Callable[[tuple[Array, ...]], Array],
    cores: tuple[Array, ...],
    least_sizes: Sequence[Any] = (),
) -> Any:
    """Call `function` on the smallest of a few cuts of the cores that drops only zeros.

    With `least_sizes`, the cut also keeps that many coefficients of each core.
    """
    smaller = cuts([core.shape for core in cores])
    if not smaller:
        return function(cores)

    def on_cut(shapes: Shapes) -> Array:
        return function(tuple(c[tuple(map(slice, s))] for c, s in zip(cores, shapes, strict=True)))

    sizes, ranks = in_use(cores)
    sizes = list(map(jnp.maximum, sizes, least_sizes)) or sizes
    limits = [[s[1] for s in shapes] + [s[0] for s in shapes[1:]] for shapes in smaller]
    too_small = (jnp.stack(sizes + ranks)[None] > np.array(limits)).any(axis=1)
    branches = [functools.partial(on_cut, shapes) for shapes in smaller]
    return jax.lax.switch(too_small.sum(), [*branches, lambda: function(cores)])


def on_series_in_use(function: Callable[[Series], Any], series: Series) -> Any:
    """`on_part_in_use` for a traced series of either kind."""
    if not series.is_train:
        return function(series)

    def on_cut(cores: tuple[Array, ...]) -> Any:
        axes = [a.with_size(core.shape[1]) for a, core in zip(series.axes, cores, strict=True)]
        return function(series.fitted(axes, [len(core) for core in cores[1:]]))

    return on_part_in_use(on_cut, series.params, [axis.least_size for axis in series.axes])
