"""Functions on which a search is apt to claim more than it has, or to give the wrong advice."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.cases import UNIT, check_points, numpy_error
from tests.helpers.series import numpy_values
from tests.models import MODELS
from tests.quick import compile_quickly  # noqa: F401
from tests.random_functions import NARROWEST, RandomFunction


def at(g, *point):
    return numpy_values(g, *np.array(point)[:, None])[0]


@pytest.mark.parametrize("is_budgeted", [False, True])
@pytest.mark.parametrize(("ndim", "dtype"), [(2, np.float32), *((n, float) for n in NARROWEST)])
@pytest.mark.slow
def test_no_false_report_on_random_functions(ndim, dtype, is_budgeted):
    # A build with a budget takes far longer, and the benchmark of honesty tries more of both kinds.
    count, num_converged = 8 if is_budgeted else 40 if ndim == 2 else 12, 0
    for seed in range(count):
        f = RandomFunction(seed, ndim, dtype, is_budgeted)
        with warnings.catch_warnings(action="ignore", category=jh.ConvergenceWarning):
            g, info = jh.approximate(f, f.domain, rtol=f.rtol, max_samples=f.max_samples)
        if info.converged:
            num_converged += 1
            estimate = 5 * info.error + 100 * np.finfo(dtype).eps
            assert f.true_error(g, 500) <= min(3 * f.rtol, estimate), seed
    assert num_converged >= (0.5 if is_budgeted else 0.9) * count


@pytest.mark.parametrize(
    ("half", "mean", "covariance", "rtol"),
    [
        (100, [11, 24], [[0.03, -0.05], [-0.05, 0.55]], 1e-4),
        (1, [0.06, 0.61], 0.005**2 * np.array([[1, 0.5], [0.5, 1]]), 1e-3),
    ],
)
def test_a_narrow_tilted_peak_that_was_sampled_is_kept(half, mean, covariance, rtol):
    def density(x, y):
        u = np.stack([x - mean[0], y - mean[1]], axis=-1)
        return np.exp(-(u @ np.linalg.inv(covariance) * u).sum(axis=-1) / 2)

    g, info = jh.approximate(density, [(-half, half)] * 2, rtol=rtol)
    assert info.converged
    np.testing.assert_allclose(g.integrate(), 2 * np.pi * np.linalg.det(covariance) ** 0.5, 0.01)


def test_a_normal_density_that_underflows_at_random_points():
    with jax.enable_x64(False):
        g, info = jh.approximate(lambda *x: jnp.exp(-sum(t**2 for t in x) / 2), [(-8, 8)] * 20)
    assert info.converged
    np.testing.assert_allclose(at(g, *[0] * 20), 1, rtol=1e-4)


def test_rounding_noise_gets_the_advice_to_set_atol():
    with pytest.warns(jh.ConvergenceWarning, match="STALLED.*`atol`"):
        jh.approximate(lambda x, y: np.sin(x + y) ** 2 + np.cos(x + y) ** 2 - 1, UNIT)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_tolerance_of_twenty_times_the_noise_is_met(ndim):
    def f(*x):
        return np.cos(x[0] + x[1] * x[-1]) + 5e-6 * np.sin(1e9 * np.square(sum(x) + x[0] / 3))

    g, info = jh.approximate(f, UNIT[:1] * ndim, rtol=1e-4)
    assert info.converged
    assert g.rank < 10


@pytest.mark.parametrize("ndim", [5, 10])
@pytest.mark.slow
def test_the_centre_of_a_broad_peak(ndim):
    weights = np.resize([0.8, 1.1, 0.2, 1.0, 1.1], ndim)
    for centre, budget in [(0, None), (0.3, None), (0.3, 20_000)]:

        def f(*x, centre=centre):
            return 1 / (1 + np.square(np.stack(x, axis=-1) - centre) @ weights)

        g, info = jh.approximate(f, UNIT[:1] * ndim, rtol=1e-5, max_samples=budget)
        assert info.converged
        assert abs(at(g, *[centre] * ndim) - 1) <= min(3e-5, 5 * info.error)


def test_the_centre_of_a_peak_under_a_wave_is_found():
    f = RandomFunction(40, 10)
    assert list(f.kinds) == ["peak", "wave"]
    g, info = jh.approximate(f, f.domain, rtol=f.rtol)
    assert info.converged
    assert f.true_error(g) <= min(3 * f.rtol, 5 * info.error)


def test_the_errors_of_a_sum_add_up():
    def f(*x):
        return sum(10 + t**2 - 10 * np.cos(2 * np.pi * t) for t in x)

    g, info = jh.approximate(f, [(-5.12, 5.12)] * 7, rtol=1e-10)
    assert numpy_error(f, g, [(-5.12, 5.12)] * 7) <= min(3e-10, 5 * info.error)


def test_the_noise_of_a_solver_is_not_taken_for_rank():
    def f(*x):
        x, times = np.stack(x, axis=-1)[..., None, :], np.linspace(0, 2, 12)
        steps = np.floor(9 + times * (x @ [2, 1.3, 0.7, 1.1]))
        smooth = np.cos(times * x[..., 0] * x[..., 1] + x[..., 2]) * np.exp(-times * x[..., 3] / 2)
        return smooth + 1e-6 * np.sin(steps * (1 + x.sum(axis=-1)))

    with pytest.warns(jh.ConvergenceWarning, match="STALLED"):
        g, info = jh.approximate(f, [(0, 1)] * 4)
    assert info.num_samples < 500_000
    assert numpy_error(f, g, [(0, 1)] * 4) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "domain", "rtol", "most"),
    [
        (MODELS["borehole"].using(np), MODELS["borehole"].domain, 1e-10, 20_000),
        (MODELS["piston"].using(np), MODELS["piston"].domain, 1e-10, 600_000),
        (lambda x, y, z: np.sin(300 * x) + np.cos(200 * y) * z, UNIT[:1] * 3, 1e-10, 20_000),
        (lambda x, y, z: np.cosh(3 * (x + y + z)) ** -2, UNIT[:1] * 3, 1e-12, 460_000),
    ],
)
def test_an_eager_call_grows_past_the_default_capacities(f, domain, rtol, most):
    g, info = jh.approximate(f, domain, rtol=rtol)
    assert info.converged
    assert info.num_samples < most
    assert numpy_error(f, g, domain, 500) <= 3 * rtol


@pytest.mark.slow
def test_a_kink_across_the_axes_ends_at_the_usual_limits():
    with pytest.warns(jh.ConvergenceWarning, match="MAX_DEGREE|MAX_RANK"):
        g, info = jh.approximate(lambda x, y: np.abs(x - y), UNIT, rtol=1e-10)
    # The finest grid within the usual limit has this degree.
    assert max(g.degree) <= 2560
    assert g.rank <= 256
    assert numpy_error(lambda x, y: np.abs(x - y), g, UNIT) <= 5 * info.error


def test_two_axes_pass_their_usual_degree_at_once():
    def f(x, y, z):
        return np.exp(np.sin(45 * x)) + np.sin(np.sin(85 * y)) * np.cos(z)

    g, info = jh.approximate(f, UNIT[:1] * 3, rtol=1e-12)
    assert info.converged
    assert numpy_error(f, g, UNIT[:1] * 3, 500) <= 3e-12


def test_a_kink_in_many_variables_ends_soon_and_names_its_axis():
    with pytest.warns(jh.ConvergenceWarning, match="MAX_DEGREE.*Axis 2.*piecewise"):
        _, info = jh.approximate(lambda *x: np.abs(x[2] - 0.3) * np.exp(sum(x)), UNIT[:1] * 5)
    assert info.num_samples < 10_000


def test_the_warning_for_noise_gives_a_tolerance_that_can_be_met():
    def f(x, y):
        return np.round(np.cos(x * y), 6)

    with pytest.warns(jh.ConvergenceWarning, match="STALLED.*noise") as caught:
        jh.approximate(f, UNIT)
    rtol = float(re.search(r"`rtol` to ([-\de]+)", str(caught[0].message))[1])
    assert rtol < 1e-4
    assert jh.approximate(f, UNIT, rtol=rtol)[1].converged


@pytest.mark.parametrize("seed", range(8))
def test_the_absolute_error_of_each_entry_is_near_the_truth(seed):
    random = np.random.default_rng(seed)
    ndim, rates = 1 + seed % 4, random.uniform(0.2, 2, (4, 3))
    sizes = 10 ** random.uniform(-1, 1, 3)

    def f(*x):
        return sizes / (1 + np.square(np.stack(x, axis=-1)) @ rates[:ndim])

    g, _ = jh.approximate(f, UNIT[:1] * ndim, rtol=10 ** random.uniform(-10, -6))
    x = check_points(UNIT[:1] * ndim)
    errors = np.abs(g(*x) - f(*x)).max(axis=0)
    assert (errors / 5 < g.absolute_error).all()
    assert (g.absolute_error < 100 * errors).all()
