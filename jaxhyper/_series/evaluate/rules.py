"""How evaluation at vectors of points is differentiated and batched.

Values, and slopes in the points, take short cuts: tables, and leaving out padding. Derivatives in
the coefficients cannot, since a coefficient that is zero may still change, so they use plain sums.

Each function takes the `store` of a concrete series, or None. The store is asked for tables last,
once the derivatives that are wanted and the whole batch of points are known.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._core.arrays import real_dtype
from jaxhyper._core.backend import lax, uses_numpy
from jaxhyper._core.rules import costly, jvp_of_varying, restrict, shielded, varying_leaves
from jaxhyper._series import extent
from jaxhyper._series.evaluate.cost import Kernel
from jaxhyper._series.evaluate.kernels import Query, run
from jaxhyper._series.evaluate.tables import TableSource
from jaxhyper._series.outside import position
from jaxhyper._series.series import Series

# Up to this many derivatives get tables of their own: a Hessian in two variables. More of them
# gain by sharing their partial sums.
MAX_SEPARATE = 6
# A symbolic number of points is taken to be this, so that a traced series makes only cheap tables.
UNKNOWN_COUNT = 2**12

Points = tuple[Array, ...]


def evaluate(query: Query, store: TableSource | None, series: Series, x: Points) -> Array:
    """The values `(n, *slopes, *value)` at points given as one vector for each variable."""
    if uses_numpy():
        return _from_source(query, TableSource(series), x)
    return shielded(functools.partial(_batched, query, store))(series, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _batched(query: Query, store: TableSource | None, series: Series, x: Points) -> Array:
    fast = jax.custom_batching.custom_vmap(lambda series, x: _fastest(query, store, series, x))

    @fast.def_vmap
    def batch(size: int, batched: Any, series: Series, x: Points) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            return _on_each_member(query, batched, series, x), True
        # A batch of points is only more points, and so gets tables and chunks.
        shape = (size, x[0].shape[-1])
        rows = jnp.broadcast_arrays(*(jnp.atleast_2d(each) for each in x))
        values = fast(series, tuple(each.ravel() for each in rows))
        return values.reshape(shape + values.shape[1:]), True

    return fast(series, x)


def _evaluate_jvp(
    query: Query, store: TableSource | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (series, x), (change, dx) = primals, tangents
    # The breaks of a piecewise axis shape its functions, so they count among the coefficients.
    domains = [None if axis.is_piecewise else change.domain for axis in series.axes]
    moving = tuple(
        k for k, pair in enumerate(zip(dx, domains, strict=True)) if varying_leaves(pair)
    )
    if moving:
        sloped = query._replace(slopes=(*query.slopes, moving))
        stack = costly(evaluate(sloped, store, series, x))
        values = stack[:, 0]
    else:
        values = evaluate(query, store, series, x)

    def place(index: int, pair: tuple[Array, Array]) -> Array:
        axis = series.with_domain(pair[1]).axes[index]
        return position(axis, pair[0], query.outside, real_dtype(series.dtype))[0]

    def plain(pair: Any) -> Array:
        moved = dataclasses.replace(series, params=pair[0], pieces=pair[1])
        return run(query, Kernel.plain(series), moved, (None,) * series.ndim, x)

    terms = []
    for slot, k in enumerate(moving, 1):
        _, dt = jvp_of_varying(
            functools.partial(place, k), (x[k], series.domain), (dx[k], change.domain)
        )
        dt = jnp.expand_dims(dt.astype(series.dtype), range(1, values.ndim))
        terms.append(stack[:, slot] * dt)
    if varying_leaves(steps := (change.params, change.pieces)):
        terms.append(jvp_of_varying(plain, (series.params, series.pieces), steps)[1])
    return values, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(values)


def _on_each_member(query: Query, batched: Any, series: Series, x: Points) -> Array:
    places = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    member, mapped = restrict(lambda pair: _fastest(query, None, *pair), (series, x), places)
    pairs = zip(*map(jax.tree.leaves, (series.params, batched[0].params)), strict=True)
    has_cuts = series.is_train and extent.cuts([core.shape[flag:] for core, flag in pairs])
    # Under `vmap`, a `switch` would run every branch.
    return jax.lax.map(member, mapped) if has_cuts else jax.vmap(member)(mapped)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fastest(query: Query, store: TableSource | None, series: Series, x: Points) -> Array:
    if store is not None:
        return _from_source(query, store, x)
    return extent.on_series_in_use(lambda part: _from_source(query, TableSource(part), x), series)


_batched.defjvp(_evaluate_jvp, symbolic_zeros=True)
# Should the outer rule be stripped after all, the short cuts are still never differentiated.
_fastest.defjvp(_evaluate_jvp, symbolic_zeros=True)


def _from_source(query: Query, source: TableSource, x: Points) -> Array:
    count = UNKNOWN_COUNT if jax.export.is_symbolic_dim(x[0].shape[0]) else len(x[0])

    def at(query: Query, derivative: tuple[int, ...] = ()) -> Array:
        kernel, *arrays = source.derived(derivative).prepare(query, count)
        # XLA would otherwise fold work on a large constant, for as long as half a minute.
        return run(query, kernel, *lax.optimization_barrier(arrays), x)  # type: ignore[call-arg]

    series, values = source.series, Query(query.outside)
    wanted = query.derivatives(series.ndim)
    is_few = query.slopes and len(set(wanted)) <= MAX_SEPARATE and not series.pieces
    if not (is_few and source.has_fine_tables(values, count)):
        return at(query)
    found = {each: at(values, each) for each in sorted(set(wanted))}
    stack = jnp.stack([found[each] for each in wanted], axis=1)
    return stack.reshape(x[0].shape[0], *query.shape, *series.value_shape)
