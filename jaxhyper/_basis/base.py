"""What every basis can do."""

import abc
import dataclasses
from typing import ClassVar, TypeVar

import numpy as np
import scipy.fft
from jax import Array

from jaxhyper._core.arrays import scale_rows

Count = TypeVar("Count", int, np.ndarray, Array)


@dataclasses.dataclass(frozen=True)
class Basis(abc.ABC):
    """Real functions φ₀, φ₁, … of t in [-1, 1], in order of rising degree.

    Coefficients run along the first axis of an array; further axes are a batch. Since the
    functions are real, a real series has real coefficients, and since their order is fixed,
    trailing zeros change nothing.

    Each series is also a trigonometric series in an angle, with t = cos θ for polynomials and
    t = θ/π for Fourier series. Equal steps around that circle give nested grids and FFTs.
    """

    name: ClassVar[str]
    periodic: ClassVar[bool]
    #: The quadrature rules that suit the basis, the default first.
    rules: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def size(self, degree: Count) -> Count:
        """The number of coefficients up to `degree`."""

    @abc.abstractmethod
    def degree(self, size: Count) -> Count:
        """The degree of the last of `size` coefficients."""

    @abc.abstractmethod
    def vandermonde(self, t: Array, size: int) -> Array:
        """φₖ(t) for k < size, in shape `(*t.shape, size)`. Smooth in t, the ends included."""

    def functions_and_slopes(self, t: Array, size: int) -> tuple[Array, Array] | None:
        """`vandermonde` and its derivative with no loop, if the basis has such a formula."""
        return None

    @abc.abstractmethod
    def differentiate(self, coefficients: Array) -> Array:
        """The coefficients of d/dt, in the same shape."""

    @abc.abstractmethod
    def antidifferentiate(self, coefficients: Array) -> Array:
        """The coefficients of the integral from -1 to t.

        A polynomial gains a degree. A periodic basis ignores the mean, whose integral it cannot
        hold.
        """

    @abc.abstractmethod
    def integrals(self, size: int) -> np.ndarray:
        """The integral of each φₖ over [-1, 1]."""

    @abc.abstractmethod
    def norms(self, size: int) -> np.ndarray:
        """The norm of each φₖ under the weight that makes them orthogonal, scaled to mass 1."""

    @abc.abstractmethod
    def circle_points(self, count: int) -> np.ndarray:
        """t at the angles 2πj / count. A polynomial basis meets each inner point twice."""

    @abc.abstractmethod
    def to_circle(self, coefficients: Array, count: int) -> Array:
        """The values at `circle_points(count)`, for `count` above twice the degree."""

    @abc.abstractmethod
    def from_circle(self, values: Array, size: int) -> Array:
        """The first `size` coefficients of the interpolant of values at the circle points."""

    @abc.abstractmethod
    def from_angle(self, angle: Array) -> Array:
        """t at any angle."""

    @abc.abstractmethod
    def waves(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The frequency and the phase of each function of `self.fast`, as cos(kθ − phase)."""

    def circle_size(self, degree: int) -> int:
        """An even number of points that fixes a series of `degree`, and has a fast FFT."""
        return 2 * scipy.fft.next_fast_len(degree + 1, real=True)

    def sample(self, coefficients: Array, degree: int) -> Array:
        """The values at the distinct points among the `circle_size(degree)`, in order."""
        return self.to_circle(coefficients, self.circle_size(degree))

    def interpolate(self, values: Array, degree: int) -> Array:
        """The inverse of `sample`."""
        return self.from_circle(values, self.size(degree))

    @property
    def fast(self) -> "Basis":
        """The basis of the same functions whose transform is one FFT."""
        return self

    def to_fast(self, coefficients: Array) -> Array:
        """The same series in the basis `self.fast`."""
        return coefficients

    def from_fast(self, coefficients: Array) -> Array:
        """The inverse of `to_fast`."""
        return coefficients

    def chebyshev_degree(self, degree: int) -> int:
        """The degree of the Chebyshev series that equals a series of `degree`, to rounding."""
        return degree

    def to_chebyshev(self, coefficients: Array) -> Array:
        """The same function as a Chebyshev series."""
        return self.to_fast(coefficients)

    def to_public(self, coefficients: Array) -> Array:
        """The coefficients in the convention of `Approximant.coefficients`."""
        return coefficients

    def from_public(self, coefficients: Array) -> Array:
        """The inverse of `to_public`."""
        return coefficients

    def to_orthonormal(self, coefficients: Array) -> Array:
        """The public coefficients, once each public function is scaled to a norm of 1."""
        return scale_rows(self.norms(len(coefficients)), coefficients)

    def from_orthonormal(self, coefficients: Array) -> Array:
        """The inverse of `to_orthonormal`."""
        return scale_rows(1 / self.norms(len(coefficients)), coefficients)

    def to_euclidean(self, coefficients: Array) -> Array:
        """The coefficients of functions of rising degree that are orthonormal under plain dt."""
        return scale_rows(np.sqrt(2) * self.norms(len(coefficients)), coefficients)
