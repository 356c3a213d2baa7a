"""The samples of one build, and what is left of its budget."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhyper._adaptive.regression.axes import Axis, as_columns, to_unit_box
from jaxhyper._adaptive.scales import InUnits
from jaxhyper._core.arrays import round_up
from jaxhyper._sampling.eager.evaluator import Evaluator


class SampleFailed(Exception):
    """f failed at a point that the cross cannot do without."""


class Samples:
    """Asks for f within a budget, and keeps every answer. For the cross it stands for `evaluate`.

    Attributes:
        x: the points, in the domain.
        values: real, of shape `(n, columns)`, and NaN where f failed.
        is_fitted: which of them the regression uses. The others only test it.
        is_even: which were not drawn towards a feature of f.
        spent: the calls that the budget has been charged.
    """

    def __init__(self, evaluate: Evaluator, bounds: Any, axes: Sequence[Axis], budget: int) -> None:
        self._evaluate, self._bounds, self._axes, self._budget = evaluate, bounds, axes, budget
        self._rows: dict[bytes, int] = {}
        self._of_cross: list[np.ndarray] = []
        self.x = np.empty((0, len(axes)), bounds.dtype)
        self.values = np.empty((0, 0))
        self.is_fitted = np.empty(0, bool)
        self.is_even = np.empty(0, bool)
        self.spent = evaluate.overhead
        self.chunk = evaluate.chunk
        self.show = evaluate.show

    @property
    def remaining(self) -> int:
        """The samples that can still be paid for."""
        return max(self._budget - self.spent, 0) // self.chunk * self.chunk

    @property
    def num_calls(self) -> int:
        """The calls that f has had."""
        return self._evaluate.num_calls

    @property
    def t(self) -> np.ndarray:
        """The points, in [-1, 1]ᵈ."""
        return to_unit_box(self.x, self._bounds)

    @property
    def works(self) -> np.ndarray:
        """Where f gave a value."""
        return np.asarray(np.isfinite(self.values).all(axis=1))

    def in_domain(self, t: np.ndarray) -> np.ndarray:
        """The nearest points of the domain at which f may be called."""
        t = np.stack([axis.allowed(x) for axis, x in zip(self._axes, t.T, strict=True)], axis=1)
        lower, upper = self._bounds.astype(float).T
        x = (1 - t) / 2 * lower + (1 + t) / 2 * upper
        return x.clip(lower, upper).astype(self._bounds.dtype)

    def place(self, t: np.ndarray) -> np.ndarray:
        """The same points, in [-1, 1]ᵈ again."""
        return to_unit_box(self.in_domain(t), self._bounds)

    def allowed(self, x: np.ndarray) -> np.ndarray:
        """Points of the domain, moved only where they are at the end of a piece."""
        has_pieces = [axis.breaks is not None for axis in self._axes]
        return np.where(has_pieces, self.in_domain(to_unit_box(x, self._bounds)), x)

    def take(self, x: np.ndarray, is_even: Any = False, reserve: int = 0) -> np.ndarray:
        """Sample as many points as leave `reserve`, which is whole chunks. Returns their rows."""
        first = len(self.x)
        room = max(self.remaining - reserve, 0)
        rows = []
        new: list[int] = []
        for k, point in enumerate(x + 0):
            if point.tobytes() not in self._rows:
                if len(new) == room:
                    break
                self._rows[point.tobytes()] = first + len(new)
                new.append(k)
            rows.append(self._rows[point.tobytes()])
        if new:
            values = as_columns(self._charged(x[new])[0])
            self.values = np.vstack([self.values, values]) if first else values
            self.x = np.vstack([self.x, x[new]])
            self.is_fitted = np.append(self.is_fitted, np.zeros(len(new), bool))
            self.is_even = np.append(self.is_even, np.broadcast_to(is_even, len(x))[new])
        return np.array(rows, int)

    def renew_units(self) -> None:
        """Let the leaves of a dict take their units from the samples so far."""
        if isinstance(self._evaluate, InUnits):
            factors = self._evaluate.renew_units()
            is_complex = self.values.shape[1] > factors.size
            self.values *= as_columns(factors * (1 + 1j) if is_complex else factors)

    def charged(self, x: np.ndarray) -> tuple[np.ndarray, int]:
        """As the evaluator's, for the cross."""
        values, num_free = self._charged(x)
        self._of_cross.append(np.array(x))
        if not np.isfinite(values).all():
            raise SampleFailed
        return values, num_free

    def take_over(self) -> np.ndarray:
        """Add the new samples that the cross took, and return their rows."""
        first, x = len(self.x), np.vstack(self._of_cross)
        self.take(x, reserve=-len(x))  # The evaluator remembers them, so they are free.
        return np.arange(first, len(self.x))

    def _charged(self, x: np.ndarray) -> tuple[np.ndarray, int]:
        values, num_free = self._evaluate.charged(x)
        self.spent += round_up(len(x), self.chunk) - num_free
        return values, num_free
