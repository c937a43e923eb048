"""Read one run, or many, from lab files."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from ..core.errors import JaxbioError, check_names, listed
from ..core.events.schedule import EventsLike, as_events
from ..core.profiles import InputsLike
from ..core.types import SeriesLike, ValuesLike
from .alignment import Start
from .assembly import assemble
from .experiment import Experiment
from .logs import Log, check_one_run, only_table, read_log, run_tables, split_runs
from .options import checked_options
from .tables.sources import Source
from .tables.table import some

# The files of one run. A dict gives the "path" of a file, and keywords for that file alone.
_File: TypeAlias = Source | Mapping[str, object]
_Files: TypeAlias = _File | Sequence[_File]
_Setting = TypeVar("_Setting")
# One value for all runs, or one for each by its name, which may be a number.
_PerRun: TypeAlias = _Setting | Mapping[str, _Setting] | Mapping[int, _Setting]


def read_experiment(
    source: _Files,
    time: str | tuple[str, str] | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    *,
    x0: ValuesLike | SeriesLike,
    inputs: InputsLike | None = None,
    events: EventsLike = (),
    t0: float = 0.0,
    start: Start = None,
    time_unit: str | None = None,
    name: str | None = None,
    **options: object,
) -> Experiment:
    """Read one run from lab files. What can be read in two ways raises a JaxbioError that names the keyword to give.

    Args:
        source: a path to a text file or an .xlsx workbook, an open file or a DataFrame; or a list of them, all of
            one run. An entry of the list may be a dict, {"path": ..., "time": ...}, of keywords for that file alone.
        time: the column of times, as numbers or clock times; or a (date, time of day) pair of columns.
        columns: the model's name -> the file's name, or a list where they agree. By default, all numbers.
        x0, inputs, events, t0, name: as in `Experiment`.
        start: the clock time of t = 0, as a datetime or '2024-03-14 09:30'; by default the earliest in the files.
            For a column of numbers, the number that becomes 0.
        time_unit: the model's unit of time: 'ms', 's', 'min', 'h' or 'd'. Times are converted to it.

    Keyword Args:
        sd: measurement -> column of its standard deviations.
        feed_rates, feed_totals: input -> column of its rate, or of its cumulative amount. Each becomes `Steps`.
        initial_totals: input -> its cumulative amount at `t0`, if the log starts later.
        withdrawals: column of sample volumes, which become `Withdrawal` events.
        long: the (variable, value) columns of a long table.
        where: column -> the value, or list of values, of the rows to read.
        units: column -> its unit, in place of the file's.
        scale: column -> factor by which its values are multiplied.
        offset: added to this file's times, in `time_unit`.
        sheet, header_row, skip_rows: where the table is. Rows count from 1, as in an editor.
        encoding, separator, decimal, dayfirst, date_format: how it is written, where that cannot be told.
        below_limit: what '<0.1' becomes: 'missing', 'zero', 'half' or 'limit'.
        replace: a cell's text or number -> the number that it stands for, or None for missing.
    """
    if "run" in options:
        raise JaxbioError("run= belongs to jb.read_experiments. To read one run, give where={column: its name}.")
    logs = _logs(source, {"time": time, "columns": columns, **options}, start)
    return assemble(logs, x0=x0, inputs=inputs, events=events, t0=t0, start=start, time_unit=time_unit, name=name)


def read_experiments(
    source: Source | Mapping[str, _Files] | Mapping[int, _Files],
    time: str | tuple[str, str] | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    *,
    x0: _PerRun[ValuesLike | SeriesLike],
    run: str | None = None,
    inputs: _PerRun[InputsLike | None] = None,
    events: _PerRun[EventsLike] = (),
    t0: _PerRun[float] = 0.0,
    start: _PerRun[Start] = None,
    time_unit: str | None = None,
    **options: object,
) -> dict[str, Experiment]:
    """Read many runs, by name and in the order of the file. Other keywords are those of `read_experiment`.

    Args:
        source: a table with a `run` column; a workbook with a sheet for each run; or a dict from each run's name to
            a source as `read_experiment` takes it.
        run: the column that names each row's run.
        x0, inputs, events, t0, start: one value for all runs, or a dict of them by the name of the run.
    """
    keywords = {"time": time, "columns": columns, **options}
    if isinstance(source, Mapping) and run is None:
        runs = {str(name): _logs(files, keywords, start) for name, files in source.items()}
    elif isinstance(source, Mapping | list | tuple):
        raise JaxbioError("Give one table with run=, one workbook, or a dict of each run's files without run=.")
    elif run is not None:
        table = only_table(source, checked_options({**keywords, "run": run}))
        log = read_log(table, differences_only=start is None)
        runs = {name: [part] for name, part in split_runs(log, table.column(run, "run")).items()}
    else:
        runs = {}
        for table in run_tables(source, checked_options(keywords)):
            if table.grid.sheet is None:
                names = listed(column.name for column in table.columns)
                raise JaxbioError(f"Say with run= which column of {table.label} names the runs. It has {names}.")
            runs[table.grid.sheet] = [read_log(table, differences_only=start is None)]
            check_one_run(runs[table.grid.sheet][0])
    given = {"x0": x0, "inputs": inputs, "events": events, "t0": t0, "start": start}
    settings = {argument: _for_each(list(runs), argument, value) for argument, value in given.items()}
    return {
        name: assemble(logs, time_unit=time_unit, name=name, **{key: each[name] for key, each in settings.items()})
        for name, logs in runs.items()
    }


def _logs(source: _Files, keywords: Mapping[str, object], start: object) -> list[Log]:
    files = list(source) if isinstance(source, list | tuple) else [source]
    if not files:
        raise JaxbioError("The list of files is empty. Give at least one path.")
    alone = len(files) == 1
    logs = []
    for file in files:
        own = dict(file) if isinstance(file, Mapping) else {"path": file}
        if "path" not in own:
            raise JaxbioError(f"The dict for a file needs a 'path', but has only {some(list(own))}.")
        table = only_table(own.pop("path"), checked_options({**keywords, **own}))
        shared = set() if alone else keywords.keys() - own.keys()
        logs.append(read_log(table, differences_only=alone and start is None, optional=shared))
        check_one_run(logs[-1])
    if not alone:
        _check_all_found(logs)
    return logs


def _check_all_found(logs: list[Log]) -> None:
    """What is asked of all the files of a run must be in at least one, and each file must give something."""
    found = {key for log in logs for key in log.signals}
    measured = {name for argument, name in found if argument == "columns"}
    labels = ", ".join(log.table.label for log in logs)
    for log in logs:
        options = log.table.options
        for argument, request in options.requests.items():
            for key, name in request.items():
                if (argument, key) not in found:
                    raise JaxbioError(f"No column {name!r} is in any of {labels}. Correct {argument}=.")
        for argument in ("units", "scale"):
            for name in getattr(options, argument):
                if not any(other.table.matching(name) or name in other.table.options.signals for other in logs):
                    raise JaxbioError(f"No column {name!r} is in any of {labels}. Correct {argument}=.")
        check_names(options.sd, measured, "measurement", "sd")
        if not log.signals:
            raise JaxbioError(f"{log.table.label} has none of the columns asked for. Correct columns=.")


def _for_each(names: list[str], argument: str, value: Any) -> dict[str, Any]:  # noqa: ANN401
    """The value of `argument` for each run."""
    by_run = isinstance(value, Mapping)
    if by_run and argument in ("x0", "inputs"):
        by_run = bool(value) and all(isinstance(each, Mapping) for each in value.values())
    if not by_run:
        return dict.fromkeys(names, as_events(value) if argument == "events" else value)
    given = {str(name): each for name, each in value.items()}
    missing = [name for name in names if name not in given]
    if missing:
        raise JaxbioError(f"{argument} has no entry for the run {some(missing)}. Add it, or choose runs with where=.")
    return given
