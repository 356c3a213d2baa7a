"""Eager calls of f: counts, batches, failures, the slow warning and the progress line."""

import math
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._core import versions
from jaxhyper._sampling.progress import Progress
from tests.compiles import compiled_programs
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import (
    BOX,
    Spy,
    by_batches,
    by_points,
    evaluator,
    exact,
    named_point,
    points,
    sample,
)


def traced(spy):
    """A function that JAX can trace, and that calls `spy`."""

    def f(x, y):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(
            lambda *x: spy(*map(np.asarray, x)), like, x, y, vmap_method="broadcast_all"
        )

    return f


@pytest.mark.parametrize("f", [by_points, by_batches])
def test_a_host_function_gets_each_point_once(f):
    spy, x = Spy(f), points(300)
    x[0] = 0.0
    requests = [x[:0], x[:100], x[50:], np.tile(x[::-1], (2, 1)), np.asfortranarray(x), -x[:1]]
    with evaluator(spy, batch_size=50) as evaluate:
        for request in requests:
            np.testing.assert_allclose(evaluate(request), exact(request), rtol=1e-15, strict=True)
        assert evaluate.chunk == 1
        assert spy.count <= evaluate.num_calls <= 300 + evaluate.overhead < 320
    assert max(map(len, spy.calls)) == (50 if f is by_batches else 1)


def test_a_function_that_refuses_batches_runs_once_before_the_samples():
    spy = Spy(by_points)
    sample(spy, points(5))
    np.testing.assert_array_equal(np.concatenate(spy.calls[1:]), points(5))


@pytest.mark.parametrize(
    "f",
    [
        # With as many points as variables, this one broadcasts to the right values by luck.
        lambda x, y: np.sum((np.array([x, y]) - np.array([0.5, 0.5])) ** 2, axis=0),
        lambda x, y: np.array([np.sin(x), y, 1j * x]),
        lambda x, y: np.stack([np.sin(x), y], axis=-1),
        lambda x, y: np.sin(x) - np.mean(y),
        lambda x, y, out=np.zeros(2): np.add([x, y], 1, out=out),  # noqa: B008
    ],
)
def test_batches_give_what_single_calls_give(f):
    x = points(20)
    np.testing.assert_allclose(sample(f, x), [np.copy(f(*each)) for each in x], rtol=1e-15)


@pytest.mark.parametrize(
    ("options", "most_padding"),
    [({}, 64), ({"max_samples": 200}, 0), ({"max_samples": 2000}, 4), ({"batch_size": 5}, 5)],
)
def test_padding_of_a_traced_function_is_small_counted_and_repeats_a_point(options, most_padding):
    spy = Spy(by_batches)
    with evaluator(traced(spy), **options) as evaluate:
        for count in (0, 1, 37, 3001):
            x, before = points(count, count), spy.count
            np.testing.assert_allclose(evaluate(x), exact(x), rtol=1e-15, strict=True)
            assert spy.count - before == -(-count // evaluate.chunk) * evaluate.chunk
            assert spy.count - before <= count + most_padding
        assert evaluate.num_calls == spy.count
    assert len(np.unique(np.concatenate(spy.calls), axis=0)) == 3039


def test_a_traced_function_compiles_once_for_all_sizes_and_arguments():
    def build(c, count):
        x = points(count)
        found = sample(lambda x, y, c: jnp.exp(c * x) * y * jnp.ones(2), x, args=(c,))
        np.testing.assert_allclose(found, np.tile(exact(x, c), (2, 1)).T, rtol=1e-14)

    build(1.0, 3)
    with compiled_programs() as names:
        build(2.0, 10_000)
    assert not names


def test_a_host_function_compiles_nothing():
    jax.clear_caches()
    with compiled_programs() as names:
        sample(by_batches, points(100))
        jh.hyperinterpolate(by_points, BOX, 8)
    assert not names


@pytest.mark.parametrize("f", [by_points, lambda x, y: jnp.exp(x) * y])
def test_single_precision_and_strict_settings(f):
    x = points(9).astype(np.float32)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.set_mesh(jax.make_mesh((1,), ("devices",))),
    ):
        np.testing.assert_allclose(sample(f, x), exact(x), rtol=1e-6, strict=True)


def test_a_host_function_runs_on_the_callers_thread_and_an_interrupt_stops_it():
    threads = []

    def f(x, y):
        value = float(jnp.exp(float(x)))
        threads.append(threading.current_thread())
        if len(threads) == 20:
            raise KeyboardInterrupt
        return value

    with pytest.raises(KeyboardInterrupt):
        sample(f, points(100))
    assert threads == [threading.current_thread()] * 20


@pytest.mark.parametrize("f", [by_points, by_batches])
@pytest.mark.parametrize("kind", [KeyError, StopIteration])
def test_an_exception_arrives_as_it_is_and_names_its_point(f, kind):
    x, failure = points(500), kind("no table here")

    def failing(u, v):
        if np.any(u == x[20, 0]):
            raise failure
        return f(u, v)

    spy = Spy(failing)
    with pytest.raises(kind) as caught:
        sample(spy, x)
    assert caught.value is failure
    assert named_point(failure) == x[20].tolist()
    assert spy.count < 30


def test_a_failure_of_a_whole_batch_is_not_hidden_and_keeps_the_budget():
    refused = []

    def f(x, y):
        if np.size(x) > 100:
            refused.append(np.size(x))
            raise MemoryError
        return by_batches(x, y)

    spy = Spy(f)
    with pytest.raises(MemoryError, match=r"batch of \d+ points"):
        sample(spy, points(200), max_samples=250)
    assert spy.count + sum(refused) <= 250
    with pytest.raises(MemoryError):
        sample(f, points(200))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: math.inf if y > 0.9 else x,
        lambda x, y: np.where(y > 0.9, np.nan, x),
        lambda x, y: np.ma.masked_where(y > 0.9, x),
        lambda x, y: jnp.array([x, jnp.sqrt(0.9 - y)]),
    ],
)
def test_a_value_that_is_not_finite_names_its_point(f):
    x = points(200)
    with pytest.raises(ValueError, match=r"not finite.*piecewise") as caught:
        sample(f, x)
    assert named_point(caught.value) == x[x[:, 1] > 0.9][0].tolist()


def test_a_change_of_shape_is_an_error():
    with pytest.raises(TypeError, match="one shape"):
        sample(lambda x, y: [x, y] if x > 0.9 else x, points(100))


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only when f says so."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def taking(seconds, f):
        def slow(*x):
            value = f(*x)
            now[0] += seconds(np.size(x[0]))
            return value

        return slow

    return now, taking


@pytest.mark.parametrize("f", [by_points, by_batches])
def test_a_slow_function_gets_one_early_warning(clock, f):
    now, taking = clock
    with evaluator(taking(lambda n: 0.5 * n, f), design_size=1200) as evaluate:
        with pytest.warns(UserWarning, match="10 minutes.*max_samples.*workers.*cache") as caught:
            evaluate(points(1))
        assert now[0] <= 3
        evaluate(points(100))
    assert [each.filename for each in caught] == [__file__]
    assert not issubclass(caught[0].category, jh.ConvergenceWarning)


def test_no_warning_with_a_budget_a_slow_start_or_a_fixed_cost_for_each_batch(clock):
    _, taking = clock
    start = iter([20.0])
    sample(taking(lambda n: n, by_points), points(50), design_size=1200, max_samples=2000)
    sample(taking(lambda n: next(start, 0.01), by_points), points(500), design_size=1200)
    sample(taking(lambda n: 2.0, by_batches), points(500), design_size=1200)


def test_the_progress_line_shows_the_budget_and_the_cache(capsys, tmp_path):
    sample(by_batches, points(1000), cache=tmp_path / "f.db")
    with evaluator(by_batches, cache=tmp_path / "f.db", max_samples=3000, progress=True) as f:
        f(points(1493))
        f(points(10))
        f.show(np.int32(3), np.array([8, 12]), 2e-5)
    state = "rank 3, degree 8 x 12, error 2.0e-05, 50% of the budget, 1,000 from the cache"
    line = capsys.readouterr().err.split("\r")[-1]
    assert line.startswith(f"{f.num_calls + 1000:,} samples, {state} [")


def test_the_progress_line_of_compiled_code(capsys):
    jax.jit(lambda n: Progress(100)(n, n // 10, jnp.arange(5), 0.5, True))(20)
    jax.effects_barrier()
    state = "20 samples, rank 2, degree up to 4, error 5.0e-01, 20% of the budget"
    assert capsys.readouterr().err.split("\r")[-1].startswith(state)


def test_progress_under_a_trace_fetches_only_a_few_numbers():
    def sizes(jaxpr):
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
            if "callback" in equation.primitive.name:
                yield sum(each.aval.size for each in equation.invars)
            for inner in versions.inner_jaxprs(equation):
                yield from sizes(inner)

    def build(c):
        return jh.approximate(lambda x, y: jnp.exp(c * x * y), BOX, progress=True)

    assert 0 < max(sizes(jax.make_jaxpr(build)(1.0))) < 10


@pytest.mark.parametrize("option", [{"workers": 2}, {"cache": "unused.db"}])
def test_a_transformation_is_refused(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` works only in an eager call"):
        jax.jit(lambda: evaluator(by_points, BOX, **option))()
