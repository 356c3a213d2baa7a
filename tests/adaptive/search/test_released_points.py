"""A search with no budget asks for the points of release 0.2.0, which users have in their caches.

The file holds 300 of that release's points for each of these calls, drawn at random.
"""

import pathlib

import numpy as np
import pytest
import scipy.spatial

import jaxhyper as jh
from tests.cases import UNIT

CALLS = {
    "peak": (
        lambda x, y: np.exp(1.3 * x * y) / (1 + 25 * ((x - 0.13) ** 2 + y * y)),
        UNIT,
        {"rtol": 1e-8},
    ),
    "wave": (
        lambda x, y: np.cos(60 * x * y + x) + 1 / (1 + 9 * (x - 0.2) ** 2 + 9 * y * y),
        UNIT,
        {"rtol": 1e-6},
    ),
    "kink": (
        lambda x, y: abs(x - 0.3) * np.exp(x * y) + y,
        UNIT,
        {"rtol": 1e-7, "basis": ("piecewise", "chebyshev"), "min_samples": 300},
    ),
    "periodic": (
        lambda x, y: np.exp(np.sin(np.pi * (x + y) + 0.3) + np.cos(np.pi * x)),
        UNIT,
        {"rtol": 1e-7, "basis": "fourier", "min_samples": 100},
    ),
    "five variables": (
        lambda *x: (1 + sum((1 + k / 5) * t / 5 for k, t in enumerate(x))) ** -3.0,
        [(0, 1)] * 5,
        {"rtol": 1e-6},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_nearly_all_are_asked_for_again(name):
    (f, domain, options), asked = CALLS[name], []

    def spy(*x):
        asked.append(np.column_stack([np.asarray(each) for each in x]))
        return f(*asked[-1].T).reshape(np.shape(x[0]))

    jh.approximate(spy, domain, **options)
    with np.load(pathlib.Path(__file__).with_name("files") / "points_0_2.npz") as released:
        distances = scipy.spatial.KDTree(np.vstack(asked)).query(released[name])[0]
    assert (distances < 1e-14).mean() > 0.95
