"""The lines of a cross in two variables, each sampled until its series is resolved.

Along each axis a line holds its values at some probes, which lie off every grid, and then at the
nested nodes. So the part in use is a prefix, and a finer grid only appends to it. Lines along
axis 0 are the columns of the sample matrix, and lines along axis 1 are its rows.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive.skeleton import (
    LINE_SHARE,
    Meter,
    Plan,
    Tolerance,
    needs_finer_grid,
    noise_floor,
)
from jaxhyper._basis.ladder import Ladder, Resolution, Rung
from jaxhyper._core.arrays import fit_shape, matmul, real_dtype, round_up
from jaxhyper._core.compact import get, largest, put, steps_for, window
from jaxhyper._sampling.derivatives import Blend

# Points per call of f. The probes and the first two nodes fill one batch.
BATCH = 96
# About 1% of the domain apart. A Gaussian peak that hides between them needs a degree above 2048.
NUM_PROBES = BATCH - 2
# Earlier lines that are subtracted in one step.
TERMS_PER_STEP = 8


def _probes(axis: int) -> np.ndarray:
    # Nearly even, so that no gap is wide, but irregular, so that no frequency aliases on them.
    jitter = np.random.default_rng(axis).uniform(0.35, 0.65, NUM_PROBES)
    return 2 * (np.arange(NUM_PROBES) + jitter) / NUM_PROBES - 1


class Lines(NamedTuple):
    """The residual lines of each pivot. The first index of every array is the axis."""

    values: Array  #: (2, capacity, length)
    series: tuple[Array, ...]  #: for each axis, (max_rank, size up to its `max_degree`)
    filled: Array  #: (2, capacity): how many values each line has
    crossing: Array  #: (2, capacity): the index, on the other axis, where each line lies
    seeds: Array  #: (2, capacity)
    weights: Array  #: (2, capacity, capacity): the multiples of the earlier lines to subtract
    levels: Array  #: (2,)
    envelopes: Array  #: (2, size)
    errors: Array  #: (2,): the largest error of a line
    floors: Array  #: (2,): the size of pivots that those errors hide
    meter: Meter


class Peak(NamedTuple):
    """The index and the modulus of the largest value on a line."""

    place: Array
    size: Array


@dataclasses.dataclass(frozen=True, eq=False)
class LineSampler:
    """Samples lines of a blend, and refines an axis when a line along it is not resolved."""

    plan: Plan
    blend: Blend
    tolerance: Tolerance

    @property
    def ladder(self) -> Ladder:
        """The grids."""
        return self.plan.ladder

    @property
    def capacity(self) -> int:
        """The room for lines along each axis."""
        return round_up(self.plan.max_rank, TERMS_PER_STEP)

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The probes and nodes of each axis, with room for a batch to start at any of them."""
        points = np.concatenate([[_probes(0), _probes(1)], self.ladder.nodes], axis=1)
        return np.pad(points, [(0, 0), (0, BATCH)], "edge").astype(
            real_dtype(self.blend.target.dtype)
        )

    @property
    def places(self) -> np.ndarray:
        """Where each probe and node lies on the finest circle, to within a step."""
        nodes, places = self.ladder.nodes, self.ladder.places
        nearest = [np.abs(_probes(k)[:, None] - nodes[k]).argmin(axis=1) for k in (0, 1)]
        return np.concatenate([np.take_along_axis(places, np.array(nearest), 1), places], axis=1)

    def empty(self) -> Lines:
        """No lines yet."""
        dtype, real = self.blend.target.dtype, self.points.dtype
        each, size = (2, self.capacity), self.ladder.size
        return Lines(
            values=jnp.zeros((*each, self.points.shape[1]), dtype),
            series=tuple(jnp.zeros((self.plan.max_rank, n), dtype) for n in self.ladder.max_sizes),
            filled=jnp.zeros(each, jnp.int32),
            crossing=jnp.zeros(each, jnp.int32),
            seeds=jnp.zeros(each, jnp.int32),
            weights=jnp.zeros((*each, self.capacity), dtype),
            levels=jnp.asarray(self.ladder.start_levels),
            envelopes=jnp.zeros((2, size), real),
            errors=jnp.zeros(2, real),
            floors=jnp.zeros(2, real),
            meter=Meter.start(self.blend),
        )

    def sample(
        self,
        meter: Meter,
        axis: Array | int,
        along: Array,
        across: Array,
        seed: Array,
        span: tuple[Array | int, Array | int],
    ) -> tuple[Array, Array, Meter]:
        """Sample at `along[start:stop]` on a line. `seed` is one integer, or one for each point.

        Returns the values, in the shape of `along`, and the index up to which they are valid.
        """

        def step(carry: tuple[Array, Array, Meter]) -> tuple[Array, Array, Meter]:
            values, start, meter = carry
            moving = window(along, (BATCH,), start)
            t = jnp.where(jnp.arange(2) == axis, moving[:, None], across)
            seeds = window(seed, (BATCH,), start) if jnp.ndim(seed) else seed
            batch, meter = meter.sample(self.blend, t, seeds, start + jnp.arange(BATCH) < span[1])
            return put(values, batch, start), start + BATCH, meter

        start = (jnp.zeros(len(along), self.blend.target.dtype), jnp.int32(span[0]), meter)
        values, end, meter = jax.lax.while_loop(
            lambda c: (c[1] < span[1]) & c[2].is_finite, step, start
        )
        # A traced f has run on whole batches, and those values serve the next grid.
        return values, jnp.minimum(end, span[1]) if self.blend.target.on_host else end, meter

    def resolve(self, lines: Lines, axis: Array, k: Array) -> tuple[Lines, Peak]:
        """Sample line k. Double the grid, and extend earlier lines, until all are resolved."""

        def step(carry: tuple[Lines, Array, Peak]) -> tuple[Lines, Array, Peak]:
            lines, current, _ = carry
            lines, series, resolution, peak = self._extend(lines, axis, current)
            aim = LINE_SHARE * self.tolerance.aim(lines.meter.scale) / 2
            limit = LINE_SHARE * self.tolerance.limit(lines.meter.scale) / 2
            has_room = get(lines.levels, axis) < get(self.ladder.top_levels, axis)
            refine = needs_finer_grid(resolution, aim, limit) & has_room
            is_axis = jnp.arange(2) == axis

            def worst(so_far: Array, new: Array) -> Array:
                # On a finer grid every line is measured again.
                updated = jnp.where(refine, 0, jnp.maximum(so_far, new))
                return jnp.where(is_axis.reshape(2, *(1,) * new.ndim), updated, so_far)

            lines = lines._replace(
                levels=lines.levels + (is_axis & refine),
                envelopes=worst(lines.envelopes, jnp.abs(series)),
                errors=worst(lines.errors, resolution.error),
                floors=worst(lines.floors, noise_floor(resolution, aim)),
            )
            return lines, jnp.where(refine, 0, current + 1), peak

        start = (lines, k, Peak(jnp.int32(0), jnp.zeros((), self.points.dtype)))
        lines, _, peak = jax.lax.while_loop(
            lambda c: (c[1] <= k) & c[0].meter.is_finite, step, start
        )
        return lines, peak

    def _extend(self, lines: Lines, axis: Array, k: Array) -> tuple[Lines, Array, Resolution, Peak]:
        """Bring line k up to its axis's grid, and measure it there."""
        level, start = get(lines.levels, axis), get(lines.filled, axis, k)
        count = NUM_PROBES + get(self.ladder.counts, axis, level)
        along, seed = get(self.points, axis), get(lines.seeds, axis, k)
        across = get(self.points, 1 - axis, get(lines.crossing, axis, k))
        fresh, end, meter = self.sample(lines.meter, axis, along, across, seed, (start, count))

        def measure(rung: Rung) -> tuple[Array, Array, Resolution, Peak]:
            length = NUM_PROBES + rung.num_nodes + BATCH
            places = jnp.arange(length, dtype=jnp.int32)
            residual = self._subtract_earlier(lines, axis, k, fresh[:length])
            line = jnp.where(
                places < start, window(lines.values, (1, 1, length), axis, k)[0, 0], residual
            )
            series = rung.transform(level, line[NUM_PROBES:])
            # Indexing by the axis would copy a whole matrix.
            matrices = _basis_at_probes(rung, self.points.dtype)
            fitted = jax.lax.switch(axis, [functools.partial(matmul, m) for m in matrices], series)
            return (
                fit_shape(line, [len(fresh)]),
                fit_shape(series, [self.ladder.size]),
                rung.judge(level, series, fitted - line[:NUM_PROBES]),
                Peak(*largest(jnp.where(places < count, line, 0))),
            )

        line, series, resolution, peak = self.ladder.on_rung(axis, level, measure)
        lines = lines._replace(
            values=put(lines.values, line, axis, k),
            series=tuple(
                put(each, jnp.where(axis == own, series[: each.shape[1]], get(each, k)), k)
                for own, each in enumerate(lines.series)
            ),
            filled=put(lines.filled, end, axis, k),
            meter=meter,
        )
        return lines, series, resolution, peak

    def _subtract_earlier(self, lines: Lines, axis: Array, k: Array, line: Array) -> Array:
        def step(block: Array, line: Array) -> Array:
            first = block * TERMS_PER_STEP
            weights = window(lines.weights, (1, 1, TERMS_PER_STEP), axis, k, first)[0, 0]
            for term in range(TERMS_PER_STEP):
                earlier = window(lines.values, (1, 1, len(line)), axis, first + term)[0, 0]
                line -= weights[term] * earlier
            return line

        return jax.lax.fori_loop(jnp.int32(0), steps_for(k, TERMS_PER_STEP), step, line)


@functools.lru_cache(maxsize=16)
def _basis_at_probes(rung: Rung, dtype: np.dtype) -> np.ndarray:
    probes = np.array([_probes(0), _probes(1)], dtype).astype(float)
    angles = np.pi * probes if rung.basis.periodic else np.arccos(probes)
    frequencies, phases = rung.basis.waves(rung.size)
    return np.cos(angles[..., None] * frequencies - phases).astype(dtype)
