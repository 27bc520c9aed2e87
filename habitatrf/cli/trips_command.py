"""habitatrf select-trips"""

from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import option, say_lines, session
from habitatrf.io.files import writing_into
from habitatrf.study.settings.index_settings import TripSettings
from habitatrf.study.settings.loading import checked


@with_flags(TripSettings, without=("angles", "position"))
def select_trips(
    table: Annotated[
        Path, typer.Argument(help="Catches: a row a trip and species, or a row a trip.")
    ],
    target: Annotated[str, option("SPECIES", "The species whose habitat is wanted.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("trips"),
    *,
    given: dict[str, Any],
) -> None:
    with session() as messages, writing_into(out, "select-trips") as folder:
        from habitatrf import indices
        from habitatrf.report.working_paper.trip_chapters import selection_facts, write_selection
        from habitatrf.tables.column_roles import require_columns

        asked = checked(TripSettings, given | {"path": table})
        arguments = asked.arguments_for(indices.select_trips)
        selection = indices.select_trips(asked.filtered(), target, **arguments)
        require_columns(selection.trips, asked.year if asked.given("year") else None)
        chapters = write_selection(selection, asked.year, folder)
        finish_page(
            folder, f"Trips selected for {selection.target}", chapters, asked, [table], messages
        )
        say_lines((label, text.replace("\n", ", ")) for label, text in selection_facts(selection))
        say_lines(
            [("Results", f"{out / 'report.html'}; give selected_trips.csv to habitatrf index")]
        )
