"""Outputs of unlike size: dicts, and arrays with small entries."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.cases import UNIT, check_points
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import Spy

BOX = [(240, 4200), (1.6e11, 2.6e11), (0.04, 0.06), (0.023, 0.037)]


def beam(load, modulus, width, depth):
    inertia = np.asarray(width) * depth**3 / 12
    return {"deflection": load / (3 * modulus * inertia), "stress": load * depth / (2 * inertia)}


def relative_errors(f, g, domain):
    x = check_points(domain, 500)

    def error(exact, approximant):
        assert approximant.dtype == exact.dtype
        worst = np.abs(approximant(*x) - exact).max()
        if approximant.absolute_error is not None:
            assert worst <= 5 * approximant.absolute_error.max()
        return worst / np.abs(exact).max()

    return np.array(jax.tree.leaves(jax.tree.map(error, f(*x), g)))


@pytest.mark.parametrize("budget", [None, 1000])
def test_each_leaf_meets_its_own_tolerance_from_shared_samples(budget):
    g, info = jh.approximate(beam, BOX, rtol=1e-4, max_samples=budget)
    errors = relative_errors(beam, g, BOX)
    assert info.converged
    assert errors.max() <= min(3e-4, 5 * info.error)

    def alone(key):
        return jh.approximate(lambda *x: beam(*x)[key], BOX, rtol=1e-4, max_samples=budget)[1]

    assert info.num_samples < sum(alone(key).num_samples for key in g)


def nested(xp, x, y, c=1.0):
    wave = 1e-9 * xp.exp(1j * c * x * y)
    return {
        "big": 1e9 * xp.cos(c * x + y),
        "small": {"pair": 1e-6 * xp.stack([x * y, y], -1), 0: wave},
    }


def sortable(tree):
    return {"big": tree["big"], "pair": tree["small"]["pair"], "wave": tree["small"][0]}


@pytest.mark.parametrize("xp", [np, jnp])
def test_nested_leaves_keep_their_keys_shapes_and_types(xp):
    g, info = jh.approximate(lambda x, y: nested(xp, x, y), UNIT)
    assert info.converged
    assert g["small"]["pair"].shape == (2,)
    assert relative_errors(lambda *x: sortable(nested(np, *x)), sortable(g), UNIT).max() < 1e-11


@pytest.mark.slow
def test_a_dict_under_jit_and_grad():
    def values(c):
        def f(x):
            return {"big": 1e9 * jnp.cos(c * x), "small": 1e-9 * jnp.exp(3 * c * x)}

        g, info = jh.approximate(f, UNIT[:1], rtol=1e-9, max_degree=32)
        return jnp.array([g["big"](0.5), g["small"](0.5)]), info

    found, slopes, info = jax.jit(lambda c: jax.jvp(values, (c,), (1.0,), has_aux=True))(1.0)
    assert info.converged
    np.testing.assert_allclose(found, [1e9 * np.cos(0.5), 1e-9 * np.exp(1.5)], rtol=1e-8)
    np.testing.assert_allclose(slopes, [-5e8 * np.sin(0.5), 1.5e-9 * np.exp(1.5)], rtol=1e-7)


def test_a_leaf_whose_peak_the_first_samples_only_graze():
    def f(x, y):
        return {
            "wide": np.cos(x * y),
            "narrow": np.exp(-1e4 * (np.square(x - 0.3) + (y + 0.2) ** 2)),
        }

    g, info = jh.approximate(f, UNIT, min_samples=500)
    assert info.converged
    assert g["narrow"](0.3, -0.2) == pytest.approx(1, abs=1e-11)
    assert g["wide"](0.5, 0.6) == pytest.approx(np.cos(0.3), abs=1e-11)


def test_atol_and_a_leaf_that_is_zero():
    def f(x):
        return {"zero": 0 * np.asarray(x), "rounding": np.sin(x) ** 2 + np.cos(x) ** 2 - 1, "x": x}

    g, info = jh.approximate(f, UNIT[:1], atol=1e-12)
    assert info.converged
    np.testing.assert_allclose(
        [each(0.3) for each in (g["zero"], g["rounding"], g["x"])], [0, 0, 0.3], atol=1e-12
    )


@pytest.mark.parametrize("budget", [None, 1000])
def test_an_array_whose_small_entry_is_not_resolved_warns(budget):
    def f(x, y):
        return np.array([2e11 * (1 + x + y), 1e-3 * math.sin(6 * x * y)])

    with pytest.warns(jh.ConvergenceWarning, match=r"Entry \[1\].*dict"):
        jh.approximate(f, UNIT, rtol=1e-4, max_samples=budget, min_samples=100)
    jh.approximate(f, UNIT, rtol=1e-4, atol=1.0, max_samples=budget, min_samples=100)


def test_a_thousand_entries_cost_about_the_samples_of_one():
    times = np.linspace(0, 1, 1000)
    f = Spy(lambda x, y: np.exp(-float(x) * times) * math.cos(y))
    g, info = jh.approximate(f, [(0, 1)] * 2, rtol=1e-4, max_samples=500)
    assert info.converged
    np.testing.assert_allclose(g(0.3, 0.6), f.f(0.3, 0.6), atol=3e-4)
