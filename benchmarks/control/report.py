"""The lines that the planning benchmark prints."""

from typing import NamedTuple

import numpy as np

from .replay import LIMIT_TOLERANCE

HEADER = (
    f"{'problem':<24}{'start':<8}{'jaxbio':>14}{'IPOPT':>14}{'gap':>10}{'ok':>6}{'iter':>6}{'excess':>9}"
    f"{'first s':>9}{'warm s':>9}{'IPOPT s':>9}{'build s':>9}"
)


class Row(NamedTuple):
    """One plan of jaxbio's beside IPOPT's. The defaults describe a call that raised."""

    name: str
    start: str
    reference: dict
    cost: float = np.nan
    excess: float = np.nan
    ok: bool = False
    iterations: int = 0
    first: float = np.nan
    warm: float = np.nan
    note: str = ""

    @property
    def gap(self):
        """Positive where jaxbio is worse."""
        return (self.cost - self.reference["cost"]) / abs(self.reference["cost"])

    @property
    def solved(self):
        return self.ok and self.excess <= LIMIT_TOLERANCE and self.gap <= 1e-3

    def __str__(self):
        return (
            f"{self.name:<24}{self.start:<8}{self.cost:>14.7g}{self.reference['cost']:>14.7g}{self.gap:>+10.1e}"
            f"{self.ok!s:>6}{self.iterations:>6}{self.excess:>9.1e}{self.first:>9.2f}{self.warm:>9.3f}"
            f"{self.reference['seconds']:>9.3f}{self.reference['build_seconds']:>9.3f}  {self.note}"
        ).rstrip()


def reference_line(case, result):
    return (
        f"{case.name:<24}{result['cost']:>14.7g} (published {case.published or '-'}), excess {result['excess']:.0e}, "
        f"{result['iterations']} iterations, {result['seconds']:.3f} s + {result['build_seconds']:.3f} s to build, "
        f"{result['settings']}"
    )


def _median_ratio(rows):
    ratios = [row.warm / row.reference["seconds"] for row in rows if np.isfinite(row.warm)]
    return np.median(ratios) if ratios else np.nan


def summary(start, rows):
    solved = [row for row in rows if row.solved]
    worse = sum(row.ok and not row.gap <= 1e-2 for row in rows)
    breaking = sum(row.ok and not row.excess <= LIMIT_TOLERANCE for row in rows)
    return (
        f"{start}: solved {len(solved)} of {len(rows)} ({len(solved) / len(rows):.0%}); ok but over 1% worse: {worse}; "
        f"ok but past a limit: {breaking}; median warm time / IPOPT's solve: {_median_ratio(rows):.2f} "
        f"({_median_ratio(solved):.2f} where solved)"
    )
