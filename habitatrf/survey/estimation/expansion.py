"""From densities to the strata's totals, and the covariance of those totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.survey.estimation.densities import source_densities
from habitatrf.survey.estimation.density_sources import LEFT_OUT
from habitatrf.survey.estimation.uncertainty import product_covariance, shared_covariance


@dataclass(frozen=True)
class Survey:
    """Checked tables. A stratum's place is its row, in `strata` and in `groups` alike."""

    strata: pd.DataFrame
    groups: pd.DataFrame  # the user's other columns
    samples: pd.DataFrame  # none from a stratum that is left out
    single_sample: str | None


@dataclass(frozen=True)
class Totals:
    """A row for each stratum that is not left out, indexed by its place."""

    rows: pd.DataFrame
    covariance: np.ndarray


def expand(survey: Survey) -> Totals:
    """Total = density x calibration x size, each an estimate that strata may share."""
    densities = source_densities(survey.strata, survey.samples, survey.single_sample)
    rows = survey.strata[survey.strata["source"] != LEFT_OUT].drop(columns="estimator")
    rows = rows.join(densities.rename(columns={"n": "source_n"}), on="source")
    rows = rows.fillna({"calibration": 1.0, "calibration_se": 0.0, "design_effect": 1.0})
    density, factor, extent = (rows[key].to_numpy() for key in ("value", "calibration", "extent"))

    sampling = shared_covariance(rows["source"].to_numpy(), rows["variance"].to_numpy())
    factors = rows.groupby(["calibration", "calibration_se"]).ngroup().to_numpy()
    of_factors = shared_covariance(factors, rows["calibration_se"].to_numpy() ** 2)
    calibrated = product_covariance(density, sampling, factor, of_factors)
    of_extents = np.diag(rows["extent_se"] ** 2)
    covariance = product_covariance(density * factor, calibrated, extent, of_extents)

    own = survey.samples.groupby("place")["effort"].agg(n="size", sampled="sum")
    rows = rows.join(own.reindex(rows.index, fill_value=0))
    rows = rows.assign(scale=factor * extent, total=density * factor * extent)
    return Totals(rows.assign(flags=_flags(rows, survey.strata["stratum"])), covariance)


def _flags(rows: pd.DataFrame, names: pd.Series) -> list[str]:
    heads = names[rows["source"]].to_numpy(dtype=object)
    merged = ~rows["borrows"] & (rows["source"] != rows.index)
    parts = [
        np.where(rows["borrows"], "borrowed from " + heads, ""),
        np.where(merged, "merged with " + heads, ""),
        np.where((rows["value"] == 0) & (rows["source_n"] > 0), "all zeros", ""),
        np.where(rows["source_n"] == 1, "one sample", ""),
    ]
    return ["; ".join(filter(None, flags)) for flags in zip(*parts, strict=True)]
