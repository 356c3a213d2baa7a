import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.quick import compile_quickly, optimising  # noqa: F401


def picture(height, width):
    """Smooth blobs off the centre, sampled at the centres of the pixels."""
    y, x = ((np.arange(n) + 0.5) / n for n in (height, width))
    blobs = [np.exp(-200 * ((y[:, None] - a) ** 2 + (x - 0.55) ** 2)) for a in (0.4, 0.5, 0.6)]
    return np.stack(blobs, axis=-1)


@pytest.mark.parametrize("shape", [(131, 200), (50, 47), (47, 160, 3)])
def test_the_picture_does_not_shift(shape):
    image, expected = picture(64, 80), picture(*shape[:2])
    np.testing.assert_allclose(jh.resize(image, shape), expected, atol=1e-10)
    np.testing.assert_allclose(jh.resize(image[..., 0], shape[:2]), expected[..., 0], atol=1e-10)
    cubic = jax.image.resize(image, expected.shape, "cubic")
    assert 1e-5 < abs(cubic - expected).max() < 0.05


def test_it_is_chebyshev_interpolation_at_gauss_nodes():
    values = np.random.default_rng(0).normal(size=(9, 2)) @ [1, 1j]
    chebyshev = np.polynomial.chebyshev
    series = chebyshev.chebfit(chebyshev.chebpts1(9), values, 8)
    for n in (1, 4, 9, 20):
        expected = chebyshev.chebval(chebyshev.chebpts1(n), series[:n])
        np.testing.assert_allclose(jh.resize(values, (n,)), expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.uint64])
def test_integers_are_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    edge = np.repeat(np.array([limits.min, limits.max], dtype), 4)
    floats = np.asarray(jh.resize(edge.astype(float), (21,)))
    assert floats.max() > 1.01 * limits.max
    expected = floats.round().clip(float(limits.min), float(limits.max))
    result = jh.resize(edge, (21,))
    assert result.dtype == dtype
    np.testing.assert_allclose(np.asarray(result, float), expected, rtol=1e-15)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float16, jnp.bfloat16, np.float32])
def test_the_type_is_kept_in_and_out_of_jit(dtype):
    image = np.tri(6, 5).astype(dtype)
    with optimising(dtype == np.uint8):
        eager, traced = jh.resize(image, (9, 4)), jax.jit(lambda a: jh.resize(a, (9, 4)))(image)
    assert eager.dtype == traced.dtype == dtype
    np.testing.assert_allclose(np.asarray(eager, float), np.asarray(traced, float), atol=1e-2)


def test_gradient_and_vmap():
    images = np.random.default_rng(0).normal(size=(2, 6, 5))
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: jh.resize(a, (11, 3)).mean())))(images)
    np.testing.assert_allclose(slopes, 1 / 30)


@pytest.mark.parametrize("shape", [4, (), (2, 2, 2), (0, 2), (2.5, 2), (10**6, 10**6)])
def test_bad_shapes(shape):
    with pytest.raises((TypeError, ValueError), match="`shape`"):
        jh.resize(np.ones((3, 3)), shape)


def test_bad_images():
    with pytest.raises(ValueError, match=r"`image`.*NaN"):
        jh.resize([[1, np.nan]], (2, 2))
    with pytest.raises(TypeError, match="`image`"):
        jh.resize("photo.png", (2, 2))
