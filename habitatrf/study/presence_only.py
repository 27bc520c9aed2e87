"""Records without absences: thinning them, and the background to set against them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from habitatrf.covariates.background import BACKGROUND, background_points
from habitatrf.covariates.observations import DataSet
from habitatrf.covariates.sampling import values_at
from habitatrf.io.store.stack import DOMAIN
from habitatrf.study.own_dates import days_of, fingerprint, join_at_dates
from habitatrf.study.settings.sources import Background, Observations
from habitatrf.study.stage import Run
from habitatrf.survey.design.spacing import Sieve
from habitatrf.tables.filters import matches_filters
from habitatrf.units import to_metres

THINNED, SURPLUS = "thinned", "more than background.points"


def read_background(run: Run) -> DataSet | None:
    """The other species' records, if the study names any."""
    source = run.study.background
    if not (source and source.path):
        return None
    points = run.once("background records", source.points)
    wanted = matches_filters(points, source.where, source.where_not)
    return DataSet(BACKGROUND, points, np.zeros(len(points)), wanted, date=source.date)


def thin_and_contrast(run: Run, records: pd.DataFrame, days: np.ndarray) -> pd.DataFrame:
    """What `join_covariates` gave, thinned; and with a background, if there are no absences."""
    study, sources = run.study, run.study.observations
    if study.presence_only:
        _confine(run, records)
    for source in sources:
        _thin(run, records, source.label, _spacing([source]))
    if not study.presence_only:
        return records
    spacing, days = _spacing(sources), days[(records["reason"] == "").to_numpy() & (days > 0)]
    name = f"background {spacing} {fingerprint(days)}"
    background = run.once(name, lambda: _background(run, spacing, days))
    return pd.concat([records, background], ignore_index=True)


def _background(run: Run, spacing: float | None, days: np.ndarray) -> pd.DataFrame:
    """Points by area take their dates from `days`, the presences'."""
    stack, seed = run.stack(), run.study.seed
    most = (run.study.background or Background()).n_points
    if not (dataset := read_background(run)):
        points, spacing = background_points(stack, most, seed=seed), None
        dataset = DataSet(BACKGROUND, points, np.zeros(most), np.ones(most, bool))
        days = np.random.default_rng(seed).choice(days if len(days) else [0], most)
    else:
        days = days_of(run, [dataset])
    records = join_at_dates(run, [dataset], days)
    _confine(run, records)
    _thin(run, records, BACKGROUND, spacing)  # as the presences were, so that the bias is alike
    usable = records.index[records["reason"] == ""]
    records.loc[np.random.default_rng(seed).permutation(usable)[most:], "reason"] = SURPLUS
    return records


def _confine(run: Run, records: pd.DataFrame) -> None:
    """Beyond the domain there is no background, so any presence would make it look perfect."""
    usable = records["reason"] == ""
    cells = np.divmod(np.where(usable, records["cell"], -1), run.frame.shape[1])
    outside = values_at(run.stack()[[DOMAIN]], *cells)[DOMAIN] == 0
    records.loc[outside, "reason"] = "outside the domain"


def _spacing(sources: Sequence[Observations]) -> float | None:
    lengths = (to_metres(own.thin, "thin") for own in sources if own.thin is not None)
    return max(lengths, default=None)


def _thin(run: Run, records: pd.DataFrame, dataset: str, metres: float | None) -> None:
    """Take the rows in random order, passing over any whose cell is too near a taken one."""
    if metres is None:
        return
    cells = records["cell"][(records["dataset"] == dataset) & (records["reason"] == "")]
    rows, columns = np.divmod(cells.to_numpy(), run.frame.shape[1])
    sieve = Sieve(run.frame, rows, columns, metres)
    order = np.random.default_rng(run.study.seed).permutation(len(cells))
    records.loc[cells.index.delete(sieve.take(iter(order), len(cells))), "reason"] = THINNED
