"""From a search to the cores of an approximant, with derivatives in f's parameters."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._adaptive import plane, sweeps
from jaxhyper._adaptive.skeleton import Plan, Skeleton, Tolerance
from jaxhyper._basis.ladder import Rung
from jaxhyper._core.arrays import fit_shape, real_dtype, round_up
from jaxhyper._core.info import Info, Status
from jaxhyper._core.rules import restrict, shielded, varying_leaves
from jaxhyper._sampling.derivatives import Blend, derivative_aware, zero_tangents
from jaxhyper._sampling.sampling import Fault, Target

# The tile of fresh samples that f gets at once. Small, so that little of it is padding.
TILE_ROWS, TILE_NODES = 4, 36
# Searches for one derivative: as asked, with weaker derivatives, and with none.
MAX_ATTEMPTS = 3
# How far max |f| may pass the value for which the derivatives were sized.
SCALE_SLACK = 100.0


@functools.partial(jax.jit, static_argnums=0)
def build(
    plan: Plan, target: Target, tolerance: Tolerance, num_trials: int
) -> tuple[Any, Array, Info, Fault]:
    """The padded cores in each axis's fast basis, the inner ranks, the report and any fault."""

    def run(target: Target, tolerance: Tolerance, fresh: bool) -> tuple[Any, Any]:
        blend = Blend(target, tolerance.rtol, tolerance.atol)
        skeleton = derivative_aware(functools.partial(_search, plan))(blend, tolerance)
        cores, num_samples = skeleton.cores, skeleton.num_samples
        if fresh:
            last, num_fresh = _sample_last_core(plan, target, skeleton)
            cores, num_samples = (*cores[:-1], last), num_samples + num_fresh
        rank = skeleton.ranks.max(initial=0 if len(cores) > 1 else 1)
        info = Info(skeleton.status, skeleton.error, skeleton.degrees, rank, num_samples)
        return cores, (skeleton.ranks, info, skeleton.fault)

    @jax.custom_jvp
    def built(target: Target, tolerance: Tolerance) -> tuple[Any, Any]:
        # The search's own samples make g, unless it saw only a mixture of f's components.
        return run(target, tolerance, fresh=bool(target.shape))

    @functools.partial(built.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Target, Tolerance], tangents: Any) -> tuple[Any, Any]:
        def last_core(target: Target) -> tuple[Any, Any]:
            cores, report = run(target, primals[1], fresh=True)
            return cores[-1], (cores[:-1], report)

        steps = varying_leaves(tangents[0])
        moved, start = restrict(last_core, primals[0], steps)
        last, slope, (others, report) = jax.jvp(moved, [start], [steps], has_aux=True)
        return ((*others, last), report), ((*zero_tangents(others), slope), zero_tangents(report))

    cores, (ranks, info, fault) = shielded(built)(target, tolerance)
    info = dataclasses.replace(info, num_samples=info.num_samples + num_trials)
    if plan.show is not None:
        plan.show(info.num_samples, info.rank, info.degree, info.error, True)
    return cores, ranks, info, fault


def _search(plan: Plan, blend: Blend, tolerance: Tolerance) -> Skeleton:
    """Search, and make sure that derivatives which do not fit leave the value of f unharmed."""
    driver = plane.search if len(blend.target.domain) == 2 else sweeps.search
    search = jax.jit(functools.partial(driver, plan), inline=True)
    if not blend.steps:
        return search(blend, tolerance)

    def attempt(
        carry: tuple[Skeleton, Array, Array, Array],
    ) -> tuple[Skeleton, Array, Array, Array]:
        before, count, strength, _ = carry
        found = search(dataclasses.replace(blend, strength=strength), tolerance)
        converged, growth = found.status == int(Status.CONVERGED), found.scale / blend.assumed_scale
        too_weak = converged & (count == 0) & (growth > SCALE_SLACK)
        # Weaker derivatives fit as well as they can, while f meets its own tolerance.
        room = tolerance.aim(found.scale) / (4 * found.error * found.scale)
        weaker = jnp.where(jnp.isfinite(room) & (count < MAX_ATTEMPTS - 2), strength * room, 0)
        again = too_weak | (~converged & (strength > 0))
        # The report is that of the first failure, so that it speaks for the derivatives too.
        failed = before.status != int(Status.CONVERGED)
        found = found._replace(
            status=jnp.where(failed & ~found.fault.found, before.status, found.status),
            error=jnp.where(failed & ~found.fault.found, before.error, found.error),
            num_samples=before.num_samples + found.num_samples,
        )
        return found, count + 1, jnp.where(too_weak, growth, weaker), again

    strength = jnp.ones((), real_dtype(blend.target.dtype))
    shapes = jax.eval_shape(search, dataclasses.replace(blend, strength=strength), tolerance)
    empty = jax.tree.map(jnp.zeros_like, shapes)
    empty = empty._replace(num_samples=empty.num_samples + blend.num_sizing_calls)
    start = (empty, jnp.int32(0), strength, jnp.bool_(True))
    return jax.lax.while_loop(lambda carry: carry[3], attempt, start)[0]


def _sample_last_core(plan: Plan, target: Target, skeleton: Skeleton) -> tuple[Array, Array]:
    """The series of f's lines through the anchors, and the calls of f that they took.

    Linear in the samples, and made of loops that reverse mode can run.
    """
    ladder, axis = plan.ladder, len(target.domain) - 1
    level, basis = skeleton.levels[axis], ladder.bases[axis]
    rank = skeleton.ranks[-1] if axis else jnp.int32(1)
    count, size = jnp.asarray(ladder.counts)[axis, level], ladder.max_sizes[axis]
    nodes = jnp.asarray(ladder.nodes[axis], skeleton.anchors.dtype)
    height = min(TILE_ROWS, len(skeleton.anchors))

    def tile(top: Array, left: Array) -> Array:
        rows, columns = top + jnp.arange(height), left + jnp.arange(TILE_NODES)[:, None]
        valid = (rows < rank) & (columns < count)
        # Padding repeats points that the search has found safe.
        anchors = skeleton.anchors[jnp.clip(rows, 0, rank - 1)]
        moving = nodes[jnp.minimum(columns, count - 1)]
        t = jnp.concatenate([jnp.tile(anchors, (TILE_NODES, 1)), moving.repeat(height, 0)], axis=1)
        values = target.sample(t, valid.ravel())
        values = jnp.where(valid.reshape(-1, *(1,) * len(target.shape)), values, 0)
        return values.reshape(TILE_NODES, height, *target.shape)

    def strip(top: Array) -> Array:
        lefts = np.arange(
            0, ladder.counts[axis, ladder.top_levels[axis]], TILE_NODES, dtype=np.int32
        )
        values = _map_while(functools.partial(tile, top), lefts, count).reshape(
            -1, height, *target.shape
        )

        def transform(rung: Rung) -> Array:
            return fit_shape(rung.transform(level, fit_shape(values, [rung.num_nodes])), [size])

        series = jnp.moveaxis(ladder.on_rung(axis, _batch_max(level), transform), 0, 1)
        kept = jnp.arange(size) < basis.size(skeleton.degrees[axis])
        return jnp.where(kept.reshape(-1, *(1,) * len(target.shape)), series, 0)

    tops = np.arange(0, len(skeleton.anchors), height, dtype=np.int32)
    core = _map_while(strip, tops, rank).reshape(-1, size, *target.shape)[: len(skeleton.anchors)]
    num_tiles = -(-rank // height) * -(-count // TILE_NODES)
    per_tile = round_up(height * TILE_NODES, target.num_devices)
    core = core if axis else core + jnp.where(skeleton.fault.found, jnp.nan, 0)
    return core, rank * count if target.on_host else num_tiles * per_tile


@jax.custom_batching.custom_vmap
def _batch_max(count: Array) -> Array:
    """`count`, or under `vmap` the largest in the batch.

    A branch on a batched value would run in full, and reverse mode could not transpose it.
    """
    return count


@_batch_max.def_vmap
def _(size: int, is_batched: Any, counts: Array) -> tuple[Array, bool]:
    return _batch_max(counts.max(initial=0)), False


def _map_while(function: Any, starts: np.ndarray, stop: Array) -> Array:
    """Stack `function(start)`, which is zero from `stop` on, and need not be called there."""
    function = jax.jit(function, inline=True)
    shape, stop = jax.eval_shape(function, starts[0]), _batch_max(stop)

    # Reverse mode samples again, so that it keeps nothing for each point.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(start: Array) -> Array:
        return jax.lax.cond(start < stop, function, lambda _: jnp.zeros_like(shape), start)

    return jax.lax.map(step, starts)
