"""How fast a series's coefficients fall along each axis, which sets the size of its tables."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxhyper._series.extent import in_use
from jaxhyper._series.series import Series


class Spectrum(NamedTuple):
    """For each function of an axis, bounds on its coefficient over all the other variables.

    Only their proportions count. Each entry of a value counts alike, however small it is.
    """

    sizes: np.ndarray
    #: Without the cancellation between the terms of a train.
    summands: np.ndarray


class Profile(NamedTuple):
    """The spectrum of each axis, and the ranks in use."""

    spectra: Sequence[Spectrum]
    ranks: Sequence[int]

    @staticmethod
    def worst(series: Series) -> "Profile":
        """What must be assumed of traced coefficients: that only the last ones count."""
        lasts = (np.eye(1, size, size - 1)[0] for size in series.sizes)
        return Profile([Spectrum(last, last) for last in lasts], series.ranks)

    @staticmethod
    def measure(series: Series) -> "Profile":
        """The profile of a concrete series."""
        arrays = jax.device_get(jax.tree.leaves(series.params))
        if not all(np.isfinite(array).all() for array in arrays):
            return Profile.worst(series)
        cores = [array.astype(np.promote_types(array.dtype, float)) for array in arrays]
        if not series.is_train:
            moduli, axes = np.abs(cores[0]).reshape(*series.sizes, -1), tuple(range(series.ndim))
            moduli = _unit(moduli, axes).sum(-1)
            sums = (moduli.sum(axes[:k] + axes[k + 1 :]) for k in axes)
            return Profile([Spectrum(each, each) for each in sums], ())
        cores = _balanced(cores)
        spectra = map(Spectrum, _sizes(cores), _sizes(list(map(np.abs, cores)), cancels=False))
        return Profile(list(spectra), [int(rank) for rank in in_use(arrays)[1]])


def _unit(array: np.ndarray, axes: tuple[int, ...] | None = None) -> np.ndarray:
    largest = np.abs(array).max(axes)
    return array / np.where(largest == 0, 1, largest)


def _balanced(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The train, up to a factor for each entry of its value, with columns whose largest is 1."""
    result, scales = [], np.ones(1)
    for core in cores:
        core = scales[:, None, None] * core.reshape(*core.shape[:2], -1)
        result.append(_unit(core, (0, 1)))
        scales = _unit(np.abs(core).max((0, 1)))
    return result


def _fronts(cores: Sequence[np.ndarray], cancels: bool) -> list[np.ndarray]:
    """For each core a matrix M such that the train before it is at most Σ |M v| on any vector v."""
    factor, heights = np.eye(len(cores[0])), np.ones(len(cores[0]))
    fronts = [factor if cancels else heights[None]]
    for core in cores[:-1]:
        if not cancels:
            fronts.append(_unit(fronts[-1] @ core.sum(1)))
            continue
        # In orthonormal functions little is left to cancel. No basis function exceeds 1.
        core = np.tensordot(factor, core, 1)
        U, S, V = np.linalg.svd(core.reshape(-1, core.shape[2]), full_matrices=False)
        factor = _unit(S[:, None] * V)
        heights = _unit(heights @ np.abs(U).reshape(*core.shape[:2], -1).sum(1))
        fronts.append(heights[:, None] * factor)
    return fronts


def _sizes(cores: list[np.ndarray], cancels: bool = True) -> list[np.ndarray]:
    lefts = _fronts(cores, cancels)
    # An entry of the value may be small only because its terms cancel.
    scales = np.abs(np.tensordot(lefts[-1], cores[-1], 1)).max((0, 1))
    cores = [*cores[:-1], cores[-1] / np.where(scales == 0, 1, scales)]
    rights = _fronts([core.T for core in reversed(cores)], cancels)[::-1]
    triples = zip(lefts, cores, rights, strict=True)
    return [np.abs(np.tensordot(a, core, 1) @ b.T).sum((0, 2)) for a, core, b in triples]
