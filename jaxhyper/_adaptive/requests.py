"""The samples that a stage of the search still lacks, and where their values go."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._core import random
from jaxhyper._core.arrays import real_dtype
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.buffers import scatter
from jaxhyper._core.compact import divide, take, window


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

    # All tables in one vector, after the two numbers that pad them: further arrays are empty, and
    # further axes have length 1.
    tables = [table for each in requests for table in (each.shapes, each.known)]
    numbers = xp.concatenate([np.arange(2, dtype=np.int32), *(table.ravel() for table in tables)])
    sources, start = np.zeros((len(tables) + 2, num_arrays, num_axes), np.int32), 2
    for places, table in zip(sources, tables, strict=False):
        places[: len(table)] = 1
        places[: len(table), : table.shape[1]] = start + np.arange(table.size).reshape(table.shape)
        start += table.size

    def locator(request: Request) -> Any:
        return lambda arrays, index: request.locate(arrays, index[: request.shapes.shape[1]])

    # If none is wanted, the last two tables are those of an empty request.
    branch = len(requests) - sum((len(requests) - k) * flag for k, flag in enumerate(is_wanted))
    shapes, known = take(numbers, window(sources, (2,), 2 * branch))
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
