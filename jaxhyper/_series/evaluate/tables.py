"""Make the tables that a kernel reads, and keep those of a concrete series."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from jaxhyper._basis import Basis
from jaxhyper._core import backend, versions
from jaxhyper._core.arrays import real_dtype
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.devices import apart
from jaxhyper._core.inputs import to_inexact
from jaxhyper._series.evaluate import nufft, patches
from jaxhyper._series.evaluate.cost import ONCE, Kernel, Reading, Reuse, Way, Workload, choose
from jaxhyper._series.evaluate.decay import Profile
from jaxhyper._series.evaluate.kernels import Query, Tables, run
from jaxhyper._series.operation import part_in_use
from jaxhyper._series.series import DenseSeries, Series

# A store drops its oldest tables once it holds more bytes than this.
MAX_KEPT_BYTES = 2**28


def _tabulate(basis: Basis, reading: Reading, coefficients: Array) -> Array:
    """Map the first axis from the coefficients of a series to the rows of its table."""
    if reading.way is Way.OVERSAMPLED:
        return nufft.tabulate(basis, reading.cells, reading.terms, coefficients)
    real = real_dtype(coefficients.dtype)
    line = DenseSeries(coefficients, xp.array([[-1, 1]], real), (basis.name,))
    t = xp.asarray(patches.nodes(basis, reading.cells, reading.terms), real)
    query, source = Query("nan"), TableSource(line, ONCE._replace(patch_points=math.inf))
    prepared, t = source.prepare(query, len(t)), lax.optimization_barrier(t)
    values = apart(lambda: run(query, *prepared, (t,)))
    return patches.interpolate(values, reading.terms)


def _joint_table(kernel: Kernel, series: Series) -> Array:
    pairs = zip(series.axes, kernel.readings, strict=True)
    values = series.map_axes([functools.partial(_tabulate, a.basis, r) for a, r in pairs]).array()
    if kernel.has_patches:
        # Each patch lies in one run of memory.
        values = values.reshape(*(n for r in kernel.readings for n in (r.cells, r.terms)), -1)
        last = values.ndim - 1
        values = values.transpose(*range(0, last, 2), *range(1, last, 2), last)
    return values.reshape(-1, math.prod(series.value_shape))


def _core_table(basis: Basis, reading: Reading, orders: int, core: Array) -> Array | None:
    if not reading.is_tabled:
        return None
    stack = [core.reshape(*core.shape[:2], -1).swapaxes(0, 1)]
    while len(stack) < orders:
        stack.append(basis.differentiate(stack[-1]))
    return _tabulate(basis, reading, xp.stack(stack, axis=1))


@backend.kernel("kernel", "orders")
def make_tables(kernel: Kernel, orders: tuple[int, ...], series: Series) -> Tables:
    """The tables that a kernel reads, with this many derivatives along each axis."""
    series = series.fitted(series.axes, kernel.padded_ranks)
    if not kernel.has_tables:
        return (None,) * series.ndim
    if kernel.is_joint:
        return (_joint_table(kernel, series),)
    bases = (axis.basis for axis in series.axes)
    return tuple(map(_core_table, bases, kernel.readings, orders, series.cores))


@backend.kernel("orders")
def _derivative(series: Series, orders: tuple[int, ...]) -> Series:
    """A partial derivative in the reference variables."""
    for index, (axis, order) in enumerate(zip(series.axes, orders, strict=True)):
        for _ in range(order):
            series = series.map_axis(index, axis.basis.differentiate)
    return series


@dataclasses.dataclass(frozen=True, eq=False)
class TableSource:
    """Chooses kernels for a series, and makes their tables."""

    series: Series
    reuse: Reuse = ONCE
    #: `keep(key, make)` is `make()`, or what that gave for this key before.
    keep: Callable[[Hashable, Callable[[], Any]], Any] = lambda key, make: make()
    profile: Callable[[Series], Profile] = Profile.worst

    def _workload(self, query: Query, count: int) -> Workload:
        orders = query.orders(self.series.ndim)
        return Workload(count, orders, query.outside == "extrapolate", self.reuse)

    def kernel(self, query: Query, count: int) -> Kernel:
        """The kernel for this many points."""
        work = self._workload(query, count)
        return self.keep(work, lambda: choose(self.series, work, self.profile))

    def has_fine_tables(self, query: Query, count: int) -> bool:
        """Whether the call is large enough for every kind of table, and reads one."""
        is_large = self._workload(query, count).allows_patches()
        return is_large and self.kernel(query, count).has_tables

    def prepare(self, query: Query, count: int) -> tuple[Kernel, Series, Tables]:
        """All that `run` needs but the query and the points."""
        series, kernel = self.series, self.kernel(query, count)
        if not kernel.has_tables:
            return kernel, series, (None,) * series.ndim
        key = kernel, query.orders(series.ndim)
        return kernel, series, self.keep(key, lambda: make_tables(*key, series))

    def derived(self, orders: tuple[int, ...]) -> "TableSource":
        """The source of a partial derivative."""
        if not any(orders):
            return self
        series = self.keep(orders, lambda: _derivative(self.series, orders))
        return TableSource(
            series, self.reuse, lambda key, make: self.keep((orders, key), make), self.profile
        )


def table_store(series: Series, reuse: Reuse) -> TableSource:
    """A source that keeps the tables of a concrete series, and fits them to its decay.

    They cannot go stale: no JAX array ever changes, and a store serves one setting of x64.
    """
    has_x64, kept = versions.has_x64(), dict[Hashable, Any]()

    def in_no_context(make: Callable[[], Any]) -> Any:
        """Compute on a new thread, since an array belongs to the trace and the mesh of its own."""

        def compute() -> Any:
            with versions.enable_x64(has_x64):
                return make()

        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            return thread.submit(compute).result()

    def keep(key: Hashable, make: Callable[[], Any]) -> Any:
        nonlocal kept
        if (found := kept.get(key)) is None:
            found = in_no_context(make)
            items = [*kept.items(), (key, found)]
            while len(items) > 1 and _num_bytes([each for _, each in items]) > MAX_KEPT_BYTES:
                del items[0]
            kept = dict(items)
        return found

    in_use = in_no_context(lambda: jax.device_put(part_in_precision(series)))
    return TableSource(in_use, reuse, keep, Profile.measure)


def part_in_precision(series: Series) -> Series:
    """The part of a concrete series that is in use, in no more precision than JAX now has."""
    return jax.tree.map(to_inexact, part_in_use(series))


def _num_bytes(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))
