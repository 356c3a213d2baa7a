"""Drive the search inside a transformation: a `while_loop` over the steps, with f in it once."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.search.state import State, summary
from jaxhyper._adaptive.search.step import POINT_TILE, Samples, is_running, step
from jaxhyper._core.arrays import nan_to_inf, round_up
from jaxhyper._core.buffers import for_range, repeat_while
from jaxhyper._core.compact import largest, put, window
from jaxhyper._core.info import Status
from jaxhyper._core.loops import vary, varying_axes
from jaxhyper._sampling.eager.program import chunk_size
from jaxhyper._sampling.mixture import Mixture
from jaxhyper._sampling.target import Target

HOST_CHUNK = 512


@dataclasses.dataclass(frozen=True)
class Driver:
    """What shapes a compiled construction, besides f."""

    layout: Layout
    chunk: int  #: the points that f gets at once
    max_samples: int | None
    #: Called with the samples, the rank, the degrees, the error and whether the search has ended.
    show: Callable[..., None] | None


def run(driver: Driver, mixture: Mixture, state: State, mixes_columns: Array) -> State:
    """Finish a search. Unless `mixes_columns`, all points get one mixture of derivatives."""
    layout = driver.layout
    sampler = functools.partial(sample, driver, mixture, mixes_columns)

    def shown_step(state: State) -> State:
        state = step(layout, sampler, state, round_up(POINT_TILE, driver.chunk))
        if driver.show is not None:
            driver.show(state.num_samples, *summary(layout, state), state.error, False)
        return state

    state = repeat_while(is_running, shown_step, state)
    is_finite = jnp.isfinite(state.goal.scale)
    return state._replace(
        error=jnp.where(is_finite, state.error, jnp.nan),
        status=jnp.where(is_finite, state.status, np.int32(Status.NOT_FINITE)),
    )


def sample(
    driver: Driver, mixture: Mixture, mixes_columns: Array, x: Array, sketches: Array, count: Array
) -> Samples:
    """The mixture at the first `count` points, chunk by chunk."""
    layout, chunk = driver.layout, driver.chunk

    def add_chunk(first: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        valid = first + jnp.arange(chunk, dtype=np.int32) < count
        seeds = jnp.where(mixes_columns, window(sketches, (chunk,), first), 0)
        values, moduli = mixture.sample(window(x, (chunk,), first), seeds, valid)
        return put(found[0], values, first), jnp.maximum(found[1], nan_to_inf(moduli))

    values = jnp.zeros((len(x), layout.num_values), layout.dtype)
    moduli = jnp.zeros((chunk, layout.num_values), layout.real)
    start = vary((values, moduli), varying_axes((x, mixture)))
    values, moduli = for_range(0, count, chunk, add_chunk, start)
    return Samples(values, largest(moduli.ravel())[1], round_up(count, layout.chunk))


def traced_chunk_size(target: Target, max_samples: int | None) -> int:
    """The points that f gets at once. A host f is spared the padding, but each batch is slow."""
    return HOST_CHUNK if target.on_host else chunk_size(target, max_samples) * target.num_devices
