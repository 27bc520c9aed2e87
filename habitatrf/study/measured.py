"""A sample's own measurements, standing in for the layers' values in training."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from habitatrf.covariates.observations import DataSet
from habitatrf.errors import InputError, note, warn
from habitatrf.study.settings.sources import Observations
from habitatrf.tables.columns import numbers

Measured = Mapping[str, Mapping[str, np.ndarray]]  # by data set, then by covariate
_LEAST_TO_JUDGE, _LEAST_CORRELATION, _MOST_SHIFT = 20, 0.5, 0.25  # the shift is in the layer's sds


def read_measured(sources: Sequence[Observations], datasets: Sequence[DataSet]) -> Measured:
    """A value for every row; NaN where it is blank, or filtered out."""
    measured: dict[str, dict[str, np.ndarray]] = {}
    for source, dataset in zip(sources, datasets, strict=True):
        for name, column in (source.measured or {}).items():
            values = np.full(len(dataset.points), np.nan, np.float32)
            values[dataset.wanted] = numbers(dataset.points[dataset.wanted], column)
            measured.setdefault(dataset.name, {})[name] = values
    return measured


def put_measured(records: pd.DataFrame, measured: Measured, covariates: Sequence[str]) -> None:
    """Change what `join_covariates` gave. A row that lacked only such a value can now be used."""
    because = {name: records["reason"].str.startswith(f"no {name} ") for name in covariates}
    lacking = [records["reason"].where(because[name], f"no {name} there") for name in covariates]
    for dataset, columns in measured.items():
        own = records["dataset"] == dataset
        sampled = own & ((records["reason"] == "") | np.any(list(because.values()), axis=0))
        for name, values in columns.items():
            given = pd.Series(values, records.index[own])[sampled[own]]
            _compare(given, records.loc[sampled, name], f"{dataset}: the measured {name}")
            records.loc[sampled, name] = given.fillna(records.loc[sampled, name])
        gaps = [records.loc[sampled, name].isna() for name in covariates]
        records.loc[sampled, "reason"] = np.select(gaps, [own[sampled] for own in lacking], "")


def _compare(given: pd.Series, layer: pd.Series, subject: str) -> None:
    """The map is made from the layer, so other units or another sign would spoil it."""
    note(
        f"{subject} stands in for the layer's at {given.count():,} of {len(given):,} samples; "
        "where it is blank, the layer's is used."
    )
    both = pd.DataFrame({"given": given, "layer": layer}, dtype=float).dropna()
    if given.isna().all():
        warn(f"{subject} is blank at every sample. Check `measured`.")
    elif len(both) >= _LEAST_TO_JUDGE and both["layer"].std() > 0:
        correlation, (ours, theirs) = np.nan_to_num(both.corr().iloc[0, 1]), both.mean()
        text = (
            f"{subject} averages {ours:.4g} where the layer averages {theirs:.4g}, and their "
            f"correlation is {correlation:.2f}."
        )
        if correlation < -_LEAST_CORRELATION:
            raise InputError(f"{text} Give both the same sign.")
        if (
            correlation < _LEAST_CORRELATION
            or abs(ours - theirs) > _MOST_SHIFT * both["layer"].std()
        ):
            warn(
                f"{text} The map uses the layer: check the units, the sign and missing-value codes."
            )
        else:
            note(text)
