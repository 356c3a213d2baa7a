"""Pictures of an approximant, drawn with matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxhyper._approximant.compression import compress, profiles
from jaxhyper._approximant.eager import operation
from jaxhyper._approximant.evaluation import on_grid
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_choice, check_integer
from jaxhyper._series import Series

KINDS = ("values", "error", "coefficients", "singular_values")
# Points along an axis of a line, and of a contour plot: about one for each pixel or two.
LINE_POINTS, CONTOUR_POINTS = 1000, 200
CONTOUR_LEVELS = 24
# A longer legend would cover the curves.
MAX_LEGEND = 8


@operation
def plot(
    g: Series, kind: Any, f: Any, args: Any, ax: Any, resolution: Any, style: dict[str, Any]
) -> Any:
    """Draw one kind of picture, and return its axes."""
    kind = check_choice("kind", kind or ("values" if f is None else "error"), KINDS)
    if kind == "error" and not callable(f):
        raise TypeError(f"A plot of the error needs the function `f`; got {f!r}.")
    if kind != "error" and f is not None:
        raise ValueError(f"`f` is only for a plot of the error; `kind` is {kind!r}.")
    if kind == "singular_values" and g.ndim == 1:
        raise ValueError('`kind` "singular_values" needs two or more variables.')
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple; got {args!r}.")
    default = LINE_POINTS if g.ndim == 1 else CONTOUR_POINTS
    resolution = default if resolution is None else check_integer("resolution", resolution, 2)
    if is_traced(g):
        raise TypeError("A traced approximant has no values to plot; call `plot` outside `jit`.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, from the extra "plot": run `pip install ".[plot]"` in the '
            "jaxhyper source, or `pip install matplotlib`."
        ) from error

    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    if kind in ("values", "error"):
        _draw_values(ax, g, f, args, resolution, style)
    else:
        _draw_decay(ax, g, kind, style)
    return ax


def _names(ndim: int) -> Sequence[str]:
    return "xyz"[:ndim] if ndim <= 3 else [f"$x_{{{k}}}$" for k in range(ndim)]


def _reference(f: Callable[..., Any], args: Any, axes: Sequence[np.ndarray]) -> np.ndarray:
    """f on a tensor grid, point by point if JAX cannot trace it."""
    points = [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]
    try:
        values = np.asarray(jax.vmap(lambda *x: jax.numpy.asarray(f(*x, *args)))(*points))
    except (TypeError, IndexError, ValueError):
        values = np.array([f(*x, *args) for x in zip(*points, strict=True)])
    return values.reshape(*map(len, axes), *values.shape[1:])


def _draw_values(
    ax: Any, g: Series, f: Any, args: Any, resolution: int, style: dict[str, Any]
) -> None:
    domain, names = np.asarray(g.domain), _names(g.ndim)
    axes = [np.linspace(lower, upper, resolution) for lower, upper in domain[:2]]
    axes += [bounds.mean(keepdims=True) for bounds in domain[2:]]
    values, label = np.asarray(on_grid(g, axes, "nan")), "g"
    if f is not None:
        exact = _reference(f, args, axes)
        if exact.shape != values.shape:
            raise ValueError(
                f"`f` must give values of shape {g.value_shape}; got {exact.shape[g.ndim :]}."
            )
        values, label = np.abs(exact - values), "|f − g|"
    ax.set_xlabel(names[0])

    if g.ndim == 1:
        for index in np.ndindex(g.value_shape):
            line, name = values[:, *index], label + (str(list(index)) if index else "")
            parts = {"Re ": line.real, "Im ": line.imag} if line.dtype.kind == "c" else {"": line}
            for prefix, part in parts.items():
                ax.plot(axes[0], part, **{"label": prefix + name} | style)
        ax.set_ylabel(label)
        _legend(ax)
        return

    values = values.reshape(resolution, resolution, -1)
    if values.shape[2] > 1 or values.dtype.kind == "c":
        values = np.hypot.reduce(np.abs(values), axis=2, keepdims=True)
        label = "|g|" if f is None else label
    contours = ax.contourf(*axes[:2], values[..., 0].T, **{"levels": CONTOUR_LEVELS} | style)
    ax.figure.colorbar(contours, ax=ax, label=label)
    ax.set_ylabel(names[1])
    if g.ndim > 2:
        ax.set_title(f"z = {axes[2][0]:g}" if g.ndim == 3 else "other variables at their midpoints")


def _draw_decay(ax: Any, g: Series, kind: str, style: dict[str, Any]) -> None:
    names = _names(g.ndim)
    if kind == "coefficients":
        curves, first = profiles(compress(g) if g.is_train else g)[0], 0
        ax.set(xlabel="degree", ylabel="norm of the orthonormal coefficients")
    else:
        curves, first = profiles(compress(g))[1], 1
        names = [f"{names[k]} | {names[k + 1]}" for k in range(g.ndim - 1)]
        ax.set(xlabel="term", ylabel="singular value")
    for name, curve in zip(names, curves, strict=True):
        shown = np.flatnonzero(curve > 0)  # a logarithmic axis has no place for zero
        ax.plot(shown + first, curve[shown], ".", **{"label": name} | style)
    if any((curve > 0).any() for curve in curves):
        ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    _legend(ax)


def _legend(ax: Any) -> None:
    if 1 < len(ax.get_lines()) <= MAX_LEGEND:
        ax.legend()
