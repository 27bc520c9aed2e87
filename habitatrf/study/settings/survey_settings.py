"""The study file's [design] and [estimate] sections."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from habitatrf.study.settings.section import Count, Length, OneOrMany, Section, Whole
from habitatrf.study.settings.sources import FileSource, TableSource

Names = Annotated[list[str], OneOrMany]


class Pilot(FileSource):
    count: str = "count"
    effort: str | None = None


class DesignSettings(Section):
    sites: Count | None = None
    target_cv: Annotated[float, Field(gt=0, lt=1)] | None = None
    budget: Annotated[float, Field(gt=0)] | None = None
    allocation: Literal["proportional", "neyman", "cost"] = "proportional"
    pilot: Pilot | None = None
    cost: dict[str, float] = {}
    minimum: Annotated[Whole, Field(ge=2)] = 2
    method: Literal["grts", "random"] = "grts"
    min_spacing: Length = 0.0
    replacements: Annotated[float, Field(ge=0, le=5)] = 0.25

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if [self.sites, self.target_cv, self.budget].count(None) != 2:
            raise ValueError("set one of `sites`, `target_cv` and `budget`.")
        return self


class EstimateSettings(FileSource):
    """`path` holds the samples."""

    strata: TableSource | None = None  # a table or a raster; by default, the study's own
    by: Names | None = None
    drop_outside: bool = False
    species: str | None = None
    occurrence: bool = False
    on_structures: str | None = None
    structures_by: Names = ["region"]

    estimator: str | dict[str, str] | None = None
    stratum: Names = ["stratum"]
    count: str = "count"
    effort: str | None = None
    effort_unit: str | None = None
    size: str | None = None
    size_unit: str | None = None
    year: str | None = None
    block: str = "block"
    calibration: dict[str, list[float]] = {}
    design_effect: float | dict[str, float] | None = None
    substitute: dict[str, str] = {}
    merge: dict[str, str] = {}
    leave_out: Names = []
    unsampled: Literal["error", "leave_out"] = "error"
    single_sample: Literal["conservative", "average", "zero"] | None = None
    density_per: str | None = None

    @model_validator(mode="after")
    def _census_keys(self) -> Self:
        if self.occurrence and not self.species:
            raise ValueError("occurrence is for visual census tables. Set species too.")
        return self
