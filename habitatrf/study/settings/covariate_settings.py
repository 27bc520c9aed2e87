"""The study file's [covariates.NAME] sections."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from habitatrf.covariates.dated import Match
from habitatrf.covariates.terrain import WITH_RADIUS
from habitatrf.errors import listing
from habitatrf.io.raster.time_steps import days_of_period
from habitatrf.study.settings.frame_settings import GridSource
from habitatrf.study.settings.section import Crs, InputPath, Length, OneOrMany, Section
from habitatrf.study.settings.sources import Features
from habitatrf.study.settings.structure_settings import Size

_OF_FILES = ("variable", "crs", "nodata", "period", "match")
_KEYS_OF_KIND = {
    "raster": ("method", "categorical", "fill_gaps", "elevation", *_OF_FILES),
    "column": ("table", "method", "categorical", "fill_gaps", "elevation"),
    "distance_to": ("inside", "around", "fill_gaps"),
    "structures": (),
    "coordinate": (),
    "ocean": ("depth", "fill_gaps", *_OF_FILES),
    "terrain": ("depth", "radius"),
}


class Covariate(Section):
    raster: InputPath | None = None
    """A raster file, or a pattern of the files of a series."""
    column: str | None = None
    """A column of a grid that is given as a table."""
    distance_to: Annotated[list[Features], OneOrMany, Field(min_length=1)] | None = None
    """Metres to the nearest of these points, lines, polygons or raster masks."""
    ocean: Annotated[list[InputPath], OneOrMany, Field(min_length=1)] | None = None
    """Files or patterns of an ocean model, taken at the sea floor and averaged over time."""
    structures: Annotated[list[Literal["all", Size]], OneOrMany, Field(min_length=1)] | None = None
    """Metres to the nearest merged structure: "all", or a list of sizes."""
    terrain: Literal["slope", "aspect", "eastness", "northness", "rugosity", "bpi"] | None = None
    """The shape of the sea floor. aspect makes two covariates, NAME_eastness and NAME_northness."""
    coordinate: Literal["x", "y"] | None = None
    """The cell's own place, in the frame's CRS."""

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
    period: Annotated[list[Annotated[str, BeforeValidator(str)]], OneOrMany] | None = None
    """Of a series, the time that is mapped: 2019, "2019-07", "2019-07-15", or a first and last."""
    match: Match | None = None
    """In training, a sample takes the series' value in its own day, month or year."""
    inside: Literal["zero", "edge", "signed"] = "zero"
    """Within a polygon: zero, the distance to its edge, or that signed."""
    around: Annotated[list[Features], OneOrMany] = []
    """Land and other barriers. The distance is then that of the shortest path through water."""
    depth: str = "depth"
    """The covariate that gives each cell's sea floor, for an ocean model or terrain."""
    radius: Length | None = None
    """How far rugosity and bpi look; by default, to the eight neighbours."""
    units: str | None = None
    """For the figures."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = self.given(*_KEYS_OF_KIND)
        if len(kinds) != 1:
            raise ValueError(f"set exactly one of {listing(_KEYS_OF_KIND)}.")
        for key in sorted(self.model_fields_set - {kinds[0], "units", *_KEYS_OF_KIND[kinds[0]]}):
            raise ValueError(f"{key} has no effect with {kinds[0]}. Remove it.")
        if self.distance_to and self.fill_gaps and not self.around:
            raise ValueError("fill_gaps has no effect with distance_to alone. Remove it.")
        if self.period is not None:
            days_of_period(self.period)
        elif self.match:
            raise ValueError('set period, the time that is mapped, such as period = "2023-07".')
        if self.radius is not None and self.terrain not in WITH_RADIUS:
            raise ValueError(f"radius has no effect on {self.terrain}. Remove it.")
        return self

    @property
    def needs_depth(self) -> bool:
        return bool(self.ocean or self.terrain)

    @property
    def is_gridded(self) -> bool:
        return bool(self.raster or self.column)


def completed(covariates: dict[str, Covariate], table: GridSource | None) -> dict[str, Covariate]:
    """Columns get the frame's table. An aspect becomes two, as 359 degrees lie beside 0."""
    done = {}
    for name, item in covariates.items():
        if item.column and not (item.table or table):
            raise ValueError(f"{name}.column needs a table: set its table, or like in [frame].")
        if item.terrain != "aspect":
            done[name] = item.model_copy(
                update={"table": item.table or table} if item.column else {}
            )
            continue
        for part in ("eastness", "northness"):
            if f"{name}_{part}" in covariates:
                raise ValueError(f"{name}_{part} is taken by the aspect. Choose another name.")
            done[f"{name}_{part}"] = item.model_copy(update={"terrain": part})
    return done
