"""Values of an approximant at points and on grids: the checks, and the route that a call takes."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core import versions
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.backend import to_jax, to_numpy, using_numpy
from jaxhyper._core.checks import check_choice, check_memory
from jaxhyper._core.inputs import as_real, rounding_matters, to_inexact
from jaxhyper._series import Series
from jaxhyper._series.evaluate import broadcast, chain, programs
from jaxhyper._series.evaluate.cost import COMPILED, KEPT
from jaxhyper._series.evaluate.host import OnHost
from jaxhyper._series.evaluate.tables import TableSource, part_in_precision, table_store
from jaxhyper._series.operation import check_single
from jaxhyper._series.outside import OUTSIDE_RULES

# The types of coordinates that take the short route for one point.
NUMBERS = frozenset({float, int, np.float64})


class Evaluator:
    """Evaluates one series under one setting of x64, and keeps what speeds up later calls."""

    def __init__(self, series: Series) -> None:
        self._series = series
        #: The kind of the last call at many points, and the function that served it.
        self._last: tuple[Any, Any] = None, None

    def at_points(self, x: Sequence[Any], outside: str) -> Array:
        """The values at the broadcast points, in shape `(*points, *value)`."""
        if (values := self._without_checks(x, outside)) is not None:
            return values
        g = self._series
        arrays = _check_arguments(g, x, outside)
        shape = _check_broadcast(g, arrays)
        if is_traced(g):
            return broadcast.at_points(g, arrays, outside)
        if is_traced(arrays) and is_traced(jax.lax.iota(np.int32, 1)):
            return self._for_compiled_code(arrays, outside=outside)
        if is_traced(arrays):
            # An eager `grad` or `vmap` shares its programs with approximants of the same shape.
            return broadcast.at_points(self.store.series, arrays, outside)
        if math.prod(shape) <= self._most_on_host and not programs.is_sharded(arrays):
            return self._by_numpy(arrays, outside)
        if chain.suits(self.store.series, arrays):
            with jax.core.eval_context():
                values = broadcast.at_points(self.store.series, arrays, outside)
            # JAX may read a NumPy array after the call returns, when its owner could change it.
            return values.block_until_ready()
        function = programs.for_points(self.store, arrays, shape, outside)
        if all(map(_is_plain_float, x)) and not _may_round(g):
            self._last = _kind(x, outside), function
        with jax.core.eval_context():
            return function(*arrays)

    def _by_numpy(self, x: Sequence[Any], outside: str) -> Array:
        points = to_numpy(x)
        if not self._host or (values := self._host.at_points(points, outside)) is None:
            with using_numpy():
                values = broadcast.at_points(self._in_use, points, outside)
        if self._for_numbers and not any(map(_is_tied, x)):
            with jax.core.eval_context():
                return self._for_numbers.to_device(values)
        return to_jax(values, (self._series, x))

    def _without_checks(self, x: Sequence[Any], outside: str) -> Array | None:
        """The checks can take longer than the sums, so calls that cannot fail them go without."""
        values = None
        are_numbers = NUMBERS.issuperset(map(type, x))
        if are_numbers or all(map(_is_number, x)):
            if self._for_numbers and isinstance(outside, str) and outside in OUTSIDE_RULES:
                values = self._for_numbers.at_point(x if are_numbers else list(map(float, x)))
        else:
            kind, function = self._last
            values = function(*x) if kind and kind == _kind(x, outside) else None
        # In the body of a jitted function, only the long way gives a concrete result.
        return None if isinstance(values, jax.core.Tracer) else values

    @functools.cached_property
    def _in_use(self) -> Series:
        with using_numpy():
            return part_in_precision(to_numpy(self._series))

    @functools.cached_property
    def _most_on_host(self) -> float:
        return -1 if programs.is_sharded(self._series) else broadcast.most_for_numpy(self._in_use)

    @functools.cached_property
    def _host(self) -> OnHost | None:
        g = self._in_use
        return None if 0 in g.ranks + g.value_shape else OnHost(g)

    @functools.cached_property
    def _for_numbers(self) -> OnHost | None:
        g = self._series
        if g.domain.ndim > 2 or is_traced(g) or _may_round(g):
            return None
        return None if any(map(_is_tied, jax.tree.leaves(g))) else self._host

    @functools.cached_property
    def store(self) -> TableSource:
        """The part of g that is in use, and its tables for eager calls."""
        return table_store(self._series, KEPT)

    @functools.cached_property
    def _for_compiled_code(self) -> Callable[..., Array]:
        """g as a function of traced points, with its tables as constants."""
        store = table_store(self._series, COMPILED)
        at_points = functools.partial(broadcast.from_store, store, store.series)
        return jax.jit(at_points, static_argnames="outside")


#: Those that g has so far, by the setting of x64.
Evaluators = dict[bool, Evaluator] | None


def _evaluator(g: Series, evaluators: Evaluators) -> Evaluator:
    has_x64 = versions.has_x64()
    if evaluators and has_x64 in evaluators:
        return evaluators[has_x64]
    evaluator = Evaluator(g)
    # NumPy leaves can change, so nothing that is made from them is kept.
    is_fixed = all(isinstance(leaf, Array) for leaf in jax.tree.leaves(g)) and not is_traced(g)
    if evaluators is not None and is_fixed:
        evaluators[has_x64] = evaluator
    return evaluator


def at_points(
    g: Series, x: Sequence[ArrayLike], outside: str, evaluators: Evaluators = None
) -> Array:
    """`Evaluator.at_points`."""
    return _evaluator(g, evaluators).at_points(x, outside)


def on_grid(
    g: Series, axes: Sequence[ArrayLike], outside: str, evaluators: Evaluators = None
) -> Array:
    """The values on a tensor grid, in shape `(*lengths, *value)`."""
    vectors = _check_arguments(g, axes, outside)
    for axis, x in enumerate(vectors):
        if x.ndim != 1:
            raise ValueError(
                f"`on_grid` takes a vector for each variable; coordinate {axis} has shape "
                f"{x.shape}. To broadcast arrays of points, call the approximant itself."
            )
    shape = tuple(x.shape[0] for x in vectors)
    _check_result(g, shape)
    g = g if is_traced(g) else _evaluator(g, evaluators).store.series
    with contextlib.nullcontext() if is_traced((g, vectors)) else jax.core.eval_context():
        return broadcast.on_grid(g, vectors, outside)


def read_coordinates(name: str, value: Any, g: Series, axis: int) -> Any:
    """Return a floating array. One that is on a device stays there."""
    if isinstance(value, Array) and value.dtype in (np.float32, np.float64):
        return to_inexact(value)
    try:
        # Rounding changes nothing along an axis where g is constant.
        is_exempt = is_traced(g.domain) or g.sizes[axis] == 1
        return as_real(name, value, None if is_exempt else np.asarray(g.domain)[axis])
    except ValueError as error:
        if isinstance(error, TypeError):
            raise
        raise TypeError(f"{name} must be a real number or an array of them.") from None


def _check_arguments(g: Series, x: Sequence[ArrayLike], outside: str) -> list[Any]:
    check_single(g)
    check_choice("outside", outside, OUTSIDE_RULES)
    if len(x) != g.ndim:
        raise TypeError(
            f"The approximant takes one coordinate argument for each of its {g.ndim} variables; "
            f"got {len(x)}. For an array `points` of shape (n, {g.ndim}), write g(*points.T)."
        )
    return [read_coordinates(f"Coordinate {k}", each, g, k) for k, each in enumerate(x)]


def _check_broadcast(g: Series, arrays: Sequence[Any]) -> tuple[int, ...]:
    shapes = [each.shape for each in arrays]
    try:
        shape = jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The coordinates must broadcast together; got shapes {', '.join(map(str, shapes))}. "
            "For a tensor grid, use `on_grid`."
        ) from None
    _check_result(g, shape)
    return shape


def _check_result(g: Series, shape: tuple[int, ...]) -> None:
    if not jax.export.is_symbolic_dim(count := math.prod(shape + g.value_shape)):
        check_memory("The coordinates", count * g.dtype.itemsize)


def _kind(x: Sequence[Any], outside: str) -> Any:
    return outside, *((type(a), getattr(a, "shape", None), getattr(a, "dtype", None)) for a in x)


def _is_tied(x: Any) -> bool:
    return isinstance(x, Array) and x.committed


def _is_number(x: Any) -> bool:
    is_scalar = _is_plain_float(x) and not np.ndim(x) and not isinstance(x, jax.core.Tracer)
    return type(x) in NUMBERS or (is_scalar and not _is_tied(x))


def _is_plain_float(x: Any) -> bool:
    is_array = isinstance(x, Array | np.floating) or type(x) is np.ndarray
    return type(x) is float or (is_array and x.dtype in (np.float32, np.float64))


def _may_round(g: Series) -> bool:
    return any(rounding_matters(bounds, jnp.result_type(float)) for bounds in np.asarray(g.domain))
