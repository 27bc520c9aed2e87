"""habitatrf design"""

from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.session import Scheduler, Workers, option, say_lines, session
from habitatrf.cli.study_commands import Out, Overrides, is_study, run_and_report
from habitatrf.errors import InputError
from habitatrf.io.files import writing_into
from habitatrf.study.settings.survey_settings import GOALS, DesignSettings, Pilot


class _DesignFlags(Pilot, DesignSettings):
    """The pilot's keys are flags beside the design's own."""


@with_flags(_DesignFlags)
def design(
    source: Annotated[
        Path, typer.Argument(metavar="STUDY", help="A study file, or a raster such as strata.tif.")
    ],
    probability: Annotated[Path | None, option("FILE", "For a raster: plan on this map.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="For a raster; 0 by default.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    given: dict[str, Any],
) -> None:
    with session(workers, scheduler):
        from habitatrf.study.settings.loading import checked
        from habitatrf.study.stages.design_stage import design_survey

        of_pilot = {key: given.pop(key) for key in Pilot.model_fields if key in given}
        if of_pilot and "pilot" not in given:
            raise InputError(
                f"`{next(iter(of_pilot))}` is of a pilot's table. Give that as `pilot`."
            )
        if of_pilot:
            given["pilot"] = {"path": given["pilot"], **of_pilot}
        if is_study(source, overrides):
            if probability or seed is not None:
                raise InputError("A study has its own probability and seed. Remove those options.")
            # A goal that is typed takes the place of the study's own.
            dropped = [f"design.{key}=" for key in GOALS if given.keys() & GOALS]
            run_and_report(source, out, [*(overrides or ()), *dropped], "design", given)
            return
        settings, out = checked(DesignSettings, given), out or Path("design")
        with writing_into(out, "design") as folder:
            plan = design_survey(settings, source, probability, seed or 0, folder)
        say_lines([*plan.lines(), ("Results", str(out))])
