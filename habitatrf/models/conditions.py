"""Conditions, such as the gear or the year: columns in training that a map holds or averages."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, suggest
from habitatrf.forest.categories import level_numbers
from habitatrf.models.protocol import HabitatModel

AVERAGE = "average"


def combinations(
    conditions: Mapping[str, Any], covariates: Sequence[str], categories: Mapping[str, list[Any]]
) -> list[dict[str, Any]]:
    """Every combination of the conditions' values; a map is the mean over them.

    >>> combinations({"gear": "average", "year": 2020}, ["gear", "year"], {"gear": ["net", "rov"]})
    [{'gear': 'net', 'year': 2020}, {'gear': 'rov', 'year': 2020}]
    """
    choices = []
    for name, given in conditions.items():
        if name not in covariates:
            raise InputError(
                f"`conditions` names {name!r}, which the model was not fitted to. "
                f"{suggest(name, covariates)}"
            )
        levels = categories.get(name, [])
        if isinstance(given, str) and given == AVERAGE and AVERAGE not in levels:
            given = levels
        many = isinstance(given, Iterable) and not isinstance(given, str)
        choices.append(list(given) if many else [given])
        if not choices[-1]:
            raise InputError(f"In `conditions`, list the values of {name} to average over.")
    return [dict(zip(conditions, own, strict=True)) for own in itertools.product(*choices)]


def encoded_setting(model: HabitatModel, setting: Mapping[str, Any]) -> dict[int, float]:
    """One combination as the members take it: by column number, with a category's number."""
    encoded = {}
    for name, value in setting.items():
        if levels := model.categories.get(name):
            number = level_numbers(pd.Series([value]), levels)[0]
            if number == len(levels):
                raise InputError(f"No sample has {name} = {value!r}. {suggest(value, levels)}")
        else:
            number = pd.to_numeric(pd.Series([value]), errors="coerce").to_numpy(float)[0]
            if not abs(number) < np.finfo(np.float32).max:
                raise InputError(f"In `conditions`, {name} must be a number, not {value!r}.")
        encoded[model.covariates.index(name)] = number
    return encoded
