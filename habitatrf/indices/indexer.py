"""The rule that turns fitted parts into yearly values, and what each term does to those."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from habitatrf.errors import collect_messages
from habitatrf.indices.area.grid_cells import Cells
from habitatrf.indices.area.totals import Totals, grid_totals
from habitatrf.indices.awkward import NoIndexError
from habitatrf.indices.index_data import Observations
from habitatrf.indices.parts import Part
from habitatrf.indices.sandwich import Clusters
from habitatrf.indices.yearly import Uncertainty, lognormal_estimates, simulate_index
from habitatrf.progress import progress_bar


@dataclass(frozen=True)
class Indexer:
    seen: Observations
    uncertainty: Uncertainty
    clusters: Clusters | None
    cells: Cells | None

    def estimate(self, parts: Sequence[Part]) -> tuple[pd.DataFrame, Totals | None]:
        """index, cv, lower and upper by year; and with a grid, all that its cells give."""
        if self.cells is None:
            return simulate_index(parts, self.uncertainty, self.clusters), None
        totals = grid_totals(parts, self.seen, self.cells, self.clusters)
        sums = lognormal_estimates(totals.sums, self.uncertainty.level)
        whole = sums["region"] == ""
        return sums[whole].set_index("year"), replace(
            totals, sums=sums[~whole].reset_index(drop=True)
        )

    def steps(self, parts: Sequence[Part], final: pd.Series) -> pd.DataFrame:
        """The index as each term joins, scaled to its mean (Bentley et al. 2012)."""
        names = list(dict.fromkeys([parts[0].year, *(t for part in parts for t in part.terms)]))
        labels = [f"{names[0]} alone", *(f"+ {name}" for name in names[1:])]
        series, plain = {}, replace(self, clusters=None)
        with progress_bar("The index term by term", len(names) - 1) as advance:
            for count, label in enumerate(labels[:-1], start=1):
                with suppress(NoIndexError), collect_messages(), threadpool_limits(1, "blas"):
                    smaller = [part.refitted(terms=names[:count]) for part in parts]
                    series[label] = plain.estimate(smaller)[0]["index"]
                advance()
        table = pd.DataFrame(series | {labels[-1]: final}).loc[final.dropna().index]
        return (table / table.mean()).rename_axis("year")


def influence(part: Part) -> pd.DataFrame:
    """By year, the factor by which each variable's sampled values raise that year's mean."""
    table, design = part.variables, part.design
    members = design.terms[part.year].columns(table).T
    sizes, rows = members.sum(axis=1), []
    groups = (tuple(v for v in term.variables if v != part.year) for term in design.terms.values())
    for names in filter(None, dict.fromkeys(groups)):
        own = [term for term in design.terms.values() if set(term.variables) & set(names)]
        held, shifts = table.drop(columns=list(names)), np.zeros((len(sizes), design.width))
        for term in own:
            sums = members @ term.rows(table) - members @ term.rows(held)
            shifts[:, design.columns[term.name]] = sums.toarray() / sizes[:, None]
        # Aliasing may leave only the differences between years, and some of those, estimable.
        means = part.solution.estimate(shifts - shifts[design.estimable(shifts).argmax()])[0]
        known = np.isfinite(means)
        factors = np.exp(means - np.average(means[known], weights=sizes[known]))
        label = next(term.name for term in own if set(names) <= set(term.variables))
        years = table[part.year].cat.categories
        rows += [(label, *pair) for pair in zip(years, factors, strict=True)]
    return pd.DataFrame(rows, columns=["term", "year", "influence"])


def smoothing_table(part: Part) -> pd.DataFrame:
    """Each penalised term's effective degrees of freedom and, if it is random, its sd and range."""
    solution, rows = part.solution, []
    for name, term in part.design.terms.items():
        if term.penalised:
            factor, *own = solution.design.smoothing[name]
            edf = solution.shrunk_df[name] + len(part.design.columns[name]) - term.penalised
            sd = np.sqrt(solution.scale / factor) if term.is_random else np.nan
            rows.append(
                {
                    "term": name,
                    "edf": edf,
                    "sd": sd,
                    **dict(zip(term.parameters(), own, strict=True)),
                }
            )
    return pd.DataFrame(rows)


def effect_of(part: Part, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table with one term's `estimate` and `se` for each of its rows, on the link scale."""
    rows = np.zeros((len(table), part.design.width))
    rows[:, part.design.columns[name]] = part.design.terms[name].rows(table).toarray()
    estimate, se = part.solution.estimate(rows)
    return table.assign(estimate=estimate, se=se)
