"""The stages that write report.html."""

from typing import Any

from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.insight_chapter import InsightSummary
from habitatrf.report.chapters.provenance import provenance
from habitatrf.report.chapters.species_chapter import COMPARED, species_chapters, species_table
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.page import Chapter, write_page
from habitatrf.report.summary import Summary
from habitatrf.study.stage import Stage

REPORT = "report.html"
_CHAPTERS = (
    *(
        "estimate",
        "design",
        "backtest",
        "stack",
        "fit",
        "tuning",
        "insight",
        "cutoffs",
        "predict",
        "flagging",
        "applicability",
    ),
    *("scenarios", "structures"),
)


class ReportStage(Stage):
    name = "report"
    needs = ("strata", *_CHAPTERS)
    outputs = (REPORT, COMPARED)

    def settings(self) -> Any:
        return self.study

    def execute(self) -> Summary:
        run = self.run
        facts = [fact for summary in run.summaries.values() for fact in summary.facts()]
        title = self.study.title or "Habitat map and survey strata"
        self._write(
            f"{run.species}: {title}" if run.species else title,
            [run.summary(StrataSummary).chapter(run.folder, facts)],
            f"{run.summary(FitSummary).rows.kept:,} samples",
        )
        return Summary()

    def _write(self, title: str, chapters: list[Chapter], size: str) -> None:
        run, messages = self.run, self.run.messages
        for name in _CHAPTERS:
            chapters += run.stages[name].chapters() if name in run.summaries else []
        settings = self.study.model_dump(exclude_none=True)
        chapters.append(provenance(settings, run.inputs, messages.notes))
        subtitle = (
            f"{len(self.study.covariates)} covariates on {run.frame.size:,} cells "
            f"({run.frame.crs.name}), {size}"
        )
        path = run.folder / REPORT
        write_page(path, title, chapters, warnings=messages.warnings, subtitle=subtitle)


class ComparisonStage(ReportStage):
    """The page of a study with several species."""

    needs = ("report", *_CHAPTERS)

    def execute(self) -> Summary:
        run, figures = self.run, self.run.compared()
        write_table(species_table(figures), run.folder / COMPARED)
        folders = {name: run.parts[name].folder.relative_to(run.folder) for name in figures}
        importance = {name: run.parts[name].summary(InsightSummary).importance for name in figures}
        chapters = species_chapters(run.folder, folders, figures, importance, run.skipped)
        self._write(self.study.title or "Habitat maps", chapters, f"{len(figures)} species")
        return Summary()
