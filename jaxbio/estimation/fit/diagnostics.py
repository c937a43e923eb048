"""Diagnostics of a fit: flags on doubtful estimates, and tests of the residuals."""

import numpy as np
from jaxtyping import Bool, Float

from ...core.errors import listed
from .covariance import LEAST_DEGREES
from .record import Record

_UNIDENTIFIABLE, _POOR, _LOWER, _UPPER = (
    "not identifiable",
    "poorly determined",
    "on its lower bound",
    "on its upper bound",
)

_ADVICE = {
    _UNIDENTIFIABLE: "Not identifiable: {}. Other values fit equally well; jb.identifiability says which to fix.",
    _POOR: "Poorly determined: {}. The error is of the size of the value; see jb.profile_likelihood.",
    _LOWER: "On the lower bound: {}. A standard error does not apply; check the bound and the model.",
    _UPPER: "On the upper bound: {}. A standard error does not apply; check the bound and the model.",
}

# The p-value below which a test of the residuals is reported.
_SIGNIFICANCE = 1e-3
# Residuals below this fraction of the data are the error of the integration.
_INTEGRATION_ERROR = 1e-5
# A lag-one autocorrelation is reported beyond this, if it is also three standard errors from zero.
_NOTABLE_CORRELATION = 0.3


def reference_sizes(record: Record) -> Float[np.ndarray, " p"]:
    """The size that each error is compared with. An estimate that may have either sign can be well known to be zero."""
    unknowns, sizes = record.unknowns, np.abs(record.values)
    signed = (unknowns.low < 0) & (unknowns.high > 0)
    sizes = np.where(signed | (sizes == 0), np.maximum(sizes, np.abs(unknowns.start)), sizes)
    return np.where((sizes == 0) | (signed & (unknowns.start == 0)), np.maximum(sizes, 1.0), sizes)


def on_bound(record: Record) -> Bool[np.ndarray, " p"]:
    return (record.values <= record.unknowns.low) | (record.values >= record.unknowns.high)


def flags(record: Record) -> dict[str, str]:
    """What is wrong with each doubtful estimate, by its label."""
    unknowns, errors = record.unknowns, np.sqrt(np.diag(record.precision.covariance))
    conditions = {
        _UNIDENTIFIABLE: record.precision.undetermined,
        _LOWER: record.values <= unknowns.low,
        _UPPER: record.values >= unknowns.high,
        _POOR: 2 * errors > np.minimum(reference_sizes(record), unknowns.high - unknowns.low),
    }
    verdicts = np.select(list(conditions.values()), list(conditions), "")
    return {label: str(verdict) for label, verdict in zip(record.labels, verdicts, strict=True) if verdict}


def flag_notes(record: Record) -> list[str]:
    """A sentence of advice for each kind of flag."""
    found = flags(record)
    named = {verdict: [label for label in found if found[label] == verdict] for verdict in _ADVICE}
    notes = [_ADVICE[verdict].format(listed(labels)) for verdict, labels in named.items() if labels]
    if flat := [label for label, column in zip(record.labels, record.factor.T, strict=True) if not column.any()]:
        notes.append(
            f"No prediction has a slope in {listed(flat)}. A threshold that no run reaches has none, and nor has a "
            "parameter of initial_state whose state is given in x0."
        )
    return notes


def _is_exact(record: Record, rows: Bool[np.ndarray, " n"]) -> bool:
    """Whether these residuals are no more than the error of the integration."""
    return bool(
        np.linalg.norm(record.misfits[rows])
        <= _INTEGRATION_ERROR * np.linalg.norm((record.data.values / record.sigma)[rows])
    )


def _autocorrelated(record: Record) -> list[str]:
    """The variables whose residuals have too high a lag-one autocorrelation to be independent noise."""
    data, names = record.data, []
    for column, name in enumerate(data.names):
        rows = data.variable == column
        misfits = record.misfits[rows]
        if not _is_exact(record, rows):
            correlation = np.sum((misfits[1:] * misfits[:-1])[np.diff(data.run[rows]) == 0]) / np.sum(misfits**2)
            names += [name] if correlation > max(_NOTABLE_CORRELATION, 3 / np.sqrt(len(misfits))) else []
    return names


def _heteroscedastic(record: Record) -> list[str]:
    """The variables whose weighted residuals are far larger in the upper half of their values, by an F-test."""
    from scipy.special import fdtrc

    data, names = record.data, []
    expected = np.abs(data.values - record.misfits * record.sigma)
    for column, name in enumerate(data.names):
        rows = data.variable == column
        halves = np.array_split(record.misfits[rows][np.argsort(expected[rows])], 2)
        if len(halves[1]) >= 5 and not _is_exact(record, rows):
            lower, upper = (np.mean(half**2) + 1e-300 for half in halves)
            significant = upper > 4 * lower and fdtrc(len(halves[1]), len(halves[0]), upper / lower) < _SIGNIFICANCE
            names += [name] if significant else []
    return names


def residual_notes(record: Record) -> list[str]:
    """A sentence for each way in which the residuals contradict the assumed noise."""
    from scipy.special import chdtrc

    notes, misfits = [], record.misfits
    left = np.sum(1 - record.precision.leverage)
    if np.isnan(record.precision.seen).any():
        notes.append(
            "There are too few values to estimate the noise. Give sigma with absolute_sigma=True, or more data."
        )
    if record.loss != "linear":
        far = np.sum(np.abs(misfits) > 4 * record.precision.scatter)
        notes.append(f"{far} values are more than 4 standard deviations off; the {record.loss} loss discounts them.")
    elif record.noise.absolute and left > LEAST_DEGREES and chdtrc(left, misfits @ misfits) < _SIGNIFICANCE:
        ratio = np.sqrt(misfits @ misfits / left)
        notes.append(
            f"The residuals are {ratio:.2g} times sigma: sigma or the model is wrong, and the errors too small."
        )
    if record.loss == "linear" and not record.noise.relative.any() and (growing := _heteroscedastic(record)):
        notes.append(f"The residuals of {listed(growing)} grow with the value. For honest errors give relative_sigma.")
    if correlated := _autocorrelated(record):
        notes.append(
            f"The residuals of {listed(correlated)} run in streaks: the model misses something, so the errors are "
            "optimistic. See jb.plot(fit, residuals=True)."
        )
    return notes
