"""The line that `progress=True` shows."""

import dataclasses
import sys
from typing import Any

import jax
from jax import Array
from tqdm import tqdm


@dataclasses.dataclass(unsafe_hash=True)
class Progress:
    """Opens a line at the first report of a search, and closes it at the last.

    All instances are equal, so that asking for progress does not compile on every call.
    """

    line: Any = dataclasses.field(default=None, compare=False)

    def __call__(
        self, samples: Array, rank: Array, degrees: Array, error: Array, last: bool
    ) -> None:
        jax.debug.callback(self._draw, samples, rank, degrees, error, last)

    def _draw(self, samples: Any, rank: Any, degrees: Any, error: Any, last: Any) -> None:
        if self.line is None:
            # Plain text needs no widgets, and a notebook would paint standard error red.
            stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
            self.line = tqdm(
                file=stream, bar_format="{n:,} samples{postfix} [{elapsed}]", miniters=0
            )
        sizes = [int(degree) for degree in degrees.tolist()]
        degree = " x ".join(map(str, sizes)) if len(sizes) <= 4 else f"up to {max(sizes)}"
        summary = f"rank {int(rank)}, degree {degree}, error {float(error):.1e}"
        self.line.set_postfix_str(summary, refresh=False)
        self.line.update(int(samples) - self.line.n)
        if last:
            self.line.close()
            self.line = None
