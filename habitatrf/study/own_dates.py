"""Layers that change: in training, a sample takes the value of its own date."""

import hashlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from habitatrf.covariates.dated import sample_days
from habitatrf.covariates.observations import DataSet, join_covariates
from habitatrf.errors import InputError
from habitatrf.study.layers import dated_layer
from habitatrf.study.stage import Run


def days_of(run: Run, datasets: Sequence[DataSet]) -> np.ndarray:
    """Every row's date as YYYYMMDD, as exactly as any covariate needs it; else 0."""
    matches = {own.match for own in run.study.covariates.values()}
    match = next((own for own in ("day", "month", "year") if own in matches), None)
    days = [np.zeros(len(own.points), np.int64) for own in datasets]
    for own, dataset in zip(days, datasets, strict=True) if match else ():
        own[dataset.wanted] = sample_days(dataset.points[dataset.wanted], dataset.date, str(match))
    return np.concatenate(days)


def fingerprint(*arrays: np.ndarray) -> str:
    return hashlib.sha256(np.concatenate(arrays).data).hexdigest()


def join_at_dates(run: Run, datasets: Sequence[DataSet], days: np.ndarray) -> pd.DataFrame:
    """As `join_covariates`. The stack holds the map's period, so the series are read again."""
    covariates = run.study.covariates
    records = join_covariates(datasets, run.frame, run.covariates_at)
    if not any(own.match for own in covariates.values()):
        return records
    lacking = {name: f"no {name} there" for name in covariates}
    sampled = records["reason"].isin(["", *lacking.values()]).to_numpy()
    cells = np.where(sampled, records["cell"], -1)
    reasons = {name: np.full(len(records), reason, object) for name, reason in lacking.items()}
    for name, covariate in covariates.items():
        if not covariate.match:
            continue
        layer = run.once(f"series {name}", partial(dated_layer, run.frame, covariate))
        floor = records[covariate.depth].to_numpy() if covariate.ocean else None
        sample = partial(layer.at, *np.divmod(cells, run.frame.shape[1]), days, floor)
        values, undated = run.once(f"{name} at {fingerprint(cells, days)}", sample)
        if sampled.any() and undated[sampled].all():
            raise InputError(
                f"covariates.{name} runs from {layer.series.dates}, and has no step in the "
                f"{covariate.match} of any sample. Check its files, `match` and `date`."
            )
        records[name] = -values if covariate.elevation else values
        reasons[name][undated] = f"no {name} in that {covariate.match}"
        reasons[name][days == 0] = f"no {name} without a date"
    gaps = [records[name].isna() for name in covariates]
    records.loc[sampled, "reason"] = np.select(gaps, list(reasons.values()), "")[sampled]
    return records
