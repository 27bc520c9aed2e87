"""The stages that set the cutoffs, and cut the map into classes and strata."""

from typing import Any

import pandas as pd

from habitatrf.covariates.observations import join_covariates, locate_records, summarise_records
from habitatrf.errors import InputError
from habitatrf.io.raster.geotiff import open_geotiff, with_sidecars, write_geotiff
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_strata
from habitatrf.report.figures.model_plots import plot_ordinal_fit
from habitatrf.report.figures.style import figure_of, new_axes
from habitatrf.report.page import Block, Chapter, Picture
from habitatrf.strata.classes import classify
from habitatrf.strata.cutoffs import CALIBRATED_RULES, CutoffFit, fit_cutoffs
from habitatrf.strata.regions import Regions
from habitatrf.strata.stratify import stratify
from habitatrf.strata.thresholds import design_thresholds
from habitatrf.study.stage import Stage
from habitatrf.study.stages.fit_stage import MODEL, SAMPLES, describe_rows, warn_of_dropped
from habitatrf.study.stages.predict_stage import PROBABILITY
from habitatrf.study.stages.stack_stage import STACK

CUTOFF_SITES, STRATA_MAP, STRATA_TABLE = "cutoff_sites.csv", "strata.tif", "strata.csv"
_RULE_WORDS = {
    "fixed": "they are set in the study file.",
    "nested": "where sensitivity + specificity peaks below, and above, its overall peak.",
    "mirror": "where sensitivity + specificity peaks, and one minus that.",
    "crossing": "where a higher class of counts becomes more likely than not.",
    "intercept": "the ordinal regression's intercepts, transformed back.",
}


class CutoffsStage(Stage):
    name = "cutoffs"
    needs = ("fit",)
    uses = ("stack",)
    outputs = (CUTOFF_SITES,)

    def settings(self) -> Any:
        return self.study.cutoffs

    def prepare(self) -> list[str]:
        if self.study.cutoffs.method not in CALIBRATED_RULES:
            return []
        self.sites = self.study.cutoffs.sites().read()
        rows = summarise_records(locate_records(self.sites, self.run.frame))
        return [f"Counts for the cutoffs: {describe_rows(rows)}"]

    def execute(self) -> dict[str, Any]:
        settings = self.study.cutoffs
        fit: dict[str, Any] = {"rule": settings.method}
        samples = read_own_table(self.run.folder / SAMPLES)
        try:
            if settings.values:
                cutoffs = settings.values
            elif settings.method in CALIBRATED_RULES:
                fit = self._calibrate(samples)
                cutoffs = fit.pop("cutoffs")
            else:
                cutoffs = design_thresholds(
                    samples["probability"], samples["response"], rule=settings.method
                )
        except InputError as error:
            raise InputError(f"cutoffs: {error}") from None
        return {"cutoffs": cutoffs, "cutoff_fit": fit}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        fit, parts = summary["cutoff_fit"], [f"{cutoff:.3f}" for cutoff in summary["cutoffs"]]
        for place, (lower, upper) in enumerate(fit.get("intervals", [])):
            parts[place] += f" (95%: {lower:.3f}-{upper:.3f})"
        return [("Cutoffs", f"{' and '.join(parts)}, {fit['rule']}")]

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        fit = summary["cutoff_fit"]
        blocks: list[Block] = [f"{self.describe(summary)[0][1]}: {_RULE_WORDS[fit['rule']]}"]
        if fit["rule"] in CALIBRATED_RULES:
            sites = read_own_table(self.run.folder / CUTOFF_SITES).dropna(subset="count_class")
            model = CutoffFit(
                cutoffs=summary["cutoffs"],
                classes=sites["count_class"].to_numpy(int),
                **{key: value for key, value in fit.items() if key != "rows"},
            )
            caption = (
                f"The ordinal fit to {len(sites):,} counted sites, shown above it by their count's "
                f"class ({', '.join(map(str, fit['class_sizes']))} sites; {fit['bins']} bins)."
            )
            blocks.append(
                Picture.of(plot_ordinal_fit(model, sites["probability"], new_axes(8, 4)), caption)
            )
        return [Chapter("Cutoffs", blocks)]

    def _calibrate(self, samples: pd.DataFrame) -> dict[str, Any]:
        folder, names = self.run.folder, list(self.study.covariates)
        records = join_covariates([self.sites], open_stack(folder / STACK), names)
        rows = summarise_records(records)
        warn_of_dropped("Counts for the cutoffs", rows, CUTOFF_SITES)
        sites = records[records["reason"] == ""]
        # In a cell that trained the model, only the forest that held it out is a fair witness.
        probability = sites["cell"].map(samples.groupby("cell")["probability"].first())
        new = probability.isna()
        if new.any():
            model = EnsembleForest.load(folder / MODEL)
            probability[new] = model.predict_proba(sites.loc[new, names])[:, 1]
        settings = self.study.cutoffs
        fit = fit_cutoffs(probability, sites["response"], bins=settings.bins, rule=settings.method)
        table = records[["row", "x", "y", "response"]].rename(columns={"response": "count"})
        classes = pd.Series(fit.classes, sites.index, dtype="Int64")
        table = table.assign(
            probability=probability, held_out=~new, count_class=classes, reason=records["reason"]
        )
        write_table(table, folder / CUTOFF_SITES)
        return {key: value for key, value in vars(fit).items() if key != "classes"} | {"rows": rows}


class StrataStage(Stage):
    name = "strata"
    needs = ("cutoffs", "predict")
    uses = ("stack",)
    outputs = (
        *with_sidecars("classes.tif"),
        *with_sidecars(STRATA_MAP),
        STRATA_TABLE,
        "strata.png",
    )

    def settings(self) -> Any:
        return self.study.strata

    def prepare(self) -> list[str]:
        source = self.study.strata.regions
        self.regions = Regions.of(self.run.frame, source.read(), source.name) if source else None
        return [f"Regions: {', '.join(self.regions.names)}"] if self.regions else []

    def execute(self) -> dict[str, Any]:
        folder, bands = self.run.folder, self.study.strata.depth
        probability = open_geotiff(folder / PROBABILITY, chunks=self.run.frame.chunks)
        classes = classify(probability, self.run.summaries["cutoffs"]["cutoffs"])
        depth = open_stack(folder / STACK)[bands.covariate] if bands else None
        strata = stratify(
            classes, regions=self.regions, depth=depth, breaks=bands.breaks if bands else None
        )
        write_geotiff(classes, folder / "classes.tif")
        write_geotiff(strata.map, folder / STRATA_MAP)
        write_table(strata.table, folder / STRATA_TABLE)
        save_png(figure_of(plot_strata(folder / STRATA_MAP, map_axes())), folder / "strata.png")
        areas = strata.table.groupby("habitat")["area_km2"].sum()
        return {
            "n_strata": len(strata.table),
            "strata_area_km2": {name: float(areas.get(name, 0)) for name in strata.class_areas_km2},
            "mapped_area_km2": strata.class_areas_km2,
        }

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        areas = ", ".join(
            f"{name} {area:,.{0 if area >= 100 else 2}f}"
            for name, area in summary["strata_area_km2"].items()
        )
        return [("Strata", f"{summary['n_strata']}, with km² of {areas}")]
