"""Legendre polynomials."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._arrays import fit_shape, matmul, on_real_parts, real_dtype, scale_rows
from jaxhyper._basis.base import Basis
from jaxhyper._basis.chebyshev import Chebyshev
from jaxhyper._basis.polynomial import Polynomial, alternate_tail_sums, integrate_neighbours

# Rows of a change of basis that exist at once: enough for a fast product, in linear memory.
ROWS_PER_BLOCK = 128


class Legendre(Polynomial):
    """φₖ = Pₖ.

    Fast transforms go through the Chebyshev basis. With λₘ = C(2m, m) / 4ᵐ, both changes of
    basis follow from Pₖ(cos θ) = Σₘ λₘ λₖ₋ₘ cos (k − 2m)θ.
    """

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
        size = coefficients.shape[0]
        central = _central_binomials(size)
        product = _triangular_product(central, central, coefficients)
        return scale_rows(np.where(np.arange(size) == 0, 1, 2), product)

    def from_fast(self, coefficients: Array) -> Array:
        size = coefficients.shape[0]
        k, central = np.arange(size), _central_binomials(size)
        by_gap = central / (1 - 2 * k)
        by_mean = 1 / (2 * np.maximum(k, 1) * (2 * k + 1) * central)
        product = _triangular_product(by_gap, by_mean, scale_rows(k, coefficients))
        # The formula is 0/0 at the constant term, which maps to itself.
        return scale_rows(2 * k + 1, product) + scale_rows(k == 0, coefficients)


def _central_binomials(size: int) -> np.ndarray:
    m = np.arange(1, size, dtype=np.longdouble)
    return np.concatenate([[1], np.cumprod((2 * m - 1) / (2 * m))]).astype(float)


def _triangular_product(by_gap: np.ndarray, by_mean: np.ndarray, array: Array) -> Array:
    """Entry j is the sum of by_gap[m] · by_mean[j + m] · array[j + 2m] over m ≥ 0."""
    size = len(by_gap)
    gaps, means = np.zeros((2, 2 * size), real_dtype(array.dtype))
    gaps[size::2], means[::2] = by_gap[: (size + 1) // 2], by_mean

    def multiply(part: Array) -> Array:
        flat = part.reshape(size, part.size // size)

        def row(j: Array) -> Array:
            gap = jax.lax.dynamic_slice_in_dim(gaps, size - j, size)
            return matmul(gap * jax.lax.dynamic_slice_in_dim(means, j, size), flat)

        rows = jax.lax.map(jax.checkpoint(row), jnp.arange(size), batch_size=ROWS_PER_BLOCK)
        return rows.reshape(part.shape)

    return on_real_parts(multiply, array)
