"""Judge whether a fit that matches its data can be trusted between them.

The gain is the most that errors in the data grow anywhere in the domain, as a ratio of standard
deviations. The swing is the error that this leaves in g, in units of the data's range.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxhyper._basis import Basis
from jaxhyper._core.backend import xp
from jaxhyper._data.data import NEGLIGIBLE

# With fewer points to spare than this, the residual does not show how large the errors are.
MIN_SPARE = 4
# Points per coefficient at which the gain is measured on an axis: enough to see each of its peaks.
PROBES_PER_TERM = 4
# Points at which it is measured in a box, and those of them that are corners, where it is largest.
NUM_PROBES, NUM_CORNERS = 1024, 128


def axis_probes(basis: Basis, size: int) -> np.ndarray:
    """Points of [-1, 1] that see every peak of a series of `size` terms."""
    probes = basis.circle_points(2 * PROBES_PER_TERM * size)
    return probes[::2] if basis.periodic else np.unique(probes)


def box_probes(bases: Sequence[Basis], sizes: Sequence[int]) -> list[np.ndarray]:
    """For each axis, the reference coordinates of points that cover the box."""
    random, columns = np.random.default_rng(0), []
    for basis, size in zip(bases, sizes, strict=True):
        inner = random.choice(axis_probes(basis, size), NUM_PROBES - NUM_CORNERS)
        columns.append(np.concatenate([inner, random.choice([-1, 1], NUM_CORNERS)]))
    return columns


def random_signs(shape: tuple[int, ...], dtype: Any) -> Array:
    """Fixed errors of ±1, whatever the user's settings for random numbers."""
    state = xp.arange(math.prod(shape), dtype=np.uint32)
    # Each round of multiplying and folding mixes every bit of the index into the highest.
    for _ in range(3):
        state = (state ^ (state >> 15)) * np.uint32(0x9E3779B1) + np.uint32(1)
    return (2 * (state >> 31).astype(dtype) - 1).reshape(shape)


def deviation(residual: Any, spare: float) -> Any:
    """The errors' standard deviation in the worst component, given the points to spare."""
    squares = (abs(residual) ** 2).reshape(-1, residual.shape[-1]).sum(axis=0).max()
    return (squares / max(spare, 1)) ** 0.5


def last_terms(tensor: Any, axes: Sequence[int]) -> Any:
    """The largest coefficient among the last two on these axes, which an interpolant swings by.

    Two, since symmetry can make every other one zero.
    """
    tails = [abs(xp.moveaxis(tensor, axis, 0)[1:][-2:]).max(initial=0) for axis in axes]
    return xp.stack([xp.zeros((), tensor.real.dtype), *tails]).max()


def is_unstable(gain: Any, swing: Any, harmless_gain: float) -> Any:
    """Whether errors grow by much, and to a size that matters. What is not finite is unstable.

    A moderate gain is confined to the corners, so it must reach more of the range: 1 / gain.
    """
    return ~((gain <= harmless_gain) | (swing <= NEGLIGIBLE) | (swing * gain <= 1))


def describe(gain: Any, swing: Any) -> str:
    """The facts for a warning."""
    return (
        f"away from the points, errors in the data grow up to {float(gain):.0e} times, so g may be "
        f"off by {float(swing):.0e} times the data's range"
    )
