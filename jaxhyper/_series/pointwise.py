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

from jaxhyper._basis import Basis
from jaxhyper._basis.axis import Axis
from jaxhyper._basis.oversampled import look_up, tabulate
from jaxhyper._core.arrays import bucket, einsum, fit_shape, matmul, real_dtype
from jaxhyper._core.compact import window
from jaxhyper._core.rules import costly, restrict, shielded, varying_leaves
from jaxhyper._series import extent
from jaxhyper._series.points import position, spoil
from jaxhyper._series.series import Series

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


class EvaluationPlan(NamedTuple):
    """What is static in an evaluation."""

    outside: str
    #: Each entry stacks the result so far with its slopes along these axes, on a new second axis.
    slopes: tuple[tuple[int, ...], ...] = ()

    def orders(self, axis: int) -> int:
        """The number of derivatives that an axis needs, counting the values as one."""
        return 1 + sum(axis in axes for axes in self.slopes)


class Operands(NamedTuple):
    """A series's arrays. A dense one is a single core whose value has the other axes."""

    cores: tuple[Array, ...]
    axes: tuple[Axis, ...]
    tables: Tables


def suits_table(axes: Sequence[Axis], core: Array, orders: int, outside: str) -> bool:
    """Whether a table can serve for this core, and is the faster way once it is made.

    `axes` are those that the core holds.
    """
    pays = axes[0].periodic or (outside != "extrapolate" and core.shape[1] > TABLE_SIZE)
    return (
        pays
        and not any(axis.is_piecewise for axis in axes)
        and 0 < orders * core.size <= MAX_TABLED
    )


@functools.partial(jax.jit, static_argnames=("basis", "orders"))
def make_table(basis: Basis, core: Array, orders: int) -> Array:
    """The table of a core and of its derivatives below this order."""
    columns = [jnp.moveaxis(core, 1, 0).reshape(core.shape[1], -1)]
    while len(columns) < orders:
        columns.append(basis.differentiate(columns[-1]))
    return tabulate(basis, jnp.hstack(columns), bucket(basis.degree(core.shape[1])))


@functools.partial(jax.jit, static_argnames="outside")
def at_points(g: Series, tables: Tables, x: Sequence[Any], outside: str) -> Array:
    """The values at the broadcast points, in shape `(*points, *value)`."""
    x = jnp.broadcast_arrays(*x)
    series = Operands(g.cores, g.axes, tables)
    values = evaluate(EvaluationPlan(outside), series, tuple(each.ravel() for each in x))
    return values.reshape(x[0].shape + g.value_shape)


@functools.partial(jax.jit, static_argnames="outside")
def on_grid(g: Series, vectors: Sequence[Any], outside: str) -> Array:
    """The values on a tensor grid, in shape `(*lengths, *value)`."""

    def along(axis: int, coefficients: Array) -> Array:
        series = Operands((coefficients[None],), (g.axes[axis],), (None,))
        return evaluate(EvaluationPlan(outside), series, (vectors[axis],))

    # With a rank of 0 there would be no factor to carry a NaN.
    factors = g.fitted(g.axes, [max(rank, 1) for rank in g.ranks])
    # The axes that shrink most go first, which keeps a dense array small on the way.
    for axis in sorted(range(g.ndim), key=lambda k: len(vectors[k]) / g.sizes[k]):
        factors = factors.map_axis(axis, functools.partial(along, axis))
    return factors.array()


def evaluate(plan: EvaluationPlan, series: Operands, x: tuple[Array, ...]) -> Array:
    """The values `(n, *slopes, *value)` at points given as one vector for each variable."""
    return shielded(functools.partial(_batched, plan))(series, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _batched(plan: EvaluationPlan, series: Operands, x: tuple[Array, ...]) -> Array:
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


def _evaluate_jvp(plan: EvaluationPlan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (series, x), (change, dx) = primals, tangents
    # Bounds act through the position alone. Breaks also shape the functions, as coefficients do.
    (bounds, breaks), (d_bounds, d_breaks) = _split(series.axes), _split(change.axes)
    moving = tuple(
        k for k, pair in enumerate(zip(dx, d_bounds, strict=True)) if varying_leaves(pair)
    )
    if moving:
        stack = costly(evaluate(plan._replace(slopes=(*plan.slopes, moving)), series, x))
        values = stack[:, 0]
    else:
        values = evaluate(plan, series, x)

    def place(k: int, pair: tuple[Array, Axis | None]) -> Array:
        return _place(plan, series.cores, pair[1] or series.axes[k], pair[0])[0]

    def plain(pair: tuple[tuple[Array, ...], Any]) -> Array:
        axes = tuple(new or old for new, old in zip(pair[1], series.axes, strict=True))
        return _in_chunks(plan, Operands(pair[0], axes, (None,) * len(pair[0])), x)

    terms = []
    for slot, k in enumerate(moving, 1):
        dt = _tangent(functools.partial(place, k), (x[k], bounds[k]), (dx[k], d_bounds[k]))
        dt = dt.astype(real_dtype(values.dtype))
        terms.append(stack[:, slot] * jnp.expand_dims(dt, range(1, values.ndim)))
    if varying_leaves((change.cores, d_breaks)):
        terms.append(_tangent(plain, (series.cores, breaks), (change.cores, d_breaks)))
    return values, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(values)


def _split(axes: Sequence[Axis]) -> list[tuple[Axis | None, ...]]:
    """The axes of one series and the piecewise ones, each with None in place of the others."""
    return [tuple(a if a.is_piecewise == kind else None for a in axes) for kind in (False, True)]


def _tangent(function: Callable[[Any], Array], primals: Any, tangents: Any) -> Array:
    steps = varying_leaves(tangents)
    moved, start = restrict(function, primals, steps)
    return jax.jvp(moved, [start], [steps])[1]


def _on_each_member(
    plan: EvaluationPlan, batched: Any, series: Operands, x: tuple[Array, ...]
) -> Array:
    places = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    member, mapped = restrict(lambda pair: _on_part_in_use(plan, *pair), (series, x), places)
    shapes = [c.shape[flag:] for c, flag in zip(series.cores, batched[0].cores, strict=True)]
    # Under `vmap`, a `switch` would run every branch.
    return jax.lax.map(member, mapped) if extent.cuts(shapes) else jax.vmap(member)(mapped)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_part_in_use(plan: EvaluationPlan, series: Operands, x: tuple[Array, ...]) -> Array:
    def run(cores: tuple[Array, ...]) -> Array:
        tables, many = [], len(x[0]) >= TABLE_POINTS
        for axis, (core, table) in enumerate(zip(cores, series.tables, strict=True)):
            axes, orders = axes_of(series, axis), plan.orders(axis)
            if table is None:
                needed = many and suits_table(axes, core, orders, plan.outside)
            else:
                needed = table.shape[1] < orders * core.size // core.shape[1]
            tables.append(make_table(axes[0].basis, core, orders) if needed else table)
        return _in_chunks(plan, Operands(cores, series.axes, tuple(tables)), x)

    if any(table is not None for table in series.tables):
        return run(series.cores)
    return extent.on_part_in_use(run, series.cores)


_batched.defjvp(_evaluate_jvp, symbolic_zeros=True)
# Should the outer rule be stripped after all, the short cuts are still never differentiated.
_on_part_in_use.defjvp(_evaluate_jvp, symbolic_zeros=True)


def _in_chunks(plan: EvaluationPlan, series: Operands, x: tuple[Array, ...]) -> Array:
    count, entries = len(x[0]), 0
    for axis, (core, table) in enumerate(zip(series.cores, series.tables, strict=True)):
        if any(own.is_piecewise for own in axes_of(series, axis)):
            entries += math.prod(_window_shape(series, axis))
        else:
            entries += len(core) * math.prod(core.shape[2:]) + (table is None) * core.shape[1] + 1
    entries *= math.prod(1 + len(axes) for axes in plan.slopes)
    chunks = -(-count // max(CHUNK_ENTRIES // max(entries, 1), MIN_CHUNK))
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


def _place(plan: EvaluationPlan, cores: Sequence[Array], axis: Axis, x: Array) -> Any:
    return position(axis, x, plan.outside, real_dtype(cores[-1].dtype))


def axes_of(series: Operands | Series, index: int) -> tuple[Axis, ...]:
    """The axes that a core holds: one, or all if it is a dense array."""
    return series.axes if len(series.cores) == 1 else series.axes[index : index + 1]


def _window_shape(series: Operands, index: int) -> list[int]:
    """The shape of the part of a core that one point meets."""
    shape = list(series.cores[index].shape)
    for k, axis in enumerate(axes_of(series, index), 1):
        shape[k] = axis.degree + 1 if axis.is_piecewise else shape[k]
    return shape


def _windows(series: Operands, index: int, t: Sequence[Array]) -> Array:
    """For each point, the part of a core that it meets. `t` has the positions on its axes."""
    core, axes = series.cores[index], axes_of(series, index)
    # A core that was cut to its part in use may lack whole pieces, which are zero.
    sizes = [a.size if a.is_piecewise else n for a, n in zip(axes, core.shape[1:], strict=False)]
    core = fit_shape(core, [len(core), *sizes])
    firsts = [axis.functions(each, 1)[0] for axis, each in zip(axes, t, strict=True)]
    shape = tuple(_window_shape(series, index))
    return jax.vmap(lambda *first: window(core, shape, 0, *first))(*firsts)


def _at(plan: EvaluationPlan, series: Operands, x: Sequence[Array]) -> Array:
    """Contract axis by axis, carrying `(n, derivatives, ...)`: those that are wanted so far."""
    choices = [(None, *axes) for axes in reversed(plan.slopes)]
    wanted = [tuple(map(each.count, range(len(x)))) for each in itertools.product(*choices)]
    values, lost = jnp.ones(()), jnp.asarray(False)
    held: list[tuple[int, ...]] = [()]
    places = [_place(plan, series.cores, *pair) for pair in zip(series.axes, x, strict=True)]
    positions = [t for t, _ in places]
    for axis, (t, outside) in enumerate(places):
        if axis >= len(series.cores):
            rows = _rows(plan, series, axis, t, series.cores[0], axis + 1)
            values = _sum_products(rows, values).swapaxes(1, 2)
        elif axis:
            values = _sum_products(values, _slices(plan, series, axis, positions))
        else:
            values = _slices(plan, series, axis, positions).swapaxes(1, 2)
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


def _slices(plan: EvaluationPlan, series: Operands, axis: int, positions: Sequence[Array]) -> Array:
    """One core and its derivatives at the points: `(n, orders, rank before, ...)`."""
    core, table, orders = series.cores[axis], series.tables[axis], plan.orders(axis)
    t, axes = positions[axis], axes_of(series, axis)
    if table is None:
        rows = _rows(plan, series, axis, t, core, 1)
        if any(own.is_piecewise for own in axes):
            windows = _windows(series, axis, positions[axis : axis + len(axes)])
            return einsum("pki,pai...->pka...", rows, windows)
        return einsum("pki,ai...->pka...", rows, core)
    shape = (orders, len(core), *core.shape[2:])
    return look_up(axes[0].basis, table[:, : math.prod(shape)], t).reshape(len(t), *shape)


def _rows(
    plan: EvaluationPlan, series: Operands, axis: int, t: Array, core: Array, core_axis: int
) -> Array:
    """An axis's basis functions and their derivatives: `(n, orders, size)`."""
    own = series.axes[axis]

    def up_to(order: int, t: Array) -> list[Array]:
        if order == 0:
            return [own.functions(t, core.shape[core_axis])[1].astype(real_dtype(core.dtype))]
        lower, slopes = jax.jvp(functools.partial(up_to, order - 1), (t,), (jnp.ones_like(t),))
        return [*lower, slopes[-1]]

    rows = jnp.stack(up_to(plan.orders(axis) - 1, t), axis=1)
    if plan.outside != "extrapolate" or own.periodic:
        return rows
    # Far outside, the functions that belong to padding overflow, and 0 · inf would be NaN.
    harmless = jnp.abs(rows) < math.sqrt(jnp.finfo(rows.dtype).max)
    occupied = extent.occupied(core, core_axis)
    if own.is_piecewise:
        met = (
            own.functions(t, own.size)[0][:, None, None]
            + np.arange(own.degree + 1, dtype=np.int32)[None, None]
        )
        occupied = jnp.take(occupied, met, mode="fill", fill_value=False)
    return jnp.where(occupied | harmless, rows, 0)
