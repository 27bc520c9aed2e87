"""The study file's [frame] section, and its grids that are given as tables."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from habitatrf.frame import Frame
from habitatrf.io.formats import is_table
from habitatrf.io.raster.grid_table import GridTable, read_grid, stack_from_table
from habitatrf.study.settings.section import Crs, Section, Whole, keys_of
from habitatrf.study.settings.sources import FilteredTable

_GridKeys: Any = keys_of(stack_from_table, without=("crs", "columns", "chunks"))


class GridSource(FilteredTable, _GridKeys):
    """A regular grid as a table, with one row a cell."""

    crs: Crs | None = None
    """In place of the file's own CRS. Tables are WGS 84 degrees without it."""

    @cached_property
    def grid(self) -> GridTable:
        return read_grid(self.filtered(), crs=self.crs, **self.arguments_for(stack_from_table))


class FrameSettings(Section):
    bounds: tuple[float, float, float, float] | None = None
    """West, south, east, north. [177, -19, -178, -16] crosses the antimeridian."""
    resolution: str | float | None = None
    """Such as "3s" or "1min"; on a projected frame "90m"; or a number in the CRS's units."""
    crs: Crs = "EPSG:4326"
    """Lon/lat or projected, feet too."""
    like: GridSource | None = None
    """In place of bounds and resolution: the cells of a raster, or of a grid given as a table."""
    chunks: Annotated[Whole, Field(ge=16)] = 1024
    """The side of a chunk in cells. It sets the memory used, and changes no result."""

    @model_validator(mode="before")
    @classmethod
    def _crs_is_the_files(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and "crs" in given and "like" in given):
            return given
        like = given["like"] if isinstance(given["like"], dict) else {"path": given["like"]}
        if like.get("crs", given["crs"]) != given["crs"]:
            raise ValueError("like keeps the file's own cells, so it has no other crs. Remove one.")
        return given | {"like": like | {"crs": given["crs"]}}

    @model_validator(mode="after")
    def _makes_a_frame(self) -> Self:
        if len(self.given("bounds", "resolution")) != (0 if self.like else 2):
            raise ValueError("set bounds and resolution, or else like.")
        if not self.like:
            self.build()
        elif not self.table and (keys := self.like.model_fields_set - {"path", "crs"}):
            raise ValueError(f"like.{min(keys)} is for a grid given as a table. Remove it.")
        return self

    @property
    def table(self) -> GridSource | None:
        return self.like if self.like and is_table(self.like.path) else None

    def build(self) -> Frame:
        if self.table:
            return replace(self.table.grid.frame, chunks=self.chunks)
        if self.like:
            return Frame.like(self.like.path, crs=self.like.crs, chunks=self.chunks)
        assert self.bounds and self.resolution is not None
        return Frame.from_bounds(self.bounds, self.resolution, crs=self.crs, chunks=self.chunks)
