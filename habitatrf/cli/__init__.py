"""The command line: parse, call, print. Only the command that was typed is imported."""

import atexit
import gc
import io
import sys
from collections.abc import Collection
from importlib import import_module
from typing import Any

import typer

from habitatrf import __version__
from habitatrf.allocator import keep_freed_memory
from habitatrf.cli.spelling import FLAGS

_EARLIER = " Earlier stages run first if they must."
# Each command is the function of its name in this module of the package.
COMMANDS = {
    "demo": ("demo_command", "Write and run a study of a simulated species."),
    "init": ("init_command", "Draft a study from a folder's files, or write one to fill in."),
    "check": ("study_commands", "Test every input, and say what a run will cost."),
    "run": ("study_commands", "Run a study: whatever is missing or outdated."),
    "stack": ("study_commands", f"Build the covariate stack.{_EARLIER}"),
    "fit": ("study_commands", f"Fit the forests.{_EARLIER}"),
    "predict": ("study_commands", f"Map the probability.{_EARLIER}"),
    "strata": ("study_commands", f"Cut the map into classes and strata.{_EARLIER}"),
    "report": ("study_commands", f"Explain the model, and write report.html.{_EARLIER}"),
    "backtest": ("backtest_command", "Count the sites that each design would have needed."),
    "view": ("view_command", "Explore a run's maps in your browser, at full resolution."),
    "design": ("design_command", "Allocate survey sites to the strata, and draw them."),
    "estimate": (
        "estimate_command",
        'Estimate abundance from a survey. STRATA in a flag is a name or a pattern, as "Texas*".',
    ),
    "project": ("project_command", "Predict with a run's model on other or changed layers."),
    "index": ("index_command", "Standardise catches or counts into a yearly abundance index."),
    "select-trips": ("trips_command", "Select trips by Stephens and MacCall's method."),
    "selectivity": ("selectivity_command", "Fit logistic and dome selectivity curves to lengths."),
    "distance": ("distance_command", "Map the distance in metres to the nearest feature."),
    "structures": ("structures_command", "Merge registers of reefs, rigs and wrecks into a layer."),
}


def build_app(wanted: Collection[str] = COMMANDS) -> typer.Typer:
    """Commands that are not `wanted` are only listed, so that `--help` starts at once."""
    app = typer.Typer(
        help="From survey records and map layers to habitat maps, survey strata and abundance.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(_start)
    for name, (module, purpose) in COMMANDS.items():
        home = import_module(f"{__name__}.{module}") if name in wanted else None
        command = getattr(home, name.replace("-", "_")) if home else lambda: None
        app.command(name, help=purpose)(command)
    return app


def _start(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version."),
) -> None:
    if version:
        print(f"habitatrf {__version__}")
        raise typer.Exit
    group: Any = context.command
    options = group.commands[context.invoked_subcommand].params
    FLAGS.set({own.name: own.opts[0] for own in options if own.opts[0].startswith("--")})


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(name)
    return build_app()


def main() -> None:
    # Left alone, the collector takes a second during the imports and another at the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # on Windows, a log has a narrow code page
            stream.reconfigure(errors="backslashreplace")
    build_app([word for word in sys.argv[1:] if not word.startswith("-")][:1])(
        prog_name="habitatrf"
    )
