"""habitatrf index"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from habitatrf.cli.flags import with_table_options
from habitatrf.cli.pages import finish_page
from habitatrf.cli.selectivity_command import selectivity_curves
from habitatrf.cli.session import (
    Filters,
    option,
    parse_filters,
    parse_numbers,
    parse_pairs,
    say_lines,
    say_table,
    session,
)
from habitatrf.errors import InputError, listing
from habitatrf.io.files import writing_into
from habitatrf.tables.table_options import TableOptions

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer()
Columns = list[str] | None
# Options that fit_index takes as they are.
_AS_GIVEN = (
    "year family select min_reduction alpha effort anglers hours date weights stratum_size "
    "quasi_poisson bias_correction interval level draws seed min_positives"
)


@app.command()
@with_table_options
def index(
    table: Annotated[Path, typer.Argument(help="A row for each sample or trip.")],
    response: Annotated[str | None, option("COLUMN", "By default count, catch or NUM.")] = None,
    year: Annotated[str, option("COLUMN", "By default year.")] = "year",
    factor: Annotated[Columns, option("COLUMN", "A candidate factor; repeatable.")] = None,
    family: Annotated[
        str | None,
        option(
            "NAME",
            "delta-gamma (the default), delta-lognormal, delta-poisson, poisson, "
            "negative-binomial, or best.",
        ),
    ] = None,
    select: Annotated[bool, typer.Option(help="Choose factors by forward selection.")] = True,
    presence_factor: Annotated[Columns, option("COLUMN", "Fix the presence part's.")] = None,
    positive_factor: Annotated[Columns, option("COLUMN", "Fix the positive part's.")] = None,
    min_reduction: Annotated[
        float | None, option("PERCENT", "To enter; 0.5, or 1 with a limit.")
    ] = None,
    alpha: Annotated[float, typer.Option(help="The p that a term must reach.")] = 0.05,
    where: Filters = None,
    where_not: Filters = None,
    bins: Annotated[
        Columns,
        typer.Option(
            "--bin", metavar="COLUMN=BINS", help="A width, WIDTH:TOP, or edges as 10,20,40."
        ),
    ] = None,
    species: Annotated[str | None, option("NAME", "Sum this species' rows to stations.")] = None,
    species_column: Annotated[
        str | None, option("COLUMN", "By default SPECIES_CD or species.")
    ] = None,
    station: Annotated[Columns, option("COLUMN", "Identifies a station; repeatable.")] = None,
    length: Annotated[str | None, option("COLUMN", "Also fit selectivity to these.")] = None,
    length_bin: Annotated[float, typer.Option(help="The width of a length class.")] = 5,
    effort: Annotated[str | None, option("COLUMN", "The index is per unit of this.")] = None,
    anglers: Annotated[str | None, option("COLUMN", "Effort is anglers x hours.")] = None,
    hours: Annotated[str | None, option("COLUMN", "Hours fished.")] = None,
    bag_limit: Annotated[str | None, option("COLUMN", "Fish allowed for each angler.")] = None,
    bag_limit_table: Annotated[
        Path | None, option("FILE", "Or a table of start and limit.")
    ] = None,
    date: Annotated[str | None, option("COLUMN", "The trips' dates, for that table.")] = None,
    weights: Annotated[str | None, option("COLUMN", "Weighs the nominal index.")] = None,
    strata: Annotated[Path | None, option("FILE", "Or a table of the strata's sizes.")] = None,
    stratum_size: Annotated[str, typer.Option(metavar="COLUMN", help="In that table.")] = "area",
    quasi_poisson: Annotated[
        bool, typer.Option(help="Widen Poisson errors to the scatter.")
    ] = True,
    bias_correction: Annotated[bool, typer.Option(help="Add half the squared SE.")] = False,
    interval: Annotated[str, typer.Option(help="percentile or lognormal.")] = "percentile",
    level: Annotated[float, typer.Option(help="Of the intervals.")] = 0.95,
    draws: Annotated[int, typer.Option(help="Monte Carlo draws.")] = 10_000,
    seed: int = 0,
    min_positives: Annotated[int, typer.Option(help="A year with fewer is flagged.")] = 5,
    fleet: Annotated[int, typer.Option(help="For the Stock Synthesis rows.")] = 1,
    month: Annotated[float, typer.Option(help="For the Stock Synthesis rows.")] = 7,
    compare: Annotated[list[Path] | None, option("FILE", "Plot this year and index too.")] = None,
    title: Annotated[str | None, option("TEXT", "Of the page.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("index"),
    *,
    table_options: TableOptions,
) -> None:
    """Standardise catches or counts into a yearly abundance index."""
    given = dict(locals())
    with session() as messages, writing_into(out, "index") as folder:
        import pandas as pd

        from habitatrf.indices import filter_rows, fit_index
        from habitatrf.io.tabular.table_files import read_table, write_table
        from habitatrf.report.chapters import working_paper
        from habitatrf.tables.filters import filtered_out

        if bag_limit and bag_limit_table:
            raise InputError("Give --bag-limit or --bag-limit-table, not both.")
        rows = every_row = read_table(table, **table_options)
        response = response or _usual_response(rows)
        conditions = parse_filters(where), parse_filters(where_not)
        if species:
            rows, samples = _census(
                rows, species, species_column, station or [], response, *conditions
            )
        else:
            rows = samples = filter_rows(rows, *conditions)
            _refuse_unsummed_census(rows)
        limits = bag_limit_table and read_table(
            bag_limit_table, date_order=table_options["date_order"]
        )
        fit = fit_index(
            _binned(samples, parse_pairs(bins, "--bin")),
            response=response,
            factors=factor or (),
            presence_factors=presence_factor or None,
            positive_factors=positive_factor or None,
            bag_limit=limits if bag_limit_table else bag_limit,
            strata=read_table(strata) if strata else None,
            **{name: given[name] for name in _AS_GIVEN.split()},
        )
        write_table(
            pd.concat([filtered_out(every_row, rows), fit.rejected]), folder / "rejected.csv"
        )
        used = (
            f"{len(every_row):,} read, {len(every_row) - len(rows):,} filtered out; "
            f"{fit.table['n'].sum():,} samples used, {len(fit.rejected):,} rejected"
        )
        others = {str(path): read_table(path) for path in compare or ()}
        block = None if fit.reason else fit.stock_synthesis(fleet=fleet, month=month)
        chapters = working_paper.write_index(fit, others, block, folder)
        if length and (curves := selectivity_curves(rows, length, response, length_bin)):
            chapters.append(working_paper.write_selectivity(curves, folder))
        inputs = [table, bag_limit_table, strata, *(compare or ())]
        heading = title or f"Abundance index of {species or table.name}"
        finish_page(folder, heading, chapters, given, inputs, messages)
        say_table(working_paper.index_for_reading(fit))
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
    table: "pd.DataFrame",
    species: str,
    column: str | None,
    station: list[str],
    count: str,
    where: Any,
    where_not: Any,
) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The species' own rows, and the stations."""
    from habitatrf.tables.census import filter_census, rows_of_species, sum_to_stations

    rows = filter_census(table, where, where_not, station=station, count=count)
    stations = sum_to_stations(rows, species, station=station, species_column=column, count=count)
    return rows[rows_of_species(rows, species, column)], stations


def _binned(table: "pd.DataFrame", bins: dict[str, str]) -> "pd.DataFrame":
    from habitatrf.indices import bin_column

    for name, text in bins.items():
        spec, _, top = text.partition(":")
        numbers = parse_numbers(spec.rstrip(","), "--bin")
        highest = parse_numbers(top, "--bin")[0] if top else None
        table = bin_column(table, name, numbers if "," in spec else numbers[0], top=highest)
    return table
