"""The stages that write report.html, the QGIS project and the workbook."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import Any, ClassVar

from habitatrf import __version__
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.answer import tell_study
from habitatrf.report.atlas.catalogue import Catalogue
from habitatrf.report.atlas.qgis_project import FEATURES, PROJECT, write_project
from habitatrf.report.atlas.zoomable import describe, layers_of
from habitatrf.report.chapters.cutoffs_chapter import SITES
from habitatrf.report.chapters.fit_chapter import SAMPLES, FitSummary
from habitatrf.report.chapters.insight_chapter import InsightSummary
from habitatrf.report.chapters.provenance import provenance
from habitatrf.report.chapters.species_chapter import COMPARED, species_chapters, species_table
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.page import Chapter, Zoomable, write_page
from habitatrf.report.private_paths import shortener
from habitatrf.report.summary import Summary
from habitatrf.report.workbook import WORKBOOK, write_workbook
from habitatrf.study.methods_paragraph import findings_of, methods_of
from habitatrf.study.stage import Stage, stack_of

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
    since = __version__  # the page states it
    needs: ClassVar[tuple[str, ...]] = ("strata", "polygons", "layers", *_CHAPTERS)
    outputs = (REPORT, COMPARED, PROJECT, FEATURES, WORKBOOK)

    def settings(self) -> Any:
        return self.study

    def execute(self) -> Summary:
        run = self.run
        facts = [fact for summary in run.summaries.values() for fact in summary.facts()]
        title = self.study.title or "Habitat map and survey strata"
        named = {name for own in self.study.observations for name in own.species}
        species = run.species or (named.pop() if len(named) == 1 else "")
        title = f"{species}: {title}" if species else title
        # Drawing needs the GIL, and reading the maps hardly does. The warning filters are put
        # back, since libraries on two threads can leave each other's in place.
        with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
            atlas = pool.submit(copy_context().run, self._atlas, title, {})
            chapters = self._chapters()
        result = run.summary(StrataSummary).chapter(run.folder, facts, atlas.result())
        self._write(title, [result, *chapters], f"{run.summary(FitSummary).rows.kept:,} samples")
        return Summary()

    def _atlas(self, title: str, species: dict[str, Path]) -> str:
        """Write the QGIS project, and return what the zoomable map shows."""
        catalogue = Catalogue.of(self.run.folder, title, species)
        write_project(catalogue)
        layers = layers_of(catalogue, stack_of(self.run.folder))
        # Each species' own page has its other maps.
        others = [own for own in catalogue.maps if own.species and not own.is_prediction]
        return describe(catalogue, [own for own in layers if own not in others], served=False)

    def _chapters(self) -> list[Chapter]:
        stages = [self.run.stages[name] for name in _CHAPTERS if name in self.run.summaries]
        return [chapter for stage in stages for chapter in stage.chapters()]

    def _write(self, title: str, chapters: list[Chapter], size: str) -> None:
        run, messages = self.run, self.run.messages
        species = {name: findings_of(run.parts[name]) for name in run.compared()}
        telling = tell_study(
            findings_of(run), species, self.study.forest.folds, methods_of(run), self.study.seed
        )
        chapters = telling.around(chapters, len(messages.warnings))
        settings = self.study.model_dump(exclude_none=True)
        chapters.append(provenance(settings, run.inputs, messages.notes))
        layers = len(self.study.covariates)
        subtitle = (
            f"{layers} covariate{'s' * (layers > 1)} on {run.frame.size:,} cells "
            f"({run.frame.crs.name}), {size}"
        )
        write_page(
            run.folder / REPORT,
            title,
            chapters,
            warnings=messages.warnings,
            subtitle=subtitle,
            shorten=shortener((run.whole or run).folder.parent, run.inputs),
        )
        files = [name for stage in run.stages.values() for name in stage.outputs]
        write_workbook(run.folder, [name for name in files if name not in (SAMPLES, SITES)])


class ComparisonStage(ReportStage):
    """The page of a study with several species."""

    needs = ("report", *ReportStage.needs)

    def execute(self) -> Summary:
        run, figures = self.run, self.run.compared()
        write_table(species_table(figures), run.folder / COMPARED)
        folders = {name: run.parts[name].folder.relative_to(run.folder) for name in figures}
        importance = {name: run.parts[name].summary(InsightSummary).importance for name in figures}
        chapters = species_chapters(run.folder, folders, figures, importance, run.skipped)
        title = self.study.title or "Habitat maps"
        content = self._atlas(title, {name: run.parts[name].folder for name in figures})
        chapters[0] = Chapter(chapters[0].title, [*chapters[0].blocks, Zoomable(content, None)])
        self._write(title, chapters + self._chapters(), f"{len(figures)} species")
        return Summary()
