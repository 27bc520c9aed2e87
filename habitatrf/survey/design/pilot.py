"""What to expect in each stratum: a sample's mean density and standard deviation."""

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.survey.fields import optional_amounts, optional_labels
from habitatrf.survey.measures import KINDS
from habitatrf.survey.sample_table import (
    SampleColumns,
    effort_measures,
    find_strata,
    positive_efforts,
)
from habitatrf.tables.columns import (
    filled_counts,
    filled_labels,
    has_column,
    refuse_rows,
    source_of,
)

FROM_PROBABILITY = "predicted probability"


def expectations(
    strata: pd.DataFrame, names: pd.DataFrame, pilot: pd.DataFrame | None, columns: SampleColumns
) -> tuple[pd.DataFrame, str] | None:
    """`density` and `sd` for each stratum, and what they rest on; None if there is nothing."""
    if pilot is not None:
        return _from_pilot(strata, names, pilot, columns), "pilot counts"
    if has_column(strata, "sd"):
        given = pd.DataFrame({name: optional_amounts(strata, name) for name in ("density", "sd")})
        refuse_rows(strata, given["sd"].isna(), "sd is blank. Fill it in.")
        return given, "given sd"
    if has_column(strata, "probability"):
        return _from_probability(strata), FROM_PROBABILITY
    return None


def _from_probability(strata: pd.DataFrame) -> pd.DataFrame:
    """The Poisson mean that is above zero so often, with the variance of a geometric count.

    The binomial p(1 - p) would give the fewest sites to the richest habitat.
    """
    probability = optional_amounts(strata, "probability")
    refuse_rows(strata, ~(probability <= 1), "probability must be from 0 to 1.")
    mean = -np.log1p(-probability.clip(0.01, 0.99))
    return pd.DataFrame({"density": mean, "sd": np.sqrt(mean + mean**2)})


def _from_pilot(
    strata: pd.DataFrame, names: pd.DataFrame, pilot: pd.DataFrame, columns: SampleColumns
) -> pd.DataFrame:
    own = filled_labels(pilot, "stratum", names["stratum"])
    places = find_strata(pilot, pd.Series("", pilot.index, dtype=object), own, names)
    densities = pd.Series(_densities(pilot, columns))
    if len(densities) < 2 or not densities.any():
        raise InputError(f"{source_of(pilot)} needs two samples, and one with fish, to plan on.")

    def summarise(keys: np.ndarray, wanted: np.ndarray) -> pd.DataFrame:
        table = densities.groupby(keys).agg(density="mean", sd="std", n="size")
        # Zeros alone do not show that a stratum is empty: suppose one sample of the least catch.
        least, empty = densities[densities > 0].min(), table["density"] == 0
        table.loc[empty, "density"], table.loc[empty, "sd"] = (
            least / table["n"],
            least / table["n"] ** 0.5,
        )
        table = table.assign(empty=empty)[table["n"] > 1]
        return table.reindex(wanted).set_axis(strata.index)

    expected = summarise(places, np.arange(len(strata)))
    if (empty := expected["empty"].eq(True)).any():
        warn(
            f"The pilot saw only zeros in {listing(names['stratum'][empty])}. The plan supposes "
            "one sample with its smallest catch there."
        )
    if (few := expected["n"].isna()).any():
        warn(
            f"The pilot has fewer than two samples in {listing(names['stratum'][few])}. The plan "
            "takes those of the same habitat class, or else of the whole pilot."
        )
    for classes in (
        optional_labels(strata, "habitat").fillna("").to_numpy(),
        np.zeros(len(strata)),
    ):
        expected = expected.where(
            expected["n"].notna(), summarise(classes[places], classes), axis=0
        )
    return expected[["density", "sd"]].astype(float)


def _densities(pilot: pd.DataFrame, columns: SampleColumns) -> np.ndarray:
    counts = filled_counts(pilot, columns.count).to_numpy()
    pilot, measures = effort_measures(pilot, columns)
    for kind in KINDS:
        if kind in measures:
            return counts / positive_efforts(pilot, measures[kind])
    note(f"{source_of(pilot)} has no areas, so its samples are taken to be of one size.")
    return counts
