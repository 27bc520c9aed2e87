"""The stage that writes report.html."""

from typing import Any

from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.provenance import provenance
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.page import write_page
from habitatrf.report.summary import Summary
from habitatrf.study.stage import Stage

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

    def execute(self) -> Summary:
        run, messages = self.run, self.run.messages
        facts = [fact for summary in run.summaries.values() for fact in summary.facts()]
        chapters = [run.summary(StrataSummary).chapter(run.folder, facts)]
        for name in _CHAPTERS:
            chapters += run.stages[name].chapters() if name in run.summaries else []
        settings = self.study.model_dump(exclude_none=True)
        chapters.append(provenance(settings, run.inputs, messages.notes))
        subtitle = (
            f"{len(self.study.covariates)} covariates on {run.frame.size:,} cells "
            f"({run.frame.crs.name}), {run.summary(FitSummary).rows.kept:,} samples"
        )
        path, title = run.folder / REPORT, self.study.title or "Habitat map and survey strata"
        write_page(path, title, chapters, warnings=messages.warnings, subtitle=subtitle)
        return Summary()
