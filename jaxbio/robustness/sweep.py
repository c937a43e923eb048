"""The result of a Monte Carlo study."""

from typing import Any

import numpy as np

from ..core.result import Report, Result


class Sweep(Result):
    """`values`, `params` and `ok`, each with one entry a sample along its first axis."""

    values: Any
    params: dict[str, Any]
    ok: Any

    @property
    def failed(self) -> int:
        """The number of samples that failed."""
        return int(np.count_nonzero(~np.asarray(self.ok)))

    @property
    def message(self) -> str:
        return f"{self.failed} of {np.size(self.ok)} samples failed." if self.failed else "Every sample succeeded."

    def _report(self) -> Report:
        return Report(f"Sweep: {np.size(self.ok)} samples", [self.message])
