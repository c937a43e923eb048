"""A grid understood as named columns over rows of data."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbio.core.errors import JaxbioError, listed, unknown_name
from jaxbio.data.cells import folded, is_missing, is_stamp, is_value, split_unit, tidy
from jaxbio.data.grid import STORED_NUMBER, Grid
from jaxbio.data.header import Column
from jaxbio.data.options import Options

_SAMPLE_CELLS = 200


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    columns: list[Column]
    rows: np.ndarray  # indices into the grid
    options: Options
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.grid.label

    def take(self, selection: np.ndarray) -> "Table":
        return dataclasses.replace(self, rows=self.rows[selection])

    def cells(self, column: Column) -> np.ndarray:
        return self.grid.cells[self.rows, column.position]

    def labels(self, column: Column) -> tuple[list[str], np.ndarray]:
        """The different texts of a column in order of appearance, and each row's index among them."""
        codes: dict[str, int] = {}
        indices = [codes.setdefault(_label(cell), len(codes)) for cell in self.cells(column).tolist()]
        return list(codes), np.array(indices, dtype=int)

    def sample(self, column: Column) -> list[str]:
        """Cells that are not missing, from all along the column."""
        if column.position not in self._samples:
            filled = self.rows[(self.grid.cells[:, column.position] != "")[self.rows]]
            cells = self.grid.cells[filled[:: 1 + len(filled) // _SAMPLE_CELLS], column.position].tolist()
            self._samples[column.position] = [cell for cell in cells if not is_missing(cell)]
        return self._samples[column.position]

    @functools.cached_property
    def _samples(self) -> dict[int, list[str]]:
        return {}

    def kind(self, column: Column) -> str:
        """What most of a column holds: 'numbers', 'clock', 'text' or 'empty'."""
        sample = self.sample(column)
        if not sample:
            return "empty"
        if 2 * sum(map(is_stamp, sample)) >= len(sample):
            return "clock"
        return "numbers" if 2 * sum(map(is_value, sample)) >= len(sample) else "text"

    def matching(self, name: str) -> list[Column]:
        """The columns that go by a name, under the strictest comparison that finds any."""
        spellings: list[Callable[[Column], Iterable[str]]] = [
            lambda column: [column.name],
            lambda column: [column.title, " ".join(column.labels)],
            lambda column: [" ".join(column.labels[i : i + 2]) for i in range(len(column.labels))],
            lambda column: column.labels,
        ]
        for spelling in spellings:
            found = best_matches(name, [(list(spelling(column)), column.unit) for column in self.columns])
            if found:
                return [self.columns[index] for index in found]
        return []

    def column(self, name: str, argument: str) -> Column:
        found = self.matching(name) or [c for c in self.columns if name == f"column {c.position + 1}"]
        if not found:
            error = unknown_name(name, [column.name for column in self.columns], "column", self.label)
            raise JaxbioError(f"{error} Correct {argument}=, or give header_row= if these are not the names.")
        if len(found) > 1:
            choices = ", ".join(f"'column {column.position + 1}' ({column.name!r})" for column in found)
            raise JaxbioError(f"{self.label}: {name!r} could mean {choices}. Give one of these in {argument}=.")
        return found[0]

    def setting(self, settings: Mapping[str, Any], column: Column) -> Any:
        """What an argument that is keyed by column says of this one."""
        return next((value for key, value in settings.items() if column in self.matching(key)), None)

    def unit(self, column: Column) -> str | None:
        return self.setting(self.options.units, column) or column.unit

    def error(self, row: int, column: Column, problem: str) -> JaxbioError:
        """An error that names the file, the row and the column, and quotes the cell."""
        text = str(self.grid.cells[self.rows[row], column.position]).removeprefix(STORED_NUMBER)
        shown = text if len(text) <= 60 else text[:60] + "..."
        return JaxbioError(f"{self.label}, row {self.number(row)}, column {column.name!r}: {shown!r} {problem}")

    def number(self, row: int) -> int:
        return int(self.grid.numbers[self.rows[row]])

    def filtered(self) -> "Table":
        """The rows that `where` selects."""
        table = self
        for name, wanted in self.options.where.items():
            labels, codes = table.labels(table.column(name, "where"))
            chosen: list[int] = []
            for value in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
                found = best_matches(_label(STORED_NUMBER + str(value)), [([label], None) for label in labels])
                if not found:
                    raise JaxbioError(
                        f"{self.label}, column {name!r}: no row has {value!r}. Choose where= from {some(labels)}."
                    )
                chosen += found
            table = table.take(np.isin(codes, chosen))
        return table


def best_matches(name: str, candidates: Sequence[tuple[list[str], str | None]]) -> list[int]:
    """Which (spellings, unit) go by `name`. Letter case counts first, since S and s may be different variables."""
    for form in (tidy, folded):
        for forms in (_as_written, _with_and_without):
            found = [
                index
                for index, (texts, unit) in enumerate(candidates)
                if any(form(each) == form(name) for text in texts if text for each in forms(text, unit))
            ]
            if found:
                return found
    return []


def some(names: Sequence[object]) -> str:
    return listed(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _as_written(text: str, unit: str | None) -> list[str]:
    return [text]


def _with_and_without(text: str, unit: str | None) -> list[str]:
    bare = split_unit(text)[0]
    return [bare, f"{bare} [{unit}]", f"{bare} ({unit})"] if unit else [bare]


def _label(cell: str) -> str:
    """Run 7 is '7', whether it was stored as 7 or as 7.0."""
    if not cell.startswith(STORED_NUMBER):
        return cell
    return cell[1:].removesuffix(".0") if cell[1:-2].isdigit() else cell[1:]
