"""An eager build with a budget: regression first, then the cross if it will do better.

    sample a first batch, and the hints
    repeat
        fit the samples
        if the fit expects to meet the tolerance, test its train on fresh points: done if it passes
        if the cross would make more of the budget that is left, run it: done if it wins
        if the budget is all but spent, test the train on the rest: done
        sample the next batch

A cross needs whole fibres before it has anything, but converges fast where the rank is low.
Regression has an answer from the first samples on, and bears noise and gaps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhyper._adaptive.drivers.result import Built
from jaxhyper._adaptive.layout import PIECE_SIZE
from jaxhyper._adaptive.options import SearchPlan
from jaxhyper._adaptive.regression.axes import Axis, entry_sizes, to_unit_box, whole_axis
from jaxhyper._adaptive.regression.conversion import Conversion
from jaxhyper._adaptive.regression.handover import FEWEST_FOR_CROSS, MAX_OPENING, Handover
from jaxhyper._adaptive.regression.rounds import COUNTS, FLOOR, NEAR_FLOOR, Regression, Tested
from jaxhyper._adaptive.regression.samples import SampleFailed, Samples
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._adaptive.validation.design import OFF_CENTRE, Design, initial_design
from jaxhyper._basis import BASES, PIECEWISE
from jaxhyper._core.arrays import is_eager, real_dtype, round_up
from jaxhyper._core.info import Info, Status, warn
from jaxhyper._sampling.eager.evaluator import Evaluator

# The cross leaves this many samples, to test a last fit that takes in its own.
AFTER_CROSS = 8
# The last test takes this share of the budget, within these bounds.
LAST_TEST_SHARE, LAST_TEST = 20, (3, 24)
# A full test has this many fresh points, or 2 for each variable, or one for each 8 samples.
FULL_TEST = 16
# After a shorter test the error must be this far below the tolerance.
DOUBT = 3
# The regression's points crowd to the faces, so it takes this many to see as much as an even one.
CROWDING = 2
# A build ends with f's first failure if no more than this share of so many samples have worked.
LEAST_WORKING, ENOUGH_TO_GIVE_UP = 0.1, 48
ON_STALL = (
    "More samples did not lower the error, as happens with noise or with a kink across the axes. "
    "Set `rtol` above it."
)


class Task(NamedTuple):
    """What the user has asked for."""

    plan: SearchPlan
    bounds: np.ndarray
    ends: np.ndarray  #: each axis's bounds with its breaks between, padded with the upper bound
    hints: np.ndarray | None
    tolerance: Tolerance
    dtype: np.dtype  #: of f's values

    @property
    def budget(self) -> int:
        """The calls that f may have."""
        return self.plan.max_samples or 0

    @property
    def has_limits(self) -> bool:
        """Whether the user may have given a capacity: a default one is larger in an eager call."""
        plan = self.plan
        return plan.eager_rank == plan.max_rank or min(plan.eager_degrees) <= max(plan.max_degrees)


#: Runs the cross on an initial design, after so many calls, with a stand-in for the evaluator.
Cross = Callable[[Design, int, Any], Built]


def check_skip_failures(skip_failures: Any, max_samples: int | None, inputs: Any) -> None:
    """Refuse `skip_failures` where the regression cannot run. `inputs` are what may be traced."""
    if not isinstance(skip_failures, bool | np.bool_):
        raise TypeError(f"`skip_failures` must be True or False; got {skip_failures!r}.")
    if skip_failures and max_samples is None:
        raise ValueError("`skip_failures` needs `max_samples`, towards which failed calls count.")
    if skip_failures and not is_eager(inputs):
        raise ValueError(
            "`skip_failures` works only in an eager call. Build g outside jit, vmap or grad, and "
            "pass it in."
        )


def serves(plan: SearchPlan, evaluate: Evaluator, skip_failures: bool) -> bool:
    """Whether to start by regression. In one variable the cross is plain interpolation."""
    if plan.max_samples is None:
        return False
    spare = plan.max_samples - evaluate.overhead
    is_line = len(plan.names) == 1 and spare >= FEWEST_FOR_CROSS
    return skip_failures or (spare >= 2 * evaluate.chunk and not is_line)


def build(task: Task, evaluate: Evaluator, cross: Cross) -> Built:
    """The best g that was tested, with one warning if f failed anywhere."""
    with np.errstate(all="ignore"):
        built = _Schedule(task, evaluate, cross).run()
    evaluate.show(built.info.rank, built.info.degree, built.info.error)
    if len(failed := evaluate.failed_points):
        shown = ", ".join(f"({', '.join(f'{x:.6g}' for x in point)})" for point in failed[:3])
        warn(
            f"f failed at {len(failed):,} points, which were left out, such as {shown}. The report "
            f"speaks only for where f worked. The first failure was {evaluate.first_failure!r}.",
            UserWarning,
        )
    return built


class _Schedule:
    def __init__(self, task: Task, evaluate: Evaluator, cross: Cross) -> None:
        self.task, self.evaluate, self.cross = task, evaluate, cross
        self.has_tried_cross = False
        axes = tuple(_axis(task, k) for k in range(len(task.plan.names)))
        self.samples = Samples(evaluate, task.bounds, axes, task.budget)
        self.regression = Regression(self.samples, axes, task.dtype)
        last_test = np.clip(task.budget // LAST_TEST_SHARE, *LAST_TEST)
        self.reserve = round_up(min(last_test, self.samples.remaining // 3), evaluate.chunk)
        eps = float(np.finfo(task.dtype).eps)
        self.handover = Handover(self.samples, self.regression, task.budget, eps)
        self.of_cross: Built | None = None

    def run(self) -> Built:
        samples, regression = self.samples, self.regression
        self._begin()
        samples.renew_units()
        while True:
            is_last = samples.remaining <= self.reserve
            if is_last and len(samples.x) <= COUNTS[-1]:
                samples.is_fitted[:] = True
            regression.update()
            samples.show(None, None, regression.error)
            built = None if is_last else self._try_to_finish()
            if built is None and not is_last and self._is_time_for_cross():
                built = self._run_cross()
                if built is None:
                    continue
            if built is not None:
                return built
            if is_last or regression.is_spent:
                return self._finish()
            if not len(regression.sample(regression.batch_size, self.reserve)):
                return self._finish()

    def _begin(self) -> None:
        """Sample until there is something to fit."""
        task, samples, regression = self.task, self.samples, self.regression
        centre = samples.in_domain(np.full((1, len(task.plan.names)), OFF_CENTRE))
        near_hints = initial_design(task.bounds, 1, 0, task.hints, task.budget).points[1:]
        # A host f's trials are paid for, and stand in for the centre.
        first = self.evaluate.trial_points if len(self.evaluate.trial_points) else centre
        samples.take(np.vstack([first, samples.allowed(near_hints)]), reserve=self.reserve)
        samples.is_fitted[:MAX_OPENING] = True
        while len(samples.x):
            regression.start()
            is_spent = not len(regression.sample(regression.batch_size, self.reserve))
            if samples.works.mean() > LEAST_WORKING:
                return
            if is_spent or len(samples.x) >= ENOUGH_TO_GIVE_UP:
                break
        raise self._failure()

    def _failure(self) -> Exception:
        failure, works = self.evaluate.first_failure, self.samples.works
        if failure is None:
            least = self.evaluate.overhead + 2 * self.evaluate.chunk
            return ValueError(f"`max_samples` must be at least {least}; got {self.task.budget}.")
        failure.add_note(
            f"f failed at {(~works).sum()} of its first {len(works)} points, which is too many for "
            "`skip_failures`. This was the first failure."
        )
        return failure

    def _sizes(self) -> np.ndarray:
        return entry_sizes(self.samples.values[self.samples.works], self.task.dtype).max(axis=0)

    def _goal(self, is_loosest: bool = False) -> float:
        aim, atol, loosest = map(float, self.task.tolerance)
        return atol + (loosest if is_loosest else aim) * self._sizes().max()

    def _convert(self) -> Conversion:
        return self.regression.convert(
            self._goal(), self.task.plan.eager_degrees, self.task.plan.eager_rank
        )

    def _full_test(self) -> int:
        count = max(FULL_TEST, 2 * len(self.task.plan.names), len(self.regression.fit.points) // 8)
        return round_up(count, 8)

    def _top_up(self, num_seen: int) -> Design:
        """What so many samples lack of the initial design, which finds narrow features."""
        count, num_lines = self.task.plan.design_size
        count -= 0 if num_lines else num_seen
        design = initial_design(self.task.bounds, max(count, 0), num_lines, None, None)
        return design._replace(points=self.samples.allowed(design.points))

    def _look_closer(self) -> np.ndarray:
        """Sample the rest of the initial design, and return its rows."""
        design = self._top_up(len(self.regression.fit.points) // CROWDING)
        points = design.points
        if len(design.lines):
            grid = np.stack(np.meshgrid(*design.lines.T, indexing="ij"), axis=-1)
            points = np.vstack([points, self.samples.allowed(grid.reshape(-1, 2))])
        is_even = np.append(design.is_even, np.ones(len(points) - len(design.points), bool))
        return self.samples.take(points, is_even, self.reserve)

    def _try_to_finish(self) -> Built | None:
        """Test a fit that expects to meet the tolerance, or that is better than a limit allows."""
        samples, regression, count = self.samples, self.regression, self._full_test()
        expected = regression.unit * regression.error
        # `rtol=None` settles for less than its aim where the error has reached rounding.
        is_due = expected <= self._goal(regression.is_noise)
        if not (is_due or self.task.has_limits) or samples.remaining < self.reserve + count:
            return None
        conversion = self._convert()
        miss = regression.unit * conversion.miss
        is_limited = conversion.is_rank_limited or conversion.is_degree_limited
        is_limited &= miss > DOUBT * max(expected, self._goal())
        if not (is_limited or (is_due and expected + miss <= self._goal(regression.is_noise))):
            return None
        fresh = regression.sample(count, self.reserve, is_test=True)
        tested = regression.test(conversion, fresh)
        if is_limited:
            return self._report(tested, self._cause(tested))
        if tested.error <= self._goal(regression.is_noise):
            more = self._look_closer()
            tested = regression.test(conversion, np.append(fresh, more))
        if tested.error <= self._goal(regression.is_noise):
            return self._report(tested, Status.CONVERGED)
        regression.adopt_surprises()
        return None

    def _finish(self) -> Built:
        """Test the last fit on what is left of the budget."""
        samples, conversion = self.samples, self._convert()
        if samples.works.mean() <= LEAST_WORKING:
            raise self._failure()
        more = self._look_closer() if samples.remaining > self.reserve else np.zeros(0, int)
        count = min(samples.remaining, self._full_test())
        fresh = np.append(more, self.regression.sample(count, is_test=True))
        if self.regression.reconsider(fresh):
            conversion = self._convert()
        tested = self.regression.test(conversion, fresh)
        num_fresh = samples.works[fresh].sum()
        doubt = 1 if num_fresh >= self._full_test() else DOUBT
        is_met = num_fresh >= LAST_TEST[0] and doubt * tested.error <= self._goal(True)
        built = self._report(tested, Status.CONVERGED if is_met else self._cause(tested))
        return built if is_met else self._better(built)

    def _better(self, built: Built) -> Built:
        """The regression's result, or the cross's if that did better."""
        if self.of_cross is None:
            return built
        best = self.of_cross if self.of_cross.info.error <= built.info.error else built
        status = self.of_cross.info.status
        status = built.info.status if status == Status.MAX_SAMPLES else status
        info = dataclasses.replace(best.info, status=status, num_samples=built.info.num_samples)
        return best._replace(info=info)

    def _is_time_for_cross(self) -> bool:
        if self.has_tried_cross:
            return False
        spare = self.samples.remaining - self._top_up(len(self.samples.x)).num_samples
        goal = self._goal() / self.regression.unit
        return self.handover.is_due(goal, spare)

    def _run_cross(self) -> Built | None:
        """The result, unless the regression should go on with the cross's samples."""
        samples, regression = self.samples, self.regression
        self.has_tried_cross = True
        self.reserve = min(self.reserve, round_up(AFTER_CROSS, samples.chunk))
        design = self._top_up(len(samples.x))
        points = np.vstack([samples.x, design.points])
        design = Design(points, np.append(samples.is_even, design.is_even), 0, design.lines)
        try:
            built = self.of_cross = self.cross(design, samples.spent + self.reserve, samples)
        except SampleFailed:
            rows = samples.take_over()
            samples.is_fitted[rows[~samples.works[rows]][:MAX_OPENING]] = True
            return None
        at_end = regression.forecast(self.task.budget - len(points))
        if built.info.status == Status.CONVERGED or DOUBT * built.info.error < at_end:
            return built
        rows = samples.take_over()
        if not regression.batch_size or regression.is_down_to_noise or regression.error < FLOOR:
            tested = regression.test(self._convert(), rows)
            return self._better(self._report(tested, self._cause(tested)))
        regression.adopt_surprises()
        return None

    def _cause(self, tested: Tested) -> Status:
        """Why a train misses the tolerance."""
        conversion, regression = tested.conversion, self.regression
        if conversion.miss > regression.error:
            if conversion.is_degree_limited:
                return Status.MAX_DEGREE
            if conversion.is_rank_limited:
                return Status.MAX_RANK
        is_noisy = regression.is_down_to_noise and regression.error > NEAR_FLOOR
        # After a failure only the regression can take more samples, and it has had enough.
        is_full = self.samples.remaining > 0 and not self.samples.works.all()
        return Status.STALLED if is_noisy or is_full else Status.MAX_SAMPLES

    def _report(self, tested: Tested, status: Any) -> Built:
        task, train, sizes = self.task, tested.conversion.train, self._sizes()
        report: Any = (
            np.asarray(status, np.int32),
            np.asarray(tested.error / (sizes.max() or 1), real_dtype(task.dtype)),
            np.asarray(train.degrees, np.int32),
            np.asarray(train.rank, np.int32),
            np.asarray(self.samples.num_calls),
        )
        pairs = zip(train.axes, task.ends, strict=True)
        breaks = tuple(None if axis.breaks is None else np.unique(ends) for axis, ends in pairs)
        cores = train.stored(tested.unit, task.dtype)
        advice = ON_STALL if status == Status.STALLED else None
        return Built(cores, breaks, Info(*report), tested.entry_errors, sizes, advice)


def _axis(task: Task, k: int) -> Axis:
    if task.plan.names[k] != PIECEWISE:
        return whole_axis(task.plan.names[k], len(task.plan.names))
    breaks = to_unit_box(np.unique(task.ends[k]), task.bounds[k])
    return Axis(BASES["chebyshev"], PIECE_SIZE - 1, breaks)
