"""From rows and columns of A to the factors of g, the public C, U and R, and their error.

The `source` of each function is f, or None if neither a derivative nor the best core can need it.
Then the compiled program serves every f.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._core.arrays import along_axis, einsum, fit_shape, matmul
from jaxhyper._core.info import Status
from jaxhyper._hyperinterpolation.cur import tangents
from jaxhyper._hyperinterpolation.cur.frequencies import take
from jaxhyper._hyperinterpolation.cur.passes import (
    Axes,
    Choice,
    CrossProducts,
    multiply_left,
    probe_vectors,
    unit_vectors,
)
from jaxhyper._hyperinterpolation.cur.shells import Shells
from jaxhyper._hyperinterpolation.probing import LargestSample
from jaxhyper._sampling.target import Target
from jaxhyper.linalg._cur import CUR, Factors, best_factors, cross_factors
from jaxhyper.linalg._subspace import magnitude


class CURMethod(NamedTuple):
    """What is fixed when a program is compiled."""

    axes: Axes
    value_shape: tuple[int, ...]
    is_best: bool


class Draft(NamedTuple):
    """A ≈ left @ right in `num_terms` terms, and what is known of it so far. All is padded."""

    left: Array
    right: Array
    num_terms: Array
    cur: CUR
    sizes: Array  #: S₁ and S₂
    error: Array
    status: Array
    peak: LargestSample
    passes: Array
    other_samples: Array


@functools.partial(jax.jit, static_argnames=("plan", "width"))
def from_shells(
    source: Target | None, plan: CURMethod, width: int, shells: Shells, rtol: Array
) -> Draft:
    """The CUR on the shells that the loop took, at most `width` lines on each axis."""
    skeleton, frequencies, lines, used = shells.skeleton.cut(width), [], [], []
    for axis, size, capacity in zip(plan.axes, shells.sizes, skeleton.G.shape, strict=False):
        places, first = jnp.arange(capacity), size - 1 - axis.basis.degree(size)
        used.append(places < size)
        frequencies.append(jnp.where(used[-1], places - first, axis.degree + 1))
        lines.append(jnp.where(used[-1], places, axis.size))
    skeleton = skeleton._replace(
        C=skeleton.C * used[1][:, None], R=skeleton.R * used[0][:, None, None]
    )
    draft = _decompose(source, plan, Choice(tuple(frequencies), tuple(lines)), skeleton, True)
    is_whole = (shells.sizes == jnp.array([axis.size for axis in plan.axes])).all()
    missed = jnp.where((shells.ratio > rtol) & ~is_whole, Status.MAX_RANK, Status.STALLED)
    return _judged(draft, rtol, missed)


@functools.partial(jax.jit, static_argnames=("plan", "is_symmetric"))
def from_indices(
    source: Target | None,
    plan: CURMethod,
    is_symmetric: bool,
    choice: Choice,
    skeleton: CrossProducts,
    rtol: Array,
) -> Draft:
    """The CUR on given frequencies, which are symmetric if they fill the lines that hold them."""
    draft = _decompose(source, plan, choice, skeleton, is_symmetric)
    if draft.left.dtype != skeleton.C.dtype:
        # The real part of a complex term is two real terms.
        left = jnp.stack([draft.left.real, draft.left.imag], axis=2).reshape(len(draft.left), -1)
        right = jnp.stack([draft.right.real, -draft.right.imag], axis=1).reshape(left.shape[1], -1)
        draft = draft._replace(left=left, right=right, num_terms=2 * draft.num_terms)
    # Traced frequencies could not be checked before.
    for axis, k in zip(plan.axes, choice.frequencies, strict=True):
        is_inside = ((axis.lowest <= k) & (k <= axis.degree)).all()
        draft = draft._replace(error=jnp.where(is_inside, draft.error, jnp.nan))
    return _judged(draft, rtol, Status.MAX_RANK)


@functools.partial(jax.jit, static_argnames=("plan", "max_rank"))
def from_pivots(
    source: Target | None,
    plan: CURMethod,
    max_rank: int,
    choice: Choice,
    skeleton: CrossProducts,
    leading: Array,
    rtol: Array,
) -> Draft:
    """The CUR on pivots, given as many `leading` left singular vectors of A."""
    # Pivots keep G regular, so little of it is to be cut off as rounding.
    draft = _decompose(source, plan, choice, skeleton, False, float(jnp.finfo(leading.dtype).eps))
    left, right = jax.lax.stop_gradient((draft.left, draft.right))
    if left.dtype != skeleton.C.dtype:
        # The real part could have twice the rank. Within the leading space of A it has the same.
        left, right = leading, matmul(matmul(leading.T, left), right).real
        error = jnp.maximum(draft.error, _probed_error(plan.axes, skeleton, left, right))
        draft = draft._replace(error=error, num_terms=draft.sizes[0])
    missed = jnp.where(draft.sizes[0] >= max_rank, Status.MAX_RANK, Status.STALLED)
    draft = _judged(draft._replace(left=left, right=right), rtol, missed)
    if source is None:
        return draft
    capacity = min(max_rank, len(left))
    left, right = fit_shape(left, [len(left), capacity]), fit_shape(right, [capacity])
    left, right, status = tangents.differentiable_product(
        source, plan.axes, left, right, draft.num_terms, rtol
    )
    status = jnp.where(draft.status == Status.CONVERGED, status, draft.status)
    return draft._replace(left=left, right=right, status=status)


def _judged(draft: Draft, rtol: Array, missed: Array | Status) -> Draft:
    return draft._replace(status=jnp.where(draft.error <= rtol, draft.status, missed))


def _decompose(
    source: Target | None,
    plan: CURMethod,
    choice: Choice,
    skeleton: CrossProducts,
    is_symmetric: bool,
    rcond: float | None = None,
) -> Draft:
    """Factor C U R stably: in the real lines if the frequencies are symmetric, else in those."""
    axes, C, R = plan.axes, skeleton.C, skeleton.R
    if source is not None:
        C, R = tangents.differentiable_lines(source, axes, choice.lines, C, R)
    G = take(C, choice.lines[0])
    row_mix, column_mix = (
        axis.at_frequencies(unit_vectors(axis, lines, C.dtype), frequencies)
        for axis, frequencies, lines in zip(axes, *choice, strict=True)
    )
    columns, rows = einsum("sl,ilv->isv", column_mix, C), einsum("tk,kjv->tjv", row_mix, R)
    if is_symmetric:
        factors = _factors(source, plan, C, G, R, rcond)
        U = factors.U.reshape(*G.shape[1:], len(G))
        U = einsum("sl,lvk,tk->svt", column_mix.conj(), U, row_mix.conj())
    else:
        G = einsum("tk,klv,sl->tsv", row_mix, G, column_mix)
        factors = _factors(source, plan, columns, G, rows, rcond)
        U = factors.U
    cur, sizes = _published(plan, choice, columns, U, rows)
    error = _probed_error(axes, skeleton, factors.left, factors.right)
    status = jnp.int32(Status.CONVERGED)
    work = skeleton.passes + plan.is_best, skeleton.other_samples
    return Draft(*factors[:2], factors.rank, cur, sizes, error, status, skeleton.peak, *work)


def _published(plan: CURMethod, choice: Choice, C: Array, U: Array, R: Array) -> tuple[CUR, Array]:
    """The CUR in the convention of `coefficients`, and the counts of its rows and columns."""
    (first, second), shape, (rows, columns) = plan.axes, plan.value_shape, choice.frequencies
    used = rows <= first.degree, columns <= second.degree
    cur = CUR(
        first.to_public(C).reshape(first.size, len(columns), *shape),
        U.reshape(len(columns), *shape, len(rows)),
        along_axis(second.to_public, R, 1).reshape(len(rows), second.size, *shape),
        (rows * used[0]).astype(int),
        (columns * used[1]).astype(int),
    )
    return cur, jnp.stack([used[0].sum(), used[1].sum()])


def _factors(
    source: Target | None, plan: CURMethod, C: Array, G: Array, R: Array, rcond: float | None
) -> Factors:
    dtype = jnp.result_type(C, R)
    C, G, R = (each.reshape(len(each), -1).astype(dtype) for each in (C, G, R))
    if not plan.is_best:
        return cross_factors(C, G, R, rcond)
    assert source is not None
    # The transpose needs products on the left, which serve all components at once.
    flipped = best_factors(R.T, C.T, lambda X: multiply_left(source, plan.axes, X).T, rcond)
    scale = magnitude(flipped.right)
    return Factors(flipped.right.T / scale, flipped.left.T * scale, flipped.U.T, flipped.rank)


def _probed_error(axes: Axes, skeleton: CrossProducts, left: Array, right: Array) -> Array:
    """An estimate of ‖A − left right‖_F / ‖A‖_F."""
    left, right = jax.lax.stop_gradient((left, right))
    right, scale = right.reshape(len(right), axes[1].size, -1), magnitude(skeleton.probes)
    probed = einsum("kjv,jp->kpv", right, probe_vectors(axes[1], right.dtype))
    misfit = jnp.linalg.norm((skeleton.probes - einsum("ik,kpv->ipv", left, probed)) / scale)
    return jnp.where(misfit == 0, 0, misfit / jnp.linalg.norm(skeleton.probes / scale))
