"""The study file's references to tables, vectors and masks, and how each is read."""

from typing import Annotated, Any, ClassVar, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from pydantic import model_validator

from habitatrf.covariates.observations import DataSet
from habitatrf.io.tabular.table_files import read_table
from habitatrf.io.vector.features import read_features
from habitatrf.io.vector.points import read_points
from habitatrf.options import FILTER, Column
from habitatrf.study.settings.section import Crs, InputPath, keys_of
from habitatrf.tables.columns import counts, find_column, has_column, plain_label, presences
from habitatrf.tables.filters import filter_rows, matches_filters

_GBIF_STATUS = "occurrenceStatus"


_TableKeys: Any = keys_of(read_table)


class TableSource(_TableKeys):
    """A table, with the keys that settle what it leaves unclear."""

    shorthand: ClassVar[str | None] = "path"

    path: InputPath
    """The file."""

    @property
    def table_options(self) -> dict[str, Any]:
        return self.arguments_for(read_table)

    def table(self) -> pd.DataFrame:
        return read_table(self.path, **self.table_options)


class FilteredTable(TableSource):
    where: Annotated[dict[str, Any], FILTER] | None = None
    """Keep the rows that match, by =, <, >, <=, >= or !=."""
    where_not: Annotated[dict[str, Any], FILTER] | None = None
    """Drop the rows that match."""

    def filtered(self) -> pd.DataFrame:
        return filter_rows(self.table(), self.where, self.where_not)


class FileSource(FilteredTable):
    crs: Crs | None = None
    """In place of the file's own CRS. Tables are WGS 84 degrees without it."""
    layer: Annotated[str, "NAME"] | None = None
    """The layer, in a vector file with several."""
    x: Column | None = None
    """The longitudes or eastings, if their name is unusual."""
    y: Column | None = None
    """The latitudes or northings, if their name is unusual."""

    def points(self) -> gpd.GeoDataFrame:
        """Every row, unfiltered."""
        return read_points(
            self.path, x=self.x, y=self.y, crs=self.crs, layer=self.layer, **self.table_options
        )


class Features(FileSource):
    """Points, lines, polygons, or the chosen cells of a raster."""

    variable: str | int | None = None
    """A raster's variable, or its band by name or number."""
    above: float | None = None
    """Use a raster's cells above this value. By default, those that are not zero."""
    below: float | None = None
    """Use a raster's cells below this value."""
    values: Annotated[list[float], "NUMBER"] | None = None
    """Use a raster's cells of these values."""
    nodata: float | None = None
    """A raster's code for missing values, if it omits it."""

    def read(self) -> gpd.GeoDataFrame:
        options = {key: getattr(self, key) for key in Features.model_fields if key != "path"}
        return read_features(self.path, **options)


class Observations(FileSource):
    name: str | None = None
    """Of the data set; by default, its file's."""
    count: str | None = None
    """A column in which above zero is a presence."""
    presence: str | None = None
    """A column of 1/0, yes/no, true/false or present/absent."""
    presence_only: bool = False
    """Every row is a presence."""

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
