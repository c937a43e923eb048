"""A recipe or an experiment on a grid of times, in the shapes that the compiled programs share."""

import numpy as np
from jaxtyping import Float, Int

from ...core import equations
from ...core.events.schedule import schedule
from ...data.experiment import Experiment
from ...estimation.padded_runs import Run, padded_runs
from ...simulation.simulate import Setup
from ..process import Process
from ..programs import BatchRun, Point


class Course:
    """A recipe, or an experiment that is to be read at `sampled` times."""

    def __init__(
        self, process: Process, point: Point, experiment: Experiment | None = None, sampled: np.ndarray | None = None
    ) -> None:
        recipe, model, start = process.recipe(point), process.model, 0.0 if experiment is None else experiment.t0
        checks = start + recipe.check_times
        grid = np.arange(process.pieces + 1) / process.pieces * recipe.p["horizon"]
        times = np.unique(np.concatenate([checks, start + grid, np.zeros(0) if sampled is None else sampled]))
        if experiment is None:
            setup = Setup(
                model,
                recipe.x0,
                np.append(0.0, times),
                recipe.inputs,
                process.setting.integrator,
                schedule(model, (), 0.0, recipe.x0),
            )
        else:
            setup = process.setup(experiment.name or "", experiment, times)
        if process.steady:
            run, checks, self.length = Run(setup.x0, np.zeros(1), setup.inputs, None), 0 * checks, 1  # type: ignore[arg-type]
        else:
            run, self.length = padded_runs([setup])[0], len(setup.ts)
        self.process, self.ts = process, np.asarray(run.ts)[: self.length]
        self.batch_run = BatchRun(run, recipe.p, np.searchsorted(self.ts, checks))

    def positions(self, times: np.ndarray) -> Int[np.ndarray, " _"]:
        return np.searchsorted(self.ts, times * (not self.process.steady))

    def limit_entries(self) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
        """For each row of a limit, the time and the column of its value, and its derivative by that value."""
        process, checks, count = self.process, self.batch_run.checks, len(self.process.grid)
        names = [*process.observed, *equations.input_names(process.model)]
        spans = {"start": checks[:1], "path": checks[1:], "end": checks[count - 1 : count]}
        times = np.concatenate([np.zeros(0, int), *(spans[side.span] for side in process.sides)])
        columns = np.array([names.index(side.name) for side in process.sides], dtype=int)
        factors = np.array([side.sign for side in process.sides]) / process.setting.sizes
        return times, columns[process.groups[1:] - 1], factors[process.groups[1:] - 1]
