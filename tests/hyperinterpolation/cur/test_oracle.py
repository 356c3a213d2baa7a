"""Every method, core, rule and basis beside dense NumPy, on axes that differ in every way."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests import oracle
from tests.quick import compile_quickly  # noqa: F401

BOX, DEGREE, NUM_NODES, BLOCKS = [(-1.0, 2.0), (0.5, 2.0)], (9, 11), (105, 117), (2, 1)
TAU = 1e-5


def real(x, y):
    return 1 / (0.3 + (x - 0.4 * y) ** 2 + (y - 1) ** 2) + x


def complex_valued(x, y):
    return real(x, y) * jnp.exp(1j * x * y)


def pair(x, y):
    return jnp.stack([jnp.exp(0.5j * x * y), jnp.cos(0.5 * x * y) + x], axis=-1)


def build(f, setting, **more):
    """g, info, the oracle's A, and the frequencies of each axis, for one of three settings."""
    basis, quadrature = zip(*oracle.PAIRS[2 * setting : 2 * setting + 2], strict=True)
    options = {"basis": basis, "quadrature": quadrature, "num_nodes": NUM_NODES}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jh.ConvergenceWarning)
        g, info = jh.cur_hyperinterpolate(f, BOX, DEGREE, rtol=TAU, **options, **more)
    assert len(caught) == (not info.converged)
    assert (g.dtype.kind == "c") == (f is not real)
    A = oracle.coefficients(f, BOX, DEGREE, **options)
    return g, info, A, list(map(oracle.frequencies, basis, DEGREE))


def check_cur(g, info, A, frequencies, core="cross"):
    """Compare with the oracle's CUR at the same frequencies, and return that."""
    places = [np.asarray(k) - every[0] for k, every in zip(info.cur[3:], frequencies, strict=True)]
    C, U, R = oracle.cur(A, *places, core)
    assert oracle.distance(info.cur.C, C) < 1e-12
    assert oracle.distance(info.cur.R, R) < 1e-12
    assert oracle.distance(info.cur.U, U) < 1e-4
    assert info.rank == min(U.shape)
    assert info.num_integrals == C.size + R.size - U.size
    product = C @ U @ R
    truth = max(oracle.distance(g.coefficients(), A), oracle.distance(product, A))
    assert truth / 5 - 1e-9 < info.coefficient_error < 5 * truth
    return product


@pytest.mark.parametrize(
    ("method", "f", "setting"),
    [
        ("factor", real, 0),
        ("core", real, 0),
        ("block_diagonal", real, 0),
        pytest.param("core", complex_valued, 1, marks=pytest.mark.slow),
    ],
)
def test_shells(method, f, setting):
    g, info, A, frequencies = build(f, setting, method=method, block_size=BLOCKS)
    masks = oracle.shells(A, frequencies, method, BLOCKS, TAU)
    for found, every, mask in zip(info.cur[3:], frequencies, masks, strict=True):
        assert found.tolist() == every[mask].tolist()
    assert oracle.distance(g.coefficients(), check_cur(g, info, A, frequencies)) < 1e-7


@pytest.mark.parametrize("core", ["cross", "interpolative", "best"])
def test_fixed_indices(core):
    rows, columns = [3, 0, 1, -2], [5, 0, 1]
    g, info, A, frequencies = build(real, 0, indices=(rows, columns), core=core)
    assert (info.cur.rows.tolist(), info.cur.columns.tolist()) == (rows, columns)
    assert info.status == jh.Status.MAX_RANK
    product = check_cur(g, info, A, frequencies, core)
    # g is the real part of the series.
    flipped = np.flip(product, [axis for axis in (0, 1) if frequencies[axis][0] < 0])
    product = (product + flipped.conj()) / 2
    assert oracle.distance(g.coefficients(), product) < 1e-11


def test_indices_from_the_cur_of_a_matrix():
    _, _, A, frequencies = build(real, 0, indices=([3, 0, 1, -2], [5, 0, 1]))
    wanted = jh.linalg.cur(A, (4, 3), method="qr")
    indices = wanted.rows - DEGREE[0], wanted.columns
    found = build(real, 0, indices=indices)[1].cur
    for mine, theirs in zip(found[:3], wanted[:3], strict=True):
        assert oracle.distance(mine, theirs) < 1e-11
    assert found.rows.tolist() == frequencies[0][np.asarray(wanted.rows)].tolist()


@pytest.mark.slow
def test_pivoted_on_complex_components():
    g, info, A, frequencies = build(pair, 2)
    truth = oracle.distance(g.coefficients(), A)
    assert info.converged
    assert truth / 5 < info.coefficient_error < 5 * truth
    assert truth < TAU
    assert info.rank < 8
    C, U, R, rows, columns = map(np.asarray, info.cur)
    assert oracle.distance(C, A[:, columns - frequencies[1][0]]) < 1e-12
    assert oracle.distance(R, A[rows]) < 1e-12
    assert oracle.distance(np.einsum("isv,svt,tjw->ijw", C, U, R), A) < TAU
