"""Samples on threads, on processes and through a user's map."""

import importlib
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.sampling.evaluators import (
    Spy,
    by_batches,
    by_points,
    evaluator,
    exact,
    named_point,
    points,
    sample,
)

X = points(100)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@pytest.mark.parametrize("f", [by_points, by_batches])
def test_any_map_gives_the_same_values_and_counts(f, threads):
    with evaluator(f) as plain:
        expected = plain(X)
    for workers in (1, map, threads.map, lambda f, items: [f(each) for each in items[::-1]]):
        spy = Spy(f)
        with evaluator(spy, workers=workers, batch_size=5) as evaluate:
            np.testing.assert_array_equal(evaluate(X), expected)
            assert (evaluate.num_calls, evaluate.overhead) == (plain.num_calls, plain.overhead)
        assert max(map(len, spy.calls)) <= 5


def test_threads_run_together_in_the_callers_precision(threads):
    barrier = threading.Barrier(4, timeout=60)

    def f(x, y):
        if (16 * float(x)).is_integer():
            barrier.wait()
        return float(jnp.asarray(x).itemsize)

    with jax.enable_x64(False):
        assert (sample(f, np.arange(16).reshape(8, 2) / 16, workers=threads.map) == 4).all()


def test_a_slow_call_does_not_keep_later_ones_from_the_cache(threads, tmp_path, monkeypatch):
    written = threading.Semaphore(0)
    monkeypatch.setattr(
        "jaxhyper._sampling.eager.cache.SampleFile.write", lambda *_: written.release()
    )

    def f(x, y):
        # The trial, and the seven other points.
        return x != X[0, 0] or all(written.acquire(timeout=60) for _ in range(8))

    assert sample(f, X[:8], workers=threads.map, cache=tmp_path / "samples.db").all()


class SolverError(Exception):
    def __init__(self, code, step):
        super().__init__(f"code {code} at step {step}")
        self.code, self.lock = code, threading.Lock()


def through_pickle(function, items):
    """A map that treats its work and its results as a pool of processes does."""
    for item in items:
        yield pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(function))(item)))


@pytest.mark.parametrize(
    "make_error",
    [
        lambda: SolverError(3, 7),
        lambda: RuntimeError(SolverError(3, 7)),
        lambda: FileNotFoundError(2, "Missing", "mesh.dat"),
        lambda: KeyError("x"),
    ],
)
def test_an_exception_survives_the_way_back_from_a_process(make_error):
    def simulate(x, y):
        if x == X[5, 0]:
            raise make_error()
        return x

    error = make_error()
    with pytest.raises(type(error)) as caught:
        sample(simulate, X, workers=through_pickle)
    arrived = caught.value
    assert (type(arrived), str(arrived)) == (type(error), str(error))
    assert named_point(arrived) == X[5].tolist()
    assert getattr(arrived, "code", 3) == 3
    assert "in simulate" in arrived.__notes__[-1]


def test_an_exception_of_a_trial_is_not_sent_to_the_workers():
    def simulate(x, y):
        if np.ndim(x):
            raise SolverError(3, 7)
        return by_points(x, y)

    np.testing.assert_allclose(sample(simulate, X, workers=through_pickle), exact(X))


@pytest.mark.slow
def test_processes_take_a_lambda_and_report_failures(tmp_path):
    calls_here = []
    found = sample(lambda x, y: calls_here.append(float(x)) or x * y, X, workers=2)
    np.testing.assert_array_equal(found, X.prod(axis=1))
    assert not np.isin(X[:, 0], calls_here).any()

    def failing(x, y):
        if np.any(x == X[30, 0]):
            raise ZeroDivisionError("no solution")
        return np.exp(x) * y

    for cache in (tmp_path / "samples.db", None):
        with pytest.raises(ZeroDivisionError, match="no solution") as caught:
            sample(failing, X, workers=2, cache=cache)
        assert named_point(caught.value) == X[30].tolist()
    with evaluator(by_batches, cache=tmp_path / "samples.db") as evaluate:
        np.testing.assert_array_equal(evaluate(X), exact(X))
        assert evaluate.num_cached == len(X) - 1


@pytest.mark.slow
def test_a_function_that_cannot_be_sent_is_a_clear_error():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"`workers`.*pickled"):
        sample(lambda x, y: float(x) + lock.locked(), X, workers=2)


@pytest.mark.parametrize(
    "workers", [0, -2, 2.0, True, "4", ThreadPoolExecutor(), lambda f, items: items, print]
)
def test_bad_workers_are_named(workers):
    with pytest.raises((TypeError, ValueError), match="`workers`"):
        sample(by_points, X, workers=workers)


def test_a_traced_function_takes_no_workers():
    with pytest.raises(ValueError, match=r"`workers`.*cannot trace"):
        sample(lambda x, y: x * y, X, workers=2)


class Simulator:
    """Counts how often it is unpickled, and forgets its rate on the way."""

    loads = 0

    def __init__(self, rate=1.0, noise=0.0, start=-np.inf):
        self.rate, self.noise, self.start = rate, noise, start

    def __setstate__(self, state):
        Simulator.loads += 1
        vars(self).update(state, rate=1.0)

    def __call__(self, x, y):
        rate = self.rate if x > self.start else 1.0
        return by_points(x, y, rate) + self.noise * np.random.normal()


def test_a_worker_unpickles_f_once():
    before = Simulator.loads
    np.testing.assert_allclose(sample(Simulator(), X, workers=through_pickle), exact(X))
    assert Simulator.loads == before + 1


def test_workers_with_another_f_are_refused_before_the_cache_gets_their_samples(tmp_path):
    f, cache = Simulator(rate=2.0), tmp_path / "samples.db"
    with pytest.raises(ValueError, match=r"another function.*`f.rate` is 2.0 here, and 1.0 there"):
        sample(f, X, workers=through_pickle, cache=cache)
    np.testing.assert_allclose(sample(f, X, cache=cache), exact(X, 2.0))


def test_a_sample_that_arrives_before_the_check_is_held_back(tmp_path):
    f, cache = Simulator(rate=2.0), tmp_path / "samples.db"
    with pytest.raises(ValueError, match="another function"):
        sample(f, X, workers=lambda f, items: through_pickle(f, items[::-1]), cache=cache)
    with evaluator(f, cache=cache) as evaluate:
        np.testing.assert_allclose(evaluate(X), exact(X, 2.0))
    assert evaluate.num_cached == 0


def test_a_lost_setting_that_the_compared_sample_does_not_show_is_a_warning():
    with pytest.warns(UserWarning, match=r"`f.rate` is 2.0 here"):
        sample(Simulator(rate=2.0, start=0.9), X, workers=through_pickle)


def test_noise_and_state_of_its_own_are_not_another_f():
    np.random.seed(0)
    found = sample(Spy(Simulator(noise=1e-3)), X, workers=through_pickle)
    np.testing.assert_allclose(found, exact(X), atol=1e-2)


def test_a_cache_leaves_no_worker_idle_after_a_quick_call(tmp_path, monkeypatch):
    now, sizes = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def counting_map(function, items):
        sizes.append(len(items))
        now[0] += 5.0
        return list(map(function, items))

    sample(by_points, X[:96], workers=counting_map, cache=tmp_path / "samples.db")
    assert min(sizes[1:]) >= 16


@pytest.mark.slow
def test_processes_have_the_callers_modules_environment_and_precision(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    for rate, shift in ((1.0, 0), (2.0, 0), (2.0, 3)):
        monkeypatch.setenv("SHIFT", str(shift))
        if not shift:
            (tmp_path / "edited_model.py").write_text(
                "import math, os\n"
                "def f(x, y, phase, work):\n"
                "    work[0] = float(phase[0]) + int(os.environ['SHIFT'])\n"
                f"    return math.exp({rate} * x) * y + work[0]\n"
            )
            importlib.invalidate_caches()
            model = importlib.reload(importlib.import_module("edited_model"))
        found = sample(model.f, X, args=(jnp.array([1000.1]), np.zeros(200_000)), workers=2)
        np.testing.assert_allclose(found, exact(X, rate) + 1000.1 + shift, rtol=1e-14)


@pytest.mark.slow
def test_a_crash_names_its_point_and_can_be_skipped():
    def f(x, y):
        if x == X[30, 0]:
            os._exit(139)
        return float(x)

    with evaluator(f, workers=2, skip_failures=True, max_samples=200) as evaluate:
        np.testing.assert_array_equal(evaluate(X), np.where(np.arange(100) == 30, np.nan, X[:, 0]))
    assert "process ended" in str(evaluate.first_failure)
    assert named_point(evaluate.first_failure) == X[30].tolist()
