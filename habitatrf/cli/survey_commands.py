"""habitatrf design and estimate"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_table_options
from habitatrf.cli.pages import finish_page
from habitatrf.cli.session import (
    Filters,
    Scheduler,
    Workers,
    option,
    parse_filters,
    parse_numbers,
    parse_pairs,
    say_lines,
    say_table,
    session,
)
from habitatrf.cli.study_commands import Out, Overrides, run_and_report
from habitatrf.errors import InputError, Messages
from habitatrf.io.files import writing_into
from habitatrf.tables.table_options import TableOptions

app = typer.Typer()


@app.command()
def design(
    source: Annotated[
        Path, typer.Argument(metavar="STUDY", help="A study file, or a raster such as strata.tif.")
    ],
    sites: Annotated[int | None, option("N", "The number of sites.")] = None,
    target_cv: Annotated[float | None, option("CV", "Or find the number for this CV.")] = None,
    budget: Annotated[float | None, option("SUM", "Or find the number that this buys.")] = None,
    allocation: Annotated[str | None, option("RULE", "proportional, neyman or cost.")] = None,
    pilot: Annotated[Path | None, option("FILE", "Earlier counts, to plan on.")] = None,
    probability: Annotated[Path | None, option("FILE", "Or plan on this map.")] = None,
    cost: Annotated[list[str] | None, option("STRATA=COST", "A site's cost; repeatable.")] = None,
    minimum: Annotated[int | None, option("N", "Fewest sites in a stratum; 2 by default.")] = None,
    method: Annotated[str | None, option("NAME", "grts (the default) or random.")] = None,
    min_spacing: Annotated[str | None, option("LENGTH", 'Between sites, such as "2km".')] = None,
    replacements: Annotated[float | None, option("SHARE", "Spare sites; 0.25 by default.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="For a raster; 0 by default.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Allocate survey sites to the strata, and draw them."""
    with session(workers, scheduler):
        costs = {
            name: parse_numbers(text, "--cost")[0]
            for name, text in parse_pairs(cost, "--cost").items()
        }
        given = _given(
            sites=sites,
            target_cv=target_cv,
            budget=budget,
            allocation=allocation,
            pilot=pilot and str(pilot.absolute()),
            cost=costs,
            minimum=minimum,
            method=method,
            min_spacing=min_spacing,
            replacements=replacements,
        )
        if _is_study(source):
            if probability or seed is not None:
                raise InputError("A study has its own probability and seed. Remove those options.")
            changes = [f"design.{key}={_as_toml(value)}" for key, value in given.items()]
            if sites or target_cv or budget:  # in place of the study's own goal
                changes = ["design.sites=", "design.target_cv=", "design.budget=", *changes]
            run_and_report(source, out, [*(overrides or ()), *changes], "design")
            return
        from habitatrf.study.settings.loading import checked
        from habitatrf.study.settings.survey_settings import DesignSettings
        from habitatrf.study.stages.design_stage import describe_design, design_survey

        _refuse_overrides(overrides)
        settings, out = checked(DesignSettings, given), out or Path("design")
        with writing_into(out, "design") as folder:
            plan = design_survey(settings, source, probability, seed or 0, folder)
        say_lines([*describe_design(plan), ("Results", str(out))])


@app.command()
@with_table_options
def estimate(
    samples: Annotated[Path, typer.Argument(help="A table of counts; or a study file, alone.")],
    strata: Annotated[Path | None, typer.Argument(help="A table of sizes, or strata.tif.")] = None,
    estimator: Annotated[
        list[str] | None,
        option("[STRATA=]NAME", "ratio (the default), mean_density, mean_per_unit or two_stage."),
    ] = None,
    by: Annotated[list[str] | None, option("COLUMN", "Add up by this; repeatable.")] = None,
    stratum: Annotated[list[str] | None, option("COLUMN", "Names the stratum; repeatable.")] = None,
    count: Annotated[str | None, option("COLUMN", "The fish counted.")] = None,
    effort: Annotated[str | None, option("COLUMN", 'What a sample covered; or "2500m2".')] = None,
    effort_unit: Annotated[str | None, option("UNIT", "Such as m2, ha or km.")] = None,
    size: Annotated[str | None, option("COLUMN", "A stratum's size.")] = None,
    size_unit: Annotated[str | None, option("UNIT", "Such as km2, km or structures.")] = None,
    year: Annotated[str | None, option("COLUMN", "Estimate each year apart.")] = None,
    block: Annotated[str | None, option("COLUMN", "A station's block, for two stages.")] = None,
    species: Annotated[
        str | None, option("CODE", "The species, in Reef Visual Census files.")
    ] = None,
    occurrence: Annotated[bool, typer.Option("--occurrence", help="Its occurrence.")] = False,
    calibration: Annotated[list[str] | None, option("STRATA=FACTOR,SE", "Repeatable.")] = None,
    design_effect: Annotated[list[str] | None, option("[STRATA=]N", "For a worst-case CV.")] = None,
    substitute: Annotated[list[str] | None, option("STRATA=OTHER", "Borrow a density.")] = None,
    merge: Annotated[list[str] | None, option("STRATA=OTHER", "Pool their samples.")] = None,
    leave_out: Annotated[list[str] | None, option("STRATA", "Leave out, and report it.")] = None,
    unsampled: Annotated[str | None, option("RULE", "error (the default) or leave_out.")] = None,
    single_sample: Annotated[str | None, option("RULE", "conservative, average or zero.")] = None,
    density_per: Annotated[str | None, option("SIZE", '"100m2" by default; or sample.')] = None,
    drop_outside: Annotated[
        bool, typer.Option("--drop-outside", help="Go on without sites that lie in no stratum.")
    ] = False,
    where: Filters = None,
    where_not: Filters = None,
    x: Annotated[str | None, option("COLUMN", "The sites' longitude.")] = None,
    y: Annotated[str | None, option("COLUMN", "The sites' latitude.")] = None,
    crs: Annotated[str | None, option("CRS", "Of the sites; WGS 84 by default.")] = None,
    strata_sheet: Annotated[str | None, option("NAME", "The strata's sheet of a workbook.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    table_options: TableOptions,
) -> None:
    """Estimate abundance from a survey's counts. STRATA may be a name or a pattern, as "Texas*"."""
    with session(workers, scheduler) as messages:
        factors = parse_pairs(calibration, "--calibration")
        given = _given(
            estimator=_for_strata(estimator, "--estimator"),
            design_effect=_for_strata(design_effect, "--design-effect"),
            calibration={
                name: parse_numbers(text, "--calibration") for name, text in factors.items()
            },
            substitute=parse_pairs(substitute, "--substitute"),
            merge=parse_pairs(merge, "--merge"),
            where=parse_filters(where),
            where_not=parse_filters(where_not),
            by=by,
            stratum=stratum,
            count=count,
            effort=effort,
            effort_unit=effort_unit,
            size=size,
            size_unit=size_unit,
            year=year,
            block=block,
            species=species,
            occurrence=occurrence,
            leave_out=leave_out,
            unsampled=unsampled,
            single_sample=single_sample,
            density_per=density_per,
            drop_outside=drop_outside,
            x=x,
            y=y,
            crs=crs,
            **table_options,
        )
        if _is_study(samples) and not strata:
            changes = [f"estimate.{key}={_as_toml(value)}" for key, value in given.items()]
            run_and_report(samples, out, [*(overrides or ()), *changes], "estimate")
            return
        if not strata:
            raise InputError("Give the strata too: habitatrf estimate samples.csv strata.csv")
        _refuse_overrides(overrides)
        shared = {key: given[key] for key in ("encoding", "decimal", "missing") if key in given}
        given |= {"path": samples, "strata": _given(path=strata, sheet=strata_sheet, **shared)}
        _estimate_alone(given, out or Path("estimate"), messages)


def _estimate_alone(given: dict[str, Any], out: Path, messages: Messages) -> None:
    from habitatrf.report.chapters import abundance_chapter as abundance
    from habitatrf.study.settings.loading import checked
    from habitatrf.study.settings.survey_settings import EstimateSettings
    from habitatrf.study.stages.estimate_stage import estimate_survey, groupings

    settings = checked(EstimateSettings, given)
    assert settings.strata
    result, rejected = estimate_survey(settings, settings.strata)
    by = groupings(settings, result)
    with writing_into(out, "estimate") as folder:
        summary = abundance.write_estimate(result, by, rejected, folder)
        chapters = abundance.abundance_chapters(summary, folder, lead=True)
        inputs = [settings.path, settings.strata.path]
        finish_page(
            folder, f"Abundance from {settings.path.name}", chapters, given, inputs, messages
        )
    say_table(abundance.for_reading(result.table(*by)))
    say_lines([*abundance.describe_estimate(summary), ("Results", str(out / "report.html"))])


def _is_study(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _refuse_overrides(overrides: list[str] | None) -> None:
    if overrides:
        raise InputError("--set changes a study file, and none is given. Use the other options.")


def _given(**options: Any) -> dict[str, Any]:
    unset: tuple[Any, ...] = (None, {}, [], ())
    return {
        key: value for key, value in options.items() if value is not False and value not in unset
    }


def _for_strata(values: list[str] | None, name: str) -> str | dict[str, str]:
    """One value for all strata, or values by pattern, in which a bare one is for the rest."""
    if values and len(values) == 1 and "=" not in values[0]:
        return values[0]
    ordered = sorted(values or (), key=lambda value: "=" in value)
    return parse_pairs([value if "=" in value else f"*={value}" for value in ordered], name)


def _as_toml(value: Any) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return (
        "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items()) + "}"
    )
