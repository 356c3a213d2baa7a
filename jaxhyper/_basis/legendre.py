"""Legendre polynomials."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxhyper._basis.base import Basis
from jaxhyper._basis.chebyshev import Chebyshev
from jaxhyper._basis.conversion import chebyshev_to_legendre, legendre_to_chebyshev
from jaxhyper._basis.polynomial import Polynomial, alternate_tail_sums, integrate_neighbours
from jaxhyper._core.arrays import fit_shape, scale_rows


class Legendre(Polynomial):
    """φₖ = Pₖ. Fast transforms go through the Chebyshev basis."""

    name: ClassVar[str] = "legendre"
    rules: ClassVar[tuple[str, ...]] = ("gauss_legendre", "clenshaw_curtis")

    def recurrence(self, size: int) -> np.ndarray:
        return np.arange(size) / np.arange(1, size + 1)

    def differentiate(self, coefficients: Array) -> Array:
        k = np.arange(coefficients.shape[0])
        return scale_rows(2 * k + 1, alternate_tail_sums(coefficients))

    def antidifferentiate(self, coefficients: Array) -> Array:
        k = np.arange(1, coefficients.shape[0] + 1)
        return integrate_neighbours(coefficients, 1 / (2 * k - 1), 1 / (2 * k + 3))

    def integrals(self, size: int) -> np.ndarray:
        return np.where(np.arange(size) == 0, 2.0, 0.0)

    def norms(self, size: int) -> np.ndarray:
        return 1 / np.sqrt(2 * np.arange(size) + 1)

    def to_circle(self, coefficients: Array, count: int) -> Array:
        return self.fast.to_circle(self.to_fast(coefficients), count)

    def from_circle(self, values: Array, size: int) -> Array:
        whole = self.fast.from_circle(values, values.shape[0] // 2 + 1)
        return fit_shape(self.from_fast(whole), [size])

    @property
    def fast(self) -> Basis:
        return Chebyshev()

    def to_fast(self, coefficients: Array) -> Array:
        return legendre_to_chebyshev(coefficients)

    def from_fast(self, coefficients: Array) -> Array:
        return chebyshev_to_legendre(coefficients)
