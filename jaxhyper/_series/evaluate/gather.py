"""Weighted sums of a few neighbouring rows of a table, written out so that XLA fuses them.

One gather for each row joins the sum in a single loop. A gather of whole windows is stored first.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.compact import take
from jaxhyper._core.devices import apart
from jaxhyper._series.evaluate import nufft, patches
from jaxhyper._series.evaluate.cost import Reading, Way, lanes_of
from jaxhyper._series.evaluate.sums import FEW_POINTS, is_at_most, take_blocks


@dataclasses.dataclass(frozen=True)
class Window(abc.ABC):
    """Which rows of a table each point reads, and how it weighs them."""

    #: The first row is `cell · step`. None means that all points read the same rows.
    cell: Array | None
    step: int
    terms: int

    @abc.abstractmethod
    def weigh(self, rows: Sequence[Array]) -> Array:
        """Sum `terms` arrays `(n, columns)`."""

    @abc.abstractmethod
    def weigh_runs(self, lanes: int, run: Callable[[int], Array]) -> Array:
        """The same, where `run(j)` has the rows from j on side by side: `(n, lanes · columns)`."""

    def sum(self, table: Array) -> Array:
        """The values `(n, columns)` from a table `(rows, columns)`."""
        count = len(table) - self.terms + 1
        # Slices of one length share the clamping of the index.
        shifted = [table[j : j + count] for j in range(self.terms)]
        if self.cell is None:
            return self.weigh([rows[:1] for rows in shifted])
        first = self.cell * self.step
        return self.weigh([take(rows, first) for rows in shifted])

    def read(self, table: Array) -> Array:
        """The values `(n, ...)` from a table `(rows, ...)`."""
        if self.cell is not None and is_at_most(self.cell.shape[0], FEW_POINTS):
            # XLA would take gathers from a large table to be worth several threads.
            blocks = take_blocks(table, [self.cell * self.step], [self.terms])
            values = self.weigh(list(lax.collapse(blocks, 2).swapaxes(0, 1)))
        else:
            values = self.sum(lax.collapse(table, 1))
        return values.reshape(values.shape[0], *table.shape[1:])


@dataclasses.dataclass(frozen=True)
class Powers(Window):
    """The rows are the coefficients of a polynomial in u, of shape `(n, 1)`."""

    u: Array

    def weigh(self, rows: Sequence[Array]) -> Array:
        return patches.horner(rows, self.u)

    def weigh_runs(self, lanes: int, run: Callable[[int], Array]) -> Array:
        starts = range(0, self.terms, lanes)
        sums = apart(lambda: patches.horner(list(map(run, starts)), self.u**lanes))
        return patches.horner(xp.split(sums, lanes, axis=1), self.u)


@dataclasses.dataclass(frozen=True)
class Weights(Window):
    """Each point has a weight for each row, in an array `(n, terms)`."""

    weights: Array

    def some_weights(self, start: int, count: int) -> Array:
        """Those of a few neighbouring rows, for a loop that reads each of them once."""
        return self.weights[:, start : start + count]

    def weigh(self, rows: Sequence[Array]) -> Array:
        return _total([self.weights[:, j, None] * row for j, row in enumerate(rows)])

    def weigh_runs(self, lanes: int, run: Callable[[int], Array]) -> Array:
        def weighed(j: int) -> Array:
            rows = run(j)
            return rows * xp.repeat(self.some_weights(j, lanes), rows.shape[1] // lanes, axis=1)

        sums = apart(lambda: _total([weighed(j) for j in range(0, self.terms, lanes)]))
        return _total(xp.split(sums, lanes, axis=1))


@dataclasses.dataclass(frozen=True)
class Taps(Weights):
    """The weights are polynomials in z, which one loop forms sooner than it would read them."""

    z: Array

    def some_weights(self, start: int, count: int) -> Array:
        weights = nufft.weights_at(self.terms, self.z, slice(start, start + count))
        return weights.astype(self.weights.dtype)


def _total(terms: Sequence[Array]) -> Array:
    return functools.reduce(xp.add, terms)


def window(axis: Axis, reading: Reading, place: Array, dtype: Any) -> Window:
    """The window of each point on an axis."""
    if reading.way is Way.PATCHES:
        cell, u = patches.locate(axis.basis, reading.cells, place)
        return Powers(cell, reading.terms, reading.terms, u.astype(dtype)[:, None])
    if reading.way is Way.OVERSAMPLED:
        first, z = nufft.locate(axis.basis, reading.cells, place)
        weights = apart(lambda: nufft.weights_at(reading.terms, z))
        return Taps(first, 1, reading.terms, weights.astype(dtype), z)
    first, weights = axis.functions(place, axis.size)
    return Weights(first, 1, reading.terms, weights.astype(dtype))


def joint_sum(
    table: Array, windows: Sequence[Window], cell_steps: Sequence[int], term_steps: Sequence[int]
) -> Array:
    """The values `(n, columns)` from a table `(rows, columns)`, with a window on each axis.

    The steps are the rows from one cell, and from one term, to the next. The terms of the last axis
    are neighbours, so they are read several at a time.
    """
    columns, last = table.shape[1], windows[-1]
    lanes = lanes_of(last.terms)
    starts = [w.cell * n for w, n in zip(windows, cell_steps, strict=True) if w.cell is not None]
    first = _total(starts) * columns if starts else None
    span = sum((w.terms - 1) * n for w, n in zip(windows, term_steps, strict=True)) + 1 - lanes

    def run(offset: int) -> Array:
        entries = table.ravel()[offset * columns : (len(table) - span + offset) * columns]
        if first is None:
            return entries[None, : lanes * columns]
        return take_blocks(entries, [first], [lanes * columns])

    def total(depth: int, offset: int) -> Array:
        if depth == len(windows) - 1:
            return run(offset)
        each, step = windows[depth], term_steps[depth]
        return each.weigh([total(depth + 1, offset + j * step) for j in range(each.terms)])

    return last.weigh_runs(lanes, functools.partial(total, 0))
