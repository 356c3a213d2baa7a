"""The search in one variable, or in three and more: a tensor-train cross.

Sweeps go backwards and then forwards over the axes, until no rank is cramped. They see only lines
through their own anchors, and so can miss what couples distant variables. A test at fresh random
points of the whole domain therefore decides, and its worst points lead the next sweeps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._arrays import matmul
from jaxhyper._basis.ladder import Rung
from jaxhyper._compact import divide, get, largest, put, steps_for, window
from jaxhyper._construct import scramble
from jaxhyper._construct.adaptive.cores import (
    BATCH,
    COLUMNS_PER_STEP,
    NUM_LEADS,
    CoreSampler,
    Goal,
    Train,
)
from jaxhyper._construct.adaptive.skeleton import (
    CHOP_SHARE,
    Meter,
    Outcome,
    Plan,
    Skeleton,
    Tolerance,
    chop,
    conclude,
)
from jaxhyper._construct.derivatives import Blend
from jaxhyper._construct.sampling import in_batches
from jaxhyper._construct.tolerance import DEFAULT_RTOL

# The points of one test. Each lead is the worst of an equal group of them.
NUM_TESTS = 2 * BATCH * NUM_LEADS
# Each failed test makes the next sweeps this much stricter.
TIGHTENING = 0.4
# Tests in a row that may fail to halve the error before the search gives up.
PATIENCE = 3
# Sweeps between two tests, should a rank stay cramped.
MAX_SWEEPS = 8
# The most values of basis functions that a test holds at once.
EVALUATION_BUDGET = 2**20


class State(NamedTuple):
    """The train so far, and its last test."""

    train: Train
    goal: Goal
    residual: Array
    best_residual: Array
    num_tests: Array
    num_idle: Array  #: tests in a row that made no progress
    is_done: Array


def search(plan: Plan, blend: Blend, tolerance: Tolerance) -> Skeleton:
    """Find the degrees and the ranks of a function of any number of variables."""
    sampler = CoreSampler(plan, blend)

    def sweep_and_test(state: State) -> State:
        # The first test is of the empty train, and finds where f is large.
        train = _sweep(sampler, state.train, state.goal, state.num_tests > 0)
        return _test(sampler, tolerance, state._replace(train=train))

    train, zero = sampler.empty(), jnp.int32(0)
    leads, size = jnp.zeros((NUM_LEADS, sampler.ndim), sampler.real), jnp.zeros((), sampler.real)
    at_probes = jnp.zeros((sampler.ndim, NUM_LEADS, plan.ladder.size), sampler.real)
    start = State(
        train,
        Goal(leads, at_probes, size, size, zero),
        size,
        size + jnp.inf,
        zero,
        zero,
        jnp.bool_(False),
    )
    return _finish(
        sampler, tolerance, jax.lax.while_loop(lambda s: ~s.is_done, sweep_and_test, start)
    )


def _sweep(sampler: CoreSampler, train: Train, goal: Goal, is_due: Array) -> Train:
    last = sampler.ndim - 1
    period = 2 * last + 1

    def step(carry: tuple[Train, Array]) -> tuple[Train, Array]:
        offset = divide(carry[1], period)[1] - last
        train = sampler.update(carry[0], goal, jnp.int32(offset < 0), jnp.abs(offset))
        return train, carry[1] + 1

    def unfinished(carry: tuple[Train, Array]) -> Array:
        train, count = carry
        again = (count == 0) | (train.is_cramped.any() & (count < MAX_SWEEPS * period))
        return is_due & train.meter.is_finite & ((divide(count, period)[1] > 0) | again)

    return jax.lax.while_loop(unfinished, step, (train, jnp.int32(0)))[0]


def _test(sampler: CoreSampler, tolerance: Tolerance, state: State) -> State:
    """Measure the train at fresh points, and set the goal of the next sweeps."""
    train, ladder = state.train, sampler.plan.ladder
    shape = (NUM_TESTS, sampler.ndim)
    # Even points find narrow features. The others reach the faces and the corners.
    even = scramble.uniform(state.num_tests, 3, shape, sampler.real)
    crowded = scramble.spread_to_ends(state.num_tests, 3, shape, sampler.real)
    kinds = np.arange(NUM_TESTS)[:, None] % 16
    t = jnp.where(kinds == 0, jnp.sign(even), jnp.where(kinds < 5, crowded, even))

    def sample(meter: Meter, batch: Array) -> tuple[Meter, Array]:
        values, after = meter.sample(
            sampler.blend, batch, state.goal.seed, meter.is_finite.repeat(BATCH)
        )
        return jax.tree.map(lambda a, b: jnp.where(meter.is_finite, a, b), after, meter), values

    meter, exact = jax.lax.scan(sample, train.meter, t.reshape(-1, BATCH, sampler.ndim))
    batch_size = BATCH if NUM_TESTS * ladder.size > EVALUATION_BUDGET else None
    approximate = in_batches(functools.partial(_evaluate, sampler, train), batch_size, t)
    errors = (exact.ravel() - approximate).reshape(NUM_LEADS, -1)
    worst, sizes = jax.vmap(largest)(errors)
    leads, residual = (
        t.reshape(NUM_LEADS, -1, sampler.ndim)[np.arange(NUM_LEADS), worst],
        sizes.max(),
    )

    # In many variables f may be tiny nearly everywhere. Aiming at its common size, as far as
    # rounding allows, keeps the digits of integrals.
    common = jnp.minimum(jnp.abs(jnp.where(kinds[:, 0] < 5, 0, exact.ravel())).max(), meter.scale)
    rounding = DEFAULT_RTOL[sampler.real.itemsize] * meter.scale
    aim = jnp.minimum(jnp.maximum(tolerance.aim(common), rounding), tolerance.aim(meter.scale))
    strictness = jnp.asarray(TIGHTENING, sampler.real) ** state.num_tests
    aim = jnp.maximum(aim * strictness, jnp.minimum(aim, rounding))
    at_probes = [
        basis.vandermonde(leads.T, ladder.size | basis.periodic)
        for basis in dict.fromkeys(ladder.bases)
    ]
    goal = Goal(
        leads, _per_axis(sampler, at_probes), aim, tolerance.limit(meter.scale), state.num_tests + 1
    )

    is_met = residual + train.errors.sum() <= (1 - CHOP_SHARE) * tolerance.aim(meter.scale)
    is_lost = residual <= 2 * train.floors.max()
    num_idle = jnp.where(2 * residual < state.best_residual, 0, state.num_idle + 1)
    is_done = is_met | is_lost | (num_idle + train.is_full.any() >= PATIENCE) | ~meter.is_finite
    sampler.plan.report(meter, train.ranks[0].max(), train.levels, residual)
    best = jnp.minimum(residual, state.best_residual)
    return State(
        train._replace(meter=meter), goal, residual, best, state.num_tests + 1, num_idle, is_done
    )


def _per_axis(sampler: CoreSampler, by_basis: list[Array]) -> Array:
    """Row k of the array that belongs to axis k's basis."""
    bases = sampler.plan.ladder.bases
    kinds = list(dict.fromkeys(bases))
    stacked = jnp.stack([each[..., : sampler.plan.ladder.size] for each in by_basis])
    return stacked[np.array([kinds.index(basis) for basis in bases]), np.arange(len(bases))]


def _evaluate(sampler: CoreSampler, train: Train, t: Array) -> Array:
    """The train at the rows of `t`, touching only the parts of its cores that are in use."""
    ladder, capacity = sampler.plan.ladder, sampler.plan.max_rank
    width = min(COLUMNS_PER_STEP, capacity)

    def through_axis(axis: Array, values: Array) -> Array:
        axis = jnp.int32(axis)
        num_steps = steps_for(get(train.ranks, 0, axis + 1), width)

        def on_rung(rung: Rung) -> Array:
            functions = rung.basis.vandermonde(get(t.T, axis), rung.size)

            def add(step: Array, result: Array) -> Array:
                anchor, block = divide(step, num_steps)
                left = jnp.minimum(block * width, capacity - width)
                part = window(train.cores, (1, 1, rung.size, width), axis, anchor, 0, left)
                part = jnp.where(left + jnp.arange(width) >= block * width, part[0, 0], 0)
                term = get(values, anchor) * matmul(functions, part).T
                return put(result, window(result, (width,), left) + term, left)

            return jax.lax.fori_loop(
                0, get(train.ranks, 0, axis) * num_steps, add, jnp.zeros_like(values)
            )

        return ladder.on_rung(axis, get(train.levels, axis), on_rung)

    start = jnp.ones((capacity, len(t)), train.cores.dtype)
    num_axes = jnp.where(train.ranks[0, -1] > 0, sampler.ndim, 0)
    return jax.lax.fori_loop(0, num_axes, through_axis, start)[0] * (num_axes > 0)


def _finish(sampler: CoreSampler, tolerance: Tolerance, state: State) -> Skeleton:
    train, ladder, meter = state.train, sampler.plan.ladder, state.train.meter
    budget = CHOP_SHARE * state.goal.aim / sampler.ndim
    degrees, dropped, is_noisy = chop(ladder, train.levels, train.envelopes, train.errors, budget)
    outcome = Outcome(meter, train.errors + dropped, is_noisy, state.residual, train.is_full.any())
    status, error, fault = conclude(tolerance, outcome)
    ranks, capacity = train.ranks[0], sampler.plan.max_rank

    def core(axis: int) -> Array:
        basis, is_last = ladder.bases[axis], axis == sampler.ndim - 1
        shape = (
            capacity if axis else 1,
            ladder.max_sizes[axis],
            1 if is_last else capacity,
        )
        used = (ranks[axis], basis.size(degrees[axis]), ranks[axis + 1])
        before, along, after = (
            i < n for i, n in zip(jnp.indices(shape, sparse=True), used, strict=True)
        )
        part = jnp.where(
            before & along & after, train.cores[axis, : shape[0], : shape[1], : shape[2]], 0
        )
        return (part[..., 0] if is_last else part) + meter.taint

    return Skeleton(
        cores=tuple(core(axis) for axis in range(sampler.ndim)),
        anchors=train.anchors[0, -2, :, :-1],
        ranks=ranks[1:-1],
        levels=train.levels,
        degrees=degrees,
        status=status,
        error=error,
        scale=meter.scale,
        num_samples=meter.num_samples,
        fault=fault,
    )
