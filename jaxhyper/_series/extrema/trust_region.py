"""Local minima of a train in the angles of its bases, by Newton steps in a trust region.

In the angles every series is periodic, so an edge or a corner is a critical point like any other
and needs no constraint. The region is a box along the Hessian's eigenvectors, where the quadratic
model's minimum is explicit.

A batch of points descends together. They share a core, unless it has a leading axis for the batch.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhyper._basis import Basis
from jaxhyper._core import loops
from jaxhyper._core.arrays import einsum, matmul, tensordot, where_rows
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.rules import differentiated_as, follow_solution
from jaxhyper._series.cores import Cores

# A minimum as flat as x⁴ takes about 25 steps, and a long curved valley about 60.
MAX_STEPS = 200
# The rounding error of a value, in eps of the largest value.
NOISE_EPS = 16


class Local(NamedTuple):
    """A point with the value and the derivatives there."""

    angles: Array
    value: Array
    gradient: Array
    hessian: Array


def _factors(core: Array, basis: Basis, angles: Array, orders: int) -> Array:
    """A core and its derivatives at angles, in shape `(..., orders, rank before, rank after)`."""
    k, phase = (xp.asarray(each, angles.dtype) for each in basis.waves(core.shape[-2]))
    turned = k * angles[..., None] - phase
    cosines = xp.cos(turned)
    rows = xp.stack([cosines, -k * xp.sin(turned), -k * k * cosines][:orders], -2)
    if core.ndim == 3:
        return tensordot(rows, core, (-1, 1))
    return einsum("nmi,naib->nmab", rows, core)


def _value(cores: Cores, bases: Sequence[Basis], angles: Array) -> Array:
    factors = (_factors(*each, 1)[0] for each in zip(cores, bases, angles, strict=True))
    return functools.reduce(matmul, factors)[0, 0]


def expand(cores: Cores, bases: Sequence[Basis], angles: Array) -> Local:
    """The second-order expansions at `(n, ndim)` angles, of a train that ends with a rank of 1."""
    count, ndim = angles.shape
    factors = [_factors(*each, 3) for each in zip(cores, bases, angles.T, strict=True)]
    after = [xp.ones((count, 1, 1), angles.dtype)]
    for factor in reversed(factors[1:]):
        after.insert(0, matmul(factor[:, 0], after[0]))

    # Row k of `before` has the derivative in angle k, and every later row has none.
    before = xp.ones((count, ndim + 1, 1), angles.dtype)
    columns = []
    for k, (factor, right) in enumerate(zip(factors, after, strict=True)):
        plain, once, twice = matmul(before[:, None], factor).swapaxes(0, 1)
        is_own = (np.arange(ndim + 1) == k)[:, None]
        columns.append(matmul(xp.where(is_own, twice, once), right)[:, :ndim, 0])
        before = xp.where(is_own, once, plain)
    lower = xp.tril(xp.stack(columns, 1))
    hessian = lower + xp.tril(lower, -1).swapaxes(1, 2)
    return Local(angles, before[:, ndim, 0], before[:, :ndim, 0], hessian)


def nowhere(angles: Array) -> Local:
    """Points `(n, ndim)` of infinite value, which any other beats."""
    zero = xp.zeros_like(angles)
    return Local(angles, zero[:, 0] + np.inf, zero, zero[:, None] * zero[..., None])


class _TrustRegion(NamedTuple):
    best: Local
    step: Array
    radius: Array
    gain: Array  #: the fall in value that `step` promises
    is_active: Array  #: whether the step before it promised more than rounding
    number: Array


def _propose(point: Local, radius: Array) -> tuple[Array, Array]:
    """A Newton step of at most `radius` along each eigenvector, and the fall that it promises."""
    curvatures, vectors = xp.linalg.eigh(point.hessian)
    slopes = einsum("ni,nij->nj", point.gradient, vectors)
    is_inside = xp.abs(slopes) < radius * curvatures
    downhill = xp.where(slopes > 0, -radius, radius)
    step = xp.where(is_inside, -slopes / xp.where(is_inside, curvatures, 1), downhill)
    gains = -step * (slopes + curvatures * step / 2)
    # Along a flat direction a long step gains nothing, and could leave a curved valley.
    step = xp.where(is_inside | (gains > xp.finfo(step.dtype).eps), step, 0)
    return einsum("nij,nj->ni", vectors, step), gains.sum(1)


def descend(cores: Cores, bases: Sequence[Basis], angles: Array, radius: float) -> Local:
    """Descend from `(n, ndim)` angles, on a train whose values are of about unit size."""
    eps = xp.finfo(angles.dtype).eps

    def advance(old: _TrustRegion) -> _TrustRegion:
        trial = expand(cores, bases, old.best.angles + old.step)
        # A step whose gain is lost in rounding still sharpens the point.
        is_better = old.is_active & ~(trial.value > old.best.value + NOISE_EPS * eps)
        best = where_rows(is_better, trial, old.best)
        reach = xp.linalg.norm(old.step, axis=1)
        radius = xp.where(is_better, xp.clip(2 * reach, old.radius, 1), reach / 4)
        step, gain = _propose(best, radius[:, None])
        is_active = old.is_active & (old.gain > eps)
        return _TrustRegion(best, step, radius, gain, is_active, old.number + 1)

    first = nowhere(angles)
    start = _TrustRegion(
        best=first,
        step=xp.zeros_like(angles),
        radius=xp.full_like(first.value, radius),
        gain=first.value,
        is_active=xp.ones(len(angles), bool),
        number=xp.array(0),
    )
    last = loops.while_loop(lambda s: s.is_active.any() & (s.number < MAX_STEPS), advance, start)
    return last.best


def follow_minimum(cores: Cores, bases: Sequence[Basis], found: Local) -> Array:
    """The angles of `found` and then its value, with their derivatives in the cores."""

    def moved(cores: Cores, found: Local) -> Array:
        """The minimum as a function of the cores, right to second order at the given ones."""
        inverse = xp.linalg.pinv(found.hessian, hermitian=True)
        slope = functools.partial(jax.grad(_value, argnums=2), cores, bases)
        angles = follow_solution(lambda angles: matmul(inverse, slope(angles)), found.angles)
        # At a flat minimum, what is left of the gradient would meet a point that moves very fast.
        drift = matmul(lax.stop_gradient(slope(found.angles)), angles - found.angles)
        return xp.append(angles, _value(cores, bases, angles) - drift)

    def known(_: Cores, found: Local) -> Array:
        return xp.append(found.angles, found.value)

    return differentiated_as(moved, known, cores, found)
