"""habitatrf selectivity"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from habitatrf.cli.flags import with_table_options
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import (
    Filters,
    option,
    parse_filters,
    say_lines,
    say_table,
    session,
)
from habitatrf.errors import InputError, warn
from habitatrf.io.files import writing_into
from habitatrf.tables.table_options import TableOptions

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer()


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


@app.command()
@with_table_options
def selectivity(
    table: Annotated[Path, typer.Argument(help="A row for each fish, or for each length.")],
    length: Annotated[str, typer.Option(metavar="COLUMN")] = "length",
    count: Annotated[str | None, option("COLUMN", "Fish in a row; one by default.")] = None,
    length_bin: Annotated[float, typer.Option(help="The width of a length class.")] = 5,
    where: Filters = None,
    where_not: Filters = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("selectivity"),
    *,
    table_options: TableOptions,
) -> None:
    """Fit logistic and dome selectivity curves to lengths."""
    given = dict(locals())
    with session() as messages, writing_into(out, "selectivity") as folder:
        from habitatrf.io.tabular.table_files import read_table
        from habitatrf.report.chapters.working_paper import selectivity_table, write_selectivity
        from habitatrf.tables.filters import filter_rows

        rows = filter_rows(
            read_table(table, **table_options), parse_filters(where), parse_filters(where_not)
        )
        curves = selectivity_curves(rows, length, count, length_bin)
        chapters = [write_selectivity(curves, folder)]
        finish_page(folder, f"Selectivity from {table.name}", chapters, given, [table], messages)
        say_table(selectivity_table(curves))
        say_lines([("Results", str(out / "report.html"))])
