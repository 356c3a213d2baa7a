import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.linalg.test_cur import KEY, graded
from tests.quick import compile_quickly, optimising  # noqa: F401

both = pytest.mark.parametrize(
    "factorize", [jh.linalg.randomized_svd, jh.linalg.generalized_nystrom]
)


@both
def test_the_error_is_near_the_least(factorize):
    values = 0.5 ** np.arange(50)
    A = graded(0, values, 70, 50)
    for scale in [1e-200, 1, 1e200]:
        U, S, Vh = jax.device_get(factorize(scale * A, 8, key=KEY))
        assert_allclose(U.conj().T @ U, np.eye(8), atol=1e-13)
        assert_allclose(Vh @ Vh.conj().T, np.eye(8), atol=1e-13)
        assert np.linalg.norm((U * S / scale) @ Vh - A) < 1.01 * np.linalg.norm(values[8:])
    assert not any(factorize(0 * A, 8, key=jax.random.PRNGKey(0)).S.tolist())


@both
def test_power_steps_help_where_the_decay_is_slow(factorize):
    """With no power steps the error is over 1.4 times the least."""
    values = 1 / np.arange(1, 51)
    A = graded(1, values, 70, 50)
    U, S, Vh = jax.device_get(factorize(A, 8, key=KEY, oversampling=2, power_steps=2))
    assert np.linalg.norm((U * S) @ Vh - A) < 1.3 * np.linalg.norm(values[8:])


@pytest.mark.slow
@optimising()
@both
def test_the_optimised_program_gives_the_singular_values(factorize):
    S = factorize(graded(2, [3, 2, 1]), 3, key=KEY).S
    assert_allclose(S, [3, 2, 1], rtol=1e-13)


@both
def test_gradient_of_the_largest_singular_value(factorize):
    A = np.random.default_rng(0).normal(size=(6, 4))
    U, _, Vh = np.linalg.svd(A)
    gradient = jax.jit(jax.grad(lambda A: factorize(A, 1, key=KEY).S[0]))(A)
    assert_allclose(gradient, np.outer(U[:, 0], Vh[0]), atol=1e-10)


@pytest.mark.parametrize(
    "bad", [{"rank": 4}, {"key": None}, {"oversampling": -1}, {"power_steps": 0.5}]
)
def test_bad_input_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(bad))}`"):
        jh.linalg.randomized_svd(np.eye(3), **{"rank": 1, "key": KEY} | bad)
