"""The commands that take a study file."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from habitatrf.cli.session import Scheduler, Workers, lasting_imports, say, say_lines, session
from habitatrf.cli.spelling import FLAGS, as_toml
from habitatrf.errors import InputError

if TYPE_CHECKING:
    from habitatrf.study.runner import Outcome

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write; for a study, results beside it.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a setting, such as forest.n_trees=100."
    ),
]


def check(
    study: StudyFile,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    with session(workers, scheduler):
        from habitatrf.study.runner import check_study

        for line in check_study(study, out=out, overrides=overrides or ()):
            say(line)


def is_study(path: Path, overrides: list[str] | None) -> bool:
    if overrides and path.suffix.lower() != ".toml":
        raise InputError("--set changes a study file, and none is given. Use the other options.")
    return path.suffix.lower() == ".toml"


def run_and_report(
    study: Path,
    out: Path | None,
    overrides: Sequence[str],
    stage: str | None,
    given: dict[str, Any] | None = None,
) -> None:
    """`given` are keys of the stage's own section."""
    with lasting_imports():
        from habitatrf.study.runner import run_study

    # A message may be about any section, so it names keys, and not this section's flags.
    FLAGS.set({name: FLAGS.get()[name] for name in ("out", "overrides", "workers", "scheduler")})
    changes = [f"{stage}.{key}={as_toml(value)}" for key, value in (given or {}).items()]
    overrides = [*overrides, *changes]
    started = time.perf_counter()
    say_outcome(run_study(study, out=out, overrides=overrides, stage=stage), started)


def say_outcome(outcome: "Outcome", started: float) -> None:
    minutes, seconds = divmod(round(time.perf_counter() - started), 60)
    report = outcome.folder / "report.html"
    say("")
    say_lines(outcome.lines)
    if outcome.kept:
        say_lines([("Up to date", ", ".join(outcome.kept))])
    took = f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
    say_lines([("Results", f"{report if report.exists() else outcome.folder} ({took})")])


def _runner(stage: str | None) -> Callable[..., None]:
    def command(
        study: StudyFile,
        out: Out = None,
        overrides: Overrides = None,
        workers: Workers = None,
        scheduler: Scheduler = None,
    ) -> None:
        with session(workers, scheduler):
            run_and_report(study, out, overrides or (), stage)

    return command


run, stack, fit, predict, strata, report = map(
    _runner, (None, "stack", "fit", "predict", "strata", "report")
)
