"""Hyperinterpolation and the paper's algorithms in plain NumPy, with the whole matrix formed."""

import functools

import numpy as np
from numpy.polynomial import chebyshev, legendre

#: Every basis with every rule that suits it.
PAIRS = [
    ("fourier", "trapezoid"),
    ("chebyshev", "gauss_chebyshev"),
    ("fourier", "clenshaw_curtis"),
    ("legendre", "gauss_legendre"),
    ("legendre", "clenshaw_curtis"),
    ("fourier", "gauss_legendre"),
]


def rule(name, count):
    """Ascending nodes in [-1, 1], and weights of sum 1."""
    if name == "trapezoid":
        return np.linspace(-1, 1, count, endpoint=False), np.full(count, 1 / count)
    if name == "clenshaw_curtis":
        t = chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
        return t, np.linalg.solve(legendre.legvander(t, count - 1).T, np.eye(count)[0])
    t, weights = (chebyshev.chebgauss if name == "gauss_chebyshev" else legendre.leggauss)(count)
    return np.sort(t), weights / weights.sum()


def frequencies(basis, degree):
    return np.arange(-degree if basis == "fourier" else 0, degree + 1)


def vandermonde(basis, degree, t):
    if basis == "fourier":
        return np.exp(1j * np.pi * np.outer(t, frequencies(basis, degree)))
    return (chebyshev.chebvander if basis == "chebyshev" else legendre.legvander)(t, degree)


def transform(basis, quadrature, degree, count):
    """The nodes, and the matrix from samples at them to coefficients."""
    (t, weights), k = rule(quadrature, count), frequencies(basis, degree)
    factors = {"fourier": k**0, "chebyshev": 1 + (k > 0), "legendre": 2 * k + 1}[basis]
    return t, (vandermonde(basis, degree, t).conj() * factors).T * weights


def coefficients(f, domain, degree, basis, quadrature, num_nodes):
    """The whole array of coefficients. Each option has one value for each axis."""
    nodes, matrices = zip(*map(transform, basis, quadrature, degree, num_nodes), strict=True)
    x = [a + (b - a) * (t + 1) / 2 for t, (a, b) in zip(nodes, domain, strict=True)]
    array = np.asarray(f(*np.meshgrid(*x, indexing="ij")))
    for axis, matrix in enumerate(matrices):
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return array


def _ratio(matrix):
    return np.linalg.svd(matrix, compute_uv=False)[-1] / np.linalg.norm(matrix)


def shells(A, all_frequencies, method, blocks, tau):
    """The masks of the rows and of the columns at which one of the paper's algorithms stops."""
    shell = [-(-np.abs(k) // b) for k, b in zip(all_frequencies, blocks, strict=True)]
    for k in range(1, max(map(max, shell)) + 1):
        rows, columns = (each <= k for each in shell)
        G = A[rows][:, columns]
        ratio = {
            "factor": max(_ratio(A[:, columns]), _ratio(A[rows])),
            "core": _ratio(G),
            "block_diagonal": _ratio(G * (shell[0][rows, None] == shell[1][columns])),
        }[method]
        if ratio <= tau:
            break
    return rows, columns


def cur(A, rows, columns, core="cross"):
    """C, U and R for some rows and columns, given as masks or as places."""
    C, R, G = A[:, columns], A[rows], A[rows][:, columns]
    pinv = functools.partial(np.linalg.pinv, rcond=1e-14)
    cores = {
        "cross": pinv(G),
        "interpolative": pinv(G) @ G @ pinv(G),
        "best": pinv(C) @ A @ pinv(R),
    }
    return C, cores[core], R


def distance(found, wanted):
    """The relative distance in the Frobenius norm."""
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)
