"""From strata to survey sites, and from a survey's counts to abundance."""

from habitatrf.survey.design.allocation import allocate_sites
from habitatrf.survey.design.backtests import Backtest, backtest
from habitatrf.survey.design.sites import draw_sites
from habitatrf.survey.estimation.census_stages import census_samples, census_strata
from habitatrf.survey.estimation.estimate import Estimate
from habitatrf.survey.estimation.total import estimate_total
from habitatrf.survey.placement import place_sites
from habitatrf.survey.strata_map import strata_areas

__all__ = [
    "Backtest",
    "Estimate",
    "allocate_sites",
    "backtest",
    "census_samples",
    "census_strata",
    "draw_sites",
    "estimate_total",
    "place_sites",
    "strata_areas",
]
