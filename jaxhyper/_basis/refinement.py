"""Bring series on different axes to the same breaks."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._basis.chebyshev import times_t
from jaxhyper._basis.pieces import ChebyshevPieces, ratio
from jaxhyper._core import loops
from jaxhyper._core.arrays import (
    fit_shape,
    is_traced,
    map_blocks,
    matmul,
    real_dtype,
    scale_rows,
)
from jaxhyper._core.backend import at, lax, to_jax, uses_numpy, xp

# Entries of the change-of-interval matrices that exist at once.
MATRIX_ENTRIES = 2**22


class Refinement(NamedTuple):
    """New pieces for an axis, each of which lies within an old one."""

    axis: ChebyshevPieces
    #: The old piece of each new one. With None it is the piece that holds the lower end.
    parents: Array | None = None


def _same(a: Array, b: Array) -> bool:
    return a is b or (not is_traced((a, b)) and np.array_equal(a, b))


def common_breaks(a: Axis, b: Axis) -> tuple[Refinement | None, Refinement | None]:
    """What brings two axes on one interval to the same kind and breaks. None is no change."""
    if not (a.is_piecewise or b.is_piecewise):
        return None, None
    if a.is_piecewise and b.is_piecewise and _same(a.breaks, b.breaks):
        if type(a) is type(b) and a.with_degree(b.degree).size == b.size:
            return None, None
        own = xp.arange(a.num_pieces) if is_traced(a.breaks) else None
        breaks, parents = a.breaks, (own, own)
    elif is_traced((a.breaks, b.breaks)):
        breaks, parents = _merge(a.breaks, b.breaks)
    else:
        first, second = np.asarray(a.breaks), np.asarray(b.breaks)
        inner = second[(second > max(first[0], second[0])) & (second < min(first[-1], second[-1]))]
        merged: Any = np.union1d(first, inner)
        breaks, parents = merged if uses_numpy() else to_jax(merged), (None, None)
    left, right = (
        Refinement(ChebyshevPieces(breaks, axis.chebyshev_degree), each)
        for axis, each in zip((a, b), parents, strict=True)
    )
    return left, right


def _merge(first: Array, second: Array) -> tuple[Array, tuple[Array, Array]]:
    """Both sets of breaks in order, and the parents of the pieces between them.

    A break that both have stays twice, since the two may move apart under a derivative.
    """
    # The bounds of the two may differ by rounding.
    theirs = xp.where(second[1:-1] >= xp.minimum(first[-1], second[-1]), first[-1], second[1:-1])
    inner = xp.concatenate([first[1:-1], xp.where(theirs < first[0], first[0], theirs)])
    order = xp.argsort(lax.stop_gradient(inner), stable=True)
    passed = xp.pad(xp.cumsum(order < len(first) - 2), (1, 0))
    breaks = xp.concatenate([first[:1], inner[order], first[-1:]])
    return breaks, (passed, xp.arange(len(passed)) - passed)


def refine(axis: Axis, refinement: Refinement, coefficients: Array) -> Array:
    """The coefficients of the same function on `refinement.axis`."""
    new, parents = refinement
    lower, upper = new.breaks[:-1], new.breaks[1:]
    parents = axis.locate(lower)[0] if parents is None else parents
    parents = xp.minimum(parents, axis.num_pieces - 1)
    start, stop = axis.breaks[parents], axis.breaks[parents + 1]
    real = real_dtype(coefficients.dtype)
    centres = ratio((lower - start) - (stop - upper), stop - start).astype(real)
    scales = ratio(new.spans, axis.spans[parents]).astype(real)
    series = axis.to_chebyshev(coefficients)
    terms, rest = series.shape[1], series.shape[2:]
    series = series.reshape(len(series), terms, math.prod(rest))

    def on_pieces(pieces: Array) -> Array:
        matrices = _change_of_interval(centres[pieces], scales[pieces], terms)
        matrices = fit_shape(matrices.T, [len(pieces), new.degree + 1])
        return matmul(matrices.astype(series.dtype), series[parents[pieces]])

    local = map_blocks(on_pieces, new.num_pieces, max(MATRIX_ENTRIES // terms**2, 1))
    return scale_rows(~new.is_padding, local).reshape(new.size, *rest)


def _change_of_interval(centres: Array, scales: Array, terms: int) -> Array:
    """Entry (k, j, p) is the coefficient of Tⱼ in Tₖ(centres[p] + scales[p] · t).

    Unlike sampling, the recurrence keeps the digits of the slope on a very narrow piece.
    """

    def times_x(series: Array) -> Array:
        return centres[None] * series + scales[None] * times_t(series)

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * times_x(current) - previous), current

    one = at(xp.zeros_like(centres, shape=(terms, len(centres))))[0].set(1)
    return loops.scan(step, (times_x(one), one), length=terms)[1]
