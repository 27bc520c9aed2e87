"""habitatrf backtest"""

from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import Scheduler, Workers, say_lines, say_table, session
from habitatrf.cli.study_commands import Out, Overrides, is_study, run_and_report
from habitatrf.errors import InputError
from habitatrf.io.files import writing_into
from habitatrf.study.settings.survey_settings import BacktestSettings


@with_flags(BacktestSettings, covariates="--covariate")
def backtest(
    samples: Annotated[Path, typer.Argument(help="Several years' samples; or a study file.")],
    seed: Annotated[int | None, typer.Option(min=0, help="For a table; 0 by default.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    given: dict[str, Any],
) -> None:
    with session(workers, scheduler) as messages:
        from habitatrf.study.settings.loading import checked
        from habitatrf.study.stages.backtest_stage import run_backtest

        if is_study(samples, overrides):
            if seed is not None:
                raise InputError("A study has its own seed. Remove that option.")
            # Removing a key that it cannot have makes the section, if the study lacks it.
            run_and_report(samples, out, [*(overrides or ()), "backtest.seed="], "backtest", given)
            return
        settings, out = (
            checked(BacktestSettings, given | {"path": samples}),
            out or Path("backtest"),
        )
        with writing_into(out, "backtest") as folder:
            summary = run_backtest(settings, seed or 0, folder)
            title, chapters = f"Backtest of {samples.name}", [summary.chapter(folder)]
            finish_page(folder, title, chapters, settings, settings.files, messages)
        say_table(summary.main_table(out))
        say_lines([*summary.lines(), ("Results", str(out / "report.html"))])
