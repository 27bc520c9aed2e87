"""The families of model, and their comparison."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.errors import Messages, collect_messages, note, warn
from habitatrf.glm import likelihoods
from habitatrf.glm.terms import Term
from habitatrf.glm.tweedie import Tweedie
from habitatrf.indices.awkward import NoIndexError
from habitatrf.indices.index_data import Observations
from habitatrf.indices.parts import Part, fit_part
from habitatrf.indices.scoring import aic, held_out_deviance, rmse
from habitatrf.indices.selection import EntryRule

FAMILIES: dict[str, type[likelihoods.Likelihood]] = {
    "delta-gamma": likelihoods.Gamma,
    "delta-lognormal": likelihoods.Lognormal,
    "delta-poisson": likelihoods.Poisson,
    "poisson": likelihoods.Poisson,
    "negative-binomial": likelihoods.NegativeBinomial,
    "tweedie": Tweedie,
}
_OF_THE_REPORTS = list(FAMILIES)[:5]


@dataclass(frozen=True)
class Candidates:
    """A part's terms, the year first, and the rule that selects among them, if any."""

    terms: Sequence[Term]
    rule: EntryRule | None


@dataclass(frozen=True)
class Model:
    family: str
    parts: list[Part]
    rmse: float
    held_out_deviance: float = np.nan


@dataclass
class Modeller:
    """Fits families to one set of observations. The delta families share their presence part."""

    observations: Observations
    presence: Candidates
    abundance: Candidates
    quasi_poisson: bool
    folds: np.ndarray | None
    _presence_fit: tuple[list[Part], Messages] | None = None

    def choose(self, family: str) -> tuple[Model, pd.DataFrame | None]:
        return self._fit_best() if family == "best" else (self._fit(family), None)

    def _fit(self, family: str) -> Model:
        seen = self.observations
        kind = FAMILIES[family]
        if seen.censored.any():
            kind = likelihoods.CensoredLognormal
        elif kind is likelihoods.Poisson and self.quasi_poisson:
            kind = likelihoods.QuasiPoisson
        likelihood = kind(seen.catch, np.log(seen.effort), seen.censored)
        terms, rule = self.abundance.terms, self.abundance.rule
        if family.startswith("delta"):
            parts = self._presence_parts()
            parts.append(
                fit_part("positive", likelihood, seen.factors, terms, rule, seen.catch > 0)
            )
        else:
            parts = [fit_part("count", likelihood, seen.factors, terms, rule)]
        held_out = np.nan if self.folds is None else held_out_deviance(seen, parts, self.folds)
        return Model(family, parts, rmse(seen, parts), held_out)

    def _fit_best(self) -> tuple[Model, pd.DataFrame]:
        """The family of least held-out deviance, or without folds RMSE, and the table of all."""
        fitted, failures = [], {}
        for family in FAMILIES if self.folds is not None else _OF_THE_REPORTS:
            try:
                with collect_messages() as messages:
                    fitted.append((self._fit(family), messages))
            except NoIndexError as error:
                failures[family] = str(error)
        if not fitted:
            raise NoIndexError(next(iter(failures.values())))
        fitted.sort(
            key=lambda pair: (np.nan_to_num(pair[0].held_out_deviance, nan=np.inf), pair[0].rmse)
        )
        best, messages = fitted[0]
        repeat(messages)
        for family, reason in failures.items():
            warn(f"The {family} family is not compared: {reason}.")
        return best, pd.DataFrame([_comparison_row(model) for model, _ in fitted])

    def _presence_parts(self) -> list[Part]:
        if self._presence_fit is None:
            with collect_messages() as messages:
                self._presence_fit = self._fit_presence(), messages
        repeat(self._presence_fit[1])
        return list(self._presence_fit[0])

    def _fit_presence(self) -> list[Part]:
        seen = self.observations
        present = seen.catch > 0
        if not np.isin(seen.years[~present], seen.years[present]).any():
            warn(
                "The years with positives have only positives, so presence is taken as certain. "
                "If samples without the species were left out of the table, put them back."
            )
            return []
        likelihood = likelihoods.Binomial(present * 1.0, np.zeros(len(present)), seen.censored)
        terms, rule = self.presence.terms, self.presence.rule
        return [fit_part("presence", likelihood, seen.factors, terms, rule)]


def repeat(messages: Messages) -> None:
    """Pass on messages that were held back."""
    for message in messages.warnings:
        warn(message)
    for message in messages.notes:
        note(message)


def _comparison_row(model: Model) -> dict[str, object]:
    last = model.parts[-1]
    return {
        "family": model.family,
        "rmse": model.rmse,
        "percent_reduction": last.deviance_table["cumulative_percent"].dropna().iloc[-1],
        "terms": " + ".join(last.terms),
        "aic": aic(model.parts),
        "held_out_deviance": model.held_out_deviance,
    }
