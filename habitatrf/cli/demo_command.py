"""habitatrf demo"""

import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from habitatrf.cli.session import Scheduler, Workers, say_lines, session
from habitatrf.cli.study_commands import Overrides, say_outcome


def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")] = Path(
        "demo"
    ),
    resolution: Annotated[str | None, typer.Option(help='The cell size; "30s" by default.')] = None,
    samples: Annotated[
        int | None, typer.Option(min=300, help="Survey records; 10,000 by default.")
    ] = None,
    trees: Annotated[
        int | None, typer.Option(min=1, help="Trees in each forest; 100 by default.")
    ] = None,
    published_size: Annotated[
        bool,
        typer.Option(
            "--published-size", help="The published job: 3s, 70,000 records and 1,000 trees."
        ),
    ] = False,
    method: Annotated[
        Literal["recommended", "published"] | None,
        typer.Option(
            help="Density and optimal strata (the default), or the published presence forest and "
            "its three classes (the default at the published size)."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation and of the run.")] = 1,
    run: Annotated[bool, typer.Option(help="Run the study after writing it.")] = True,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    with session(workers, scheduler):
        from habitatrf.demo.truth import compare_with_truth
        from habitatrf.demo.writer import PUBLISHED, SMALL, DemoSize, add_survey, write_demo
        from habitatrf.study.runner import run_study

        base = PUBLISHED if published_size else SMALL
        size = DemoSize(resolution or base.resolution, samples or base.samples, trees or base.trees)
        study = write_demo(
            folder, size, seed, method or ("published" if published_size else "recommended")
        )
        if run:
            started = time.perf_counter()
            designed = run_study(study, overrides=overrides or (), stage="design")
            add_survey(study, designed.folder, seed)
            outcome = run_study(study, overrides=overrides or ())
            outcome.kept = [name for name in outcome.kept if name not in designed.done]
            outcome.lines += compare_with_truth(outcome.folder, outcome.summary)
            say_outcome(outcome, started)
        say_lines([("Study file", str(study))])
