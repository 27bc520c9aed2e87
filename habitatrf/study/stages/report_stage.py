"""The stage that writes report.html."""

from typing import Any

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.abundance_chapter import abundance_facts
from habitatrf.report.chapters.provenance import provenance
from habitatrf.report.figures.map_plots import map_axes, plot_strata
from habitatrf.report.page import Block, Chapter, Facts, Picture, Table, write_page
from habitatrf.strata.classes import CLASS_NAMES
from habitatrf.study.stage import Stage
from habitatrf.study.stages.strata_stage import STRATA_MAP, STRATA_TABLE

REPORT = "report.html"
_CHAPTERS = (
    *("estimate", "design", "stack", "fit", "tuning", "insight", "cutoffs", "predict", "flagging"),
    *("scenarios", "structures"),
)


class ReportStage(Stage):
    name = "report"
    needs = ("strata", *_CHAPTERS)
    outputs = (REPORT,)

    def settings(self) -> Any:
        return self.study

    def execute(self) -> dict[str, Any]:
        run, chapters = self.run, [self._result()]
        for name in _CHAPTERS:
            if name in run.summaries:
                chapters += run.stages[name].chapters(run.summaries[name])
        so_far, frame = run.so_far, run.frame
        chapters.append(provenance(so_far["settings"], so_far["input_checksums"], so_far["notes"]))
        subtitle = (
            f"{len(self.study.covariates)} covariates on {frame.size:,} cells ({frame.crs.name}), "
            f"{so_far['rows']['kept']:,} samples"
        )
        title = self.study.title or "Habitat map and survey strata"
        write_page(
            run.folder / REPORT, title, chapters, warnings=so_far["warnings"], subtitle=subtitle
        )
        return {}

    def _result(self) -> Chapter:
        summary, table = self.run.so_far, read_own_table(self.run.folder / STRATA_TABLE)
        lower, upper = summary["cutoffs"]
        area, high = table["area_km2"].sum(), summary["strata_area_km2"]["high"]
        facts = [
            (
                "Held-out AUC",
                f"{summary['auc']:.3f}\nTSS {summary['metrics']['tss']:.3f}; a coin's AUC is 0.5",
            ),
            (
                "Cutoffs",
                f"{lower:.3f}, {upper:.3f}\nby the rule “{summary['cutoff_fit']['rule']}”",
            ),
            ("Strata", f"{len(table)}\n{_km2(area)} in all"),
            ("High habitat", f"{_km2(high)}\n{high / area:.1%} of the strata"),
            *(abundance_facts(summary["estimate"]) if "estimate" in summary else []),
        ]
        areas = table.pivot_table("area_km2", "region", "habitat", "sum", sort=False)
        areas = areas.reindex(columns=CLASS_NAMES).fillna(0).assign(all=lambda own: own.sum(axis=1))
        if len(areas) > 1:
            areas.loc["All regions"] = areas.sum()
        blocks: list[Block] = [
            Facts(facts),
            Picture.of(
                plot_strata(self.run.folder / STRATA_MAP, map_axes()),
                "Region by depth band by habitat class. Open strata.tif in a GIS for every cell.",
            ),
            Table(areas.reset_index(), "Square kilometres of each habitat class."),
            Table(table, "Every stratum", folded=True),
        ]
        return Chapter("Result", blocks)


def _km2(area: float) -> str:
    return f"{area:,.{0 if area >= 100 else 2}f} km²"
