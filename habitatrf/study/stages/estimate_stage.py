"""The stage that expands a survey's counts to abundance."""

from pathlib import Path

import pandas as pd

from habitatrf.errors import InputError
from habitatrf.io.formats import is_raster
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.abundance_chapter import OUTPUTS, AbundanceSummary, write_estimates
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.chapters.structures_chapter import STRUCTURE_COUNTS
from habitatrf.report.page import Chapter
from habitatrf.study.each_species import for_each_species
from habitatrf.study.settings.sources import TableSource
from habitatrf.study.settings.survey_settings import EstimateSettings
from habitatrf.study.stage import Stage
from habitatrf.study.survey_samples import PlacedSamples
from habitatrf.survey import census_strata, estimate_total
from habitatrf.survey.estimation.census_stages import stations_as_samples
from habitatrf.survey.estimation.estimate import PER_SAMPLE, Estimate
from habitatrf.survey.estimation.structure_strata import on_structures, structure_strata
from habitatrf.survey.strata_map import StrataMap
from habitatrf.survey.strata_table import EXCLUDED
from habitatrf.tables.census import COUNT
from habitatrf.tables.column_roles import require_columns
from habitatrf.tables.columns import filled_counts, has_column, labels, plain_label
from habitatrf.tables.filters import filter_rows
from habitatrf.tables.haul_keys import census_key
from habitatrf.tables.sample_sets import SampleSet


def read_counts(settings: EstimateSettings) -> SampleSet:
    table, catch = settings.tables()
    count = settings.count
    if not settings.given("count") and census_key(table) and not has_column(table, count):
        count = COUNT
    used = [*settings.stratum, settings.effort, settings.year, settings.block, settings.x]
    samples = settings.gathering(count, [*used, settings.on_structures]).gather(table, catch)
    if settings.given("block"):
        require_columns(samples.table, settings.block)
    return samples


def estimate_survey(
    settings: EstimateSettings,
    source: TableSource,
    folder: Path,
    structures: Path | None = None,
    samples: SampleSet | None = None,
) -> AbundanceSummary:
    """Write the estimate of each species. `structures` counts them by stratum and size."""
    strata_map, excluded = None, [ground.read() for ground in settings.exclude]
    if is_raster(source.path):
        strata_map = StrataMap.open(source.path).without(excluded)
    elif excluded:
        raise InputError(
            f"`exclude` needs a map of the strata. In {source.path}, take that ground from their "
            f"sizes, and give it a row of its own named {EXCLUDED!r}."
        )
    strata = filter_rows(strata_map.table if strata_map else source.table(), settings.strata_where)
    require_columns(strata, *settings.structures_by * len(settings.given("structures_by")))
    samples = samples or read_counts(settings)
    placed = PlacedSamples.on(strata_map, settings, samples, settings.drop_outside)
    options = settings.arguments_for(estimate_total)
    options |= {"estimator": settings.estimator or "ratio", "count": samples.count}
    if "year" in map(plain_label, settings.by or ()):
        options["year"] = settings.year or "year"
    is_census = bool(census_key(samples.table)) and has_column(strata, "NTOT")
    if is_census:
        strata = census_strata(strata)
        options |= {"estimator": settings.estimator or "two_stage", "count": "count"}
        options["density_per"] = settings.density_per or PER_SAMPLE
    elif settings.occurrence:
        raise InputError("`occurrence` is for Reef Visual Census files, and these are none.")

    def estimate(species: str) -> Estimate:
        own = placed.of(species)
        if is_census:
            own = stations_as_samples(own, samples.count, settings.occurrence)
        if settings.on_structures and structures:
            return estimate_total(*_with_structures(own, strata, settings, structures), **options)
        return estimate_total(own, strata, **options)

    estimates, overview = for_each_species(samples, estimate)
    rejected = {species: placed.rejected(species) for species in estimates}
    by = groupings(settings, next(iter(estimates.values())), samples.several)
    return write_estimates(estimates, by, rejected, overview, samples.count, folder)


def _with_structures(
    samples: pd.DataFrame, strata: pd.DataFrame, settings: EstimateSettings, structures: Path
) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    tally, by = read_own_table(structures), settings.structures_by
    sizes = labels(samples, str(settings.on_structures), like=tally["size"])
    parts = [samples[sizes.isna()], on_structures(samples[sizes.notna()], strata, by, sizes)]
    both = pd.concat([strata, structure_strata(tally, strata, by)], ignore_index=True)
    return [part for part in parts if len(part)], both


def groupings(settings: EstimateSettings, estimate: Estimate, several: bool) -> list[str]:
    """By default, those of the published table: region, then habitat. Several species get none."""
    known = set(map(plain_label, estimate.groupings))
    usual: list[str] = [name for name in ("region", "habitat") if name in known]
    return settings.by or ([] if several else usual or ["stratum"])


class EstimateStage(Stage):
    name = "estimate"
    needs = ("strata", "structures")
    outputs = OUTPUTS
    summary: AbundanceSummary

    def settings(self) -> EstimateSettings | None:
        own, design = self.study.estimate, self.study.design
        if own and design and not own.given("exclude", "strata"):
            return own.model_copy(update={"exclude": design.exclude})
        return own

    def prepare(self) -> list[str]:
        settings = self.study.estimate
        assert settings
        self.samples = samples = read_counts(settings)
        for species in samples.amounts:
            filled_counts(samples.of(species), samples.count)
        return [f"Counts for the estimate: {samples.wanted.sum():,} rows"]

    def execute(self) -> AbundanceSummary:
        settings, folder = self.settings(), self.run.folder
        assert settings
        strata = settings.strata or TableSource(path=folder / STRATA_MAP)
        return estimate_survey(settings, strata, folder, folder / STRUCTURE_COUNTS, self.samples)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
