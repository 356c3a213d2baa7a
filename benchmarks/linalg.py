"""How close each index selection and factorisation of `jh.linalg` comes to the SVD."""

import jax
import numpy as np

import jaxhyper as jh
from benchmarks._timing import table
from jaxhyper._paper import DOMAIN, FUNCTIONS

DEGREE = 200
# f1 is a product of two functions of one variable, so rank 1 is exact.
COLUMNS = [("f1", 1), ("f2", 8), ("f3", 8), ("f3", 16)]
SELECTIONS = ["maxvol", "qr", "lu", "deim", "leverage", "uniform"]
NUM_KEYS = 11


def _coefficients(name):
    g, _ = jh.hyperinterpolate(FUNCTIONS[name], DOMAIN, DEGREE, basis="fourier")
    return np.asarray(g.coefficients())


def _cur(method, core):
    def approximate(A, rank, key):
        C, U, R, _, _ = map(np.asarray, jh.linalg.cur(A, rank, method=method, core=core, key=key))
        return C @ U @ R

    return approximate


def _sketch(factorize, **options):
    def approximate(A, rank, key):
        U, S, Vh = map(np.asarray, factorize(A, rank, key=key, **options))
        return U * S @ Vh

    return approximate


def _svd(A, rank, key):
    U, S, Vh = np.linalg.svd(A)
    return U[:, :rank] * S[:rank] @ Vh[:rank]


def _methods():
    """The name of each method, the method, and whether it is random."""
    yield "SVD", _svd, False
    for factorize in (jh.linalg.randomized_svd, jh.linalg.generalized_nystrom):
        yield f"`{factorize.__name__}`", _sketch(factorize), True
        yield f"`{factorize.__name__}`, no oversampling", _sketch(factorize, oversampling=0), True
    for core in ("cross", "best"):
        for method in SELECTIONS:
            yield f"`cur`, {method}, {core}", _cur(method, core), method in ("leverage", "uniform")


def run():
    """The relative Frobenius errors on the Fourier coefficients of the paper's functions."""
    matrices = {name: _coefficients(name) for name in FUNCTIONS}
    keys, rows = jax.random.split(jax.random.key(0), NUM_KEYS), []
    for label, approximate, is_random in _methods():
        row = [label]
        for name, rank in COLUMNS:
            A = matrices[name]
            results = (approximate(A, rank, key) for key in (keys if is_random else keys[:1]))
            error = np.median([np.linalg.norm(A - each) for each in results]) / np.linalg.norm(A)
            row.append(f"{error:.1e}")
        rows.append(row)
    return table(["method", *(f"{name}, rank {rank}" for name, rank in COLUMNS)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
