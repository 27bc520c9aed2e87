"""The commands that take a study file."""

import time
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from habitatrf.cli.session import Scheduler, Workers, say, say_lines, session
from habitatrf.errors import InputError
from habitatrf.io.files import write_text

if TYPE_CHECKING:
    from habitatrf.study.runner import Outcome

app = typer.Typer()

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

STAGE_COMMANDS = {
    "stack": "Build the covariate stack.",
    "fit": "Fit the forests.",
    "predict": "Map the probability.",
    "strata": "Cut the map into classes and strata.",
    "report": "Explain the model, and write report.html.",
}


@app.command()
def init(study: StudyFile = Path("study.toml")) -> None:
    """Write a commented study file to fill in."""
    with session():
        path = study if study.suffix and not study.is_dir() else study / "study.toml"
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name.")
        write_text(
            path, resources.files("habitatrf.study").joinpath("template.toml").read_text("utf-8")
        )
        say(f"Wrote {path}. Fill it in, then: habitatrf check {path}")


@app.command()
def check(
    study: StudyFile,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Test every input, and say what a run will cost."""
    with session(workers, scheduler):
        from habitatrf.study.runner import check_study

        for line in check_study(study, out=out, overrides=overrides or ()):
            say(line)


def run_and_report(
    study: Path, out: Path | None, overrides: Sequence[str], stage: str | None
) -> None:
    from habitatrf.study.runner import run_study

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


app.command("run", help="Run a study: whatever is missing or outdated.")(_runner(None))
for name, purpose in STAGE_COMMANDS.items():
    app.command(name, help=f"{purpose} Earlier stages run first if they must.")(_runner(name))
