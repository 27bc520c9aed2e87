"""Each year's density on the cells, and its sums: overall, by region and by place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.glm.newton import MOST_VARIANCE
from habitatrf.glm.terms import Factor, RandomEffect, Term, parts_of
from habitatrf.indices.area.grid_cells import Cells
from habitatrf.indices.awkward import levels_of
from habitatrf.indices.index_data import Observations
from habitatrf.indices.parts import Part
from habitatrf.indices.sandwich import Clusters, joint_variances

_NODES, _WEIGHTS = hermegauss(12)
_EXTRAPOLATED = 0.05  # of a total


@dataclass(frozen=True)
class Totals:
    """`sums` has `index` and `log_variance` by year and region; the whole grid's region is ""."""

    sums: pd.DataFrame
    centres: pd.DataFrame | None
    maps: pd.DataFrame


def grid_totals(
    parts: Sequence[Part], seen: Observations, cells: Cells, clusters: Clusters | None
) -> Totals:
    year_name, names = seen.factors.columns[0], ["", *_regions(cells)]
    years = sorted(set.intersection(*(set(part.factor(year_name)) for part in parts)))
    surfaces = [_Surface(part, cells) for part in parts]
    weights, bare = _weights(cells), _bare_levels(parts[-1], seen)
    sums, centres, maps, corrections = [], [], [], []
    for year in years:
        own = cells.of_year(year)
        table = cells.data.iloc[own].assign(**{year_name: pd.Categorical([year] * len(own))})
        rows, means, slopes, modes = zip(*(surface.at(table) for surface in surfaces), strict=True)
        empty = np.any([np.zeros(len(own)), *_within(bare, table)], axis=0)
        density = np.where(empty, 0, np.prod(means, axis=0))
        summing = weights[:, own]
        totals = summing @ density
        gradients = [
            (summing.multiply(np.nan_to_num(density * slope)) @ matrix).toarray()
            for matrix, slope in zip(rows, slopes, strict=True)
        ]
        with np.errstate(invalid="ignore", divide="ignore"):
            centre = totals[len(names) :] / totals[0]
            for gradient in gradients:
                gradient[len(names) :] -= np.outer(centre, gradient[0])
            variances = joint_variances(parts, gradients, clusters, year)
            logs = variances[: len(names)] / totals[: len(names)] ** 2
            centres.append([year, *centre, *np.sqrt(variances[len(names) :]) / totals[0]])
        sums.append(
            pd.DataFrame(
                {"year": year, "region": names, "index": totals[: len(names)], "log_variance": logs}
            )
        )
        maps.append(pd.DataFrame({"cell": range(len(own)), "year": year, "density": density}, own))
        corrections.append(
            totals[0] / (cells.area[own] @ np.where(empty, 0, np.prod(modes, axis=0)))
        )
    if any(surface.averaged for surface in surfaces) and np.isfinite(corrections).any():
        least, most = np.nanmin(corrections) - 1, np.nanmax(corrections) - 1
        note(
            "Correcting the bias of exponentiating random terms moves the totals by "
            f"{least:+.1%} to {most:+.1%}."
        )
    densities = pd.concat(maps)
    _warn_of_extrapolation(seen, cells, densities)
    located = (
        pd.DataFrame(centres, columns=["year", "x", "y", "x_se", "y_se"]) if cells.places else None
    )
    return Totals(pd.concat(sums, ignore_index=True), located, _described(densities, cells))


class _Surface:
    """One part's mean on the cells, averaged over what is unknown of its random terms."""

    def __init__(self, part: Part, cells: Cells) -> None:
        self._part, design, steady = part, part.design, cells.years is None
        given = {part.year, *cells.data}
        self.averaged = [
            t for t in design.terms.values() if t.is_random and set(t.variables) <= given
        ]
        self._coefficients, self._covariance = part.solution.coefficients, None
        if self.averaged:
            unknown = np.isin(design.free, design.columns_of(self.averaged))
            self._coefficients, self._covariance = part.solution.averaged_over(unknown)
        self._known = {
            name: term.rows(cells.data)
            for name, term in design.terms.items()
            if steady and part.year not in term.variables
        }

    def at(
        self, table: pd.DataFrame
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the mean, its logarithm's slope in the predictor, and the mean at the mode."""
        part, design = self._part, self._part.design
        rows = design.rows(table, self._known)
        estimable = design.estimable(rows)
        if not estimable.any():
            shift = design.nearest_reference(rows[:1].toarray(), table.columns)
            rows = rows + sparse.csr_array(shift)[np.zeros(len(table), int)]
            estimable = design.estimable(rows)
        free = rows[:, design.free]
        predictor = np.where(estimable, free @ self._coefficients, np.nan)
        variances = np.zeros(1) if self._covariance is None else self._covariance.forms(free)
        spread = np.sqrt((part.solution.scale * variances).clip(0, MOST_VARIANCE))
        means = part.back_transform(predictor + _NODES[:, None] * spread)
        mean, slope = _WEIGHTS @ means, _WEIGHTS @ part.solution.likelihood.mean_slope(means)
        mode = part.back_transform(free @ part.solution.coefficients)
        return rows, mean / _WEIGHTS.sum(), slope / np.maximum(mean, 1e-300), mode


def for_cells(terms: Sequence[Term], seen: Observations, cells: Cells) -> Iterator[Term]:
    """Random effects with the grid's own groups too. A factor must have been sampled."""
    year = seen.factors.columns[0]
    for term in terms:
        if isinstance(term, RandomEffect) and set(term.variables) <= {year, *cells.data}:
            note(f"The grid has the groups of {term.name}, so its cells take their effects.")
            groups = cells.data[[name for name in term.variables if name != year]].drop_duplicates()
            groups = groups.merge(seen.factors[[year]].drop_duplicates(), how="cross")
            wanted = pd.MultiIndex.from_frame(groups[list(term.variables)])
            term = RandomEffect(term.name, term.groups.append(wanted).unique())
        for part in parts_of(term):
            if isinstance(part, Factor) and part.name in cells.data:
                unknown = set(cells.data[part.name]) - set(seen.factors[part.name])
                if unknown:
                    raise InputError(
                        f"The grid has {part.name} = {listing(sorted(unknown))}, which no sample "
                        "has. Leave those cells out, merge levels, or make the term random."
                    )
        yield term


def _regions(cells: Cells) -> list[str]:
    return [] if cells.region is None else list(cells.region.categories)


def _weights(cells: Cells) -> sparse.csc_array:
    """What each cell's density adds to the total, to each region's, and to the moments."""
    members = sparse.csr_array((0, len(cells.area)))
    if cells.region is not None:
        members = sparse.eye_array(len(_regions(cells)), format="csr")[cells.region.codes].T
    rows = [
        sparse.csr_array(np.ones((1, len(cells.area)))),
        members,
        sparse.csr_array(cells.points.T),
    ]
    return sparse.vstack(rows).multiply(cells.area).tocsc()


def _bare_levels(part: Part, seen: Observations) -> list[tuple[Term, pd.Index]]:
    """The levels that were sampled and never had a catch. Their cells hold nothing."""
    levels = levels_of(seen.factors, part.asked)
    best = {
        name: pd.Series(seen.catch).groupby(levels[name], observed=True).max() for name in levels
    }
    return [
        (term, best[term.name].index[best[term.name] == 0])
        for term in part.asked
        if term.name in best
    ]


def _within(levels: list[tuple[Term, pd.Index]], table: pd.DataFrame) -> Iterator[np.ndarray]:
    for term, chosen in levels:
        if len(chosen) and set(term.variables) <= set(table):
            yield levels_of(table, [term])[term.name].isin(chosen).to_numpy()


def _warn_of_extrapolation(seen: Observations, cells: Cells, densities: pd.DataFrame) -> None:
    amounts = densities["density"] * cells.area[densities.index]
    for name in cells.data.select_dtypes("number"):
        sampled = seen.factors[name]
        beyond = ~cells.data[name].between(sampled.min(), sampled.max()).to_numpy()
        if amounts[beyond[densities.index]].sum() > _EXTRAPOLATED * amounts.sum():
            share = amounts[beyond[densities.index]].sum() / amounts.sum()
            warn(
                f"{share:.0%} of the total lies in cells whose {name} is beyond the samples' "
                f"({sampled.min():g} to {sampled.max():g}). Check its unit, or leave them out."
            )


def _described(densities: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    about = pd.DataFrame(cells.points, columns=["x", "y"] if cells.places else [])
    if cells.region is not None:
        about["region"] = cells.region
    about = about.assign(area=cells.area).iloc[densities.index].reset_index(drop=True)
    densities = densities.reset_index(drop=True)
    return pd.concat([densities[["cell"]], about, densities[["year", "density"]]], axis=1)
