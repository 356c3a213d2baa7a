"""Functions that JAX cannot trace, and the counting and batching of calls."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxhyper as jh
from tests.cases import UNIT, relative_error
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import Spy

BOX = [(0.1, 0.7), (-2.0, 1.0)]


def with_a_branch(x, y):
    return math.sin(y) / y * x if y != 0 else x


@pytest.mark.parametrize(
    ("f", "takes_arrays"),
    [
        (lambda x, y: np.exp(x * y), True),
        (lambda x, y: scipy.special.j0(5 * x + y), True),
        (lambda x, y: math.cos(x + y), False),
        (with_a_branch, False),
        # It accepts arrays, but then gives something else.
        (lambda x, y: np.linalg.norm([x + 1, y]), False),
    ],
)
def test_works_with_no_flag(f, takes_arrays):
    spy = Spy(f)
    g, info = jh.approximate(spy, BOX, rtol=1e-9)
    assert info.converged
    assert relative_error(np.vectorize(f), g, BOX, 200) < 1e-8
    assert spy.stayed_in(BOX)
    assert (len(spy.calls) < spy.count / 10) == takes_arrays
    # One batch is tried on a function that takes none, and may fail before the spy sees it.
    assert 0 <= info.num_samples - spy.count <= (0 if takes_arrays else 3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: 1 / (0.01 + np.square(x - 0.5) + np.square(y - 0.5)),
        lambda x, y: np.tanh(5 * (x + y)),
        lambda x, y: np.sin(80 * x + y),
    ],
)
def test_calls_counted_from_outside_are_within_budget(f):
    spy = Spy(f)
    g, info = jh.approximate(spy, UNIT, rtol=1e-10)
    assert spy.count == info.num_samples <= 6 * g.rank * (sum(g.degree) + 2) + 20_000


@pytest.mark.slow
def test_num_samples_counts_every_call_of_a_traced_function_and_batches_are_bounded():
    sizes = []

    def count(x):
        sizes.append(x.size)
        return x

    def f(x, y):
        return jnp.exp(jax.pure_callback(count, x, x + 0 * y, vmap_method="expand_dims") * y)

    g, info = jh.approximate(f, BOX, rtol=1e-9, max_degree=32, max_rank=16, batch_size=40)
    assert sum(sizes) == info.num_samples
    assert max(sizes) == 40
    assert relative_error(lambda x, y: np.exp(x * y), g, BOX) < 1e-8


def test_an_exception_reaches_the_user_as_it_is():
    failure = KeyError("no table for this x")

    def f(x, y):
        if x > 0.69:
            raise failure
        return x * y

    with pytest.raises(KeyError) as caught:
        jh.approximate(f, BOX)
    assert caught.value is failure


def test_nan_names_the_point():
    with pytest.raises(ValueError, match="not finite") as caught:
        jh.approximate(lambda x, y: math.nan if y > 0.9 else x, BOX)
    x, y = map(float, re.search(r"\(([-.\d]+), ([-.\d]+)\)", str(caught.value)).groups())
    assert BOX[0][0] <= x <= BOX[0][1]
    assert y > 0.9


def test_a_changed_closure_is_seen():
    state = {"c": 1.0}

    def f(x, y):
        return np.cos(state["c"] * x * y)

    for state["c"] in (1.0, 3.0):
        np.testing.assert_allclose(jh.approximate(f, BOX)[0](0.5, 1.0), np.cos(state["c"] / 2))


@pytest.mark.slow
def test_inside_jit_with_traced_args_and_slopes_in_x():
    def f(x, y, c):
        return np.exp(1j * np.asarray(c) * x * y)

    @jax.jit
    def value_and_slope(c):
        g, _ = jh.approximate(f, BOX, args=(c,), max_degree=32, max_rank=16)
        return jax.jvp(lambda x: g(x, 0.5), (0.3,), (1.0,))

    value, slope = value_and_slope(2.0)
    np.testing.assert_allclose([value, slope], np.exp(0.3j) * np.array([1, 1j]), rtol=1e-10)


def test_a_parameter_gradient_is_a_clear_error():
    def through_args(c):
        return jh.approximate(lambda x, y, c: np.exp(c * x), BOX, args=(c,))[0].integrate()

    def through_closure(c):
        return jh.approximate(lambda x, y: np.exp(c * x), BOX)[0].integrate()

    for function in (through_args, through_closure):
        with pytest.raises(TypeError, match=r"cannot trace `f`.*jax\.numpy"):
            jax.grad(function)(1.0)


@pytest.mark.slow
def test_three_variables_with_array_values_in_small_batches(capsys):
    domain = [*BOX, (3.0, 4.0)]

    def f(x, y, z):
        return np.stack([np.sin(x + y + z), x * z], axis=-1)

    spy = Spy(f)
    g, info = jh.approximate(
        spy, domain, rtol=1e-9, max_degree=32, max_rank=8, batch_size=64, progress=True
    )
    assert relative_error(f, g, domain, 200) < 1e-8
    assert spy.stayed_in(domain)
    assert spy.count == info.num_samples
    assert max(map(len, spy.calls)) == 64
    jax.effects_barrier()
    last_line = capsys.readouterr().err.split("\r")[-1]
    degrees = " x ".join(map(str, g.degree))
    assert last_line.startswith(f"{spy.count:,} samples, rank {g.rank}, degree {degrees}, error")
