"""The command line: parse, call, print. Heavy libraries are imported inside the commands."""

import typer

from habitatrf import __version__
from habitatrf.cli import (
    demo_command,
    distance_command,
    index_command,
    project_command,
    selectivity_command,
    structures_command,
    study_commands,
    survey_commands,
    trips_command,
)

app = typer.Typer(
    help="From survey records and map layers to habitat maps, survey strata and abundance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in (
    demo_command,
    study_commands,
    survey_commands,
    project_command,
    index_command,
    trips_command,
    selectivity_command,
    distance_command,
    structures_command,
):
    app.add_typer(commands.app)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        print(f"habitatrf {__version__}")
        raise typer.Exit


def main() -> None:
    app(prog_name="habitatrf")
