"""The regression on points that are given, however many.

The prior is chosen on a growing random part of them. Beyond some thousands, the kernel is centred
on only those points that pivoted Cholesky picks, and its weights are fitted to all. That is the
projected process of Rasmussen and Williams (2006), section 8.3.4.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxhyper._adaptive.regression import design, posterior, prior
from jaxhyper._adaptive.regression.axes import Axis
from jaxhyper._adaptive.regression.conversion import CONVERSION_SHARE, Train, to_train
from jaxhyper._adaptive.regression.posterior import Posterior
from jaxhyper._core.arrays import one_blas_thread

# The prior is first chosen on at least this many points, and then on twice as many each time.
FIRST_COUNT = 24
# Up to this many points each is a centre. Of more, at most this many are picked from twice as many.
MAX_EXACT, MAX_CENTRES = 2500, 1500
# Of more, one in this many is left out to measure the error, up to this many.
HELD_OUT_SHARE, MAX_HELD_OUT = 20, 2000
# Points whose kernel rows exist at once.
BLOCK = 2048
# The points across the domain at which the fit's uncertainty is measured.
NUM_PROBES = 1000


class Fitted(NamedTuple):
    """A train, and how far to trust it."""

    train: Train
    left_out: np.ndarray  #: (n, columns): its errors at points that were left out
    error: float  #: the largest error to expect at a new sample, anywhere in the domain
    uncertainty: float  #: the same, without the sample's noise
    miss: float  #: of the train from the regression


@one_blas_thread
def fit_scattered(
    axes: tuple[Axis, ...], t: np.ndarray, values: np.ndarray, max_rank: int | None
) -> Fitted:
    """Fit real `values` of shape `(n, columns)` and of size at most 1, at points of [-1, 1]ᵈ."""
    random = np.random.default_rng(0)
    order = random.permutation(len(t))
    # If a value changes its sign anywhere, the first part must rule out the logarithm.
    other = (values[order] * np.sign(values[order[0]]) <= 0).any(axis=1)[1:].argmax() + 1
    order[[1, other]] = order[[other, 1]]
    t, values = t[order], values[order]

    fits: list[Posterior] = []
    count = min(len(t), posterior.MAX_TUNING_SAMPLES)
    halvings = max(count // max(FIRST_COUNT, 2 * len(axes)), 1).bit_length()
    for n in [count >> k for k in range(halvings)][::-1]:
        fits = posterior.regress(prior.first_prior(axes), t[:n], values[:n], fits)
    probes = design.across_domain(axes, NUM_PROBES, random)
    if len(t) <= MAX_EXACT:
        fit = posterior.regress(fits[0].prior, t, values, fits)[0] if len(t) > count else fits[0]
        found = fit.predict(probes)
        uncertainty, error = (fit.errors(found, is_noisy).max() for is_noisy in (False, True))
        tested, misses = t, fit.misses
    else:
        kept = len(t) - min(len(t) // HELD_OUT_SHARE, MAX_HELD_OUT)
        fit, uncertainty, error = _project(fits[0], t, values, kept, probes)
        tested, misses = t[kept:], fit(t[kept:]) - values[kept:]

    allowed = CONVERSION_SHARE * min(uncertainty, posterior.PEAK * abs(misses).max())
    points = np.vstack([t[:NUM_PROBES], probes])
    train, miss, *_ = to_train(fit, points, allowed, [axis.degree for axis in axes], max_rank)
    return Fitted(train, misses + train(tested) - fit(tested), error + miss, uncertainty, miss)


def _project(
    part: Posterior, t: np.ndarray, values: np.ndarray, kept: int, probes: np.ndarray
) -> tuple[Posterior, float, float]:
    """Fit the first `kept` points. Also returns the errors to expect, without noise and with it."""
    features = part.prior.features(t[: 2 * MAX_CENTRES])
    matrix = prior.kernel(features, features) + part.level
    # With so many points, what is far below the noise can still be found.
    least = max(part.noise / kept, prior.JITTER * matrix.diagonal().max())
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=least, lower=True)
    rank = min(rank, MAX_CENTRES)
    centres = pivots[:rank] - 1
    fit = part._replace(
        points=t[centres],
        features=[each[centres] for each in features],
        factor=np.asfortranarray(np.tril(factor[:rank, :rank])),
        weights=np.zeros((rank, values.shape[1])),
    )

    gram, moments, lost = np.zeros((rank, rank)), np.zeros_like(fit.weights), 0.0
    for start in range(0, kept, BLOCK):
        block = slice(start, min(start + BLOCK, kept))
        found = fit.predict(t[block])
        gram += found.explained @ found.explained.T
        moments += found.explained @ fit.link.forward(values[block])
        lost += found.variances.sum()
    # What the centres cannot hold acts as noise.
    noise = max(part.noise + lost / kept, prior.JITTER * gram.diagonal().max())
    root = scipy.linalg.cholesky(gram + noise * np.eye(rank), lower=True)
    weights = scipy.linalg.solve_triangular(
        fit.factor.T, scipy.linalg.cho_solve((root, True), moments)
    )
    fit = fit._replace(weights=weights, noise=noise)

    def predict(points: np.ndarray) -> posterior.Prediction:
        found = fit.predict(points)
        unsure = scipy.linalg.solve_triangular(root, found.explained, lower=True)
        return found._replace(variances=found.variances + noise * (unsure**2).sum(axis=0))

    held = predict(t[kept:])
    misses = fit.link.forward(held.values) - fit.link.forward(values[kept:])
    fit = fit._replace(surprises=abs(misses).max(axis=1) / np.sqrt(held.variances + noise))
    found = predict(probes)
    return fit, fit.errors(found, is_noisy=False).max(), fit.errors(found).max()
