"""The density of every set of samples, with the checks and flags that go with it."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, require_choice, warn
from habitatrf.survey.estimation.density_sources import full_names
from habitatrf.survey.estimation.estimators import ESTIMATORS, Density, Pool
from habitatrf.survey.fields import arrays_of, take

SINGLE_SAMPLE_RULES = ("conservative", "average", "zero")


def source_densities(
    strata: pd.DataFrame, samples: pd.DataFrame, single_sample: str | None
) -> pd.DataFrame:
    """`value`, `variance`, `n`, `spread` and `estimator` for each source, by its place."""
    if single_sample is not None:
        require_choice("single_sample", single_sample, SINGLE_SAMPLE_RULES)
    names = full_names(strata)
    pools = strata[~strata["borrows"]].groupby("source")[["extent", "blocks"]].sum(min_count=1)
    sources = strata["source"].to_numpy()[samples["place"]]
    rows, arrays, sizes = {}, arrays_of(samples), pools.to_dict("index")
    for source, at in samples.groupby(sources).indices.items():
        own, size = take(arrays, np.asarray(at)), sizes[source]
        pool = Pool(names[source], own, size["extent"], size["blocks"])
        estimator = strata["estimator"][source]
        if (covered := own["effort"].sum() / pool.extent) > 1 + 1e-9:
            raise InputError(
                f"The samples of {pool.name} cover {covered:,.3g} times its size. Check the units "
                "of both tables, and that each sample has one row."
            )
        rows[source] = asdict(ESTIMATORS[estimator].density(pool)) | {"estimator": estimator}
    for known in strata[strata["known_total"].notna()].itertuples():
        value, error = known.known_total / known.extent, known.known_se / known.extent
        rows[known.Index] = asdict(Density(value, error**2, 0, np.nan)) | {"estimator": "known"}
    densities = pd.DataFrame.from_dict(rows, orient="index")
    if (empty := (densities["value"] == 0) & (densities["n"] > 0)).any():
        warn(
            f"Only zeros were counted in {listing(names[densities.index[empty]])}. The SE of 0 "
            "there is not certainty: fish that were missed are in no total and no interval."
        )
    return _settle_single_samples(densities, names, single_sample)


def _settle_single_samples(
    densities: pd.DataFrame, names: pd.Series, rule: str | None
) -> pd.DataFrame:
    single = densities["variance"].isna()
    if not single.any():
        return densities
    which = f"There is only one sample in {listing(names[densities.index[single]])}"
    if rule is None:
        warn(
            f"{which}, so neither that stratum nor any sum with it has an SE. Merge it, or set "
            '`single_sample` to "conservative" (a CV of 100%), "average" (as '
            'variable as the other strata) or "zero" (no variance).'
        )
        return densities
    relative = 1.0 if rule == "conservative" else 0.0
    if rule == "average":
        others = densities[(densities["n"] > 1) & (densities["value"] > 0)]
        if others.empty:
            raise InputError(f'{which}, and no other shows a variance. Use "conservative".')
        relative = (others["spread"] / others["value"] ** 2).mean()
    warn(f"{which}; by the rule {rule!r}, its CV is taken as {relative**0.5:.0%}.")
    assumed = relative * densities["value"] ** 2
    return densities.fillna({"variance": assumed, "spread": assumed})
