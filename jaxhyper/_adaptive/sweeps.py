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

from jaxhyper._adaptive.cores import (
    BATCH,
    COLUMNS_PER_STEP,
    NUM_LEADS,
    CoreSampler,
    Goal,
    Train,
)
from jaxhyper._adaptive.skeleton import (
    CHOP_SHARE,
    Meter,
    Outcome,
    Plan,
    Skeleton,
    Tolerance,
    chop,
    conclude,
)
from jaxhyper._basis.ladder import Rung
from jaxhyper._core.arrays import matmul
from jaxhyper._core.compact import divide, get, largest, put, steps_for, take, window
from jaxhyper._core.tolerance import DEFAULT_RTOL
from jaxhyper._sampling import scramble
from jaxhyper._sampling.derivatives import Blend
from jaxhyper._sampling.sampling import in_batches

# The rounds of a test that draw from the whole domain, and all the rounds of one that passes.
GLOBAL_ROUNDS, MAX_ROUNDS = 2, 4
# The mean number of a lead's coordinates that change in a later round.
MOVES_PER_POINT = 2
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


class _Probe(NamedTuple):
    """The worst points of a test so far."""

    meter: Meter
    leads: Array  #: (NUM_LEADS, ndim)
    errors: Array  #: (NUM_LEADS,)
    common: Array  #: the largest |f| at the evenly drawn points
    num_rounds: Array


def _probe(sampler: CoreSampler, state: State, probe: _Probe) -> _Probe:
    """One round of a test: a batch of points for each lead, which moves to the worst of them."""
    shape, real = (NUM_LEADS, BATCH, sampler.ndim), sampler.real
    seed = state.num_tests * MAX_ROUNDS + probe.num_rounds
    # Even points find narrow features. The others reach the faces and the corners.
    even = scramble.uniform(seed, 3, shape, real)
    kinds = np.arange(BATCH)[:, None] % 16
    t = jnp.where(kinds < 5, scramble.spread_to_ends(seed, 3, shape, real), even)
    t = jnp.where(kinds == 0, jnp.sign(even), t)
    # A point meets only the foot of a narrow peak of error, so later rounds climb from the leads.
    is_global = probe.num_rounds < GLOBAL_ROUNDS
    moves = jnp.abs(scramble.uniform(seed, 4, shape, real)) < MOVES_PER_POINT / sampler.ndim
    t = jnp.where(is_global | moves, t, probe.leads[:, None])

    def sample(meter: Meter, batch: Array) -> tuple[Meter, Array]:
        valid = meter.is_finite.repeat(BATCH)
        values, after = meter.sample(sampler.blend, batch, state.goal.seed, valid)
        return jax.tree.map(lambda a, b: jnp.where(meter.is_finite, a, b), after, meter), values

    meter, exact = jax.lax.scan(sample, probe.meter, t)
    batch_size = BATCH if exact.size * sampler.plan.ladder.size > EVALUATION_BUDGET else None
    evaluate = functools.partial(_evaluate, sampler, state.train)
    fitted = in_batches(evaluate, batch_size, t.reshape(-1, sampler.ndim)).reshape(exact.shape)
    worst, errors = jax.vmap(largest)(exact - fitted)
    is_worse = errors >= probe.errors
    common = largest(jnp.where(is_global & (kinds[:, 0] >= 5), exact, 0).ravel())[1]
    return _Probe(
        meter,
        jnp.where(is_worse[:, None], take(t, np.arange(NUM_LEADS), worst), probe.leads),
        jnp.maximum(errors, probe.errors),
        jnp.maximum(common, probe.common),
        probe.num_rounds + 1,
    )


def _test(sampler: CoreSampler, tolerance: Tolerance, state: State) -> State:
    """Measure the train at fresh points, and set the goal of the next sweeps."""
    train, ladder = state.train, sampler.plan.ladder

    def passes(probe: _Probe) -> Array:
        error = probe.errors.max() + train.errors.sum()
        return error <= (1 - CHOP_SHARE) * tolerance.aim(probe.meter.scale)

    def unfinished(probe: _Probe) -> Array:
        count = probe.num_rounds
        return (count < GLOBAL_ROUNDS) | ((count < MAX_ROUNDS) & passes(probe))

    errors = jnp.zeros(NUM_LEADS, sampler.real)
    start = _Probe(train.meter, state.goal.leads, errors, errors[0], jnp.int32(0))
    probe = jax.lax.while_loop(unfinished, functools.partial(_probe, sampler, state), start)
    meter, leads, residual = probe.meter, probe.leads, probe.errors.max()

    # In many variables f may be tiny nearly everywhere. Aiming at its common size, as far as
    # rounding allows, keeps the digits of integrals.
    rounding = DEFAULT_RTOL[sampler.real.itemsize] * meter.scale
    aim = jnp.minimum(
        jnp.maximum(tolerance.aim(probe.common), rounding), tolerance.aim(meter.scale)
    )
    strictness = jnp.asarray(TIGHTENING, sampler.real) ** state.num_tests
    aim = jnp.maximum(aim * strictness, jnp.minimum(aim, rounding))
    at_probes = [
        basis.vandermonde(leads.T, ladder.size | basis.periodic)
        for basis in dict.fromkeys(ladder.bases)
    ]
    goal = Goal(
        leads, _per_axis(sampler, at_probes), aim, tolerance.limit(meter.scale), state.num_tests + 1
    )

    is_lost = residual <= 2 * train.floors.max()
    num_idle = jnp.where(2 * residual < state.best_residual, 0, state.num_idle + 1)
    is_done = (
        passes(probe) | is_lost | (num_idle + train.is_full.any() >= PATIENCE) | ~meter.is_finite
    )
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
            functions = rung.basis.vandermonde(get(t.T, axis), rung.size).T

            def fill(block: Array, result: Array) -> Array:
                left = jnp.minimum(block * width, capacity - width)

                def add(anchor: Array, total: Array) -> Array:
                    part = window(train.cores, (1, 1, rung.size, width), axis, anchor, 0, left)
                    return total + get(values, anchor) * matmul(part[0, 0].T, functions)

                num_anchors = get(train.ranks, 0, axis)
                total = jax.lax.fori_loop(0, num_anchors, add, jnp.zeros_like(values[:width]))
                return put(result, total, left)

            return jax.lax.fori_loop(0, num_steps, fill, jnp.zeros_like(values))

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
