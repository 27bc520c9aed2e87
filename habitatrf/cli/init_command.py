"""habitatrf init"""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from habitatrf.cli.session import say, say_lines, session
from habitatrf.errors import InputError, listing
from habitatrf.io.files import write_text


def init(
    study: Annotated[
        Path,
        typer.Argument(
            metavar="STUDY", help="A folder of samples and layers; or a new study file's name."
        ),
    ] = Path("study.toml"),
) -> None:
    with session():
        path = study if study.suffix and not study.is_dir() else study / "study.toml"
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name.")
        check = f'habitatrf check "{path}"' if " " in str(path) else f"habitatrf check {path}"
        if not (study.is_dir() and _drafted(path)):
            template = resources.files("habitatrf.study").joinpath("template.toml")
            write_text(path, template.read_text("utf-8"))
            say(f"Wrote {path}. Fill it in, then: {check}")
        else:
            say(f"\nWrote {path}. Read its lines marked GUESS, then: {check}")


def _drafted(path: Path) -> bool:
    from habitatrf.study.draft.drafting import draft_study

    draft = draft_study(path.parent)
    if draft.text:
        write_text(path, draft.text)
        found = {"Samples": draft.samples, "Covariates": draft.covariates}
        say_lines((label, listing(names) or "none found") for label, names in found.items())
    say_lines(("Not used", f"{name}. {why}") for name, why in list(draft.unused.items())[:12])
    return bool(draft.text)
