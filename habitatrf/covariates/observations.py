"""Survey records from several data sets, joined to the covariates of their cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from habitatrf.covariates.sampling import locate_points
from habitatrf.errors import InputError
from habitatrf.frame import Frame, format_bounds
from habitatrf.tables.columns import row_numbers, source_of
from habitatrf.tables.filters import FILTERED

RECORD_COLUMNS = ("dataset", "row", "x", "y", "cell", "response", "reason")


@dataclass(frozen=True)
class DataSet:
    """Every row of a file: `response` is a count or 1/0, and `wanted` is what filters keep."""

    name: str
    points: gpd.GeoDataFrame
    response: np.ndarray
    wanted: np.ndarray
    presence_only: bool = False
    date: Sequence[str] | None = None  # the columns, if the user names them


def join_covariates(
    datasets: Sequence[DataSet],
    frame: Frame,
    covariates_at: Callable[[np.ndarray, np.ndarray], Mapping[str, np.ndarray]],
) -> pd.DataFrame:
    """One row for each row read, with a `reason` that is empty if the row can be used."""
    records = pd.concat([locate_records(dataset, frame) for dataset in datasets], ignore_index=True)
    cells = np.where(records["reason"] == "", records["cell"], -1)
    for name, values in covariates_at(*np.divmod(cells, frame.shape[1])).items():
        records[name] = values.astype(np.float32)
        records.loc[(records["reason"] == "") & records[name].isna(), "reason"] = f"no {name} there"
    return records


def locate_records(dataset: DataSet, frame: Frame) -> pd.DataFrame:
    points = dataset.points
    if points.geometry.isna().all():
        raise InputError(f"{source_of(points)} has no row with coordinates. Check the file.")
    rows, columns = locate_points(frame, points)
    unplaced = (points.geometry.isna() | points.geometry.is_empty).to_numpy()
    if not (dataset.wanted & (rows >= 0)).any():
        raise InputError(
            f"{source_of(points)}: no point ({format_bounds(points.total_bounds)}) is inside the "
            f"frame ({format_bounds(frame.bounds)}). Check x, y, crs and the sign of longitudes."
        )
    reasons = {
        FILTERED: ~dataset.wanted,
        "no coordinates": unplaced,
        "blank count or presence": np.isnan(dataset.response),
        "an absence in a presence-only set": dataset.presence_only & (dataset.response == 0),
        "outside the frame": rows < 0,
    }
    return pd.DataFrame(
        {
            "dataset": dataset.name,
            "row": row_numbers(points),
            "x": points.geometry.x.to_numpy(),
            "y": points.geometry.y.to_numpy(),
            "cell": np.where(rows < 0, -1, rows * frame.shape[1] + columns),
            "response": dataset.response,
            "reason": np.select(list(reasons.values()), list(reasons), default=""),
        }
    )


@dataclass(frozen=True)
class Rows:
    """Rows read = rows kept + rows dropped, with the dropped ones counted by reason."""

    read: int
    kept: int
    dropped: int
    presences: int
    absences: int
    dropped_by_reason: dict[str, int]

    @classmethod
    def of(cls, records: pd.DataFrame) -> "Rows":
        kept = records["response"][records["reason"] == ""]
        reasons = records["reason"][records["reason"] != ""]
        sizes = len(records), len(kept), len(reasons), int((kept > 0).sum()), int((kept == 0).sum())
        return cls(*sizes, reasons.value_counts().to_dict())

    def __str__(self) -> str:
        return f"{self.kept:,} of {self.read:,} rows kept, {self.presences:,} with presence"
