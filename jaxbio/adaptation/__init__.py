"""Correcting a wrong model."""

from .campaign import Campaign, load_campaign
from .driver import CampaignRuns, run_campaign
from .for_optimization import IdentificationForOptimization
from .gradient_correction import GradientCorrection
from .identification import TwoStep
from .pooled import PooledFit
from .probing import ModifierAdaptation
from .proposal import Proposal

__all__ = [
    "Campaign",
    "CampaignRuns",
    "GradientCorrection",
    "IdentificationForOptimization",
    "ModifierAdaptation",
    "PooledFit",
    "Proposal",
    "TwoStep",
    "load_campaign",
    "run_campaign",
]
