"""habitatrf estimate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import Scheduler, Workers, option, say_lines, say_table, session
from habitatrf.cli.study_commands import Out, Overrides, is_study, run_and_report
from habitatrf.errors import InputError, Messages
from habitatrf.io.files import writing_into
from habitatrf.study.settings.sources import SHARED_KEYS
from habitatrf.study.settings.survey_settings import EstimateSettings


@with_flags(EstimateSettings, without=("on_structures", "structures_by"))
def estimate(
    samples: Annotated[Path, typer.Argument(help="A table of counts; or a study file, alone.")],
    strata: Annotated[Path | None, typer.Argument(help="A table of sizes, or strata.tif.")] = None,
    strata_sheet: Annotated[str | None, option("NAME", "The strata's sheet of a workbook.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    given: dict[str, Any],
) -> None:
    with session(workers, scheduler) as messages:
        if is_study(samples, overrides) and not strata:
            run_and_report(samples, out, overrides or (), "estimate", given)
            return
        if not strata:
            raise InputError("Give the strata too: habitatrf estimate samples.csv strata.csv")
        shared = {key: given[key] for key in given.keys() & set(SHARED_KEYS)}
        given |= {"path": samples, "strata": {"path": strata, "sheet": strata_sheet} | shared}
        _estimate_alone(given, out or Path("estimate"), messages)


def _estimate_alone(given: dict[str, Any], out: Path, messages: Messages) -> None:
    from habitatrf.report.answer import tell_estimate
    from habitatrf.study.settings.loading import checked
    from habitatrf.study.stages.estimate_stage import estimate_survey

    settings = checked(EstimateSettings, given)
    assert settings.strata
    with writing_into(out, "estimate") as folder:
        summary = estimate_survey(settings, settings.strata, folder)
        chapters = [summary.chapter(folder, lead=True)]
        inputs = [*settings.files, settings.strata.path]
        title = f"Abundance from {settings.path.name}"
        telling = tell_estimate(summary, settings.variance)
        finish_page(folder, title, chapters, settings, inputs, messages, telling)
    say_table(summary.main_table(out))
    say_lines([*summary.lines(), ("Results", str(out / "report.html"))])
