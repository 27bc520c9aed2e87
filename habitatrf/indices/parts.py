"""One part of an index's model: presence, positive catches, or all counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from habitatrf.errors import listing, note, warn
from habitatrf.glm.likelihoods import (
    Binomial,
    Likelihood,
    Lognormal,
    Poisson,
    QuasiPoisson,
    ShapedLikelihood,
)
from habitatrf.glm.matrix import TermDesign
from habitatrf.glm.newton import Solution, maximise
from habitatrf.glm.residuals import residual_columns
from habitatrf.indices.awkward import fit_final, warn_confounded
from habitatrf.indices.index_data import factor_design, take_rows
from habitatrf.indices.selection import (
    ALIASED,
    NOT_CONVERGED,
    EntryRule,
    Terms,
    Trial,
    enter_in_order,
    select_forward,
)

_CONFOUNDED = "aliased with the year"
_OVERDISPERSED = 1.5


@dataclass(frozen=True)
class Part:
    """A fitted part. Estimates and standard errors are on the link scale."""

    name: str
    deviance_table: pd.DataFrame
    _solution: Solution
    _design: TermDesign
    _factors: pd.DataFrame  # of the rows that the fit rests on
    _year: str

    @property
    def distribution(self) -> str:
        return self._solution.likelihood.name

    @property
    def terms(self) -> list[str]:
        return list(self._design.terms)

    @property
    def deviance(self) -> float:
        return self._solution.deviance

    @property
    def null_deviance(self) -> float:
        return float(self.deviance_table["deviance"].iloc[0])

    @property
    def log_likelihood(self) -> float:
        return self._solution.log_likelihood

    @property
    def scale(self) -> dict[str, float]:
        """The distribution's own parameter by its usual name: dispersion, sigma or theta."""
        likelihood, dispersion = self._solution.likelihood, self._solution.dispersion
        if isinstance(likelihood, ShapedLikelihood):
            return {likelihood.shape_name: float(likelihood.shape)}
        if isinstance(likelihood, Lognormal):
            return {"sigma": dispersion**0.5}
        return {} if isinstance(likelihood, Binomial) else {"dispersion": dispersion}

    @property
    def means(self) -> pd.DataFrame:
        """Least-squares means: year, estimate, se."""
        years = self._factors[self._year].drop_duplicates().sort_values()
        estimate, se = self._solution.estimate(self._design.least_squares_contrasts(years))
        return pd.DataFrame({"year": years.to_numpy(), "estimate": estimate, "se": se})

    @property
    def coefficients(self) -> pd.DataFrame:
        """As R prints them: each level's difference from its term's first level."""
        design, unit = self._design, np.eye(self._design.width)
        firsts = [0, *(columns[0] for columns in design.columns.values())]
        names, contrasts = [("intercept", "")], [unit[firsts].sum(axis=0)]
        for term, columns in design.columns.items():
            names += [(term, str(level)) for level in self._factors[term].cat.categories[1:]]
            contrasts += list(unit[columns[1:]] - unit[columns[0]])
        estimate, se = self._solution.estimate(np.array(contrasts))
        return pd.DataFrame(names, columns=["term", "level"]).assign(estimate=estimate, se=se)

    def back_transform(self, predictor: np.ndarray) -> np.ndarray:
        return self._solution.likelihood.mean(predictor, self._solution.dispersion)

    def predict(self, factors: pd.DataFrame, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Expected values. A level that the fit has not seen gets the mean of its term's."""
        rows = self._design.rows(factors)[:, self._design.free]
        return self.back_transform(rows @ self._solution.coefficients + offset)

    def rests_on(self, factors: pd.DataFrame) -> np.ndarray:
        return factors.index.isin(self._factors.index)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """A row for each observation fitted, indexed by its row number."""
        columns = residual_columns(self._solution, np.random.default_rng(seed))
        return pd.DataFrame(columns, index=self._factors.index)

    def factor(self, term: str) -> pd.Series:
        """The level of each row of `residuals`."""
        return self._factors[term]


def fit_part(
    name: str,
    likelihood: Likelihood,
    factors: pd.DataFrame,
    terms: Sequence[str],
    rule: EntryRule | None,
    rows: np.ndarray | None = None,
) -> Part:
    """Fit `terms` to the chosen rows, or those of them that the rule selects. The year is first."""
    year, every_level = terms[0], factors
    if rows is not None:
        likelihood, factors = likelihood.take(rows), take_rows(factors, rows)
    if isinstance(likelihood, ShapedLikelihood):
        # Deviances are comparable only under one shape: take the fullest model's.
        fullest = maximise(likelihood, factor_design(factors, terms))
        likelihood = fullest.likelihood if fullest.converged else likelihood
    fit = partial(_try_terms, likelihood, factors, year)
    steps = select_forward(fit, terms, year, rule) if rule else enter_in_order(fit, terms)
    solution, design, used = fit_final(name, likelihood, factors, year, steps.terms)
    if rule:
        _warn_of_barred_terms(name, steps.table(), year)
    elif len(design.terms) < len(terms):
        steps = enter_in_order(fit, list(design.terms))
    for term in design.terms:
        absent = every_level[term].cat.categories.difference(factors[term].cat.categories)
        if len(absent) and term != year:
            warn(
                f"{term} = {listing(absent)} is absent from the {name} part, which then stands "
                "for the other levels."
            )
    _report_overdispersion(name, solution)
    return Part(name, steps.table(), solution, design, take_rows(factors, used), year)


def _try_terms(likelihood: Likelihood, factors: pd.DataFrame, year: str, terms: Terms) -> Trial:
    design = factor_design(factors, terms)
    solution = maximise(likelihood, design, hold_shape=True)
    with_year = design if year in terms else factor_design(factors, (*terms, year))
    obstacle = "" if solution.converged else NOT_CONVERGED
    return Trial(
        solution.deviance,
        design.residual_df,
        solution.log_likelihood,
        parameters=len(design.free) + (not isinstance(likelihood, Binomial | Poisson)),
        overdispersion=solution.dispersion if isinstance(likelihood, QuasiPoisson) else 1.0,
        obstacle=_CONFOUNDED if with_year.lost_df(year) else obstacle,
    )


def _warn_of_barred_terms(part: str, table: pd.DataFrame, year: str) -> None:
    last_tries = table.drop_duplicates("term", keep="last").set_index("term")
    for term, row in last_tries[~last_tries["entered"]].iterrows():
        if row["remark"] == _CONFOUNDED:
            warn_confounded(part, str(term), year)
        elif row["remark"] == ALIASED:
            warn(f"{term} is aliased with {row['model']} in the {part} part, and is left out.")
        elif row["remark"] == NOT_CONVERGED:
            warn(f"The {part} part did not converge with {term}, which is left out.")


def _report_overdispersion(part: str, solution: Solution) -> None:
    if not isinstance(solution.likelihood, Poisson):
        return
    pearson = solution.likelihood.pearson_dispersion(
        solution.predictor, solution.design.residual_df
    )
    scatter = f"The {part} part's variance is {pearson:.3g} times the Poisson's"
    if solution.dispersion > 1:
        note(f"{scatter}, and its standard errors are widened to match.")
    elif pearson > _OVERDISPERSED:
        warn(f"{scatter}, so the CVs are too small. Leave quasi-Poisson errors on to widen them.")
