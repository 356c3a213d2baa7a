"""The kernel of evaluation: a train's values at vectors of points, and their derivatives.

Values, and slopes in the points, take short cuts: tables, and leaving out padding. Derivatives in
the coefficients cannot, since a coefficient that is zero may still change, so they use plain sums.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxhyper._approximant import extent
from jaxhyper._approximant.points import place, spoil
from jaxhyper._arrays import bucket, einsum, matmul, real_dtype
from jaxhyper._basis import Basis
from jaxhyper._basis.oversampled import look_up, tabulate

# Entries of the work arrays for one chunk of points: a few megabytes, which stay in cache.
CHUNK_ENTRIES = 2**19
# Fewer points than this would not fill a matrix product.
MIN_CHUNK = 32
# With more coefficients on an axis than this, a table beats the sum.
TABLE_SIZE = 50
# From this many points on, a table repays the time to make it.
TABLE_POINTS = 1024
# A table is four times its core, so cores with more entries than this go without.
MAX_TABLED_CORE = 2**22

#: For each core, its table and then those of its derivatives, as far as they are known.
Tables = tuple[tuple[Array, ...], ...]


class Plan(NamedTuple):
    """What is static in an evaluation."""

    bases: tuple[Basis, ...]
    outside: str
    #: Each entry stacks the result so far with its slopes along these axes, on a new second axis.
    slopes: tuple[tuple[int, ...], ...] = ()


class Operands(NamedTuple):
    """An approximant's arrays. A dense one is a single core whose value has the other axes."""

    cores: tuple[Array, ...]
    domain: Array
    tables: Tables


def suits_table(basis: Basis, core: Array, outside: str) -> bool:
    """Whether a table can serve for this core, and is the faster way once it is made."""
    covers = basis.periodic or outside != "extrapolate"
    return covers and core.shape[1] > TABLE_SIZE and 0 < core.size <= MAX_TABLED_CORE


@functools.partial(jax.jit, static_argnames=("basis", "orders"))
def make_tables(basis: Basis, core: Array, orders: range) -> tuple[Array, ...]:
    """The tables of a core's derivatives of these orders."""
    series = [jnp.moveaxis(core, 1, 0).reshape(core.shape[1], -1)]
    while len(series) < orders.stop:
        series.append(basis.differentiate(series[-1]))
    degree = bucket(basis.degree(core.shape[1]))
    return tuple(tabulate(basis, series[order], degree) for order in orders)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def evaluate(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    """The values `(n, *slopes, *value)` at points given as one vector for each variable."""

    @jax.custom_batching.custom_vmap
    def fast(series: Operands, x: tuple[Array, ...]) -> Array:
        return _on_part_in_use(plan, series, x)

    @fast.def_vmap
    def batch(size: int, batched: Any, series: Operands, x: tuple[Array, ...]) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            return _on_each_member(plan, batched, series, x), True
        # A batch of points is only more points, and so gets tables and chunks.
        shape = (size, x[0].shape[-1])
        values = fast(series, tuple(jnp.broadcast_to(each, shape).ravel() for each in x))
        return values.reshape(shape + values.shape[1:]), True

    return fast(series, x)


def _evaluate_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (series, x), (change, dx) = primals, tangents
    moving = tuple(k for k, each in enumerate(dx) if _live(each, change.domain))
    if moving:
        stack = evaluate(plan._replace(slopes=(*plan.slopes, moving)), series, x)
        values = stack[:, 0]
    else:
        values = evaluate(plan, series, x)
    terms = []
    for slot, axis in enumerate(moving, 1):
        _, dt = _jvp(
            lambda x, domain, axis=axis: _place(plan, series.cores, domain, axis, x)[0],
            (x[axis], series.domain),
            _live(dx[axis], change.domain),
        )
        terms.append(stack[:, slot] * jnp.expand_dims(dt, range(1, values.ndim)))
    if _live(*change.cores):

        def plain(*cores: Array) -> Array:
            return _in_chunks(plan, Operands(cores, series.domain, ((),) * len(cores)), x)

        terms.append(_jvp(plain, series.cores, _live(*change.cores))[1])
    return values, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(values)


evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)


def _live(*tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place."""
    return {k: each for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero)}


def _jvp(function: Callable[..., Array], primals: Sequence[Any], live: dict[int, Array]) -> Any:
    """`jax.jvp` in only those arguments that have a tangent."""
    moving = {k: primals[k] for k in live}
    return jax.jvp(lambda moved: function(*_replaced(primals, moved)), (moving,), (live,))


def _replaced(items: Sequence[Any], changes: dict[int, Any]) -> list[Any]:
    return [changes.get(k, item) for k, item in enumerate(items)]


def _on_each_member(plan: Plan, batched: Any, series: Operands, x: tuple[Array, ...]) -> Array:
    leaves, structure = jax.tree.flatten((series, x))
    mapped = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(batched)) if flag}

    def member(own: dict[int, Array]) -> Array:
        return _on_part_in_use(plan, *structure.unflatten(_replaced(leaves, own)))

    shapes = [c.shape[flag:] for c, flag in zip(series.cores, batched[0].cores, strict=True)]
    # Under `vmap`, a `switch` would run every branch.
    return jax.lax.map(member, mapped) if extent.cuts(shapes) else jax.vmap(member)(mapped)


def _on_part_in_use(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    def run(cores: tuple[Array, ...]) -> Array:
        tables = []
        for basis, core, known in zip(plan.bases, cores, series.tables, strict=False):
            if known or (len(x[0]) >= TABLE_POINTS and suits_table(basis, core, plan.outside)):
                known += make_tables(basis, core, range(len(known), len(plan.slopes) + 1))
            tables.append(known)
        return _in_chunks(plan, Operands(cores, series.domain, tuple(tables)), x)

    return run(series.cores) if any(series.tables) else extent.on_part_in_use(run, series.cores)


def _in_chunks(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    count, shapes = len(x[0]), [core.shape for core in series.cores]
    entries = sum(
        shape[0] * math.prod(shape[2:]) + (0 if tables else shape[1]) + 1
        for shape, tables in zip(shapes, series.tables, strict=True)
    )
    entries *= math.prod(1 + len(axes) for axes in plan.slopes)
    chunks = -(-count // max(CHUNK_ENTRIES // entries, MIN_CHUNK))
    if chunks <= 1:
        return _at(plan, series, x)
    length = -(-count // chunks)

    # Reverse mode computes each chunk again, and keeps none of its work arrays.
    @jax.checkpoint
    def chunk(start: Any) -> Array:
        return _at(plan, series, [jax.lax.dynamic_slice_in_dim(a, start, length) for a in x])

    def step(values: Array, start: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(values, chunk(start), start, 0), None

    # The last chunk overlaps the one before it, so the points need no padded copy.
    starts = np.minimum(length * np.arange(chunks), count - length)
    like = jax.eval_shape(chunk, starts[0])
    return jax.lax.scan(step, jnp.zeros((count, *like.shape[1:]), like.dtype), starts)[0]


def _place(plan: Plan, cores: Sequence[Array], domain: Array, axis: int, x: Array) -> Any:
    t, lost = place(x, domain[axis], plan.bases[axis].periodic, plan.outside)
    return t.astype(real_dtype(cores[-1].dtype)), lost


def _at(plan: Plan, series: Operands, x: Sequence[Array]) -> Array:
    placed = [_place(plan, series.cores, series.domain, k, each) for k, each in enumerate(x)]
    t, lost = zip(*placed, strict=True)
    function: Callable[..., Array] = functools.partial(_contract, plan, series)
    for axes in plan.slopes:
        function = functools.partial(_with_slopes, function, axes)
    return spoil(function(*t), functools.reduce(jnp.logical_or, lost))


def _with_slopes(function: Callable[..., Array], axes: tuple[int, ...], *t: Array) -> Array:
    def along(direction: Array) -> tuple[Array, Array]:
        steps = {k: jnp.broadcast_to(direction[slot], t[k].shape) for slot, k in enumerate(axes)}
        return _jvp(function, t, steps)

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(axes), dtype=t[0].dtype))
    return jnp.concatenate([values[:, None], slopes], axis=1)


def _contract(plan: Plan, series: Operands, *t: Array) -> Array:
    values = jnp.ones(())
    for axis, basis in enumerate(plan.bases):
        if axis >= len(series.cores):
            rows = _rows(plan, basis, t[axis], series.cores[0], axis + 1)
            values = _sum_products(rows, values)
            continue
        core = series.cores[axis]
        if series.tables[axis]:
            slices = _from_tables(basis, series.tables[axis], t[axis])
            slices = slices.reshape(len(slices), len(core), *core.shape[2:])
        else:
            slices = einsum("pi,ai...->pa...", _rows(plan, basis, t[axis], core, 1), core)
        values = _sum_products(values, slices) if axis else slices[:, 0]
    return values


def _sum_products(left: Array, right: Array) -> Array:
    """At each point, the vector `(n, a)` times the array `(n, a, ...)`."""
    if right.ndim > 2:
        return einsum("pa,pa...->p...", left, right)
    # XLA's kernel for a plain sum would have every tap of a table stored, at five times the cost.
    return matmul(left * right, jnp.ones(right.shape[1], right.dtype))


def _rows(plan: Plan, basis: Basis, t: Array, core: Array, axis: int) -> Array:
    """The basis functions that go with one axis of a core."""
    rows = basis.vandermonde(t, core.shape[axis])
    if plan.outside != "extrapolate" or basis.periodic:
        return rows
    # Far outside, the functions that belong to padding overflow, and 0 · inf would be NaN.
    harmless = jnp.abs(rows) < math.sqrt(jnp.finfo(t.dtype).max)
    return jnp.where(extent.occupied(core, axis) | harmless, rows, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _from_tables(basis: Basis, tables: tuple[Array, ...], t: Array) -> Array:
    return look_up(basis, tables[0], t)


@_from_tables.defjvp
def _from_tables_jvp(basis: Basis, primals: Any, tangents: Any) -> tuple[Array, Array]:
    tables, t = primals
    slopes = _from_tables(basis, tables[1:], t)
    return _from_tables(basis, tables, t), slopes * tangents[1][:, None]
