"""Save a fit as a JSON document, and load it. docs/formats.md describes the format."""

from collections.abc import Mapping
from typing import NoReturn, TypeVar

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...core.checks.arguments import by_name
from ...core.errors import JaxbioError, check_names, listed
from ...core.events.schedule import Bolus, Event, EventsLike, Withdrawal, as_events
from ...core.events.triggers import When
from ...core.initial_values import given_state
from ...core.model import Model, check_model
from ...core.profiles import Exponential, InputLike, Ramps, Steps
from ...core.storage import Json, load_document, save_document
from ...core.types import AnyArray, FilePath
from ...data.experiment import Experiment
from ...simulation.integrator import Integrator
from ...solvers.losses import THRESHOLDS
from ..measurements import Measurements
from ..unknowns import X0, Unknowns
from .covariance import Precision
from .measurement_errors import MeasurementErrors
from .objective import Targets
from .record import Record

_KIND, _VERSION = "fit", 2
_CLASSES: dict[str, type] = {kind.__name__: kind for kind in (Steps, Ramps, Exponential, Bolus, Withdrawal)}

_Entry = TypeVar("_Entry")


def _not_saved(t: object, y: object) -> NoReturn:
    raise JaxbioError("A file cannot hold a When. Give it again: jb.load_fit(path, model, events={run name: [when]}).")


def _described(item: InputLike | Event) -> Json:
    """An input or an event as its class and arguments. A function is None, and a `When` has only its class."""
    if isinstance(item, When):
        return {"kind": "When"}
    if isinstance(item, Exponential):
        times = dict(zip(("start", "stop"), item.times, strict=False))
        return {"kind": "Exponential", "initial": item.initial, "rate": item.rate, **times}
    if isinstance(item, Steps | Ramps | Bolus | Withdrawal):
        return {"kind": type(item).__name__, **vars(item)}
    return None if callable(item) else float(item)


def _built(item: Json) -> Json:
    """The input or the event that `_described` wrote."""
    if not isinstance(item, dict):
        return float(item)
    if item["kind"] == "When":
        return When(_not_saved)
    return _CLASSES[item["kind"]](**{key: value for key, value in item.items() if key != "kind"})


def experiment_entry(name: str, run: Experiment) -> dict[str, Json]:
    """An experiment as an entry of a document. An input that is a function is written as null."""
    plain = {key: getattr(run, key) for key in ("t0", "time_unit", "units", "ts", "measurements", "sd")}
    x0 = {key: np.asarray(value, dtype=float).tolist() for key, value in run.x0.items()}
    inputs = {key: _described(value) for key, value in run.inputs.items()}
    return {"name": name, "x0": x0, "inputs": inputs, "events": list(map(_described, run.events)), **plain}


def restored_experiment(
    entry: dict[str, Json], functions: Mapping[str, InputLike], triggers: EventsLike = ()
) -> Experiment:
    """Rebuild what `experiment_entry` wrote. `functions` and `triggers` give what could not be written."""
    inputs = {key: _built(value) for key, value in entry["inputs"].items() if value is not None}
    measurements, sd = (
        {key: np.array(values, dtype=float) for key, values in entry[part].items()} for part in ("measurements", "sd")
    )
    plain = {key: entry[key] for key in ("name", "x0", "t0", "time_unit", "units")}
    plain["x0"] = {key: np.array(value, dtype=float) if np.ndim(value) else value for key, value in entry["x0"].items()}
    events, whens = (
        list(map(_built, entry["events"])),
        [event for event in as_events(triggers) if isinstance(event, When)],
    )
    places = [index for index, event in enumerate(events) if isinstance(event, When)]
    if whens and len(whens) != len(places):
        raise JaxbioError(f"events[{entry['name']!r}] has {len(whens)} When, but that run had {len(places)}.")
    for index, when in zip(places, whens, strict=False):
        events[index] = when
    return Experiment(entry["ts"], measurements, sd=sd, inputs={**inputs, **functions}, events=events, **plain)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, int | float) or eqx.is_array(leaf)


def model_numbers(model: Model) -> dict[str, float | AnyArray]:
    """Every number in the model by its path, the weights of a network too."""
    leaves = jax.tree.leaves_with_path(model)
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves if _is_number(leaf)}


def save_record(record: Record, path: FilePath, summary: Mapping[str, object]) -> None:
    """Write a fit. `summary` is for a reader of the file, and is not loaded again."""
    model, unknowns, integrator = record.model, record.unknowns, record.integrator
    solver = None if integrator.solver is None else type(integrator.solver).__name__
    settings = {key: getattr(integrator, key) for key in ("dt", "rtol", "atol", "max_steps")}
    names = {key: [name for name, _ in getattr(unknowns, key)] for key in ("shared", "own")}
    content = {
        "summary": summary,
        "model": {"class": type(model).__name__, "states": list(model.states), "numbers": model_numbers(model)},
        "experiments": [experiment_entry(name, run) for name, run in record.experiments],
        "unknowns": {**names, "low": unknowns.low, "high": unknowns.high},
        "integrator": {"solver": solver, **settings},
        "measured": record.data.names,
        **{key: getattr(record, key)._asdict() for key in ("noise", "targets", "precision")},
        **{key: getattr(record, key) for key in ("loss", "max_iterations", "iterations", "trouble", "notes")},
        **{key: getattr(record, key) for key in ("values", "residuals", "factor")},
    }
    save_document(path, _KIND, _VERSION, content)


def _array(values: Json, *shape: int) -> Float[np.ndarray, "..."]:
    if None in np.array(values, dtype=object):  # NumPy would read it as NaN, which a file spells "nan"
        raise ValueError("it has null in place of a number")
    return np.array(values, dtype=float).reshape(shape)


def _entry(part: dict[str, Json], key: str, kind: type[_Entry]) -> _Entry:
    if type(part[key]) is not kind:
        raise ValueError(f"the entry {key!r} is {part[key]!r}")
    return part[key]


def _restored_model(entry: dict[str, Json], model: Model, path: FilePath) -> Model:
    ours, saved = model_numbers(model), entry["numbers"]
    differing = [name for name in ours | saved if name not in ours or name not in saved]
    differing += [name for name in ours if name in saved and np.shape(ours[name]) != np.shape(saved[name])]
    differing += sorted(set(entry["states"]) ^ set(model.states))
    if differing or entry["class"] != type(model).__name__:
        detail = f", which differs in {listed(differing)}" if differing else ""
        raise JaxbioError(
            f"{path} is a fit of {entry['class']}, not of this {type(model).__name__}{detail}. "
            "Pass the model that was fitted."
        )

    def restored(place: jax.tree_util.KeyPath, leaf: object) -> object:
        if not _is_number(leaf):
            return leaf
        value = saved[jax.tree_util.keystr(place).lstrip(".")]
        return type(leaf)(value) if isinstance(leaf, int) else np.array(value, dtype=np.asarray(leaf).dtype)[()]

    return jax.tree.map_with_path(restored, model)


def _restored_unknowns(entry: dict[str, Json], model: Model, runs: Mapping[str, Experiment]) -> Unknowns:
    states = [name.removeprefix(X0) for name in entry["own"] if name.startswith(X0)]
    per_run = [name for name in entry["own"] if not name.startswith(X0)]
    x0s = [given_state(model, run.x0) for run in runs.values()]
    unbounded = dict.fromkeys(entry["shared"] + entry["own"], (None, None))
    unknowns = Unknowns.of(model, x0s, entry["shared"], per_run, states, unbounded)
    ends = tuple(_array(entry[end], len(unknowns.start)) for end in ("low", "high"))
    return eqx.tree_at(lambda unknowns: (unknowns.low, unknowns.high), unknowns, ends)


def restored_integrator(entry: dict[str, Json]) -> Integrator:
    """Rebuild a saved integrator. A solver of Diffrax gets its default settings; any other becomes the default."""
    kind = getattr(diffrax, str(entry["solver"]), None)
    known = isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)
    if entry["solver"] is not None and (not known or issubclass(kind, diffrax.AbstractWrappedSolver)):  # type: ignore[arg-type]
        return Integrator()
    return Integrator(**{**entry, "solver": kind() if known else None})  # type: ignore[misc]


def load_record(
    path: FilePath,
    model: Model,
    inputs: Mapping[str, Mapping[str, InputLike]] | None,
    events: Mapping[str, EventsLike] | None,
) -> Record:
    """Read a fit of `model`, and check the shape of every array in it."""
    check_model(model)
    inputs = {name: by_name(given, f"inputs[{name!r}]") for name, given in by_name(inputs, "inputs").items()}
    triggers = by_name(events, "events")

    def build(document: dict[str, Json]) -> Record:
        restored = _restored_model(document["model"], model, path)
        runs = {
            entry["name"]: restored_experiment(entry, inputs.get(entry["name"], {}), triggers.get(entry["name"]))
            for entry in document["experiments"]
        }
        check_names(inputs, runs, "run", "inputs")
        check_names(triggers, runs, "run", "events")
        data, unknowns = Measurements.of(restored, runs), _restored_unknowns(document["unknowns"], restored, runs)
        n, p, variables = len(data.values), len(unknowns.start), len(data.names)
        if document["loss"] not in THRESHOLDS or list(data.names) != document["measured"]:
            raise ValueError("its loss or its measured variables are not those of a fit of this model")

        values = _array(document["values"], p)
        if not np.all((unknowns.low <= values) & (values <= unknowns.high)):
            raise ValueError("an estimate is not a number within its bounds")

        def arrays(part: str, **shapes: tuple[int, ...]) -> dict[str, np.ndarray]:
            return {key: _array(document[part][key], *shape) for key, shape in shapes.items()}

        noise = arrays("noise", constant=(n,), relative=(variables,), least=(variables,))
        absolute, pooled = (_entry(document["noise"], key, bool) for key in ("absolute", "pooled"))
        vectors = {"norms": (p,), "degrees": (p,), "cost_scale": (p,), "leverage": (n,), "scatter": (n,)}
        return Record(
            model=restored,
            experiments=tuple(runs.items()),
            data=data,
            unknowns=unknowns,
            integrator=restored_integrator(document["integrator"]),
            noise=MeasurementErrors(**noise, absolute=absolute, pooled=pooled),
            targets=Targets(**arrays("targets", **dict.fromkeys(Targets._fields, (n + p,)))),
            loss=document["loss"],
            max_iterations=_entry(document, "max_iterations", int),
            values=values,
            residuals=_array(document["residuals"], n + p),
            factor=_array(document["factor"], p, p),
            precision=Precision(**arrays("precision", seen=(p, p), blind=(p, -1), **vectors)),
            iterations=_entry(document, "iterations", int),
            trouble=_entry(document, "trouble", str),
            notes=tuple(map(str, _entry(document, "notes", list))),
        )

    return load_document(path, _KIND, _VERSION, build)
