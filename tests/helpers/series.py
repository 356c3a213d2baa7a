"""Random series, and an evaluation of them in plain NumPy."""

import functools

import jax
import numpy as np
from scipy.interpolate import BSpline

import jaxhyper as jh
from jaxhyper._approximant.pytree import wrap
from jaxhyper._basis.pieces import ChebyshevPieces
from jaxhyper._basis.spline import BSplines


def numpy_rows(basis, t, size):
    """The stored basis functions at reference points, `(len(t), size)`."""
    if basis == "fourier":
        k = np.arange(size)
        angles = np.pi * np.outer(t, (k + 1) // 2)
        return np.where((k % 2 == 0) & (k > 0), np.sin(angles), np.cos(angles))
    module = np.polynomial
    vander = module.chebyshev.chebvander if basis == "chebyshev" else module.legendre.legvander
    return vander(t, size - 1)


def numpy_axis_rows(g, axis, x):
    """The stored functions of one axis at points of the domain, `(len(x), size)`."""
    x, breaks = np.asarray(x, float), np.unique(np.asarray(g.breaks[axis], float))
    size, degree = g._series.sizes[axis], g.degree[axis]
    piece = np.searchsorted(breaks[1:-1], x, "right")
    t = (2 * x - breaks[piece] - breaks[piece + 1]) / np.diff(breaks)[piece]
    if g.basis[axis] != "piecewise":
        return numpy_rows(g.basis[axis], t, size)
    if isinstance(g._pieces[axis], BSplines):
        return BSpline(np.pad(breaks, degree, "edge"), np.eye(size), degree)(x)
    rows = np.zeros((len(x), size // (degree + 1), degree + 1))
    rows[np.arange(len(x)), piece] = numpy_rows("chebyshev", t, degree + 1)
    return rows.reshape(len(x), size)


def numpy_values(g, *x):
    """g at vectors of points, with no rule for points outside."""
    leaves = [
        np.asarray(leaf) for leaf in (g.params if isinstance(g.params, tuple) else [g.params])
    ]
    rows = [numpy_axis_rows(g, axis, each) for axis, each in enumerate(x)]
    if isinstance(g, jh.DenseApproximant):
        first = np.tensordot(rows[0], leaves[0], 1)
        return functools.reduce(lambda v, row: np.einsum("pi,pi...->p...", row, v), rows[1:], first)
    values = np.ones((len(rows[0]), 1))
    for row, core in zip(rows, leaves, strict=True):
        values = np.einsum("pa,pa...->p...", values, np.tensordot(row, core, (1, 1)))
    return values


def random_axes(basis, sizes, domain, random, degree=3):
    """The fields of an approximant that follow its coefficients, with breaks at random places."""

    def axis(name, size, bounds):
        if name not in ("piecewise", "spline"):
            return None
        kind = BSplines if name == "spline" else ChebyshevPieces
        count = size - degree if name == "spline" else size // (degree + 1)
        shares = (np.arange(1, count) + random.uniform(-0.4, 0.4, count - 1)) / count
        breaks = np.r_[bounds[0], bounds[0] + np.diff(bounds) * shares, bounds[1]]
        return kind(jax.device_put(breaks.astype(bounds.dtype)), degree)

    pieces = tuple(map(axis, basis, sizes, np.asarray(domain)))
    names = tuple(name.replace("spline", "piecewise") for name in basis)
    return domain, names, pieces if any(pieces) else ()


def random_series(basis, sizes, rank=None, value_shape=(), dtype=float, seed=0):
    """A dense series, or a train of the given rank, on a box that is neither centred nor square.

    Its coefficients fall only as 1/k, so that an error in any of them shows. The basis
    "piecewise" has cubics that jump at random breaks, so its size must be a multiple of 4, and
    "spline" has cubic B-splines.
    """
    random = np.random.default_rng(seed)

    def draw(shape, axes):
        array = random.normal(size=shape)
        if np.dtype(dtype).kind == "c":
            array = array + 1j * random.normal(size=shape)
        for axis in axes:
            array = np.moveaxis(
                np.moveaxis(array, axis, -1) / (1 + np.arange(shape[axis])), -1, axis
            )
        return jax.device_put(array.astype(dtype))

    ndim = len(sizes)
    domain = jax.device_put(
        np.array([(0.5 - k, 2.0 + k / 2) for k in range(ndim)], np.finfo(dtype).dtype)
    )

    axes = random_axes(basis, sizes, domain, random)
    if rank is None:
        return jh.DenseApproximant(draw((*sizes, *value_shape), range(ndim)), *axes)
    before, after = [1] + [rank] * (ndim - 1), [(rank,)] * (ndim - 1) + [value_shape]
    cores = tuple(draw((a, n, *b), [1]) for a, n, b in zip(before, sizes, after, strict=True))
    return jh.CURApproximant(cores, *axes)


def resized(g, degrees, ranks=()):
    """g cut, or padded with zeros. On a piecewise axis a degree of n means n + 1 terms in all."""
    pairs = zip(g._series.axes, degrees, strict=True)
    return wrap(g._series.fitted([a.with_size(a.basis.size(n)) for a, n in pairs], ranks))


def uniform(count, ndim=2, seed=0):
    """Rows of points in [-1, 1]ᵈ."""
    return np.random.default_rng(seed).uniform(-1, 1, (count, ndim))


def random_points(g, count, seed=1):
    """`(ndim, count)` points of the domain. The first two are opposite corners."""
    domain = np.asarray(g.domain)
    points = np.random.default_rng(seed).uniform(*domain.T, (count, g.ndim)).T.astype(domain.dtype)
    points[:, :2] = domain[:, :count]
    return points


def interpolant(f, domain, degree, basis="chebyshev"):
    """The dense interpolant of a NumPy function, made with nothing to compile."""
    size = 2 * degree + 1 if basis == "fourier" else degree + 1
    t = 2 * (np.arange(size) + 0.5) / size - 1
    t = t if basis == "fourier" else np.sin(np.pi / 2 * t)
    array = f(*np.meshgrid(*(a + (b - a) * (t + 1) / 2 for a, b in domain), indexing="ij"))
    inverse = np.linalg.inv(numpy_rows(basis, t, size))
    for axis in range(len(domain)):
        array = np.moveaxis(np.tensordot(inverse, array, (1, axis)), 0, axis)
    leaves = jax.device_put((array, np.array(domain, float)))
    return jh.DenseApproximant(*leaves, (basis,) * len(domain))


def on_host(function):
    """JAX cannot trace this, so nothing is compiled."""
    return lambda *x: function(*map(np.asarray, x))
