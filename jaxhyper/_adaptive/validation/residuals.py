"""The test of the whole train: f − g at the initial design and at fresh points.

Bonds and fibres are judged each on their own, and can all miss the same feature. So this test
decides. Its worst points become candidates of every bond, and checks of every fibre.

The points lie in one buffer, so that one loop evaluates them all:

    worst points | fresh points | lines of the design's grid | scattered points of the design
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.layout import NUM_WORST, Layout
from jaxhyper._adaptive.requests import Request
from jaxhyper._adaptive.validation.design import Design
from jaxhyper._core.arrays import fit_shape, matmul, nan_to_inf, round_up
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import extent, for_range, when, with_extent
from jaxhyper._core.compact import overwrite, put, reduce_together, take, window

# Values that all have so few bits are the rounding errors of larger numbers.
FEW_BITS = 7
# On NumPy a batch grows until its largest array has about this many entries.
BATCH_ENTRIES = 2**18

#: From points `(ndim, n)` to the two factors of g there, as `train.evaluate` gives them.
Train = Callable[[Array], tuple[Array, Array]]


class Validation(NamedTuple):
    """The points at which g is tested, and what the last test found."""

    points: Array  #: (rows, ndim)
    values: Array  #: (values, rows + lines²): the grid's come last
    is_even: Array  #: (rows,)
    num_fresh: Array
    worst_errors: Array  #: (NUM_WORST,): in falling order
    entry_errors: Array  #: (values,): the largest error that each entry of g has shown
    is_rounding: Array  #: whether f may be only what is left of a cancellation

    @property
    def worst_points(self) -> Array:
        """Where the errors were largest."""
        return self.points[:NUM_WORST]


def batch_size(layout: Layout) -> int:
    """The worst and the fresh points. In few variables, high degrees make each costly."""
    return 128 if layout.ndim <= 2 else 256


def _first_scattered(layout: Layout) -> int:
    return batch_size(layout) + round_up(layout.num_lines, NUM_WORST)


def at_design(layout: Layout, design: Design) -> Validation:
    """The points of a design, still without values."""
    first = _first_scattered(layout)
    rows = round_up(first + layout.num_scattered, NUM_WORST)
    spare = xp.repeat(design.points[:1], batch_size(layout), axis=0)
    points = xp.concatenate([xp.vstack([spare, design.lines, spare])[:first], design.points, spare])
    return Validation(
        points=points[:rows],
        values=xp.zeros((layout.num_values, rows + layout.num_lines**2), layout.dtype),
        is_even=put(xp.zeros(rows, bool), design.is_even, first),
        num_fresh=xp.int32(0),
        worst_errors=xp.zeros(NUM_WORST, layout.real),
        entry_errors=xp.zeros(layout.num_values, layout.real),
        is_rounding=xp.bool_(False),
    )


def request(layout: Layout, validation: Validation, is_design: Array, is_fresh: Array) -> Request:
    """The initial design, or the fresh points."""
    batch, points = batch_size(layout), validation.points

    def locate(is_grid: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        first = xp.where(is_design, _first_scattered(layout), NUM_WORST)
        places = index[0] + xp.where(is_grid, batch, first)
        found = take(points, places)
        if layout.num_lines:
            y = xp.where(is_grid, take(points[:, 1], batch + index[1]), found[:, 1])
            found = xp.stack([found[:, 0], y], axis=1)
            places = xp.where(is_grid, len(points) + index[0] * layout.num_lines + index[1], places)
        return fit_shape(found, [len(found), layout.ndim + 1]), places.astype(np.int32)

    count = xp.where(is_design, layout.num_scattered, is_fresh * validation.num_fresh)
    lines = is_design * layout.num_lines
    shapes = xp.array([[count, 1], [lines, lines]], np.int32)
    return Request(shapes, 0 * shapes, locate)


def in_use(layout: Layout, validation: Validation) -> Array:
    """Which rows of the points have values."""
    rows, first = xp.arange(len(validation.points), dtype=np.int32), _first_scattered(layout)
    is_scattered = (rows >= first) & (rows < first + layout.num_scattered)
    return is_scattered | (rows < NUM_WORST + validation.num_fresh)


def take_design(layout: Layout, validation: Validation) -> tuple[Validation, Array]:
    """Take in the design's values. Also returns max |f| at those that are spread evenly."""
    values, first = validation.values, _first_scattered(layout)
    is_even = xp.concatenate([validation.is_even, xp.ones(layout.num_lines**2, bool)])
    parts = values.real + values.imag
    rounded = lax.reduce_precision(parts, np.finfo(layout.real).nexp, FEW_BITS)
    # The design's first point has stood in for the worst ones so far.
    stand_ins = xp.repeat(values[:, first : first + 1], NUM_WORST, axis=1)
    moduli = xp.abs(values) * is_even, (rounded != parts).astype(layout.real)
    typical, lost = reduce_together(*((lax.max, each.ravel()) for each in moduli))
    return validation._replace(values=put(values, stand_ins), is_rounding=lost == 0), typical


def measure(
    layout: Layout, validation: Validation, train: Train, ranks: Array, num_scattered: Array
) -> Validation:
    """Compare g with f, and keep the worst points.

    The worst and the fresh points are always taken. If `num_scattered` is positive, so are that
    many of the design's scattered points, and its grid. `ranks` are those of the train.
    """
    batch, rows, sets = batch_size(layout), len(validation.points), layout.num_values
    has_design, slots = num_scattered > 0, extent(ranks.max(), layout.max_rank)
    at_rank = functools.partial(with_extent, ranks[-1], layout.small_rank, slots)
    stop = xp.where(has_design, _first_scattered(layout) + num_scattered, batch)
    most = max(BATCH_ENTRIES // (slots * max(slots * (layout.ndim > 2), sets, 8)), batch)
    size = extent(xp.minimum(stop, most), batch)
    has_values = in_use(layout, validation) & (xp.arange(rows, dtype=np.int32) < stop)

    def compare(start: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        errors, entry_errors, factors = found
        weights, fibres = train(window(validation.points, (size,), start).T)
        exact = window(validation.values[:, :rows], (sets, size), 0, start)
        misfits = xp.abs(at_rank(lambda r: (weights[None, :r] * fibres[:, :r]).sum(axis=1)) - exact)
        misfits = xp.where(window(has_values, (size,), start), nan_to_inf(misfits), -1)
        if layout.num_lines:
            factors = overwrite(factors, xp.concatenate([weights[None], fibres]), 0, 0, start)
        errors = overwrite(errors, misfits.max(axis=0), start)
        return errors, xp.maximum(entry_errors, misfits.max(axis=1)), factors

    start = (
        xp.full(rows, -1, layout.real),
        xp.where(has_design, 0, validation.entry_errors),
        xp.zeros((1 + sets, slots, rows * (layout.num_lines > 0)), layout.dtype),
    )
    errors, entry_errors, factors = for_range(0, stop, size, compare, start)
    found = _Residuals(errors, entry_errors, validation.points, xp.arange(rows, dtype=np.int32))
    if layout.num_lines:
        found = when(
            has_design, lambda found: _with_grid(layout, validation, factors, at_rank, found), found
        )

    # Each is the worst of its own share of the rows, so that they do not all crowd together.
    worst = found.errors.reshape(-1, NUM_WORST).argmax(axis=0).astype(np.int32)
    worst = NUM_WORST * worst + np.arange(NUM_WORST, dtype=np.int32)
    negated, worst = lax.sort((-take(found.errors, worst), worst), num_keys=1)
    values = take(validation.values, slice(None), take(found.places, worst))
    return validation._replace(
        points=put(validation.points, take(found.points, worst)),
        values=overwrite(validation.values, values),
        worst_errors=-negated,
        entry_errors=found.entry_errors,
    )


class _Residuals(NamedTuple):
    errors: Array  #: (rows,): −1 where there is none
    entry_errors: Array
    points: Array
    places: Array  #: of each row's value


def _with_grid(
    layout: Layout, validation: Validation, factors: Array, at_rank: Any, found: _Residuals
) -> _Residuals:
    """Test on the grid, where g is a product of two matrices. A line stands for its worst point."""
    first, count, rows = batch_size(layout), layout.num_lines, len(validation.points)
    factors, lines = factors[..., first : first + count], validation.points[first : first + count]
    fitted = at_rank(lambda rank: matmul(factors[:1, :rank].mT, factors[1:, :rank]))
    misfits = nan_to_inf(xp.abs(fitted - validation.values[:, rows:].reshape(fitted.shape)))
    errors = misfits.max(axis=0)
    worst = errors.argmax(axis=1).astype(np.int32)
    return _Residuals(
        errors=put(found.errors, errors.max(axis=1), first),
        entry_errors=xp.maximum(found.entry_errors, misfits.max(axis=(1, 2))),
        points=put(found.points, take(lines[:, 1:], worst), first, 1),
        places=put(found.places, rows + count * np.arange(count) + worst, first),
    )
