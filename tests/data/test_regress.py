"""`fit` with no degree."""

import jax
import numpy as np
import pytest

import jaxhyper as jh
from tests.compiles import compiled_programs
from tests.helpers.series import numpy_values, uniform

LINE = [(-1, 1)]


def true_error(g, f):
    x = uniform(1000, g.ndim, seed=9).T
    return abs(numpy_values(g, *x) - f(*x)).max()


def test_few_points_in_many_variables():
    def f(*x):
        return 10 + sum(x) / 10 + x[0] * x[1]

    x = uniform(60, 5)
    with compiled_programs() as names:
        g, info = jh.fit(x, f(*x.T), LINE * 5)
    assert not names
    assert info.converged
    assert true_error(g, f) < min(1e-5, 10 * g.absolute_error)


@pytest.mark.parametrize("count", [300, 4000])
def test_noise_is_found_and_averaged(count):
    def f(x, y):
        return np.sin(3 * x) * np.exp(y / 2)

    x = uniform(count, 2)
    values = f(*x.T) + 0.02 * np.random.default_rng(1).normal(size=count)
    g, info = jh.fit(x, values, LINE * 2)
    assert info.converged
    assert true_error(g, f) < 1.5 / np.sqrt(count)
    assert 0.04 < info.error * abs(values).max() < 0.2


def test_bases_complex_vectors_and_float32():
    def f(x, y):
        return np.stack([np.exp(1j * np.pi * x) * y, np.cos(y) + 0j], axis=-1)

    x = uniform(100, 2).astype(np.float32)
    g, info = jh.fit(x, f(*x.T).astype(np.complex64), LINE * 2, basis=("fourier", "legendre"))
    assert (g.basis, g.shape, g.dtype) == (("fourier", "legendre"), (2,), np.complex64)
    assert info.error.dtype == np.float32
    assert true_error(g, f) < 1e-4


def test_one_value_of_another_sign_among_many():
    x = np.linspace(-1, 1, 900)
    g, _ = jh.fit(x, np.exp(x) - np.exp(-0.999), LINE)
    assert true_error(g, lambda x: np.exp(x) - np.exp(-0.999)) < 1e-6


def test_points_that_leave_the_domain_open_are_reported():
    x = 0.3 * uniform(40, 2)
    with pytest.warns(jh.ConvergenceWarning, match="uncertain.*`domain`"):
        _, info = jh.fit(x, np.sin(9 * x[:, 0] + 7 * x[:, 1]), LINE * 2)
    assert info.status == jh.Status.STALLED


def test_a_rank_is_a_limit():
    x = uniform(100, 2)
    with pytest.warns(jh.ConvergenceWarning, match="MAX_RANK"):
        g, info = jh.fit(x, np.sin(x.sum(axis=1)), LINE * 2, rank=1)
    assert g.rank == 1
    assert info.error > 0.1


def test_what_needs_a_degree():
    x = uniform(20, 2)
    with pytest.raises(ValueError, match="at least 4"):
        jh.fit(x[:3], x[:3, 0], LINE * 2)
    with pytest.raises(ValueError, match=r"`ridge`.*`degree`"):
        jh.fit(x, x[:, 0], LINE * 2, ridge=0.1)
    with pytest.raises(TypeError, match="give `degree`"):
        jax.jit(lambda values: jh.fit(x, values, LINE * 2))(x[:, 0])
