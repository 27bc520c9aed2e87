"""The stages that set the cutoffs, and cut the map into classes and strata."""

import pandas as pd

from habitatrf.covariates.observations import Rows, join_covariates, locate_records
from habitatrf.errors import InputError
from habitatrf.io.raster.geotiff import open_geotiff, with_sidecars, write_geotiff
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.report.chapters.cutoffs_chapter import SITES, Calibration, CutoffsSummary, Rule
from habitatrf.report.chapters.fit_chapter import SAMPLES
from habitatrf.report.chapters.map_chapter import PROBABILITY
from habitatrf.report.chapters.strata_chapter import STRATA_MAP, STRATA_TABLE, StrataSummary
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_strata
from habitatrf.report.page import Chapter
from habitatrf.strata.classes import classify
from habitatrf.strata.cutoffs import CALIBRATED_RULES, fit_cutoffs
from habitatrf.strata.regions import Regions
from habitatrf.strata.stratify import stratify
from habitatrf.strata.thresholds import design_thresholds
from habitatrf.study.stage import Stage
from habitatrf.study.stages.fit_stage import warn_of_dropped

_PLOT = "strata.png"


class CutoffsStage(Stage):
    name = "cutoffs"
    needs = ("fit",)
    uses = ("stack",)
    outputs = (SITES,)
    summary: CutoffsSummary

    def prepare(self) -> list[str]:
        if self.study.cutoffs.method not in CALIBRATED_RULES:
            return []
        self.sites = self.study.cutoffs.sites().read()
        rows = Rows.of(locate_records(self.sites, self.run.frame))
        return [f"Counts for the cutoffs: {rows}"]

    def execute(self) -> CutoffsSummary:
        rule, samples = self.study.cutoffs.method, read_own_table(self.run.folder / SAMPLES)
        try:
            if rule in CALIBRATED_RULES:
                return self._calibrate(samples)
            cutoffs = self.study.cutoffs.values or design_thresholds(
                samples["probability"], samples["response"], rule=rule
            )
        except InputError as error:
            raise InputError(f"cutoffs: {error}") from None
        return CutoffsSummary(cutoffs=list(cutoffs), cutoff_fit=Rule(rule=rule))

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]

    def _calibrate(self, samples: pd.DataFrame) -> CutoffsSummary:
        folder, names = self.run.folder, list(self.study.covariates)
        records = join_covariates([self.sites], self.run.stack(), names)
        rows = Rows.of(records)
        warn_of_dropped("Counts for the cutoffs", rows, SITES)
        sites = records[records["reason"] == ""]
        # In a cell that trained the model, only the forest that held it out is a fair witness.
        probability = sites["cell"].map(samples.groupby("cell")["probability"].first())
        new = probability.isna()
        if new.any():
            probability[new] = self.run.model().expected(sites.loc[new, names])
        settings = self.study.cutoffs
        fit = fit_cutoffs(probability, sites["response"], bins=settings.bins, rule=settings.method)
        table = records[["row", "x", "y", "response"]].rename(columns={"response": "count"})
        classes = pd.Series(fit.classes, sites.index, dtype="Int64")
        table = table.assign(
            probability=probability, held_out=~new, count_class=classes, reason=records["reason"]
        )
        write_table(table, folder / SITES)
        calibration = Calibration.of(vars(fit) | {"rows": rows})
        return CutoffsSummary(cutoffs=list(fit.cutoffs), cutoff_fit=calibration)


class StrataStage(Stage):
    name = "strata"
    needs = ("cutoffs", "predict")
    uses = ("stack",)
    outputs = (*with_sidecars("classes.tif"), *with_sidecars(STRATA_MAP), STRATA_TABLE, _PLOT)
    summary: StrataSummary

    def prepare(self) -> list[str]:
        source = self.study.strata.regions
        self.regions = Regions.of(self.run.frame, source.read(), source.name) if source else None
        return [f"Regions: {', '.join(self.regions.names)}"] if self.regions else []

    def execute(self) -> StrataSummary:
        folder, bands = self.run.folder, self.study.strata.depth
        probability = open_geotiff(folder / PROBABILITY, chunks=self.run.frame.chunks)
        classes = classify(probability, self.run.summary(CutoffsSummary).cutoffs)
        depth = self.run.stack()[bands.covariate] if bands else None
        strata = stratify(
            classes, regions=self.regions, depth=depth, breaks=bands.breaks if bands else None
        )
        write_geotiff(classes, folder / "classes.tif")
        write_geotiff(strata.map, folder / STRATA_MAP)
        write_table(strata.table, folder / STRATA_TABLE)
        save_png(plot_strata(folder / STRATA_MAP, map_axes()), folder / _PLOT)
        areas = strata.table.groupby("habitat")["area_km2"].sum()
        return StrataSummary(
            n_strata=len(strata.table),
            strata_area_km2={name: areas.get(name, 0) for name in strata.class_areas_km2},
            mapped_area_km2=strata.class_areas_km2,
        )
