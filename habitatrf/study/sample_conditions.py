"""Each sample's effort and conditions, and the values at which the map holds them."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.covariates.observations import DataSet
from habitatrf.errors import InputError, listing, note, suggest
from habitatrf.insight.validation import MOST_LEVELS
from habitatrf.models.conditions import AVERAGE
from habitatrf.study.settings.model_settings import EFFORT
from habitatrf.study.settings.sources import Observations
from habitatrf.study.settings.study_file import Study
from habitatrf.tables.columns import (
    find_column,
    has_column,
    is_blank,
    labels,
    numbers,
    plain_label,
    refuse_rows,
    source_of,
)

_FIFTHS = (0.1, 0.3, 0.5, 0.7, 0.9)


def read_conditions(study: Study, datasets: Sequence[DataSet]) -> pd.DataFrame:
    """A row for every row read, and a column for each condition and the effort, if any."""
    pairs, columns = list(zip(study.observations, datasets, strict=True)), {}
    for name in study.conditions:
        if name == EFFORT:
            continue
        parts: list[pd.Series] = []
        for source, dataset in pairs:
            known = [label for part in parts for label in part.unique() if isinstance(label, str)]
            parts.append(_condition(name, source, dataset, known))
        columns[name] = _of_one_kind(pd.concat(parts, ignore_index=True))
        _refuse_slips(name, columns[name], pairs)
    if study.has_effort:
        columns[EFFORT] = pd.concat([_effort(*pair) for pair in pairs], ignore_index=True)
    return pd.DataFrame(columns)


def put_conditions(records: pd.DataFrame, conditions: pd.DataFrame) -> None:
    """Add them to what `join_covariates` gave. A row that lacks one cannot be used."""
    for name, column in conditions.items():
        records[name] = column
        records.loc[(records["reason"] == "") & column.isna(), "reason"] = f"blank {name}"
        if name == EFFORT:
            records.loc[(records["reason"] == "") & (column == 0), "reason"] = "no effort"


def is_category(column: pd.Series) -> bool:
    """Text; or a few whole numbers, such as years or vessels' codes."""
    if not pd.api.types.is_numeric_dtype(column):
        return True
    return column.name != EFFORT and column.nunique() <= MOST_LEVELS and not (column % 1).any()


def held_values(study: Study, samples: pd.DataFrame) -> dict[str, list[Any]]:
    """For each condition, the values whose maps are averaged."""
    held = {}
    for name in study.conditions:
        column, given = samples[name], study.model.conditions.get(name)
        levels = sorted(column.unique().tolist())
        if given is None:
            typical = column.mode()[0] if is_category(column) else column.median()
            held[name] = np.array([typical]).tolist()
        elif given == [AVERAGE] and AVERAGE not in levels:
            held[name] = levels if is_category(column) else column.quantile(_FIFTHS).tolist()
        else:
            held[name] = [_sampled(name, value, column, levels) for value in given]
    return held


def _sampled(name: str, value: Any, column: pd.Series, levels: list[Any]) -> Any:
    if is_category(column):
        spelt = {plain_label(level): level for level in levels}
        if plain_label(value) in spelt:
            return spelt[plain_label(value)]
        choices = suggest(value, spelt.values() if isinstance(levels[0], str) else spelt)
    elif not isinstance(value, str) and levels[0] <= value <= levels[-1]:
        return value
    else:
        choices = f"Choose a number from {levels[0]:g} to {levels[-1]:g}."
    raise InputError(f"model.conditions.{name}: no sample has {value!r}. {choices}")


def _condition(name: str, source: Observations, dataset: DataSet, known: list[str]) -> pd.Series:
    given, rows = source.conditions[name], dataset.points[dataset.wanted]
    if not (isinstance(given, str) and has_column(rows, given)):
        value = source.label if given == "dataset" else given
        note(f"{source.label}: every sample has {name} = {value}.")
        same = [label for label in known if plain_label(label) == plain_label(value)]
        return _for_every_row(dataset, same[0] if same else value)
    column = rows[find_column(rows, given)]
    is_text = pd.to_numeric(column[~is_blank(column)].astype(str), errors="coerce").isna().any()
    return _for_every_row(
        dataset, labels(rows, given, like=known) if is_text else numbers(rows, given)
    )


def _effort(source: Observations, dataset: DataSet) -> pd.Series:
    if not isinstance(source.effort, str):
        return _for_every_row(dataset, source.effort).astype(float)
    rows = dataset.points[dataset.wanted]
    effort = numbers(rows, source.effort)
    refuse_rows(rows, effort < 0, f"{source.effort} is negative. Correct it, or leave it blank.")
    return _for_every_row(dataset, effort).astype(float)


def _for_every_row(dataset: DataSet, wanted: Any) -> pd.Series:
    values = np.full(len(dataset.points), np.nan, object)
    values[dataset.wanted] = wanted
    return pd.Series(values, dtype=object)


def _of_one_kind(column: pd.Series) -> pd.Series:
    values = pd.to_numeric(column, errors="coerce")
    if values.count() == column.count():
        return values.astype(float)
    return column.map(lambda own: own if isinstance(own, str) else f"{own:.10g}", "ignore")


def _refuse_slips(
    name: str, column: pd.Series, pairs: Sequence[tuple[Observations, DataSet]]
) -> None:
    """A misspelt column would else pass for a value."""
    for source, dataset in pairs:
        given, table = source.conditions[name], dataset.points
        if not isinstance(given, str) or given == "dataset" or has_column(table, given):
            continue
        if given == name or get_close_matches(given.lower(), map(plain_label, table), 1, 0.8):
            raise InputError(
                f"conditions: {source_of(table)} has no column {given!r}. "
                f"{suggest(given, table.columns)}"
            )
    if column.dtype != float and column.nunique() > max(MOST_LEVELS, column.count() / 5):
        words = column[pd.to_numeric(column, errors="coerce").isna()].dropna()
        raise InputError(
            f"conditions: {name} has {column.nunique():,} different labels, such as "
            f"{listing(words.unique(), 3)}. Correct any slips among its numbers, or group them."
        )
