"""What an index shows, how far to trust it and how it was made, in plain sentences."""

from collections.abc import Iterator

import pandas as pd

from habitatrf.errors import listing
from habitatrf.indices.index_fit import IndexFit
from habitatrf.report.formatting import joined, rounded
from habitatrf.report.telling import Telling

_CATCHABILITY = "An index follows the stock only as far as catchability stayed the same."
_STANDARDISED = "We standardised catches (Maunder and Punt 2004)"


def tell_index(fit: IndexFit, cluster: list[str], seed: int) -> Telling:
    table = fit.table.dropna(subset="index")
    last, highest, lowest = (
        table.iloc[place] for place in (-1, table["index"].argmax(), table["index"].argmin())
    )
    found = [
        f"In {last['year']} the index is {rounded(last['index'])} ({fit.level:.0%} interval "
        f"{rounded(last['lower'])} to {rounded(last['upper'])}), or "
        f"{last['index'] / table['index'].mean():.0%} of its mean since {table['year'].iloc[0]}.",
        f"It was highest in {highest['year']} and lowest in {lowest['year']}.",
    ]
    trust = [] if fit.converged else ["The model did not converge, so do not rely on it."]
    trust.append(f"Its CVs run from {table['cv'].min():.0%} to {table['cv'].max():.0%}.")
    if not cluster and not any(part.design.penalised for part in fit.parts.values()):
        trust.append("They take the samples as independent, and are too low if they are not.")
    if flagged := fit.table["year"][fit.table["flag"] != ""].tolist():
        trust.append(f"The table flags {listing(flagged, 5)}.")
    advice = [
        "Look at the residuals below for what the model missed.",
        "For an assessment, take index.csv or stock_synthesis.txt.",
    ]
    return Telling(found, [*trust, _CATCHABILITY], advice, list(_methods(fit, cluster)), seed)


def tell_indices(indices: pd.DataFrame, seed: int) -> Telling:
    """From the stacked tables of several species, without the years that have no index."""
    series = indices.groupby("species", sort=False)["index"]
    higher = (series.last() > series.mean()).sum()
    found = f"In its last year, the index is above its mean for {higher} of {len(series)} species."
    cvs = f"The CVs run from {indices['cv'].min():.0%} to {indices['cv'].max():.0%}."
    advice = "Open a species' own page for its model, its residuals and its methods."
    methods = f"{_STANDARDISED} with a model of its own for each of {len(series)} species."
    return Telling([found], [cvs, _CATCHABILITY], [advice], [methods], seed)


def _methods(fit: IndexFit, cluster: list[str]) -> Iterator[str]:
    years, is_delta = fit.table["year"], len(fit.parts) > 1
    yield (
        f"{_STANDARDISED} of {fit.table['n'].sum():,} samples from {years.min()} to {years.max()} "
        f"with a {fit.family} model{' (Lo et al. 1992)' * is_delta}."
    )
    for name, part in fit.parts.items():
        whose = f"The {name} part ({part.distribution})" if is_delta else "It"
        yield f"{whose} had the term{'s' * (len(part.terms) > 1)} {joined(part.terms)}."
    if fit.comparison is not None:
        yield f"That family scored best of {len(fit.comparison)}."
    if any(part.design.penalised for part in fit.parts.values()):
        yield "Smoothing and variances were estimated by restricted maximum likelihood (Wood 2011)."
    if fit.maps is None:
        yield "A year's index is its least-squares mean, with equal weight on each factor's levels."
    else:
        yield "A year's index is the sum of area times predicted density over a grid."
    if cluster:
        yield f"Its errors allow for clustering by {joined(cluster)}."
