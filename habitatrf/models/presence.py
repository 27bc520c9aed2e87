"""The ensemble of balanced random forests."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from annotated_types import Ge
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from habitatrf.errors import InputError, listing, note, require_at_least, require_choice
from habitatrf.forest.fitting import Plan, fit_forests
from habitatrf.forest.growing import GROWERS
from habitatrf.forest.member import Forest, map_forests
from habitatrf.forest.trees import MOST_COVARIATES
from habitatrf.io.files import PathLike
from habitatrf.io.store.arrays import read_arrays
from habitatrf.models.encoding import as_column, as_table, encode, find_levels
from habitatrf.models.folds import as_seed, check_folds, deal_folds, group_rows
from habitatrf.models.protocol import HabitatModel
from habitatrf.models.samples import Samples
from habitatrf.models.scores import score
from habitatrf.models.storage import Contents

_HELD_OUT = ("oof_probability", "folds", "presence")


class EnsembleForest(ClassifierMixin, HabitatModel):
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

    kind, quantity = "presence", "probability"
    forests_: list[Forest]

    def __init__(
        self,
        n_forests: Annotated[int, Ge(2)] = 10,
        n_trees: Annotated[int, Ge(1)] = 1000,
        *,
        max_features: Annotated[int, Ge(1)] = 4,
        max_per_class: Annotated[int, Ge(1)] | None = 10_000,
        categorical: Sequence[str | int] | None = None,
        grower: Literal["presorted", "scikit-learn"] = "presorted",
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
        """Grow the forests, and predict each row by the one that held it out.

        Parameters
        ----------
        X : DataFrame or array
            A row for each sample, and a column for each covariate. To make maps, name the columns
            as the layers are named.
        y : array-like
            Two classes, of which the greater is presence.
        groups : array-like, optional
            Rows that share a label, such as their cell, stay in one fold. By default, rows with
            identical covariates do.
        checkpoint : path, optional
            A folder that keeps finished forests. A later call with the same data and seed goes
            on from them.

        Returns
        -------
        EnsembleForest
            The model itself.
        """
        table = as_table(X)
        self._check_parameters(table.shape[1])
        classes, presence = _two_classes(y, len(table))
        levels = find_levels(table, self.categorical)
        values = encode(table, levels)
        seed = as_seed(self.random_state)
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
        self._learn_columns(table, levels)
        self.classes_, self.presence_ = classes, presence
        self.n_trees_, self.folds_ = self.n_trees, folds
        self.oof_probability_ = self._predict_held_out(values)
        return self

    def fit_samples(self, samples: Samples, *, checkpoint: PathLike | None = None) -> Self:
        return self.fit(
            samples.covariates, samples.response > 0, samples.groups, checkpoint=checkpoint
        )

    @property
    def members(self) -> list[Forest]:
        return self.forests_

    @property
    def full_votes(self) -> int:
        return self.n_trees_

    @property
    def held_out(self) -> np.ndarray:
        return self.oof_probability_

    @property
    def observed(self) -> np.ndarray:
        return self.presence_

    @property
    def metrics_(self) -> pd.DataFrame:
        """Held-out scores, with a row for each forest and a last one, "pooled"."""
        check_is_fitted(self)
        rows = {str(number + 1): self.folds_ == number for number in range(len(self.forests_))}
        rows["pooled"] = self.folds_ >= 0
        scores = [
            score(self.oof_probability_[held], self.presence_[held]) for held in rows.values()
        ]
        return pd.DataFrame(scores, index=pd.Index(rows, name="forest"))

    def forest_probabilities(self, X: Any) -> np.ndarray:
        """Each forest's own probability of presence.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. A DataFrame's columns are matched by name.

        Returns
        -------
        ndarray
            A row for each sample, and a column for each forest.
        """
        return self._votes(X) / self.full_votes

    def predict_proba(self, X: Any) -> np.ndarray:
        """The mean probability over forests.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. A DataFrame's columns are matched by name.

        Returns
        -------
        ndarray
            A row for each sample, with the columns of absence and presence.
        """
        presence = self.expected(X)
        return np.column_stack([1 - presence, presence])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. A DataFrame's columns are matched by name.

        Returns
        -------
        ndarray
            One of `classes_` for each sample.
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _predict_block(self, layers: list[np.ndarray], valid: np.ndarray, out: np.ndarray) -> None:
        map_forests(self.forests_, self.n_trees_, self.levels_, layers, valid, out)

    def _stored(self) -> Contents:
        files = {f"forest_{number}": own.arrays() for number, own in enumerate(self.forests_, 1)}
        entries = {"n_forests": len(files), "n_trees": self.n_trees_, "classes": self.classes_}
        return entries, {**files, "held_out": {key: getattr(self, f"{key}_") for key in _HELD_OUT}}

    def _restore(self, description: dict[str, Any], folder: Path) -> None:
        self.n_trees_, self.classes_ = description["n_trees"], np.array(description["classes"])
        if min(description["n_forests"], self.n_trees_) < 1 or len(self.classes_) != 2:
            raise ValueError("it has no trees or classes")
        for key, values in read_arrays(folder / "held_out.npz", _HELD_OUT).items():
            setattr(self, f"{key}_", values)
        shape = self.n_trees_, self.n_features_in_, self.levels_
        self.forests_ = [
            Forest.read(folder / f"forest_{number + 1}.npz", *shape)
            for number in range(description["n_forests"])
        ]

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


def _two_classes(labels: ArrayLike, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    labels = as_column(labels)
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
