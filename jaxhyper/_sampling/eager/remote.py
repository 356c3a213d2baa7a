"""What passes between the caller and a worker: f on the way there, and outcomes on the way back.

f is pickled once, and a worker unpickles it once, so it keeps what it has compiled or loaded. Both
f and its exceptions travel as bytes. A failure to unpickle them then stays an ordinary error, where
it would break or hang the user's pool.
"""

import contextlib
import functools
import pickle
import threading
import traceback
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhyper._core import versions
from jaxhyper._sampling.holdings import settings
from jaxhyper._sampling.host.runner import Runner
from jaxhyper._sampling.tasks import Outcome, Task, attempt

#: The `start` of a task that compares a worker's f with the caller's.
PROBE = -1

_loaded = threading.local()


class Reply(NamedTuple):
    """An outcome, in a form that always pickles."""

    task: Task
    values: "np.ndarray | Exception | PackedError | None"  #: None if f was not called
    seconds: float = 0.0
    settings: dict[str, str] | None = None  #: for a probe, those that the call left unchanged

    def outcome(self) -> Outcome:
        """The outcome, with f's exception as it was raised."""
        assert self.values is not None
        values = self.values.unpack() if isinstance(self.values, PackedError) else self.values
        return Outcome(self.task, values, self.seconds)


class Job:
    """The function that a map gets. On a thread it calls f, and pickled it becomes `_run_sent`."""

    def __init__(self, runner: Runner, prefers_names: bool) -> None:
        """With `prefers_names`, a script's functions go by name, as in `multiprocessing`."""
        self._runner, self._prefers_names = runner, prefers_names
        self._has_x64 = versions.has_x64()
        #: The job for another process. It takes `data`, or None if that process has had them.
        self.sent = functools.partial(_run_sent, uuid.uuid4().hex, self._has_x64)

    def __call__(self, task: Task) -> Reply:
        if task.start == PROBE:
            return Reply(task, None)
        # f may use JAX, and another thread does not have the caller's precision.
        with versions.enable_x64(self._has_x64):
            return Reply(*attempt(self._runner, task))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.sent, self.data)

    @functools.cached_property
    def data(self) -> bytes:
        """f, pickled."""
        import cloudpickle

        first, second = (pickle, cloudpickle) if self._prefers_names else (cloudpickle, pickle)
        with contextlib.suppress(Exception):
            return first.dumps(self._runner)
        try:
            return second.dumps(self._runner)
        except Exception as error:
            raise pickle.PicklingError(str(error)) from error


def _run_sent(name: str, has_x64: bool, data: bytes | None, task: Task) -> Reply:
    # JAX arrays take their precision as they are unpickled.
    with versions.enable_x64(has_x64):
        if getattr(_loaded, "name", None) != name:
            if data is None:
                return Reply(task, None)
            _loaded.runner = pickle.loads(data)
            _loaded.name = name
        runner = _loaded.runner
        before = settings(runner.f, runner.args) if task.start == PROBE else {}
        _, values, seconds = attempt(runner, task)
        after = settings(runner.f, runner.args) if before else {}
        packed = PackedError.of(values) if isinstance(values, Exception) else values
        return Reply(task, packed, seconds, dict(before.items() & after.items()))


class PackedError(NamedTuple):
    """An exception of f, with the worker's traceback as a note."""

    data: bytes | None
    text: str
    notes: list[str]

    @staticmethod
    def of(error: Exception) -> "PackedError":
        """Keeps the type and the message, and all else that survives pickling."""
        where = "In the worker:\n" + "".join(traceback.format_tb(error.__traceback__))
        state = {name: value for name, value in vars(error).items() if _survives(value)}
        args = error.args if _survives(error.args) else (str(error),)
        # Pickle calls the class on `args`, which fails or garbles if it has its own signature.
        is_plain = _survives(error, lambda copy: str(copy) == str(error))
        data = _dumps(error if is_plain else (type(error), args, state))
        text = f"{type(error).__name__}: {error}"
        return PackedError(data, text, [*getattr(error, "__notes__", ()), where])

    def unpack(self) -> Exception:
        """The exception, or a `RuntimeError` with its text if its class is not known here."""
        try:
            error = pickle.loads(self.data or b"")
            if isinstance(error, tuple):
                kind, args, state = error
                error = kind.__new__(kind)
                error.args = args
                vars(error).update(state)
        except Exception:
            error = RuntimeError(self.text)
        error.__notes__ = list(self.notes)
        return error


def _dumps(value: Any) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception:
        return None


def _survives(value: Any, is_alike: Callable[[Any], bool] = lambda _: True) -> bool:
    try:
        return is_alike(pickle.loads(_dumps(value) or b""))
    except Exception:
        return False
