"""The cross alone within a budget, as it runs under a transformation or after the regression."""

import itertools

import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._adaptive.cross.candidates import Gaps, Move, move
from jaxhyper._adaptive.drivers import eager
from jaxhyper._adaptive.regression import schedule
from jaxhyper._core.backend import using_numpy
from tests.cases import UNIT, numpy_error
from tests.models import MODELS
from tests.sampling.evaluators import Spy

pytestmark = pytest.mark.filterwarnings("ignore::jaxhyper.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _no_regression(monkeypatch):
    monkeypatch.setattr(schedule, "serves", lambda *_: False)


def error_within(f, domain, budget, rtol):
    spy = Spy(f)
    g, info = jh.approximate(spy, domain, rtol=rtol, max_samples=budget)
    assert spy.count == info.num_samples <= budget
    return numpy_error(f, g, domain, 500)


@pytest.mark.slow
def test_a_run_that_is_cut_short_is_within_a_digit_of_one_that_aimed_lower():
    budgets = {"borehole": 1000, "f2": 600, "OTL circuit": 700, "Friedman": 600, "wing weight": 400}
    ratios = []
    for name, share in itertools.product(budgets, (0.8, 1, 1.2)):
        f, domain, budget = MODELS[name].using(np), MODELS[name].domain, int(share * budgets[name])
        tight, *loose = (error_within(f, domain, budget, rtol) for rtol in (1e-12, 1e-3, 1e-4))
        ratios.append(tight / min(loose))
    assert np.exp(np.log(ratios).mean()) < 10


@pytest.mark.parametrize("budget", [900, 1300, 1700])
def test_a_sweep_with_no_samples_left_keeps_the_train(budget, monkeypatch):
    """A compiled search returns its last g, so the eager one's memory is switched off."""
    monkeypatch.setattr(eager, "_better_of", lambda layout, earlier, last: last)
    f, domain = MODELS["borehole"].using(np), MODELS["borehole"].domain
    assert error_within(f, domain, budget, 1e-12) < 3e-2


def test_a_kink_leaves_samples_for_the_rank():
    def f(x, y):
        return 1e-3 * np.abs(x - 0.3) + 1e-3 * np.abs(y + 0.2) + np.cos(3 * x * y)

    assert error_within(f, UNIT, 700, 1e-12) < 1e-3


def test_fibres_are_not_refined_far_below_what_the_rank_leaves():
    def f(x, y):
        return 1 / (1 + 100 * (np.square(x) + y**2))

    assert max(jh.approximate(f, UNIT, max_rank=2)[0].degree) < 120


@pytest.mark.parametrize("seed", range(4))
def test_every_budget_is_kept(seed):
    random = np.random.default_rng(seed)
    for ndim in (1, 2, 4):
        f, budget = Spy(lambda *x: np.abs(sum(x) - 0.1) ** 3), int(10 ** random.uniform(1, 3.3))
        basis = random.choice(["chebyshev", "fourier", "piecewise"], ndim).tolist()
        _, info = jh.approximate(f, UNIT[:1] * ndim, basis=basis, max_samples=budget)
        assert f.count == info.num_samples <= budget


def test_candidates_reach_just_past_a_cluster_of_pivots_and_close_to_each():
    cuts = np.array([[0.0, 0.001, 0.002]])
    with using_numpy():
        gaps = Gaps.between(cuts, np.ones((1, 3), bool), np.array([[-1.0, 1.0]]))
        x = move(0, np.zeros((200, 1)), np.full(200, Move.INTO_GAPS), gaps)[:, 0]
    assert ((x > 0.002) & (x < 0.004)).mean() > 0.1
    assert (np.abs(x[:, None] - cuts).min(axis=1) < 1e-5).any()
