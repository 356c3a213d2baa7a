"""One step of a tensor-train cross: sample a block around one axis, and pick its pivots.

Bond b lies between axis b − 1 and axis b. It has anchors on both sides: points of which only the
coordinates before the bond count (side 0), or only those after it (side 1). The rows of an axis's
block are its near anchors, each with every node and probe of the axis. The columns are its far
anchors and some extra points, which let the rank grow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive.skeleton import (
    LINE_SHARE,
    PIVOT_SHARE,
    Meter,
    Plan,
    needs_finer_grid,
    noise_floor,
)
from jaxhyper._basis.ladder import Resolution, Rung
from jaxhyper._core.arrays import fit_shape, matmul, real_dtype, round_up
from jaxhyper._core.compact import IN_RANGE, divide, get, put, steps_for, take, window
from jaxhyper._sampling import scramble
from jaxhyper._sampling.derivatives import Blend
from jaxhyper.linalg._cross import reduce, work_shape

# Points per call of f.
BATCH = 128
# The points of the last test that the sweeps learn from. Their coordinates are each axis's probes.
NUM_LEADS = 6
# Extra columns, the leads among them. A bond with a high rank gets half as many again as it has.
MIN_EXTRA = 12
# Columns of a core that are transformed in one step.
COLUMNS_PER_STEP = 16


class Goal(NamedTuple):
    """What the last test asks of the sweeps."""

    leads: Array  #: (NUM_LEADS, ndim)
    at_probes: Array  #: (ndim, NUM_LEADS, size): the basis functions at the leads
    aim: Array
    limit: Array
    seed: Array  #: of the blend that the last core is to hold


class Train(NamedTuple):
    """A tensor-train cross, with its working space."""

    anchors: Array  #: (2, ndim + 1, capacity, ndim)
    ranks: Array  #: (2, ndim + 1)
    cores: Array  #: (ndim, capacity, size, capacity): valid within `ranks[0]`
    work: Array
    levels: Array
    envelopes: Array  #: (ndim, size)
    errors: Array  #: (ndim,): of a typical line
    floors: Array  #: (ndim,): the size of pivots that those errors hide
    is_cramped: Array  #: (ndim,): whether the rank after this axis ran out of columns
    is_full: Array  #: (ndim,): whether it ran out of capacity
    num_blocks: Array
    meter: Meter


@dataclasses.dataclass(frozen=True, eq=False)
class CoreSampler:
    """Updates a train one axis at a time."""

    plan: Plan
    blend: Blend

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.blend.target.domain)

    @property
    def real(self) -> np.dtype:
        """The type of the coordinates."""
        return real_dtype(self.blend.target.dtype)

    def empty(self) -> Train:
        """The train of rank 0."""
        ladder, rank, ndim, dtype = (
            self.plan.ladder,
            self.plan.max_rank,
            self.ndim,
            self.blend.target.dtype,
        )
        num_rows = round_up(rank * (NUM_LEADS + ladder.num_nodes), BATCH)
        ranks = np.zeros((2, ndim + 1), np.int32)
        ranks[0, 0] = ranks[1, ndim] = 1
        return Train(
            anchors=jnp.zeros((2, ndim + 1, rank, ndim), self.real),
            ranks=jnp.asarray(ranks),
            cores=jnp.zeros((ndim, rank, ladder.size, rank), dtype),
            work=jnp.zeros(work_shape(num_rows, rank + MIN_EXTRA if ndim > 1 else 1), dtype),
            levels=jnp.asarray(ladder.start_levels),
            envelopes=jnp.zeros((ndim, ladder.size), self.real),
            errors=jnp.zeros(ndim, self.real),
            floors=jnp.zeros(ndim, self.real),
            is_cramped=jnp.zeros(ndim, bool),
            is_full=jnp.zeros(ndim, bool),
            num_blocks=jnp.int32(0),
            meter=Meter.start(self.blend),
        )

    def update(self, train: Train, goal: Goal, side: Array, axis: Array) -> Train:
        """Renew the anchors past `axis`, moving forwards (side 0) or backwards (side 1).

        Moving forwards also renews the axis's core.
        """
        far, is_last = axis + 1 - side, (side == 0) & (axis == self.ndim - 1)
        columns, seeds, num_columns = self._columns(train, goal, side, far, is_last)
        train = self._sample_resolved(train, goal, side, axis, (columns, seeds, num_columns))
        length = self._line_length(train, axis)
        # Errors of separate bonds add like independent noise.
        threshold = jnp.maximum(PIVOT_SHARE * goal.aim / np.sqrt(self.ndim), train.floors.max())
        done = reduce(
            train.work,
            (get(train.ranks, side, axis + side) * length, num_columns),
            self.plan.max_rank,
            # One pivot is always taken: f may be far larger where the sweep has not yet been.
            lambda rank, size: ((size > threshold) | (rank == 0)) & ~is_last,
            interpolate=True,
        )
        rank, is_full = (
            done.rank + is_last,
            (done.rank == self.plan.max_rank) & (done.error > threshold),
        )
        is_cramped = ~is_last & (rank < self.plan.max_rank) & (rank > num_columns - MIN_EXTRA // 3)
        anchors = self._row_points(train, goal, side, axis, done.rows)
        train = train._replace(
            work=done.work,
            anchors=put(train.anchors, anchors, side, far),
            ranks=put(train.ranks, rank, side, far),
            is_cramped=put(train.is_cramped, is_cramped, axis),
            is_full=put(train.is_full, is_full, axis),
        )
        return self._store_core(train, axis, done.columns, jnp.where(side == 0, rank, 0))

    def _line_length(self, train: Train, axis: Array) -> Array:
        return NUM_LEADS + get(self.plan.ladder.counts, axis, get(train.levels, axis))

    def _columns(
        self, train: Train, goal: Goal, side: Array, far: Array, is_last: Array
    ) -> tuple[Array, Array, Array]:
        """The points and the seeds of a block's columns, and their number."""
        index, known = jnp.arange(len(train.work), dtype=jnp.int32), get(train.ranks, 1 - side, far)
        # With its derivatives f has a higher rank than any one seed shows, so anchors may repeat.
        wanted = jnp.maximum(known, jnp.where(side == 0, get(train.ranks, 0, far), 0))
        count = jnp.minimum(wanted + jnp.maximum(MIN_EXTRA, wanted >> 1), len(index))
        order = jnp.maximum(index - NUM_LEADS, 0)
        anchors = take(get(train.anchors, 1 - side, far), jax.lax.rem(order, jnp.maximum(known, 1)))
        extra = scramble.spread_to_ends(train.num_blocks, 1, anchors.shape, self.real)
        is_anchor = (index < NUM_LEADS + wanted) & (known > 0)
        points = jnp.where(is_anchor[:, None], anchors, extra)
        points = jnp.where(
            (index < NUM_LEADS)[:, None], fit_shape(goal.leads, [len(index)]), points
        )
        # No pivot of a core is fitted to the goal's seed, so that a test with it speaks for all.
        is_fresh = (side == 0) & ~is_last
        seeds = jnp.where(is_fresh, -2 - train.num_blocks * len(index) - index, goal.seed)
        return points, seeds, jnp.where(is_last, 1, count)

    def _row_points(self, train: Train, goal: Goal, side: Array, axis: Array, rows: Array) -> Array:
        """The points of some rows of a block, with any value past the axis."""
        anchor, place = divide(rows, self._line_length(train, axis))
        points = jnp.concatenate([goal.leads.T, self.plan.ladder.nodes.astype(self.real)], axis=1)
        along = take(get(points, axis), place)
        anchors = take(get(train.anchors, side, axis + side), anchor)
        return jnp.where(jnp.arange(self.ndim) == axis, along[:, None], anchors)

    def _sample_resolved(
        self, train: Train, goal: Goal, side: Array, axis: Array, columns: tuple[Array, ...]
    ) -> Train:
        """Fill the block, on a grid that is doubled until the block's lines are resolved."""
        ladder, share = self.plan.ladder, LINE_SHARE / self.ndim

        def attempt(carry: tuple[Train, Array]) -> tuple[Train, Array]:
            train, line = self._sample_block(carry[0], goal, side, axis, *columns)
            level = get(train.levels, axis)

            def measure(rung: Rung) -> tuple[Array, Resolution]:
                series = rung.transform(level, line[NUM_LEADS:])
                fitted = matmul(get(goal.at_probes, axis)[:, : rung.size], series)
                resolution = rung.judge(level, series, fitted - line[:NUM_LEADS])
                return fit_shape(jnp.abs(series), [ladder.size]), resolution

            envelope, resolution = ladder.on_rung(axis, level, measure)
            refine = needs_finer_grid(resolution, share * goal.aim, share * goal.limit)
            refine &= (level < get(ladder.top_levels, axis)) & train.meter.is_finite
            train = train._replace(
                levels=put(train.levels, level + refine, axis),
                envelopes=put(train.envelopes, envelope, axis),
                errors=put(train.errors, resolution.error, axis),
                floors=put(train.floors, noise_floor(resolution, share * goal.aim), axis),
                num_blocks=train.num_blocks + 1,
            )
            return train, refine

        return jax.lax.while_loop(lambda carry: carry[1], attempt, (train, jnp.bool_(True)))[0]

    def _sample_block(
        self,
        train: Train,
        goal: Goal,
        side: Array,
        axis: Array,
        points: Array,
        seeds: Array,
        num_columns: Array,
    ) -> tuple[Train, Array]:
        """Fill the block, and return a random sum of its lines to stand for them all."""
        length, num_anchors = self._line_length(train, axis), get(train.ranks, side, axis + side)
        is_near = (jnp.arange(self.ndim) - axis) * (1 - 2 * side) <= 0
        signs = scramble.weights(
            train.num_blocks, 2, (len(points) + self.plan.max_rank,), self.real
        )

        def sample_rows(
            batch: Array, carry: tuple[Array, Array, Meter]
        ) -> tuple[Array, Array, Meter]:
            top = jnp.int32(batch) * BATCH
            rows = top + jnp.arange(BATCH, dtype=jnp.int32)
            valid = rows < num_anchors * length
            near = self._row_points(train, goal, side, axis, jnp.where(valid, rows, 0))

            def sample_column(carry: Any) -> tuple[Array, Array, Array, Meter]:
                j, work, total, meter = carry
                values, meter = meter.sample(
                    self.blend, jnp.where(is_near, near, get(points, j)), get(seeds, j), valid
                )
                return j + 1, put(work, values, j, top), total + get(signs, j) * values, meter

            start = (jnp.int32(0), carry[0], jnp.zeros(BATCH, line.dtype), carry[2])
            _, work, total, meter = jax.lax.while_loop(
                lambda c: (c[0] < num_columns) & c[3].is_finite, sample_column, start
            )
            anchor, place = divide(jnp.where(valid, rows, 0), length)
            total = jnp.where(valid, total * take(signs, len(points) + anchor), 0)
            return work, carry[1].at[place].add(total, **IN_RANGE), meter

        line = jnp.zeros(NUM_LEADS + self.plan.ladder.num_nodes, train.work.dtype)
        num_batches = steps_for(num_anchors * length, BATCH)
        work, line, meter = jax.lax.fori_loop(
            0, num_batches, sample_rows, (train.work, line, train.meter)
        )
        # Between the sum, which overstates noise, and the mean, which understates one bad line.
        count = jnp.maximum(num_anchors * num_columns, 1).astype(self.real)
        return train._replace(work=work, meter=meter), 2 * line / jnp.sqrt(jnp.sqrt(count))

    def _store_core(self, train: Train, axis: Array, columns: Array, rank: Array) -> Train:
        """Transform the first `rank` of the reduced block's `columns` into the axis's core."""
        ladder, length, level = (
            self.plan.ladder,
            self._line_length(train, axis),
            get(train.levels, axis),
        )
        width = min(COLUMNS_PER_STEP, self.plan.max_rank)
        num_steps = steps_for(rank, width)

        def store(step: Array, cores: Array) -> Array:
            anchor, left = divide(step, num_steps)
            left = jnp.minimum(left * width, self.plan.max_rank - width)
            chosen = window(columns, (width,), left)

            def transform(rung: Rung) -> Array:
                rows = anchor * length + NUM_LEADS + jnp.arange(rung.num_nodes)
                series = rung.transform(
                    level,
                    take(train.work, chosen, jnp.minimum(rows, train.work.shape[1] - 1)[:, None]),
                )
                return fit_shape(
                    jnp.where(left + jnp.arange(width) < rank, series, 0), [ladder.size]
                )

            series = ladder.on_rung(axis, level, transform)
            return put(cores, series, axis, anchor, 0, left)

        cores = jax.lax.fori_loop(0, get(train.ranks, 0, axis) * num_steps, store, train.cores)
        return train._replace(cores=cores)
