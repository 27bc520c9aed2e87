"""The user's table of samples, checked and tied to the strata."""

import re
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from habitatrf.errors import listing, note, suggest, warn
from habitatrf.geodesy import Ellipsoid
from habitatrf.io.vector.points import points_from_table
from habitatrf.survey.estimation.estimators import ESTIMATORS, POSITION
from habitatrf.survey.fields import optional_amounts, optional_labels
from habitatrf.survey.measures import (
    AREA,
    BARE_AREA,
    LENGTH,
    STRUCTURES,
    Measure,
    check_same_unit,
    find_measures,
    parse_amount,
)
from habitatrf.survey.unit_names import duration_in, plain_unit
from habitatrf.tables.columns import filled_counts, has_column, refuse_rows, source_of

INCLUSION, CELL_AREA = "inclusion_probability", "cell_area_m2"
EXCLUDED_AREA = "excluded_km2"

_MISSING_EFFORT = {
    AREA: "the strata's areas have a unit, so the samples' must have one too. Name their column "
    'area_m2, or set effort to it and effort_unit, or give all one size: effort = "2500m2".',
    BARE_AREA: "the strata's areas have no unit. Give the samples a column area in that same "
    'unit, or say the unit: size_unit = "km2".',
    LENGTH: "their strata are lengths, so each sample needs the length it covered. Name that "
    "column length_m, or set effort to it and effort_unit.",
}


@dataclass(frozen=True)
class SampleColumns:
    count: str = "count"
    effort: str | None = None  # a column, or one size for every sample
    effort_unit: str | None = None
    block: str = "block"
    positions: bool = False


def find_strata(
    table: pd.DataFrame, years: pd.Series, names: pd.Series, strata: pd.DataFrame
) -> np.ndarray:
    """The place in `strata` of each sample."""
    known = pd.MultiIndex.from_frame(strata[["year", "stratum"]])
    places = known.get_indexer(pd.MultiIndex.from_arrays([years, names]))
    if (unknown := places < 0).any():
        strangers = (names + (" in " + years).where(years != "", ""))[unknown].unique()
        first = names[unknown].iloc[0]
        hint = "" if first in set(strata["stratum"]) else suggest(first, strata["stratum"])
        refuse_rows(
            table,
            unknown,
            f"unknown stratum {listing(map(repr, strangers), 5)}. Correct it, or add it to the "
            f"strata. {hint}".strip(),
        )
    return places


def read_samples(
    table: pd.DataFrame, places: np.ndarray, strata: pd.DataFrame, columns: SampleColumns
) -> pd.DataFrame:
    """Each sample's `place` in `strata`, `count`, `effort` in its stratum's unit, `weight` (NaN
    without an inclusion probability) and `block`."""
    own = strata.iloc[places]
    blocks = optional_labels(table, columns.block)
    refuse_rows(
        table,
        blocks.isna()
        & np.array([ESTIMATORS[name].needs_blocks for name in own["estimator"]], bool),
        f"the two-stage estimator needs each station's {columns.block}. Fill it in, or set block "
        "to the column that has it.",
    )
    return pd.DataFrame(
        {
            "place": places,
            "count": filled_counts(table, columns.count).to_numpy(),
            "effort": _efforts(table, own, columns),
            "weight": _weights(table, places),
            "block": blocks.to_numpy(),
            **(_positions(table) if columns.positions else {}),
        }
    )


def _positions(table: pd.DataFrame) -> dict[str, np.ndarray]:
    points = table if isinstance(table, gpd.GeoDataFrame) else points_from_table(table)
    refuse_rows(table, points.geometry.isna(), "the local variance needs each site's coordinates.")
    degrees = points.geometry.to_crs("EPSG:4326")
    places = Ellipsoid.of(degrees.crs).earth_centred(degrees.x.to_numpy(), degrees.y.to_numpy())
    return dict(zip(POSITION, places.T, strict=True))


def _efforts(table: pd.DataFrame, strata: pd.DataFrame, columns: SampleColumns) -> np.ndarray:
    table, measures = effort_measures(table, columns)
    efforts = np.ones(len(table))
    for kind in strata["kind"].unique():
        chosen = (strata["kind"] == kind).to_numpy()
        needed = any(ESTIMATORS[name].needs_effort for name in strata["estimator"][chosen].unique())
        size, bare = strata["column"][chosen].iloc[0], measures.get(BARE_AREA)
        if bare and (kind == BARE_AREA or (kind != STRUCTURES and duration_in(bare.column))):
            check_same_unit(source_of(table), bare.column, size)
        if kind in measures:
            efforts[chosen] = positive_efforts(table[chosen], measures[kind])
        elif kind == STRUCTURES or (kind == BARE_AREA and not needed and not measures):
            # Of an area, that holds only if each sample covered exactly one of its units.
            say = warn if BARE_AREA in plain_unit(size).split() else note
            say(
                f"{source_of(table)}: a sample with no size is taken as one of the strata's {size}."
            )
        else:
            refuse_rows(table, chosen, _MISSING_EFFORT[kind])
    return efforts


def effort_measures(
    table: pd.DataFrame, columns: SampleColumns
) -> tuple[pd.DataFrame, dict[str, Measure]]:
    """The table's measures of effort. One size for all samples is added to it as a column."""
    effort = columns.effort
    if effort is None or has_column(table, effort) or not re.match(r"\s*[\d.]", str(effort)):
        return table, find_measures(table, effort, columns.effort_unit, "effort")
    kind, amount = parse_amount(f"{effort}{columns.effort_unit or ''}", "effort")
    return table.assign(effort=amount), {kind: Measure("effort", kind)}


def positive_efforts(table: pd.DataFrame, measure: Measure) -> np.ndarray:
    amounts = measure.read(table)
    refuse_rows(
        table,
        ~(amounts > 0),
        f"{measure.column} is blank, zero or negative. Give what the sample covered.",
    )
    return amounts.to_numpy()


def _weights(table: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """The area that each site stands for, up to a constant."""
    chance, cell = optional_amounts(table, INCLUSION), optional_amounts(table, CELL_AREA)
    refuse_rows(table, (chance == 0) | (chance > 1), f"{INCLUSION} must be above 0, up to 1.")
    if chance.isna().all():
        return chance.to_numpy()
    weighted = chance.notna().groupby(places).transform("any")
    refuse_rows(
        table,
        weighted & chance.isna(),
        f"{INCLUSION} is blank, but other sites of the stratum have one. Give it for all of a "
        "stratum's sites or for none.",
    )
    if cell.isna().all():
        return 1 / chance.to_numpy()
    refuse_rows(table, weighted & ~(cell > 0), f"{CELL_AREA} is blank or zero. Fill it in.")
    return (cell / chance).to_numpy()
