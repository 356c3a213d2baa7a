"""The line that `progress=True` shows."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

# With more variables than this, only the highest degree fits on the line.
MOST_DEGREES_SHOWN = 4


class ProgressLine:
    """The samples so far, the state of the search, and what the budget and the cache gave."""

    def __init__(self, max_samples: int | None) -> None:
        # Plain text needs no widgets, and a notebook would paint standard error red.
        stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
        self._bar = tqdm(file=stream, bar_format="{n:,} samples{postfix} [{elapsed}]", miniters=0)
        self._max_samples = max_samples
        self._state: list[str] = []

    def describe(self, rank: Any, degrees: Any, error: Any) -> None:
        """Set the state of the search, for the next `count` to show. A regression has no rank."""
        self._state = [f"error {float(error):.1e}"]
        if rank is not None:
            sizes = np.asarray(degrees).astype(int).tolist()
            few = len(sizes) <= MOST_DEGREES_SHOWN
            degree = " x ".join(map(str, sizes)) if few else f"up to {max(sizes)}"
            self._state.insert(0, f"rank {int(rank)}, degree {degree}")

    def count(self, samples: int, cached: int | None = None) -> None:
        """Show the number of samples, and how many of them came from a cache."""
        parts = self._state.copy()
        if self._max_samples is not None:
            parts.append(f"{samples / self._max_samples:.0%} of the budget")
        if cached is not None:
            parts.append(f"{cached:,} from the cache")
        self._bar.set_postfix_str(", ".join(parts), refresh=False)
        self._bar.update(samples - self._bar.n)

    def close(self) -> None:
        """Leave the last state on the screen."""
        self._bar.close()


@dataclasses.dataclass(unsafe_hash=True)
class Progress:
    """The line of a compiled search: it opens at the first report, and closes at the last.

    Instances with one budget are equal, so that asking for progress does not compile on every call.
    """

    max_samples: int | None = None
    line: ProgressLine | None = dataclasses.field(default=None, compare=False)

    def __call__(
        self, samples: Array, rank: Array, degrees: Array, error: Array, last: Array | bool
    ) -> None:
        jax.debug.callback(self._draw, samples, rank, degrees, error, last)

    def _draw(self, samples: Any, rank: Any, degrees: Any, error: Any, last: Any) -> None:
        self.line = self.line or ProgressLine(self.max_samples)
        self.line.describe(rank, degrees, error)
        self.line.count(int(samples))
        if last:
            self.line.close()
            self.line = None
