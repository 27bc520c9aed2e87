"""habitatrf project"""

from pathlib import Path
from typing import Annotated

import typer

from habitatrf.cli.session import Scheduler, Workers, option, parse_pairs, say_lines, session
from habitatrf.errors import InputError
from habitatrf.io.files import read_json, scratch_beside, writing_into

app = typer.Typer()


@app.command()
def project(
    results: Annotated[Path, typer.Argument(help="The folder of a finished run.")],
    stack: Annotated[Path | None, option("FOLDER", "Another study's stack.zarr.")] = None,
    add: Annotated[
        list[str] | None, option("COVARIATE=AMOUNT", "Change a layer; repeatable.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("projection"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict with a run's model on other or changed layers."""
    with session(workers, scheduler), writing_into(out, "project") as folder:
        from habitatrf.io.store.layer_store import LayerStore
        from habitatrf.study.folder import SUMMARY
        from habitatrf.study.settings.loading import checked
        from habitatrf.study.settings.model_settings import Scenario
        from habitatrf.study.stages import scenario_stage

        if not (stack or add):
            raise InputError("Give --stack, or a change such as --add bottom_temperature=2.")
        if not (results / SUMMARY).exists() or "cutoffs" not in (
            summary := read_json(results / SUMMARY)
        ):
            raise InputError(f"{results} holds no finished run. Give the folder that `run` wrote.")
        scenario = checked(Scenario, {"stack": stack, "add": parse_pairs(add, "--add")})
        with scratch_beside(folder) as scratch:
            areas = scenario_stage.project(results, summary, scenario, LayerStore(scratch), folder)
        say_lines([("Projection", scenario_stage.describe_areas(areas)), ("Results", str(out))])
