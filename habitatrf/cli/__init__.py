"""The command line: parse, call, print. Heavy libraries are imported inside the commands."""

import typer

from habitatrf import __version__
from habitatrf.cli import (
    demo,
    distance,
    indices,
    project,
    selectivity,
    structures,
    study,
    survey,
    trips,
)

app = typer.Typer(
    help="From survey records and map layers to habitat maps, survey strata and abundance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in (demo, study, survey, project, indices, trips, selectivity, distance, structures):
    app.add_typer(commands.app)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        print(f"habitatrf {__version__}")
        raise typer.Exit


def main() -> None:
    app(prog_name="habitatrf")
