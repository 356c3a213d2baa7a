"""`skip_failures`: NaN where f fails, within the budget, and the same however f is called."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import by_batches, evaluator, exact, named_point, points

X = points(150)
# The first trial point lies in this band.
IS_BAD = abs(X[:, 0] - 0.4) < 0.1


def raises_by_points(x, y):
    if abs(x - 0.4) < 0.1:
        raise RuntimeError("diverged")
    return [math.exp(x) * y, x]


def gives_a_bare_nan(x, y):
    return math.nan if abs(x - 0.4) < 0.1 else [math.exp(x) * y, x]


def raises_by_batches(x, y):
    if np.any(np.abs(x - 0.4) < 0.1):
        raise RuntimeError("diverged")
    return np.array([by_batches(x, y), x])


def gives_infinity_by_batches(x, y):
    return np.array([by_batches(x, y), np.where(np.abs(x - 0.4) < 0.1, np.inf, x)])


HOST = [raises_by_points, gives_a_bare_nan, raises_by_batches, gives_infinity_by_batches]


def check(evaluate):
    values = evaluate(X)
    assert np.isnan(values[IS_BAD]).all()
    np.testing.assert_allclose(values[~IS_BAD], np.c_[exact(X), X[:, 0]][~IS_BAD], rtol=1e-14)
    failed = evaluate.failed_points
    np.testing.assert_array_equal(failed[-IS_BAD.sum() :], X[IS_BAD])
    assert named_point(evaluate.first_failure) == failed[0].tolist()
    assert evaluate.num_calls <= len(X) + evaluate.overhead


@pytest.mark.parametrize("f", HOST)
@pytest.mark.parametrize("how", ["plain", "workers", "cache"])
def test_a_failed_point_gives_nan_and_is_counted(f, how, tmp_path):
    sizes = []

    def counted(x, y):
        np.asarray(x)
        sizes.append(np.size(x))
        return f(x, y)

    with ThreadPoolExecutor(3) as pool:
        option = {"workers": {"workers": pool.map}, "cache": {"cache": tmp_path / "f.db"}}
        for _ in range(2 if how == "cache" else 1):
            sizes.clear()
            with evaluator(
                counted, skip_failures=True, max_samples=200, **option.get(how, {})
            ) as e:
                check(e)
            assert sum(sizes) == e.num_calls <= 200
    assert how != "cache" or e.num_cached == (~IS_BAD).sum()


def test_a_function_that_only_gives_nan_keeps_its_batches():
    sizes = []

    def f(x, y):
        sizes.append(np.size(x))
        return np.where(x > 0.9, np.nan, y)

    with evaluator(f, skip_failures=True, max_samples=1000) as evaluate:
        assert (np.isnan(evaluate(X)) == (X[:, 0] > 0.9)).all()
    assert len(sizes) < len(X) / 5


def test_a_traced_function_may_fail_too():
    def f(x, y):
        return jnp.array([jnp.exp(x) * y, jnp.where(abs(x - 0.4) < 0.1, jnp.nan, x)])

    with evaluator(f, skip_failures=True, max_samples=5000) as evaluate:
        check(evaluate)


@pytest.mark.parametrize("f", [lambda x, y: 1 / (float(x) * 0), lambda x, y: float(x) * math.nan])
def test_a_function_that_never_works_shows_its_first_failure(f):
    calls = []
    with pytest.raises((ZeroDivisionError, ValueError), match="failed at all") as caught:
        evaluator(
            lambda x, y: calls.append(float(x)) or f(x, y), skip_failures=True, max_samples=40
        )
    assert named_point(caught.value)[0] == calls[0]
    assert 10 < len(calls) <= 40


def test_an_interrupt_is_not_skipped():
    def f(x, y):
        if x == X[7, 0]:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt), evaluator(f, skip_failures=True, max_samples=200) as e:
        e(X)


@pytest.mark.parametrize(
    ("build", "way"),
    [(jh.hyperinterpolate, "args"), (jh.approximate, "closure"), (jh.approximate, "host")],
)
def test_nan_from_an_inner_approximant_names_outside(build, way):
    inner = jh.from_coefficients([0.0, 1.0], [(-1, 1)])
    f, args = {
        "args": (lambda x, g: g(2 * x), (inner,)),
        "closure": (jax.jit(lambda x: inner(2 * x)), ()),
        "host": (lambda x: inner(2 * float(x)), ()),
    }[way]
    degree = (4,) if build is jh.hyperinterpolate else ()
    with pytest.raises(ValueError, match=r'not finite.*outside="clamp"'):
        build(f, [(-1, 1)], *degree, args=args)
