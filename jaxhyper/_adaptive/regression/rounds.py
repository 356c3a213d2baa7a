"""The rounds of the regression: fit the samples, choose the next, and test a train on them."""

from typing import NamedTuple

import numpy as np

from jaxhyper._adaptive.regression import design, posterior
from jaxhyper._adaptive.regression.axes import Axis, entry_sizes
from jaxhyper._adaptive.regression.conversion import CONVERSION_SHARE, Conversion, to_train
from jaxhyper._adaptive.regression.posterior import Posterior
from jaxhyper._adaptive.regression.prior import first_prior
from jaxhyper._adaptive.regression.samples import Samples
from jaxhyper._core.arrays import one_blas_thread

# The samples that are fitted in each round. The steps are multiples of 8, to keep 8 workers busy.
# The work grows as the cube of these, which sets the last.
COUNTS = (16, 24, 32, 48, 64, 88, 120, 160, 216, 288, 384, 512, 680, 904, 1200, 1600, 2128)
# On random families, the largest error is typically this many times the largest at fresh points.
FRESH_PEAK = 2.0
# Up to this many samples that only tested are fitted from then on, if the fit missed them by this
# many times the error that it expected.
MAX_SURPRISES, SURPRISE = 16, 2.0
# f is taken to fail where the fit of its failures is above the first, and is not sampled above the
# second. Such a point keeps a little worth, in case there is no other.
FAILS, SURELY_FAILS, LEAST_WORTH = 0.5, 0.8, 1e-30
# With fewer samples, or an error above this, what passes for noise is mostly f itself.
ENOUGH_FOR_NOISE, LOUDEST_NOISE = 120, 0.2
# Rounding in g's values, in eps of the largest.
ROUNDING_EPS = 4
# A kernel matrix squares the condition, so regression levels off near this share of max |f|.
FLOOR = 1e-8
# Beyond this many samples, a fit that is down to rounding gains nothing from another round.
MANY, NEAR_FLOOR = 500, 10 * FLOOR
# The fall of the error is measured over this many rounds, and taken to be at least this power of n.
ROUNDS, LEAST_POWER = 3, 0.5
# An error that these rounds have not brought below this share of itself is no longer falling.
LEAST_FALL = 0.7


class Tested(NamedTuple):
    """A train of values over `unit`, with its errors in the values' own units."""

    conversion: Conversion
    unit: float
    entry_errors: np.ndarray

    @property
    def error(self) -> float:
        """The largest error."""
        return float(self.entry_errors.max())


class Regression:
    """The fit to the samples so far. Its errors are relative to `unit`, the largest of them."""

    fit: Posterior
    unit: float
    num_taken: int  #: the samples that it was made from, with those that failed
    _candidates: design.Candidates
    _failures: np.ndarray  #: how likely f is to fail at each candidate
    _lost: np.ndarray  #: points that failed, and whose neighbours are apt to fail too

    def __init__(self, samples: Samples, axes: tuple[Axis, ...], dtype: np.dtype) -> None:
        self._samples, self._first, self._dtype = samples, first_prior(axes), dtype
        self._fits: list[Posterior] = []
        self._failure_fits: list[Posterior] = []
        self._history: list[tuple[int, float]] = []  # Each round's samples and error.

    @property
    def batch_size(self) -> int:
        """The samples of the next round, or 0 after the last."""
        count = int(self._samples.is_fitted.sum())
        return next((n - count for n in COUNTS if n > count + COUNTS[0] // 4), 0)

    @property
    def error(self) -> float:
        """The largest error that the fit expects at a sample, wherever f works."""
        return self._expected_error(is_noisy=True)

    @property
    def is_noise(self) -> bool:
        """Whether most of that is what the fit takes for noise, or rounding."""
        return bool(np.median(self._candidates.found.variances) < self.fit.noise)

    @property
    def is_spent(self) -> bool:
        """Whether another round is not worth its time."""
        is_rounding = len(self._samples.x) > MANY and self.error < NEAR_FLOOR
        return is_rounding or not self.batch_size

    @property
    def is_down_to_noise(self) -> bool:
        """Whether the error is noise, and more samples have not lowered it."""
        is_sure = self.num_taken >= ENOUGH_FOR_NOISE and self.error < LOUDEST_NOISE
        earlier = self._history[-1 - ROUNDS][1] if len(self._history) > ROUNDS else np.inf
        return is_sure and self.is_noise and self.error > LEAST_FALL * earlier

    def forecast(self, more: int) -> float:
        """The error after so many more samples, if it falls geometrically with the degree."""
        counts, errors = np.maximum(self._history[-1 - ROUNDS :], np.finfo(float).tiny).T
        count, ndim = min(self.num_taken + more, COUNTS[-1]), len(self._first.axes)
        degrees = (np.append(counts, count) / counts[-1]) ** (1 / ndim)
        slope = np.polyfit(degrees[:-1], np.log(errors), 1)[0] if np.ptp(counts) > 0 else 0
        error = errors[-1] * np.exp(min(slope, -LEAST_POWER * ndim) * (degrees[-1] - 1))
        return max(error, min(FLOOR, errors[-1]))

    @one_blas_thread
    def start(self) -> None:
        """Stand in for a fit while there are too few values, so that points can be chosen."""
        t = self._samples.t[self._samples.is_fitted]
        zeros = np.zeros((len(t), 1))
        self.fit = posterior.condition(self._first, posterior.links(zeros)[0], t, zeros)
        self._candidates = design.candidates(self.fit, t, self.batch_size, self._samples.place)
        self._failures, self._lost = np.zeros(len(self._candidates.points)), t[:0]

    @one_blas_thread
    def update(self) -> None:
        """Fit the samples."""
        samples = self._samples
        t, works = samples.t, samples.works
        used = samples.is_fitted & works
        self.unit = float(abs(samples.values[used]).max()) or 1.0
        values = samples.values[used] / self.unit
        self._fits = posterior.regress(self._first, t[used], values, self._fits)
        self.fit, taken = self._fits[0], t[samples.is_fitted]
        self._candidates = design.candidates(self.fit, taken, self.batch_size, samples.place)
        self._failures, self._lost = np.zeros(len(self._candidates.points)), t[:0]
        if len(taken) > len(values):
            fails = 1.0 * ~works[samples.is_fitted, None]
            self._failure_fits = posterior.regress(self._first, taken, fails, self._failure_fits)
            self._failures = self._failure_fits[0](self._candidates.points)[:, 0]
            by_others = (fails + self._failure_fits[0].misses)[:, 0]
            self._lost = taken[(fails[:, 0] > 0) & (by_others > FAILS)]
        self.num_taken = len(taken)
        self._history.append((self.num_taken, self.error))

    def sample(self, count: int, reserve: int = 0, is_test: bool = False) -> np.ndarray:
        """Take the next points, as far as they leave `reserve`. Returns their rows."""
        samples, among = self._samples, self._candidates
        is_ruled_out = self._failures > (FAILS if is_test and not reserve else SURELY_FAILS)
        worth = np.where(is_ruled_out, LEAST_WORTH, 1 - self._failures.clip(0, 1))
        chosen = design.choose(self.fit, among, worth, self._lost, count)
        is_even = among.regions[chosen] <= design.Region.INSIDE
        rows = samples.take(samples.in_domain(among.points[chosen]), is_even, reserve)
        samples.is_fitted[rows] |= not is_test
        return rows

    def convert(self, tolerance: float, max_degrees: tuple[int, ...], max_rank: int) -> Conversion:
        """The fit as a train, for an absolute tolerance."""
        own = self._expected_error(is_noisy=False)
        allowed = CONVERSION_SHARE * max(own, tolerance / self.unit)
        points = np.vstack([self.fit.points, self._candidates.points[self._failures <= FAILS]])
        found = to_train(self.fit, points, allowed, max_degrees, max_rank)
        return found._replace(train=found.train.rounded(self._dtype))

    @one_blas_thread
    def reconsider(self, fresh: np.ndarray) -> bool:
        """Change to the fit with the other link if it does far better at the rows `fresh`.

        The exponential of a fit can overshoot where no sample was, which no point left out shows.
        """
        rows = fresh[self._samples.works[fresh]]
        if len(self._fits) < 2 or not len(rows):
            return False
        t, values = self._samples.t[rows], self._samples.values[rows] / self.unit
        own, other = (abs(fit(t) - values).max() for fit in self._fits)
        if own <= max(FRESH_PEAK * other, self._fits[1].left_out.max()):
            return False
        self._fits.reverse()
        self.fit = self._fits[0]
        found = self.fit.predict(self._candidates.points)
        self._candidates = self._candidates._replace(found=found)
        return True

    @one_blas_thread
    def test(self, conversion: Conversion, fresh: np.ndarray) -> Tested:
        """Measure a train at every sample. It was made before those in the rows `fresh`."""
        samples, works = self._samples, self._samples.works
        misses = self.unit * conversion.train(samples.t[works]) - samples.values[works]
        misses = entry_sizes(misses, self._dtype)
        is_fresh = np.isin(np.flatnonzero(works), fresh)
        errors = np.maximum(misses.max(axis=0), FRESH_PEAK * misses[is_fresh].max(0, initial=0))
        expected = self.unit * (self.error + conversion.miss)
        sizes = entry_sizes(samples.values[works], self._dtype).max(axis=0)
        # With no more samples than a linear function has terms, nothing is known.
        if len(self.fit.points) <= len(self.fit.prior.axes) + 1:
            expected = max(expected, sizes.max())
        if errors.max() < expected:
            errors = expected * (errors / errors.max() if errors.any() else 1 + errors)
        rounding = ROUNDING_EPS * np.finfo(self._dtype).eps * sizes
        return Tested(conversion, self.unit, np.maximum(errors, rounding))

    def _expected_error(self, is_noisy: bool) -> float:
        errors = self.fit.errors(self._candidates.found, is_noisy)
        return float(errors[self._failures <= FAILS].max(initial=0))

    @one_blas_thread
    def adopt_surprises(self) -> None:
        """Fit from now on those samples that only tested, and that the fit missed by far."""
        samples = self._samples
        rows = np.flatnonzero(samples.works & ~samples.is_fitted)
        if len(rows):
            misses = abs(self.fit(samples.t[rows]) - samples.values[rows] / self.unit).max(axis=1)
            worst = np.argsort(-misses, kind="stable")[:MAX_SURPRISES]
            samples.is_fitted[rows[worst[misses[worst] > SURPRISE * self.error]]] = True
