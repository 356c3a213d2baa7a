"""Run a kernel: a series's values and slopes at vectors of points, in chunks that stay in cache.

Nothing here is NaN outside the domain: such a point is evaluated at the nearest end.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxhyper._basis.axis import WholeAxis
from jaxhyper._core.arrays import einsum, matmul, real_dtype
from jaxhyper._core.backend import uses_numpy, xp
from jaxhyper._core.devices import apart, on_each_device
from jaxhyper._series.evaluate.chunks import CPU_ENTRIES, TABLED_ENTRIES, in_chunks, zero_like
from jaxhyper._series.evaluate.cost import LANES, MAX_UNROLLED, SUMS, UNROLLED_POINTS, Kernel, Way
from jaxhyper._series.evaluate.gather import joint_sum, window
from jaxhyper._series.evaluate.sums import (
    apply_core,
    function_rows,
    is_at_most,
    sum_products,
    take_blocks,
)
from jaxhyper._series.outside import position, reference
from jaxhyper._series.series import Series

#: For each core None, or a table `(rows, orders, rank before, rest)`. A joint kernel has one
#: table, `(rows, value)`.
Tables = tuple[Array | None, ...]


class Query(NamedTuple):
    """What to evaluate."""

    outside: str
    #: Each entry stacks the result so far with its slopes along these axes, on a new second axis.
    slopes: tuple[tuple[int, ...], ...] = ()

    def orders(self, ndim: int) -> tuple[int, ...]:
        """The number of derivatives that each axis needs, counting the values as one."""
        return tuple(1 + sum(k in axes for axes in self.slopes) for k in range(ndim))

    def derivatives(self, ndim: int) -> list[tuple[int, ...]]:
        """For each entry of the stack, the order of its derivative along each axis."""
        choices = itertools.product(*((None, *axes) for axes in reversed(self.slopes)))
        return [tuple(map(each.count, range(ndim))) for each in choices]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stack."""
        return tuple(1 + len(axes) for axes in reversed(self.slopes))


def run(query: Query, kernel: Kernel, series: Series, tables: Tables, x: Any) -> Array:
    """The values `(n, *slopes, *value)` at points given as one vector for each variable."""
    return on_each_device(functools.partial(_in_chunks, query, kernel), (series, tables), x)


def _in_chunks(query: Query, kernel: Kernel, arrays: tuple[Series, Tables], x: Any) -> Array:
    series, tables = arrays
    series, count = series.fitted(series.axes, kernel.padded_ranks), x[0].shape[0]
    # A loop over the degrees would run again for each chunk, where this one runs once.
    if not kernel.has_tables and query.outside != "extrapolate" and not uses_numpy():
        series = _in_fast_bases(series, count)

    def at(x: Any) -> Array:
        compute = functools.partial(_at, query, kernel, series, tables, x)
        # A loop that is fused with the update of the result would run on one core.
        is_fused = (kernel.has_tables or kernel.is_joint) and x[0].shape[0] != count
        return apart(compute) if is_fused else compute()

    zero = zero_like(query.shape + series.value_shape, series.dtype, (series, [a[:1] for a in x]))
    entries = _entries(query, kernel, series, count) * math.prod(query.shape)
    is_quick = all(each.is_tabled for each in kernel.readings) and not query.slopes
    return in_chunks(at, x, entries, zero, TABLED_ENTRIES if is_quick else CPU_ENTRIES)


def _in_fast_bases(series: Series, count: Any) -> Series:
    """Convert the axes whose functions have no formula, if there are more points than functions."""
    for k, axis in enumerate(series.axes):
        if axis.basis.fast != axis.basis and not is_at_most(count, axis.size):
            fast = WholeAxis(series.domain, k, axis.basis.fast, axis.degree)
            series = series.map_axis(k, axis.basis.to_fast).with_axis(k, fast)
    return series


def _widths(series: Series) -> list[int]:
    """The most functions of each axis that are not zero at one point."""
    return [axis.degree + 1 if axis.is_piecewise else axis.size for axis in series.axes]


def _entries(query: Query, kernel: Kernel, series: Series, count: Any) -> int:
    """The numbers that the work arrays hold for one point."""
    widths, values = _widths(series), math.prod(series.value_shape)
    stored = [
        2 if reading.way is Way.PATCHES else reading.terms or width
        for reading, width in zip(kernel.readings, widths, strict=True)
    ]
    if kernel.is_joint:
        return sum(stored) + values * LANES
    if lanes := _lanes(query, kernel, series, count):
        return sum(stored) + lanes
    if not series.is_train:
        front, rest = widths[: kernel.merged], math.prod(widths[kernel.merged :]) * values
        if series.pieces:
            return sum(stored) + math.prod(front) * rest
        return sum(stored) + rest + (math.prod(front) if kernel.merged > 1 else 0)
    bonds = (1, *series.ranks, values)
    for k, (axis, reading) in enumerate(zip(series.axes, kernel.readings, strict=True)):
        rank = 1 if _fits_one_loop(kernel, series, k) else bonds[k]
        block = widths[k] if axis.is_piecewise and reading == SUMS else 1
        stored.append(rank * bonds[k + 1] * block)
    return sum(stored)


def _fits_one_loop(kernel: Kernel, series: Series, index: int) -> bool:
    """Whether to apply a core as its table is read, and never store its values."""
    if not 0 < index < len(series.cores):
        return False
    rank, _, *after = series.cores[index].shape
    terms = rank * kernel.readings[index].terms
    return 0 < terms <= MAX_UNROLLED and (math.prod(after) > 1 or rank <= LANES)


def _at(query: Query, kernel: Kernel, series: Series, tables: Tables, x: Any) -> Array:
    real = real_dtype(series.dtype)
    places = [
        reference(axis, each, real)
        if reading.is_tabled
        else position(axis, each, query.outside, real)[0]
        for axis, reading, each in zip(series.axes, kernel.readings, x, strict=True)
    ]
    if kernel.is_joint:
        values = _joint(kernel, series, tables[0], places)
    elif lanes := _lanes(query, kernel, series, x[0].shape[0]):
        values = _plane(kernel, series, tables, places, lanes)
    else:
        values = _axis_by_axis(query, kernel, series, tables, places)
    return values.reshape(x[0].shape[0], *query.shape, *series.value_shape)


def _lanes(query: Query, kernel: Kernel, series: Series, count: Any) -> int:
    """How many terms of a low-rank plane to sum side by side, or 0 if `_plane` cannot serve."""
    is_plane = len(kernel.ranks) == 1 and not series.value_shape and SUMS not in kernel.readings
    if not (is_plane and _may_unroll(query, count)):
        return 0
    rank, terms = series.ranks[0], sum(reading.terms for reading in kernel.readings)
    options = [1] if rank < LANES else range(LANES, rank, LANES)
    return next((n for n in options if rank % n == 0 and rank * terms <= n * MAX_UNROLLED), rank)


def _plane(
    kernel: Kernel, series: Series, tables: Tables, places: list[Array], lanes: int
) -> Array:
    """Multiply the two factors as they are read."""
    factors = []
    for k, core in enumerate(series.cores):
        table: Any = core.swapaxes(0, 1) if tables[k] is None else tables[k]
        reader = window(series.axes[k], kernel.readings[k], places[k], series.dtype)
        factors.append((reader, table.reshape(len(table), -1)))

    def partial_sums() -> Array:
        def product(start: int) -> Array:
            left, right = (each.sum(table[:, start : start + lanes]) for each, table in factors)
            return left * right

        return functools.reduce(xp.add, map(product, range(0, series.ranks[0], lanes)))

    if lanes > 2 * LANES:
        return matmul(partial_sums(), xp.ones(lanes, series.dtype))
    sums = apart(partial_sums) if lanes > 1 else partial_sums()
    return functools.reduce(xp.add, (sums[:, k] for k in range(lanes)))


def _may_unroll(query: Query, count: Any) -> bool:
    return not query.slopes and not is_at_most(count, UNROLLED_POINTS - 1)


def _joint(kernel: Kernel, series: Series, table: Array | None, places: list[Array]) -> Array:
    each = zip(series.axes, kernel.readings, places, strict=True)
    windows = [window(axis, reading, place, series.dtype) for axis, reading, place in each]

    def strides(sizes: Sequence[int], last: int = 1) -> list[int]:
        return [last * math.prod(sizes[k + 1 :]) for k in range(len(sizes))]

    if table is None:
        table = series.array().reshape(math.prod(series.sizes), -1)
        return joint_sum(table, windows, strides(series.sizes), strides(series.sizes))
    if not kernel.has_patches:
        steps = strides([each.rows for each in kernel.readings])
        return joint_sum(table, windows, steps, steps)
    _, terms, cells = zip(*kernel.readings, strict=True)
    return joint_sum(table, windows, strides(cells, math.prod(terms)), strides(terms))


def _axis_by_axis(
    query: Query, kernel: Kernel, series: Series, tables: Tables, places: list[Array]
) -> Array:
    """Carry `(n, derivatives, rest)`, with those derivatives that are wanted so far."""
    count, ndim = places[0].shape[0], series.ndim
    wanted, orders = query.derivatives(ndim), query.orders(ndim)
    step = (_train_steps if series.is_train else _dense_steps)(
        query, kernel, series, tables, places
    )
    held: list[tuple[int, ...]] = [()]
    values = None
    for k in range(ndim):
        values = step(k, values)
        formed = [(*each, order) for each in held for order in range(orders[k])]
        held = wanted if k == ndim - 1 else sorted({each[: k + 1] for each in wanted})
        values = values.reshape(count, len(formed), values.shape[-1])
        if held != formed:
            values = xp.stack([values[:, formed.index(each)] for each in held], axis=1)
        if k + 1 == kernel.merged > 1:
            values = einsum("pji,ic->pjc", values, series.params.reshape(values.shape[-1], -1))
    return values  # type: ignore[return-value]


#: From an axis's index and `(n, derivatives, rest)` so far to `(n, derivatives, orders, rest)`.
Step = Callable[[int, Any], Array]


def _train_steps(
    query: Query, kernel: Kernel, series: Series, tables: Tables, places: list[Array]
) -> Step:
    count = places[0].shape[0]
    may_unroll, orders = _may_unroll(query, count), query.orders(series.ndim)

    def step(k: int, values: Any) -> Array:
        core, reading, table = series.cores[k], kernel.readings[k], tables[k]
        core = core.reshape(*core.shape[:2], math.prod(core.shape[2:]))
        if reading == SUMS or (table is None and not may_unroll):
            first, rows = function_rows(
                series.axes[k], places[k], orders[k], query.outside, core, 1
            )
            if not series.axes[k].is_piecewise:
                return apply_core(values, rows, core)
            blocks = take_blocks(core.swapaxes(0, 1), [first], [rows.shape[2]])
            return sum_products(values, einsum("pki,piab->pkab", rows, blocks))
        reader = window(series.axes[k], reading, places[k], series.dtype)
        table = core.swapaxes(0, 1)[:, None] if table is None else table

        if not may_unroll:
            return sum_products(values, reader.read(table))
        row = None if values is None else values[:, 0]

        def apply() -> Array:
            if row is None:
                return reader.sum(table[:, 0, 0])
            if not _fits_one_loop(kernel, series, k):
                return sum_products(row[:, None], reader.read(table)).reshape(count, -1)
            used = range(kernel.ranks[k - 1])
            terms = (row[:, a, None] * reader.sum(table[:, 0, a]) for a in used)
            return functools.reduce(xp.add, terms)

        # The next loop reads each of these values many times, so they must be stored.
        return apart(apply) if _fits_one_loop(kernel, series, k + 1) else apply()

    return step


def _dense_steps(
    query: Query, kernel: Kernel, series: Series, tables: Tables, places: list[Array]
) -> Step:
    count, widths, tensor = places[0].shape[0], _widths(series), series.params
    axes, orders = series.axes, query.orders(series.ndim)

    # An axis that reads a table never asks for its functions.
    @functools.cache
    def functions(k: int) -> tuple[Array, Array]:
        return function_rows(axes[k], places[k], orders[k], query.outside, tensor, k)

    def step(k: int, values: Any) -> Array:
        rest = math.prod((*widths[k + 1 :], *series.value_shape))
        if values is None and tables[0] is not None:
            return window(axes[0], kernel.readings[0], places[0], series.dtype).read(tables[0])
        rows = functions(k)[1]
        if k < kernel.merged > 1:
            if values is None:
                return rows
            outer = values[:, :, None, :, None] * rows[:, None, :, None]
            return outer.reshape(*outer.shape[:3], math.prod(outer.shape[3:]))
        if values is None and not series.pieces:
            return einsum("pki,ic->pkc", rows, tensor.reshape(widths[0], rest))
        if values is None:
            firsts = [functions(index)[0] for index in range(series.ndim)]
            values = take_blocks(tensor, firsts, widths)[:, None]
        values = values.reshape(count, values.shape[1], widths[k], rest)
        return sum_products(rows, values).swapaxes(1, 2)

    return step
