"""The stage that expands a survey's counts to abundance."""

from pathlib import Path

import pandas as pd

from habitatrf.errors import InputError
from habitatrf.io.formats import is_raster
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.abundance_chapter import OUTPUTS, AbundanceSummary, write_estimate
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.chapters.structures_chapter import STRUCTURE_COUNTS
from habitatrf.report.page import Chapter
from habitatrf.study.settings.sources import TableSource
from habitatrf.study.settings.survey_settings import EstimateSettings
from habitatrf.study.stage import Stage
from habitatrf.study.survey_samples import read_samples
from habitatrf.survey import census_samples, census_strata, estimate_total
from habitatrf.survey.estimation.estimate import PER_SAMPLE, Estimate
from habitatrf.survey.estimation.structure_strata import on_structures, structure_strata
from habitatrf.survey.strata_map import StrataMap
from habitatrf.tables.census import filter_census
from habitatrf.tables.columns import filled_counts, has_column, labels, plain_label
from habitatrf.tables.filters import filtered_out


def estimate_survey(
    settings: EstimateSettings, strata_source: TableSource, structures: Path | None = None
) -> tuple[Estimate, pd.DataFrame]:
    """The estimate, and the rows left out. `structures` counts them by stratum and size."""
    strata_map = StrataMap.open(strata_source.path) if is_raster(strata_source.path) else None
    strata = strata_map.table if strata_map else strata_source.table()
    options = settings.arguments_for(estimate_total) | {"estimator": settings.estimator or "ratio"}
    if "year" in map(plain_label, settings.by or ()):
        options["year"] = settings.year or "year"
    if settings.species:
        table = settings.table()
        rows = filter_census(table, settings.where or {}, settings.where_not or {})
        rejected = filtered_out(table, rows)
        samples = census_samples(rows, settings.species, occurrence=settings.occurrence)
        strata, options["estimator"] = census_strata(strata), settings.estimator or "two_stage"
        options["density_per"] = settings.density_per or PER_SAMPLE
    else:
        samples, rejected = read_samples(settings, strata_map, drop_outside=settings.drop_outside)
    if has_column(samples, "SPECIES_CD") and has_column(strata, "NTOT"):
        raise InputError(
            f'{settings.path} is a visual census. Name one, as in `species = "OCY CHRY"`.'
        )
    if not (settings.on_structures and structures):
        return estimate_total(samples, strata, **options), rejected
    tally, by = read_own_table(structures), settings.structures_by
    sizes = labels(samples, settings.on_structures, like=tally["size"])
    parts = [samples[sizes.isna()], on_structures(samples[sizes.notna()], strata, by, sizes)]
    both = pd.concat([strata, structure_strata(tally, strata, by)], ignore_index=True)
    return estimate_total([part for part in parts if len(part)], both, **options), rejected


def groupings(settings: EstimateSettings, estimate: Estimate) -> list[str]:
    """By default, those of the published table: region, then habitat."""
    known = set(map(plain_label, estimate.groupings))
    return settings.by or [name for name in ("region", "habitat") if name in known] or ["stratum"]


class EstimateStage(Stage):
    name = "estimate"
    needs = ("strata", "structures")
    outputs = OUTPUTS
    summary: AbundanceSummary

    def prepare(self) -> list[str]:
        settings = self.study.estimate
        assert settings
        samples, _ = read_samples(settings, None)
        if not settings.species:
            filled_counts(samples, settings.count)
        return [f"Counts for the estimate: {len(samples):,} rows"]

    def execute(self) -> AbundanceSummary:
        settings, folder = self.study.estimate, self.run.folder
        assert settings
        strata = settings.strata or TableSource(path=folder / STRATA_MAP)
        estimate, rejected = estimate_survey(settings, strata, folder / STRUCTURE_COUNTS)
        return write_estimate(estimate, groupings(settings, estimate), rejected, folder)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
