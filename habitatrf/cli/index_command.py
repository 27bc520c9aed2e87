"""habitatrf index"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.pages import finish_page
from habitatrf.cli.selectivity_command import selectivity_curves
from habitatrf.cli.session import say_lines, say_table, session
from habitatrf.errors import InputError, Messages, collect_messages
from habitatrf.indices import bin_column, fit_index
from habitatrf.indices.families import repeat
from habitatrf.indices.formulas.syntax import parse
from habitatrf.indices.index_fit import IndexFit
from habitatrf.io.files import writing_into
from habitatrf.io.tabular.table_files import read_table, write_table
from habitatrf.report.summary import Lines
from habitatrf.study.each_species import folder_names, for_each_species
from habitatrf.study.settings.index_settings import IndexSettings
from habitatrf.study.settings.loading import checked
from habitatrf.tables.column_roles import require_columns, usual_amount
from habitatrf.tables.columns import has_column
from habitatrf.tables.filters import FILTERED, filter_rows
from habitatrf.tables.sample_sets import SampleSet


@with_flags(
    IndexSettings,
    without=("position",),
    factors="--factor",
    presence_factors="--presence-factor",
    positive_factors="--positive-factor",
    bins="--bin",
)
def index(
    table: Annotated[Path, typer.Argument(help="A row for each sample or trip; or a long table.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("index"),
    *,
    given: dict[str, Any],
) -> None:
    with session() as messages, writing_into(out, "index") as folder:
        asked = checked(IndexSettings, given | {"path": table})
        samples = _samples(asked)
        fit = _fitter(asked, samples)
        if samples.several:
            shown, lines = _write_several(asked, samples, fit, folder, messages)
        else:
            (name,) = samples.amounts
            shown, lines = _write_one(asked, samples, name, fit(name), folder, messages)
        say_table(shown)
        say_lines([*lines, ("Results", str(out / "report.html"))])


def _samples(asked: IndexSettings) -> SampleSet:
    table, catch = asked.tables()
    rows = table if catch is None else catch
    require_columns(rows, asked.length)
    factors = [*asked.factors, *(asked.presence_factors or ()), *(asked.positive_factors or ())]
    efforts = [asked.effort, asked.anglers, asked.hours, asked.bag_limit]
    used = [asked.year, *factors, *asked.bins, *efforts, asked.date, asked.weights]
    texts = (asked.formula, asked.presence_formula, asked.positive_formula)
    trees = [parse(text) for text in texts if text is not None]
    left = [
        tree.children[0].value
        for tree in trees
        if tree.kind == "~" and tree.children[0].kind == "name"
    ]
    named = [name.value for tree in trees for name in tree.names() if name.value not in left]
    # A name that is no column is left for the formula to point at.
    used += [*asked.cluster, *(name for name in named if has_column(table, name))]
    response = asked.response or next(iter(left), None) or usual_amount(rows, "response")
    return asked.gathering(response, used).gather(table, catch)


def _fitter(asked: IndexSettings, samples: SampleSet) -> Callable[[str], IndexFit]:
    if asked.bag_limit and asked.bag_limit_table:
        raise InputError("Give --bag-limit or --bag-limit-table, not both.")
    arguments = dict[str, Any](asked.arguments_for(fit_index), response=samples.count)
    if asked.bag_limit_table:
        arguments["bag_limit"] = read_table(asked.bag_limit_table, date_order=asked.date_order)
    if asked.strata:
        arguments["strata"] = filter_rows(read_table(asked.strata), asked.strata_where)
    elif asked.strata_where or asked.stratum_size != "area":
        raise InputError("`stratum_size` and `strata_where` need a table: give it as `strata`.")
    if asked.grid:
        arguments["grid"] = _grid(asked.grid, asked.bins)
    return lambda name: fit_index(_binned(samples.of(name), asked.bins), **arguments)


def _grid(path: Path, bins: dict[str, str]) -> Any:
    if (path / "zarr.json").exists():
        from habitatrf.io.store.stack import open_stack

        return open_stack(path)
    cells = read_table(path)
    return _binned(cells, {name: text for name, text in bins.items() if has_column(cells, name)})


def _write_one(
    asked: IndexSettings,
    samples: SampleSet,
    name: str,
    fit: IndexFit,
    folder: Path,
    messages: Messages,
) -> tuple[pd.DataFrame, Lines]:
    from habitatrf.report.working_paper import index_answer, index_chapters, selectivity_chapter

    curves = asked.length and selectivity_curves(
        samples.rows_of(name), asked.length, samples.count, asked.length_bin
    )
    left_out = samples.rejected(name)
    write_table(pd.concat([left_out, fit.rejected]), folder / "rejected.csv")
    filtered = (left_out["reason"] == FILTERED).sum()
    used = (
        f"{len(samples.table):,} read, {filtered:,} filtered out; {fit.table['n'].sum():,} samples "
        f"used, {len(left_out) - filtered + len(fit.rejected):,} rejected"
    )
    others = {str(path): read_table(path) for path in asked.compare}
    block = None if fit.reason else fit.stock_synthesis(fleet=asked.fleet, month=asked.month)
    chapters = index_chapters.write_index(fit, others, block, folder)
    if curves:
        chapters.append(selectivity_chapter.write_selectivity(curves, folder))
    heading = f"Abundance index of {name or asked.path.name}"
    title = heading if samples.several else asked.title or heading
    telling = None if fit.reason else index_answer.tell_index(fit, list(asked.cluster), asked.seed)
    finish_page(folder, title, chapters, asked, _inputs(asked), messages, telling)
    models = [
        (name.capitalize(), f"{part.distribution}: {' + '.join(part.terms)}")
        for name, part in fit.parts.items()
    ]
    rows = "Hauls" if samples.catch else "Rows"
    scores = [] if fit.reason else index_chapters.fit_facts(fit)
    return index_chapters.index_for_reading(fit), [(rows, used), *models, *scores]


def _write_several(
    asked: IndexSettings,
    samples: SampleSet,
    fit_of: Callable[[str], IndexFit],
    folder: Path,
    messages: Messages,
) -> tuple[pd.DataFrame, Lines]:
    """Each species' own page in a folder of its own, and one page that compares them."""
    from habitatrf.report.chapters import species_comparison as compared
    from habitatrf.report.page import Chapter, Picture
    from habitatrf.report.working_paper.index_answer import tell_indices

    folders, of_all = folder_names(samples.amounts), list(messages.warnings)

    def write(name: str) -> pd.DataFrame:
        with collect_messages() as own:
            if (fit := fit_of(name)).reason:
                raise InputError(f"No index can be fitted: {fit.reason}.")
            every = Messages([*of_all, *own.warnings], [*messages.notes, *own.notes])
            _write_one(asked, samples, name, fit, folder / "species" / folders[name], every)
        repeat(own)
        return fit.every_year

    tables, overview = for_each_species(samples, write)
    indices = compared.stacked(tables)
    write_table(indices, folder / "index.csv")
    write_table(overview, folder / "species.csv")
    sampled = indices.dropna(subset="index")
    chart = compared.comparison_chart(overview, sampled, "index", "Index")
    caption = f"Each index with its {asked.level:.0%} interval. The scales differ."
    blocks = compared.comparison(
        overview, sampled, "index", Picture.saved(chart, folder / "index.png", caption)
    )
    blocks.append("Each species' model and diagnostics are in species/NAME/report.html.")
    heading = asked.title or f"Abundance indices of {len(tables)} species"
    chapters, telling = [Chapter("Indices", blocks)], tell_indices(sampled, asked.seed)
    finish_page(folder, heading, chapters, asked, _inputs(asked), messages, telling)
    fitted = f"{len(tables)} fitted, {len(overview) - len(tables)} skipped: see species.csv"
    return compared.side_by_side(overview, sampled, "index"), [("Species", fitted)]


def _inputs(asked: IndexSettings) -> list[Path | None]:
    return [*asked.files, asked.bag_limit_table, asked.strata, asked.grid, *asked.compare]


def _binned(table: pd.DataFrame, bins: dict[str, str]) -> pd.DataFrame:
    for name, text in bins.items():
        spec, _, top = text.partition(":")
        try:
            numbers = [float(part) for part in spec.rstrip(",").split(",")]
            highest = float(top) if top else None
        except ValueError:
            raise InputError(f"--bin {name}={text}: give a width, WIDTH:TOP or edges.") from None
        table = bin_column(table, name, numbers if "," in spec else numbers[0], top=highest)
    return table
