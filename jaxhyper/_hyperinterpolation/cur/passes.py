"""Products of the coefficient matrix with thin matrices, from one pass over tiles of samples."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import loops, random
from jaxhyper._core.arrays import along_axis, einsum, fit_shape, matmul, real_dtype
from jaxhyper._core.compact import largest, put
from jaxhyper._hyperinterpolation.cur.frequencies import FrequencyAxis
from jaxhyper._hyperinterpolation.grids import tiled_nodes
from jaxhyper._hyperinterpolation.probing import LargestSample
from jaxhyper._sampling.target import Target

# Vectors on each side in one pass. Their products then cost about as much as a cheap f.
PASS_WIDTH = 32
# Up to this many samples, one pass takes every vector that could be needed.
SMALL_GRID = 2**18
# Random combinations of the columns that measure the error. With 8, an estimate is off by more
# than a factor of 5 about once in 10,000 at worst.
NUM_PROBES = 8

Axes = tuple[FrequencyAxis, ...]
#: For each axis, an array of shape `(num_nodes, vectors)`.
Weights = tuple[Array, Array]
#: Gives samples of shape `(len(x), num_nodes, components)` from x and a mask of its real entries.
Sampler = Callable[[Array, Array], Array]


def num_components(target: Target) -> int:
    """The numbers in one value of f."""
    return math.prod(target.shape)


def samples_per_pass(target: Target, axes: Axes) -> int:
    """The calls of f in one pass."""
    _, valid = _tiles(target, axes)
    return int(valid.sum() if target.on_host else valid.size) * axes[1].num_nodes


def _tiles(target: Target, axes: Axes) -> tuple[Any, Any]:
    return tiled_nodes(axes[0], axes[1].num_nodes * num_components(target))


def multiply(
    target: Target, axes: Axes, left: Array, right: Array, sample: Sampler | None = None
) -> tuple[Array, Array, LargestSample]:
    """`A @ right` and `left.T @ A`, and a point where f is large or not finite."""
    return _one_pass(target, axes, (axes[0].weights(left), axes[1].weights(right)), sample)


def _one_pass(
    target: Target, axes: Axes, weights: Weights, sample: Sampler | None = None
) -> tuple[Array, Array, LargestSample]:
    """Multiply each tile of samples by the weights, and transform only the thin results."""
    (tiles, valid), y = _tiles(target, axes), jnp.asarray(axes[1].nodes)
    row_weights = fit_shape(weights[0], [tiles.size]).reshape(*tiles.shape, -1)
    column_weights = weights[1]

    @jax.checkpoint
    def products(x: Array, valid: Array, weights: Array) -> tuple[Array, Array, LargestSample]:
        tile = sample(x, valid) if sample else target.sample_grid([x, y], valid[:, None])
        # In this order both products read the tile as it lies.
        flat = tile.reshape(len(x), len(y), -1).swapaxes(1, 2).reshape(len(x), -1)
        columns = matmul(flat.reshape(-1, len(y)), column_weights)
        # A NaN or an infinity always shows in the product, which is far cheaper to search.
        fixed = jax.lax.stop_gradient(flat)
        peak = loops.frozen_cond(
            jnp.isfinite(columns).all(),
            lambda: LargestSample.nowhere(2, target.dtype),
            lambda: LargestSample.of([x, y], fixed.reshape(len(x), -1, len(y)).swapaxes(1, 2)),
        )
        return columns, matmul(weights, flat), peak

    def step(rows: Array, tile: Any) -> tuple[Array, Any]:
        columns, more, peak = products(*tile)
        return rows + more, (columns, peak)

    inputs: Any = (tiles, valid, row_weights.swapaxes(1, 2))
    like = jax.eval_shape(products, *(each[0] for each in inputs))[1]
    outputs: Any = loops.scan(step, jnp.zeros(like.shape, like.dtype), inputs)
    rows, (columns, peaks) = outputs
    columns = columns.reshape(tiles.size, -1, column_weights.shape[1])
    columns = columns[: axes[0].num_nodes].swapaxes(1, 2)
    rows = rows.reshape(len(rows), -1, len(y)).swapaxes(1, 2)
    peak = _fault_or_hint(axes, peaks.highest(), *jax.lax.stop_gradient((columns, rows)))
    return axes[0].analyze(columns), along_axis(axes[1].analyze, rows, 1), peak


def multiply_left(target: Target, axes: Axes, left: Array) -> Array:
    """`left.T @ A` as a matrix."""
    nothing = jnp.zeros((axes[1].size, 1), real_dtype(target.dtype))
    return multiply(target, axes, left, nothing)[1].reshape(left.shape[1], -1)


def _fault_or_hint(axes: Axes, peak: LargestSample, columns: Array, rows: Array) -> LargestSample:
    """The fault if there is one, and else where the heaviest row meets the heaviest column."""
    heights = jnp.abs(columns).max(axis=(1, 2)), jnp.abs(rows).max(axis=(0, 2))
    hint = [jnp.asarray(a.nodes)[largest(h)[0]] for a, h in zip(axes, heights, strict=True)]
    point = jnp.where(peak.is_fault, peak.point, jnp.stack(hint).astype(peak.point.dtype))
    return peak._replace(point=point)


class CrossProducts(NamedTuple):
    """Products of A with the first of two long lists of vectors, X and Y. The rest are zero."""

    C: Array  #: A Y, of shape (size, capacity, components)
    G: Array  #: Xᵀ A Y, of shape (capacity, capacity, components)
    R: Array  #: Xᵀ A, of shape (capacity, size, components)
    probes: Array  #: A times `probe_vectors`
    peak: LargestSample
    passes: Array
    other_samples: Array  #: the calls of f outside the passes

    @staticmethod
    def empty(target: Target, axes: Axes, capacities: Sequence[int]) -> "CrossProducts":
        """Room for `capacities` vectors, before any pass."""
        (m, n), (k, j) = [axis.size for axis in axes], capacities
        shapes = [(m, j), (k, j), (k, n), (m, NUM_PROBES)]
        C, G, R, probes = (jnp.zeros((*s, num_components(target)), target.dtype) for s in shapes)
        peak = LargestSample.nowhere(2, target.dtype)
        return CrossProducts(C, G, R, probes, peak, jnp.int32(0), jnp.int32(0))

    def after(self, earlier: "CrossProducts") -> "CrossProducts":
        """The same, with the work that went into an earlier one added to its counts."""
        return self._replace(
            passes=self.passes + earlier.passes,
            other_samples=self.other_samples + earlier.other_samples,
        )

    def with_room(self, rows: int, columns: int) -> "CrossProducts":
        """The same, cut or padded to these capacities."""
        C, G = fit_shape(self.C, [len(self.C), columns]), fit_shape(self.G, [rows, columns])
        return self._replace(C=C, G=G, R=fit_shape(self.R, [rows]))

    def cut(self, width: int) -> "CrossProducts":
        """The same with room for at most `width` vectors on each side."""
        return self.with_room(*(min(width, capacity) for capacity in self.G.shape[:2]))


#: Gives the vectors with some numbers, in shape `(size, len(numbers))`, for the axis 0 or 1.
Vectors = Callable[[int, Array], Array]


def is_small(axes: Axes) -> bool:
    """Whether a pass costs too little to be worth saving."""
    return axes[0].num_nodes * axes[1].num_nodes <= SMALL_GRID


def pass_width(target: Target, axes: Axes, capacities: Sequence[int]) -> int:
    """The vectors that one pass adds on each side. A host function is too slow to call twice."""
    return max(capacities) if is_small(axes) or target.on_host else PASS_WIDTH


def probe_vectors(axis: FrequencyAxis, dtype: Any) -> Array:
    """Fixed random vectors with rows of equal norm, so that they weigh all columns alike."""
    vectors = random.uniform(0, 1, (axis.size, NUM_PROBES), real_dtype(dtype))
    return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)


def unit_vectors(axis: FrequencyAxis, lines: Array, dtype: Any) -> Array:
    """The vectors that pick some lines."""
    return jax.nn.one_hot(lines, axis.size, dtype=real_dtype(dtype), axis=0)


def _pass_weights(axes: Axes, X: Array, Y: Array) -> Weights:
    return axes[0].weights(X), axes[1].weights(jnp.hstack([Y, probe_vectors(axes[1], Y.dtype)]))


@functools.lru_cache(maxsize=4)
def first_line_weights(axes: Axes, counts: tuple[int, ...], dtype: Any) -> Weights:
    """The weights of a pass for the first lines. They are half of its transforms, so are kept."""

    def compute(*lines: Array) -> Weights:
        X, Y = (unit_vectors(axis, each, dtype) for axis, each in zip(axes, lines, strict=True))
        return _pass_weights(axes, X, Y)

    with jax.core.eval_context():
        return jax.jit(compute)(*map(np.arange, counts))


def extend(
    skeleton: CrossProducts,
    target: Target,
    axes: Axes,
    vectors: Vectors,
    weights: Weights | None = None,
) -> CrossProducts:
    """Add the next vectors on each side, by one pass. Their `weights` may be known already."""
    capacities = skeleton.G.shape[:2]
    width = pass_width(target, axes, capacities)
    widths = [min(width, capacity) for capacity in capacities]
    starts = [
        jnp.minimum(skeleton.passes * width, c - w) for c, w in zip(capacities, widths, strict=True)
    ]
    X, Y = (vectors(k, starts[k] + jnp.arange(widths[k])) for k in range(2))
    weights = weights or _pass_weights(axes, X, Y)
    columns, rows, peak = _one_pass(target, axes, weights)
    # LAPACK may never return from an infinity.
    columns, rows = (jnp.where(peak.is_fault, jnp.nan, each) for each in (columns, rows))

    C = put(skeleton.C, columns[:, :-NUM_PROBES], 0, starts[1])
    R = put(skeleton.R, rows, starts[0])
    G = put(skeleton.G, einsum("ik,ijv->kjv", X, C), starts[0])
    G = put(G, einsum("kjv,jl->klv", R, Y), 0, starts[1])
    probes = columns[:, -NUM_PROBES:]
    return CrossProducts(C, G, R, probes, peak, skeleton.passes + 1, skeleton.other_samples)


def cover(
    skeleton: CrossProducts, target: Target, axes: Axes, vectors: Vectors, count: Array
) -> CrossProducts:
    """Make passes until the first `count` vectors are in, and at least one."""
    width = pass_width(target, axes, skeleton.G.shape[:2])

    def is_short(skeleton: CrossProducts) -> Array:
        return (skeleton.passes * width < jnp.maximum(count, 1)) & ~skeleton.peak.is_fault

    return loops.while_loop(is_short, lambda old: extend(old, target, axes, vectors), skeleton)


class Choice(NamedTuple):
    """For each axis, some frequencies and the lines that hold them. Both lists are padded."""

    frequencies: tuple[Array, ...]
    lines: tuple[Array, ...]


@functools.partial(jax.jit, static_argnames=("axes", "is_symmetric"))
def gather(
    target: Target, axes: Axes, is_symmetric: bool, frequencies: tuple[Array, ...]
) -> tuple[Choice, CrossProducts]:
    """Integrate the rows and columns that hold some frequencies: as many, if symmetric."""
    lines = tuple(
        axis.lines_of(k, min(len(k) * (1 if is_symmetric else axis.lines_per_frequency), axis.size))
        for axis, k in zip(axes, frequencies, strict=True)
    )

    def vectors(side: int, numbers: Array) -> Array:
        return unit_vectors(axes[side], lines[side][numbers], target.dtype)

    count = jnp.maximum(*((each < a.size).sum() for each, a in zip(lines, axes, strict=True)))
    empty = CrossProducts.empty(target, axes, [len(each) for each in lines])
    skeleton = cover(empty, jax.lax.stop_gradient(target), axes, vectors, count)
    return Choice(frequencies, lines), skeleton
