"""The model and problem of a campaign, checked, with NumPy wrappers of the compiled functions."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from ..compilation.jit import is_transformed
from ..compilation.pytrees import is_traced, on_host
from ..core import equations, parameters
from ..core.checks.arguments import count, floats
from ..core.errors import JaxbioError, check_names
from ..core.initial_values import plain_state, warn_if_left_to_model
from ..core.model import Model, check_model
from ..core.profiles import Constant, Profile
from ..core.types import SeriesLike, ValuesLike
from ..data.experiment import Experiment
from ..estimation.measurements import setup_of
from ..mismatch.flexible_kinetics import with_theta
from ..planning.box import Box
from ..planning.plan import limit_keys
from ..planning.problem import Interval, Problem
from ..planning.task import Task, bind, checked_x0
from ..simulation.integrator import Integrator, as_integrator
from ..simulation.simulate import Setup
from ..simulation.steady_state import constant_values
from ..solvers.nonlinear_program import HARD
from . import programs
from .programs import Offset, Point, Recipe, RowValues, Scores, Setting, Side, Theta

_FEWEST_CHECKS = 32  # of the path limits in a batch


def _box(task: Task, intervals: int | None) -> Box:
    """The bounds of all decisions, with `intervals` steps for each planned input, or None for a constant."""
    ranges: dict[str, Interval] = {}
    for box, shape in ((task.planned, () if intervals is None else (intervals,)), (task.decisions, None)):
        lows, highs = box.named(box.low), box.named(box.high)
        for name in box.names:
            low, high = lows[name], highs[name]
            if not np.isfinite(high - low).all():
                raise JaxbioError(f"A campaign needs finite bounds on {name!r}: give the range that you would try.")
            ranges[name] = (low, high) if shape is None else (np.full(shape, low), np.full(shape, high))
    return Box.of(ranges)


def _sides(task: Task, problem: Problem) -> list[tuple[Side, float, bool]]:
    """Each finite end of a limit, its value, and whether it is hard. A limit with a penalty is part of the cost."""
    keys, found = iter(limit_keys(task.limits, task.final_limits)), []
    for limits, path in ((task.limits, problem.horizon is not None), (task.final_limits, False)):
        for name, lower, upper, priority in zip(limits.names, *limits.rows[:3], strict=True):
            # No decision can mend a limit on a given initial state. One on a chosen state is known exactly, and
            # so is kept apart from the rest of the path, which is uncertain.
            chosen = name in task.decisions.names or name in task.jumping or problem.initial is not None
            key, spans = next(keys), ["start"] * chosen + ["path"] if path else ["end"]
            for sign, end in ((-1, lower), (1, upper)):
                if np.isfinite(end) and priority > 0:
                    found += [(Side(key, name, sign, span), end, priority >= HARD) for span in spans]
    return found


def _resolution(integrator: Integrator) -> float:
    """The relative gain below which a search would chase integration error."""
    return float(np.clip(1e4 * integrator.rtol**2, 1e-10, 1e-5))


class Process:
    """What stays the same over a campaign. The `scores` of a batch are its cost and the worst row of each side."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        x0: ValuesLike | SeriesLike,
        free: Iterable[str] | None,
        intervals: int,
        integrator: Integrator | None,
    ) -> None:
        if is_transformed() or is_traced(model):
            raise JaxbioError("A campaign cannot run inside jit, grad or vmap. For replicates use jb.run_campaign.")
        self.steady = isinstance(problem, Problem) and problem.horizon is None
        check_model(model)
        equations.check_plain(model, x0)
        task = bind(model, problem, steady=self.steady)
        self.model, self.problem, self.intervals = model, problem, count(intervals, "intervals")
        self.x0 = checked_x0(model, task, x0)
        warn_if_left_to_model(model, x0, "Campaigns")
        self.free, self.observed = parameters.chosen(model, free, "free"), equations.observed_names(model)
        values = parameters.values(model, self.free)
        self.shapes = tuple((name, np.shape(value)) for name, value in values.items())
        self.theta = np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
        self.box = _box(task, None if self.steady else intervals)
        # The upper end of a point. A decision with equal bounds stays at 0.
        self.top = cast(Point, (self.box.high > self.box.low).astype(float))

        sides = _sides(task, problem)
        self.sides, self.hard = tuple(side[0] for side in sides), np.array([side[2] for side in sides], dtype=bool)
        self.pieces = pieces = intervals * -(-_FEWEST_CHECKS // intervals)
        along = not self.steady and (task.limits.names or problem.stage_cost is not None)
        self.grid = np.arange(pieces + 1) / pieces if along else np.ones(1)
        ends = np.array([side[1] for side in sides], dtype=float)
        numbers = self.x0, as_integrator(integrator), ends, np.where(ends == 0, 1.0, np.abs(ends))
        names = self.sides, self.observed, tuple(self.grid.tolist()), self.steady
        self.setting = Setting(task, self.box, *numbers, *names)
        self.no_offset = Offset(np.zeros((len(self.grid), len(self.observed))), np.zeros(len(self.observed), bool))
        self.resolution = _resolution(self.setting.integrator)
        middle = self.recipe(self.top / 2)
        if self.steady:
            constant_values(middle.inputs)
        lengths = [len(middle.check_times) - 1 if side.span == "path" else 1 for side in self.sides]
        self.groups = np.repeat(np.arange(1 + len(lengths)), [1, *lengths])
        if (ends == 0).any():
            # A limit of zero has no size of its own. It takes that of its variable over the range of recipes.
            peaks = np.nan_to_num(np.abs([self.by_point(model, self.top * part)[0] for part in (0.1, 0.5, 0.9)]))
            peaks = self.scores(peaks.max(axis=0))[1:]
            sizes = np.where((ends == 0) & (peaks > 0), peaks, self.setting.sizes)
            self.setting = dataclasses.replace(self.setting, sizes=sizes)

    def __reduce__(self) -> tuple[type["Process"], tuple[object, ...]]:
        # Traced functions do not pickle, so a worker binds the problem again.
        return Process, (self.model, self.problem, self.x0, self.free, self.intervals, self.setting.integrator)

    def setup(self, name: str, experiment: Experiment, times: Float[np.ndarray, " times"]) -> Setup:
        """The checked arguments that simulate a batch to these `times`."""
        setup = setup_of(self.model, name, experiment, None, times)
        if setup.events.triggers:
            raise JaxbioError(
                f"Experiment {name!r} has a When. Tell a campaign what happened: the inputs as they were logged, and "
                "each addition as a Bolus at its time."
            )
        return setup._replace(x0=plain_state(self.model, setup.x0))

    def with_model(self, model: Model, integrator: Integrator) -> "Process":
        """The same problem for a model that has hidden states beside this one's."""
        other = object.__new__(Process)
        vars(other).update(vars(self))
        other.model, other.observed = model, equations.observed_names(model)
        other.x0 = plain_state(model, self.x0)
        other.setting = dataclasses.replace(self.setting, x0=other.x0, observed=other.observed, integrator=integrator)
        other.resolution = _resolution(integrator)
        other.no_offset = Offset(np.zeros((len(self.grid), len(other.observed))), np.zeros(len(other.observed), bool))
        return other

    def model_at(self, theta: Theta) -> Model:
        return with_theta(self.model, self.shapes, theta)

    def recipe(self, point: Point) -> Recipe:
        return on_host(programs.recipe_at(self.setting, self.model, point))

    def instructions(self, point: Point) -> tuple[dict[str, float], dict[str, float | Profile], float | None]:
        """The initial state, the inputs and the duration, as a user would write them."""
        x0, inputs, p, _ = self.recipe(point)
        plain = {name: float(given.value) if isinstance(given, Constant) else given for name, given in inputs.items()}
        ordered = {name: plain[name] for name in equations.input_names(self.model)}
        start = {
            name: float(x0[name]) for name in self.x0 if x0[name] or name not in equations.hidden_states(self.model)
        }
        return start, ordered, None if self.steady else float(p["horizon"])

    def decisions(self, point: Point) -> dict[str, float | Float[np.ndarray, "..."]]:
        """The decisions at `point`, by name and in the user's units."""
        values = np.where(point == 1, self.box.high, self.box.low + (self.box.high - self.box.low) * point)
        return {name: value if value.ndim else float(value) for name, value in self.box.named(values).items()}

    def point(self, decisions: object, where: str, *, inside: bool) -> Point:
        """Check a user's decisions, and scale them to a point. With `inside` they must be within their bounds."""
        if not isinstance(decisions, Mapping):
            raise JaxbioError(f"{where} must be a dict with a value for each of {', '.join(self.box.names)}.")
        check_names(decisions, self.box.names, "decision", where, complete=True)
        lows, highs, parts = self.box.named(self.box.low), self.box.named(self.box.high), []
        for name, shape in zip(self.box.names, self.box.shapes, strict=True):
            value, low, high = floats(decisions[name], f"{where}[{name!r}]"), lows[name], highs[name]
            if value.shape not in ((), shape):
                hint = " Set intervals to the number of steps." * (name in self.problem.bounds and not self.steady)
                raise JaxbioError(f"{where}[{name!r}] has shape {value.shape}, but the decision has {shape}.{hint}")
            if inside and np.any((value < low) | (value > high)):
                raise JaxbioError(f"{where}[{name!r}] is {value}, outside its bounds {low} to {high}. Widen them.")
            parts.append(np.ravel((value - low) / np.where(high > low, high - low, np.inf)))
        return np.concatenate(parts)

    def scan(
        self, model: Model, points: Float[np.ndarray, "points decisions"], offset: Offset | None = None
    ) -> Float[np.ndarray, "points rows"]:
        """The rows of several recipes."""
        return np.asarray(programs.scan_rows(self.setting, model, points, offset or self.no_offset))

    def by_point(
        self, model: Model, point: Point, offset: Offset | None = None
    ) -> tuple[RowValues, Float[np.ndarray, "rows decisions"]]:
        """The rows of a recipe, and their Jacobian with respect to its point."""
        return on_host(programs.rows_by_point(self.setting, model, point, offset or self.no_offset))

    def worst(self, rows: RowValues) -> Int[np.ndarray, " scores"]:
        """The position of each score among the rows."""
        return np.array([np.argmax(np.where(self.groups == g, rows, -np.inf)) for g in range(1 + len(self.sides))])

    def scores(self, rows: Float[np.ndarray, "*points rows"]) -> Scores:
        """The cost, then the worst row of each side."""
        return np.maximum.reduceat(rows, np.flatnonzero(np.diff(self.groups, prepend=-1)), axis=-1)

    def cannot_be_broken(self, index: int) -> bool:
        """Whether this side only says that a concentration or an amount is not negative, as in any real plant."""
        side, model = self.sides[index], self.model
        natural = equations.is_nonnegative(model, side.name)
        return natural and side.sign < 0 and self.setting.ends[index] <= 0

    def _by_limit(self) -> dict[str, np.ndarray]:
        return {side.key: np.flatnonzero([each.key == side.key for each in self.sides]) for side in self.sides}

    def margins(self, scores: Scores) -> dict[str, float]:
        """By limit, the least room to it in the variable's unit. A start that was not measured is left out."""
        room = np.where(np.abs(scores[1:]) < 1e-8, 0.0, -scores[1:]) * self.setting.sizes  # without round-off
        room[np.isnan(room) & np.array([side.span == "start" for side in self.sides], dtype=bool)] = np.inf
        return {key: float(room[own].min()) for key, own in self._by_limit().items()}

    def margin_sd(self, scores: Scores, sd: Scores) -> dict[str, float]:
        """By limit, the standard deviation on the side that is most at risk."""
        risk, spread = (scores + 2 * sd)[1:] * self.setting.sizes, sd[1:] * self.setting.sizes
        return {key: float(spread[own][np.argmax(risk[own])]) for key, own in self._by_limit().items()}
