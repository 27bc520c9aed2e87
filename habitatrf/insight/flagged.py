"""How much of each stratum an extrapolation map flags."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.tasks import Job, run_jobs
from habitatrf.uniform import any_cell

_AREA_UNIT = 1e-2  # m². Sums of whole units are exact, so they do not depend on the chunks.


def flagged_areas(
    extrapolation: xr.Dataset | xr.DataArray, strata: xr.DataArray, table: pd.DataFrame
) -> pd.DataFrame:
    """The true area of each stratum where MESS is negative, or dissimilarity is above 1.

    Parameters
    ----------
    extrapolation : Dataset or DataArray
        From `extrapolation_map` or `applicability_map`.
    strata : DataArray
        A map of the strata's codes, on the same frame.
    table : DataFrame
        Each stratum's `code`, `stratum` and `area_km2`.

    Returns
    -------
    DataFrame
        Those three columns, with `flagged_km2`, `flagged_share` and, for MESS, `main_covariate`.
    """
    if isinstance(extrapolation, xr.DataArray):
        cause = xr.ones_like(extrapolation, np.uint8).assign_attrs(class_names=[""])
        maps = xr.Dataset({"mess": 1 - extrapolation, "mess_covariate": cause})
        return flagged_areas(maps, strata, table).drop(columns="main_covariate")
    frame, responsible = Frame.of(extrapolation), extrapolation["mess_covariate"]
    if not frame.holds(strata):
        raise InputError("The strata must be on the extrapolation map's frame.")
    names = responsible.attrs["class_names"]
    areas = frame.cell_area().data
    layers = [extrapolation["mess"], responsible, strata]
    arrays = [areas, *(da.asarray(layer.data).rechunk(areas.chunks) for layer in layers)]
    totals = np.zeros((table["code"].max() + 1, len(names) + 1), np.int64)

    def add(_: int, tally: Any) -> None:
        np.add(totals, tally, out=totals)

    jobs = [
        Job(partial(_measure_chunk, totals.shape), [(array.name, *block) for array in arrays])
        for block in np.ndindex(areas.numblocks)
    ]
    run_jobs(jobs, arrays, add, description="Measuring extrapolation")
    by_covariate = totals[table["code"]]
    flagged = by_covariate.sum(axis=1) * _AREA_UNIT / 1e6
    return table[["code", "stratum", "area_km2"]].assign(
        flagged_km2=flagged,
        flagged_share=np.minimum(flagged / table["area_km2"], 1),
        main_covariate=np.array([None, *names])[by_covariate.argmax(axis=1)],
    )


def _measure_chunk(
    shape: tuple[int, int],
    areas: np.ndarray,
    mess: np.ndarray,
    responsible: np.ndarray,
    strata: np.ndarray,
) -> np.ndarray:
    """Flagged area by stratum and covariate."""
    tally = np.zeros(shape, np.int64)
    if not any_cell(strata):
        return tally
    flagged = (mess < 0) & (responsible > 0) & (strata > 0) & (strata < shape[0])
    counted = np.unravel_index(np.flatnonzero(flagged), flagged.shape)
    units = np.round(areas[counted] / _AREA_UNIT).astype(np.int64)
    np.add.at(tally, (strata[counted].astype(int), responsible[counted]), units)
    return tally
