"""What samples say about f under a prior: its mean, its spread, and errors at points left out.

The mean is a weighted sum of the kernel at the samples, so one factorisation serves every entry of
a value. Values of one sign are also fitted by their logarithms, which turns a product into a sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxhyper._adaptive.regression import prior as priors
from jaxhyper._adaptive.regression.prior import BLOCK_ROWS, Features, Prior, kernel

# The likelihood of a long value is estimated from this many random mixtures of its entries.
NUM_MIXTURES = 16
# The steps in the choice of a prior. Each costs n³, so there are fewer for more samples.
MOST_STEPS, FEWEST_STEPS, SAMPLE_STEPS = 50, 8, 6000
# The prior is chosen on at most this many samples.
MAX_TUNING_SAMPLES = 700
# On at most this many, it is also sought from a second start.
MAX_RIVAL_SAMPLES = 400
# Up to this many samples for each variable, the last prior may be a bad start for the next.
FRESH_START = 4
# The fit of the logarithm, or the plain one, is given up once its errors are this many times the
# other's, with this many samples.
HOPELESS, ENOUGH_TO_TELL = 3.0, 100
# The exponential of a fit is cut off this far, in the logarithm, above the largest sample.
MAX_EXPONENT = 30.0
# On random families, the largest error is typically this many times the largest deviation.
PEAK = 2.5
# A sum is wrong by up to this many eps of the norm of its terms.
ROUNDING_EPS = 64


class Link(NamedTuple):
    """The map between values of size at most 1, and the centred numbers that are fitted."""

    offsets: np.ndarray
    signs: np.ndarray | None  #: of each entry, if the logarithms are fitted

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The numbers to fit."""
        return (values if self.signs is None else np.log(abs(values))) - self.offsets

    def inverse(self, fitted: np.ndarray, entries: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values of the given entries, which run along the last axis."""
        fitted = fitted + self.offsets[entries]
        if self.signs is None:
            return fitted
        return self.signs[entries] * np.exp(np.minimum(fitted, MAX_EXPONENT))


class Posterior(NamedTuple):
    """A fit to samples."""

    prior: Prior
    link: Link
    points: np.ndarray  #: (n, ndim): the centres of the kernel
    features: Features
    weights: np.ndarray  #: (n, entries)
    factor: np.ndarray  #: the Cholesky factor of the covariance of the samples
    level: float  #: the variance of the constant
    noise: float  #: the variance of the noise
    misses: np.ndarray  #: (n, entries): the error at each point of a fit to the others
    surprises: np.ndarray  #: (n,): the largest of each point's, in units of the deviation there

    @property
    def left_out(self) -> np.ndarray:
        """The largest of the `misses` at each point."""
        return abs(self.misses).max(axis=1)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The mean at points `(n, ndim)`."""
        return self.link.inverse(self.covariances(self.prior.features(t)) @ self.weights)

    def covariances(self, features: Features) -> np.ndarray:
        """The prior covariances between points and the centres."""
        starts = range(0, len(features[0]), BLOCK_ROWS)
        blocks = [kernel([u[k : k + BLOCK_ROWS] for u in features], self.features) for k in starts]
        return np.vstack(blocks) + self.level

    def predict(self, t: np.ndarray) -> "Prediction":
        """The mean at points, and what is known of its error."""
        features = self.prior.features(t)
        covariances = self.covariances(features)
        values = self.link.inverse(covariances @ self.weights)
        explained = scipy.linalg.solve_triangular(
            self.factor, covariances.T, lower=True, check_finite=False
        )
        prior = priors.kernel_diagonal(features) + self.level
        variances = np.maximum(prior - (explained**2).sum(axis=0), priors.JITTER * prior)
        return Prediction(values, variances, _gains(self.link, values), features, explained)

    def errors(self, found: "Prediction", is_noisy: bool = True) -> np.ndarray:
        """How far f, or a noisy sample of it, may be from the mean.

        The posterior gives the shape of this over the domain, and the points left out its size.
        """
        size = PEAK * np.sqrt(np.mean(self.surprises**2))
        return size * found.gains * np.sqrt(found.variances + is_noisy * self.noise)

    def rounding(self) -> float:
        """The error of computing the mean, whose terms may be far larger than their sum."""
        terms = self.level * np.linalg.norm(self.weights, axis=0).max()
        return ROUNDING_EPS * np.finfo(float).eps * (1 + terms / 4)


class Prediction(NamedTuple):
    """A posterior at some points."""

    values: np.ndarray
    variances: np.ndarray  #: of the fitted numbers, without the noise
    gains: np.ndarray  #: how much an error in those grows in the values
    features: Features
    explained: np.ndarray  #: (centres, points): its Gram matrix is the covariance that is gone


def _gains(link: Link, values: np.ndarray) -> np.ndarray:
    return np.ones(len(values)) if link.signs is None else abs(values).max(axis=1)


def links(values: np.ndarray) -> list[Link]:
    """The plain link, and the logarithm if each entry keeps its sign."""
    signs = np.sign(values[0])
    found = [Link(values.mean(axis=0), None)]
    if (values * signs > 0).all():
        found.append(Link(np.log(abs(values)).mean(axis=0), signs))
    return found


def condition(prior: Prior, link: Link, t: np.ndarray, values: np.ndarray) -> Posterior:
    """The posterior under a given prior."""
    features, y = prior.features(t), link.forward(values)
    factor, level, noise = priors.factorize(kernel(features, features), prior.noise)
    weights = scipy.linalg.cho_solve((factor, True), y, check_finite=False)
    precisions = (scipy.linalg.lapack.dtrtri(factor, lower=True)[0] ** 2).sum(axis=0)
    misses = weights / precisions[:, None]
    left_out = link.inverse(y - misses) - values
    surprises = abs(misses).max(axis=1) * np.sqrt(precisions)
    return Posterior(prior, link, t, features, weights, factor, level, noise, left_out, surprises)


def _tuned(start: Prior, link: Link, t: np.ndarray, values: np.ndarray) -> Prior:
    t, y = t[:MAX_TUNING_SAMPLES], link.forward(values[:MAX_TUNING_SAMPLES])
    if y.shape[1] > NUM_MIXTURES:
        y = y @ np.random.default_rng(0).normal(size=(y.shape[1], NUM_MIXTURES))
    is_early = len(t) <= FRESH_START * t.shape[1]
    start = priors.first_prior(start.axes) if is_early else start.loosened()
    steps = min(max(SAMPLE_STEPS // len(t), FEWEST_STEPS), MOST_STEPS)
    y = y / (abs(y).max() or 1)
    best, cost = priors.likeliest(start, t, y, steps)
    if is_early or len(t) > MAX_RIVAL_SAMPLES or (rival := best.rival()) is None:
        return best
    other, other_cost = priors.likeliest(rival, t, y, steps, cost)
    return other if other_cost < cost else best


def typical_error(posterior: Posterior) -> float:
    """The root mean square of the errors at points left out."""
    return float(np.sqrt(np.mean(posterior.left_out**2)))


def regress(
    first: Prior, t: np.ndarray, values: np.ndarray, earlier: Sequence[Posterior] = ()
) -> list[Posterior]:
    """A fit for each link that may still serve, the best first.

    Args:
        first: the prior before any sample.
        t: points of shape `(n, ndim)`.
        values: real, of shape `(n, entries)` and of size at most 1.
        earlier: the result for some of the same samples.
    """
    known = {each.link.signs is None: each for each in earlier}
    possible = links(values)
    kept = [link for link in possible if (link.signs is None) in known] or possible
    fits = []
    for link in kept:
        last = known.get(link.signs is None)
        prior = first if last is None else last.prior
        if last is None or len(last.points) < MAX_TUNING_SAMPLES:
            prior = _tuned(prior, link, t, values)
        fits.append(condition(prior, link, t, values))
    fits.sort(key=typical_error)
    if len(t) >= ENOUGH_TO_TELL and typical_error(fits[-1]) > HOPELESS * typical_error(fits[0]):
        return fits[:1]
    return fits
