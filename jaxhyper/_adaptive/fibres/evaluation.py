"""The values of an axis's fibres at many coordinates, from their series as they will be chopped."""

import numpy as np
from jax import Array

from jaxhyper._adaptive.fibres.fibres import Fibres, locate, on_own_piece, waves
from jaxhyper._adaptive.layout import COEFFICIENT_TILE, FIBRE_TILE, Layout
from jaxhyper._core.arrays import matmul
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent, for_range
from jaxhyper._core.compact import get, multiple_angles, overwrite, window


def evaluate_fibres(
    layout: Layout, fibres: Fibres, domain: Array, axis: Array, x: Array, count: Array, sets: int
) -> Array:
    """The first `count` fibres of the sets from `axis` on, in shape `(sets, rank, n)`."""
    size, num_slots = get(fibres.resolution.sizes, axis), fibres.series.shape[1]
    terms = extent(xp.minimum(size + size % 2, 2 * COEFFICIENT_TILE), layout.term_tile)
    tile = min(extent(count, 2 * FIBRE_TILE), num_slots)

    piece, cos, sin = locate(layout, fibres, domain, axis, x)
    frequencies = waves(layout, axis, np.arange(terms + 1, dtype=np.int32))[0]
    cosines, sines = multiple_angles(cos, sin, frequencies, terms)

    def add_terms(start: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The waves of this tile are those of the first, turned by the angle with this cos and sin.
        total, cos, sin = state
        places = start + xp.arange(terms, dtype=np.int32)[:, None]
        rows = cosines[:terms] * cos - sines[:terms] * sin
        if layout.is_periodic.any():
            is_sine = waves(layout, axis, places)[1]
            rows = xp.where(is_sine, sines[:terms] * cos + cosines[:terms] * sin, rows)
        rows = on_own_piece(layout, rows, places, piece[None]).astype(layout.dtype, copy=False)

        def add_fibres(slot: Array, total: Array) -> Array:
            # The last tile starts early rather than overrun.
            top = xp.minimum(slot, num_slots - tile)
            is_due = (top + xp.arange(tile, dtype=np.int32) >= slot)[:, None] & (places < size).T
            series = xp.where(
                is_due, window(fibres.series, (sets, tile, terms), axis, top, start), 0
            )
            sums = matmul(series.reshape(-1, terms), rows).reshape(sets, tile, -1)
            return overwrite(total, window(total, (sets, tile), 0, top) + sums, 0, top)

        return (
            for_range(0, count, tile, add_fibres, total),
            cosines[terms:] * cos - sines[terms:] * sin,
            sines[terms:] * cos + cosines[terms:] * sin,
        )

    total = xp.zeros((sets, num_slots, len(x)), layout.dtype)
    start = total, xp.ones_like(cos)[None], xp.zeros_like(sin)[None]
    return for_range(0, size, terms, add_terms, start)[0]
