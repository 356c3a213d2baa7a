"""The ways to evaluate a series, and the one rule that chooses between them: the least time.

Times are estimates, in nanoseconds of one CPU core. A choice depends only on the series and on the
call, never on earlier calls, so equal calls give equal digits.
"""

import enum
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxhyper._basis.axis import Axis
from jaxhyper._core.arrays import round_up
from jaxhyper._core.backend import uses_numpy
from jaxhyper._series.evaluate import nufft, patches
from jaxhyper._series.evaluate.decay import Profile, Spectrum
from jaxhyper._series.series import Series

# One multiplication: in a matrix product, by a row of a table, and by a lone entry of one.
PRODUCT_TIME = 0.06
ROW_TIME = 0.055
ENTRY_TIME = 0.19
# To write a number and read it again, and to form a basis function.
STORE_TIME = 0.7
FUNCTION_TIME = 1.5
# To make an entry of the table of one axis, and of a joint table from those.
MAKE_TIME = 8
JOIN_TIME = 2
# To find a point's cell, and to form each of its weights in an oversampled table.
LOCATE_TIME = 3
WEIGHT_TIME = 0.6
# Each time that the tables double past the nearest cache, reading slows by this share.
CACHE_BYTES = 2**15
MISS_SHARE = 0.22
# A point also waits for its first row, by this long for each byte of the tables.
WAIT_TIME = 2.5 / 2**20
# Rows take this much longer with a weight each than by Horner's rule.
WEIGHING = 1.3
# LLVM writes out a loop that reads fewer entries than this, and then takes them one at a time.
MIN_VECTORISED = 112
# The most bytes in one table of patches or one joint table, and in one oversampled table.
MAX_PATCH_BYTES = 2**24
MAX_OVERSAMPLED_BYTES = 2**27
# The most multiplications to write out in one loop. Longer loops spill, and compile slowly.
MAX_UNROLLED = 160
# Up to this many columns, a loop over points beats one along a row. Rows are padded to a multiple.
LANES = 4
# Fewer points than this do not repay compiling a long loop.
UNROLLED_POINTS = 256
# NumPy gathers slowly, so with fewer functions or fewer points than this its sums beat any table.
NUMPY_TABLE_SIZE = 128
# No table is taken to serve more points than this, which bounds the time to make it.
MAX_SERVED = 10**7


class Way(enum.Enum):
    """How to get a core's values along its axis."""

    SUMS = enum.auto()  #: a matrix product with the axis's functions
    PIECES = enum.auto()  #: the few coefficients of a piecewise axis that a point meets
    OVERSAMPLED = enum.auto()  #: neighbours in a table of values
    PATCHES = enum.auto()  #: Horner's rule, in a table of short polynomials


class Reading(NamedTuple):
    """The way for one axis, and the rows of its table that a point reads."""

    way: Way
    terms: int = 0
    cells: int = 0

    @property
    def rows(self) -> int:
        """The rows of its table."""
        return self.cells * self.terms if self.way is Way.PATCHES else self.cells + self.terms

    @property
    def is_tabled(self) -> bool:
        """Whether it reads a table that must be made first."""
        return self.way in (Way.OVERSAMPLED, Way.PATCHES)


SUMS = Reading(Way.SUMS)


class Kernel(NamedTuple):
    """What is static in an evaluation."""

    readings: tuple[Reading, ...]
    #: The ranks of a train, past which all is zero.
    ranks: tuple[int, ...]
    #: Whether one table serves all the axes together.
    is_joint: bool = False
    #: The leading axes of a dense array that one matrix product sums over.
    merged: int = 1

    @staticmethod
    def plain(series: Series) -> "Kernel":
        """Sums alone. No other kernel can be differentiated."""
        return Kernel((SUMS,) * series.ndim, series.ranks, merged=_merged_axes(series)[1])

    @property
    def padded_ranks(self) -> tuple[int, ...]:
        """The ranks that the tables have."""
        return _in_lanes(self.ranks) if self.has_tables else self.ranks

    @property
    def has_tables(self) -> bool:
        """Whether anything must be made before the kernel can run."""
        return any(each.is_tabled for each in self.readings)

    @property
    def has_patches(self) -> bool:
        """Whether any axis is read from patches."""
        return any(each.way is Way.PATCHES for each in self.readings)


class Reuse(NamedTuple):
    """How many calls a table is taken to serve, and the points a call needs to get each kind."""

    calls: int
    oversampled_points: int
    patch_points: float


# Each kind of table has programs of its own to compile, which only many points repay.
ONCE = Reuse(1, 2**10, 2**15)
KEPT = Reuse(16, 1, 2**13)
#: Compiled code that closes over a series is there to be run again and again.
COMPILED = Reuse(10**4, 1, 1)


class Workload(NamedTuple):
    """What a call asks for."""

    points: int
    #: For each axis the number of derivatives, counting the values as one.
    orders: tuple[int, ...]
    extrapolates: bool
    reuse: Reuse

    @property
    def served(self) -> int:
        """The points over which the time to make a table is spread."""
        return max(min(self.points * self.reuse.calls, MAX_SERVED), self.points, 1)

    def allows_oversampling(self, axis: Axis) -> bool:
        """Whether the call is large enough for an oversampled table of this axis."""
        if uses_numpy():
            return min(self.points, axis.size) >= NUMPY_TABLE_SIZE
        return self.points >= self.reuse.oversampled_points

    def allows_patches(self) -> bool:
        """Whether the call is large enough for patches, which hold values only."""
        # Each variable adds loops to compile, so in many it takes more points to repay them.
        least = max(self.reuse.patch_points, UNROLLED_POINTS * len(self.orders) ** 2)
        return self.points >= least and max(self.orders) == 1 and not uses_numpy()


def choose(series: Series, work: Workload, get_profile: Callable[[Series], Profile]) -> Kernel:
    """The kernel that takes the least time, making its tables included."""
    if 0 in series.ranks + series.value_shape:
        return Kernel.plain(series)
    # To measure the profile takes as long as a call that is too small for patches.
    profile = get_profile(series) if work.allows_patches() else None
    spectra = profile.spectra if profile else [None] * series.ndim
    pairs = zip(series.axes, spectra, strict=True)
    layouts = [_tabled_readings(axis, spectrum, series.dtype, work) for axis, spectrum in pairs]
    ranks = series.ranks
    if profile and any(layouts):
        ranks = tuple(max(rank, 1) for rank in profile.ranks)
    by_axis = _train_kernel if series.is_train else _dense_kernel
    options = [by_axis(series, work, layouts, ranks), *_joint_kernels(series, work, layouts, ranks)]
    return min(options, key=lambda option: option[0])[1]


def _in_lanes(ranks: Sequence[int]) -> tuple[int, ...]:
    return tuple(rank if rank <= LANES // 2 else round_up(rank, LANES) for rank in ranks)


def _tabled_readings(
    axis: Axis, spectrum: Spectrum | None, dtype: Any, work: Workload
) -> list[Reading]:
    """The tables that hold an axis, and that the call allows."""
    if axis.is_piecewise or (work.extrapolates and not axis.periodic):
        return []
    found = []
    if work.allows_oversampling(axis):
        pairs = nufft.layouts(axis.basis, axis.degree, dtype, spectrum and spectrum.sizes)
        found += [Reading(Way.OVERSAMPLED, taps, cells) for cells, taps in pairs]
    if spectrum:
        pairs = patches.layouts(axis.basis, *spectrum, float(jnp.finfo(dtype).eps))
        found += [Reading(Way.PATCHES, terms, cells) for cells, terms in pairs]
    return found


def _of_way(readings: Sequence[Reading], way: Way) -> list[Reading]:
    return [each for each in readings if each.way is way]


def _reading_time(readings: Sequence[Reading], columns: int, cached: int, is_short: bool) -> float:
    """For one point and one table, where all the tables together hold `cached` bytes."""
    entries = columns * math.prod(each.terms for each in readings)
    slowing = 1 + MISS_SHARE * math.log2(max(cached / CACHE_BYTES, 1))
    time = entries * max(ROW_TIME * slowing, ENTRY_TIME * is_short)
    finding = sum(LOCATE_TIME for each in readings if each.cells > 1) + WAIT_TIME * cached
    if readings[0].way is Way.PATCHES:
        return time + finding
    return WEIGHING * time + finding + WEIGHT_TIME * sum(each.terms for each in readings)


def _best_reading(
    series: Series, index: int, columns: int, work: Workload, layouts: Sequence[Reading]
) -> tuple[float, Reading]:
    """The time for each point, and the reading, of a core with this many columns."""
    axis, itemsize = series.axes[index], series.dtype.itemsize
    if axis.is_piecewise:
        return 0, Reading(Way.PIECES, axis.degree + 1)
    columns *= work.orders[index]
    options = [
        (axis.size * FUNCTION_TIME + columns * (axis.size * PRODUCT_TIME + STORE_TIME), SUMS)
    ]

    def add(reading: Reading, row_time: float, max_bytes: int) -> None:
        if (size := reading.rows * columns * itemsize) <= max_bytes:
            making = reading.rows * (row_time + columns * MAKE_TIME) / work.served
            # The two factors of a plane are read in one loop.
            is_short = len(series.cores) == 2 and 2 * columns * reading.terms < MIN_VECTORISED
            cached = size * len(series.cores)
            time = _reading_time([reading], columns, cached, is_short or columns < LANES)
            options.append((time + making, reading))

    for reading in _of_way(layouts, Way.OVERSAMPLED):
        add(reading, 0, MAX_OVERSAMPLED_BYTES)
    # Each row of a table of patches starts as a value that one of those ways gives.
    node_time = min(time for time, _ in options)
    for reading in _of_way(layouts, Way.PATCHES):
        add(reading, node_time, MAX_PATCH_BYTES)
    return min(options, key=lambda option: option[0])


def _train_kernel(
    series: Series, work: Workload, layouts: list[list[Reading]], ranks: tuple[int, ...]
) -> tuple[float, Kernel]:
    bonds = (1, *(_in_lanes(ranks)), math.prod(series.value_shape))
    times, readings = zip(
        *(
            _best_reading(series, k, bonds[k] * bonds[k + 1], work, layouts[k])
            for k in range(series.ndim)
        ),
        strict=True,
    )
    return sum(times) + sum(ranks) * STORE_TIME * (series.ndim > 2), Kernel(readings, ranks)


def _merged_axes(series: Series) -> tuple[float, int]:
    """The time of a dense array's sums, and how many leading axes to sum over at once."""
    if series.is_train or series.pieces:
        return math.inf, 1
    total = math.prod(series.sizes + series.value_shape)
    fronts = list(itertools.accumulate(series.sizes, lambda a, b: a * b))
    stored, merged = min((front + total // front, k) for k, front in enumerate(fronts, 1))
    return total * PRODUCT_TIME + stored * STORE_TIME + series.sizes[0] * FUNCTION_TIME, merged


def _dense_kernel(
    series: Series, work: Workload, layouts: list[list[Reading]], _: tuple[int, ...]
) -> tuple[float, Kernel]:
    """Only the first axis can have a table, since after it each point has its own coefficients."""
    if series.pieces:
        return math.inf, Kernel.plain(series)
    columns = math.prod(series.sizes[1:] + series.value_shape)
    time, first = _best_reading(series, 0, columns, work, layouts[0])
    time += columns * STORE_TIME * (first != SUMS)
    plain, rest = _merged_axes(series)[0], sum(series.sizes[1:]) * FUNCTION_TIME
    if first == SUMS or plain < time:
        return plain + rest, Kernel.plain(series)
    return time + rest, Kernel((first, *(SUMS,) * (series.ndim - 1)), ())


def _joint_kernels(
    series: Series, work: Workload, layouts: list[list[Reading]], ranks: tuple[int, ...]
) -> Iterator[tuple[float, Kernel]]:
    """Each way to read a small block for each point from one table over all the axes."""
    if series.ndim == 1 or max(work.orders) > 1:
        return
    if not series.is_train and all(axis.is_piecewise for axis in series.axes):
        readings = tuple(Reading(Way.PIECES, axis.degree + 1) for axis in series.axes)
        if work.points >= UNROLLED_POINTS and math.prod(r.terms for r in readings) <= MAX_UNROLLED:
            yield 0, Kernel(readings, ranks, is_joint=True)
    for way in (Way.PATCHES, Way.OVERSAMPLED) if work.allows_patches() else ():
        for readings in _joint_readings([_of_way(each, way) for each in layouts]):
            if (time := _joint_time(series, work, readings, max(ranks, default=0))) < math.inf:
                yield time, Kernel(readings, ranks, is_joint=True)


def _joint_readings(layouts: list[list[Reading]]) -> Iterator[tuple[Reading, ...]]:
    """Each choice of a reading for each axis, where one loop can hold the block."""

    def fits(block: Sequence[Reading]) -> bool:
        return math.prod(each.terms for each in block) <= MAX_UNROLLED

    blocks: list[tuple[Reading, ...]] = [()]
    for each in layouts[:-1]:
        blocks = [(*block, one) for block in blocks for one in each if fits((*block, one))]
    for block, last in itertools.product(blocks, layouts[-1]):
        yield *block, _filling_lanes(last) if last.way is Way.PATCHES else last


def _filling_lanes(reading: Reading) -> Reading:
    return reading._replace(terms=round_up(reading.terms, LANES))


def _joint_time(series: Series, work: Workload, readings: Sequence[Reading], rank: int) -> float:
    columns, last = math.prod(series.value_shape), readings[-1]
    entries = columns * math.prod(each.rows for each in readings)
    if (size := entries * series.dtype.itemsize) > MAX_PATCH_BYTES:
        return math.inf
    # A loop that also forms its weights is never too short.
    terms = columns * math.prod(each.terms for each in readings)
    is_short = last.way is Way.PATCHES and terms < MIN_VECTORISED
    reading = _reading_time([*readings[:-1], _filling_lanes(last)], columns, size, is_short)
    storing = lanes_of(last.terms) * columns * STORE_TIME
    if rank:
        factors = rank * sum(each.rows for each in readings)
        making = factors * MAKE_TIME + entries * (JOIN_TIME + rank * PRODUCT_TIME / 2)
    else:
        making = entries * MAKE_TIME
    return reading + storing + making / work.served


def lanes_of(terms: int) -> int:
    """How many of the last axis's terms a joint kernel reads at a time."""
    return terms if terms % LANES else LANES
