import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhyper as jh
from tests.compiles import compiled_programs
from tests.helpers.series import numpy_rows, numpy_values, random_points, random_series, uniform
from tests.quick import compile_quickly  # noqa: F401

BOX = [(-1, 1), (-1, 1)]
MIXED = ("legendre", "fourier", "chebyshev")


def rms(array):
    return np.sqrt(np.mean(np.abs(array) ** 2))


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_direct_solve_matches_numpy(ridge):
    x, values = uniform(1300, 3), uniform(1300, 4, seed=1).view(complex)
    g, info = jh.fit(x, values, [(-1, 1)] * 3, (2, 1, 3), basis=MIXED, ridge=ridge)
    rows = [numpy_rows(*each) for each in zip(MIXED, x.T, (3, 3, 4), strict=True)]
    design = np.einsum("pi,pj,pk->pijk", *rows).reshape(len(x), -1)
    squares = np.einsum("i,j,k->ijk", [1, 1 / 3, 1 / 5], [1, 0.5, 0.5], [1, 0.5, 0.5, 0.5])
    gram = design.T @ design + len(x) * ridge * np.diag(squares.ravel())
    expected = np.linalg.solve(gram, design.T @ values)
    np.testing.assert_allclose(g.params, expected.reshape(3, 3, 4, 2), atol=1e-13)
    leverages = np.einsum("pi,ip->p", design, np.linalg.solve(gram, design.T))
    left_out = abs(design @ expected - values) / (1 - leverages[:, None])
    assert info.error == pytest.approx(left_out.max() / abs(values).max())
    np.testing.assert_allclose(g.absolute_error, left_out.max(axis=0))
    assert (bool(info.converged), int(info.num_samples)) == (True, 1300)
    assert info.degree.tolist() == [2, 1, 3]


def test_an_ill_conditioned_solve_keeps_its_digits():
    x = 0.9 * np.linspace(-1, 1, 300)
    g, _ = jh.fit(x, 1e200 * np.sin(5 * x), [(-1, 1)], 26)
    np.testing.assert_allclose(numpy_values(g, x) / 1e200, np.sin(5 * x), atol=1e-13)


@pytest.mark.slow
def test_the_direct_solve_is_differentiable():
    inputs = 0.9 * uniform(30, 1), uniform(30, seed=1)[:, 0], np.array(BOX[:1], float), 0.01
    steps = uniform(30, 1, seed=2), uniform(30, seed=3)[:, 0], uniform(1, seed=4), 0.1

    def value(s):
        x, values, domain, ridge = (a + s * b for a, b in zip(inputs, steps, strict=True))
        return jh.fit(x, values, domain, 2, ridge=ridge)[0].params.sum()

    h = 1e-5
    (values, slopes), (_, second) = jax.jit(
        jax.vmap(lambda s: jax.jvp(jax.value_and_grad(value), (s,), (1.0,)))
    )(np.array([-h, 0, h]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(second[1], (slopes[2] - slopes[0]) / (2 * h), rtol=1e-6)


@pytest.mark.slow
def test_a_low_rank_fit_beats_the_noise():
    x, fresh, random = uniform(5000), uniform(5000, seed=1), np.random.default_rng(2)
    for f in [
        lambda x, y: 1 / (1 + 5 * (x**2 + y**2)),
        lambda x, y: 1e-30 * (np.sin(12 * x) * np.sin(11 * y) + np.cos(9 * x + 7 * y)),
    ]:
        noise = 0.01 * f(*x.T).std()
        values = f(*x.T) + noise * random.normal(size=len(x))
        g, info = jh.fit(x, values, BOX, 20, rank=5)
        assert isinstance(g, jh.CURApproximant)
        assert g.rank == info.rank == 5
        assert rms(numpy_values(g, *fresh.T) - f(*fresh.T)) <= 0.4 * noise
        misfit = abs(numpy_values(g, *x.T) - values).max()
        assert 0.999 * misfit <= info.error * abs(values).max() <= 3 * misfit


@pytest.mark.slow
def test_a_complex_vector_train_is_recovered_under_jit():
    truth = random_series(MIXED, (4, 5, 3), 2, (2,), complex)
    x, fresh = random_points(truth, 400), random_points(truth, 50, seed=5)
    g, info = jax.jit(
        lambda x, v: jh.fit(
            x, v, truth.domain, truth.degree, basis=MIXED, rank=2, optimizer=optax.adam(1e-3)
        )
    )(x.T, numpy_values(truth, *x))
    assert info.error < 1e-8
    np.testing.assert_allclose(numpy_values(g, *fresh), numpy_values(truth, *fresh), atol=1e-7)


@pytest.mark.slow
def test_a_rank_that_is_too_high_still_reaches_many_digits():
    x, fresh = uniform(600), uniform(200, seed=1)
    g, _ = jh.fit(x, np.exp(1j * x.sum(axis=1)), BOX, 10, rank=3)
    np.testing.assert_allclose(numpy_values(g, *fresh.T), np.exp(1j * fresh.sum(axis=1)), atol=1e-8)


@pytest.mark.slow
def test_the_optimiser_trains_the_factors(monkeypatch):
    monkeypatch.setattr("jaxhyper._data.training.SWEEPS", 1)
    x = uniform(100, 1)
    idle, busy = (
        jh.fit(x, np.exp(x.sum(axis=1)), BOX[:1], 6, rank=1, optimizer=optimizer)[1].error
        for optimizer in (optax.set_to_zero(), optax.adam(1e-2))
    )
    assert busy < idle / 10


@pytest.mark.parametrize("rank", [None, 2])
def test_float32(rank):
    x, fresh = uniform(600), uniform(100, seed=1)
    with jax.enable_x64(False):
        g, info = jh.fit(x, np.sin(x.sum(axis=1)), BOX, 7, rank=rank)
        assert g.dtype == info.error.dtype == np.float32
        np.testing.assert_allclose(numpy_values(g, *fresh.T), np.sin(fresh.sum(axis=1)), atol=2e-5)
        assert jh.fit(x, np.zeros(600), BOX, 7, rank=rank)[1].error == 0


@pytest.mark.parametrize("rank", [None, 2])
def test_an_eager_fit_compiles_nothing(rank):
    with compiled_programs() as names:
        g, info = jh.fit(uniform(55), np.ones(55, int), BOX, (1, 2), rank=rank)
    assert not names
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((g, info)))
    np.testing.assert_allclose(numpy_values(g, *uniform(5).T), 1)


@pytest.mark.parametrize(("count", "ridge"), [(30, 0), (12, 1e-6)])
def test_the_error_is_that_of_fits_that_leave_out_one_point(count, ridge):
    x = uniform(count)
    values = np.exp(x[:, 0] * x[:, 1])
    design = np.polynomial.chebyshev.chebvander2d(*x.T, (3, 3))
    penalty = np.diag(np.sqrt(count * ridge * np.outer(*[[1, 0.5, 0.5, 0.5]] * 2).ravel()))
    errors = []
    for k in range(count):
        others = np.vstack([np.delete(design, k, 0), penalty])
        c = np.linalg.lstsq(others, np.append(np.delete(values, k), np.zeros(16)))[0]
        errors.append(abs(design[k] @ c - values[k]))
    with warnings.catch_warnings(action="ignore", category=jh.ConvergenceWarning):
        info = jh.fit(x, values, BOX, 3, ridge=ridge)[1]
    assert info.error == pytest.approx(max(errors) / values.max(), rel=1e-5)


@pytest.mark.parametrize(
    ("degree", "rank", "ridge"), [(2, None, 1e-8), (2, None, 10), (8, 2, 1e-8)]
)
def test_a_ridge_does_not_hide_a_useless_fit(degree, rank, ridge):
    x, fresh = uniform(60, 5), uniform(200, 5, seed=1)
    with pytest.warns(jh.ConvergenceWarning):
        g, info = jh.fit(x, 10 + x.sum(axis=1), BOX[:1] * 5, degree, rank=rank, ridge=ridge)
    error = abs(numpy_values(g, *fresh.T) - 10 - fresh.sum(axis=1)).max()
    assert not info.converged
    assert 0.5 < error < 10 * g.absolute_error


def test_points_on_a_line_are_reported():
    x = np.repeat(uniform(60, 1), 2, axis=1)
    with pytest.warns(jh.ConvergenceWarning, match="do not determine"):
        _, info = jh.fit(x, x[:, 0], BOX, (1, 2))
    assert info.status == jh.Status.STALLED
    assert jh.fit(x, x[:, 0], BOX, (1, 2), ridge=1e-8)[1].converged


def test_traced_faults_give_nan():
    x, build = uniform(20), jax.jit(lambda x, v: jh.fit(x, v, BOX, 1))
    for points, values in [(2 * x, x[:, 0]), (x, np.where(x[:, 0] > 0, np.inf, 0))]:
        g, info = build(points, values)
        assert info.status == jh.Status.NOT_FINITE
        assert jnp.isnan(g(0, 0))


def test_training_refuses_derivatives():
    x = uniform(40)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda v: jh.fit(x, v, BOX, 1, rank=1)[0](0, 0))(x[:, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": np.r_[np.ones(39), np.nan]}, r"`values`.*NaN.*\(39,\)"),
        ({"points": np.full((40, 2), np.inf)}, "`points` must be finite"),
        ({"points": uniform(40).T}, "transposed"),
        ({"points": uniform(40) + 0j}, "`points` must be real"),
        ({"points": 2 * uniform(40)}, "outside the domain"),
        ({"values": np.ones(39)}, "`values` needs one entry"),
        ({"degree": 10}, "only 40 points"),
        ({"degree": 10, "rank": 3}, "only 40 points"),
        ({"degree": 1000, "ridge": 1}, "memory"),
        ({"rank": 0}, "`rank`"),
        ({"ridge": -1}, "`ridge`"),
        ({"rank": 1, "optimizer": optax.adam}, "`optimizer`"),
        ({"optimizer": optax.adam(1.0)}, "needs a `rank`"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"points": uniform(40), "values": np.ones(40), "domain": BOX, "degree": 2}
    with pytest.raises((TypeError, ValueError), match=message):
        jh.fit(**arguments | changes)
