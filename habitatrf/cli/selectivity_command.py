"""habitatrf selectivity"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import (
    say_lines,
    say_table,
    session,
)
from habitatrf.errors import InputError, warn
from habitatrf.io.files import writing_into
from habitatrf.study.settings.index_settings import SelectivitySettings
from habitatrf.study.settings.loading import checked

if TYPE_CHECKING:
    import pandas as pd


def selectivity_curves(
    table: "pd.DataFrame", length: str, count: str | None, width: float
) -> list[Any]:
    """Both shapes, or the logistic alone if the lengths do not make a dome."""
    from habitatrf.indices import fit_selectivity

    curves = [fit_selectivity(table, length=length, count=count, bin_width=width)]
    try:
        curves.append(
            fit_selectivity(table, length=length, count=count, bin_width=width, shape="dome")
        )
    except InputError as error:
        warn(f"No dome is fitted. {error}")
    return curves


@with_flags(SelectivitySettings, without=("angles", "position"))
def selectivity(
    table: Annotated[Path, typer.Argument(help="A row for each fish, or for each length.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("selectivity"),
    *,
    given: dict[str, Any],
) -> None:
    with session() as messages, writing_into(out, "selectivity") as folder:
        from habitatrf.report.working_paper.selectivity_chapter import (
            selectivity_table,
            write_selectivity,
        )

        asked = checked(SelectivitySettings, given | {"path": table})
        curves = selectivity_curves(asked.filtered(), asked.length, asked.count, asked.length_bin)
        chapters = [write_selectivity(curves, folder)]
        finish_page(folder, f"Selectivity from {table.name}", chapters, asked, [table], messages)
        say_table(selectivity_table(curves))
        say_lines([("Results", str(out / "report.html"))])
