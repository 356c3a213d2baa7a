"""The prior on a series' coefficients, and the choice of its parameters from samples.

The coefficient of φ_{n₁}(t₁) ⋯ φ_{n_d}(t_d) is normal with the variance Πₖ wₖ(nₖ), where wₖ(0) = 1
and log wₖ(n) = aₖ − bₖ (n^cₖ − 1) / cₖ. So aₖ says how much a variable matters, and bₖ how fast its
coefficients fall. They fall geometrically for cₖ = 1, as an analytic function's do, faster for a
larger cₖ, and as a power of n when cₖ nears 0.

That is a Gaussian process whose kernel is Πₖ (1 + Σₙ wₖ(n) φₙ(s) φₙ(t)). The parameters and the
noise maximise its marginal likelihood: see chapter 5 of Rasmussen and Williams, Gaussian Processes
for Machine Learning (2006).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxhyper._adaptive.regression.axes import Axis

# Of a, log b and log c: the first guess, the bounds, and how far one axis may stray from the rest.
FIRST_GUESS = np.array([[-3.0], [0.7], [0.0]])
BOUNDS = (-40.0, 4.0), (-9.0, 3.0), (-2.5, 1.0)
SPREADS = np.array([[2.0], [0.5], [0.2]])
# How far the mean of log c may stray from 0. Few samples cannot tell b from c.
SHAPE_SPREAD = 0.25
# The log of the noise's variance, as a share of the prior's: the first guess and the bounds.
FIRST_NOISE, NOISE_BOUNDS = -14.0, (-36.0, 8.0)
# What is taken from a, log b, log c and the log noise before they are chosen again.
LOOSENING, NOISE_LOOSENING = np.array([[0.0], [0.15], [0.1]]), 4.0
# The other starts: a loud noise for a prior that relies on degrees above this, or a slow fall.
LOUD_NOISE, HIGH_DEGREE = -7.0, 20
ROUGH_GUESS = np.array([[-1.0], [-1.0], [0.2]])
# How far the log noise is apt to move in one choice.
NOISE_SPREAD = 6.0
# The least share that is added to the diagonal, for its Cholesky factor to exist.
JITTER = 1e-15
# A function is lost in rounding if its variance is below this share of the largest, and in the
# noise if it is below this share of the noise's.
NEGLIGIBLE, DROWNED = 1e-19, 1e-6
# The search ends once a step gains less than this in the log of the likelihood.
LEAST_GAIN = 0.05
# Rows of the kernel matrix that are worked on at once, so that they stay in the processor's cache.
BLOCK_ROWS = 64

Features = list[np.ndarray]


class Prior(NamedTuple):
    """The axes, and the parameters: a, log b and log c of each axis, and last the log noise."""

    axes: tuple[Axis, ...]
    parameters: np.ndarray
    degrees: np.ndarray  #: (ndim, size): the n of each function, or 0 if it has no variance

    @property
    def noise(self) -> float:
        """The noise's variance, as a share of the prior's mean variance."""
        return float(np.exp(self.parameters[-1]))

    def loosened(self) -> "Prior":
        """With less noise and a slower fall, as a start for more samples.

        Once a degree is ruled out, what it would explain passes for noise, and no slope leads back.
        """
        own = self.parameters[:-1].reshape(3, -1) - LOOSENING
        return self._replace(parameters=np.append(own, self.parameters[-1] - NOISE_LOOSENING))

    def rival(self) -> "Prior | None":
        """A start that explains the samples in the other way, if this prior may be mistaken.

        High degrees and noise can each pass for the other, and the likelihood has a peak for both.
        """
        count, variances = len(self.axes), [scales**2 for scales in self.scales()]
        pairs = zip(self.axes, variances, strict=True)
        high = sum(w[axis.frequencies[: len(w)] > HIGH_DEGREE].sum() for axis, w in pairs)
        if high > self.noise * sum(w.sum() for w in variances):
            return self._replace(parameters=np.append(np.repeat(FIRST_GUESS, count), LOUD_NOISE))
        if self.parameters[-1] > LOUD_NOISE:
            return self._replace(parameters=np.append(np.repeat(ROUGH_GUESS, count), FIRST_NOISE))
        return None

    def log_variances(self) -> np.ndarray:
        """log w for each function of each axis."""
        a, log_b, log_c = self.parameters[:-1].reshape(3, -1, 1)
        b, c = np.exp(log_b), np.exp(log_c)
        return np.where(self.degrees > 0, a - b * (self.degrees**c - 1) / c, -np.inf)

    def slopes(self) -> np.ndarray:
        """The derivatives of log w in a, log b and log c, in shape `(3, ndim, size)`."""
        b, c = np.exp(self.parameters[:-1].reshape(3, -1, 1)[1:])
        n = np.maximum(self.degrees, 1)
        fall = b * (n**c - 1) / c
        return np.stack([np.ones_like(fall), -fall, fall - b * n**c * np.log(n)])

    def scales(self) -> list[np.ndarray]:
        """For each axis, √w of its functions, without the last ones that the prior rules out."""
        logs = self.log_variances()
        is_kept = logs >= np.log(max(NEGLIGIBLE, DROWNED * min(self.noise, 1))) + min(logs.max(), 0)
        sizes = (is_kept * np.arange(logs.shape[1])).max(axis=1, initial=1) + 1
        return [each[:size] for each, size in zip(np.exp(logs / 2), sizes, strict=True)]

    def features(self, t: np.ndarray) -> Features:
        """For each axis, √w φ at the points `(n, ndim)`."""
        triples = zip(self.axes, t.T, self.scales(), strict=True)
        return [axis.functions(x, len(scales)) * scales for axis, x, scales in triples]


def first_prior(axes: Sequence[Axis]) -> Prior:
    """The prior before any sample."""
    degrees = np.zeros((len(axes), max(len(axis.frequencies) for axis in axes)))
    for row, axis in zip(degrees, axes, strict=True):
        # The kernel holds the constant apart. Steps between pieces are as large as slopes in them.
        row[: len(axis.frequencies)] = np.maximum(axis.frequencies, len(axis.ends) > 2)
    return Prior(tuple(axes), np.append(np.repeat(FIRST_GUESS, len(axes)), FIRST_NOISE), degrees)


def times(product: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """(1 + product) (1 + factor) − 1. A nearly additive f would lose its digits beside the 1."""
    result = factor * (1 + product)
    result += product
    return result


def kernel(left: Features, right: Features) -> np.ndarray:
    """The covariances between two sets of points, less the constant's 1."""
    return functools.reduce(times, (u @ v.T for u, v in zip(left, right, strict=True)))


def kernel_diagonal(features: Features) -> np.ndarray:
    """The diagonal of `kernel(features, features)`."""
    return np.expm1(sum(np.log1p((u**2).sum(axis=1)) for u in features))


def factorize(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, float, float]:
    """The Cholesky factor of a kernel matrix with a constant and noise, and their variances.

    Only the upper triangle is read.
    """
    level = float(matrix.diagonal().mean())
    jitter = JITTER
    while True:
        shifted = matrix + level
        shifted[np.diag_indices(len(matrix))] += (noise + jitter) * level
        factor, failed = scipy.linalg.lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, level, (noise + jitter) * level
        jitter *= 10


def _cost(prior: Prior, functions: Features, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log of the likelihood, at the best common scale, and its gradient."""
    count = len(y)
    features = [u[:, : len(w)] * w for u, w in zip(functions, prior.scales(), strict=True)]
    # All matrices here are symmetric, so only the blocks of the upper triangle are formed.
    blocks = [slice(start, start + BLOCK_ROWS) for start in range(0, count, BLOCK_ROWS)]
    matrix = np.zeros((count, count))
    for rows in blocks:
        onward = [u[rows.start :] for u in features]
        matrix[rows, rows.start :] = kernel([u[rows] for u in features], onward)
    factor, level, noise = factorize(matrix, prior.noise)
    white = scipy.linalg.solve_triangular(factor, y, lower=True, check_finite=False)
    weights = scipy.linalg.solve_triangular(factor.T, white, check_finite=False)
    energy = (white**2).sum()
    cost = count / 2 * np.log(energy) + np.log(factor.diagonal()).sum()

    inverse = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    in_matrix = np.triu(inverse - count / energy * weights @ weights.T)
    diagonal = np.diag_indices(count)
    in_matrix[diagonal] /= 2
    in_noise = np.trace(in_matrix)
    # The variances of the constant and of the noise follow the mean of the diagonal.
    in_matrix[diagonal] += (in_matrix.sum() + in_noise * noise / level) / count
    in_matrix *= matrix + 1
    in_logs = np.zeros(prior.degrees.shape)
    for rows in blocks:
        in_block = in_matrix[rows, rows.start :].copy()
        for u, total in zip(features, in_logs, strict=True):
            own = u[rows] @ u[rows.start :].T
            own += 1
            # Where a factor is 0, so is the product.
            np.divide(in_block, own, out=own, where=True if own.all() else own != 0)
            total[: u.shape[1]] += np.einsum("in,in->n", own @ u[rows.start :], u[rows])
    return cost, np.append((prior.slopes() * in_logs).sum(axis=2), in_noise * prior.noise * level)


def _penalty(parameters: np.ndarray) -> tuple[float, np.ndarray]:
    """The belief that the axes are alike and f analytic, as minus a log, and its gradient."""
    own = parameters[:-1].reshape(3, -1)
    strays = (own - own.mean(axis=1, keepdims=True)) / SPREADS
    shape = own[2].mean() / SHAPE_SPREAD
    gradient = strays / SPREADS
    gradient[2] += shape / SHAPE_SPREAD / own.shape[1]
    return ((strays**2).sum() + shape**2) / 2, np.append(gradient, 0)


def likeliest(
    start: Prior, t: np.ndarray, y: np.ndarray, max_steps: int, to_beat: float = np.inf
) -> tuple[Prior, float]:
    """The prior that best explains the centred values `y`, `(n, columns)`, and its cost.

    The search is given up once its gains are too small to reach the cost `to_beat`.
    """
    if not y.any():
        return start, 0.0
    functions = [axis.functions(x) for axis, x in zip(start.axes, t.T, strict=True)]
    # In these units the cost curves about equally in every direction.
    units = np.append(np.repeat(SPREADS, len(start.axes)), NOISE_SPREAD)
    costs = [np.inf]

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _cost(start._replace(parameters=scaled * units), functions, y)
        penalty, push = _penalty(scaled * units)
        return value + penalty, (gradient + push) * units

    def stop_if_idle(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        costs.append(intermediate_result.fun)
        needed = (costs[-1] - to_beat) / max(max_steps - len(costs), 1)
        if len(costs) > 3 and costs[-4] - costs[-1] < 3 * max(LEAST_GAIN, needed):
            raise StopIteration

    bounds = np.vstack([np.repeat(BOUNDS, len(start.axes), axis=0), NOISE_BOUNDS])
    best = scipy.optimize.minimize(
        cost,
        start.parameters / units,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds / units[:, None],
        callback=stop_if_idle,
        options={"maxfun": max_steps, "maxls": 6, "maxcor": 20},
    )
    return start._replace(parameters=best.x * units), best.fun
