"""The global minimum and maximum of a series."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._basis import Basis
from jaxhyper._basis.interval import from_reference
from jaxhyper._core.arrays import round_up
from jaxhyper._series.cores import Cores
from jaxhyper._series.extent import on_part_in_use
from jaxhyper._series.newton import NOISE_EPS, Local, descend, follow_minimum
from jaxhyper._series.series import Series
from jaxhyper._series.starts import find_starts

# Starts that are polished together: enough for matrix products, and few are wasted.
BATCH = 32


def _search(cores: Cores, bases: Sequence[Basis]) -> tuple[Local, Array]:
    """The least local minimum of a scalar train, in units of the scale that is also returned."""
    starts = find_starts(cores, bases)
    cores, floors = (*cores[:-1], cores[-1] / starts.scale), starts.floors / starts.scale
    angles = jnp.resize(starts.angles, (round_up(len(floors), BATCH), len(cores)))
    # A quarter of the shortest wave, so that the first step stays in its well.
    radius = math.pi / 2 / max(2, *(core.shape[1] for core in cores))
    polish = jax.vmap(lambda angles: descend(cores, bases, angles, radius))

    def advance(state: tuple[Array, Local]) -> tuple[Array, Local]:
        done, best = state
        found = polish(jax.lax.dynamic_slice_in_dim(angles, done, BATCH))
        found = jax.tree.map(lambda new, old: jnp.concatenate([new, old[None]]), found, best)
        return done + BATCH, jax.tree.map(lambda each: each[jnp.argmin(found.value)], found)

    def can_improve(state: tuple[Array, Local]) -> Array:
        done, best = state
        noise = NOISE_EPS * jnp.finfo(floors.dtype).eps
        return (done == 0) | ((done < len(floors)) & (floors[done] < best.value - noise))

    first = angles[0]
    nowhere = Local(first, jnp.array(jnp.inf, first.dtype), first, jnp.diag(first))
    return jax.lax.while_loop(can_improve, advance, (jnp.array(0), nowhere))[1], starts.scale


@jax.jit
def optimize(g: Series, sign: int) -> tuple[Array, Array]:
    """The point where `sign · g` is least, and g there, for each component of the value."""
    bases, shape = tuple(axis.basis.fast for axis in g.axes), g.value_shape
    *first, last = g.map_pieces(lambda axis: axis.basis.to_fast).as_train().params
    lasts = jnp.moveaxis(sign * last.reshape(*last.shape[:2], 1, math.prod(shape)), -1, 0)

    def search(last: Array) -> tuple[Local, Array]:
        cores = (*jax.lax.stop_gradient(first), last)
        on_cut: Any = functools.partial(_search, bases=bases)
        return on_part_in_use(on_cut, cores)

    found = jax.lax.map(search, jax.lax.stop_gradient(lasts))

    def finish(last: Array, found: Local, scale: Array) -> tuple[Array, Array]:
        minimum = follow_minimum((*first, last / scale), bases, found)
        angles, value = minimum[:-1], minimum[-1]
        t = jnp.stack([basis.from_angle(a) for basis, a in zip(bases, angles, strict=True)])
        point = from_reference(t, g.domain)
        return jnp.where(jnp.isnan(value), jnp.nan, point), sign * scale * value

    points, values = jax.vmap(finish)(lasts, *found)
    return points.reshape(*shape, g.ndim), values.reshape(shape)
