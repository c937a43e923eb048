"""What a published study returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Row(NamedTuple):
    """A value from the paper, or None if it gives none, beside ours. `note` says what it is or why they differ."""

    id: str
    published: float | None
    computed: float
    note: str = ""


class Study(NamedTuple):
    """`figures` maps a file name without its ending to a Matplotlib figure. `notes` print below the rows."""

    title: str
    rows: Sequence[Row]
    figures: dict[str, Any]
    notes: Sequence[str] = ()
