"""The public methods that both kinds of approximant share."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import (
    arithmetic,
    calculus,
    coefficients,
    compression,
    evaluation,
    extrema,
    plotting,
    threshold,
)
from jaxhyper._approximant.pytree import SeriesWrapper, wrap


class Approximant(SeriesWrapper):
    """A series on a box: a callable pytree whose leaves are its coefficients and its domain.

    `+`, `-` and `*` take a number, or an approximant with the same domain and bases, and `/` takes
    a number. The result is of low rank if either operand is. Called eagerly it is recompressed to
    rounding error; under a transformation the ranks of a sum add and those of a product multiply.

    Attributes:
        domain: the bounds, of shape `(ndim, 2)`.
        basis: the name of each axis's basis.

    Example:
        >>> import jaxhyper as jh
        >>> g, _ = jh.hyperinterpolate(lambda x, y: (x - 0.5) ** 2 + y, [(0, 1), (1, 3)], 2)
        >>> round(float((2 * g - 1)(0.5, 2.0)), 9), round(float(g.diff(1).integrate()), 9)
        (3.0, 2.0)
        >>> point, value = g.minimize()
        >>> point.round(6).tolist(), round(float(value), 9)
        ([0.5, 1.0], 1.0)
    """

    # Makes NumPy leave `array * g` to the reflected operators.
    __array_ufunc__ = None

    @property
    def breaks(self) -> tuple[Array, ...]:
        """For each axis, the ends of its pieces, bounds included.

        An axis that is not piecewise has only its bounds. Padding repeats the upper bound.
        """
        pieces = self._pieces or (None,) * self.ndim
        return tuple(a.breaks if a else self.domain[..., k, :] for k, a in enumerate(pieces))

    def __call__(self, *x: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate at points, broadcasting like a ufunc.

        Args:
            *x: one number or array for each variable.
            outside: what to give past the end of a polynomial axis: `"nan"`, the value at the
                nearest end (`"clamp"`), or that of the series (`"extrapolate"`). A point within
                rounding of the end is inside. Fourier axes wrap.

        Returns:
            An array of the broadcast shape of `x`, followed by the shape of one value.
        """
        return evaluation.at_points(self._series, x, outside)

    def on_grid(self, *axes: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate on a tensor grid, by matrix products.

        Args:
            *axes: one vector of coordinates for each variable.
            outside: as in a call.

        Returns:
            An array of shape `(len(axes[0]), len(axes[1]), ...)`, followed by that of one value.
        """
        return evaluation.on_grid(self._series, axes, outside)

    def coefficients(self) -> Array:
        """The dense array of coefficients, with an axis for each variable, then those of a value.

        Polynomial axes follow `numpy.polynomial`. On a Fourier axis of degree I, entry k + I
        belongs to exp(ikt), where t is the variable mapped onto [−π, π]. An array that would pass
        the memory limit is a `ValueError`.
        """
        return coefficients.public_array(self._series)

    def with_params(self, params: Any) -> Self:
        """The approximant on the same domain with other coefficients, shaped like `self.params`."""
        return wrap(coefficients.with_params(self._series, params))

    def diff(self, axis: int, order: int = 1) -> Self:
        """The partial derivative of the given order along `axis`. It is taken piece by piece."""
        return wrap(calculus.diff(self._series, axis, order))

    def antiderivative(self, axis: int) -> Self:
        """The integral along `axis` from its lower bound, as an approximant.

        On a Fourier axis that is periodic only if the mean along the axis is zero. Otherwise it
        is a `ValueError`, or NaN under a transformation.
        """
        return wrap(calculus.antiderivative(self._series, axis))

    def integrate(self, axis: int | Sequence[int] | None = None) -> Any:
        """Integrate over one axis, several, or by default all.

        Returns:
            An approximant in the other variables, or the value if none is left.
        """
        return wrap(calculus.integrate(self._series, axis))

    def at(self, axis: int, value: ArrayLike, *, outside: str = "nan") -> Any:
        """Fix the variable `axis` at the number `value`. `outside` is as in a call.

        Returns:
            An approximant in the other variables, or the value if none is left.
        """
        return wrap(calculus.at(self._series, axis, value, outside))

    def inner(self, other: "Approximant") -> Array:
        """∫ self · conj(other) over the domain, with no weight, summed over a value's entries."""
        if not isinstance(other, Approximant):
            raise TypeError(f"`other` must be an approximant; got {type(other).__name__}.")
        return arithmetic.inner(self._series, other._series)

    def norm(self) -> Array:
        """The L² norm over the domain, with no weight. At zero its derivatives are zero."""
        return arithmetic.norm(self._series)

    def minimize(self) -> tuple[Array, Array]:
        """Find the least value on the domain, edges and corners included.

        Newton steps polish each local minimum of a grid that resolves the shortest wave. That is
        done in one or two variables, and in more while the grid has at most 2²⁴ points. Beyond
        that this is a search from many starts, which can miss the global minimum.

        Returns:
            `(point, value)`. The point has shape `(ndim,)`. Both have first and second derivatives
            where the minimum is unique. The entries of an array of values are minimised each on
            its own, and their shape leads both results.
        """
        return extrema.optimize(self._series, 1)

    def maximize(self) -> tuple[Array, Array]:
        """Find the greatest value on the domain, as `minimize` finds the least."""
        return extrema.optimize(self._series, -1)

    def compress(
        self,
        *,
        rtol: ArrayLike | None = None,
        rank: int | None = None,
        method: str = "svd",
        key: Array | None = None,
        power_steps: int = 0,
    ) -> "Approximant":
        """A `CURApproximant` of lower rank. With no `rtol` or `rank`, drop only rounding error.

        Under a transformation only `rank` makes the arrays smaller. Terms that `rtol` drops
        become zero, but keep their derivatives while there is room for them. Where `rank` cuts,
        first derivatives are those of the truncation, and second ones are off in proportion to
        what was cut.

        Args:
            rtol: the error to allow, relative, in the Frobenius norm of the orthonormal
                coefficients.
            rank: the largest rank to keep. It overrides `rtol`.
            method: `"svd"`, `"randomized"` (the randomized SVD) or `"nystrom"` (generalized
                Nyström).
            key: a `jax.random` key for the last two. The default is a fixed one.
            power_steps: for the last two; they help where singular values fall slowly.
        """
        return wrap(compression.compress(self._series, rtol, rank, method, key, power_steps))

    def threshold(self, level: ArrayLike, *, mode: str = "soft") -> "Approximant":
        """Remove the orthonormal coefficients whose modulus is at most `level`, to denoise.

        Args:
            level: in the units of the values: the constant 1 has the coefficient 1.
            mode: `"soft"` also lowers the other moduli by `level`, which is Lasso
                hyperinterpolation. `"hard"` leaves them as they are.

        Returns:
            A dense approximant. A low-rank one with over 2²⁵ coefficients stays of low rank, if
            it is not traced.
        """
        return wrap(threshold.threshold(self._series, level, mode))

    def plot(
        self,
        kind: str | None = None,
        *,
        f: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        ax: Any = None,
        resolution: int | None = None,
        **style: Any,
    ) -> Any:
        """Draw with matplotlib, and return the axes.

        Values and errors are lines in one variable, and otherwise filled contours in the first
        two, with the rest at their midpoints. Contours show the modulus of complex or array values.

        Args:
            kind: `"values"`, `"error"`, `"coefficients"` or `"singular_values"`. The default is
                the values, or the error if `f` is given.
            f: the function to compare with.
            args: further arguments of `f`.
            ax: the axes to draw on. By default a new figure is made.
            resolution: the number of points along an axis.
            **style: passed to matplotlib's `plot` or `contourf`.
        """
        return plotting.plot(self._series, kind, f, args, ax, resolution, style)

    def _sum(self, other: Any, signs: tuple[int, int]) -> "Approximant":
        if isinstance(other, Approximant):
            return wrap(arithmetic.add(self._series, other._series, signs))
        if arithmetic.is_constant(other):
            return wrap(arithmetic.shift(self._series, other, signs))
        return NotImplemented

    def __add__(self, other: "Approximant | ArrayLike") -> "Approximant":
        return self._sum(other, (1, 1))

    def __sub__(self, other: "Approximant | ArrayLike") -> "Approximant":
        return self._sum(other, (1, -1))

    def __rsub__(self, other: ArrayLike) -> "Approximant":
        return self._sum(other, (-1, 1))

    def __mul__(self, other: "Approximant | ArrayLike") -> "Approximant":
        if isinstance(other, Approximant):
            return wrap(arithmetic.multiply(self._series, other._series))
        return (
            wrap(arithmetic.scale(self._series, other))
            if arithmetic.is_constant(other)
            else NotImplemented
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> "Approximant":
        if not arithmetic.is_constant(other):
            return NotImplemented
        return wrap(arithmetic.scale(self._series, other, divide=True))

    def __neg__(self) -> "Approximant":
        return wrap(arithmetic.scale(self._series, -1))

    def __pos__(self) -> Self:
        return self
