"""Take many points a chunk at a time, so that the work arrays stay small."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxhyper._core import compact
from jaxhyper._core.backend import checkpoint, lax, uses_numpy, xp
from jaxhyper._core.rules import batched_alike
from jaxhyper._series.evaluate.sums import is_at_most

# Entries of the work arrays for one chunk. On a CPU that is a few megabytes, which stay in cache.
CPU_ENTRIES = 2**19
# Loops that only read tables are so quick that starting them shows, so their chunks are longer.
TABLED_ENTRIES = 2**21
# An accelerator pays for each step that follows another, so it gets a few hundred megabytes.
ACCELERATOR_ENTRIES = 2**26
# Fewer points than this would not fill a matrix product.
MIN_CHUNK = 32


def in_chunks(
    at: Callable[[Sequence[Array]], Array],
    x: Sequence[Array],
    entries: int,
    zero: Array,
    on_cpu: int = CPU_ENTRIES,
) -> Array:
    """`at(x)`, for arrays whose first axis runs along the points.

    Args:
        at: gives the values at some of the points.
        x: their coordinates.
        entries: the numbers that the work arrays hold for one point.
        zero: `zero_like` the value at one point.
        on_cpu: the most numbers that they may hold for a chunk on a CPU.
    """
    count = x[0].shape[0]
    if is_at_most(count, max(on_cpu // entries, MIN_CHUNK)):
        return at(x)

    def within(limit: int) -> Callable[[], Array]:
        return functools.partial(_scan, at, x, max(limit // entries, MIN_CHUNK), zero)

    if uses_numpy():
        return within(CPU_ENTRIES)()
    return lax.platform_dependent(cpu=within(on_cpu), default=within(ACCELERATOR_ENTRIES))


def zero_like(shape: tuple[int, ...], dtype: Any, inputs: Any) -> Array:
    """Zeros that, inside `shard_map`, vary over the devices as the inputs do."""
    return xp.full(shape, batched_alike(xp.zeros((), dtype), inputs))


def _scan(
    at: Callable[[Sequence[Array]], Array], x: Sequence[Array], length: int, zero: Array
) -> Array:
    count = x[0].shape[0]
    chunks = (count + length - 1) // length
    if jax.export.is_symbolic_dim(count):
        length = jax.core.min_dim(length, count)
    else:
        length = -(-count // chunks)

    # Reverse mode computes each chunk again, and keeps none of its work arrays.
    @checkpoint
    def chunk(start: Any) -> Array:
        return at([compact.window(each, (length,), start) for each in x])

    def step(values: Array, start: Any) -> tuple[Array, None]:
        return compact.overwrite(values, chunk(start), start), None

    # The last chunk overlaps the one before it, so the points need no padded copy.
    starts = xp.minimum(length * xp.arange(chunks), count - length)
    return lax.scan(step, xp.full((count, *zero.shape), zero), starts)[0]
