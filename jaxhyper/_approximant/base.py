"""The public methods that both kinds of approximant share."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import plotting
from jaxhyper._approximant.calculus import CalculusMethods
from jaxhyper._approximant.operators import OperatorMethods
from jaxhyper._approximant.pytree import wrap
from jaxhyper._approximant.statistics import StatisticalMethods
from jaxhyper._core.backend import kernel
from jaxhyper._series.algebra import coefficients, compression, products, threshold
from jaxhyper._series.evaluate import call
from jaxhyper._series.extrema.search import optimize
from jaxhyper._series.zeros import level_curves, roots


@kernel(jit=False)
def _rows(domain: Array) -> list[Array]:
    return [domain[..., k, :] for k in range(domain.shape[-2])]


class Approximant(OperatorMethods, CalculusMethods, StatisticalMethods):
    """A series on a box: a callable pytree whose leaves are its coefficients and its domain.

    `+`, `-` and `*` take a number, or an approximant with the same domain and bases, `/` takes a
    number, and `**` a whole number. The result is of low rank if either operand is. Called eagerly
    it is recompressed to rounding error; under a transformation the ranks of a sum add and those of
    a product multiply. `jh.compose` gives any other function of approximants.

    In a sum the `absolute_error`s add, and a constant factor scales the error by its modulus. That
    of g · h is g's error times max |h| plus h's error times max |g|.

    Attributes:
        domain: the bounds, of shape `(ndim, 2)`.
        basis: the name of each axis's basis.

    Examples:
        >>> import jaxhyper as jh
        >>> g, _ = jh.hyperinterpolate(lambda x, y: (x - 0.5) ** 2 + y, [(0, 1), (1, 3)], 2)
        >>> round(float((2 * g - 1)(0.5, 2.0)), 9), round(float(g.diff(1).integrate()), 9)
        (3.0, 2.0)
        >>> point, value = g.minimize()
        >>> point.round(6).tolist(), round(float(value), 9)
        ([0.5, 1.0], 1.0)
    """

    @property
    def breaks(self) -> tuple[Array, ...]:
        """For each axis, the ends of its pieces, bounds included.

        An axis that is not piecewise has only its bounds. Padding repeats the upper bound.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> print(g.breaks[1])
            [0. 2.]
        """
        pairs = zip(self._pieces or (None,) * self.ndim, _rows(self.domain), strict=True)
        return tuple(axis.breaks if axis else bounds for axis, bounds in pairs)

    @functools.cached_property
    def _evaluators(self) -> dict[bool, call.Evaluator]:
        """What earlier calls made, such as tables. It is no leaf, and is left out of a pickle."""
        return {}

    def __call__(self, *x: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate at points, broadcasting like a ufunc.

        Args:
            *x: one number or array for each variable.
            outside: what to give past the end of a polynomial axis: `"nan"`, the value at the
                nearest end (`"clamp"`), or that of the series (`"extrapolate"`). A point within
                rounding of the end is inside. Fourier axes wrap.

        Returns:
            An array of the broadcast shape of `x`, followed by the shape of one value.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> print(g([0.5, 3.0], 1.0).round(6), g(3.0, 1.0, outside="clamp").round(6))
            [1.25  nan] 2.0
        """
        return call.at_points(self._series, x, outside, self._evaluators)

    def on_grid(self, *axes: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate on a tensor grid, by matrix products.

        Args:
            *axes: one vector of coordinates for each variable.
            outside: as in a call.

        Returns:
            An array of shape `(len(axes[0]), len(axes[1]), ...)`, followed by that of one value.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> print(g.on_grid([0.5, 1.0], [1.0, 2.0]).round(6))
            [[1.25 2.25]
             [2.   3.  ]]
        """
        return call.on_grid(self._series, axes, outside, self._evaluators)

    def coefficients(self) -> Array:
        """The dense array of coefficients, with an axis for each variable, then those of a value.

        Polynomial axes follow `numpy.polynomial`. On a Fourier axis of degree I, entry k + I
        belongs to exp(ikt), where t is the variable mapped onto [−π, π]. An array that would pass
        the memory limit is a `ValueError`.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> print((g + 1).coefficients())
            [1. 0. 1.]
        """
        return coefficients.public_array(self._series)

    def with_params(self, params: Any) -> Self:
        """The approximant on the same domain with other coefficients, shaped like `self.params`.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> print(g.with_params(3 * g.params)(1.0))
            3.0
        """
        return wrap(coefficients.with_params(self._series, params))

    def inner(self, other: "Approximant") -> Array:
        """∫ self · conj(other) over the domain, with no weight, summed over a value's entries.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> print(f"{g.inner(g + 1):.6f}")
            0.266667
        """
        if not isinstance(other, Approximant):
            raise TypeError(f"`other` must be an approximant; got {type(other).__name__}.")
        return products.inner(self._series, other._series)

    def norm(self) -> Array:
        """The L² norm over the domain, with no weight. At zero its derivatives are zero.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> print(f"{g.norm() ** 2:.6f}")
            0.933333
        """
        return products.norm(self._series)

    def minimize(self) -> tuple[Array, Array]:
        """Find the least value on the domain, edges and corners included.

        Newton steps polish each local minimum of a grid that resolves the shortest wave. That is
        done in one or two variables, and in more while the grid has at most 2²⁴ points. Beyond
        that this is a search from many starts, which can miss the global minimum.

        Returns:
            `(point, value)`. The point has shape `(ndim,)`. Both have first and second derivatives
            where the minimum is unique. The entries of an array of values are minimised each on
            its own, and their shape leads both results.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> point, value = (g + g.diff(0)).minimize()
            >>> print(point.round(6), value.round(6))
            [-1.] -3.0
        """
        return optimize(self._series, 1)

    def maximize(self) -> tuple[Array, Array]:
        """Find the greatest value on the domain, as `minimize` finds the least.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> point, value = (g + g.diff(0)).maximize()
            >>> print(point.round(6), value.round(6))
            [1.] 5.0
        """
        return optimize(self._series, -1)

    def roots(self, *, size: int | None = None) -> Array:
        """Find every real zero of a g with as many values as variables, up to three.

        Each is found once, whether it is multiple, on a break or at an end. A zero at both ends of
        a Fourier axis is given at the lower one. A jump across zero is no zero.

        A value counts as zero within twice `absolute_error`. If that is None, as it is under a
        transformation, the limit is 3e-13 of the largest modulus (3e-5 in float32). So a near miss
        is a double zero, and so are two zeros with no more than twice that limit between them. A
        zero of order m above two is good to about the m-th root of the limit.

        The zeros have first and second derivatives. A double zero moves as the point where g is
        stationary. The derivative of a zero of higher order is NaN, as is that of an empty place.

        Args:
            size: the number of places in the result; NaN fills those that are left. It is needed
                if g is traced.

        Returns:
            The sorted zeros, in shape `(n,)` in one variable and `(n, ndim)` otherwise.

        Raises:
            ValueError: if there are more than `size`, or g vanishes on an interval or a curve, or
                is not finite. If g is traced, every entry is **infinite** instead.

        Warns:
            ConvergenceWarning: if g is within its error of zero over a stretch that could hold
                another number of zeros. In a flat tail, the ripples of the error are left out. If
                the error is not known, or no zero is left, such a tail is a `ValueError`.

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([0, 0, 1], [(-1, 1)])  # 2x² − 1
            >>> print(g.roots().round(4), g.roots(size=3).round(4))
            [-0.7071  0.7071] [-0.7071  0.7071     nan]
        """
        return roots.roots(self._series, size)

    def level_curves(self, level: float = 0.0) -> list[np.ndarray]:
        """Trace the curves on which a real g of two variables crosses `level`.

        The points lie on the curve to rounding. They are joined on a grid with eight lines to the
        shortest wave, which gains lines about each critical point that is near the level. So a
        small loop is found, but long curves that run closer than the grid may be joined wrongly.

        A curve ends at a jump and at the edge of the domain, on a Fourier axis too. An edge on
        which g equals the level is a curve. Where g only touches the level inside the domain, there
        may be no curve, or bits of one.

        It needs contourpy, from the extra `plot`, and does not work under a transformation.

        Returns:
            An array `(n, 2)` of points along each curve. A closed curve ends with its first point.

        Warns:
            ConvergenceWarning: if g is within `absolute_error` of the level on a whole region. If
                the error is not known, or no curve is left, a flat region is a `ValueError`.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> (curve,) = g.level_curves(1.5)
            >>> x, y = curve.T
            >>> print(abs(x**2 + y - 1.5).max() < 1e-12)
            True
        """
        return level_curves.level_curves(self._series, level)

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

        The `absolute_error` grows by an estimate of the largest change in g.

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
            key: a `jax.random` key for the last two. The default is a fixed one. An eager call and
                a traced one draw different sketches from the same key.
            power_steps: for the last two; they help where singular values fall slowly.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> g.rank, g.compress(rtol=1e-10).rank
            (3, 2)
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

        Examples:
            >>> import jaxhyper as jh
            >>> g = jh.from_coefficients([1, 0.01, 2], [(-1, 1)])
            >>> print(g.threshold(0.1, mode="hard").coefficients().round(6))
            [1. 0. 2.]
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
            kind: `"values"`, `"error"`, `"surface"`, `"zeros"`, `"sobol_indices"`, `"coefficients"`
                or `"singular_values"`. The default is the values, or the error if `f` is given.
            f: the function to compare with.
            args: further arguments of `f`.
            ax: the axes to draw on. By default a new figure is made.
            resolution: the number of points along an axis.
            **style: passed to matplotlib's `plot`, `contourf`, `plot_surface` or `bar`.

        Examples:
            >>> import jaxhyper as jh
            >>> g, _ = jh.hyperinterpolate(lambda x, y: x**2 + y, [(0, 1), (0, 2)], 2)
            >>> g.plot("sobol_indices").get_ylabel()
            'share of the variance'
        """
        return plotting.plot(self._series, kind, f, args, ax, resolution, style)
