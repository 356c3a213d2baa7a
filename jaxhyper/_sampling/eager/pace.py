"""What the time that f takes decides: how much to ask of it at once, and whether to warn."""

import math

from jaxhyper._core.arrays import round_up
from jaxhyper._core.info import warn

# Rounds start small, so that a slow or broken f shows at once, and then grow by this factor.
FIRST_ROUND, GROWTH = 8, 4
# A timed round lasts this long, or as long as this many calls, so that its overhead stays small.
ROUND_SECONDS, ROUND_CALLS = 1.0, 10
# f is judged on at least this much of its time, and is slow if the initial design takes this long.
EVIDENCE_SECONDS, SLOW_SECONDS = 1.0, 30.0


class Pace:
    """Times the calls of f.

    Attributes:
        round_size: the most points to hand out before their results are awaited.
        quickest: the seconds of the quickest call so far.
    """

    def __init__(self, unit: int, design_size: int) -> None:
        """Rounds are multiples of `unit`. With a `design_size` of zero it never warns."""
        self._unit, self._design_size = unit, design_size
        self.round_size = round_up(FIRST_ROUND, unit)
        self.quickest = math.inf
        self._calls: list[tuple[int, float]] = []
        self._seconds = 0.0

    def end_round(self, num_points: int, seconds: float | None) -> None:
        """Size the next round. Given no time, its size depends only on the requests."""
        size = max(self.round_size, GROWTH * num_points)
        allowed = max(ROUND_SECONDS, ROUND_CALLS * self.quickest)
        # A short round has too much overhead in it to tell the rate.
        if seconds and (num_points == self.round_size or seconds > allowed):
            size = min(size, int(num_points / seconds * allowed))
        self.round_size = max(size // self._unit, 1) * self._unit

    def record(self, num_points: int, seconds: float) -> None:
        """Take note of one call."""
        self.quickest = min(self.quickest, seconds)
        if self._design_size:
            self._calls.append((num_points, seconds))
            self._seconds += seconds

    def warn_if_slow(self, num_samples: int, takes_batches: bool) -> None:
        """Warn once, if the initial design is still under way and will be long."""
        if num_samples >= self._design_size:
            self._design_size = 0
        if not self._design_size or self._seconds < EVIDENCE_SECONDS or len(self._calls) < 2:
            return
        calls, self._calls, self._seconds = self._calls, [], 0.0
        if takes_batches:
            # Only the time that a further point adds. The rest is paid once for a whole batch.
            each = min(t if n == 1 else (t - self.quickest) / (n - 1) for n, t in calls)
        else:
            # The slowest call may have loaded or compiled something.
            rates = sorted(t / n for n, t in calls)[:-1]
            each = sum(rates) / len(rates)
        if each * self._design_size >= SLOW_SECONDS:
            count, self._design_size = self._design_size, 0
            warn(
                f"`f` takes about {each:.2g} s for each sample, so the initial design alone, at "
                f"{count:,} samples, will take about {_duration(each * count)} on one worker. Set "
                "`max_samples` to limit the calls, `workers` to make them in parallel, and `cache` "
                "to keep them for another run.",
                UserWarning,
            )


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
