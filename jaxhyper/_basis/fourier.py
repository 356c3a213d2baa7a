"""Fourier series, held as cosines and sines so that a real series stays real."""

import math
from typing import ClassVar

import numpy as np
from jax import Array

from jaxhyper._basis.base import Basis, Count
from jaxhyper._basis.chebyshev import Chebyshev
from jaxhyper._basis.powers import powers
from jaxhyper._core.arrays import einsum, fit_shape, on_real_parts, real_dtype, scale_rows
from jaxhyper._core.backend import xp


class Fourier(Basis):
    """φ = 1, cos πt, sin πt, cos 2πt, sin 2πt, …

    Users see the coefficients of exp(ikπt) for k = −degree … degree instead.
    """

    name: ClassVar[str] = "fourier"
    periodic: ClassVar[bool] = True
    rules: ClassVar[tuple[str, ...]] = ("trapezoid", "clenshaw_curtis", "gauss_legendre")

    def size(self, degree: Count) -> Count:
        return 2 * degree + 1

    def degree(self, size: Count) -> Count:
        return size // 2

    def vandermonde(self, t: Array, size: int) -> Array:
        angles = _wavenumbers(size).astype(t.dtype).reshape(-1, *(1,) * t.ndim) * t[None]
        values = join_waves(xp.ones_like(t)[None], xp.cos(angles), xp.sin(angles))
        return xp.moveaxis(values, 0, -1)

    def functions_and_slopes(self, t: Array, size: int) -> tuple[Array, Array]:
        cosines, sines = powers(xp.cos(np.pi * t), xp.sin(np.pi * t), -1, size, repeats=2)
        k, phases = (np.broadcast_to(each, sines.shape) for each in self.waves(size))
        slopes = (np.pi * k).astype(t.dtype) * xp.where(phases > 0, cosines, -sines)
        return xp.where(phases > 0, sines, cosines), slopes

    def differentiate(self, coefficients: Array) -> Array:
        mean, cosines, sines = _split(coefficients)
        k = _wavenumbers(coefficients.shape[0])
        return join_waves(0 * mean, scale_rows(k, sines), scale_rows(-k, cosines))

    def antidifferentiate(self, coefficients: Array) -> Array:
        _, cosines, sines = _split(coefficients)
        k = _wavenumbers(coefficients.shape[0])
        cosines, sines = scale_rows(-1 / k, sines), scale_rows(1 / k, cosines)
        constant = scale_rows((-1.0) ** np.arange(len(k)), cosines).sum(axis=0, keepdims=True)
        return join_waves(constant, cosines, sines)

    def integrals(self, size: int) -> np.ndarray:
        return np.where(np.arange(size) == 0, 2.0, 0.0)

    def norms(self, size: int) -> np.ndarray:
        return np.where(np.arange(size) == 0, 1, np.sqrt(0.5))

    def circle_points(self, count: int) -> np.ndarray:
        return 2 * np.fft.ifftshift(np.arange(count) - count // 2) / count

    def from_angle(self, angle: Array) -> Array:
        return angle / np.pi - 2 * xp.round(angle / (2 * np.pi))

    def waves(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(size)
        return (k + 1) // 2, np.where((k > 0) & (k % 2 == 0), np.pi / 2, 0)

    def to_circle(self, coefficients: Array, count: int) -> Array:
        def synthesize(part: Array) -> Array:
            mean, cosines, sines = _split(part)
            spectrum = xp.concatenate([mean, (cosines - 1j * sines) / 2])
            return xp.fft.irfft(count * spectrum, count, axis=0)

        return on_real_parts(synthesize, coefficients)

    def from_circle(self, values: Array, size: int) -> Array:
        count, k = values.shape[0], np.arange(size // 2 + 1)

        def analyze(part: Array) -> Array:
            spectrum = fit_shape(xp.fft.rfft(part, axis=0), [len(k)])
            spectrum = scale_rows(np.where(2 * k % count == 0, 1, 2) / count, spectrum)
            return join_waves(spectrum[:1].real, spectrum[1:].real, -spectrum[1:].imag)

        return on_real_parts(analyze, values)

    def chebyshev_degree(self, degree: int) -> int:
        # The coefficients of cos zt are Bessel functions Jₖ(z), which are below 1e-17 from here on.
        z = math.pi * degree
        return math.ceil(z + 12 * z ** (1 / 3) + 4) if degree else 0

    def to_chebyshev(self, coefficients: Array) -> Array:
        basis, degree = Chebyshev(), self.chebyshev_degree(self.degree(len(coefficients)))
        count = basis.circle_size(degree)
        t = xp.asarray(basis.circle_points(count)[: count // 2 + 1], real_dtype(coefficients.dtype))
        rows = self.vandermonde(t, len(coefficients)).astype(coefficients.dtype)
        return basis.interpolate(einsum("pi,i...->p...", rows, coefficients), degree)

    def to_public(self, coefficients: Array) -> Array:
        mean, cosines, sines = _split(coefficients)
        negative, positive = (cosines + 1j * sines) / 2, (cosines - 1j * sines) / 2
        return xp.concatenate([negative[::-1], mean, positive])

    def from_public(self, coefficients: Array) -> Array:
        degree = coefficients.shape[0] // 2
        negative, positive = coefficients[:degree][::-1], coefficients[degree + 1 :]
        mean = coefficients[degree : degree + 1]
        return join_waves(mean, positive + negative, 1j * (positive - negative))

    # The public functions already have a norm of 1.
    to_orthonormal = to_public
    from_orthonormal = from_public


def _wavenumbers(size: int) -> np.ndarray:
    return np.pi * np.arange(1, size // 2 + 1)


def _split(coefficients: Array) -> tuple[Array, Array, Array]:
    return coefficients[:1], coefficients[1::2], coefficients[2::2]


def join_waves(mean: Array, cosines: Array, sines: Array) -> Array:
    """The three kinds of coefficient in the order of the basis."""
    waves = xp.stack([cosines, sines], axis=1).reshape(2 * len(cosines), *cosines.shape[1:])
    return xp.concatenate([mean, waves])
