"""The study file's [covariates.NAME] sections."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from habitatrf.study.settings.section import Crs, InputPath, Length, OneOrMany, Section
from habitatrf.study.settings.sources import Features
from habitatrf.study.settings.structure_settings import Size

_KEYS_OF_KIND = {
    "raster": ("variable", "method", "categorical", "fill_gaps", "elevation", "crs", "nodata"),
    "distance_to": ("inside",),
    "structures": (),
    "ocean": ("variable", "depth", "fill_gaps", "crs", "nodata"),
}


class Covariate(Section):
    raster: InputPath | None = None
    distance_to: Annotated[list[Features], OneOrMany, Field(min_length=1)] | None = None
    ocean: Annotated[list[InputPath], OneOrMany, Field(min_length=1)] | None = None
    structures: Annotated[list[Literal["all", Size]], OneOrMany, Field(min_length=1)] | None = None

    variable: str | int | None = None
    method: Literal["bilinear", "nearest", "average", "mode"] | None = None
    categorical: bool = False
    fill_gaps: Length = 0.0
    elevation: bool = False
    crs: Crs | None = None
    nodata: float | None = None
    inside: Literal["zero", "edge", "signed"] = "zero"
    depth: str = "depth"
    units: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = self.given(*_KEYS_OF_KIND)
        if len(kinds) != 1:
            raise ValueError("set exactly one of raster, distance_to, structures and ocean.")
        for key in sorted(self.model_fields_set - {kinds[0], "units", *_KEYS_OF_KIND[kinds[0]]}):
            raise ValueError(f"{key} has no effect with {kinds[0]}. Remove it.")
        return self
