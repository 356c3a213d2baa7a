"""From chosen frequencies to g, the public factors C, U, R and the measurements."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._approximant import CURApproximant
from jaxhyper._arrays import along_axis, einsum, fit_shape, matmul
from jaxhyper._basis.frequencies import take
from jaxhyper._construct.cur import pivoted, tangents
from jaxhyper._construct.cur.passes import (
    Axes,
    Skeleton,
    cover,
    multiply,
    num_components,
    probe_vectors,
    samples_per_pass,
    unit_vectors,
)
from jaxhyper._construct.cur.shells import Shells
from jaxhyper._construct.grids import count_samples
from jaxhyper._construct.info import Info, Status
from jaxhyper._construct.probing import Peak, measure_error, num_probes
from jaxhyper._construct.sampling import Fault, Target
from jaxhyper.linalg._cur import CUR, Factors, best_factors, cross_factors
from jaxhyper.linalg._subspace import magnitude


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is fixed when a program is compiled."""

    axes: Axes
    core: str
    max_rank: int
    #: The calls of f that were made to learn about it.
    num_trials: int


class Choice(NamedTuple):
    """For each axis, some frequencies and the lines that hold them. Both lists are padded."""

    frequencies: tuple[Array, ...]
    lines: tuple[Array, ...]

    def sizes(self, axes: Axes) -> Array:
        """S₁ and S₂."""
        return jnp.stack(
            [(k <= a.degree).sum() for k, a in zip(self.frequencies, axes, strict=True)]
        )


class Result(NamedTuple):
    """A padded result, with what it takes to trim it."""

    g: CURApproximant
    info: Info
    fault: Fault
    sizes: Array
    num_terms: Array


@functools.partial(jax.jit, static_argnames=("plan", "width"))
def from_shells(target: Target, plan: Plan, width: int, shells: Shells, rtol: Array) -> Result:
    """The result of the shell loop, which took at most `width` lines on each axis."""
    skeleton, frequencies, lines = shells.skeleton.cut(width, width), [], []
    for axis, size, capacity in zip(plan.axes, shells.sizes, skeleton.G.shape, strict=False):
        places = jnp.arange(capacity)
        first = size - 1 - axis.basis.degree(size)
        frequencies.append(jnp.where(places < size, places - first, axis.degree + 1))
        lines.append(jnp.where(places < size, places, axis.size))
    skeleton = skeleton._replace(
        C=jnp.where((lines[1] < plan.axes[1].size)[:, None], skeleton.C, 0),
        R=jnp.where((lines[0] < plan.axes[0].size)[:, None, None], skeleton.R, 0),
    )
    choice = Choice(tuple(frequencies), tuple(lines))
    factors, cur = _decompose(target, plan, choice, skeleton, is_symmetric=True)
    is_whole = (shells.sizes == jnp.array([axis.size for axis in plan.axes])).all()
    missed = jnp.where((shells.ratio > rtol) & ~is_whole, Status.MAX_RANK, Status.STALLED)
    error = _coefficient_error(plan.axes, skeleton, factors)
    return _report(target, plan, choice, skeleton, factors, cur, error, _judge(error, rtol, missed))


@functools.partial(jax.jit, static_argnames=("plan", "is_symmetric"))
def from_indices(
    target: Target, plan: Plan, frequencies: tuple[Array, ...], is_symmetric: bool, rtol: Array
) -> Result:
    """The result for given frequencies, which are symmetric if they hold all of their lines."""
    choice, skeleton = _gather(target, plan.axes, frequencies, is_symmetric)
    factors, cur = _decompose(target, plan, choice, skeleton, is_symmetric)
    error = _coefficient_error(plan.axes, skeleton, factors)
    if factors.left.dtype != target.dtype:
        # The real part of a complex term is two real terms.
        left = jnp.stack([factors.left.real, factors.left.imag], axis=2)
        right = jnp.stack([factors.right.real, -factors.right.imag], axis=1)
        left, right = left.reshape(len(left), -1), right.reshape(-1, right.shape[-1])
        factors = factors._replace(left=left, right=right, rank=2 * factors.rank)
    # Traced frequencies could not be checked before.
    inside = [
        (a.lowest <= k) & (k <= a.degree) for a, k in zip(plan.axes, frequencies, strict=True)
    ]
    error = jnp.where(inside[0].all() & inside[1].all(), error, jnp.nan)
    status = _judge(error, rtol, Status.MAX_RANK)
    return _report(target, plan, choice, skeleton, factors, cur, error, status)


@functools.partial(jax.jit, static_argnames=("plan", "width"))
def from_sketch(target: Target, plan: Plan, width: int, sketched: Skeleton, rtol: Array) -> Result:
    """The result of pivoting on a sketch of at most `width` vectors on each side."""
    axes, rtol = plan.axes, jax.lax.stop_gradient(rtol)
    pivots = pivoted.choose(axes, sketched.cut(width, width), plan.max_rank, rtol)
    choice, skeleton = _gather(target, axes, pivots.frequencies, False, sketched.peak)
    skeleton = skeleton._replace(passes=skeleton.passes + sketched.passes)
    # Pivots keep G regular, so nothing of it is to be cut off as rounding.
    rcond = float(jnp.finfo(target.dtype).eps)
    factors, cur = _decompose(target, plan, choice, skeleton, False, rcond)
    factors, rank = jax.lax.stop_gradient(factors), choice.sizes(axes)[0]
    error = _coefficient_error(axes, skeleton, factors)
    if factors.left.dtype != target.dtype:
        # The real part could have twice the rank. Within the leading space of A it has the same.
        right = matmul(matmul(pivots.basis.T, factors.left), factors.right).real
        factors = factors._replace(left=pivots.basis, right=right, rank=rank)
        error = jnp.maximum(error, _coefficient_error(axes, skeleton, factors))

    capacity = min(plan.max_rank, axes[0].size)
    capacity = capacity if width >= len(sketched.G) else min(capacity, width)
    left, right = (
        fit_shape(factors.left, [axes[0].size, capacity]),
        fit_shape(factors.right, [capacity]),
    )
    product = tangents.differentiable_product(target, axes, left, right, factors.rank, rtol)
    status = _judge(error, rtol, jnp.where(rank >= plan.max_rank, Status.MAX_RANK, Status.STALLED))
    status = jnp.where(status == Status.CONVERGED, product.status, status)
    factors = factors._replace(left=product.left, right=product.right)
    return _report(target, plan, choice, skeleton, factors, cur, error, status)


def _gather(
    target: Target,
    axes: Axes,
    frequencies: tuple[Array, ...],
    is_symmetric: bool,
    peak: Peak | None = None,
) -> tuple[Choice, Skeleton]:
    """Integrate the rows and columns that hold some frequencies, unless `peak` is a fault."""
    lines = tuple(
        axis.lines_of(k, min(len(k) * (1 if is_symmetric else axis.lines_per_frequency), axis.size))
        for axis, k in zip(axes, frequencies, strict=True)
    )

    def vectors(side: int, numbers: Array) -> Array:
        return unit_vectors(axes[side], lines[side][numbers], target.dtype)

    count = jnp.maximum(*((each < a.size).sum() for each, a in zip(lines, axes, strict=True)))
    empty = Skeleton.empty(target, axes, [len(each) for each in lines])
    empty = empty if peak is None else empty._replace(peak=peak)
    skeleton = cover(empty, jax.lax.stop_gradient(target), axes, vectors, count)
    return Choice(frequencies, lines), skeleton


def _decompose(
    target: Target,
    plan: Plan,
    choice: Choice,
    skeleton: Skeleton,
    is_symmetric: bool,
    rcond: float | None = None,
) -> tuple[Factors, CUR]:
    """The stable factors of C U R, in lines, and C, U and R themselves, in frequencies."""
    first, second = axes = plan.axes
    C, R = tangents.differentiable_lines(target, axes, choice.lines, skeleton.C, skeleton.R)
    G = take(C, choice.lines[0])
    row_mix, column_mix = (
        axis.at_frequencies(unit_vectors(axis, lines, target.dtype), frequencies)
        for axis, frequencies, lines in zip(axes, *choice, strict=True)
    )
    mixed_C, mixed_R = einsum("sl,ilv->isv", column_mix, C), einsum("sl,ljv->sjv", row_mix, R)
    if is_symmetric:
        factors = _factors(target, plan, C, G, R, rcond)
        U = factors.U.reshape(*G.shape[1:], len(G))
        U = einsum("sl,lvk,tk->svt", column_mix.conj(), U, row_mix.conj())
    else:
        G = einsum("tk,klv,sl->tsv", row_mix, G, column_mix)
        factors = _factors(target, plan, mixed_C, G, mixed_R, rcond)
        U = factors.U

    shape, (rows, columns) = target.shape, choice.frequencies
    cur = CUR(
        first.to_public(mixed_C).reshape(first.size, len(columns), *shape),
        U.reshape(len(columns), *shape, len(rows)),
        along_axis(second.to_public, mixed_R, 1).reshape(len(rows), second.size, *shape),
        jnp.where(rows > first.degree, 0, rows).astype(int),
        jnp.where(columns > second.degree, 0, columns).astype(int),
    )
    return factors, cur


def _factors(
    target: Target, plan: Plan, C: Array, G: Array, R: Array, rcond: float | None
) -> Factors:
    dtype = jnp.result_type(C, R)
    C, G, R = (each.reshape(len(each), -1).astype(dtype) for each in (C, G, R))
    if plan.core != "best":
        return cross_factors(C, G, R, rcond)

    def transposed_product(vectors: Array) -> Array:
        nothing = jnp.zeros((plan.axes[1].size, 1), vectors.real.dtype)
        return multiply(target, plan.axes, vectors, nothing)[1].reshape(vectors.shape[1], -1).T

    # The transpose needs products on the left, which serve all components at once.
    flipped = best_factors(R.T, C.T, transposed_product, rcond)
    scale = magnitude(flipped.right)
    return Factors(flipped.right.T / scale, flipped.left.T * scale, flipped.U.T, flipped.rank)


def _coefficient_error(axes: Axes, skeleton: Skeleton, factors: Factors) -> Array:
    """An estimate of ‖A − left right‖_F / ‖A‖_F, from the probes."""
    left, right = jax.lax.stop_gradient((factors.left, factors.right))
    right, scale = right.reshape(len(right), axes[1].size, -1), magnitude(skeleton.probes)
    probed = einsum("kjv,jp->kpv", right, probe_vectors(axes[1], right.dtype))
    misfit = jnp.linalg.norm((skeleton.probes - einsum("ik,kpv->ipv", left, probed)) / scale)
    return jnp.where(misfit == 0, 0, misfit / jnp.linalg.norm(skeleton.probes / scale))


def _judge(error: Array, rtol: Array, missed: Array | Status) -> Array:
    return jnp.where(error <= rtol, Status.CONVERGED, missed)


def _report(
    target: Target,
    plan: Plan,
    choice: Choice,
    skeleton: Skeleton,
    factors: Factors,
    cur: CUR,
    coefficient_error: Array,
    status: Array,
) -> Result:
    """Build g, measure it off the grid, and count the work."""
    first, second = axes = plan.axes
    right = factors.right.reshape(len(factors.right), second.size, *target.shape)
    cores = first.to_series(factors.left)[None], along_axis(second.to_series, right, 1)
    g = CURApproximant(cores, target.domain, tuple(axis.basis.name for axis in axes))
    error, fault = measure_error(target, axes, g, skeleton.peak)
    broken = fault.found | jnp.isnan(coefficient_error)
    spoiler = jnp.where(broken, jnp.nan, 1)
    sizes, passes = choice.sizes(axes), skeleton.passes + (plan.core == "best")
    others = num_probes(axes) + plan.num_trials
    info = Info(
        status=jnp.where(broken, Status.NOT_FINITE, status).astype(jnp.int32),
        error=error * spoiler,
        degree=jnp.array([axis.degree for axis in axes]),
        rank=jnp.minimum(sizes[0], sizes[1] * num_components(target)),
        num_samples=count_samples(samples_per_pass(target, axes), passes, others),
        coefficient_error=coefficient_error * spoiler,
        num_integrals=first.size * sizes[1] + second.size * sizes[0] - sizes.prod(),
        cur=cur._replace(U=cur.U * spoiler),
    )
    g = dataclasses.replace(g, _cores=(cores[0], cores[1] * spoiler))
    return Result(g, info, fault, sizes, jnp.maximum(info.rank, factors.rank))
