"""`cache`: finds the stored samples that belong to f, and adds new ones.

Samples are filed by `args`, and not by f's code, so that a harmless edit keeps them. Before they
are used, f is called again at a few of them, and at more if the file has not seen this f.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhyper._core.random import spread_points
from jaxhyper._sampling.eager.agreement import Agreement
from jaxhyper._sampling.eager.database import Database, Source
from jaxhyper._sampling.eager.fingerprint import earlier_fingerprint, fingerprint
from jaxhyper._sampling.eager.memo import node_tolerance
from jaxhyper._sampling.errors import describe_point
from jaxhyper._sampling.holdings import code_and_data
from jaxhyper._sampling.target import Target
from jaxhyper._sampling.traced.digest import jaxpr_digest
from jaxhyper._sampling.traced.trace import TracedFunction

# The text of `args` is only for people who read the file.
LONGEST_ARGS_TEXT = 200
# Stored samples that are always checked against f: the oldest, the largest and the newest.
NUM_CHECKS = 3
# After an edit, this share of them is checked too, within limits. The fewest find a change on a
# third of the domain, and the most one on about a tenth.
EDIT_SHARE, MIN_EDIT_CHECKS, MAX_EDIT_CHECKS = 0.03, 9, 30
# Even in a small file, most samples are saved.
MAX_SHARE = 0.2


class Samples(NamedTuple):
    """Stored samples, oldest first."""

    points: np.ndarray
    values: np.ndarray
    are_all: bool  #: whether none was left out for lying outside the domain


class SampleFile:
    """The samples of one f with one `args`."""

    def __init__(self, cache: Any, target: Target, f: Any, args: tuple[Any, ...]) -> None:
        self._domain = np.asarray(target.domain)
        ndim = len(self._domain)
        self._point = np.dtype((self._domain.dtype.newbyteorder("<"), (ndim,)))
        self._value = np.dtype((target.dtype.newbyteorder("<"), target.shape))
        layout = ndim, json.dumps(target.shape), self._point.base.str, self._value.base.str
        self._listing: tuple[Any, ...] | None = (repr(args)[:LONGEST_ARGS_TEXT], *layout)
        # Tracing shows the numbers that f closes over, so they need not be left to the checks.
        identity: Any = args, [] if target.on_host else jax.tree.leaves(target.parameters), layout
        if target.outputs is not None:
            identity += ([(repr(leaf.path), leaf.shape) for leaf in target.outputs.leaves],)
        family = fingerprint(identity)
        self._identity = identity
        self._source = Source(family, family, *_digests(target, f, args))
        self._database = Database(cache)

    def read(
        self, f: Callable[[np.ndarray], np.ndarray], agreement: Agreement, max_checks: int
    ) -> Samples:
        """The samples in the domain, once f has given some of them again.

        Raises:
            ValueError: if the file has samples for these `args`, and f does not give them.
        """
        own = self._source
        sources = self._database.sources(own.family)
        known = [each.key for each in sources if each.content == own.content]
        # The same code computes something else only if it closes over other values.
        siblings = {each.key for each in sources if each.code == own.code} - set(known)
        earlier = own.key if known else earlier_fingerprint(self._identity) or own.key
        keys = known or dict.fromkeys([*(each.key for each in sources), own.key, earlier])
        refusal = None
        for key in (key for key in keys if key not in siblings):
            samples = self._samples(key)
            if not len(samples.points):
                continue
            rows = self._rows_to_check(samples, 0 if known else max_checks)
            try:
                is_exact = self._compare(samples, rows, f, agreement)
            except _MismatchError as mismatch:
                # An earlier key may have held the samples of other `args`, unless f has matched it.
                if known or key == own.key or key != earlier:
                    refusal = refusal or mismatch
                continue
            self._source = own._replace(key=key)
            if is_exact and samples.are_all and not known:
                self._database.add_source(self._source)
            return samples
        if refusal is not None and (known or not siblings):
            raise ValueError(*refusal.args)
        key = known[0] if known else fingerprint(own) if siblings else own.key
        self._source = own._replace(key=key)
        samples = self._samples(key)
        if samples.are_all:
            self._database.add_source(self._source)
        return samples

    def write(self, points: np.ndarray, values: np.ndarray, seconds: float) -> None:
        """Add samples that took f so many seconds."""
        if self._listing is not None:
            self._database.add_function(self._source.key, *self._listing)
            self._listing = None
        data = points.astype(self._point.base).tobytes(), values.astype(self._value.base).tobytes()
        self._database.add_batch(self._source.key, *data, seconds)

    def close(self) -> None:
        """Close the file."""
        self._database.close()

    def _samples(self, key: str) -> Samples:
        points, values = map(np.frombuffer, self._database.batches(key), (self._point, self._value))
        lower, upper = self._domain.T
        slack = node_tolerance(self._domain)
        inside = ((points >= lower - slack) & (points <= upper + slack)).all(axis=1)
        return Samples(points[inside], values[inside], bool(inside.all()))

    def _rows_to_check(self, samples: Samples, max_further: int) -> list[list[int]]:
        """Those that are always checked, and then some that are spread over the domain."""
        count = len(samples.points)
        largest = int(np.abs(samples.values).reshape(count, -1).max(axis=1).argmax())
        first = list(dict.fromkeys([0, largest, count - 1, count // 2]))[:NUM_CHECKS]
        wanted = min(max(int(EDIT_SHARE * count), MIN_EDIT_CHECKS), MAX_EDIT_CHECKS)
        wanted = min(wanted, max_further, int(MAX_SHARE * count))
        lower, upper = self._domain.T
        shares = (samples.points - lower) / (upper - lower)
        further: list[int] = []
        for place in spread_points(wanted, len(lower)):
            distances = np.square(shares - place).sum(axis=1)
            distances[first + further] = np.inf
            further.append(int(distances.argmin()))
        return [first, further] if further else [first]

    def _compare(
        self,
        samples: Samples,
        groups: list[list[int]],
        f: Callable[[np.ndarray], np.ndarray],
        agreement: Agreement,
    ) -> bool:
        """Raise unless f agrees to the tolerance, and return whether it does so to rounding."""
        margin, rounding = agreement.margin(samples.values), agreement.rounding(samples.values)
        is_exact = True
        for rows in groups:
            points = np.clip(samples.points[rows], *self._domain.T)
            for point, stored, fresh in zip(points, samples.values[rows], f(points), strict=True):
                # A failure that is skipped gives NaN, which proves nothing either way.
                gap = np.abs(fresh - stored)
                is_exact &= bool((gap <= rounding).all())
                if (gap > margin).any():
                    raise _MismatchError(
                        f"`cache` '{self._database.path}' holds samples of another function: at "
                        f"the point {describe_point(point)} it has {stored}, and f gives {fresh}. "
                        "If f has changed, give another path or delete the file. If f is noisy, "
                        "set `rtol` or `atol` above its noise."
                    )
        return is_exact


class _MismatchError(Exception):
    """f does not give a stored sample. Unlike a `ValueError`, it cannot have come from f."""


def _digests(target: Target, f: Any, args: tuple[Any, ...]) -> tuple[str, str]:
    """Those of f's code, and of all that can be seen of what it computes."""
    code, data = code_and_data(f, args)
    if isinstance(target.function, TracedFunction):
        # Another JAX may trace the same code in another way.
        return fingerprint((code, jax.__version__)), jaxpr_digest(target.function.closed)
    content = fingerprint((code, data))
    return content, content
