"""What a study found, how far to trust it and what to do next, in plain sentences."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from habitatrf.errors import listing
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.abundance_chapter import AbundanceSummary
from habitatrf.report.chapters.backtest_chapter import BacktestSummary
from habitatrf.report.chapters.design_chapter import ALLOCATION, DesignSummary
from habitatrf.report.chapters.extrapolation_chapter import ExtrapolationSummary
from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.insight_chapter import InsightSummary
from habitatrf.report.chapters.strata_chapter import STRATA_TABLE, StrataSummary
from habitatrf.report.formatting import rounded
from habitatrf.report.summary import Summary
from habitatrf.report.telling import Telling
from habitatrf.survey.design.pilot import FROM_PROBABILITY

_Kind = TypeVar("_Kind", bound=Summary)
_WELL, _FAIRLY, _POORLY = "well", "fairly well", "poorly"
# The least score that counts as fair, and as good.
_GRADES = {"AUC": (0.7, 0.8), "deviance explained": (0.1, 0.3), "Boyce index": (0.5, 0.8)}
_MUCH_EXTRAPOLATION = 0.1
_SEEN = "A total rests on the survey's catches, and holds only what the gear sees."
_REPORT_IT = "Report a total with its interval; the methods below are written for a paper."


@dataclass(frozen=True)
class Findings:
    """Of one species, or of what several share."""

    folder: Path
    summaries: list[Summary]

    def get(self, kind: type[_Kind]) -> _Kind | None:
        return next((own for own in self.summaries if isinstance(own, kind)), None)

    @property
    def fit(self) -> FitSummary:
        fit = self.get(FitSummary)
        assert fit
        return fit

    @property
    def skill(self) -> tuple[str, float]:
        fit = self.fit
        if fit.boyce is not None:
            return "Boyce index", fit.boyce
        if fit.auc is not None:
            return "AUC", fit.auc
        return "deviance explained", fit.metrics["deviance_explained"] or 0

    @property
    def grade(self) -> str:
        name, score = self.skill
        return (_POORLY, _FAIRLY, _WELL)[sum(score >= least for least in _GRADES[name])]


def tell_study(
    whole: Findings, species: Mapping[str, Findings], folds: str, methods: list[str], seed: int
) -> Telling:
    """`species` is empty for the page of a single one. `folds` is what stayed together in one."""
    mapped = f"Each of {len(species):,} species has a map, and a page that the table leads to."
    totals = [_abundance(estimate)] if (estimate := whole.get(AbundanceSummary)) else []
    found = [*totals, *([mapped] if species else _habitat(whole)), *_plan(whole)]
    trust = [*_skill(species or {"": whole}, folds), *_reach(whole), *_backtest(whole)]
    return Telling(found, trust, list(_advice(whole, species)), methods, seed)


def tell_estimate(estimate: AbundanceSummary, variance: str) -> Telling:
    trust = [_SEEN, "Where catches are patchy, a 95% interval covers nearer 90%."]
    return Telling([_abundance(estimate)], trust, [_REPORT_IT], [estimate_method(variance)])


def estimate_method(variance: str) -> str:
    local = " Variances compare each site with its nearest neighbours." * (variance == "local")
    return (
        "Totals and their variances are design-based stratified estimates (Cochran 1977), with "
        f"lognormal 95% intervals.{local}"
    )


def _abundance(estimate: AbundanceSummary) -> str:
    last = estimate.totals[-1]
    text = f"The survey{f' of {last.year}' * bool(last.year)} "
    if last.species:
        totals = [own for own in estimate.totals if own.year == last.year]
        text += f"gives totals for {len(totals):,} species"
        if cvs := [own.cv for own in totals if own.cv]:
            text += f", with CVs of {min(cvs):.1%} to {max(cvs):.1%}"
    else:
        text += f"puts the total {estimate.amount} at {rounded(last.total)}"
        if last.lower and last.upper:
            interval = f"{rounded(last.lower)} to {rounded(last.upper)}"
            text += f" (95% interval {interval}, CV {last.cv:.1%})"
    left_out = " Some strata are in no total: see estimate_left_out.csv."
    return f"{text}.{left_out * bool(estimate.strata_left_out)}"


def _habitat(findings: Findings) -> Iterator[str]:
    strata, insight = findings.get(StrataSummary), findings.get(InsightSummary)
    assert strata
    table = read_own_table(findings.folder / STRATA_TABLE)
    if "density" in table and table["density"].nunique() > 1:
        table = table.sort_values("density", ascending=False)
        area = table["area_km2"].cumsum() / table["area_km2"].sum()
        catch = (table["area_km2"] * table["density"]).cumsum()
        fifth = np.interp(0.2, [0, *area], [0, *catch / catch.iloc[-1]])
        yield f"The richest fifth of the area should give {fifth:.0%} of the catch."
    else:
        *_, best = areas = strata.strata_area_km2.values()
        share = best / sum(areas)
        yield f"The best class of habitat covers {rounded(best)} km², {share:.1%} of the strata."
    falls = insight.importance.items() if insight else ()
    held = findings.fit.conditions
    if leading := [name for name, fall in falls if fall > 0 and name not in held]:
        yield f"The map leans most on {' and '.join(leading[:2])}."


def _plan(findings: Findings) -> Iterator[str]:
    if not (design := findings.get(DesignSummary)):
        return
    text, cv = f"A survey of {design.sites:,} sites in {design.strata:,} strata", design.expected_cv
    if isinstance(cv, dict):
        yield f"{text} should give CVs of {min(cv.values()):.1%} to {max(cv.values()):.1%}."
    elif not cv or design.basis == FROM_PROBABILITY:
        yield f"{text} is drawn."
    elif needed := random_sites_needed(read_own_table(findings.folder / ALLOCATION)):
        yield (
            f"{text} should give a CV of {cv:.1%}, for which simple random sampling would need "
            f"about {rounded(needed, 2)} sites."
        )
    else:
        yield f"{text} should give a CV of {cv:.1%}."


def _skill(species: Mapping[str, Findings], folds: str) -> Iterator[str]:
    where = {"random": "Near the samples", "blocks": "Away from the samples"}.get(
        folds, "For another survey"
    )
    first = next(iter(species.values()))
    (name, score), grades = first.skill, pd.Series({key: own.grade for key, own in species.items()})
    if len(species) == 1:
        yield f"{where}, the map ranks places {first.grade} (held-out {name} {score:.2f})."
    else:
        counts = [
            f"{grade} for {count}"
            for grade in (_WELL, _FAIRLY, _POORLY)
            if (count := (grades == grade).sum())
        ]
        yield f"{where}, by held-out {name}, the maps do {' and '.join(counts)} species."
    if first.fit.conditions:
        yield f"Some of that score may come from {listing(first.fit.conditions)}, not from place."
    if first.fit.background:
        yield "Without absences, it also shows where people looked."


def _reach(findings: Findings) -> Iterator[str]:
    if (beyond := findings.get(ExtrapolationSummary)) and beyond.extrapolated_share >= 0.001:
        share = beyond.extrapolated_share
        yield f"It is a guess on {share:.1%} of the area, which is unlike any sample."
    if findings.get(AbundanceSummary):
        yield _SEEN
    elif findings.get(DesignSummary):
        yield "A wrong map would cost the survey precision, but would not bias it."


def _backtest(findings: Findings) -> Iterator[str]:
    if not (backtest := findings.get(BacktestSummary)):
        return
    verdicts = list(backtest.verdicts.values())
    if len(verdicts) == 1:
        yield f"On later years, the backtest found {verdicts[0][0].lower()}{verdicts[0][1:]}"
    else:
        gains = sum(text.startswith("A gain") for text in verdicts)
        yield f"On later years, optimal strata saved sites for {gains} of {len(verdicts)} species."


def _advice(whole: Findings, species: Mapping[str, Findings]) -> Iterator[str]:
    each = species or {"": whole}
    if poor := [name for name, own in each.items() if own.grade == _POORLY]:
        whose = f" of {listing(poor, 4)}" * bool(species)
        yield f"Add covariates or samples before you rely on the map{whose}."
    if (beyond := whole.get(ExtrapolationSummary)) and (
        beyond.extrapolated_share > _MUCH_EXTRAPOLATION
    ):
        yield "Narrow the domain to the conditions that were sampled, or sample the rest."
    if whole.get(AbundanceSummary):
        yield _REPORT_IT
        yield "Add these counts to the observations when you plan the next survey."
    elif whole.get(DesignSummary):
        yield "Check the sites on the map, and load sites.gpx into the plotter."
        yield "After the survey, give its counts to [estimate] in the study file."
    else:
        yield "Zoom in on ground that you know, here or in maps.qgs."
        yield "To plan a survey, add [design] with a number of sites to the study file."


def random_sites_needed(allocation: pd.DataFrame) -> float | None:
    """For the variance that the allocation is expected to give.

    >>> strata = {"area_km2": [5, 5], "density": [0, 2], "sd": [1, 1], "sites": [10, 10]}
    >>> round(random_sites_needed(pd.DataFrame(strata)))
    40
    """
    if not {"density", "sd"} <= set(allocation):
        return None
    strata = allocation[allocation["sites"] > 0]
    weights, density = strata["area_km2"] / strata["area_km2"].sum(), strata["density"]
    overall = weights @ (strata["sd"] ** 2 + (density - weights @ density) ** 2)
    planned = weights**2 @ (strata["sd"] ** 2 / strata["sites"])
    return float(overall / planned) if planned > 0 else None
