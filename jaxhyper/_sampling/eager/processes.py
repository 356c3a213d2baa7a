"""`workers` as a number: processes of joblib's loky, which later calls use again.

Each process has an executor of its own. So f is sent only to one that lacks it, and a crash names
its point and spares the other calls. Processes start afresh once they could differ from new ones.
"""

import collections
import concurrent.futures
import os
import sys
from collections.abc import Generator
from typing import Any, NamedTuple

from jaxhyper._sampling.eager.remote import Job, Reply
from jaxhyper._sampling.errors import note_points
from jaxhyper._sampling.tasks import Task

# An idle process ends after this time, as joblib's own do.
IDLE_SECONDS = 300
# A call that is no longer wanted has this long to end, which spares a quick f new processes. Loky
# also needs a moment to take up a task before it can be stopped.
GRACE_SECONDS = 0.2
# Unless the user has set them, these give each process its share of the cores.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Origin(NamedTuple):
    """What a new process would inherit or import."""

    surroundings: tuple[Any, ...]
    specs: dict[str, Any]  #: a module gets a new one when it is reloaded

    @staticmethod
    def now(count: int) -> "Origin":
        """That of `count` processes that are started now."""
        modules = [each for each in sys.modules.copy().items() if type(each[1]) is type(sys)]
        specs = {name: vars(module).get("__spec__") for name, module in modules}
        return Origin((count, dict(os.environ), os.getcwd(), list(sys.path), os.getpid()), specs)

    def still_holds(self, later: "Origin") -> bool:
        """Whether nothing has changed, except that more modules were imported."""
        is_reloaded = any(
            later.specs.get(name, spec) is not spec for name, spec in self.specs.items()
        )
        return self.surroundings == later.surroundings and not is_reloaded


# The executors that the last call left, since starting a process takes a second or more.
_spare: collections.deque[tuple[Origin, list[Any]]] = collections.deque(maxlen=1)


class Processes:
    """Runs a job on `count` processes."""

    def __init__(self, count: int, job: Job) -> None:
        self._count, self._job = count, job
        self._idle: list[Any] = []
        self._origin: Origin | None = None

    def replies(self, tasks: list[Task]) -> Generator[Reply, None, None]:
        """The replies, as they come. Closing this ends the calls that are under way."""
        data = self._job.data  # An f that cannot be pickled needs no process.
        self._start()
        waiting = collections.deque(tasks)
        busy: dict[Any, tuple[Any, Task]] = {}
        finished: list[Reply] = []

        def submit(executor: Any, task: Task, data: bytes | None) -> None:
            try:
                busy[executor.submit(self._job.sent, data, task)] = executor, task
            except concurrent.futures.BrokenExecutor:
                # It was killed while idle, which is no fault of this point.
                submit(self._new_executor(), task, data)

        try:
            while waiting or busy or finished:
                while waiting and self._idle:
                    submit(self._idle.pop(), waiting.popleft(), None)
                yield from finished
                finished = []
                for future in concurrent.futures.wait(busy, return_when="FIRST_COMPLETED").done:
                    executor, task = busy.pop(future)
                    if isinstance(future.exception(), concurrent.futures.BrokenExecutor):
                        executor, reply = self._new_executor(), _crash(task, future.exception())
                    elif (reply := future.result()).values is None:
                        submit(executor, task, data)
                        continue
                    self._idle.append(executor)
                    finished.append(reply)
        finally:
            concurrent.futures.wait(busy, GRACE_SECONDS)
            for future, (executor, _) in busy.items():
                if future.done():
                    self._idle.append(executor)
                else:
                    executor.shutdown(kill_workers=True)

    def close(self, is_sound: bool) -> None:
        """Leave the processes to a later call, unless they gave another f."""
        if self._origin is not None and is_sound:
            _spare.append((self._origin, self._idle))
        else:
            _shut_down(self._idle)

    def _start(self) -> None:
        if self._origin is None:
            self._origin = Origin.now(self._count)
            origin, executors = _spare.pop() if _spare else (self._origin, [])
            if origin.still_holds(self._origin):
                self._idle = executors
            else:
                _shut_down(executors)
        self._idle += [self._new_executor() for _ in range(self._count - len(self._idle))]

    def _new_executor(self) -> Any:
        from joblib.externals import loky  # Slow to import, and seldom needed.

        share = str(max(loky.cpu_count() // self._count, 1))
        environment = {name: os.environ.get(name, share) for name in THREAD_VARIABLES}
        executor = loky.ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=environment)
        executor.submit(_wake)
        return executor


def _crash(task: Task, cause: BaseException | None) -> Reply:
    crash = RuntimeError("The worker's process ended while it ran `f`.")
    crash.__cause__ = cause
    if len(task.points) == 1:
        note_points(crash, task.points)
    return Reply(task, crash)


def _wake() -> None:
    """Running this imports the package, so that all processes do so at the same time."""


def _shut_down(executors: list[Any]) -> None:
    for executor in executors:
        executor.shutdown(wait=False)
