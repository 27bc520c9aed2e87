"""habitatrf select-trips"""

from pathlib import Path
from typing import Annotated

import typer

from habitatrf.cli.flags import with_table_options
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import Filters, option, parse_filters, say_lines, session
from habitatrf.io.files import writing_into
from habitatrf.tables.table_options import TableOptions

app = typer.Typer()


@app.command("select-trips")
@with_table_options
def select_trips(
    table: Annotated[
        Path, typer.Argument(help="Catches: a row a trip and species, or a row a trip.")
    ],
    target: Annotated[str, option("SPECIES", "The species whose habitat is wanted.")],
    trip: Annotated[list[str] | None, option("COLUMN", "Identifies a trip; repeatable.")] = None,
    species: Annotated[str, typer.Option(metavar="COLUMN", help="In a long table.")] = "species",
    catch: Annotated[str, typer.Option(metavar="COLUMN", help="In a long table.")] = "catch",
    species_columns: Annotated[
        list[str] | None, option("COLUMNS", 'In a wide table: a name, a pattern or "FIRST:LAST".')
    ] = None,
    blank_is_zero: Annotated[bool, typer.Option(help="In a wide table.")] = False,
    min_share: Annotated[float, typer.Option(help="Use species on this share of trips.")] = 0.01,
    keep_target: Annotated[bool, typer.Option(help="Also keep every trip that caught it.")] = False,
    year: Annotated[
        str, typer.Option(metavar="COLUMN", help="For the plot of catch rates.")
    ] = "year",
    where: Filters = None,
    where_not: Filters = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("trips"),
    *,
    table_options: TableOptions,
) -> None:
    """Select trips by Stephens and MacCall's method."""
    given = dict(locals())
    with session() as messages, writing_into(out, "select-trips") as folder:
        from habitatrf import indices
        from habitatrf.io.tabular.table_files import read_table
        from habitatrf.report.chapters.working_paper import selection_facts, write_selection

        rows = read_table(table, **table_options)
        selection = indices.select_trips(
            indices.filter_rows(rows, parse_filters(where), parse_filters(where_not)),
            target,
            trip=trip or "trip",
            species=species,
            catch=catch,
            species_columns=species_columns or (),
            blank_is_zero=blank_is_zero,
            min_share=min_share,
            keep_target=keep_target,
        )
        chapters = write_selection(selection, year, folder)
        finish_page(
            folder, f"Trips selected for {selection.target}", chapters, given, [table], messages
        )
        say_lines((label, text.replace("\n", ", ")) for label, text in selection_facts(selection))
        say_lines(
            [("Results", f"{out / 'report.html'}; give selected_trips.csv to habitatrf index")]
        )
