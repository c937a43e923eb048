"""Ready-made process models."""

from .diketene import Diketene
from .lee_ramirez import LeeRamirez
from .penicillin import PenicillinContinuous, PenicillinFedBatch
from .single_cell_protein import SingleCellProtein
from .williams_otto import WilliamsOtto, WilliamsOttoTwoReactions
from .yeast import Yeast

__all__ = [
    "Diketene",
    "LeeRamirez",
    "PenicillinContinuous",
    "PenicillinFedBatch",
    "SingleCellProtein",
    "WilliamsOtto",
    "WilliamsOttoTwoReactions",
    "Yeast",
]
