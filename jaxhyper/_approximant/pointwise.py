"""The kernel of evaluation: a train's values at vectors of points, and their derivatives.

Values, and slopes in the points, take short cuts: tables, and leaving out padding. Derivatives in
the coefficients cannot, since a coefficient that is zero may still change, so they use plain sums.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant import extent
from jaxhyper._approximant.points import place, spoil
from jaxhyper._basis import Basis
from jaxhyper._basis.oversampled import look_up, tabulate
from jaxhyper._core.arrays import bucket, einsum, matmul, real_dtype
from jaxhyper._core.rules import costly, restrict, shielded, varying_leaves

# Entries of the work arrays for one chunk of points: a few megabytes, which stay in cache.
CHUNK_ENTRIES = 2**19
# Fewer points than this would not fill a matrix product.
MIN_CHUNK = 32
# A table beats the sum of more polynomials than this. It always beats the sum of sines, which are
# ten times as costly.
TABLE_SIZE = 50
# From this many points on, a table repays the time to make it.
TABLE_POINTS = 1024
# A table is four times the coefficients that it stands for, so more than this many go without.
MAX_TABLED = 2**22

#: For each core, None or a table whose columns hold its values and then some of its derivatives.
Tables = tuple[Array | None, ...]


class Plan(NamedTuple):
    """What is static in an evaluation."""

    bases: tuple[Basis, ...]
    outside: str
    #: Each entry stacks the result so far with its slopes along these axes, on a new second axis.
    slopes: tuple[tuple[int, ...], ...] = ()

    def orders(self, axis: int) -> int:
        """The number of derivatives that an axis needs, counting the values as one."""
        return 1 + sum(axis in axes for axes in self.slopes)


class Operands(NamedTuple):
    """An approximant's arrays. A dense one is a single core whose value has the other axes."""

    cores: tuple[Array, ...]
    domain: Array
    tables: Tables


def suits_table(basis: Basis, core: Array, orders: int, outside: str) -> bool:
    """Whether a table can serve for this core, and is the faster way once it is made."""
    pays = basis.periodic or (outside != "extrapolate" and core.shape[1] > TABLE_SIZE)
    return pays and 0 < orders * core.size <= MAX_TABLED


@functools.partial(jax.jit, static_argnames=("basis", "orders"))
def make_table(basis: Basis, core: Array, orders: int) -> Array:
    """The table of a core and of its derivatives below this order."""
    columns = [jnp.moveaxis(core, 1, 0).reshape(core.shape[1], -1)]
    while len(columns) < orders:
        columns.append(basis.differentiate(columns[-1]))
    return tabulate(basis, jnp.hstack(columns), bucket(basis.degree(core.shape[1])))


def evaluate(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    """The values `(n, *slopes, *value)` at points given as one vector for each variable."""
    return shielded(functools.partial(_batched, plan))(series, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _batched(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    fast = jax.custom_batching.custom_vmap(lambda series, x: _on_part_in_use(plan, series, x))

    @fast.def_vmap
    def batch(
        size: int, batched: Any, series: Operands, x: tuple[Array, ...]
    ) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            return _on_each_member(plan, batched, series, x), True
        # A batch of points is only more points, and so gets tables and chunks.
        shape = (size, x[0].shape[-1])
        values = fast(series, tuple(jnp.broadcast_to(each, shape).ravel() for each in x))
        return values.reshape(shape + values.shape[1:]), True

    return fast(series, x)


def _evaluate_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (series, x), (change, dx) = primals, tangents
    moving = tuple(k for k, each in enumerate(dx) if varying_leaves((each, change.domain)))
    if moving:
        stack = costly(evaluate(plan._replace(slopes=(*plan.slopes, moving)), series, x))
        values = stack[:, 0]
    else:
        values = evaluate(plan, series, x)

    def position(axis: int, pair: tuple[Array, Array]) -> Array:
        return _place(plan, series.cores, pair[1], axis, pair[0])[0]

    def plain(cores: tuple[Array, ...]) -> Array:
        return _in_chunks(plan, Operands(cores, series.domain, (None,) * len(cores)), x)

    terms = []
    for slot, axis in enumerate(moving, 1):
        dt = _tangent(
            functools.partial(position, axis), (x[axis], series.domain), (dx[axis], change.domain)
        )
        terms.append(stack[:, slot] * jnp.expand_dims(dt, range(1, values.ndim)))
    if varying_leaves(change.cores):
        terms.append(_tangent(plain, series.cores, change.cores))
    return values, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(values)


def _tangent(function: Callable[[Any], Array], primals: Any, tangents: Any) -> Array:
    steps = varying_leaves(tangents)
    moved, start = restrict(function, primals, steps)
    return jax.jvp(moved, [start], [steps])[1]


def _on_each_member(plan: Plan, batched: Any, series: Operands, x: tuple[Array, ...]) -> Array:
    places = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    member, mapped = restrict(lambda pair: _on_part_in_use(plan, *pair), (series, x), places)
    shapes = [c.shape[flag:] for c, flag in zip(series.cores, batched[0].cores, strict=True)]
    # Under `vmap`, a `switch` would run every branch.
    return jax.lax.map(member, mapped) if extent.cuts(shapes) else jax.vmap(member)(mapped)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_part_in_use(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    def run(cores: tuple[Array, ...]) -> Array:
        tables, many = [], len(x[0]) >= TABLE_POINTS
        for axis, (core, table) in enumerate(zip(cores, series.tables, strict=True)):
            basis, orders = plan.bases[axis], plan.orders(axis)
            if table is None:
                needed = many and suits_table(basis, core, orders, plan.outside)
            else:
                needed = table.shape[1] < orders * core.size // core.shape[1]
            tables.append(make_table(basis, core, orders) if needed else table)
        return _in_chunks(plan, Operands(cores, series.domain, tuple(tables)), x)

    if any(table is not None for table in series.tables):
        return run(series.cores)
    return extent.on_part_in_use(run, series.cores)


_batched.defjvp(_evaluate_jvp, symbolic_zeros=True)
# Should the outer rule be stripped after all, the short cuts are still never differentiated.
_on_part_in_use.defjvp(_evaluate_jvp, symbolic_zeros=True)


def _in_chunks(plan: Plan, series: Operands, x: tuple[Array, ...]) -> Array:
    count, shapes = len(x[0]), [core.shape for core in series.cores]
    entries = sum(
        shape[0] * math.prod(shape[2:]) + (shape[1] if table is None else 0) + 1
        for shape, table in zip(shapes, series.tables, strict=True)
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

    def step(values: Array, start: Any) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(values, chunk(start), start, 0), None

    # The last chunk overlaps the one before it, so the points need no padded copy.
    starts = np.minimum(length * np.arange(chunks), count - length)
    like = jax.eval_shape(chunk, starts[0])
    return jax.lax.scan(step, jnp.zeros((count, *like.shape[1:]), like.dtype), starts)[0]


def _place(plan: Plan, cores: Sequence[Array], domain: Array, axis: int, x: Array) -> Any:
    t, lost = place(x, domain[axis], plan.bases[axis].periodic, plan.outside)
    return t.astype(real_dtype(cores[-1].dtype)), lost


def _at(plan: Plan, series: Operands, x: Sequence[Array]) -> Array:
    """Contract axis by axis, carrying `(n, derivatives, ...)`: those that are wanted so far."""
    choices = [(None, *axes) for axes in reversed(plan.slopes)]
    wanted = [tuple(map(each.count, range(len(x)))) for each in itertools.product(*choices)]
    values, lost = jnp.ones(()), jnp.asarray(False)
    held: list[tuple[int, ...]] = [()]
    for axis, each in enumerate(x):
        t, outside = _place(plan, series.cores, series.domain, axis, each)
        if axis >= len(series.cores):
            rows = _rows(plan, axis, t, series.cores[0], axis + 1)
            values = _sum_products(rows, values).swapaxes(1, 2)
        elif axis:
            values = _sum_products(values, _slices(plan, series, axis, t))
        else:
            values = _slices(plan, series, axis, t).swapaxes(1, 2)
        formed = [(*orders, k) for orders in held for k in range(plan.orders(axis))]
        held = wanted if axis == len(x) - 1 else sorted({orders[: axis + 1] for orders in wanted})
        values = values.reshape(len(t), len(formed), *values.shape[3:])
        if held != formed:
            values = values[:, np.array([formed.index(orders) for orders in held])]
        lost = lost | outside
    return spoil(values.reshape(len(values), *map(len, choices), *values.shape[2:]), lost)


def _sum_products(left: Array, right: Array) -> Array:
    """At each point, the products `(n, j, k, ...)` of `(n, j, a)` and `(n, k, a, ...)`."""
    if left.shape[1] > 1 or right.shape != left.shape:
        return einsum("pja,pka...->pjk...", left, right)
    # XLA's kernel for a plain sum would have every tap of a table stored, at five times the cost.
    return matmul((left * right)[:, 0], jnp.ones(right.shape[2], right.dtype))[:, None, None]


def _slices(plan: Plan, series: Operands, axis: int, t: Array) -> Array:
    """One core and its derivatives at the points: `(n, orders, rank before, ...)`."""
    core, table, orders = series.cores[axis], series.tables[axis], plan.orders(axis)
    if table is None:
        return einsum("pki,ai...->pka...", _rows(plan, axis, t, core, 1), core)
    shape = (orders, len(core), *core.shape[2:])
    return look_up(plan.bases[axis], table[:, : math.prod(shape)], t).reshape(len(t), *shape)


def _rows(plan: Plan, axis: int, t: Array, core: Array, core_axis: int) -> Array:
    """An axis's basis functions and their derivatives: `(n, orders, size)`."""
    basis = plan.bases[axis]

    def up_to(order: int, t: Array) -> list[Array]:
        if order == 0:
            return [basis.vandermonde(t, core.shape[core_axis])]
        lower, slopes = jax.jvp(functools.partial(up_to, order - 1), (t,), (jnp.ones_like(t),))
        return [*lower, slopes[-1]]

    rows = jnp.stack(up_to(plan.orders(axis) - 1, t), axis=1)
    if plan.outside != "extrapolate" or basis.periodic:
        return rows
    # Far outside, the functions that belong to padding overflow, and 0 · inf would be NaN.
    harmless = jnp.abs(rows) < math.sqrt(jnp.finfo(t.dtype).max)
    return jnp.where(extent.occupied(core, core_axis) | harmless, rows, 0)
