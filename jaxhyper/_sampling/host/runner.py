"""Calls of an f that JAX cannot trace, on NumPy data.

A few trial calls find the shape of f's value, and whether f takes a batch of points at once.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhyper._core.random import spread_points
from jaxhyper._sampling.errors import SlipError, not_finite_error, note_points
from jaxhyper._sampling.outputs import Outputs, Path, by_path
from jaxhyper._sampling.tasks import Outcome, Task, attempt

# Where f is first tried, as shares of each interval: inside, and away from any symmetry.
TRIAL_SHARES = (0.4142, 0.7321, 0.1416)
# How closely a batch must match single calls. Vector code may round in another way.
BATCH_AGREEMENT = 1e-5


class Runner:
    """Calls f in batches if it gives the same values that way, and otherwise by points.

    Attributes:
        value: the shape and type of one value, which for a dict is the flat vector.
        outputs: the layout of that vector, or None if f returns no dict.
        batch_axis: the axis of the points in the result of a batch, or None if f takes none.
        trials: the trial calls so far.
        num_trials: the most points that all trials will take.
    """

    #: The first trial at which f worked.
    first: Outcome

    def __init__(self, f: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.f, self.args = f, args
        self.value = jax.ShapeDtypeStruct((), np.float64)
        self.outputs: Outputs | None = None
        self._expected: dict[Path, tuple[tuple[int, ...], bool]] = {(): ((), True)}
        self.batch_axis: int | None = None
        self.trials: list[Outcome] = []
        self.num_trials = 0
        self._trial_batch = np.empty(0)

    def __getstate__(self) -> dict[str, Any]:
        # A trial may hold an exception of f that cannot be pickled.
        return vars(self) | {"trials": []}

    def study_value(self, domain: np.ndarray, max_batch: int, max_failures: int) -> None:
        """Learn the shape and type of f's value, from the first call that works.

        Args:
            domain: the bounds.
            max_batch: the most points that f may get at once.
            max_failures: how many calls may raise or give NaN before the first failure is raised.
        """
        lower, upper = domain.astype(float).T
        shares = np.resize(TRIAL_SHARES, (len(lower), len(TRIAL_SHARES) + 1)).T[:2]
        shares = np.concatenate([shares, spread_points(max_failures, len(lower))])
        start, second, *others = (lower + shares * (upper - lower)).astype(domain.dtype)

        def learn(points: np.ndarray) -> np.ndarray:
            value = self._learn(self._call(points[0]))
            if max_failures and not np.isfinite(value).all():
                raise not_finite_error(points[0], self.f, self.args)
            return value[None]

        for point in (start, *others):
            self.first = self._trial(learn, point[None])
            if not isinstance(self.first.values, Exception):
                break
        else:
            raise self._first_failure()
        # In a batch as long as a point, f could mix up the two axes and yet give the right values.
        length = min(3 if len(lower) == 2 else 2, max_batch)
        self.num_trials = len(self.trials)
        if length > 1:
            self._trial_batch = np.stack([point, second, point][:length])
            self.num_trials += 1 + length

    def study_batches(self) -> None:
        """Learn, once, whether f takes batches. It waits until needed: a full cache spares it."""
        points, self._trial_batch = self._trial_batch, np.empty(0)
        if not len(points):
            return
        by_axis = {}

        def read_both_ways(points: np.ndarray) -> np.ndarray:
            result = self._call(points)
            for axis in (0, -1):
                with contextlib.suppress(TypeError):
                    by_axis[axis] = self._read(result, len(points), axis)
            return points

        # The batch comes first, since a simulator that refuses it need not run again.
        self._trial(read_both_ways, points)
        if not by_axis:
            return
        second = self._trial(self, points[1:2]).values
        if isinstance(second, Exception) or not np.isfinite(second).all():
            return
        singly = np.concatenate([self.first.values, second, self.first.values])[: len(points)]
        margin = BATCH_AGREEMENT * np.abs(singly).max(axis=0)
        matches = (k for k, each in by_axis.items() if np.isclose(each, singly, 0, margin).all())
        self.batch_axis = next(matches, None)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """f at each row of `points`. An exception names its point, unless it is from a batch."""
        if self.batch_axis is not None:
            return self._read(self._call(points), len(points), self.batch_axis)
        is_scalar = not self.value.shape
        values = []
        try:
            for point in points.astype(float):
                result = self.f(*point, *self.args)
                # A cheap f of single points spends most of its time here.
                is_plain = is_scalar and isinstance(result, float)
                values.append(result if is_plain else self._read(result))
        except Exception as error:
            note_points(error, points[len(values), None])
            raise
        return np.array(values)

    def _call(self, x: np.ndarray) -> Any:
        return self.f(*x.T.astype(float, order="C"), *self.args)

    def _trial(self, f: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> Outcome:
        self.trials.append(attempt(f, Task(0, points)))
        return self.trials[-1]

    def _first_failure(self) -> Exception:
        failure = self.trials[0].values
        assert isinstance(failure, Exception)
        if len(self.trials) > 1:
            failure.add_note(
                f"`f` failed at all {len(self.trials)} points tried. This is the first."
            )
        return failure

    def _learn(self, result: Any) -> np.ndarray:
        arrays = _arrays(result)
        self._expected = {path: (a.shape, a.dtype.kind != "c") for path, a in arrays.items()}
        self.outputs = None if () in arrays else Outputs.of(arrays)
        if self.outputs is None:
            self.value = jax.ShapeDtypeStruct(arrays[()].shape, arrays[()].dtype)
        else:
            size = self.outputs.leaves[-1].span.stop
            self.value = jax.ShapeDtypeStruct((size,), self.outputs.dtype)
        return self._read(result)

    def _read(self, result: Any, count: int | None = None, axis: int = 0) -> np.ndarray:
        """What f returned, as one value, or as `count` values if they lie along `axis`."""
        arrays, batch = _arrays(result), () if count is None else (count,)
        expected = self._expected
        if arrays.keys() != expected.keys():
            raise TypeError(
                f"`f` must return one structure everywhere. It had the keys {list(expected)}, and "
                f"now gives {result!r}. If the domain is traced, f must give a real scalar."
            )
        parts = []
        for path, (shape, is_real) in expected.items():
            array = (
                np.moveaxis(arrays[path], axis, 0) if axis and arrays[path].ndim else arrays[path]
            )
            if array.shape != (*batch, *shape) or (is_real and array.dtype.kind == "c"):
                raise TypeError(
                    "`f` must return one shape and type everywhere. It was taken to return "
                    f"{'real' if is_real else 'complex'} values of shape {(*batch, *shape)}, and "
                    f"now gives {array.dtype} of shape {array.shape}. If the domain is traced, f "
                    "must give a real scalar."
                )
            parts.append(array)
        if self.outputs is None:
            return parts[0]
        return np.concatenate([part.reshape(*batch, -1) for part in parts], axis=-1)


def _arrays(result: Any) -> dict[Path, np.ndarray]:
    """The leaves of a result, with NaN where masked. They are copies: f may reuse its arrays."""
    arrays = {}
    for path, leaf in by_path(result).items():
        array = np.array(leaf)
        if array.dtype.kind not in "biufc":
            raise SlipError(f"`f` must return a number or an array of numbers; got {result!r}.")
        arrays[path] = np.where(leaf.mask, np.nan, array) if np.ma.is_masked(leaf) else array
    return arrays
