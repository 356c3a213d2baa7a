"""The samples that a stage of the search still lacks, and where their values go."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._core import random
from jaxhyper._core.arrays import fit_shape, real_dtype
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import scatter
from jaxhyper._core.compact import divide, take


class Request(NamedTuple):
    """Some arrays of samples, each known in a leading corner. The rest is numbered from 0."""

    shapes: Array  #: (arrays, axes)
    known: Array  #: (arrays, axes): the shape of the known corner
    #: From an array's number and an index on each axis to points and their flat places in a buffer.
    locate: Callable[[Array, Sequence[Array]], tuple[Array, Array]]

    @property
    def counts(self) -> Array:
        """The samples that each array lacks."""
        return _product(self.shapes) - _product(self.known)

    @property
    def total(self) -> Array:
        """The samples that all lack."""
        return self.counts.sum(dtype=np.int32)

    def entries(self, numbers: Array) -> tuple[Array, Array]:
        """The points and the places of the samples with these numbers, each below `total`."""
        # Slab k is inside the known corner on the axes before k, and outside it on axis k.
        num_axes = self.shapes.shape[1]
        slab, axis = np.arange(num_axes)[:, None], np.arange(num_axes)
        shapes, known = self.shapes[:, None], self.known[:, None]
        starts = xp.where(axis == slab, known, 0).reshape(-1, num_axes)
        extents = xp.where(axis < slab, known, shapes).reshape(-1, num_axes) - starts
        sizes = _product(extents)
        ends = xp.cumsum(sizes, dtype=np.int32)

        slabs = xp.searchsorted(ends, numbers, "right", method="compare_all").astype(np.int32)
        table = take(xp.hstack([starts, extents, (ends - sizes)[:, None]]), slabs)
        rest, index = numbers - table[:, -1], []
        for k in reversed(range(num_axes)):
            rest, offset = divide(rest, table[:, num_axes + k])
            index.append(table[:, k] + offset)
        return self.locate(divide(slabs, num_axes)[0], index[::-1])


def one_of(requests: Sequence[Request], is_wanted: Sequence[Array]) -> Request:
    """The request that is wanted, if any. Compiled code then numbers the samples in one place."""
    if len(requests) == 1:
        return requests[0]
    num_arrays, num_axes = np.max([each.shapes.shape for each in requests], axis=0)

    def padded(table: Array) -> Array:
        """Further axes have length 1, and further arrays are empty."""
        return fit_shape(fit_shape(table - 1, [len(table), num_axes]) + 1, [num_arrays])

    def locator(request: Request) -> Any:
        return lambda arrays, index: request.locate(arrays, index[: request.shapes.shape[1]])

    pairs = list(zip(is_wanted, requests, strict=True))
    shapes: Any = sum(flag * padded(request.shapes) for flag, request in pairs)
    known: Any = sum(flag * padded(request.known) for flag, request in pairs)
    branch = sum(k * flag for k, flag in enumerate(is_wanted))
    return Request(
        shapes, known, functools.partial(lax.switch, branch, list(map(locator, requests)))
    )


def _product(shapes: Array) -> Array:
    return functools.reduce(xp.multiply, shapes.T)


def mix(values: Array, sketches: Array) -> Array:
    """One number for each row of `values`: a random mixture, or entry e for the sketch index −e."""
    if values.shape[1] == 1:
        return values[:, 0]
    weights = random.weights(sketches[:, None], 0, values.shape[1:], real_dtype(values.dtype))
    # The errors of many entries add like noise, but the largest is some three times the mean.
    norm = max(values.shape[1] ** 0.5 / 3, 1)
    entries = take(values, xp.arange(len(values)), xp.maximum(-sketches, 0))
    return xp.where(sketches <= 0, entries, (weights * values).sum(axis=1) / norm)


def store_further_entries(buffer: Array, places: Array, sketches: Array, values: Array) -> Array:
    """Where the sketch index is 0, let the entries after the first follow along the first axis."""
    if values.shape[1] == 1:
        return buffer
    places = xp.where(sketches == 0, places, buffer.size)
    offsets = buffer[0].size * np.arange(1, values.shape[1], dtype=np.int32)
    return scatter(buffer, places[:, None] + offsets[None], values[:, 1:])
