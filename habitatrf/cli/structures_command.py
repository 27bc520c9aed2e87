"""habitatrf structures"""

from pathlib import Path
from typing import Annotated

import typer

from habitatrf.cli.session import say_lines, say_table, session
from habitatrf.cli.study_commands import Overrides
from habitatrf.errors import InputError
from habitatrf.io.files import existing, writing_into


def structures(
    settings: Annotated[
        Path, typer.Argument(metavar="FILE", help="A TOML file with a [structures] section.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path(
        "merged-structures"
    ),
    strata: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Count them in this raster's strata.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    with session(), writing_into(out, "structures") as folder:
        from habitatrf.study.settings.loading import checked, read_settings
        from habitatrf.study.settings.structure_settings import StructureSettings
        from habitatrf.study.stages.structures_stage import write_structures

        path = existing(settings)
        content = read_settings(path, overrides or ())
        if "structures" not in content:
            raise InputError(f"{path} has no [structures] section. Add one.")
        origin = f"{path}: [structures] "
        merged = checked(StructureSettings, content["structures"], origin, path.parent).merge()
        totals = write_structures(merged, strata, folder)
        say_table(merged.summary)
        say_lines([*totals.lines(), ("Results", str(out))])
