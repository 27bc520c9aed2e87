"""The user's table of strata, checked and put in one form."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note, require_choice, suggest
from habitatrf.survey.estimation.estimators import ESTIMATORS
from habitatrf.survey.fields import join_labels, optional_amounts, optional_labels, overridden
from habitatrf.survey.measures import AREA, BARE_AREA, STRUCTURES, Measure, find_measures
from habitatrf.tables.columns import filled_labels, plain_label, refuse_rows, source_of

EXCLUDED = "excluded ground"  # a stratum of this name gets no sites, and is in no total
_AMOUNTS = ("calibration", "calibration_se", "design_effect", "blocks", "known_total", "known_se")
_SETTINGS = (*_AMOUNTS, "estimator", "substitute")


def read_extents(table: pd.DataFrame, size: str | None, unit: str | None) -> pd.DataFrame:
    """Each stratum's `kind` of size, `column`, its `extent` in that kind's unit, `extent_se`."""
    extents = pd.DataFrame(
        {"kind": "", "column": "", "extent": np.nan, "extent_se": 0.0}, table.index
    )
    for measure in _size_measures(table, size, unit):
        amounts = measure.read(table)
        given = amounts.notna().to_numpy()
        refuse_rows(
            table,
            (amounts < 0) | ((amounts == 0) & (measure.kind != STRUCTURES)),
            f"{measure.column} is zero or negative. Correct it, or remove the stratum.",
        )
        refuse_rows(
            table,
            given & extents["extent"].notna(),
            f"there is another size beside {measure.column}. Keep one, or set size to its column.",
        )
        error = optional_amounts(table, f"{measure.column}_se").fillna(0) * measure.factor
        extents.loc[given, ["kind", "column"]] = measure.kind, measure.column
        extents.loc[given, ["extent", "extent_se"]] = np.column_stack([amounts, error])[given]
    refuse_rows(table, extents["extent"].isna(), "the stratum's size is blank. Fill it in.")
    return extents


def _size_measures(table: pd.DataFrame, size: str | None, unit: str | None) -> list[Measure]:
    measures = find_measures(table, size, unit, "size")
    if not measures:
        raise InputError(
            f"{source_of(table)} has no column for the strata's sizes. Name it area, area_km2, "
            "length_km or structures, or set size and size_unit."
        )
    if BARE_AREA in measures:
        measures.pop(AREA, None)
    return list(measures.values())


def read_names(table: pd.DataFrame, keys: Sequence[str], year: str | None = None) -> pd.DataFrame:
    """Each row's `year` (empty if there are none) and `stratum`, which no other row has."""
    if table.empty:
        raise InputError(f"{source_of(table)} lists no stratum. Check the file.")
    names = pd.DataFrame(
        {
            "year": filled_labels(table, year) if year else "",
            "stratum": join_labels(filled_labels(table, key) for key in keys),
        }
    )
    refuse_rows(
        table,
        names.duplicated(keep=False),
        "a stratum is listed twice. Filter the strata, or set stratum to all the columns that "
        "tell the rows apart.",
    )
    return names


def read_strata(
    table: pd.DataFrame, keys: Sequence[str], year: str | None, size: str | None, unit: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The strata's names, sizes and settings; and their other columns, to group by."""
    strata = pd.concat([read_names(table, keys, year), read_extents(table, size, unit)], axis=1)
    for name in _SETTINGS:
        strata[name] = (optional_amounts if name in _AMOUNTS else optional_labels)(table, name)
    _check_settings(table, strata)
    sizes = [measure.column for measure in _size_measures(table, size, unit)]
    used = {"stratum", "year", year, *_SETTINGS, *sizes, *(f"{name}_se" for name in sizes)}
    others = [name for name in table if plain_label(name) not in map(plain_label, used)]
    present = (strata["extent"] > 0).to_numpy()
    if not present.any():
        raise InputError(f"{source_of(table)}: no stratum has a structure. Check the file.")
    if not present.all():
        note(f"{source_of(table)}: {(~present).sum()} strata have no structures, and so no fish.")
    groups = pd.DataFrame(table[others])
    return strata[present].reset_index(drop=True), groups[present].reset_index(drop=True)


def _check_settings(table: pd.DataFrame, strata: pd.DataFrame) -> None:
    for value, error in (("calibration", "calibration_se"), ("known_total", "known_se")):
        refuse_rows(
            table,
            strata[value].isna() != strata[error].isna(),
            f"give both {value} and {error}. Write an SE of 0 if the value is exact.",
        )
    refuse_rows(table, strata["calibration"] == 0, "calibration is 0. Leave it blank for none.")
    refuse_rows(table, strata["design_effect"] < 1, "design_effect must be 1 or more.")
    strata["estimator"] = strata["estimator"].map(_estimator_name, na_action="ignore")
    unknown = strata["estimator"].notna() & ~strata["estimator"].isin(ESTIMATORS)
    for name in strata["estimator"][unknown]:
        refuse_rows(table, unknown, f"there is no estimator {name!r}. {suggest(name, ESTIMATORS)}")


def _estimator_name(text: str) -> str:
    return plain_label(text.replace("-", " ")).replace(" ", "_")


def with_options(
    strata: pd.DataFrame,
    estimator: str | Mapping[str, str],
    calibration: Mapping[str, Sequence[float]],
    design_effect: float | Mapping[str, float],
) -> pd.DataFrame:
    """A value for named strata wins over the table's column, and that over a value for all."""
    default, chosen = (estimator, {}) if isinstance(estimator, str) else ("ratio", estimator)
    for name in (default, *chosen.values()):
        require_choice("estimator", _estimator_name(name), ESTIMATORS)
    effects = design_effect if isinstance(design_effect, Mapping) else {"*": design_effect}
    if not all(1 <= effect < np.inf for effect in effects.values()):
        raise InputError("design_effect must be 1 or more: it multiplies a variance.")
    for pattern, pair in calibration.items():
        if np.shape(pair) != (2,) or not (0 < pair[0] < np.inf and 0 <= pair[1] < np.inf):
            raise InputError(
                f"calibration of {pattern!r} must be a positive factor and its SE, such as "
                "[0.4, 0.05]."
            )
    strata = strata.assign(estimator=strata["estimator"].astype(object).fillna(default))
    if not isinstance(design_effect, Mapping):
        strata["design_effect"], effects = strata["design_effect"].fillna(design_effect), {}
    for column, values in {
        "estimator": chosen,
        "design_effect": effects,
        "calibration": {pattern: pair[0] for pattern, pair in calibration.items()},
        "calibration_se": {pattern: pair[1] for pattern, pair in calibration.items()},
    }.items():
        strata[column] = overridden(strata[column], strata["stratum"], values, column)
    return strata.assign(estimator=strata["estimator"].map(_estimator_name))
