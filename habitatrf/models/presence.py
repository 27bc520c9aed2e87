"""The ensemble of balanced random forests."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from habitatrf.errors import InputError, listing, note, require_at_least, require_choice
from habitatrf.forest.fitting import Plan, fit_forests
from habitatrf.forest.growing import GROWERS
from habitatrf.forest.member import Forest
from habitatrf.forest.trees import MOST_COVARIATES
from habitatrf.io.files import PathLike
from habitatrf.models import storage
from habitatrf.models.encoding import as_table, encode, find_levels
from habitatrf.models.folds import check_folds, deal_folds, group_rows
from habitatrf.models.scores import score
from habitatrf.tasks import Job, run_jobs, share

_ROWS_PER_JOB = 65_536


class EnsembleForest(ClassifierMixin, BaseEstimator):
    """k random forests, each trained on k - 1 folds and scored on the one it never saw.

    A forest's probability is the share of its trees that vote presence, and the ensemble's is
    the mean over forests. Bags are balanced, so it ranks places; it is no calibrated frequency.

    Parameters
    ----------
    n_forests : int, default 10
        The number of folds, and of forests.
    n_trees : int, default 1000
        Trees in each forest.
    max_features : int, default 4
        Covariates tried at each split, or all of them if there are fewer.
    max_per_class : int or None, default 10000
        The most rows of a class that a tree draws. It draws, with replacement, as many of each
        class as the rarer class has, up to this cap.
    categorical : list of str or int, optional
        Names or numbers of columns whose numbers are categories. Columns of text or of pandas'
        category type are categorical anyway.
    grower : {"presorted", "scikit-learn"}, default "presorted"
        What grows the trees. "presorted" follows scikit-learn's rules, several times faster,
        with its own random draws of covariates. "scikit-learn" is DecisionTreeClassifier itself.
    random_state : int, optional
        One seed gives the same model on any number of workers.
    n_jobs : int, optional
        Threads; all cores by default. An active dask Client is used in their place.

    Attributes
    ----------
    oof_probability_ : ndarray
        Each training row's probability, from the forest that held it out.
    folds_ : ndarray
        Each training row's fold, from 0.
    presence_ : ndarray
        Each training row's class, as 1 or 0.
    metrics_ : DataFrame
        Held-out scores, with a row for each forest and a last one, "pooled".

    Examples
    --------
    >>> depth = np.linspace(10, 200, 400)
    >>> sites = pd.DataFrame({"depth": depth})
    >>> model = EnsembleForest(n_forests=4, n_trees=20, random_state=0).fit(sites, depth < 80)
    >>> model.predict_proba(pd.DataFrame({"depth": [40, 150]}))[:, 1].tolist()
    [1.0, 0.0]
    """

    forests_: list[Forest]
    levels_: dict[int, list[Any]]

    def __init__(
        self,
        n_forests: int = 10,
        n_trees: int = 1000,
        *,
        max_features: int = 4,
        max_per_class: int | None = 10_000,
        categorical: Sequence[str | int] | None = None,
        grower: str = "presorted",
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_forests = n_forests
        self.n_trees = n_trees
        self.max_features = max_features
        self.max_per_class = max_per_class
        self.categorical = categorical
        self.grower = grower
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Fit to covariates `X` and two classes `y`, of which the greater is presence.

        Rows that share a label in `groups`, such as their cell, stay in one fold; by default,
        rows with identical covariates do. Finished forests are kept in the folder `checkpoint`,
        and a later call with the same data and seed goes on from them.
        """
        table = as_table(X)
        self._check_parameters(table.shape[1])
        classes, presence = _two_classes(y, len(table))
        levels = find_levels(table, self.categorical)
        values = encode(table, levels)
        seed = _as_seed(self.random_state)
        sites = group_rows(values, groups, self.n_forests)
        folds = deal_folds(presence, sites, self.n_forests, np.random.default_rng(seed))
        check_folds(folds, presence, self.n_forests)
        plan = Plan(
            values,
            presence,
            folds,
            {place: len(found) for place, found in levels.items()},
            self.n_forests,
            self.n_trees,
            min(self.max_features, table.shape[1]),
            self.max_per_class,
            seed,
            self.grower,
        )
        self.forests_ = fit_forests(
            plan, self._workers(), None if checkpoint is None else Path(checkpoint)
        )
        self.classes_, self.levels_, self.n_features_in_ = classes, levels, table.shape[1]
        self.n_trees_, self.folds_, self.presence_ = self.n_trees, folds, presence
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in table.columns):
            self.feature_names_in_ = np.array(table.columns, dtype=object)
        self.oof_probability_ = np.empty(len(table))
        for number, forest in enumerate(self.forests_):
            held_out = folds == number
            self.oof_probability_[held_out] = forest.votes(values[held_out]) / self.n_trees
        return self

    @property
    def metrics_(self) -> pd.DataFrame:
        check_is_fitted(self)
        rows = {str(number + 1): self.folds_ == number for number in range(len(self.forests_))}
        rows["pooled"] = self.folds_ >= 0
        scores = [
            score(self.oof_probability_[held], self.presence_[held]) for held in rows.values()
        ]
        return pd.DataFrame(scores, index=pd.Index(rows, name="forest"))

    def forest_probabilities(self, X: Any) -> np.ndarray:
        """Each forest's probability of presence: a row per sample and a column per forest."""
        return self._votes(X) / self.n_trees_

    def predict_proba(self, X: Any) -> np.ndarray:
        """Columns of absence and presence. A DataFrame's columns are matched by name."""
        presence = self._votes(X).sum(axis=1) / (self.n_trees_ * len(self.forests_))
        return np.column_stack([1 - presence, presence])

    def predict(self, X: Any) -> np.ndarray:
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def save(self, path: PathLike) -> None:
        """Write the folder `path`: JSON and plain arrays, with a format version."""
        check_is_fitted(self)
        storage.save(self, Path(path))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        parameters, fitted = storage.load(Path(path))
        model = cls(**parameters)
        model.__dict__.update(fitted)
        return model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _votes(self, covariates: Any) -> np.ndarray:
        values = encoded_rows(self, covariates)
        votes = np.empty((len(values), len(self.forests_)), np.int64)
        table, forests = share(values), [share(forest) for forest in self.forests_]
        parts = [
            (slice(start, start + _ROWS_PER_JOB), number)
            for number in range(len(forests))
            for start in range(0, len(values), _ROWS_PER_JOB)
        ]
        jobs = [
            Job(partial(_votes_of_rows, rows), [forests[number].key, table.key])
            for rows, number in parts
        ]
        run_jobs(
            jobs,
            [table, *forests],
            lambda job, counted: votes.__setitem__(parts[job], counted),
            description="Predicting at sites",
            workers=self._workers(),
        )
        return votes

    def _workers(self) -> int | None:
        return self.n_jobs if self.n_jobs and self.n_jobs > 0 else None

    def _check_parameters(self, n_covariates: int) -> None:
        require_choice("grower", self.grower, GROWERS)
        require_at_least("n_forests", self.n_forests, 2)
        require_at_least("n_trees", self.n_trees, 1)
        require_at_least("max_features", self.max_features, 1)
        if self.max_per_class is not None:
            require_at_least("max_per_class", self.max_per_class, 1)
        if n_covariates > MOST_COVARIATES:
            raise InputError(f"X has {n_covariates} columns; use at most {MOST_COVARIATES}.")
        if self.max_features > n_covariates:
            note(f"There are only {n_covariates} covariates, so each split tries them all.")


def encoded_rows(model: EnsembleForest, covariates: Any) -> np.ndarray:
    """The model's own columns of a table, as its forests take them."""
    check_is_fitted(model)
    if isinstance(covariates, pd.DataFrame) and hasattr(model, "feature_names_in_"):
        if missing := [name for name in model.feature_names_in_ if name not in covariates]:
            raise InputError(f"X lacks {listing(missing)}. It has {listing(covariates.columns)}.")
        covariates = covariates[list(model.feature_names_in_)]
    table = as_table(covariates)
    if table.shape[1] != model.n_features_in_:
        raise InputError(
            f"X has {table.shape[1]} features, but EnsembleForest is expecting "
            f"{model.n_features_in_} features as input."
        )
    return encode(table, model.levels_)


def _votes_of_rows(rows: slice, forest: Forest, values: np.ndarray) -> np.ndarray:
    return forest.votes(values[rows])


def _as_seed(random_state: Any) -> int:
    if isinstance(random_state, int | np.integer):
        if random_state < 0:
            raise InputError(f"random_state = {random_state} must not be negative.")
        return int(random_state)
    return int(np.random.default_rng(random_state).integers(2**63))


def _two_classes(labels: ArrayLike, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    labels = np.ravel(labels)
    if len(labels) != n_rows or pd.isna(labels).any():
        raise InputError(f"y must give a class, not NaN, for each of the {n_rows:,} rows of X.")
    classes, presence = np.unique(labels, return_inverse=True)
    if len(classes) == 1:
        raise InputError(f"y has only one class, {classes[0]}. Give presences and absences.")
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, and y holds {listing(classes, most=5)}. "
            "For counts or other continuous values, pass y > 0."
        )
    return classes, presence.astype(np.uint8)
