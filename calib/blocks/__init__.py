"""Parts that many models share, written in the model language."""

from calib.blocks.ageing import ageing
from calib.blocks.growth_advantage import GrowthAdvantage, growth_advantage
from calib.blocks.immunity import ImmunityLadder, Protection
from calib.blocks.immunity_plot import plot_immunity
from calib.blocks.pathways import Pathway, Stay
from calib.blocks.vaccination import Dose, dose_rates, vaccination
from calib.blocks.variants import VariantEscape, normal_pulse

__all__ = [
    "Dose",
    "GrowthAdvantage",
    "ImmunityLadder",
    "Pathway",
    "Protection",
    "Stay",
    "VariantEscape",
    "ageing",
    "dose_rates",
    "growth_advantage",
    "normal_pulse",
    "plot_immunity",
    "vaccination",
]
