import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxhyper as jh
from jaxhyper.linalg._cur import best_factors, cross_factors
from tests.quick import compile_quickly, optimising  # noqa: F401

METHODS = ["maxvol", "qr", "lu", "deim", "leverage", "uniform"]
KEY = jax.random.key(0)


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def graded(seed, singular_values, m=12, n=9):
    left, right = (np.linalg.qr(gaussian(seed + k, k, len(singular_values))).Q for k in (m, n))
    return (left * singular_values) @ right.conj().T


def product(result):
    return np.asarray(result.C) @ np.asarray(result.U) @ np.asarray(result.R)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_recovers_low_rank_at_any_scale(method):
    for values, scale in itertools.product([[], [1, 1], [3, 2, 1, 0.1]], [1e-200, 1, 1e200]):
        A = graded(0, values)
        result = jax.device_get(jh.linalg.cur(scale * A, 4, method=method, key=KEY))
        assert len(set(result.rows.tolist())) == len(set(result.columns.tolist())) == 4
        assert np.array_equal(result.C, scale * A[:, result.columns])
        assert np.array_equal(result.R, scale * A[result.rows, :])
        assert_allclose(product(result) / scale, A, atol=1e-11)


def greedy_lu(A, count):
    rows, columns = [], []
    for _ in range(count):
        i, j = np.unravel_index(np.abs(A).argmax(), A.shape)
        rows, columns, A = [*rows, i], [*columns, j], A - np.outer(A[:, j], A[i]) / A[i, j]
    return sorted(rows), sorted(columns)


def deim(vectors):
    chosen = []
    for k, v in enumerate(vectors.T):
        rest = v - vectors[:, :k] @ np.linalg.solve(vectors[chosen, :k], v[chosen])
        chosen.append(np.abs(rest).argmax())
    return sorted(chosen)


def test_pivots_match_their_definitions():
    A = gaussian(1, 12, 9).real
    U, _, Vh = np.linalg.svd(A)
    columns = scipy.linalg.qr(A, pivoting=True)[2][:4]
    rows = scipy.linalg.qr(A[:, columns].T, pivoting=True)[2][:4]
    expected = {
        "lu": greedy_lu(A, 4),
        "deim": (deim(U[:, :4]), deim(Vh[:4].T)),
        "qr": (sorted(rows), sorted(columns)),
    }
    for method, indices in expected.items():
        assert np.array_equal(jh.linalg.cur(A + 0j, 4, method=method)[3:], indices)


def test_no_swap_raises_the_volume_that_maxvol_finds():
    for seed in range(20):
        C, U, R, _, _ = jax.device_get(jh.linalg.cur(gaussian(seed, 12, 9), 4))
        assert max(np.abs(C @ U).max(), np.abs(U @ R).max()) < 1.002


def test_sampling_follows_the_weights():
    A = np.outer(np.sqrt([0.7, 0.2, 0.1, 0]), np.ones(3))
    keys = jax.random.split(KEY, 2000)
    for method, expected in [("leverage", [0.7, 0.2, 0.1, 0]), ("uniform", [0.25] * 4)]:
        draw = jax.vmap(lambda key, method=method: jh.linalg.cur(A, 1, method=method, key=key).rows)
        counts = np.bincount(np.asarray(jax.jit(draw)(keys)).ravel(), minlength=4)
        assert_allclose(counts / 2000, expected, atol=0.04)


@pytest.mark.parametrize(
    ("core", "rank"), [("cross", (6, 3)), ("interpolative", (2, 5)), ("best", (5, 3))]
)
def test_cores_match_their_formulas(core, rank):
    A, pinv = gaussian(2, 12, 9), np.linalg.pinv
    C, U, R, rows, columns = map(np.asarray, jh.linalg.cur(A, rank, method="qr", core=core))
    assert (len(set(rows)), len(set(columns))) == rank
    G = C[rows]
    formulas = {"cross": pinv(G), "interpolative": pinv(G) @ G @ pinv(G)}
    assert_allclose(U, formulas.get(core, pinv(C) @ A @ pinv(R)), atol=1e-12)


@optimising()
def test_the_product_stays_accurate_past_the_numerical_rank():
    A = scipy.linalg.hilbert(40).astype(np.float32)
    with jax.enable_x64(False):
        result = jh.linalg.cur(A, 20, method="qr")
    assert result.U.dtype == np.float32
    assert np.abs(product(result) - A).max() < 2e-3


@pytest.mark.parametrize("sides", [(2, 2), (3, 2), (2, 4), (3, 3)])
def test_the_bound_holds_at_the_greatest_volume(sides):
    for seed in range(6):
        A = graded(seed, 0.4 ** np.arange(5), 6, 5)
        choices = itertools.product(*map(itertools.combinations, map(range, A.shape), sides))
        rows, columns = max(choices, key=lambda c: np.linalg.svdvals(A[np.ix_(*c)]).prod())
        error = A - A[:, columns] @ np.linalg.pinv(A[np.ix_(rows, columns)]) @ A[rows, :]
        bound = float(jh.linalg.maxvol_bound(A, sides))
        assert bound / 30 < np.abs(error).max() <= bound


def test_bounds_match_their_formulas():
    assert_allclose(jh.linalg.maxvol_bound(np.diag([5, 4, 3, 2]), (4, 2)), 3 * np.sqrt(5))
    assert jh.linalg.maxvol_bound(np.eye(3), 3) == 0
    # 2(I₁ + I₂) + 3 = 63 for degrees 10 and 20.
    assert jh.linalg.epsilon_rank_bound((21, 41), 0.1) == np.ceil(7200 * np.log(63))


@jax.jit
def padded_derivatives(coefficients, scale):
    """Two derivatives at 0 of both factorisations of a matrix polynomial, with padded indices."""

    def both(t):
        A = scale * jnp.polyval(coefficients, t[None, None])
        C, R = jnp.pad(A[:, :4], ((0, 0), (0, 2))), jnp.pad(A[:5], ((0, 2), (0, 0)))
        G = jnp.pad(A[:5, :4], ((0, 2), (0, 2)))
        results = cross_factors(C, G, R), best_factors(C, R, lambda X: A @ X)
        return jnp.stack([each.left @ each.right / scale for each in results])

    def with_slope(t):
        return jax.jvp(both, (t,), (1.0,))

    (value, first), (_, second) = jax.jvp(with_slope, (0.0,), (1.0,))
    return value, first, second, jax.grad(lambda t: both(t).real.sum())(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("values", [[], [1, 1], [1, 1e-6, 1e-12]])
def test_derivatives_at_a_singular_intersection(values, scale):
    A, P, Q = graded(3, values), gaussian(4, 12, 12), gaussian(5, 9, 9)
    terms = np.stack([P @ A @ Q, P @ A + A @ Q, A])  # (I + tP) A (I + tQ) keeps its rank
    value, first, second, reverse = padded_derivatives(terms, scale)
    assert_allclose(value, [A, A], atol=1e-13)
    assert_allclose(first, [terms[1]] * 2, atol=1e-11)
    assert_allclose(second, [2 * terms[0]] * 2, atol=1e-9)
    assert_allclose(reverse, 2 * terms[1].real.sum(), atol=1e-9)


@pytest.mark.slow
def test_derivatives_match_differences_where_cur_is_not_exact():
    terms, h, pinv = gaussian(6, 3, 12, 9), 1e-4, np.linalg.pinv

    def both(t):
        A = terms[0] * t**2 + terms[1] * t + terms[2]
        C, R = A[:, :4], A[:5]
        return np.stack([C @ pinv(A[:5, :4]) @ R, C @ pinv(C) @ A @ pinv(R) @ R])

    _, first, second, _ = padded_derivatives(terms, 1.0)
    assert_allclose(first, (both(h) - both(-h)) / (2 * h), atol=1e-5)
    assert_allclose(second, (both(h) - 2 * both(0) + both(-h)) / h**2, atol=1e-4)


def test_nan_under_jit_is_not_hidden():
    A = np.ones((4, 3))
    A[3, 2] = np.nan
    assert np.isnan(product(jax.jit(lambda A: jh.linalg.cur(A, 1, method="lu"))(A))).all()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("matrix", {"matrix": np.ones(3)}),
        ("matrix", {"matrix": [[1, np.inf]]}),
        ("matrix", {"matrix": [["a"]]}),
        ("rank", {"rank": 0}),
        ("rank", {"rank": 4}),
        ("rank", {"rank": (1, 2, 3)}),
        ("rank", {"rank": 1.5}),
        ("method", {"method": "svd"}),
        ("core", {"core": "good"}),
        ("key", {"method": "uniform"}),
        ("key", {"method": "leverage", "key": 0}),
        ("rcond", {"rcond": -1}),
    ],
)
def test_bad_input_is_named(name, arguments):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        jh.linalg.cur(**{"matrix": np.ones((5, 3)), "rank": 1} | arguments)
