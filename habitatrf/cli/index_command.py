"""habitatrf index"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.selectivity_command import selectivity_curves
from habitatrf.cli.session import (
    say_lines,
    say_table,
    session,
)
from habitatrf.errors import InputError, listing
from habitatrf.io.files import writing_into
from habitatrf.study.settings.index_settings import IndexSettings
from habitatrf.study.settings.loading import checked

if TYPE_CHECKING:
    import pandas as pd


@with_flags(
    IndexSettings,
    factors="--factor",
    presence_factors="--presence-factor",
    positive_factors="--positive-factor",
    bins="--bin",
)
def index(
    table: Annotated[Path, typer.Argument(help="A row for each sample or trip.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("index"),
    *,
    given: dict[str, Any],
) -> None:
    with session() as messages, writing_into(out, "index") as folder:
        import pandas as pd

        from habitatrf.indices import filter_rows, fit_index
        from habitatrf.io.tabular.table_files import read_table, write_table
        from habitatrf.report.working_paper import index_chapters, selectivity_chapter
        from habitatrf.tables.filters import filtered_out

        asked = checked(IndexSettings, given | {"path": table})
        if asked.bag_limit and asked.bag_limit_table:
            raise InputError("Give --bag-limit or --bag-limit-table, not both.")
        rows = every_row = asked.table()
        response = asked.response or _usual_response(rows)
        if asked.species:
            rows, samples = _census(rows, asked.species, asked, response)
        else:
            rows = samples = filter_rows(rows, asked.where, asked.where_not)
            _refuse_unsummed_census(rows)
        arguments = dict[str, Any](asked.arguments_for(fit_index), response=response)
        if asked.bag_limit_table:
            arguments["bag_limit"] = read_table(asked.bag_limit_table, date_order=asked.date_order)
        strata = read_table(asked.strata) if asked.strata else None
        fit = fit_index(_binned(samples, asked.bins), strata=strata, **arguments)
        write_table(
            pd.concat([filtered_out(every_row, rows), fit.rejected]), folder / "rejected.csv"
        )
        used = (
            f"{len(every_row):,} read, {len(every_row) - len(rows):,} filtered out; "
            f"{fit.table['n'].sum():,} samples used, {len(fit.rejected):,} rejected"
        )
        others = {str(path): read_table(path) for path in asked.compare}
        block = None if fit.reason else fit.stock_synthesis(fleet=asked.fleet, month=asked.month)
        chapters = index_chapters.write_index(fit, others, block, folder)
        if asked.length and (
            curves := selectivity_curves(rows, asked.length, response, asked.length_bin)
        ):
            chapters.append(selectivity_chapter.write_selectivity(curves, folder))
        inputs = [table, asked.bag_limit_table, asked.strata, *asked.compare]
        heading = asked.title or f"Abundance index of {asked.species or table.name}"
        finish_page(folder, heading, chapters, asked, inputs, messages)
        say_table(index_chapters.index_for_reading(fit))
        models = [
            (name.capitalize(), f"{part.distribution}: {' + '.join(part.terms)}")
            for name, part in fit.parts.items()
        ]
        say_lines([("Rows", used), *models, ("Results", str(out / "report.html"))])


def _usual_response(table: "pd.DataFrame") -> str:
    from habitatrf.tables.columns import has_column

    found = [name for name in ("count", "catch", "NUM") if has_column(table, name)]
    if len(found) != 1:
        raise InputError(
            f"Set --response to the column of counts or catches: {listing(table, 30)}."
        )
    return found[0]


def _refuse_unsummed_census(table: "pd.DataFrame") -> None:
    from habitatrf.tables.census import SPECIES, STATION
    from habitatrf.tables.columns import has_column

    if all(has_column(table, name) for name in (*STATION, SPECIES, "LEN")):
        raise InputError(
            "This is a visual census, with a row for each species and length. Name the species, "
            'as in --species "OCY CHRY", to have its rows summed to stations.'
        )


def _census(
    table: "pd.DataFrame", species: str, asked: IndexSettings, count: str
) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The species' own rows, and the stations."""
    from habitatrf.tables.census import filter_census, rows_of_species, sum_to_stations

    station, column = asked.station, asked.species_column
    rows = filter_census(
        table, asked.where or {}, asked.where_not or {}, station=station, count=count
    )
    stations = sum_to_stations(rows, species, station=station, species_column=column, count=count)
    return rows[rows_of_species(rows, species, column)], stations


def _binned(table: "pd.DataFrame", bins: dict[str, str]) -> "pd.DataFrame":
    from habitatrf.indices import bin_column

    for name, text in bins.items():
        spec, _, top = text.partition(":")
        try:
            numbers = [float(part) for part in spec.rstrip(",").split(",")]
            highest = float(top) if top else None
        except ValueError:
            raise InputError(f"--bin {name}={text}: give a width, WIDTH:TOP or edges.") from None
        table = bin_column(table, name, numbers if "," in spec else numbers[0], top=highest)
    return table
