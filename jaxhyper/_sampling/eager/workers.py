"""`workers`: tasks on processes of our own, or through any map of the user's."""

import concurrent.futures
import contextlib
import multiprocessing.pool
import pickle
import queue
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from jaxhyper._core.checks import check_integer
from jaxhyper._sampling.eager.processes import Processes
from jaxhyper._sampling.eager.remote import PROBE, Job, Reply
from jaxhyper._sampling.errors import describe_point
from jaxhyper._sampling.host.runner import Runner
from jaxhyper._sampling.tasks import Outcome, Task

Workers = int | Callable[..., Iterable[Any]] | None

# The tasks to hand out at once, to a map that does not tell how many workers it has.
ASSUMED_WORKERS = 32


def check_workers(workers: Any) -> Workers:
    """Return a map or a number of processes, or None if f is to be called in turn."""
    if workers is None or callable(workers):
        return workers
    if not isinstance(workers, int | np.integer):
        raise TypeError(
            "`workers` must be a number of processes, or a map-like callable such as an "
            f"executor's `map`; got {workers!r}."
        )
    count = check_integer("workers", workers, -1)
    if count == 0:
        raise ValueError("`workers` must be at least 1, or -1 for all cores; got 0.")
    if count != 1:
        import joblib  # Slow to import, and seldom needed.

        count = joblib.effective_n_jobs(count)
    return None if count == 1 else count


class Pool:
    """Runs tasks on the workers.

    With the first tasks goes a probe, a call at f's first trial point. No outcome is given before
    `check` has passed its reply, unless the workers are threads and so share the caller's f.

    Attributes:
        size: the number of workers, or a guess at it.
        streams: whether each outcome arrives as it finishes, and tasks can be dropped.
    """

    def __init__(self, workers: Any, runner: Runner, check: Callable[[Reply], None]) -> None:
        self._probes, self._check = [Task(PROBE, runner.first.task.points)], check
        owner = getattr(workers, "__self__", None)
        standard = multiprocessing.pool.Pool | concurrent.futures.ProcessPoolExecutor
        job = Job(runner, prefers_names=isinstance(owner, standard))
        self._processes: Processes | None = None
        self._replies: Callable[[list[Task]], Generator[Any, None, None]]
        size = getattr(owner, "_max_workers", getattr(owner, "_processes", None))
        self.size = size if isinstance(size, int) else ASSUMED_WORKERS
        self.streams = True
        if isinstance(workers, int):
            self._processes = Processes(workers, job)
            self._replies = self._processes.replies
            self.size = workers
        elif isinstance(owner, concurrent.futures.Executor) and workers == owner.map:
            # Its `map` would hold finished samples back behind a slow one.
            self._replies = lambda tasks: _as_finished([owner.submit(job, task) for task in tasks])
        else:
            self._replies = lambda tasks: _as_finished(workers(job, tasks))
            self.streams = False

    def run(self, tasks: list[Task]) -> Generator[Outcome, None, None]:
        """The outcomes, as they finish. Closing this drops the tasks that have not begun."""
        held: list[Reply] = []
        with contextlib.closing(self._checked_replies(self._probes + tasks)) as replies:
            for reply in replies:
                if reply.task.start != PROBE:
                    held.append(reply)
                else:
                    if reply.values is not None:
                        self._check(reply)
                    self._probes = []
                while held and not self._probes:
                    yield held.pop(0).outcome()

    def close(self) -> None:
        """Let go of our own processes. Later calls may use them, if they have passed the check."""
        if self._processes is not None:
            self._processes.close(is_sound=not self._probes)

    def _checked_replies(self, tasks: list[Task]) -> Generator[Reply, None, None]:
        waiting = {task.start: task for task in tasks}
        try:
            with contextlib.closing(self._replies(tasks)) as replies:
                for reply in replies:
                    if not isinstance(reply, Reply):
                        break
                    waiting.pop(reply.task.start, None)
                    yield reply
        except pickle.PicklingError as error:
            raise TypeError(
                "`workers` sends `f` and `args` to other processes, but they cannot be pickled. "
                "Threads can take any f: workers=ThreadPoolExecutor().map."
            ) from error
        except Exception as error:
            points = [describe_point(task.points[0]) for task in waiting.values()][: self.size]
            error.add_note(
                "`f` did not raise this: `workers` failed to run it. If a worker crashed, the "
                f"first points without a result were {', '.join(points)}."
            )
            raise
        if waiting:
            raise TypeError(
                "`workers` must act as `map(function, items)` does, and give a result or a future "
                f"for each item; {len(waiting)} of {len(tasks)} had none."
            )


def _as_finished(results: Any) -> Generator[Any, None, None]:
    """What a map gave, with any futures resolved."""
    results = iter(results if isinstance(results, Iterable) else ())
    first = next(results, None)
    if not hasattr(first, "add_done_callback"):
        yield first
        yield from results
        return
    futures: list[Any] = [first, *results]
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            yield finished.get().result()
    except BaseException:
        for future in futures:
            future.cancel()
        raise
