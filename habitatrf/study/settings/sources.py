"""The study file's references to tables, vectors and masks, and how each is read."""

from typing import Annotated, Any, Literal, Self, cast

import geopandas as gpd
import numpy as np
import pandas as pd
from pydantic import model_validator

from habitatrf.covariates.observations import DataSet
from habitatrf.io.tabular.table_files import read_table
from habitatrf.io.vector.features import read_features
from habitatrf.io.vector.points import read_points
from habitatrf.study.settings.section import Count, Crs, InputPath, OneOrMany, Section
from habitatrf.tables.columns import counts, find_column, has_column, plain_label, presences
from habitatrf.tables.filters import matches_filters
from habitatrf.tables.table_options import TableOptions

_GBIF_STATUS = "occurrenceStatus"


class TableSource(Section):
    """A table, with the keys that settle what it leaves unclear."""

    shorthand = "path"

    path: InputPath
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Count | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    missing: Annotated[list[str | float], OneOrMany] | None = None

    @property
    def table_options(self) -> TableOptions:
        return cast(TableOptions, self.model_dump(include=set(TableOptions.__annotations__)))

    def table(self) -> pd.DataFrame:
        return read_table(self.path, **self.table_options)


class FileSource(TableSource):
    crs: Crs | None = None
    layer: str | None = None
    x: str | None = None
    y: str | None = None
    where: dict[str, Any] | None = None
    where_not: dict[str, Any] | None = None

    def points(self) -> gpd.GeoDataFrame:
        """Every row, unfiltered."""
        return read_points(
            self.path, x=self.x, y=self.y, crs=self.crs, layer=self.layer, **self.table_options
        )


class Features(FileSource):
    """Points, lines, polygons, or the chosen cells of a raster."""

    variable: str | int | None = None
    above: float | None = None
    below: float | None = None
    values: list[float] | None = None
    nodata: float | None = None

    def read(self) -> gpd.GeoDataFrame:
        options = {key: getattr(self, key) for key in Features.model_fields if key != "path"}
        return read_features(self.path, **options)


class Observations(FileSource):
    name: str | None = None
    count: str | None = None
    presence: str | None = None
    presence_only: bool = False

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        if (self.count and self.presence) or not (
            self.count or self.presence or self.presence_only
        ):
            raise ValueError(
                'set one of count = "column", presence = "column" or presence_only = true.'
            )
        return self

    @property
    def label(self) -> str:
        return self.name or self.path.name

    def read(self) -> DataSet:
        points = self.points()
        wanted = matches_filters(points, self.where, self.where_not)
        response = np.ones(len(points))
        if self.count:
            response[wanted] = counts(points[wanted], self.count)
        elif self.presence:
            response[wanted] = presences(points[wanted], self.presence)
        if not self.presence and has_column(points, _GBIF_STATUS):
            # GBIF lists absences among its records, and leaves their counts blank.
            absent = points[find_column(points, _GBIF_STATUS)].map(plain_label) == "absent"
            response[absent.to_numpy(bool)] = 0
        return DataSet(self.label, points, response, wanted, self.presence_only)


def require_distinct_labels(key: str, labels: list[str]) -> None:
    for label in {label for label in labels if labels.count(label) > 1}:
        raise ValueError(f"{key}: two are called {label!r}. Give each a name.")
