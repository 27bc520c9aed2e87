"""The study file's [structures] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from habitatrf.covariates.structure_sizes import BREAKS
from habitatrf.covariates.structures import MergedStructures, merge_structures
from habitatrf.io.vector.features import read_rows
from habitatrf.study.settings.section import Length, OneOrMany, Section
from habitatrf.study.settings.sources import FileSource, require_distinct_labels

Size = Literal["small", "medium", "large", "extra-large"]


class RegisterSettings(FileSource):
    name: str | None = None
    removed: str | None = None
    weight: str | None = None
    weight_unit: Literal["t", "kg", "lb", "short_ton", "long_ton"] = "t"
    type: str | None = None
    size: Size | None = None

    @property
    def label(self) -> str:
        return self.name or self.path.name

    def read(self) -> dict[str, object]:
        rows = read_rows(
            self.path, crs=self.crs, layer=self.layer, x=self.x, y=self.y, **self.table_options
        )
        keys = {"removed", "weight", "weight_unit", "type", "size", "where", "where_not"}
        return {"source": rows, **self.model_dump(include=keys)}


class StructureSettings(Section):
    registers: Annotated[list[RegisterSettings], OneOrMany, Field(min_length=1)]
    same_within: Length = "100m"
    breaks: tuple[float, float, float] = BREAKS
    weight_by_type: dict[str, float] = {}

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        require_distinct_labels("registers", [register.label for register in self.registers])
        return self

    def merge(self) -> MergedStructures:
        return merge_structures(
            {register.label: register.read() for register in self.registers},
            same_within=self.same_within,
            breaks=self.breaks,
            weight_by_type=self.weight_by_type,
        )
