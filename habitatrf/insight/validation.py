"""Tables that test a model's samples and its held-out predictions."""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import binomtest

from habitatrf.errors import InputError
from habitatrf.models.protocol import HabitatModel
from habitatrf.models.scores import score

STRONG_CORRELATION = 0.7
MOST_LEVELS = 50  # a condition with more different numbers is a measurement


def scores_by_group(probability: ArrayLike, presence: ArrayLike, groups: ArrayLike) -> pd.DataFrame:
    """Scores of held-out probabilities for each `group`, such as a data set.

    All groups are judged at the one threshold that is best for them together, so a presence-only
    set has a sensitivity, though no AUC.

    Parameters
    ----------
    probability : array-like
        Held-out probabilities, from 0 to 1.
    presence : array-like
        Counts, or 1 and 0. Above zero is a presence.
    groups : array-like
        Each row's label.

    Returns
    -------
    DataFrame
        For each `group`: `n`, `presences`, `auc`, `tss`, `rmse`, `sensitivity`, `specificity`,
        `ppv`, `npv` and `threshold`.
    """
    probability, present = _checked(probability, presence)
    numbers, labels = pd.factorize(np.asarray(groups), use_na_sentinel=False)
    if numbers.shape != present.shape:
        raise InputError(f"groups must give one label for each of the {len(present):,} rows.")
    threshold = score(probability, present)["threshold"]
    if np.isnan(threshold):
        raise InputError("Scores need both presences and absences.")
    members = [numbers == number for number in range(len(labels))]
    table = pd.DataFrame([score(probability[own], present[own], threshold) for own in members])
    table.insert(0, "group", labels)
    table.insert(2, "presences", [int(present[own].sum()) for own in members])
    return table


def reliability(probability: ArrayLike, presence: ArrayLike) -> pd.DataFrame:
    """In each tenth of probability that has samples: how often the species was really there.

    Leave presence-only rows out: they would raise every share.

    Parameters
    ----------
    probability : array-like
        Held-out probabilities, from 0 to 1.
    presence : array-like
        Counts, or 1 and 0. Above zero is a presence.

    Returns
    -------
    DataFrame
        `n`, the mean `probability`, and the `observed` share with its 95% Wilson interval, `lower`
        and `upper`.

    Examples
    --------
    >>> reliability([0.11, 0.15, 0.95], [0, 1, 1])[["n", "observed"]].values.tolist()
    [[2.0, 0.5], [1.0, 1.0]]
    """
    probability, present = _checked(probability, presence)
    tenth = np.digitize(probability, np.arange(1, 10) / 10)
    rows = []
    for own in (tenth == number for number in np.unique(tenth)):
        test = binomtest(int(present[own].sum()), int(own.sum()))
        interval = test.proportion_ci(method="wilson")
        rows.append((test.n, probability[own].mean(), test.statistic, *interval))
    return pd.DataFrame(rows, columns=["n", "probability", "observed", "lower", "upper"])


def held_out_scores(model: HabitatModel, by: ArrayLike) -> pd.DataFrame:
    """A model's held-out scores within each gear, year or other group of its samples.

    A pooled score also rewards telling the groups apart, which is no skill at mapping.

    Parameters
    ----------
    model : HabitatModel
        A fitted model.
    by : array-like
        A label for each row that it was fitted to.

    Returns
    -------
    DataFrame
        Each `group`, with the columns of the model's `metrics_`.
    """
    if np.shape(by) != model.folds_.shape:
        raise InputError(f"`by` must give one label for each of the {len(model.folds_):,} rows.")
    numbers, labels = pd.factorize(pd.Series(by), sort=True, use_na_sentinel=False)
    scores = [model._scores(numbers == number) for number in range(len(labels))]
    return pd.DataFrame(scores, pd.Index(labels, name="group")).reset_index()


def observed_by_decile(model: HabitatModel) -> pd.DataFrame:
    """What was seen in each tenth of the held-out predictions, weighted by effort.

    Parameters
    ----------
    model : HabitatModel
        A fitted model.

    Returns
    -------
    DataFrame
        For each `decile`, from the lowest: `n`, the mean `predicted` and `observed`, and
        `observed_over_predicted`. Equal predictions share a decile.
    """
    amounts = {"predicted": model.held_out, "observed": model.observed, "weight": 1}
    tenths = (
        pd.DataFrame(amounts)
        .mul(model.weights, axis=0)
        .groupby(quantile_groups(model.held_out, 10))
    )
    sums = tenths.sum()
    table = sums.div(sums.pop("weight"), axis=0)
    table.insert(0, "n", tenths.size())
    table["observed_over_predicted"] = table["observed"] / table["predicted"]
    return table.rename_axis("decile").reset_index()


def quantile_groups(values: np.ndarray, count: int) -> np.ndarray:
    """From 1 to `count`."""
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values) + 1


def condition_groups(column: pd.Series) -> pd.Series:
    """The column's own values; or, for a measurement, the range of each one's quarter."""
    if not pd.api.types.is_numeric_dtype(column) or column.nunique() <= MOST_LEVELS:
        return column
    quarters = column.groupby(quantile_groups(column.to_numpy(), 4))
    names = [f"{own.min():g} to {own.max():g}" for _, own in quarters]
    return pd.Series(pd.Categorical.from_codes(quarters.ngroup(), names), column.index)


def correlated_covariates(covariates: pd.DataFrame) -> pd.DataFrame:
    """Spearman's `correlation` for every pair of numeric columns, the strongest first.

    Parameters
    ----------
    covariates : DataFrame
        A row for each sample.

    Returns
    -------
    DataFrame
        Each pair's `first` and `second` covariate, and their `correlation`.

    Examples
    --------
    >>> sites = pd.DataFrame({"depth": [1, 2, 3, 4], "mud": [2, 1, 4, 3], "warmth": [9, 7, 2, 1]})
    >>> correlated_covariates(sites).iloc[0].tolist()[:2]
    ['depth', 'warmth']
    """
    matrix = covariates.select_dtypes("number").corr(method="spearman")
    pairs = pd.DataFrame(
        [(first, second, matrix.loc[first, second]) for first, second in combinations(matrix, 2)],
        columns=["first", "second", "correlation"],
    ).astype({"correlation": float})
    return pairs.sort_values("correlation", key=abs, ascending=False, ignore_index=True)


def _checked(probability: ArrayLike, presence: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    probability, presence = np.asarray(probability, float), np.asarray(presence, float)
    if probability.ndim != 1 or probability.shape != presence.shape:
        raise InputError("Give one probability and one presence or count for each row.")
    if not ((probability >= 0) & (probability <= 1) & (presence >= 0)).all():
        raise InputError("Probabilities must be from 0 to 1, and no presence may be missing.")
    return probability, presence > 0
