"""The problems on which a solver may be tuned."""

from . import bioreactors, classics, reactors

CASES = [*bioreactors.CASES, *reactors.CASES, *classics.CASES]
