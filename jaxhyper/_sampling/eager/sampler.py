"""Calls f at new points, on the caller's thread or on its workers, and counts the calls.

The points go out in rounds, and a round in tasks of one call each. A batch that raises is searched
for the point at fault.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Generator

import numpy as np

from jaxhyper._core.arrays import round_up
from jaxhyper._sampling.eager.pace import Pace
from jaxhyper._sampling.eager.program import BatchProgram
from jaxhyper._sampling.eager.workers import Pool
from jaxhyper._sampling.target import Target
from jaxhyper._sampling.tasks import Outcome, Task, attempt, in_turn, search_batch

# An f that takes single points and is quicker than this gets many in a task.
QUICK_SECONDS = 1e-4
# Where failures are skipped, a batch that raises is paid for twice. So a batch takes at most this
# share of the budget, which is set aside, and after one has raised f gets single points.
RETRY_SHARE = 0.05


class Sampler:
    """Calls f.

    Attributes:
        chunk: a request for n points makes at most ceil(n / chunk) · chunk calls.
        overhead: the most calls for trials, and for a batch that raises where failures are skipped.
        num_calls: the points that f has had so far.
    """

    def __init__(
        self,
        target: Target,
        pool: Pool | None,
        *,
        max_samples: int | None,
        design_size: int,
        is_kept: bool,
        skips_failures: bool,
    ) -> None:
        """`is_kept` says that a cache keeps each outcome, so that none should wait for long."""
        self._runner = runner = target.runner
        self._max_samples = max_samples or sys.maxsize
        self._is_kept, self._skips_failures = is_kept, skips_failures
        self._max_batch = target.batch_size or sys.maxsize
        self._max_round = sys.maxsize
        self._f: Callable[[np.ndarray], np.ndarray]
        if runner is None:
            self._f = program = BatchProgram(target, 1 if skips_failures else max_samples)
            self.chunk, self.overhead = program.chunk, 0
            # Compiled code can raise too, as a solver does when it runs out of steps.
            self._max_batch = self.chunk if skips_failures else sys.maxsize
        else:
            self._f = runner
            self.chunk, self.overhead = 1, runner.num_trials
        if runner is not None and skips_failures and max_samples is not None:
            runner.study_batches()
            if self.takes_batches:
                self._max_round = max(int(RETRY_SHARE * max_samples), 1)
                self.overhead += self._max_round
        self.pool = pool
        self._pace = Pace(self.chunk if self.pool is None else self.pool.size, design_size)
        self.num_calls = self._num_trials_seen = 0

    @property
    def takes_batches(self) -> bool:
        """Whether one call of f serves many points."""
        return self._runner is None or self._runner.batch_axis is not None

    def new_trials(self) -> list[Outcome]:
        """Count the trials of a host f since the last time, and return those at single points."""
        trials = [] if self._runner is None else self._runner.trials[self._num_trials_seen :]
        self._num_trials_seen += len(trials)
        for (_, points), _, seconds in trials:
            self.num_calls += len(points)
            # A batch that f refused tells nothing of its speed.
            if len(points) == 1 or self.takes_batches:
                self._pace.record(len(points), seconds)
        return [trial for trial in trials if len(trial.task.points) == 1]

    def warn_if_slow(self, num_cached: int) -> None:
        """Warn once, if the initial design is still under way and will be long."""
        has_batches = self._runner is not None and self.takes_batches
        self._pace.warn_if_slow(self.num_calls + num_cached, has_batches)

    def here(self, points: np.ndarray) -> Outcome:
        """One call of f in this process, whatever the workers."""
        self.num_calls += round_up(len(points), self.chunk)
        return attempt(self._f, Task(0, points))

    def outcomes(self, x: np.ndarray) -> Generator[Outcome, None, None]:
        """The outcomes of tasks that cover the rows of `x`, as they finish."""
        start = 0
        while start < len(x):
            began = time.perf_counter()
            stop = min(start + self._round_size(), len(x))
            size = self._task_size(stop - start)
            tasks = [Task(k, x[k : min(k + size, stop)]) for k in range(start, stop, size)]
            yield from self._round(tasks, len(x) - stop)
            seconds = time.perf_counter() - began
            self._pace.end_round(stop - start, seconds if self._is_timed else None)
            start = stop

    @property
    def _is_timed(self) -> bool:
        """A host f may round by the length of its batch, so only a cache lets time decide that."""
        is_plain = self.pool is None and (self._runner is None or not self.takes_batches)
        return self._is_kept or is_plain

    def _round_size(self) -> int:
        if self.pool is not None and self.pool.streams and not self.takes_batches:
            return sys.maxsize  # The end of a round would only leave workers idle.
        return min(self._pace.round_size, self._max_round)

    def _task_size(self, count: int) -> int:
        if self.takes_batches:
            return min(count if self.pool is None else -(-count // self.pool.size), self._max_batch)
        is_plain = self.pool is None and not self._is_kept and not self._skips_failures
        return count if is_plain and self._pace.quickest < QUICK_SECONDS else 1

    def _round(self, tasks: list[Task], num_later: int) -> Generator[Outcome, None, None]:
        """`num_later` points of the request are still to come, and the budget must cover them."""
        failed = []
        with contextlib.closing(self._run(tasks)) as outcomes:
            for outcome in outcomes:
                is_batch = self.takes_batches and len(outcome.task.points) > 1
                if not (is_batch and isinstance(outcome.values, Exception)):
                    yield outcome
                    continue
                failed.append(outcome)
                if not (self._is_kept or self._skips_failures):
                    break
        for batch in failed:
            if self._skips_failures and self._runner is not None:
                self._max_batch, self._max_round = 1, sys.maxsize
            spare = (self._max_samples - self.num_calls - num_later) // self.chunk
            yield from search_batch(self._run, batch, spare)

    def _run(self, tasks: list[Task]) -> Generator[Outcome, None, None]:
        run = in_turn(self._f) if self.pool is None else self.pool.run
        with contextlib.closing(run(tasks)) as outcomes:
            for outcome in outcomes:
                count = len(outcome.task.points)
                self.num_calls += round_up(count, self.chunk)
                if not isinstance(outcome.values, Exception):
                    self._pace.record(count, outcome.seconds)
                yield outcome
