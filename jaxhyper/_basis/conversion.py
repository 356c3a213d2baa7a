"""The change between Legendre and Chebyshev coefficients.

With λₘ = C(2m, m) / 4ᵐ, both directions follow from Pₖ(cos θ) = Σₘ λₘ λₖ₋ₘ cos (k − 2m)θ.
"""

import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxhyper._core.arrays import (
    map_blocks,
    matmul,
    on_real_parts,
    real_dtype,
    scale_rows,
)
from jaxhyper._core.backend import numpy_form, xp
from jaxhyper._core.compact import take

# Rows of a change of basis that exist at once: enough for a fast product, in linear memory.
ROWS_PER_BLOCK = 128


def legendre_to_chebyshev(coefficients: Array) -> Array:
    """Convert along the first axis."""
    size = coefficients.shape[0]
    central = central_binomials(size)
    product = _triangular_product(central, central, coefficients)
    return scale_rows(np.where(np.arange(size) == 0, 1, 2), product)


def legendre_products(products: Array) -> Array:
    """From inner products with each Tₖ to those with each Pₖ: the transpose of the above."""
    central = central_binomials(len(products))
    doubled = scale_rows(np.where(np.arange(len(products)) == 0, 1, 2), products)
    return _triangular_product(central, central, doubled, sign=-1)


def chebyshev_to_legendre(coefficients: Array) -> Array:
    """The inverse of `legendre_to_chebyshev`."""
    size = coefficients.shape[0]
    k, central = np.arange(size), central_binomials(size)
    by_gap = central / (1 - 2 * k)
    by_mean = 1 / (2 * np.maximum(k, 1) * (2 * k + 1) * central)
    product = _triangular_product(by_gap, by_mean, scale_rows(k, coefficients))
    # The formula is 0/0 at the constant term, which maps to itself.
    return scale_rows(2 * k + 1, product) + scale_rows(k == 0, coefficients)


def central_binomials(size: int) -> np.ndarray:
    """λₘ for m < size."""
    m = np.arange(1, size, dtype=np.longdouble)
    return np.concatenate([[1], np.cumprod((2 * m - 1) / (2 * m))]).astype(float)


@numpy_form(lambda vector, starts, size: sliding_window_view(vector, size)[starts])
def _windows(vector: np.ndarray, starts: Array, size: int) -> Array:
    """One row of `size` consecutive entries for each start."""
    return take(vector, starts[:, None] + xp.arange(size)[None])


def _triangular_product(
    by_gap: np.ndarray, by_mean: np.ndarray, array: Array, sign: int = 1
) -> Array:
    """Entry j is the sum of by_gap[m] · by_mean[j ± m] · array[j ± 2m] over m ≥ 0."""
    size = len(by_gap)
    gaps, means = np.zeros((2, 2 * size), real_dtype(array.dtype))
    gaps[size::2], means[::2] = by_gap[: (size + 1) // 2], by_mean
    diagonal = size if sign > 0 else size - 1  # the place of by_gap[0] in gaps[::sign]

    def multiply(part: Array) -> Array:
        flat = part.reshape(size, part.size // size)

        def rows(j: Array) -> Array:
            return matmul(
                _windows(gaps[::sign], diagonal - j, size) * _windows(means, j, size), flat
            )

        return map_blocks(rows, size, ROWS_PER_BLOCK).reshape(part.shape)

    return on_real_parts(multiply, array)
