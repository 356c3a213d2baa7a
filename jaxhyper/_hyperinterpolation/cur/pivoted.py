"""Frequencies by greedy pivoting on a sketch of A, as many as the tolerance needs.

Passes with random vectors give a model of A that has seen every sample and is well within the
tolerance. On a large grid the cheaper model of `guess` is tried first. Pivoting on a model is
cheap, and its error after each pivot is known.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import loops, random
from jaxhyper._core.arrays import along_axis, fit_shape, matmul, real_dtype
from jaxhyper._core.compact import put
from jaxhyper._hyperinterpolation.cur.frequencies import FrequencyAxis, distinct
from jaxhyper._hyperinterpolation.cur.passes import (
    PASS_WIDTH,
    Axes,
    CrossProducts,
    extend,
    num_components,
    pass_width,
)
from jaxhyper._sampling.target import Target
from jaxhyper.linalg._cur import cross_factors
from jaxhyper.linalg._select import cross
from jaxhyper.linalg._subspace import magnitude

# A sketch has caught the range of A once this many of its vectors add nothing to the others.
SPARE_VECTORS = 6
# The error to aim at, as a share of the tolerance. Making g real can add a factor of √2.
AIM = 0.5
# The error of the model, as a share of the tolerance: too small to sway the count of pivots.
MODEL_SHARE = 0.125
# Elimination on rounded data leaves entries of about this many eps.
NOISE_EPS = 16
# The nodes on each axis of the coarse grid. Its cross then takes a few milliseconds.
COARSE_NODES = 256


def random_vectors(axis: FrequencyAxis, side: int, numbers: Array, dtype: Any) -> Array:
    """The fixed random vectors with these numbers, in shape `(size, len(numbers))`."""
    draw = functools.partial(random.uniform, stream=2 + side, shape=(axis.size,))
    return jax.vmap(lambda number: draw(number, dtype=real_dtype(dtype)), out_axes=1)(numbers)


def model_tolerance(rtol: Array) -> Array:
    """The relative size below which a part of a sketch counts for nothing."""
    return jnp.maximum(MODEL_SHARE * rtol, NOISE_EPS * jnp.finfo(rtol.dtype).eps)


def sketch_capacity(target: Target, axes: Axes, max_rank: int) -> int:
    """The most random vectors on each side."""
    return min(max_rank, axes[0].size, axes[1].size * num_components(target)) + 2 * SPARE_VECTORS


@functools.partial(jax.jit, static_argnames=("axes", "capacity"))
def sketch(target: Target, axes: Axes, capacity: int, rtol: Array) -> tuple[CrossProducts, Array]:
    """Multiply A by random vectors until some are spare. Returns their count too."""
    target, rtol = jax.lax.stop_gradient((target, rtol))
    width = pass_width(target, axes, [capacity])

    def vectors(side: int, numbers: Array) -> Array:
        return random_vectors(axes[side], side, numbers, target.dtype)

    def step(state: tuple[CrossProducts, Array]) -> tuple[CrossProducts, Array]:
        skeleton = extend(state[0], target, axes, vectors)
        G = skeleton.G.reshape(capacity, -1)
        rank = cross(G / magnitude(G), capacity, model_tolerance(rtol)).rank
        return skeleton, skeleton.passes * width < jnp.minimum(rank + SPARE_VECTORS, capacity)

    start = CrossProducts.empty(target, axes, [capacity] * 2), jnp.array(True)
    skeleton, _ = loops.while_loop(lambda state: state[1], step, start)
    return skeleton, jnp.minimum(skeleton.passes * width, capacity)


@functools.partial(jax.jit, static_argnames=("axes", "capacity"))
def guess(target: Target, axes: Axes, capacity: int, rtol: Array) -> tuple[CrossProducts, Array]:
    """A model in the form of a sketch's, though without probes, and its count of lines.

    A cross of the samples is F ≈ F[:, J] F[I, J]⁺ F[I, :], and transforming its two outer factors
    gives the same form for A. I and J come from a coarse grid, so a narrow feature can be missed.
    """
    target, rtol = jax.lax.stop_gradient((target, rtol))
    x, y = (jnp.asarray(axis.nodes) for axis in axes)
    coarse = [
        np.linspace(0, axis.num_nodes - 1, min(COARSE_NODES, axis.num_nodes)).astype(np.int32)
        for axis in axes
    ]

    def sample(x: Array, y: Array) -> Array:
        values = target.sample_grid([x, y]).reshape(len(x), len(y), -1)
        # The pass that follows meets every fault again, and reports it.
        return jnp.where(jnp.isfinite(values), values, 0)

    block = sample(x[coarse[0]], y[coarse[1]])
    flat = block.reshape(len(block), -1) / magnitude(block)
    typical = jnp.linalg.norm(flat) / flat.size**0.5
    noise = NOISE_EPS * jnp.finfo(rtol.dtype).eps
    found = cross(flat, capacity, jnp.maximum(model_tolerance(rtol) * typical, noise))
    rows, columns = found.rows, found.columns // num_components(target)
    width = min(PASS_WIDTH, capacity)

    def add_lines(chunk: Array, skeleton: CrossProducts) -> CrossProducts:
        start = jnp.minimum(chunk * width, capacity - width)
        numbers = start + jnp.arange(width)
        used = (numbers < found.rank)[:, None]
        C = axes[0].analyze(sample(x, y[coarse[1]][columns[numbers]]) * used)
        R = sample(x[coarse[0]][rows[numbers]], y) * used[..., None]
        return skeleton._replace(
            C=put(skeleton.C, C, 0, start),
            R=put(skeleton.R, along_axis(axes[1].analyze, R, 1), start),
            other_samples=skeleton.other_samples + width * (len(x) + len(y)),
        )

    used = jnp.arange(capacity) < found.rank
    start = CrossProducts.empty(target, axes, [capacity] * 2)._replace(
        G=block[rows][:, columns] * (used[:, None] & used)[..., None],
        other_samples=jnp.int32(len(coarse[0]) * len(coarse[1])),
    )
    return loops.fori_loop(0, -(-found.rank // width), add_lines, start), found.rank


class _Model(NamedTuple):
    """A ≈ left @ middle @ right.T, and A @ probe_vectors = left @ probes, up to a scale."""

    left: Array  #: orthonormal
    middle: Array
    right: Array  #: orthonormal
    probes: Array


def _model(C: Array, G: Array, R: Array, probes: Array) -> _Model:
    """The generalised Nyström approximation, in orthonormal bases."""
    factors = cross_factors(C, G, R, float(jnp.finfo(G.dtype).eps))
    left, first = jnp.linalg.qr(jnp.concatenate([factors.left, probes], axis=1))
    right, second = jnp.linalg.qr(factors.right.T)
    k = len(factors.right)
    return _Model(left, matmul(first[:, :k], second.T), right, first[:, k:])


def _count_pivots(model: _Model, rows: Array, columns: Array, most: Array, aim: Array) -> Array:
    """The pivots that it takes to reach `aim`, both on the model and on the probes of A itself.

    `rows` and `columns` hold the pivots' rows of `model.left` and of `model.right`.
    """
    k = model.middle.shape[1]
    whole = jnp.concatenate([model.middle, model.probes], axis=1).astype(
        jnp.result_type(rows, columns)
    )

    def norms(residual: Array) -> Array:
        return jnp.stack([jnp.linalg.norm(residual[:, :k]), jnp.linalg.norm(residual[:, k:])])

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, residual = state
        row, column = matmul(rows[count], residual), matmul(residual[:, :k], columns[count])
        return count + 1, residual - jnp.outer(column / matmul(rows[count], column), row)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < most) & (norms(state[1]) > aim * norms(whole)).any()

    return loops.while_loop(unfinished, step, (jnp.int32(0), whole))[0]


class Pivots(NamedTuple):
    """The outcome of pivoting."""

    frequencies: tuple[Array, ...]  #: of the rows and of the columns, ascending, then padding
    leading: Array  #: as many leading left singular vectors of A as there are pivots, then zeros


@functools.partial(jax.jit, static_argnames=("axes", "width", "max_rank"))
def choose(axes: Axes, width: int, max_rank: int, sketched: CrossProducts, rtol: Array) -> Pivots:
    """Pivot on the model of A that a sketch of at most `width` vectors on each side gives."""
    sketched, rtol = sketched.cut(width), jax.lax.stop_gradient(rtol)
    components, scale = sketched.G.shape[-1], magnitude(sketched.G)
    C, G, R, probes = (each.reshape(len(each), -1) / scale for each in sketched[:4])
    model, eps = _model(C, G, R, probes), jnp.finfo(rtol.dtype).eps
    capacity = min(max_rank, *model.middle.shape)

    # The lines that span the model hold the only frequencies worth a complete search.
    spanning = [jax.lax.linalg.lu(side)[2][: side.shape[1]] for side in (model.left, model.right)]
    candidates = (
        axes[0].frequencies_of(spanning[0]),
        axes[1].frequencies_of(spanning[1] // components),
    )
    rows = axes[0].at_frequencies(model.left, candidates[0])
    columns = axes[1].at_frequencies(model.right.reshape(axes[1].size, -1), candidates[1])
    columns = columns.reshape(-1, model.right.shape[1])
    block = matmul(matmul(rows, model.middle), columns.T)
    found = cross(block, capacity, eps * magnitude(block))
    rank = _count_pivots(model, rows[found.rows], columns[found.columns], found.rank, AIM * rtol)

    used, frequencies = jnp.arange(capacity) < rank, []
    picks = candidates[0][found.rows], candidates[1][found.columns // components]
    for axis, picked in zip(axes, picks, strict=True):
        picked, size = jnp.where(used, picked, axis.degree + 1), min(capacity, axis.size)
        frequencies.append(distinct(picked, size, axis.degree + 1))
    leading = jnp.linalg.svd(model.middle, full_matrices=False)[0]
    basis = matmul(model.left, fit_shape(leading, [len(leading), capacity]) * used)
    return Pivots(tuple(frequencies), basis)
