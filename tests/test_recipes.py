"""Each recipe of docs/recipes.md gives the right result, and its warnings are true."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.pages import PAGES, examples, run_examples
from tests.quick import compile_quickly  # noqa: F401

# Importing orbax uses a class that the newest JAX has deprecated.
pytestmark = pytest.mark.filterwarnings(
    "ignore:jax.sharding.SingleDeviceSharding:DeprecationWarning"
)

OPENING, *PARTS = re.split(r"^#{2,} (.*)\n", PAGES["recipes.md"].read_text("utf-8"), flags=re.M)
SECTIONS = dict(zip(PARTS[::2], PARTS[1::2], strict=True))
OPTIMISE = "Optimise a parameter of f"
NUTS = "g as the likelihood in NUTS"
TRAIN = "Train g's coefficients"
FIT = "Fitting parameters"
SCAN = "g as the carry of a `scan`"


def recipe(*titles, **replaced):
    """The names that some sections define. Those of the first can be given other values."""
    names = {"__name__": __name__}
    run_examples(OPENING + SECTIONS[titles[0]], titles[0], names)
    names |= replaced
    for title in titles[1:]:
        run_examples(SECTIONS[title], title, names)
    return types.SimpleNamespace(**names)


def spline_of_low_rank():
    x, y = np.linspace(0, 1, 6), np.linspace(0, 2, 6)
    return jh.from_grid((x, y), 1 + np.outer(x, y), basis="piecewise", rtol=1e-10)[0]


def assert_same_breaks(g, h):
    jax.tree.map(np.testing.assert_array_equal, (g.domain, g.breaks), (h.domain, h.breaks))


def test_every_recipe_has_a_test():
    tested = {OPTIMISE, NUTS, TRAIN, "Equinox", "Flax NNX", "Orbax", FIT, SCAN, "With a tolerance"}
    assert {title for title, text in SECTIONS.items() if examples(text)} == tested


@pytest.mark.slow
def test_optax_moves_a_parameter_through_refit_and_searches_again():
    page = recipe(OPTIMISE)
    t, weights = np.polynomial.legendre.leggauss(40)
    values = np.exp(-np.exp(float(page.log_c)) * (t[:, None] ** 2 + np.outer(t, t) + t**2))
    assert weights @ values @ weights == pytest.approx(0.5, rel=1e-7)
    assert 1 < page.num_searches < 5


@pytest.mark.slow
def test_nuts_draws_from_the_posterior_of_the_simulator():
    page = recipe(NUTS)
    grid = np.stack(np.meshgrid(*np.linspace(*page.ranges.T, 40).T), axis=-1).reshape(-1, 2)
    misfits = np.array([page.pendulum(*point) - page.measured for point in grid]) / 0.05
    density = np.exp(-(misfits**2).sum(axis=1) / 2)
    mean = np.average(grid, axis=0, weights=density)
    deviation = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=density))
    draws = np.asarray(page.draws)
    assert (abs(draws.mean(axis=0) - mean) < 0.15 * deviation).all()
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.15)


@pytest.mark.slow
def test_equinox_trains_the_coefficients_alone():
    page = recipe(TRAIN, "Equinox")
    assert page.loss(page.model) < 1e-3 < 0.1 < page.loss(page.g)
    assert page.model.scale != 1
    assert_same_breaks(page.model.g, page.g)

    free, fixed = page.eqx.partition(page.Scaled(page.g, jnp.ones(())), page.eqx.is_array)
    moved, _ = page.step(free, fixed, page.adam.init(free))
    assert abs(moved.g.domain - page.g.domain).max() > 0.01


@pytest.mark.slow
def test_the_training_recipes_keep_the_breaks_of_a_train():
    g = spline_of_low_rank()
    for title in ("Equinox", "Flax NNX"):
        page = recipe(TRAIN, title, g=g)
        assert page.loss(page.model) < 1e-2 < 0.1 < page.loss(g)
        assert_same_breaks(page.model.g, g)


@pytest.mark.slow
def test_nnx_trains_the_coefficients_alone():
    page = recipe(TRAIN, "Flax NNX")
    nnx, g = page.nnx, page.g
    assert page.loss(page.model) < 1e-3
    assert_same_breaks(page.model.g, g)

    class Wrong(nnx.Module):
        def __init__(self, held):
            self.g = held

        def __call__(self, x, y):
            return self.g(x, y)

    def after_a_step(held):
        model = Wrong(held)
        page.step(model, nnx.Optimizer(model, page.adam, wrt=nnx.Param))
        return model.g

    np.testing.assert_array_equal(after_a_step(nnx.data(g)).params, g.params)
    *_, domain = jax.tree.leaves(after_a_step(nnx.Param(g)))
    assert abs(domain - g.domain).max() > 0.01


def test_orbax_restores_g_into_the_right_template(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = recipe(TRAIN, "Orbax")
    assert page.restored["g"](0.5, 0.5) == pytest.approx(0.5)

    other = jh.from_coefficients(np.zeros((3, 3)), page.box, basis="legendre")
    with page.ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "square", {"g": page.g.with_params(jnp.ones((3, 3)))})
        checkpointer.wait_until_finished()
        wrong = checkpointer.restore(tmp_path / "square", {"g": other})["g"]
    # At the centre, 1 + T₁ + T₂ is 0, and 1 + P₁ + P₂ is 1/2.
    assert wrong(0.5, 1.0) == pytest.approx(0.25)


@pytest.mark.slow
def test_orbax_restores_the_breaks_of_a_train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = recipe(TRAIN, "Orbax", g=spline_of_low_rank())
    assert page.restored["g"](0.5, 0.5) == pytest.approx(2.5)
    assert_same_breaks(page.restored["g"], page.g)


@pytest.mark.slow
def test_an_unbounded_fit_comes_back_from_outside_the_domain():
    page = recipe(FIT)
    truth = [0.15, 2.8]
    np.testing.assert_allclose([page.unbounded, page.bounded], [truth, truth], atol=1e-6)
    for start in np.random.default_rng(0).uniform(*np.asarray(page.surrogate.domain).T, (20, 2)):
        found = page.optx.least_squares(page.residuals, page.solver, start, "extrapolate").value
        np.testing.assert_allclose(found, truth, atol=1e-6)

    # Past the lower bound of the decay, only extrapolation has a slope that leads back.
    def slope(outside):
        return jax.grad(lambda d: (page.residuals([d, 2.8], outside) ** 2).sum())(0.09)

    assert slope("extrapolate") < 0
    assert slope("clamp") == 0
    assert np.isnan(slope("nan"))


def assert_is_the_value_of_capital(value, tolerance):
    alpha, beta, k = 0.3, 0.9, np.linspace(0.05, 0.5, 9)
    share = alpha * beta
    level = (np.log(1 - share) + share / (1 - share) * np.log(share)) / (1 - beta)
    np.testing.assert_allclose(value(k), level + alpha / (1 - share) * np.log(k), rtol=tolerance)


@pytest.mark.slow
def test_value_iteration_reaches_the_closed_form():
    assert_is_the_value_of_capital(recipe(SCAN).value, 1e-8)


@pytest.mark.slow
def test_value_iteration_to_a_tolerance_reaches_the_closed_form():
    assert_is_the_value_of_capital(recipe(SCAN, "With a tolerance").value, 1e-6)
