"""The study file's [covariates.NAME] sections."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from habitatrf.errors import listing
from habitatrf.study.settings.frame_settings import GridSource
from habitatrf.study.settings.section import Crs, InputPath, Length, OneOrMany, Section
from habitatrf.study.settings.sources import Features
from habitatrf.study.settings.structure_settings import Size

_KEYS_OF_KIND = {
    "raster": ("variable", "method", "categorical", "fill_gaps", "elevation", "crs", "nodata"),
    "column": ("table", "method", "categorical", "fill_gaps", "elevation"),
    "distance_to": ("inside",),
    "structures": (),
    "ocean": ("variable", "depth", "fill_gaps", "crs", "nodata"),
}


class Covariate(Section):
    raster: InputPath | None = None
    """A raster file."""
    column: str | None = None
    """A column of a grid that is given as a table."""
    distance_to: Annotated[list[Features], OneOrMany, Field(min_length=1)] | None = None
    """Metres to the nearest of these points, lines, polygons or raster masks."""
    ocean: Annotated[list[InputPath], OneOrMany, Field(min_length=1)] | None = None
    """Files or patterns of an ocean model, taken at the sea floor and averaged over time."""
    structures: Annotated[list[Literal["all", Size]], OneOrMany, Field(min_length=1)] | None = None
    """Metres to the nearest merged structure: "all", or a list of sizes."""

    table: GridSource | None = None
    """The grid that has the column; by default, the frame's."""
    variable: str | int | None = None
    """The file's variable, or its band by name or number."""
    method: Literal["bilinear", "nearest", "average", "mode"] | None = None
    """By default bilinear, or nearest for categories. average and mode suit a finer source."""
    categorical: bool = False
    """The values are codes."""
    fill_gaps: Length = 0.0
    """An empty cell takes the nearest value within this length."""
    elevation: bool = False
    """The file holds heights; negate them to depths."""
    crs: Crs | None = None
    """The CRS, if the file omits it."""
    nodata: float | None = None
    """The code for missing values, if the file omits it."""
    inside: Literal["zero", "edge", "signed"] = "zero"
    """Within a polygon: zero, the distance to its edge, or that signed."""
    depth: str = "depth"
    """The covariate that gives each cell's sea floor, for an ocean model."""
    units: str | None = None
    """For the figures."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = self.given(*_KEYS_OF_KIND)
        if len(kinds) != 1:
            raise ValueError(f"set exactly one of {listing(_KEYS_OF_KIND)}.")
        for key in sorted(self.model_fields_set - {kinds[0], "units", *_KEYS_OF_KIND[kinds[0]]}):
            raise ValueError(f"{key} has no effect with {kinds[0]}. Remove it.")
        return self

    @property
    def is_gridded(self) -> bool:
        return bool(self.raster or self.column)

    def with_table(self, default: GridSource | None, name: str) -> Self:
        if not self.column or self.table:
            return self
        if not default:
            raise ValueError(f"{name}.column needs a table: set its table, or like in [frame].")
        return self.model_copy(update={"table": default})
