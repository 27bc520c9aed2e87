"""From densities to the strata's totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.survey.estimation.densities import source_densities
from habitatrf.survey.estimation.density_sources import LEFT_OUT


@dataclass(frozen=True)
class Survey:
    """Checked tables. A stratum's place is its row, in `strata` and in `groups` alike."""

    strata: pd.DataFrame
    groups: pd.DataFrame  # the user's other columns
    samples: pd.DataFrame  # none from a stratum that is left out
    single_sample: str | None


def expand(survey: Survey) -> pd.DataFrame:
    """Total = density x calibration x size, for each stratum that is not left out, by its place."""
    densities = source_densities(survey.strata, survey.samples, survey.single_sample)
    rows = survey.strata[survey.strata["source"] != LEFT_OUT].drop(columns="estimator")
    rows = rows.join(densities.rename(columns={"n": "source_n"}), on="source")
    rows = rows.fillna({"calibration": 1.0, "calibration_se": 0.0, "design_effect": 1.0})
    own = survey.samples.groupby("place")["effort"].agg(n="size", sampled="sum")
    rows = rows.join(own.reindex(rows.index, fill_value=0))
    return rows.assign(
        factor=rows.groupby(["calibration", "calibration_se"]).ngroup(),
        scale=rows["calibration"] * rows["extent"],
        total=rows["value"] * rows["calibration"] * rows["extent"],
        flags=_flags(rows, survey.strata["stratum"]),
    )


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
