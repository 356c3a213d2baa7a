"""Finding the breaks of a piecewise axis, by bisection.

The idea is the edge detection of Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns" (2010).
A piece that is not resolved is searched on its worst fibre alone. For a cut in the bracket, both
parts of the piece are tried. If just one is resolved, the trouble lies on the other side of the
cut, and the bracket halves. That closes in on a kink or a jump, where both are. If neither is, the
piece is split anyway, which grades the pieces towards a singular point.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from jaxhyper._adaptive.fibres import pieces as piecewise
from jaxhyper._adaptive.fibres.pieces import NUM_NODES, Misses, Pieces
from jaxhyper._adaptive.requests import Request
from jaxhyper._core.arrays import true_first
from jaxhyper._core.backend import xp
from jaxhyper._core.buffers import extent
from jaxhyper._core.compact import take

# A bracket is cut at 0 if that lies at least this share of its width inside it.
ZERO_DEPTH = 1 / 8
# The searched fibre must be resolved with this margin, so that the others are too.
MARGIN = 3


def _cuts(brackets: Array) -> Array:
    lower, upper = brackets[..., 0], brackets[..., 1]
    # Only 0 itself will do for a break at 0, since floats crowd there.
    holds_zero = xp.minimum(-lower, upper) > ZERO_DEPTH * (upper - lower)
    return xp.where(holds_zero, 0, lower / 2 + upper / 2)


def _parts(bounds: Array, cuts: Array) -> Array:
    ends = xp.stack([bounds[..., 0], cuts, cuts, bounds[..., 1]], axis=-1)
    return ends.reshape(*cuts.shape, 2, 2)


def choose(pieces: Pieces, most: Array) -> Pieces:
    """Search the worst pieces that are due, up to `most` on each axis."""
    errors = xp.where(pieces.is_due, pieces.misses.errors, -1)
    places = xp.argsort(xp.argsort(-errors, stable=True), stable=True)
    return pieces._replace(is_searched=pieces.is_due & (places < most[:, None]))


def request(pieces: Pieces, on_fibres: Callable[[Array, Array, Array], Array]) -> Request:
    """The worst fibre of each piece that is being searched, on both sides of the cut."""

    def locate(axes: Array, index: Sequence[Array]) -> tuple[Array, Array]:
        order = true_first(pieces.is_searched)
        numbers = axes * pieces.capacity + take(order, axes, index[0])
        places = numbers * (2 * NUM_NODES) + index[1]
        table = piecewise.nodes(_parts(pieces.bounds, _cuts(pieces.brackets)))
        slots = take(pieces.misses.slots.ravel(), numbers)
        points = on_fibres(axes, slots, take(table.ravel(), places))
        # Only the last axis has further entries, and there the sketch index is 0.
        entries = take(pieces.misses.entries.ravel(), numbers).astype(points.dtype)
        return xp.hstack([points[:, :-1], points[:, -1:] - entries[:, None]]), places

    counts = pieces.is_searched.sum(axis=1, dtype=np.int32)
    shapes = xp.stack([counts, xp.full_like(counts, 2 * NUM_NODES)], axis=1)
    return Request(shapes, 0 * shapes, locate)


def bisect(pieces: Pieces, domain: Array, allowed: Array, harmless: Array) -> Pieces:
    """Take in the trials: narrow each bracket, or split its piece."""
    brackets, cuts = pieces.brackets, _cuts(pieces.brackets)
    parts = _parts(pieces.bounds, cuts)
    trials = pieces.trials.reshape(-1, NUM_NODES, 1)
    errors = piecewise.errors_of(trials, parts.reshape(-1, 2), harmless / MARGIN)
    errors = errors.reshape(brackets.shape)
    is_good = errors <= allowed / MARGIN
    is_narrow = piecewise.is_too_narrow(parts, domain)
    is_spent = brackets[..., 1] - brackets[..., 0] <= 2 * np.finfo(cuts.dtype).eps * xp.abs(cuts)
    splits = (is_good[..., 0] == is_good[..., 1]) | is_narrow.any(axis=2) | is_spent
    splits &= pieces.is_searched
    narrowed = xp.where(is_good & pieces.is_searched[..., None], cuts[..., None], brackets)

    # If the bracket has left just one end, the part up to there is resolved, and is split off.
    has_moved = brackets != pieces.bounds
    is_one_sided = ~is_good.any(axis=2) & (has_moved[..., 0] != has_moved[..., 1])
    is_resolved = is_one_sided[..., None] & has_moved
    cuts = xp.where(is_one_sided, xp.where(has_moved, brackets, 0).sum(axis=2), cuts)
    is_due = ~(is_good | is_resolved | is_narrow)
    return _split(
        pieces._replace(brackets=narrowed), splits, _parts(pieces.bounds, cuts), errors, is_due
    )


def _split(pieces: Pieces, splits: Array, parts: Array, errors: Array, is_due: Array) -> Pieces:
    """Let the left part of each piece that `splits` keep its slot, and give the right a new one."""
    counts = pieces.counts + splits.sum(axis=1, dtype=np.int32)
    axes, slots = np.indices((len(counts), extent(counts.max(), pieces.capacity)), np.int32)
    numbers = slots - pieces.counts[:, None]
    is_right = (numbers >= 0) & (slots < counts[:, None])
    order = true_first(splits)
    parents = take(order, axes, xp.clip(numbers, 0, pieces.capacity - 1))
    parents = xp.where(is_right, parents, np.minimum(slots, pieces.capacity - 1))
    is_part = is_right | ((numbers < 0) & take(splits, axes, parents))

    def inherited(table: Array) -> Array:
        return take(table, axes, parents)

    def updated(table: Array, of_parts: Array) -> Array:
        own = take(of_parts, axes, parents, is_right.astype(np.int32))
        return xp.where(
            is_part.reshape(is_part.shape + (1,) * (own.ndim - 2)), own, inherited(table)
        )

    misses = Misses(*map(inherited, pieces.misses))
    in_use = slots < counts[:, None]
    return Pieces(
        counts=counts,
        bounds=updated(pieces.bounds, parts),
        is_sampled=inherited(pieces.is_sampled) & ~is_part & in_use,
        misses=misses._replace(errors=updated(pieces.misses.errors, errors)),
        is_due=updated(pieces.is_due, is_due) & in_use,
        is_searched=xp.zeros_like(is_part),
        brackets=updated(pieces.brackets, parts),
        trials=xp.zeros_like(pieces.trials, shape=(*is_part.shape, 2, NUM_NODES)),
    )
