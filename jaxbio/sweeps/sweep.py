"""The result of a Monte Carlo study, and its summaries."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, PyTree, Shaped

from ..core import parameters
from ..core.checks.arguments import count
from ..core.errors import JaxbioError
from ..core.result import Report, Result, Table
from ..core.types import AnyArray, FloatsLike, IntLike
from ..simulation.trajectory import Trajectory
from .execution.collectors import Summaries
from .sampling.sampler import Draws, KeyData, as_key
from .summaries.confidence_intervals import Estimate, Extremes, Statistic, proportion
from .summaries.quantities import Limits, LimitsLike, Quantity, checked_limits, count_breaks, full_name, quantities
from .summaries.running_statistics import Tally

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 20


class Sweep(Result):
    """The result of a Monte Carlo study: `values`, `params[name]` and `ok`, with the samples along the first axis.

    The summaries take the name of a quantity, which can be left out if there is only one, and are computed for each of
    its entries over the samples that are `ok`. Intervals have the confidence `level`, for independent samples.
    """

    # `keep=False` leaves None in `values`, `params` and `_keys`. `Any` stands for it, so that no use needs a check.
    values: PyTree
    params: Draws | Any
    ok: Bool[AnyArray, " samples"]
    _model: eqx.Module
    _keys: KeyData | Any
    _limits: Limits = eqx.field(static=True)
    _summaries: Summaries | None = eqx.field(static=True, default=None)

    def _require_values(self, what: str) -> None:
        if self._summaries is not None:
            raise JaxbioError(f"{what} needs every sample, and this sweep kept only summaries. Run it with keep=True.")

    @property
    def names(self) -> tuple[str, ...]:
        """The quantities: "value" for a bare array, else the keys of a dict or the variables of a run."""
        return tuple(quantities_of(self))

    def __getitem__(self, name: str) -> Shaped[np.ndarray, "samples ..."]:
        self._require_values(f"[{name!r}]")
        found = quantities_of(self)
        return found[full_name(name, found, "this sweep")].values

    @property
    def failed(self) -> int:
        """The number of samples that failed."""
        return int(np.count_nonzero(~np.asarray(self.ok)))

    def arguments(self, index: IntLike) -> tuple[Any, PRNGKeyArray]:
        """The model and the key of one sample, so that `function(*study.arguments(index))` runs it again."""
        if (index := count(np.asarray(index)[()], "index", least=0)) >= len(self.ok):
            raise JaxbioError(f"There is no sample {index}: this sweep has {len(self.ok)}, counted from 0.")
        draws, keys = self.params, self._keys
        if self._summaries is not None:
            (draws, keys), index = self._summaries.sampler.between(index, index + 1), 0
        model = parameters.with_values(self._model, {name: values[index] for name, values in draws.items()})
        return model, as_key(keys[index])

    def mean(self, name: str | None = None, *, level: float = 0.95) -> Estimate[Statistic]:
        """The mean with Student's interval: `value`, `low` and `high`, each in the unit and shape of one sample."""
        return tally_of(self, name).mean(level)

    def std(self, name: str | None = None) -> Statistic:
        """The standard deviation between samples, in the unit and shape of one sample."""
        return tally_of(self, name).sd

    def quantile(self, q: FloatsLike, name: str | None = None, *, level: float = 0.95) -> Estimate[Statistic]:
        """The quantile `q`, from 0 to 1, in the unit and shape of one sample. A list of them adds a first axis.

        An end of the interval is infinite if the samples are too few.
        """
        return tally_of(self, name).quantile(q, level)

    def extremes(self, name: str | None = None, *, level: float = 0.95) -> Extremes:
        """The worst case seen on either side: `min`, `max`, their samples, and the chance `beyond` of a worse one.

        All but the last have the shape of one sample, and `min` and `max` its unit.
        """
        return tally_of(self, name).extremes(level)

    def risk(self, limits: LimitsLike | None = None, *, level: float = 0.95) -> dict[str, Estimate[float]]:
        """The probability of breaking each limit, and "any" of them. A failed sample counts as breaking all.

        `limits` is a dict of name to `(low, high)`, or a `Problem`, whose final limits appear as "final NAME". The
        default is the `limits` of the sweep. A quantity breaks its limit if any of its entries does.
        """
        found, ok = quantities_of(self), np.asarray(self.ok)
        checked = self._limits if limits is None else checked_limits(limits, found)
        if not checked:
            raise JaxbioError('There is no limit to break. Give some, such as limits={"S": (None, 8.0)}.')
        if checked != self._limits:
            self._require_values("The risk of a limit that monte_carlo was not given")
        breaks = count_breaks(checked, found, ok) if self._summaries is None else self._summaries.breaks
        labels = [*(label for label, _ in checked), "any"]
        return {label: proportion(broken, len(ok), level) for label, broken in zip(labels, breaks, strict=True)}

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each sample: its parameters, each quantity (the last entry of an array), and `ok`."""
        import pandas

        self._require_values("to_frame")
        columns = {}
        for name, values in self.params.items():
            for entry in np.ndindex(values.shape[1:]):
                columns[name + (str(list(entry)) if entry else "")] = np.asarray(values)[(slice(None), *entry)]
        for name, quantity in quantities_of(self).items():
            label = _last_label(name, quantity)
            label = f"returned {label}" if label in (*columns, "ok") else label
            columns[label] = quantity.values.reshape(len(self.ok), -1)[:, -1]
        return pandas.DataFrame(columns | {"ok": np.asarray(self.ok)}).rename_axis("sample")

    @property
    def message(self) -> str:
        """How many samples failed and why, or that none did."""
        nodes = jax.tree.leaves(self.values, is_leaf=lambda node: isinstance(node, Trajectory))
        runs = [node for node in nodes if isinstance(node, Trajectory)]
        if not self.failed:
            negative = [f" In some, {run.message}" for run in runs if run.negative]
            return "Every sample succeeded." + "".join(negative[:1])
        first = int(np.argmin(self.ok))
        causes = [f" {run.message}" for run in runs if not np.all(run.ok)]
        return (
            f"{self.failed} of {np.size(self.ok)} samples failed: a simulation or solver in them failed, or a value is "
            f"not finite. They are false in ok; means and quantiles leave them out, and risks count them as broken."
            f"{''.join(causes[:1])} To see the first by itself, call your function on *study.arguments({first})."
        )

    def _report(self) -> Report:
        title = f"Sweep: {np.size(self.ok)} samples"
        if np.ndim(self.ok) != 1 or not np.any(self.ok):
            return Report(title, [self.message])
        found, rows = quantities_of(self), []
        for name, quantity in list(found.items())[:_MOST_ROWS]:
            tally = tally_of(self, name).last()
            mean, quantiles = tally.mean(0.95), tally.quantile([0, 0.05, 0.5, 0.95, 1], 0.95).value
            error = f"+-{mean.high - mean.value:.2g}"
            rows.append([_last_label(name, quantity), quantity.unit, mean.value, error, tally.sd, *quantiles])
        header = ["name", "unit", "mean", "(95%)", "sd", "min", "5%", "median", "95%", "max"]
        more = f"  and {len(found) - _MOST_ROWS} more" if len(found) > _MOST_ROWS else ""
        risks = [[label, *risk] for label, risk in self.risk().items()] if self._limits else []
        risk_table = Table(["limit", "risk", "from", "to (95%)"], risks if len(risks) > 2 else risks[:1])
        return Report(title, [Table(header, rows), more, risk_table, self.message])


def _last_label(name: str, quantity: Quantity) -> str:
    if quantity.ts is None:
        return name if quantity.values.ndim == 1 else f"{name}[-1]"
    return f"final {name}[-1]" if quantity.width > 1 else f"final {name}"


def quantities_of(sweep: Sweep) -> dict[str, Quantity]:
    """Every sample of each quantity or, if only summaries were kept, one example."""
    return quantities(sweep.values) if sweep._summaries is None else sweep._summaries.example


def tally_of(sweep: Sweep, name: str | None) -> Tally:
    """The statistics of one quantity over the samples that are `ok`."""
    found, ok = quantities_of(sweep), np.asarray(sweep.ok)
    name = full_name(name, found, "this sweep")
    if not ok.any():
        raise JaxbioError(f"There is nothing to summarise. {sweep.message}")
    return Tally.of(found[name].values, ok) if sweep._summaries is None else sweep._summaries.tallies[name]


def limits_of(sweep: Sweep) -> Limits:
    """The limits that the sweep was run with."""
    return sweep._limits


def parameter_unit(sweep: Sweep, name: str) -> str:
    """The declared unit of a drawn parameter."""
    return parameters.declaration(sweep._model, name).unit
