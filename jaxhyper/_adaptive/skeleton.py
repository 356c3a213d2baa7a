"""What the searches of `approximate` share: their plan, their bookkeeping and their verdict."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.ladder import Ladder, Resolution
from jaxhyper._core.arrays import real_dtype
from jaxhyper._core.compact import get, largest, reduce_together
from jaxhyper._core.info import Status
from jaxhyper._sampling.derivatives import Blend
from jaxhyper._sampling.sampling import Fault

# How the tolerance is shared: the residual of the cross, the resolution of the lines, and the
# trailing coefficients that are dropped.
PIVOT_SHARE, LINE_SHARE, CHOP_SHARE = 0.5, 0.25, 0.25
# The largest entry of a noisy residual is about this many times a line's mean misfit.
NOISE_PEAK = 5.0
# No coefficient of noise passes this many times its line's error, over the root of the degree.
NOISE_COEFFICIENT = 3.0
# A flat spectrum above this share of max |f| is more likely an unresolved wave than noise.
LARGEST_NOISE = 0.1


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings that shape the compiled program."""

    ladder: Ladder
    max_rank: int
    #: Called with the samples, the rank, the degrees, the error and whether the search has ended.
    show: Callable[..., None] | None

    def report(self, meter: "Meter", rank: Array, levels: Array, error: Array) -> None:
        """Show the progress of a search, if that was asked for."""
        if self.show is not None:
            degrees = self.ladder.degree(levels)
            self.show(meter.num_samples, rank, degrees, meter.relative(error), False)


class Tolerance(NamedTuple):
    """The error that a search aims at, and the error that it may call convergence."""

    rtol: Array
    atol: Array
    loosest_rtol: Array

    def aim(self, scale: Array) -> Array:
        """The absolute error to work towards."""
        return self.atol + self.rtol * scale

    def limit(self, scale: Array) -> Array:
        """The largest absolute error that meets the tolerance."""
        return self.atol + self.loosest_rtol * scale


class Meter(NamedTuple):
    """Counts the samples and follows max |f|.

    Every loop stops once a sample is not finite, so `last_peak` is then that point.
    """

    scale: Array
    num_samples: Array
    last_peak: Array  #: where |f| was largest in the last batch

    @staticmethod
    def start(blend: Blend) -> "Meter":
        """No samples yet."""
        real, ndim = real_dtype(blend.target.dtype), len(blend.target.domain)
        scale = jnp.asarray(blend.assumed_scale, real)
        return Meter(scale, jnp.zeros((), int), jnp.zeros(ndim, real))

    @property
    def is_finite(self) -> Array:
        """Whether all samples so far are finite."""
        return jnp.isfinite(self.scale)

    @property
    def taint(self) -> Array:
        """What to add to a core: zero, or NaN once a sample was not finite."""
        return 0 * self.scale

    def sample(self, blend: Blend, t: Array, seed: Array, valid: Array) -> tuple[Array, "Meter"]:
        """The blend at one batch of points."""
        values, moduli = blend.sample(t, seed, valid)
        # A reduction may lose a NaN on some backends, but never an infinity.
        place, size = largest(jnp.where(jnp.isnan(moduli), jnp.inf, moduli))
        num_samples = self.num_samples + blend.target.num_calls(valid)
        return values, Meter(jnp.maximum(self.scale, size), num_samples, get(t, place))

    def relative(self, error: Array) -> Array:
        """An error as a share of max |f|."""
        return error / jnp.where(self.scale == 0, 1, self.scale)


class Skeleton(NamedTuple):
    """The result of a search.

    The cores but the last interpolate: together they map f's lines along the last axis, through
    the `anchors`, to all of f. The last core is right only if the blend is f itself.
    """

    cores: tuple[Array, ...]  #: coefficients, padded to capacity
    anchors: Array  #: (max_rank, ndim - 1)
    ranks: Array  #: (ndim - 1,)
    levels: Array
    degrees: Array
    status: Array
    error: Array  #: relative
    scale: Array
    num_samples: Array
    fault: Fault


class Outcome(NamedTuple):
    """What a search measured, in absolute terms."""

    meter: Meter
    degree_errors: Array  #: (ndim,): of the lines, and of the coefficients that are dropped
    is_noisy: Array  #: (ndim,)
    residual: Array
    is_full: Array  #: whether the search stopped for lack of room for pivots


def needs_finer_grid(resolution: Resolution, aim: Array, limit: Array) -> Array:
    """Whether doubling is called for. It cannot lower noise, so harmless noise is let be."""
    harmless = resolution.is_flat & (resolution.error <= 2 * limit)
    return (resolution.error > aim) & ~harmless


def noise_floor(resolution: Resolution, aim: Array) -> Array:
    """The size below which pivots are lost in the error of a line that is kept."""
    return jnp.where(resolution.error > aim, NOISE_PEAK * resolution.misfit, 0)


def chop(
    ladder: Ladder, levels: Array, envelopes: Array, errors: Array, budget: Array
) -> tuple[Array, ...]:
    """For each axis: the degree to keep, the size of what is dropped, and whether it is noise.

    `envelopes` holds the largest modulus of each coefficient over an axis's lines, and `errors`
    the largest error of those lines.
    """
    degrees, grid = ladder.degrees, ladder.degree(levels)[:, None]
    add, maximum = jax.lax.add, jax.lax.max

    def band(start: int, end: int) -> Array:
        inside = (8 * degrees > start * grid) & (8 * degrees <= end * grid)
        return jnp.where(inside, envelopes, 0)

    # Over this span the coefficients of a jump fall by half, and those of a kink by much more.
    early_sum, late_sum, late_peak, peak = reduce_together(
        (add, band(2, 3)), (add, band(6, 8)), (maximum, band(6, 8)), (maximum, envelopes)
    )
    is_noisy = early_sum <= 0.75 * late_sum
    is_noisy &= late_peak * np.sqrt(ladder.size) <= LARGEST_NOISE * peak
    # Noise shows at the probes too. A small, fast wave that they confirm is part of f.
    confirmed = NOISE_COEFFICIENT * errors / jnp.sqrt(grid[:, 0].astype(errors.dtype))
    noise = jnp.where(is_noisy, jnp.minimum(2 * late_peak, confirmed), 0)[:, None]
    tails = jax.lax.cumsum(jnp.where(envelopes > noise, envelopes, 0), axis=1, reverse=True)
    limits = np.array(ladder.max_degrees, np.int32)[:, None]
    is_dropped = ((tails <= budget) | (degrees > limits)) & (degrees > 0)
    kept, dropped = reduce_together(
        (maximum, jnp.where(tails > budget, np.minimum(degrees, limits), 0)),
        (maximum, jnp.where(is_dropped, tails, 0)),
    )
    return kept, dropped, is_noisy


def conclude(tolerance: Tolerance, outcome: Outcome) -> tuple[Array, Array, Fault]:
    """The status, the relative error and the fault."""
    meter, degree_errors, is_noisy = outcome.meter, outcome.degree_errors, outcome.is_noisy
    error = outcome.residual + degree_errors.sum()
    limit = tolerance.limit(meter.scale)
    truncation = jnp.where(is_noisy, 0, degree_errors).sum()
    status = jnp.where(4 * truncation > error, int(Status.MAX_DEGREE), int(Status.STALLED))
    for condition, verdict in (
        (outcome.is_full & (outcome.residual > truncation), Status.MAX_RANK),
        (error <= limit, Status.CONVERGED),
        (~meter.is_finite, Status.NOT_FINITE),
    ):
        status = jnp.where(condition, int(verdict), status)
    fault = Fault(~meter.is_finite, meter.last_peak)
    return (
        status.astype(jnp.int32),
        jnp.where(meter.is_finite, meter.relative(error), jnp.nan),
        fault,
    )
