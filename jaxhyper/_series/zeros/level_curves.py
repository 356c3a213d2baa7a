"""The curves on which a function of two variables crosses a level.

contourpy joins the crossings on a grid that resolves the shortest wave, and bisection puts each on
the curve. A loop between the nodes of that grid encloses an extremum, so the grid first gains lines
about each critical point that is near the level. It all runs on NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from jaxhyper._basis.axis import Axis
from jaxhyper._core.arrays import is_traced, least_step
from jaxhyper._core.backend import to_numpy, using_numpy
from jaxhyper._core.checks import check_memory
from jaxhyper._core.extras import import_extra
from jaxhyper._core.info import warn
from jaxhyper._core.inputs import as_real
from jaxhyper._series import Series
from jaxhyper._series.algebra import calculus
from jaxhyper._series.cells import cell_edges
from jaxhyper._series.evaluate import broadcast
from jaxhyper._series.operation import operation, part_in_use
from jaxhyper._series.zeros.tolerances import COARSE_ERROR, advice, default_tolerance, tolerances

# Lines for each cell, which is eight to a wave, and the least on an axis, for smooth curves.
LINES_PER_CELL, MIN_LINES = 10, 256
# Arrays of the size of the grid that exist at once.
GRID_COPIES = 12
# A loop or a gap whose half width is less than this many steps of the grid gets lines of its own.
STEPS_ACROSS = 4
# Those lines span this many times the reach of the loop, which is only a quadratic's estimate.
ZOOM = 1.3
# The most lines to add on an axis: about one critical point, and about all.
MAX_LINES_EACH, MAX_LINES_ADDED = 513, 2048
# Enough for Newton's method at an extremum as flat as x⁴.
NEWTON_STEPS = 24
# On more than this share of the box, g is not merely flat about a curve.
FLAT_SHARE = 0.02


class CriticalPoints(NamedTuple):
    """Points `(n, 2)` where the gradient is zero, and the size of the level curve about each."""

    points: np.ndarray
    reach: np.ndarray  #: its half extent along each axis
    width: np.ndarray  #: its half width along each axis, through the point


class Relief(NamedTuple):
    """g less the level on a grid."""

    grid: list[np.ndarray]
    heights: np.ndarray
    tolerance: float  #: the height that counts as zero
    is_flat: np.ndarray  #: the nodes of any region in which the heights are only rounding error
    is_in_doubt: bool  #: whether they are within the tolerance on a whole region


def _at(g: Series, points: np.ndarray) -> np.ndarray:
    return np.asarray(broadcast.at_points(g, list(points.T), "clamp"))


def _on_grid(g: Series, grid: list[np.ndarray]) -> np.ndarray:
    return np.asarray(broadcast.on_grid(g, grid, "clamp"))


def _lines(axis: Axis) -> np.ndarray:
    edges = np.unique(cell_edges(axis)[1])
    cells = len(edges) - 1
    each = max(min(LINES_PER_CELL, axis.basis.size(axis.degree)), -(-MIN_LINES // cells))
    lines = np.interp(np.arange(each * cells + 1) / each, np.arange(cells + 1), edges)
    # A curve may end at a jump, so each piece has a line at its upper end too.
    ends = axis.breaks[1:-1] - least_step(axis.breaks[1:-1])
    return np.unique(np.maximum(np.r_[lines, ends], edges[0]).astype(edges.dtype))


def _corners(values: np.ndarray) -> np.ndarray:
    return np.stack([values[:-1, :-1], values[1:, :-1], values[:-1, 1:], values[1:, 1:]])


def _critical_points(g: Series, level: Any, relief: Relief) -> CriticalPoints:
    """Those near the level, by Newton's method from the squares where both slopes change sign."""
    grid = relief.grid
    slopes = [calculus.diff(g, k, 1) for k in range(2)]
    steps = np.meshgrid(*map(np.diff, grid), indexing="ij")
    gap = np.abs(_corners(relief.heights)).min(0)
    is_near = ~_corners(relief.is_flat).any(0)
    rise = 0
    for slope, step in zip(slopes, steps, strict=True):
        corners = _corners(_on_grid(slope, grid))
        is_near &= (corners.min(0) <= 0) & (corners.max(0) >= 0)
        rise = rise + np.ptp(corners, axis=0) * step
    # Far from the level, the quadratic that the slopes imply leaves a curve that the grid resolves.
    is_near &= gap < STEPS_ACROSS**2 * rise
    is_near &= rise > default_tolerance(g.dtype) * gap.max()
    step = np.stack([each[is_near] for each in steps], 1)
    start = np.stack([x[i] for x, i in zip(grid, np.nonzero(is_near), strict=True)], 1) + step / 2
    if not len(start):
        return CriticalPoints(start, start, start)

    bends = [calculus.diff(slopes[j], k, 1) for j, k in ((0, 0), (0, 1), (1, 1))]
    offsets = np.zeros_like(start)  # in steps of the grid, so that the axes' units play no part
    for _ in range(NEWTON_STEPS):
        points = np.clip(start + offsets * step, *np.asarray(g.domain).T)
        gradient = np.stack([_at(each, points) for each in slopes], 1) * step
        hessian = np.stack([_at(each, points) for each in bends], 1)[:, [[0, 1], [1, 2]]]
        hessian = hessian * step[:, None] * step[..., None]
        inverse = np.linalg.pinv(hessian)
        change = (inverse @ gradient[..., None])[..., 0]
        offsets = np.clip(offsets - change, -2, 2)
        if np.all((np.abs(change) < 1e-6) | (np.abs(offsets) == 2)):
            break
    is_own = np.all(np.abs(offsets) <= 0.51, axis=1)
    depth = 2 * np.abs(_at(g, points) - level)[:, None]
    curvatures = np.abs(hessian.diagonal(0, 1, 2)) + np.finfo(g.dtype).eps * depth
    width = np.sqrt(depth / np.maximum(curvatures, np.finfo(g.dtype).tiny))
    # A saddle has no extent, and only needs its gap resolved.
    is_extremum = (np.linalg.det(hessian) > 0)[:, None]
    width = np.where(is_extremum, width, width.min(1, keepdims=True))
    reach = np.where(is_extremum, np.sqrt(depth * np.abs(inverse.diagonal(0, 1, 2))), width)
    return CriticalPoints(points[is_own], (reach * step)[is_own], (width * step)[is_own])


def _with_more_lines(lines: np.ndarray, critical: CriticalPoints, axis: int) -> np.ndarray:
    centres, reach, width = (each[:, axis] for each in critical)
    after = np.clip(np.searchsorted(lines, centres), 1, len(lines) - 1)
    steps = width / np.diff(lines)[after - 1]
    is_small = (steps > 0) & (steps < STEPS_ACROSS)
    most = min(MAX_LINES_EACH, MAX_LINES_ADDED // max(is_small.sum(), 1)) // 2
    added = [lines, centres[steps < 1]]
    for centre, far, near in zip(centres[is_small], reach[is_small], width[is_small], strict=True):
        if count := min(round(2 * STEPS_ACROSS * far / near), most):
            added.append(centre + ZOOM * far * np.arange(-count, count + 1) / count)
    return np.unique(np.clip(np.concatenate(added), lines[0], lines[-1]).astype(lines.dtype))


def _crossings(g: Series, level: Any, relief: Relief, places: np.ndarray) -> np.ndarray:
    """The crossing on each side of a square, given by fractional indices. NaN marks a jump."""
    grid, heights = relief.grid, relief.heights
    nodes = [rounded(places.round(9)).astype(int) for rounded in (np.floor, np.ceil)]
    ends = np.stack([np.stack([x[i] for x, i in zip(grid, n.T, strict=True)], 1) for n in nodes])
    is_above = heights[*nodes[0].T] > heights[*nodes[1].T]
    for _ in range(np.finfo(ends.dtype).nmant):
        middle = ends[0] + (ends[1] - ends[0]) / 2
        is_first = (_at(g, middle) > level) == is_above
        ends[np.where(is_first, 0, 1), np.arange(len(middle))] = middle
    misses = np.abs([_at(g, each) - level for each in ends])
    points = np.where((misses[0] <= misses[1])[:, None], *ends)
    least_jump = max(default_tolerance(g.dtype) ** 0.5 * np.abs(heights).max(), relief.tolerance)
    is_jump = misses.min(0) > least_jump
    return np.where(is_jump[:, None], np.nan, points)


def _unbroken(curve: np.ndarray) -> list[np.ndarray]:
    """The runs of a curve between its jumps, without repeated points."""
    is_jump = np.isnan(curve[:, 0])
    if is_jump.any() and np.array_equal(curve[0], curve[-1]):
        curve = np.roll(curve, -is_jump.argmax(), axis=0)
    runs = [curve[run] for run in ndimage.find_objects(ndimage.label(~np.isnan(curve[:, 0]))[0])]
    runs = [run[np.r_[True, np.diff(run, axis=0).any(1)]] for run in runs]
    return [run for run in runs if len(run) > 1]


def _is_splinter(curve: np.ndarray, critical: CriticalPoints) -> bool:
    """Whether the grid has cut this off the tip of a thin loop. A true loop holds an extremum."""
    lower, upper = curve.min(0), curve.max(0)
    points = critical.points
    reach = ZOOM * critical.reach
    is_beside = np.all((points - reach <= lower) & (upper <= points + reach), axis=1)
    is_within = np.all((lower <= points) & (points <= upper), axis=1)
    return bool(np.array_equal(curve[0], curve[-1]) and is_beside.any() and not is_within.any())


def _local_sizes(g: Series, grid: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """At each node, the largest modulus on its piece and on the neighbouring ones."""
    sizes = np.abs(values)
    for k, (axis, lines) in enumerate(zip(g.axes, grid, strict=True)):
        located = np.searchsorted(axis.breaks[1:-1], lines, "right")
        _, firsts, pieces = np.unique(located, return_index=True, return_inverse=True)
        peaks = np.maximum.reduceat(sizes, firsts, axis=k)
        sizes = np.take(ndimage.maximum_filter1d(peaks, 3, axis=k), pieces, axis=k)
    return sizes


def _region(grid: list[np.ndarray], is_level: np.ndarray) -> np.ndarray:
    """The nodes of the squares whose corners are all level, if they are more than a thin band."""
    squares = _corners(is_level).all(0)
    across, down = (np.diff(x) / np.ptp(x) for x in grid)
    return _corners(np.pad(squares, 1)).any(0) & (across @ squares @ down > FLAT_SHARE)


def _with_edges(heights: np.ndarray, rounding: np.ndarray, tolerance: float) -> np.ndarray:
    """Where g is level on the boundary, put it just past the level, so that a curve runs there."""
    is_level = np.abs(heights) <= rounding
    is_level[1:-1, 1:-1] = False
    for marks, lines in ((is_level, heights), (is_level.T, heights.T)):
        for edge, inner in ((0, 1), (-1, -2)):
            marks[edge] |= np.abs(lines[edge]).max() <= tolerance < np.abs(lines[inner]).max()
    inside = np.pad(heights[1:-1, 1:-1], 1, "edge")
    return np.where(is_level, -np.sign(inside) * np.finfo(heights.dtype).tiny, heights)


def _relief(g: Series, level: Any, grid: list[np.ndarray], error: Any) -> Relief:
    entries = len(grid[0]) * len(grid[1])
    check_memory(f"`level_curves` at degree {g.degree}", GRID_COPIES * entries * g.dtype.itemsize)
    values = _on_grid(g, grid)
    if not np.isfinite(values).all():
        raise ValueError("`level_curves` needs a finite g; it has values that are NaN or infinite.")
    heights = values - level
    size: Any = np.abs(values).max() or 1.0
    share = min(float(tolerances(g, size, error)), COARSE_ERROR)
    tolerance = share * float(size)
    rounding = min(share, default_tolerance(g.dtype)) * _local_sizes(g, grid, values)
    return Relief(
        grid=grid,
        heights=_with_edges(heights, rounding, tolerance),
        tolerance=tolerance,
        is_flat=_region(grid, np.abs(heights) <= rounding),
        is_in_doubt=bool(_region(grid, np.abs(heights) <= tolerance).any()),
    )


def _flat_region(level: Any) -> ValueError:
    return ValueError(
        f"g equals `level` {level} on a whole region, to within rounding, so it has no curves "
        "there. Choose another level, or a smaller box with `g.restrict`."
    )


def _trace(g: Series, level: Any, error: Any) -> list[np.ndarray]:
    contourpy = import_extra("contourpy")
    relief = _relief(g, level, [_lines(axis) for axis in g.axes], error)
    if relief.is_flat.all() or (relief.is_flat.any() and error is None):
        raise _flat_region(level)
    critical = _critical_points(g, level, relief)
    if len(critical.points):
        grid = [_with_more_lines(lines, critical, k) for k, lines in enumerate(relief.grid)]
        relief = _relief(g, level, grid, error)

    # contourpy counts a height of zero as below the level. So g and −g are given one sign.
    heights = relief.heights * np.sign(relief.heights.flat[np.abs(relief.heights).argmax()])
    heights = np.ma.array(heights, mask=relief.is_flat)
    contours = contourpy.contour_generator(z=heights.T, line_type="Separate", corner_mask=False)
    paths = contours.lines(0)
    if not paths and relief.is_flat.any():
        raise _flat_region(level)
    if relief.is_in_doubt:
        warn(
            f"g is within its error of `level` {level} on a whole region, so f may have other "
            f"curves there than are given. {advice(g)}"
        )
    if not paths:
        return []
    points = _crossings(g, level, relief, np.concatenate(paths))
    curves = np.split(points, np.cumsum([len(path) for path in paths])[:-1])
    return [run for each in curves if not _is_splinter(each, critical) for run in _unbroken(each)]


@operation
def level_curves(g: Series, level: Any) -> list[np.ndarray]:
    """The curves, each of shape `(n, 2)`."""
    if g.ndim != 2 or g.value_shape or g.dtype.kind == "c":
        raise ValueError(
            f"`level_curves` needs one real value in two variables; g has {g.ndim} variables and "
            f"{g.dtype} values of shape {g.value_shape}. See `g.at`, `g[index]` and `g.real`."
        )
    if is_traced((g, level)):
        raise TypeError("The shapes of `level_curves` depend on g's values; call it outside `jit`.")
    level = as_real("`level`", level)
    if level.ndim or not np.isfinite(level):
        raise ValueError(f"`level` must be one finite number; got {level}.")
    with using_numpy():
        return _trace(part_in_use(to_numpy(g)), np.asarray(level, g.dtype), g.absolute_error)
