"""All that differs on NumPy: loops, branches, windows, updates, and the parts of `lax` in use.

Each function does what its namesake does in `jax.lax`, `loops.py`, `buffers.py` or `compact.py`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.fft
import scipy.linalg

# Loops and branches


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while goes_on(state):
        state = step(state)
    return state


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
    for k in np.arange(lower, upper):
        state = step(k, state)
    return state


def for_range(
    start: Any, stop: Any, stride: int, step: Callable[[Any, Any], Any], state: Any
) -> Any:
    for k in range(int(start), int(stop), stride):
        state = step(np.int32(k), state)
    return state


def scan(
    step: Callable[[Any, Any], Any],
    state: Any,
    xs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: Any = 1,
) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(xs)
    order = slice(None, None, -1 if reverse else 1)
    outputs = []
    for k in range(len(leaves[0]) if length is None else length)[order]:
        state, output = step(state, jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]))
        outputs.append(output)
    if outputs:
        return state, jax.tree.map(lambda *rows: np.stack(rows), *outputs[order])
    # With no step to take, one on zeros gives the shapes.
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), xs)
    return state, jax.tree.map(lambda row: np.asarray(row)[None][:0], step(state, blank)[1])


def map_rows(function: Callable[[Any], Any], xs: Any, batch_size: int | None = None) -> Any:
    return scan(lambda _, x: (None, function(x)), None, xs)[1]


def stack_while(function: Callable[[Any], Any], length: int, stops: Any) -> Any:
    first, is_due = function(np.int32(0)), np.arange(length) < stops
    rows = np.zeros((length, *first.shape), first.dtype)
    for k in np.flatnonzero(is_due).astype(np.int32):
        rows[k] = function(k) if k else first
    return rows


def vmap(function: Callable[..., Any], in_axes: Any = 0, out_axes: int = 0) -> Callable[..., Any]:
    """A loop in Python, so it is for short axes. Each entry of `in_axes` is an integer or None."""

    def mapped(*args: Any) -> Any:
        axes = in_axes if isinstance(in_axes, Sequence) else [in_axes] * len(args)
        batches = {
            k: jax.tree.map(functools.partial(np.moveaxis, source=axis, destination=0), args[k])
            for k, axis in enumerate(axes)
            if axis is not None
        }
        rows = map_rows(lambda row: function(*(row.get(k, a) for k, a in enumerate(args))), batches)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, out_axes), rows)

    return mapped


def cond(
    is_true: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *args: Any
) -> Any:
    return (if_true if is_true else if_false)(*args)


def switch(index: Any, branches: Sequence[Callable[..., Any]], *args: Any) -> Any:
    return branches[min(max(int(index), 0), len(branches) - 1)](*args)


# Windows and updates. As in JAX, an index past the end is moved back into range.


def _slices(array: Any, sizes: Sequence[int], corner: Sequence[Any]) -> tuple[slice, ...]:
    starts = [*map(int, corner), *(0,) * (len(sizes) - len(corner))]
    starts = [max(min(i, n - m), 0) for i, m, n in zip(starts, sizes, array.shape, strict=False)]
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))


def window(array: Any, shape: tuple[int, ...], *index: Any) -> Any:
    return array[_slices(array, shape + array.shape[len(shape) : len(index)], index)]


def get(array: Any, *index: Any) -> Any:
    try:
        return array[index]
    except IndexError:
        return take(array, *index)


def take(array: Any, *index: Any) -> Any:
    array = np.asarray(array)
    try:
        return array[index]
    except IndexError:
        pairs = zip(index, array.shape, strict=False)
        return array[tuple(k if isinstance(k, slice) else np.clip(k, 0, n - 1) for k, n in pairs)]


def overwrite(array: Any, block: Any, *index: Any) -> Any:
    shape = np.shape(block)
    array[_slices(array, (1,) * (array.ndim - len(shape)) + shape, index)] = block
    return array


def put(array: Any, block: Any, *index: Any) -> Any:
    return overwrite(np.array(array), block, *index)


def append_rows(store: Any, count: Any, rows: Any, is_wanted: Any) -> tuple[Any, Any]:
    end = count + is_wanted.sum(dtype=np.int32)

    def append(old: Any, new: Any) -> Any:
        return np.concatenate([old[:count], new[is_wanted], old[end:]])

    return jax.tree.map(append, store, rows), end


def scatter(buffer: Any, places: Any, values: Any) -> Any:
    is_kept = places < buffer.size
    np.put(buffer, places[is_kept], values[is_kept])
    return buffer


def extent(count: Any, capacity: int = 0) -> int:
    return max(int(count), 1)


def resized(buffer: Any, *counts: Any) -> Any:
    shape = [n if k is None else extent(k) for k, n in zip(counts, buffer.shape, strict=False)]
    kept = tuple(slice(min(pair)) for pair in zip(shape, buffer.shape, strict=False))
    result = np.zeros((*shape, *buffer.shape[len(shape) :]), buffer.dtype)
    result[kept] = buffer[kept]
    return result


class At:
    """`array.at[index]`. An update gives a copy. `mode="drop"` skips what is out of range."""

    def __init__(self, array: Any, index: Any = ...) -> None:
        self._array, self._index = np.asarray(array), index

    def __getitem__(self, index: Any) -> "At":
        return At(self._array, index)

    def _update(self, operation: np.ufunc | None, values: Any, mode: str | None = None) -> Any:
        result, index = self._array.copy(), self._index
        if mode == "drop":
            index = np.broadcast_arrays(*(index if isinstance(index, tuple) else (index,)))
            is_kept = np.all([k < n for k, n in zip(index, result.shape, strict=False)], axis=0)
            values = np.broadcast_to(values, is_kept.shape + result.shape[len(index) :])[is_kept]
            index = tuple(k[is_kept] for k in index)
        if operation is None:
            result[index] = values
        else:
            operation.at(result, index, values)
        return result

    set = functools.partialmethod(_update, None)
    add = functools.partialmethod(_update, np.add)
    min = functools.partialmethod(_update, np.minimum)
    max = functools.partialmethod(_update, np.maximum)


# Reductions and products


def reduce_together(*pairs: tuple[np.ufunc, Any]) -> tuple[Any, ...]:
    return tuple(each.reduce(a, axis=-1, dtype=a.dtype, initial=0) for each, a in pairs)


def largest(vector: Any) -> tuple[Any, Any]:
    moduli = np.abs(vector)
    place = moduli.argmax()
    return np.int32(place), moduli[place]


def einsum(subscripts: str, *operands: Any) -> Any:
    """Planning costs tens of microseconds, which only a large product repays through BLAS."""
    is_large = len(operands) > 1 and math.prod(map(np.size, operands)) > 2**17
    return np.einsum(subscripts, *operands, optimize=is_large)


def all_powers(turn: Any, count: int) -> Any:
    """The first `count` powers along a new first axis, by doubling."""
    powers = np.empty((count, *turn.shape), turn.dtype)
    powers[:1], done = 1, 1
    while done < count:
        np.multiply(powers[: min(done, count - done)], turn, out=powers[done : 2 * done])
        turn, done = turn * turn, 2 * done
    return powers


def multiple_angles(cos: Any, sin: Any, multiples: Any, most: int) -> tuple[Any, Any]:
    powers = all_powers(cos + 1j * sin, most + 1)
    return powers.real[multiples], powers.imag[multiples]


def _reduce_precision(array: Any, exponent_bits: int, mantissa_bits: int) -> Any:
    mantissas, exponents = np.frexp(array)
    return np.ldexp(np.round(np.ldexp(mantissas, mantissa_bits + 1)), exponents - mantissa_bits - 1)


def _cumulative(operation: np.ufunc) -> Callable[..., Any]:
    def accumulate(array: Any, axis: int = 0, reverse: bool = False) -> Any:
        if reverse:
            return np.flip(accumulate(np.flip(array, axis), axis), axis)
        return operation.accumulate(array, axis, array.dtype)

    return accumulate


def _collapse(array: Any, start: int, stop: int | None = None) -> Any:
    shape, stop = array.shape, array.ndim if stop is None else stop
    return array.reshape(*shape[:start], math.prod(shape[start:stop]), *shape[stop:])


def _iota(dtype: Any, shape: tuple[int, ...], axis: int) -> Any:
    counts = np.arange(shape[axis], dtype=dtype).reshape(-1, *(1,) * (len(shape) - axis - 1))
    return np.broadcast_to(counts, shape)


def _sort(arrays: Sequence[Any], num_keys: int = 1) -> tuple[Any, ...]:
    order = np.lexsort(arrays[:num_keys][::-1])
    return tuple(np.take_along_axis(array, order, -1) for array in arrays)


def lu(matrix: Any) -> tuple[Any, Any, Any]:
    """LAPACK itself, since SciPy's wrappers warn of a singular matrix."""
    factors, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", [matrix])(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return factors, swaps, np.array(order, np.int32)


def solve_triangular(matrix: Any, right: Any, **options: Any) -> Any:
    return scipy.linalg.solve_triangular(matrix, right, check_finite=False, **options)


def _same(value: Any) -> Any:
    return value


#: What `xp` stands for.
NUMPY: dict[str, Any] = vars(np) | {
    "argsort": lambda array, axis=-1, stable=True: np.argsort(array, axis, kind="stable"),
    "searchsorted": lambda a, v, side="left", method=None: np.searchsorted(a, v, side),
    "finfo": functools.cache(jax.numpy.finfo),
    "fft": scipy.fft,
    "linalg": np.linalg,
}

#: What `lax` stands for.
LAX: dict[str, Any] = {
    "add": np.add,
    "broadcasted_iota": _iota,
    "collapse": _collapse,
    "complex": lambda real, imaginary: real + 1j * imaginary,
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumsum": _cumulative(np.add),
    "div": np.floor_divide,
    "map": map_rows,
    "max": np.maximum,
    "optimization_barrier": _same,
    "reduce_precision": _reduce_precision,
    "scan": scan,
    "sort": _sort,
    "stop_gradient": _same,
    "switch": switch,
    "while_loop": while_loop,
}
