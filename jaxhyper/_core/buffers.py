"""Buffers that hold a growing number of things, and loops that update them in place.

Under a trace a buffer has a fixed capacity, and work goes by tiles of a fixed size. On NumPy a
buffer is as large as its contents, and one tile can take them all.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import numpy_forms
from jaxhyper._core.backend import numpy_form
from jaxhyper._core.loops import vary, varying_axes

T = TypeVar("T")


@numpy_form(numpy_forms.extent)
def extent(count: Any, capacity: int) -> int:
    """The size of an axis for `count` things: `capacity`, or on NumPy the count, but at least 1."""
    return capacity


@numpy_form(numpy_forms.resized)
def resized(buffer: Array, *counts: Any) -> Array:
    """The buffer, or on NumPy a copy whose leading axes just hold `counts`. None keeps an axis."""
    return buffer


@numpy_form(lambda count, small, capacity, function: function(numpy_forms.extent(count)))
def with_extent(count: Array, small: int, capacity: int, function: Callable[[int], T]) -> T:
    """`function(size)`, with the small size if that holds `count`. NumPy takes the count itself.

    Each size is compiled, so a small one near the capacity is left out.
    """
    if 2 * small > capacity:
        return function(capacity)
    branches = [functools.partial(function, size) for size in (small, capacity)]
    return jax.lax.switch((count > small).astype(np.int32), branches)


@numpy_form(lambda count, small, capacity, step, state: step(capacity, state))
def update_with_extent(
    count: Array, small: int, capacity: int, step: Callable[[int, T], T], state: T
) -> T:
    """The same for `step(size, state)`, which may update the state's buffers in place."""
    if 2 * small > capacity:
        return step(capacity, state)
    state = when(count <= small, functools.partial(step, small), state)
    return when(count > small, functools.partial(step, capacity), state)


@numpy_form(numpy_forms.append_rows)
def append_rows(store: Any, count: Array, rows: Any, is_wanted: Array) -> tuple[Any, Array]:
    """A pytree of buffers with the wanted rows after its first `count`, and the new count.

    On NumPy the buffers grow. Under a trace, rows that do not fit are counted but dropped.
    """
    ends = count + jnp.cumsum(is_wanted, dtype=np.int32)

    def append(old: Array, new: Array) -> Array:
        return old.at[jnp.where(is_wanted, ends - 1, len(old))].set(new, mode="drop")

    return jax.tree.map(append, store, rows), ends[-1]


@numpy_form(bool)
def may_hold(condition: Any) -> bool:
    """Whether work for this case is needed. A trace must be ready for every case."""
    return True


@numpy_form(numpy_forms.while_loop)
def repeat_while(condition: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, whose state keeps its types. In `shard_map` all of it varies alike."""
    axes = varying_axes(state)

    def typed_step(old: T) -> T:
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), step(old), old)
        return vary(new, axes)

    return jax.lax.while_loop(condition, typed_step, vary(state, axes))


@numpy_form(numpy_forms.for_range)
def for_range(start: Any, stop: Any, stride: int, step: Callable[[Array, T], T], state: T) -> T:
    """`for index in range(start, stop, stride): state = step(index, state)`."""
    return repeat_while(
        lambda pair: pair[0] < stop,
        lambda pair: (pair[0] + stride, step(*pair)),
        (vary(jnp.asarray(start, jnp.int32), varying_axes(stop)), state),
    )[1]


@numpy_form(lambda condition, step, state: step(state) if condition else state)
def when(condition: Any, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the condition holds. A `cond` would copy the buffers in the state."""
    return repeat_while(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), step(pair[1])), (condition, state)
    )[1]


@numpy_form(numpy_forms.scatter)
def scatter(buffer: Array, places: Array, values: Array) -> Array:
    """Write values at flat places, and skip those past the end. On NumPy that is done in place."""
    # This is XLA's own form. To rewrite another it would simplify the whole program twice more.
    numbers = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
    rows = jnp.broadcast_to(values, places.shape).astype(buffer.dtype).reshape(-1, 1)
    flat = jax.lax.scatter(buffer.ravel(), places.reshape(-1, 1), rows, numbers, mode="drop")
    return flat.reshape(buffer.shape)
