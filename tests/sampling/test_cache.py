"""The file of samples."""

import contextlib
import dataclasses
import fractions
import itertools
import math
import os
import pathlib
import shutil
import sqlite3
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxhyper as jh
from jaxhyper._sampling.eager.fingerprint import fingerprint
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

X = points(60)


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "samples.db"


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as file:
        return file.execute(statement).fetchall()


def stored(path, ndim=2):
    rows = execute(path, "SELECT points FROM batches")
    return {tuple(x) for (data,) in rows for x in np.frombuffer(data).reshape(-1, ndim)}


@pytest.mark.parametrize(
    "f", [by_points, by_batches, lambda x, y: jnp.array([[jnp.exp(x * 1j), y]], "complex64")]
)
def test_a_second_run_only_checks(f, cache):
    with evaluator(f, max_samples=500) as plain:
        expected = plain(X)
    np.testing.assert_array_equal(sample(f, X[:40], cache=cache, max_samples=500), expected[:40])
    np.testing.assert_array_equal(sample(f, X, cache=cache, max_samples=500), expected)
    with evaluator(f, cache=cache, max_samples=500) as evaluate:
        np.testing.assert_array_equal(evaluate(X), expected, strict=True)
        assert (evaluate.num_calls, evaluate.num_cached) == (3, len(X))
        assert (evaluate.chunk, evaluate.overhead) == (plain.chunk, plain.overhead)
    assert [each.name for each in cache.parent.iterdir()] == [cache.name]


def test_each_sample_is_on_disk_before_the_next_call(cache):
    counts = []

    def f(x, y):
        if float(x) in X[:, 0]:
            counts.append(len(stored(cache)))
        return x

    sample(f, X[:20], cache=cache)
    assert counts == list(range(1, 21))


def test_other_args_and_closed_over_numbers_have_their_own_samples(cache):
    for c in (1.0, 1.0 + 1e-10, 2.0, 1.0):
        np.testing.assert_array_equal(sample(by_batches, X, args=(c,), cache=cache), exact(X, c))
        found = sample(lambda x, y, c=c: jnp.exp(c * x) * y, X, cache=cache)
        np.testing.assert_allclose(found, exact(X, c), rtol=1e-14)
    assert len(execute(cache, "SELECT * FROM functions")) == 6


@dataclasses.dataclass
class Settings:
    table: np.ndarray


def test_fingerprints_are_equal_only_for_equal_arguments():
    def arguments():
        long = np.zeros(5000)
        changed = np.where(np.arange(5000) == 2500, 1e-300, long)
        arrays = [long, changed, long.reshape(2, -1), long.view(int)]
        plain = [None, True, 1, 1.0, 1j, "1", b"1", 2**70, (1,), [1], {1: 2}, {2: 1}, {1}, np.sin]
        return [*arrays, *plain, Settings(long), Settings(changed), *map(jax.random.key, (0, 1))]

    prints = list(map(fingerprint, arguments()))
    assert len(set(prints)) == len(prints)
    assert prints == list(map(fingerprint, arguments()))
    assert fingerprint({"a": 0.5, "b": 1}) == fingerprint({"b": 1, "a": jnp.float64(0.5)})


@pytest.mark.parametrize(
    "other",
    [
        lambda x, y: by_batches(x, y) + 1e-6,
        lambda x, y: np.maximum(by_batches(x, y), exact(X).min() + 0.01),
        lambda x, y: by_batches(x, y) + (x == X[-1, 0]),
    ],
)
def test_another_function_is_refused_and_the_file_kept(other, cache):
    sample(by_batches, X, cache=cache)
    before = cache.read_bytes()
    with pytest.raises(ValueError, match=r"`cache`.*another function"):
        sample(other, X, cache=cache)
    assert cache.read_bytes() == before


def test_another_traced_function_is_refused(cache):
    sample(lambda x, y: jnp.sin(x) * y, X, cache=cache)
    with pytest.raises(ValueError, match="another function"):
        sample(lambda x, y: jnp.cos(x) * y, X, cache=cache)


def test_noise_below_the_tolerance_is_allowed(cache):
    rng = np.random.default_rng(0)

    def noisy(x, y):
        return by_points(x, y) + rng.uniform(-1e-4, 1e-4)

    first = sample(noisy, X, cache=cache, rtol=1e-4)
    np.testing.assert_array_equal(sample(noisy, X, cache=cache, rtol=1e-4), first)
    with pytest.raises(ValueError, match="noisy"):
        sample(noisy, X, cache=cache, rtol=1e-8)


def test_a_smaller_domain_is_checked_only_inside(cache):
    sample(by_points, X, cache=cache)
    spy, part = Spy(by_points), [(0.0, 0.5), (-1.0, 1.0)]
    inside = X[(X[:, 0] < 0.5) & (X[:, 1] > -1)]
    np.testing.assert_allclose(sample(spy, inside, part, cache=cache), exact(inside), rtol=1e-15)
    assert spy.stayed_in(part)
    assert spy.count < len(inside) / 2


@pytest.mark.parametrize("f", [by_points, by_batches])
@pytest.mark.parametrize("raises", [False, True])
def test_the_rest_of_a_failed_request_is_kept(f, raises, cache):
    def failing(x, y):
        bad = np.isin(x, X[[11, 50], 0])
        if raises and bad.any():
            raise ValueError("diverged")
        return np.where(bad, np.nan, f(x, y))

    with pytest.raises(ValueError, match="diverged" if raises else "not finite") as caught:
        sample(failing, X, cache=cache)
    assert named_point(caught.value) == X[11].tolist()
    assert set(map(tuple, X)) - stored(cache) == {tuple(X[11]), tuple(X[50])}
    np.testing.assert_allclose(sample(f, X, cache=cache), exact(X), rtol=1e-15)


def flip_a_sample(path):
    data = bytearray(path.read_bytes())
    data[data.index(exact(X)[30].tobytes())] ^= 1
    path.write_bytes(data)


def another_database(path):
    path.unlink()
    execute(path, "CREATE TABLE batches (x)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("x"), "not a file of"),
        (lambda path: path.write_text("x,y,f\n" * 100), "not a file of"),
        (another_database, "not a file of"),
        (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "damaged"),
        (lambda path: execute(path, "DROP TABLE batches"), "damaged"),
        (flip_a_sample, "damaged"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "version 2"),
    ],
)
def test_a_bad_file_is_an_error_and_is_left_as_it_is(spoil, message, cache):
    sample(by_batches, X, cache=cache)
    spoil(cache)
    before = cache.read_bytes()
    with pytest.raises(ValueError, match=f"`cache`.*{message}"):
        sample(by_batches, X, cache=cache)
    assert cache.read_bytes() == before


def test_bad_options_are_refused_before_any_call(cache):
    spy = Spy(by_points)
    for options in ({"cache": True}, {"cache": cache, "args": (lambda: 1,)}):
        with pytest.raises(TypeError, match="`cache`"):
            sample(spy, X, **options)
    for path in ("", cache.parent, cache / "samples.db"):
        with pytest.raises(ValueError, match="`cache`"):
            sample(spy, X, cache=path)
    assert not spy.calls
    assert not cache.exists()


def test_a_file_of_version_1_still_serves(cache):
    def f(x, y, c, settings):
        return [math.exp(c * x) * y, settings["weights"][1] * x]

    shutil.copy(pathlib.Path(__file__).with_name("files") / "samples_v1.db", cache)
    args = 0.5, {"weights": np.array([1.0, 2.0]), "method": ("stiff", 3, None, True)}
    x = np.arange(20).reshape(10, 2) / 32
    with evaluator(f, args=args, cache=cache) as evaluate:
        np.testing.assert_allclose(evaluate(x), np.c_[exact(x, 0.5), 2 * x[:, 0]], rtol=1e-15)
        assert evaluate.num_calls < evaluate.num_cached == 10


def scaled_exponential(x, y, settings):
    return math.exp(settings.real * x * y)


def three_variables(x, y, z):
    return math.exp(x * z / 2) / (2 + x / 2 + y * y) + math.sin(x + y * z)


# Release 0.2.0 wrote these files, by these calls.
CALLS_OF_0_2 = {
    "samples_0_2.db": (
        scaled_exponential,
        [(0.1, 0.7), (-2.0, 1.3)],
        {"args": (fractions.Fraction(3, 2),), "rtol": 1e-6, "min_samples": 200},
    ),
    "samples_0_2_three_variables.db": (
        three_variables,
        [(-1, 1), (0, 1), (-0.5, 1)],
        {"rtol": 1e-4},
    ),
}


@pytest.mark.parametrize("name", CALLS_OF_0_2)
def test_a_file_of_release_0_2_saves_a_repeated_call_its_samples_and_keeps_its_rows(cache, name):
    f, box, options = CALLS_OF_0_2[name]
    shutil.copy(pathlib.Path(__file__).with_name("files") / name, cache)
    before = [execute(cache, f"SELECT * FROM {table}") for table in ("functions", "batches")]
    num_old = len(stored(cache, len(box)))
    g, info = jh.approximate(f, box, cache=cache, **options)
    fresh, fresh_info = jh.approximate(f, box, **options)

    # In three variables some points of the test follow the last digits of the coefficients.
    assert len(stored(cache, len(box))) - num_old <= (0.015 * num_old if len(box) > 2 else 2)
    # The other calls check that the file holds this f.
    assert info.num_samples < 0.05 * fresh_info.num_samples
    point = np.mean(box, axis=1) + 0.1
    exact = f(*point, *options.get("args", ()))
    np.testing.assert_allclose(g(*point), exact, rtol=3 * options["rtol"])
    np.testing.assert_allclose(g(*point), fresh(*point), rtol=1e-10)
    for table, rows in zip(("functions", "batches"), before, strict=True):
        assert execute(cache, f"SELECT * FROM {table}")[: len(rows)] == rows


def test_a_file_of_release_0_2_that_has_served_f_is_refused_once_f_changes(cache, monkeypatch):
    def f(x, y, settings):
        return int(os.environ["FACTOR"]) * math.exp(settings.real * x * y)

    shutil.copy(pathlib.Path(__file__).with_name("files") / "samples_0_2.db", cache)
    x = np.array(sorted(stored(cache)))
    box, options = [(0.1, 0.7), (-2.0, 1.3)], {"args": (fractions.Fraction(3, 2),), "cache": cache}
    monkeypatch.setenv("FACTOR", "1")
    with evaluator(f, box, **options) as evaluate:
        np.testing.assert_allclose(evaluate(x), np.exp(1.5 * x.prod(axis=1)), rtol=1e-14)
    monkeypatch.setenv("FACTOR", "2")
    with pytest.raises(ValueError, match="another function"), evaluator(f, box, **options) as again:
        again(x)


class Length(np.ndarray):
    """An array with a unit that pickling would lose."""


def length(unit):
    array = np.ones(1).view(Length)
    array.unit = unit
    return array


@pytest.mark.parametrize(
    "pair",
    [
        (length("m"), length("km")),
        tuple(np.ma.array([1.0, 2.0], mask=[0, k]) for k in (0, 1)),
        (scipy.stats.norm(0, 1), scipy.stats.norm(0, 2)),
        (Settings({"a", "b"}), Settings({"a", "c"})),
        tuple(map(np.random.default_rng, (0, 1))),
    ],
)
def test_unlike_objects_in_args_have_their_own_samples(pair, cache):
    for shift, argument in [*enumerate(pair)] * 2:
        np.random.random()  # SciPy's distributions hold the global generator.
        found = sample(lambda x, y, _, c=shift: float(x) + c, X, args=(argument,), cache=cache)
        np.testing.assert_array_equal(found, X[:, 0] + shift)
    assert len(execute(cache, "SELECT * FROM functions")) == 2


@pytest.mark.slow
def test_a_key_is_the_same_in_another_process():
    value = "(scipy.stats.norm(0, 1), {'a', 'b', 'c'}, np.ma.masked_less([1, 2], 2), np.sin)"
    script = (
        f"import numpy as np, scipy.stats; from {fingerprint.__module__} import fingerprint;"
        f"print(fingerprint({value}))"
    )
    other = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert other.strip() == fingerprint(eval(value))


def test_a_closed_over_integer_or_choice_has_its_own_samples(cache):
    for repeat, (n, axis) in itertools.product((0, 1), [(2, 0), (3, 0), (3, 1)]):
        with evaluator(lambda *x, n=n, k=axis: x[k] ** n, cache=cache) as evaluate:
            np.testing.assert_allclose(evaluate(X), X[:, axis] ** n, rtol=1e-14)
        assert evaluate.num_cached == repeat * len(X)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("third", range(3))
def test_an_edit_on_a_third_of_the_domain_is_found(axis, third, cache):
    lower, upper = BOX[axis]

    def edited(*x):
        return by_points(*x) + 1e-3 * (int(3 * (x[axis] - lower) / (upper - lower)) == third)

    sample(by_points, X, cache=cache)
    with pytest.raises(ValueError, match="another function"):
        evaluator(edited, cache=cache)


def test_a_harmless_edit_is_checked_once_and_keeps_the_samples_and_the_budget(cache):
    x = points(400)
    sample(by_points, x, cache=cache)
    counts = []
    for _ in range(2):
        with evaluator(lambda x, y: y * math.exp(x), cache=cache, max_samples=500) as evaluate:
            values, refund = evaluate.charged(x)
        np.testing.assert_allclose(values, exact(x), rtol=1e-15)
        assert refund == 0
        counts.append(evaluate.num_calls)
    assert counts[1] <= evaluate.overhead < counts[0] < len(x) / 10
    # Where the cache saves nothing, the further checks are charged.
    with evaluator(lambda x, y: math.exp(x) * y * 1, cache=cache, max_samples=500) as evaluate:
        _, refund = evaluate.charged(points(50, 1))
    assert evaluate.num_calls <= evaluate.overhead + 50 - refund


def test_samples_serve_nodes_that_have_moved_by_rounding(cache):
    x = np.concatenate([X, [[0.0, 0.3], [1.0, 0.4], [0.5, 6e-17]]])
    sample(by_points, x, cache=cache)
    moved = x + np.spacing(x) * np.random.default_rng(0).integers(-4, 5, x.shape)
    moved[-3:] = [[0.0, np.nextafter(0.3, 1)], [1.0, np.nextafter(0.4, 0)], [0.5, 0.0]]
    with evaluator(by_points, cache=cache) as evaluate:
        np.testing.assert_allclose(evaluate(moved), exact(moved), atol=1e-14)
    assert evaluate.num_cached == len(x)


def test_points_beside_a_jump_or_an_end_are_not_taken_for_stored_ones(cache):
    def f(x, y):
        return float(x > 0) + float(x > 0.5) + float(x > 0.25)

    sample(f, [[0.0, 0.0], [0.5, 0.0], [0.25, 0.0]], cache=cache)
    bisection = [[0.25 + 2.0**-k] for k in range(10, 55, 3)]
    with evaluator(f, cache=cache) as evaluate:
        for request in [[1e-20], np.nextafter(0.5, [0, 1]), *bisection]:
            found = evaluate([[x, 0.0] for x in request])
            assert found.tolist() == [f(x, 0.0) for x in request]


@pytest.mark.parametrize("exists", [False, True])
def test_a_drive_without_shared_memory_gets_a_rollback_journal(exists, cache, monkeypatch):
    if exists:
        sample(by_points, X[:30], cache=cache)
    connect = sqlite3.connect
    # This driver of SQLite's has no shared memory, as on a mounted drive.
    monkeypatch.setattr(
        sqlite3,
        "connect",
        lambda path, **options: connect(f"file:{path}?vfs=unix-none", uri=True, **options),
    )
    sample(by_points, X, cache=cache)
    with evaluator(by_points, cache=cache) as evaluate:
        np.testing.assert_allclose(evaluate(X), exact(X), rtol=1e-15)
    assert evaluate.num_cached == len(X)
    assert execute(cache, "PRAGMA journal_mode") == [("delete",)]


def test_a_log_whose_shared_memory_cannot_be_opened_is_given_up(cache):
    cache.with_name(f"{cache.name}-shm").mkdir()
    sample(by_points, X, cache=cache)
    assert stored(cache) >= set(map(tuple, X))
