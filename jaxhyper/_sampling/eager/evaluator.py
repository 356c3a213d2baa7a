"""The values of f for an eager call: each paid for once, and checked.

A request first goes to the memo, which starts with the samples in the cache. The sampler calls f at
the points that are new, and each outcome is written to the cache as it arrives. Nothing here
changes a value, so the search cannot tell how they were got.
"""

import contextlib
import sys
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from jaxhyper._core.arrays import is_eager, round_up
from jaxhyper._core.backend import using_jax
from jaxhyper._sampling.eager.agreement import Agreement, check_worker
from jaxhyper._sampling.eager.cache import NUM_CHECKS, SampleFile
from jaxhyper._sampling.eager.database import check_path
from jaxhyper._sampling.eager.fingerprint import fingerprint
from jaxhyper._sampling.eager.memo import Memo
from jaxhyper._sampling.eager.remote import Reply
from jaxhyper._sampling.eager.sampler import Sampler
from jaxhyper._sampling.eager.workers import Pool, Workers, check_workers
from jaxhyper._sampling.errors import not_finite_error
from jaxhyper._sampling.progress import ProgressLine
from jaxhyper._sampling.target import SMALL_BUDGET, Target
from jaxhyper._sampling.tasks import Outcome

# The further checks of a cache after an edit of f take at most this share of a budget.
CHECK_SHARE = 0.25


def check_cache_and_workers(cache: Any, workers: Any, args: Any, inputs: Any = ()) -> None:
    """Refuse a `cache` or `workers` that cannot work, before f is first called.

    `inputs` are the other arguments that may be traced, such as the domain and the tolerances.
    Since f may close over a tracer, call it again with the target before a transformed search.
    """
    check_workers(workers)
    for name, is_set in (("workers", workers not in (None, 1)), ("cache", cache is not None)):
        if is_set and not is_eager((args, inputs)):
            raise ValueError(
                f"`{name}` works only in an eager call: under jit, vmap or grad the samples are "
                "taken inside compiled code. Build g outside the transformation, and pass it in."
            )
    if cache is not None:
        check_path(cache)
        fingerprint(args)


class Evaluator:
    """A context in which to ask for f at points of the domain. After an error it is spent.

    Args:
        target: f, with no tracer in it.
        f, args: as the user gave them, for the cache and for messages.
        rtol, atol: the tolerance, within which a cache and the workers must agree with f.
        cache, workers: as `check_cache_and_workers` has passed them.
        max_samples: the budget, which the search must keep itself, by `overhead` and `charged`.
        design_size: the samples of the search's first request, for the warning about a slow f.
        progress: whether to show a line.
        skip_failures: whether a point at which f raises or is not finite gives NaN, and no error.
        skips_repeats: whether to remember the points, which a caller that repeats none can spare.

    Attributes:
        chunk: a request for n points makes at most ceil(n / chunk) · chunk calls.
        overhead: the calls to set aside for trials and checks, whatever the cache and the workers.
        trial_points: points that the `overhead` has paid for, so that `charged` gives them free.
        first_failure: f's exception or a `NotFiniteError`, at the first point that was skipped.
    """

    def __init__(
        self,
        target: Target,
        *,
        f: Any = None,
        args: tuple[Any, ...] = (),
        rtol: Any = 0.0,
        atol: Any = 0.0,
        cache: Any = None,
        workers: Workers = None,
        max_samples: int | None = None,
        design_size: int = 0,
        progress: bool = False,
        skip_failures: bool = False,
        skips_repeats: bool = True,
    ) -> None:
        _check_target(target, cache, workers)
        self._target, self._runner = target, target.runner
        self._f, self._args = f, args
        self._domain = np.asarray(target.domain)
        self._agreement = Agreement(rtol, atol, target.dtype, target.outputs)
        self._skips_failures = skip_failures
        self._numpy_errors: Any = np.geterr()
        pool = None
        if (workers := check_workers(workers)) is not None and self._runner is not None:
            pool = Pool(workers, self._runner, self._check_worker)
        self._sampler = Sampler(
            target,
            pool,
            max_samples=max_samples,
            design_size=design_size if max_samples is None else 0,
            is_kept=cache is not None,
            skips_failures=skip_failures,
        )
        self.chunk = self._sampler.chunk
        # A small budget sets aside only the check of a worker. A cache soon repays its own.
        is_small = max_samples is not None and max_samples <= SMALL_BUDGET
        self.overhead = self._sampler.overhead + round_up(1 if is_small else NUM_CHECKS, self.chunk)
        self.first_failure: Exception | None = None
        self.trial_points = np.empty((0, len(self._domain)), self._domain.dtype)
        self._failed = [self.trial_points]
        self._num_checks = self._num_owed = self._num_stored_trials = 0
        # For a cheap traced f, looking a point up takes longer than computing it.
        self._skips_repeats = skips_repeats and (target.on_host or max_samples is not None)
        self._memo: Memo | None = None
        self._file: SampleFile | None = None
        self._line: ProgressLine | None = None
        with contextlib.ExitStack() as stack:
            if pool is not None:
                stack.callback(pool.close)
            points, values = self.trial_points, np.empty((0, *target.shape), target.dtype)
            self._take_trials()
            if cache is not None:
                self._file = SampleFile(cache, target, f, args)
                stack.callback(self._file.close)
                max_checks = int(CHECK_SHARE * (max_samples or sys.maxsize))
                points, values, _ = self._file.read(self._check_stored, self._agreement, max_checks)
            if cache is not None or self._skips_repeats:
                self._memo = Memo(self._domain, points, values)
            if self._memo is not None and self._runner is not None:
                first = self._runner.first
                # As the oldest sample, the first trial is a check that costs the next run nothing.
                found = self._receive(
                    first.task.points, [first], None if len(points) else self._file
                )
                self.trial_points = first.task.points
                self._memo(self.trial_points, lambda _: found)
                self._num_stored_trials = self._memo.num_reused
            if progress:
                self._line = ProgressLine(max_samples)
                stack.callback(self._line.close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        with self._stack:
            self._draw()

    @property
    def num_calls(self) -> int:
        """The calls of f so far, with trials, padding and checks."""
        return self._sampler.num_calls

    @property
    def num_cached(self) -> int:
        """The samples that came from the cache."""
        return 0 if self._memo is None else self._memo.num_reused - self._num_stored_trials

    @property
    def failed_points(self) -> np.ndarray:
        """The points that were skipped, trials too, in the order in which they were asked for."""
        return np.concatenate(self._failed)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """f at the rows of `x`, in shape `(n, *shape)`. Only a skipped point is not finite."""
        x = np.asarray(x, self._domain.dtype)
        # f must not see the settings of a search that runs on NumPy.
        with using_jax(), np.errstate(**self._numpy_errors):
            return self._compute(x) if self._memo is None else self._memo(x, self._compute)

    def charged(self, x: np.ndarray) -> tuple[np.ndarray, int]:
        """The values, and the calls to give back to the budget.

        Those are the repeats, which are free even with no cache. Checks beyond the `overhead` are
        taken from them, unless the cache has saved as many calls. So the number can be negative.
        """
        if self._memo is None or not self._skips_repeats:
            return self(x), 0
        num_distinct, num_owed = self._memo.num_distinct, self._num_owed
        values = self(x)
        num_new = round_up(self._memo.num_distinct - num_distinct, self.chunk)
        spare = self.overhead - self._sampler.overhead + self.num_cached
        self._num_owed = max(self._num_checks - spare, 0)
        return values, round_up(len(x), self.chunk) - num_new - (self._num_owed - num_owed)

    def show(self, rank: Any, degrees: Any, error: Any) -> None:
        """Put the state of the search on the progress line, if there is one."""
        if self._line is not None:
            self._line.describe(rank, degrees, error)
            self._draw()

    def _draw(self) -> None:
        if self._line is not None:
            cached = None if self._file is None else self.num_cached
            self._line.count(self.num_calls + self.num_cached, cached)

    def _compute(self, x: np.ndarray, is_kept: bool = True) -> np.ndarray:
        """Call f at new points."""
        if self._runner is not None:
            self._runner.study_batches()
            self._take_trials()
        with contextlib.closing(self._sampler.outcomes(x)) as outcomes:
            return self._receive(x, outcomes, self._file if is_kept else None)

    def _check_worker(self, reply: Reply) -> None:
        assert self._runner is not None
        self._sampler.num_calls += 1
        self._num_checks += 1
        # Where f may fail at any time, one failure does not show that it is another f.
        works = isinstance(reply.values, np.ndarray) and np.isfinite(reply.values).all()
        if works or not self._skips_failures:
            check_worker(self._runner, reply, self._agreement, self._sample_again)

    def _receive(
        self, x: np.ndarray, outcomes: Iterable[Outcome], file: SampleFile | None = None
    ) -> np.ndarray:
        """The values at `x`. After a failure, go on only if it is skipped or the rest is kept."""
        values = np.full((len(x), *self._target.shape), np.nan, self._target.dtype)
        errors: dict[int, Exception | None] = {}
        for (start, points), found, seconds in outcomes:
            rows = values[start : start + len(points)]
            if not isinstance(found, Exception):
                with np.errstate(over="ignore"):
                    rows[...] = found
            elif not self._skips_failures:
                rows[...] = np.nan  # A batch may fail where each of its points has worked.
            if not (is_finite := np.isfinite(rows)).all():
                works = is_finite.reshape(len(rows), -1).all(axis=1)
                error = found if isinstance(found, Exception) else None
                errors |= dict.fromkeys((start + np.flatnonzero(~works)).tolist(), error)
                rows[~works] = np.nan
                points, rows = points[works], rows[works]
            if file is not None and len(points):
                file.write(points, rows, seconds)
            if errors and file is None and not self._skips_failures:
                break
            self._draw()
            if not errors:
                self._sampler.warn_if_slow(self.num_cached)
        if errors:
            self._fail(x[sorted(errors)], errors[min(errors)])
        return values

    def _fail(self, points: np.ndarray, error: Exception | None) -> None:
        """Raise the failure at the first of these points, or take note of all."""
        if self.first_failure is None:
            failure = not_finite_error(points[0], self._f, self._args) if error is None else error
            if not self._skips_failures:
                raise failure
            self.first_failure = failure
        self._failed.append(points)

    def _take_trials(self) -> None:
        for trial in self._sampler.new_trials():
            self._receive(trial.task.points, [trial])

    def _check_stored(self, x: np.ndarray) -> np.ndarray:
        """f at points that the cache has. A few are not worth starting the workers for."""
        if self._runner is not None and (x[0] == self._runner.first.task.points[0]).all():
            first = self._receive(x[:1], [self._runner.first])
            return np.concatenate([first, self._check_stored(x[1:])]) if len(x) > 1 else first
        if self._sampler.pool is None or len(x) <= NUM_CHECKS:
            return self._sample_again(x)
        self._num_checks += len(x)
        return self._compute(x, is_kept=False)

    def _sample_again(self, x: np.ndarray) -> np.ndarray:
        """f in this process, for a check."""
        self._num_checks += round_up(len(x), self.chunk)
        return self._receive(x, [self._sampler.here(x)])


def _check_target(target: Target, cache: Any, workers: Workers) -> None:
    if workers not in (None, 1) and not target.on_host:
        raise ValueError(
            "`workers` is for an f that JAX cannot trace. This f is compiled, and runs on batches "
            "of points. Leave `workers` out, or share the samples over devices with `mesh`."
        )
    if cache is not None and target.mesh is not None and target.mesh.is_multi_process:
        raise ValueError(
            "`cache` cannot be used with a `mesh` over several processes, which must all ask for "
            "the same samples."
        )
