"""A host f in the constructors whose samples are taken by compiled code."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import BOX, Spy, by_batches, exact, named_point, points

X = points(50)
pytestmark = pytest.mark.parametrize("build", [jh.hyperinterpolate, jh.cur_hyperinterpolate])


@pytest.mark.slow
def test_f_may_use_jax_on_the_callers_thread(build):
    matrices, threads = jnp.tile(jnp.eye(32), (64, 1, 1)), set()

    def f(x, y):
        threads.add(threading.current_thread())
        # XLA shares this out over its threads, and so waits for one that a callback holds.
        return by_batches(x, y) * float(jnp.linalg.inv(matrices)[0, 0, 0])

    g, _ = build(f, BOX, 14)
    np.testing.assert_allclose(g(*X.T), exact(X), atol=1e-12)
    assert threads == {threading.current_thread()}


@pytest.mark.slow
def test_a_run_that_gives_up_waiting_repeats_no_call(build, monkeypatch):
    quick, slow = Spy(by_batches), Spy(lambda x, y: time.sleep(0.05) or by_batches(x, y))
    expected, _ = build(quick, BOX, 14)
    monkeypatch.setattr("jaxhyper._sampling.relay.PATIENCE_SECONDS", 0.0)
    g, info = build(slow, BOX, 14)
    np.testing.assert_array_equal(g(*X.T), expected(*X.T))
    assert slow.count == quick.count == info.num_samples


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_arrives_as_it_is(build, kind):
    failure = kind()

    def f(x, y):
        if np.any(y > 0.9):
            raise failure
        return by_batches(x, y)

    with pytest.raises(kind) as caught:
        build(f, BOX, 14)
    assert caught.value is failure
    assert kind is KeyboardInterrupt or named_point(failure)[1] > 0.9


@pytest.mark.slow
def test_the_callers_settings_hold(build):
    with jax.enable_x64(False):
        g, _ = build(lambda x, y: np.exp(x) * y * jnp.asarray(x).itemsize / 4, BOX, 12)
        assert g.dtype == np.float32
        np.testing.assert_allclose(g(*X.T), exact(X), atol=1e-4)
